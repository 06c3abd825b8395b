"""Installs srtm's wheel outside the checkout, and runs the README's example and some tests there.

`newest` takes the newest Python that can be had, with the newest dependencies. `oldest` takes
the lower bounds of pyproject.toml.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
NEEDED = [*PROJECT["dependencies"], *EXTRAS["pandas"], *EXTRAS["plot"]]
OLDEST_MINOR = int(PROJECT["requires-python"].removeprefix(">=3."))
TEST_TOOLS = ["hypothesis", "pytest", "pytest-xdist"]
TESTS = [
    "tests/runtime/test_transformations.py",
    "tests/strategies/test_sharded.py::test_eight_devices_agree_with_one",
    "tests/kalman/test_known_answers.py",
    "tests/runtime/test_fast_paths.py::test_one_kernel_changes_nothing",
    "tests/runtime/test_fallback.py",
    "tests/results/test_lazy_covariances.py",
    "tests/fitting/test_fit_effort.py",
    "tests/disaggregation",
    "tests/tables",
    "tests/nonlinear/test_noise_references.py",
    "tests/nonlinear/test_plant_behaviour.py",
    "tests/nonlinear/test_positive.py",
    "tests/plots",
]
# These take minutes, and call nothing of the dependencies that the others do not.
LEFT_OUT = "not yearly_ammonium and not soft_sensor_gives"
VERSIONS = """
import sys, jax, srtm
assert srtm.__file__.startswith(sys.prefix), srtm.__file__
print("srtm", srtm.__version__, "on Python", sys.version.split()[0], "and JAX", jax.__version__)
"""
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(folder: Path, *command: str | Path) -> None:
    subprocess.run(command, cwd=folder, env=ENVIRONMENT, check=True)


def installed_pythons() -> dict[int, Path]:
    """Those on the path and those of pyenv, by minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {sys.version_info.minor: Path(sys.executable)}
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for python in folder.glob("python3.*"):
            minor = python.suffix[1:]
            if minor.isdigit() and int(minor) >= OLDEST_MINOR and int(minor) not in found:
                works = subprocess.run([python, "-c", "import ensurepip"], capture_output=True)
                if works.returncode == 0:
                    found[int(minor)] = python
    return found


def newest_pythons(folder: Path) -> Iterator[Path]:
    """The newest first, since the dependencies may have no wheels for it yet."""
    if shutil.which("micromamba"):
        create = ["micromamba", "create", "-qy", "-p", folder / "python", "-c", "conda-forge"]
        if subprocess.run([*create, "python", "pip"]).returncode == 0:
            yield folder / "python/bin/python"
    yield from (python for _, python in sorted(installed_pythons().items(), reverse=True))


def environment(folder: Path, pythons: Iterator[Path], requirements: list[str]) -> Path:
    """The interpreter of a new environment, on the first Python that takes the requirements."""
    inside = folder / "venv/bin/python"
    for python in pythons:
        try:
            run(folder, python, "-m", "venv", "--clear", "venv")
            run(folder, inside, "-m", "pip", "install", "-q", "--only-binary=:all:", *requirements)
        except subprocess.CalledProcessError:
            print(f"The dependencies could not be installed on {python}.", flush=True)
        else:
            return inside
    sys.exit("No Python takes the dependencies.")


def main(which: str, folder: Path) -> None:
    if which == "newest":
        pythons, requirements, marks = newest_pythons(folder), NEEDED, ""
    else:
        pythons = (python for _, python in sorted(installed_pythons().items()))
        requirements = [requirement.replace(">=", "==") for requirement in NEEDED]
        marks = "not thorough"
    python = environment(folder, pythons, [*requirements, *TEST_TOOLS])
    run(folder, python, "-m", "pip", "wheel", "-q", "--no-deps", "--wheel-dir=dist", ROOT)
    run(folder, python, "-m", "pip", "install", "-q", "--no-index", *folder.glob("dist/*.whl"))

    for name in ("tests", "examples"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    run(folder, python, "-c", VERSIONS + example)
    chosen = "-m", marks, "-k", LEFT_OUT, *TESTS
    run(folder, python, "-m", "pytest", "-q", "-n2", "--dist=worksteal", *chosen)


if __name__ == "__main__":
    if sys.argv[1:] not in (["newest"], ["oldest"]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        (inner := Path(scratch).resolve() / "run").mkdir()
        (inner.parent / "shared").symlink_to(ROOT.parent / "shared")  # For tests on real data.
        main(sys.argv[1], inner)
