"""Settings shared by the tests and the docstring examples."""

import gc
import os
import signal

import pytest

os.environ["MPLBACKEND"] = "agg"


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and "svcp" in item.path.name:
            item.add_marker(pytest.mark.slow)  # Each runs the sampler.


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would go through every library that the tests import.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def interruptible():
    """A job started in the background inherits an order to ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
