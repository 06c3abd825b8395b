"""Everything that the manual and the examples tell a user to run does run.

Each page, script and notebook gets a fresh process in an empty folder, as it would
from a user, so none can lean on an import or a JAX setting of the test suite. The
released manual's code runs here too, wherever today's pages no longer hold it. Pages keep
XLA's defaults; the examples, which compile far more, get the suite's quick flags, and
their traced calls must do without the square-root form.
"""

import ast
import os
import re
import sys
import textwrap
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.image import imread
from quick_compiler import quick_flags
from warm_process import PATIENCE, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED_PAGES = sorted(ROOT.glob("tests/released/manual/*.txt"))
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
SLOW_SCRIPTS = {"soft_sensor", "wastewater", "paper", "with_numpyro", "with_optax"}
SLOW_PAGES = [ROOT / "docs/nowcasts.md", *RELEASED_PAGES]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
PYTHON_BLOCK = re.compile(r"^( *)```python\b.*\n((?:.*\n)*?)\1```", re.MULTILINE)
TEXT_BLOCK = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES_WITH_OUTPUT = {"README.md", "tutorial.md"}
NUMBER = re.compile(r"-?(?:\d+\.?\d*(?:e[-+]?\d+)?|\bnan\b|\binf\b)")


def python_of(markdown):
    """A page's code, with each line where it is on the page, for true tracebacks."""
    code = ""
    for block in PYTHON_BLOCK.finditer(markdown):
        lines_above = markdown.count("\n", 0, block.start(2))
        code += "\n" * (lines_above - code.count("\n")) + textwrap.dedent(block[2])
    return code


def distinct_programs(pages):
    """The first page with each program. Comments and layout make no difference."""
    first = {}
    for page in pages:
        if "```python" in (markdown := page.read_text("utf-8")):
            try:
                program = ast.dump(ast.parse(python_of(markdown)))
            except SyntaxError:  # For its own test to report.
                program = page
            first.setdefault(program, page)
    return list(first.values())


def figures_after(label, output):
    """The numbers on the rest of the one line that starts with `label`."""
    (line,) = re.findall(rf"^ *{re.escape(label)} (.*)", output, re.MULTILINE)
    return [float(number) for number in NUMBER.findall(line)]


def figure_after(label, output):
    return figures_after(label, output)[0]


def assert_shows(markdown, output):
    """A page's text blocks are what its code prints: every word, and figures to two decimals."""
    shown = "".join(TEXT_BLOCK.findall(markdown))
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", output).split()
    expected, printed = (np.array(NUMBER.findall(text), float) for text in (shown, output))
    assert printed == pytest.approx(expected, abs=0.011)


def assert_drawn(path):
    """Axes and text are grey, so colour means that data were plotted."""
    assert (np.ptp(imread(path)[..., :3], axis=-1) > 0.1).mean() > 0.005


# Fixed data are held to the digits printed. Data from JAX's generator, which may change,
# are held to the truth that they were drawn from.


def check_arrhenius(output, folder):
    assert "Converged: True" in output
    error, covered = figures_after("smoother", output)
    assert error < 0.85 * figure_after("extended filter", output)
    assert error == pytest.approx(0.0061, rel=0.3)
    assert 88 < covered < 99.5
    assert_drawn(folder / "build/arrhenius.png")


def check_co2(output, folder):
    ours = figure_after("srtm", output)
    assert ours == pytest.approx(0.345, abs=0.002)
    assert ours < 0.5 * figure_after("means interpolated", output)
    assert ours < 0.5 * figure_after("each mean held flat", output)
    assert 93 < figure_after("The 95% band holds", output) < 97
    assert_drawn(folder / "build/co2.png")


def check_disaggregate(output, folder):
    estimates = {
        "intercept": [632.134, 144],
        "realcons": [1.23604, 0.0353],
        "realinv": [0.589378, 0.0999],
        "rho": [0.9779, -261.614],
    }
    for name, figures in estimates.items():
        assert figures_after(name, output) == pytest.approx(figures, rel=2e-4), name
    errors_and_coverage = {
        "chow-lin": (16.3, 93),
        "fernandez": (15.7, 94),
        "litterman": (13.6, 98),
        "denton-cholette": (27.4, 92),
    }
    for method, expected in errors_and_coverage.items():
        error, _, covered = figures_after(method, output)
        assert error == pytest.approx(expected[0], abs=0.11), method
        assert covered == pytest.approx(expected[1], abs=1), method
    assert_drawn(folder / "build/disaggregate.png")


def check_fit_plant(output, folder):
    assert "to 400 values: converged" in output
    for name, truth in {"upper": 12, "lower": 40, "gain": 0.5, "q": 0.02, "r": 0.1}.items():
        estimate, stderr = figures_after(name, output)
        assert abs(estimate - truth) < 3 * stderr, name
        assert stderr < (0.25 if name in ("q", "r") else 0.02) * truth, name
    for channel in ("y[:, 0]", "y[:, 1]"):
        assert figures_after(channel, output)[:3] == pytest.approx([200, 0, 1], abs=0.2)
    assert "No test fails" in output
    assert_drawn(folder / "build/fit_plant.png")


def check_larger_than_memory(output, folder):
    means, variances = [12.1, 23.29, 23.94, 13.59], [3.79, 8.85, 7.98, 3.94]  # statsmodels'.
    assert figures_after("Last means", output) == pytest.approx(means + variances, abs=0.011)


def check_live_stream(output, folder):
    assert output.startswith("6,512 steps")
    assert figure_after("Compilations:", output) == 0
    assert figure_after("Peak memory grew by", output) < 5
    assert figure_after("Distance from the batch smoother:", output) < 1e-10


def check_nowcasts(output, markdown):
    """The page shows what its first example prints, which takes at most 15 lines."""
    shown = re.findall(r"(?s)```text\n(.*?)\n\.\.\.\n```", markdown)[0]
    expected = [float(number) for number in NUMBER.findall(shown)]
    found = [float(number) for number in NUMBER.findall(output[output.index("Revision of") :])]
    assert found[: len(expected)] == pytest.approx(expected, rel=5e-3)
    code = PYTHON_BLOCK.findall(markdown)[0][1]
    assert len(re.findall(r"(?m)^.+", code[code.index("def vintage") :])) <= 15


def check_paper(output, folder):
    for name, published, floor in [("filter", 1.689, 1.618), ("smoother", 1.597, 1.559)]:
        _, reproduced, _, with_the_right_input, _ = figures_after(name, output)
        assert reproduced == pytest.approx(published, abs=0.015), name
        assert with_the_right_input == pytest.approx(floor, abs=0.015), name


def check_sensor_fusion(output, folder):
    alone = min(figure_after(f"{name} alone", output) for name in ("sensor", "lab"))
    error, covered = figures_after("both", output)
    assert error < 0.6 * alone
    assert error == pytest.approx(0.21, rel=0.2)
    assert 90 < covered < 98
    assert_drawn(folder / "build/sensor_fusion.png")


def check_soft_sensor(output, folder):
    assert "values: converged" in output
    gain, stderr = figures_after("gain", output)
    assert abs(gain - 1.5) < 3 * stderr < 1.5
    assert figure_after("srtm", output) < 0.6 * figure_after("each mean held flat", output)
    covered, reach = figures_after("The 95% band holds", output)
    assert covered > 90
    assert reach < 1.96 * figure_after("each mean held flat", output)
    assert_drawn(folder / "build/soft_sensor.png")


def check_wastewater(output, folder):
    assert "values: converged" in output
    for name, truth in {"daily": 0.09, "lab": 0.16}.items():
        estimate, stderr = figures_after(name, output)
        assert abs(estimate - truth) < 3 * stderr, name
    assert 88 < figure_after("The 95% band holds", output) <= 99
    assert_drawn(folder / "build/wastewater.png")


def check_with_numpyro(output, folder):
    # The priors' own intervals hold the truth too, so the widths are the test.
    widths = {"persistence": 0.04, "disturbance": 0.26, "noise": 0.39}
    for name, truth in {"persistence": 0.95, "disturbance": 0.5, "noise": 0.7}.items():
        _, low, high, _ = figures_after(name, output)
        assert low < truth < high, name
        assert 0.5 < (high - low) / widths[name] < 2, name


def check_with_optax(output, folder):
    for name, truth in {"tau": 20, "q": 0.3, "r": 0.5}.items():
        assert figure_after(name, output) == pytest.approx(truth, rel=0.2), name


def check_control_room(output, folder):
    live, batch = map(float, re.findall(r" (0\.\d{5})$", output, re.MULTILINE))
    assert live < 1.2 * batch
    assert output.count("beyond the gate") == 1
    assert "5003 " in output


CHECKS = {
    "arrhenius.py": check_arrhenius,
    "co2.py": check_co2,
    "control_room.py": check_control_room,
    "disaggregate.py": check_disaggregate,
    "fit_plant.py": check_fit_plant,
    "larger_than_memory.py": check_larger_than_memory,
    "live_stream.py": check_live_stream,
    "paper.py": check_paper,
    "sensor_fusion.py": check_sensor_fusion,
    "soft_sensor.py": check_soft_sensor,
    "wastewater.py": check_wastewater,
    "with_numpyro.py": check_with_numpyro,
    "with_optax.py": check_with_optax,
}


def name_of(path):
    return path.name


def test_blocks_are_found_in_lists_and_keep_their_lines():
    page = "# A\n```python\na = 1\n```\n```sh\nls\n```\n- b\n  ```python\n  b = 2\n  ```"
    assert python_of(page) == "\n\na = 1\n" + "\n" * 6 + "b = 2\n"


def test_only_a_repeated_program_is_left_out(tmp_path):
    codes = {"today": "a = 1", "same": "a = 1  # One.", "changed": "a = 2", "broken": "a ="}
    for name, code in codes.items():
        (tmp_path / name).write_text(f"{name}\n```python\n{code}\n```\n")
    kept = distinct_programs(tmp_path / name for name in codes)
    assert [page.name for page in kept] == ["today", "changed", "broken"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.thorough] * (page in SLOW_PAGES))
        for page in distinct_programs([*PAGES, *RELEASED_PAGES])
    ],
    ids=name_of,
)
def test_page(page, tmp_path):
    markdown = page.read_text("utf-8")
    assert len(PYTHON_BLOCK.findall(markdown)) == markdown.count("```python")
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(python_of(markdown), "utf-8")
    output = run(script, tmp_path)
    if page.name in PAGES_WITH_OUTPUT:
        assert_shows(markdown, output)
    if page.name == "nowcasts.md":
        check_nowcasts(output, markdown)


@pytest.mark.parametrize(
    "script",
    [pytest.param(s, marks=[pytest.mark.thorough] * (s.stem in SLOW_SCRIPTS)) for s in SCRIPTS],
    ids=name_of,
)
def test_script(script, tmp_path):
    assert script.name in CHECKS, "Add a check of what this script prints or writes."
    arguments = ["--quick"] if "--quick" in script.read_text("utf-8") else []
    flags = {"XLA_FLAGS": quick_flags()}
    output = run(script, tmp_path, *arguments, environment=flags)
    CHECKS[script.name](output, tmp_path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
@pytest.mark.thorough
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs."
    # The kernel is the first `python` on the path, and must be the one under test.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("XLA_FLAGS", quick_flags())
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=PATIENCE)
