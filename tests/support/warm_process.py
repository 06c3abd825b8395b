"""Run a script in a process of its own, which has imported the slow packages and done no more."""

import multiprocessing
import os
import runpy
import sys

PATIENCE = 900  # Seconds. It only stops a hang.

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["srtm", "pandas", "matplotlib.pyplot", "statsmodels.api"])


def run(script, folder, *arguments, environment=()):
    """What a script prints. It must succeed."""
    output, errors = folder / "output.txt", folder / "errors.txt"
    command = [str(script), *arguments]
    settings = command, folder, output, errors, environment
    process = _context.Process(target=_run, args=settings)
    process.start()
    process.join(PATIENCE)
    process.kill()
    assert process.exitcode == 0, output.read_text("utf-8") + errors.read_text("utf-8")
    return output.read_text("utf-8")


def _run(command, folder, output, errors, environment):
    import matplotlib

    matplotlib.use("agg")
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = command
    sys.stdout, sys.stderr = (path.open("w", encoding="utf-8") for path in (output, errors))
    sys.path.insert(0, os.path.dirname(command[0]))  # As Python does for a script.
    runpy.run_path(command[0], run_name="__main__")
