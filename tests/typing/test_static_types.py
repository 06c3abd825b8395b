"""pyright passes a user's right program, and flags each of their slips."""

import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import right

HERE = Path(__file__).parent
PARTS = [part for part in vars(right).values() if inspect.isfunction(part)]


def test_pyright_flags_the_marked_lines_and_no_others(tmp_path):
    # A project of the user's own, to which srtm is a library.
    programs = [Path(shutil.copy(HERE / name, tmp_path)) for name in ("right.py", "slips.py")]
    settings = {"typeCheckingMode": "standard", "extraPaths": [str(HERE.parents[1])]}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.stdout.startswith("{"), finished.stdout + finished.stderr

    flagged = {
        (Path(found["file"]).name, found["range"]["start"]["line"] + 1): found["message"]
        for found in json.loads(finished.stdout)["generalDiagnostics"]
    }
    marked = {
        (program.name, number): line
        for program in programs
        for number, line in enumerate(program.read_text("utf-8").splitlines(), start=1)
        if line.endswith("# wrong")
    }
    assert {place: why for place, why in flagged.items() if place not in marked} == {}
    assert {place: line for place, line in marked.items() if place not in flagged} == {}


@pytest.mark.parametrize("part", [part for part in PARTS if part.__module__ == "right"])
def test_the_right_program_runs(part):
    matplotlib.use("agg")
    part()
