"""The package as a whole: its layers, its public face, and its installation."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import srtm

ROOT = Path(__file__).parents[1]

# From the bottom up. A module may import from its own entry and from those before it.
LAYERS = [
    "_arrays _compiling _extras _products _progress _ranges _tables",
    "_checks _linalg",
    "_scans",
    "_results _samples",
    "_models",
    "_kernels",
    "_strategies",
    "_diagnostics _disaggregation _fitting _frames _streaming",
    "_plots",
    "plot",
    "__init__",
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}


def parts_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "srtm")


def test_imports_go_one_way():
    paths = sorted(ROOT.glob("srtm/**/*.py"))
    assert paths
    for path in paths:
        own = Path(path.relative_to(ROOT).parts[1]).stem
        for part in parts_imported_by(path):
            assert part == own or HEIGHT[part] < HEIGHT[own], f"{path} imports {part}"


def public_things():
    for module in (srtm, srtm.plot):
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                is_code = inspect.isroutine(value) or isinstance(value, property)
                if is_code and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(thing, member)


def test_everything_public_has_a_docstring():
    assert [name for name, thing in public_things() if not thing.__doc__] == []


def test_the_reference_lists_every_export():
    listed = re.findall(r"^::: srtm\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(srtm.__all__)


def test_the_index_lists_every_example():
    index = (ROOT / "examples/README.md").read_text("utf-8")
    examples = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.ipynb")]
    assert [path.name for path in examples if f"`{path.name}`" not in index] == []


def test_importing_loads_no_extra():
    code = "import sys, srtm; assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
