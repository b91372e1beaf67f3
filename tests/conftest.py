"""Settings for every test."""

import contextlib
import gc
import os
import warnings

import pytest

from gwselect._engine import runner
from gwselect._multiscale import cross_validation

# On its first import of a day ArviZ renames a file, and fails if another worker has just done so.
with contextlib.suppress(FileNotFoundError), warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz  # noqa: F401

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores, so threads would only contend. Tests of threads give `n_jobs`.
    runner.usable_cores = lambda: 1


def pytest_collection_finish():
    """Spare the garbage collector the modules and tests, which live as long as the run does."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def two_folds(monkeypatch):
    """Spare a multiscale summary most of its refits, where the held-out errors do not matter."""
    monkeypatch.setattr(cross_validation, "FOLDS", 2)
