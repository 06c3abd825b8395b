"""Settings and fixtures for every test."""

import gc
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already fill the cores.

import jax
import pytest
from jax.extend.backend import get_backend
from quick_compiler import optimising, quick_flags
from shape_checks import calls, import_srtm_with_checks

MOST_PROGRAMS = 400
SLOWEST_FILES = {"test_manual.py", "test_sharded.py", "test_fit_optima.py", "test_benchmark.py"}
OPTIMISED = {"disaggregation", "fitting", "plots", "tables", "tests"}  # Folders.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # Deep stacks slow every lowering.
with pytest.MonkeyPatch.context() as patch:  # Child processes choose their own flags.
    patch.setenv("XLA_FLAGS", quick_flags())
    get_backend()
import_srtm_with_checks()


def pytest_configure(config):
    # In pyproject.toml this would import srtm before the hook is in place.
    config.addinivalue_line("filterwarnings", "error::srtm.AccuracyWarning")
    config.addinivalue_line("markers", "thorough: left to `make test-thorough`")
    config.addinivalue_line("markers", "optimised: compile in full, as for a user")
    config.addinivalue_line("markers", "hard_models: these fall back on the square-root form")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:  # These repeat a case that NumPy runs, and take seconds to compile.
        route = item.callspec.params.get("route") if hasattr(item, "callspec") else None
        if route == "jit" or (route == "compiled" and item.get_closest_marker("hard_models")):
            item.add_marker(pytest.mark.thorough)
    # Workers take whole files in this order, and a slow one at the end would leave one idle.
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would visit them all."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def forget_earlier_jobs():
    """Routes and shape checks depend on earlier calls, and a test's must not."""
    from srtm._runtime.router import routing

    calls.clear()
    with routing():
        yield


@pytest.fixture(autouse=True)
def compile_in_haste(request):
    """These tests run hundreds of programs for an instant each, so optimising never pays."""
    marks, folder = {mark.name for mark in request.node.iter_markers()}, request.path.parent.name
    iterates_long = folder == "nonlinear" and "thorough" in marks
    with optimising("optimised" in marks or folder in OPTIMISED or iterates_long):
        yield


@pytest.fixture(scope="module", autouse=True)
def forget_old_programs():
    """Each compiled program maps memory, and a process crashes at Linux's limit on maps."""
    if len(get_backend().live_executables()) > MOST_PROGRAMS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder of reference data, which its licences keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) is not beside this checkout")
    return folder


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(0)
    assert events, "the listener no longer hears compilations"
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
