import json
import os
import tempfile
from contextlib import ExitStack
from importlib.metadata import version

import pytest

# The test processes share the cores, and BLAS threads that wait by spinning slow them tenfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The programs are small and run once, so nearly all their time would go to the optimiser.
_FLAGS = ["--xla_backend_optimization_level=0"]
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run the tests on a GPU")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--gpu"):
        for item in (x for x in items if x.get_closest_marker("gpu")):
            item.add_marker(pytest.mark.skip(reason="it needs a card: pass --gpu"))


def pytest_configure(config):
    """The workers, and the commands that they start, share a card and their compiled programs."""
    if config.getoption("--gpu"):
        os.environ.update(JAX_PLATFORMS="cuda,cpu", XLA_PYTHON_CLIENT_PREALLOCATE="false")
        os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].replace(_FLAGS[0], "").strip()
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture(scope="session", autouse=True)
def the_device_exists(pytestconfig):
    """With --gpu and no card, stop at once, and do not test the CPU in its place."""
    import tnlattice as tn
    from tnlattice.machine.devices import usable_devices

    try:
        usable_devices("gpu" if pytestconfig.getoption("--gpu") else "cpu")
    except tn.InputError as error:
        pytest.exit(str(error), 2)


@pytest.fixture
def host_dim():
    """Sets the size up to which a solve stays in NumPy."""
    from tnlattice.machine.rates import assuming, rates

    with ExitStack() as stack:
        yield lambda dim: stack.enter_context(assuming(rates()._replace(host_dim=dim)))


@pytest.fixture
def in_batches(monkeypatch):
    """A scan is batched even where that does not repay its compilation."""
    monkeypatch.setattr("tnlattice.batch.computing._repays", lambda *_: True)


@pytest.fixture
def as_a_card():
    """A card's plans and programs, at every size and on whichever device the tests use."""
    from tnlattice.machine.rates import as_on_a_card

    with as_on_a_card():
        yield


@pytest.fixture
def run(capsys):
    """A command's output, parsed if it is JSON."""
    from tnlattice.cli import main

    def call(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in line else printed.out + printed.err

    return call


@pytest.fixture
def fresh_routes():
    """The solver tba has no state in hand, and keeps none that the test has spoilt."""
    from tnlattice.solvers.tba.states import routes

    routes.forget()
    yield
    routes.forget()


@pytest.fixture(scope="session")
def compile_log():
    """One listener for all tests, since the oldest JAX cannot remove one."""
    import jax

    programs = []

    def listener(event, _seconds, **details):
        if "backend_compile" in event:
            programs.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    return programs


@pytest.fixture
def compilations(compile_log):
    """An entry for each program that the test compiles, whatever earlier tests have compiled."""
    import jax

    jax.clear_caches()
    compile_log.clear()
    return compile_log


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A scan file of many pieces, and its result."""
    from scans import MANY_PIECES, scan_file

    import tnlattice as tn

    folder = tmp_path_factory.mktemp("whole")
    scan = scan_file(folder, MANY_PIECES)
    return scan, tn.run_scan(scan, folder / "whole.nc")
