"""What an installer reads, and what users are told to install."""

import re
import tomllib
from pathlib import Path

import srtm

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
EXTRAS = SETTINGS["project"]["optional-dependencies"]
BY_NAME = re.compile(r"""\b(pip3?|pipx|uv|poetry|conda) +(install|add)( +-\S+)* +["'\\]*srtm\b""")


def test_the_version_has_one_source():
    assert "version" not in SETTINGS["project"]
    source = (ROOT / SETTINGS["tool"]["hatch"]["version"]["path"]).read_text("utf-8")
    assert f'__version__ = "{srtm.__version__}"' in source


def test_nothing_sends_users_to_the_strangers_package():
    assert BY_NAME.search('pip install -U "srtm[plot]"')
    patterns = "*.md", "Makefile", "docs/*.md", "examples/**/*.*", "srtm/**/*.py"
    paths = [path for pattern in patterns for path in ROOT.glob(pattern) if path.suffix != ".pyc"]
    assert ROOT / "srtm/_utilities/extras.py" in paths
    assert [path for path in paths if BY_NAME.search(path.read_text("utf-8", "ignore"))] == []
    assert [r for extra in EXTRAS.values() for r in extra if r.startswith("srtm")] == []
    assert "unrelated elevation library" in " ".join(
        (ROOT / "README.md").read_text("utf-8").split()
    )


def test_the_extras_agree_on_their_bounds():
    requirements = {requirement for extra in EXTRAS.values() for requirement in extra}
    assert len({re.match(r"[\w-]+", r)[0] for r in requirements}) == len(requirements)
    assert {*EXTRAS["pandas"], *EXTRAS["plot"]} < {*EXTRAS["examples"]} < {*EXTRAS["dev"]}
