import gc
import os
from pathlib import Path

# Set before NumPy loads: test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A cached forecast could hide a look-ahead, and tests leave nothing in the home folder.
os.environ["VOLTBID_CACHE"] = "off"

import pytest
from hypothesis import HealthCheck, settings

from voltbid.cli.main import main
from voltbid.daemon.pool import start_fork_server
from voltbid.plugins.registry import Registry

# Collecting the tests makes objects by the million, and none is garbage.
gc.set_threshold(100_000)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _workers_start_with_every_plugin():
    """A process has one fork server, which would otherwise load what its first test needs."""
    registry = Registry()
    kinds = "markets", "strategies", "forecasters"
    targets = [each.target for kind in kinds for each in registry.registrations(kind).values()]
    start_fork_server(target.partition(":")[0] for target in targets)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real market data, which is not part of the project."""
    folder = os.environ.get("VOLTBID_TEST_DATA")
    if not folder:
        pytest.skip("VOLTBID_TEST_DATA does not name a folder of real market data")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its exit code and both streams."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
