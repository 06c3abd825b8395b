"""Runs programs that need a JAX of their own."""

import json
import os
import subprocess
import sys

from quick_compiler import UNOPTIMISED, quick_flags


def run_together(program, *argument_lists):
    """The JSON that each process prints last."""
    path = os.pathsep.join(sys.path)
    processes = [
        subprocess.Popen(
            [sys.executable, program, *map(str, arguments)],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ
            | {"XLA_FLAGS": quick_flags(), UNOPTIMISED.upper(): "1", "PYTHONPATH": path},
        )
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]
