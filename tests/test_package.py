"""The package as a whole: its layers, its public face, and its installation."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import equinox as eqx
import jaxtyping
import numpy as np
import pytest

import srtm
from srtm._backend import linalg

ROOT = Path(__file__).parents[1]

# From the bottom up. A module may import from its own entry and from those before it.
LAYERS = [
    "_typing _utilities",
    "_labels",
    "_backend",
    "_arrays",
    "_checks",
    "_scans _windows",
    "_models",
    "_kalman",
    "_data",
    "_results _runtime",
    "_nonlinear",
    "_strategies",
    "_tables",
    "_workflows",
    "parts plot typing",
    "__init__",
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.glob("srtm/**/*.py"))
}
INTERNALS = re.compile(
    r"jax\.(_src|core|experimental|extend|interpreters)|equinox\.internal|xla_|compiler_options"
)


def imported_by(path):
    """The modules of srtm that a file imports anywhere, if only for typing."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parent = getattr(node, "module", None)
            for alias in node.names:
                name = f"{parent}.{alias.name}" if parent else alias.name
                if name.startswith("srtm"):
                    yield name if name in MODULES else parent


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_imports_go_down_the_layers():
    assert {part_of(module) for module in MODULES} == HEIGHT.keys()
    for module, path in MODULES.items():
        own = part_of(module)
        for part in map(part_of, imported_by(path)):
            assert part == own or HEIGHT[part] < HEIGHT[own], f"{module} imports {part}"


def test_only_the_plots_and_backtests_import_other_workflows():
    for module, path in MODULES.items():
        if module.startswith("srtm._workflows.") and "plots" not in module:
            others = {name.split(".")[2] for name in imported_by(path) if "_workflows" in name}
            own = module.split(".")[2]
            assert others <= {own, "fitting" if own == "backtest" else own}, module


def test_no_imports_form_a_circle():
    imports = {module: set(imported_by(path)) for module, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(MODULES)


def test_only_the_backend_touches_jax_internals():
    users = [name for name, path in MODULES.items() if INTERNALS.search(path.read_text("utf-8"))]
    assert {part_of(module) for module in users} == {"_backend"}


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="jaxtyping's hook does not run there")
def test_the_tests_hold_private_functions_to_their_shapes():
    with pytest.raises(jaxtyping.TypeCheckError, match="symmetrise"):
        linalg.symmetrise(np.ones((1, 3)))


def public_things():
    for module in (srtm, srtm.parts, srtm.plot):
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                is_code = inspect.isroutine(value) or isinstance(value, property)
                if is_code and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(thing, member)


def docstring_of(thing):
    """That in the source. Dataclasses, and so Equinox's modules, make one up if there is none."""
    thing = inspect.unwrap(thing.fget if isinstance(thing, property) else thing)
    if not inspect.isclass(thing):
        return thing.__doc__
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0])


def test_everything_public_has_a_docstring():
    assert [name for name, thing in public_things() if not docstring_of(thing)] == []


def test_a_module_without_one_is_found():
    class Undocumented(eqx.Module):
        field: int

    assert docstring_of(Undocumented) is None


def test_the_reference_lists_every_export():
    listed = re.findall(r"^::: srtm\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*srtm.__all__, "filter", "typing"])


def test_the_index_lists_every_example():
    index = (ROOT / "examples/README.md").read_text("utf-8")
    examples = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.ipynb")]
    assert [path.name for path in examples if f"`{path.name}`" not in index] == []


def test_importing_loads_no_extra():
    code = "import sys, srtm; assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
