"""Everything that the manual and the examples tell a user to run does run.

Each page, script and notebook gets a fresh process in an empty folder, as it would
from a user, so none can lean on an import or a JAX setting of the test suite.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
PYTHON_BLOCK = re.compile(r"^( *)```python\b.*\n((?:.*\n)*?)\1```", re.MULTILINE)
PATIENCE = 900  # Seconds. It only stops a hang.


def python_of(markdown):
    """A page's code, with each line where it is on the page, for true tracebacks."""
    code = ""
    for block in PYTHON_BLOCK.finditer(markdown):
        lines_above = markdown.count("\n", 0, block.start(2))
        code += "\n" * (lines_above - code.count("\n")) + textwrap.dedent(block[2])
    return code


def run(script, folder, *arguments):
    """What a script prints. It must succeed."""
    finished = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def figure_after(label, output):
    return float(re.search(rf"^\s*{label}\s+([\d.]+)", output, re.MULTILINE)[1])


def check_co2(output, folder):
    ours = figure_after("srtm", output)
    assert ours < 0.5 * figure_after("means interpolated", output)
    assert ours < 0.5 * figure_after("each mean held flat", output)
    assert 93 < figure_after("The 95% band holds", output) < 97
    assert (folder / "build/co2.png").is_file()


def check_sensor_fusion(output, folder):
    alone = min(figure_after(f"{name} alone", output) for name in ("sensor", "lab"))
    assert figure_after("both", output) < 0.6 * alone
    assert (folder / "build/sensor_fusion.png").is_file()


CHECKS = {"co2.py": check_co2, "sensor_fusion.py": check_sensor_fusion}


def name_of(path):
    return path.name


def test_blocks_are_found_in_lists_and_keep_their_lines():
    page = "# A\n```python\na = 1\n```\n```sh\nls\n```\n- b\n  ```python\n  b = 2\n  ```"
    assert python_of(page) == "\n\na = 1\n" + "\n" * 6 + "b = 2\n"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=name_of
)
def test_page(page, tmp_path):
    markdown = page.read_text("utf-8")
    assert len(PYTHON_BLOCK.findall(markdown)) == markdown.count("```python")
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(python_of(markdown), "utf-8")
    run(script, tmp_path)


@pytest.mark.parametrize("script", SCRIPTS, ids=name_of)
def test_script(script, tmp_path):
    arguments = ["--quick"] if "--quick" in script.read_text("utf-8") else []
    output = run(script, tmp_path, *arguments)
    assert output.strip()
    if check := CHECKS.get(script.name):
        check(output, tmp_path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs."
    # The kernel is the first `python` on the path, and must be the one under test.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=PATIENCE)
