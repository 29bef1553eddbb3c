"""A pytest plugin that shortens a run of the whole suite."""

import gc
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]

# The files that take longest in `make soak` or in `make test`. One that started late would leave
# the other worker idle at the end. A broker also restarts sooner while it has few topics.
SLOWEST_FIRST = [
    TESTS / "test_soak.py",
    TESTS / "sources/kafka/scaleout/test_worker_faults.py",
    TESTS / "sources/kafka/test_faults.py",
    TESTS / "query/test_flights.py",
    TESTS / "service/test_faults.py",
    TESTS / "sources/kafka/scaleout/test_workers.py",
    TESTS / "sources/kafka/test_failover.py",
    TESTS / "test_readme.py",
    TESTS / "test_install.py",
    TESTS / "test_tutorial.py",
]


def pytest_configure():
    if missing := [str(path) for path in SLOWEST_FIRST if not path.exists()]:
        raise pytest.UsageError(f"{__file__} lists files that do not exist: {', '.join(missing)}")
    # At the default of 700 objects, the collector takes a fifth of the time of the tests that
    # hold a large data set.
    gc.set_threshold(20_000)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """xdist hands out files in this order if it is given `--no-loadscope-reorder`."""
    ranks = {path: rank for rank, path in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


def pytest_collection_finish():
    """The modules and tests last for the whole run, so no collection need scan them."""
    gc.collect()
    gc.freeze()
