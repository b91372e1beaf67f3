"""Each solver is compiled once, whatever the model and the input, and always rounds alike."""

import errno
import gc
import os
import pkgutil
import subprocess
import sys
import tempfile
from importlib import import_module
from types import CodeType, FunctionType, ModuleType

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from reference.plain import XY, scattered

import gwselect
from gwselect import gw_lasso, gw_ridge, gwr, multiscale_gwr
from gwselect._cli import main
from gwselect._compile import cache, compiled, helpers
from gwselect._solvers import expected
from gwselect._space import boxes, nearest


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
    pooled = multiscale_gwr(formula, data, XY, family="poisson")
    pooled.summary(), pooled.predict(data[:5].assign(u=1.1), interval="confidence")
    # Compiling ahead would be of no use if its types were not those of real calls.
    for entry, arguments in expected.ALL:
        assert entry.signatures in ([], [helpers.signature_of(arguments)]), entry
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


def names_in(code):
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return {*code.co_names}.union(*inner)


def test_every_solver_that_python_calls_can_be_compiled_ahead():
    called = set()
    for found in pkgutil.walk_packages(gwselect.__path__, "gwselect."):
        if found.name.split(".")[1] in ("__main__", "_plots", "sklearn"):
            continue
        scope = vars(import_module(found.name))
        with open(scope["__file__"], encoding="utf-8") as source:
            parts = compile(source.read(), "", "exec").co_consts
        for code in (each for each in parts if isinstance(each, CodeType)):
            if not isinstance(scope.get(code.co_name), Dispatcher):
                names = names_in(code)
                values = [scope.get(name) for name in names]
                modules = [vars(m) for m in values if isinstance(m, ModuleType)]
                values += [module.get(name) for module in modules for name in names]
                called |= {each for each in values if isinstance(each, Dispatcher)}
    assert called == {entry for entry, _ in expected.ALL}


def test_somebody_else_s_code_can_share_our_callees():
    """LLVM changes how an entry's own copy takes its arguments, so nobody else may link to it."""
    points = np.asfortranarray(np.random.default_rng(0).random((50, 3)))
    box = np.append(points.min(axis=0), points.max(axis=0))[None]
    nearest.kth_chords(points, box, points.copy(), 3, np.empty(50))

    @numba.njit
    def theirs(values, box):
        return nearest.quickselect(values, 7), boxes.chunks_within(box, 50, box[0], 1.0)[1]

    assert theirs(points[:, 0].copy(), box) == (np.sort(points[:, 0])[7], 50)
    assert gc.isenabled()


AHEAD = """
import os, sys
from gwselect._compile import helpers
from gwselect._solvers.tuning import complexity, grid_penalty
sys.executable = sys.argv[1]
helpers.expect([(complexity, (1.0, 1.0, 0)), (grid_penalty, (1.0, 0))], 2)
assert complexity(3.0, 9.0, 0) == 6
for thread in helpers.threading.enumerate()[1:]:
    thread.join()
assert grid_penalty(5.0, 100) == 0
print(len(grid_penalty.stats.cache_hits))
"""


@pytest.mark.parametrize(
    ("executable", "helped"), [(sys.executable, 1), ("/missing/python", 0), ("/bin/qgis", 0)]
)
def test_a_helper_compiles_what_is_expected_and_may_fail(executable, helped, tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", AHEAD, executable], check=True, **options)
    assert int(done.stdout) == helped and done.stderr.count(b"\n") == 1


FORKED = """
import os
from gwselect._compile import helpers
helpers._queue.taken[len] = helpers.threading.Event()
if not os.fork():
    os._exit(len(helpers._queue.taken))
assert os.wait()[1] == 0 and helpers._queue.taken
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_forked_process_does_not_wait_for_its_parent_s_helpers():
    assert subprocess.run([sys.executable, "-c", FORKED]).returncode == 0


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
    cache._say_once.cache_clear()
    assert compile_afresh()(1) == compile_afresh()(1) == 2
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 1


def test_a_read_only_cache_is_read(compile_afresh, monkeypatch, capsys):
    def refused(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    assert compile_afresh()(1) == 2
    monkeypatch.setattr(tempfile, "TemporaryFile", refused)  # It is numba's test of a folder.
    cache._say_once.cache_clear(), capsys.readouterr()
    assert (again := compile_afresh())(2) == 4 and again.stats.cache_hits
    assert not capsys.readouterr().err
    assert again(0.5) == 1 and "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_the_compile_command_fills_the_cache_or_fails(
    compile_afresh, monkeypatch, capsys, tmp_path
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("gwselect._cli.precompile.ALL", [(compile_afresh(), (1,))])
    assert main(["compile"]) == 0 and str(tmp_path) in capsys.readouterr().out
    assert (again := compile_afresh())(2) == 4 and again.stats.cache_hits

    monkeypatch.setattr("gwselect._cli.precompile.ALL", [(compile_afresh(), (1.0,))])
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", full)
    assert main(["compile"]) == 1 and "Nothing can be cached" in capsys.readouterr().err
