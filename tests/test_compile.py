"""Each solver is compiled once, whatever the model and the input, and always rounds alike."""

import errno
import os
import subprocess
import sys
from types import FunctionType

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from reference.plain import XY, scattered

from gwselect import gw_lasso, gw_ridge, gwr
from gwselect._compile import compiled


@pytest.mark.slow
def test_one_signature_per_function():
    data, formula, _ = scattered(80)
    data["y"] = np.exp(data["y"]).round().astype(int)
    fits = [gw_ridge(formula, data, XY), gw_lasso(formula, data, XY, shrinkage="global")]
    for options in {}, {"penalty": "enet", "degree": 1}, {"family": "poisson", "constant": "x2"}:
        fits.append(gwr(formula, data, XY, bw=0.5, bw_type="share", **options))
    for options in {"degree": 1}, {"family": "poisson"}:
        fits.append(gwr(formula, data, XY, bw=80, penalty="group", **options))
    for fit in fits:
        fit.summary(), fit.predict(data[:1]), fit.bootstrap(2), fit.conf_int(method="robust")
    counts = {
        f"{module}.{name}": len(function.signatures)
        for module in list(sys.modules)
        if module.startswith("gwselect.")
        for name, function in vars(sys.modules[module]).items()
        if isinstance(function, Dispatcher)
    }
    assert sum(counts.values()) > 10
    assert {name: count for name, count in counts.items() if count > 1} == {}


DIGESTS = """
import hashlib
from gwselect import gwr, simulate
for family in "gaussian", "poisson":
    data = simulate(family=family, seed=1)
    for options in {}, {"penalty": "enet", "degree": 1, "kernel": "gaussian", "longlat": True}:
        fit = gwr("y ~ x1 + x2 + x3", data, ("u", "v"), family=family, bw=200, **options)
        near = fit.at(data[["u", "v"]][:50])
        replicates = near.conf_int(method="bootstrap", n=10, seed=1)
        for table in fit.params, fit.bse, replicates, near.conf_int(method="robust"):
            print(hashlib.sha256(table.to_numpy().tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_freshly_compiled_and_cached_code_agree_to_the_last_bit(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    fresh, cached = (
        subprocess.run([sys.executable, "-c", DIGESTS], check=True, **options) for _ in range(2)
    )
    assert b"compiling" in fresh.stderr and b"compiling" not in cached.stderr
    assert len(fresh.stdout.split()) == 16 and fresh.stdout.split() == cached.stdout.split()


def doubled(number):
    return 2 * number


@pytest.fixture
def compile_afresh(tmp_path, monkeypatch):
    """Each call stands for a new process, with a cache of the test's own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: compiled(FunctionType(doubled.__code__, globals()))


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("left", [0, 40])
def test_a_cache_that_was_cut_short_is_replaced(compile_afresh, kind, left, tmp_path):
    assert compile_afresh()(1) == 2
    (file,) = tmp_path.glob(f"*/*.{kind}")
    file.write_bytes(file.read_bytes()[:left])
    assert compile_afresh()(2) == 4
    assert (again := compile_afresh())(3) == 6 and again.stats.cache_hits


def test_a_full_disk_does_not_stop_a_fit(compile_afresh, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", full)
    assert compile_afresh()(1) == compile_afresh()(1) == 2
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 1
