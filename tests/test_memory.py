"""Work that is too large is refused before it starts, whatever it is that limits the memory."""

import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from reference.plain import XY, scattered

from gwselect import (
    _cgroups,
    _cores,
    _memory,
    compare,
    datasets,
    gw_lasso,
    gw_ridge,
    gwr,
    multiscale_gwr,
    simulate,
    svcp,
)
from gwselect._cli import main
from gwselect._engine import Workers

DATA, FORMULA, _ = scattered(120, 2)
MODEL = FORMULA, DATA, XY
MIB = 2**20


@pytest.fixture(scope="module")
def fit():
    return gwr(*MODEL, bw=40)


@pytest.fixture(scope="module")
def multiscale():
    return multiscale_gwr(*MODEL)


@pytest.mark.parametrize("size", [10**9, np.int32(2 * 10**9), 10**30, 10**400], ids="abcd")
def test_a_huge_count_is_refused_by_name(fit, multiscale, size):
    calls = [
        ("n can", lambda: fit.bootstrap(size)),
        ("n can", lambda: multiscale.bootstrap(size)),
        ("n can", lambda: fit.at([(0.5, 0.5)]).conf_int(method="bootstrap", n=size)),
        ("n can", lambda: fit.variation_test(size)),
        ("A grid of resolution", lambda: fit.grid(size)),
        ("ncols can", lambda: fit.plot(ncols=size)),
        ("figsize", lambda: fit.plot(figsize=(size, size))),
        ("figsize", lambda: fit.plot_scatter(figsize=(size, 4))),
        ("folds can", lambda: compare({"a": fit}, folds=size)),
        ("blocks can", lambda: compare({"a": fit}, blocks=size)),
        ("size must", lambda: simulate(size=size)),
        ("draws can", lambda: svcp(*MODEL, draws=size)),
        ("warmup can", lambda: svcp(*MODEL, warmup=size)),
        ("chains can", lambda: svcp(*MODEL, chains=size)),
    ]
    for model in gwr, gw_ridge, gw_lasso, multiscale_gwr, svcp:
        calls.append(("n_jobs can", lambda model=model: model(*MODEL, n_jobs=size)))
    for model in gwr, gw_ridge, gw_lasso:
        calls.append(("^bw ", lambda model=model: model(*MODEL, bw=size)))
    for message, call in calls:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_number_beyond_any_float_is_refused_by_name(fit):
    huge = 10**400
    calls = {
        "ridge": lambda: gw_ridge(*MODEL, ridge=huge),
        "theta": lambda: gwr(*MODEL, family="negbin", theta=huge),
        "bw_range": lambda: multiscale_gwr(*MODEL, bw_range=(10, huge)),
        "reach": lambda: fit.grid(reach=huge),
        "alpha must": lambda: fit.conf_int(huge),
        "alpha=": lambda: fit.variation_test(alpha=1e-320),
        "sigma2": lambda: simulate(sigma2=huge),
        "T_df": lambda: svcp(*MODEL, priors={"T_df": huge}),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_count_that_only_means_all_is_taken_so(fit):
    assert fit.moran(10**30)["statistic"] == fit.moran(119)["statistic"]
    assert gwr(*MODEL, search_sample=10**30, bw_range=(10, 10**30)).bw == (
        gwr(*MODEL, bw_range=(10, 120)).bw
    )


def test_work_within_the_counts_is_refused_before_its_memory_is_taken(fit, multiscale, monkeypatch):
    many, formula, _ = scattered(20_000, 2)
    large = gwr(formula, many, XY, bw=40)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 64 * MIB)
    calls = [
        lambda: fit.bootstrap(10**6),
        lambda: fit.bootstrap(10**7),
        lambda: multiscale.bootstrap(10**5),
        lambda: fit.variation_test(10**5),
        lambda: fit.grid(np.int32(50_000)),
        lambda: fit.plot(figsize=(80, 60)),
        lambda: large.moran(1000),
        lambda: compare({"a": large}, folds=20_000),
        lambda: compare({"a": large}, folds=np.arange(20_000)),
        lambda: svcp(*MODEL, draws=10**5),
        lambda: svcp(*MODEL, draws=1, warmup=10**6),
        lambda: svcp(*MODEL, draws=1, warmup=1, chains=1000),
        lambda: simulate(size=3000, x_range=0),
        lambda: simulate(size=70),
    ]
    fit.plot()  # Its imports would count.
    for call in calls:
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=r"GiB of memory, and 0\.1 GiB is available"):
                call()
            assert tracemalloc.get_traced_memory()[1] < 16 * MIB
        finally:
            tracemalloc.stop()


def test_a_multiscale_fit_is_refused_at_once_or_as_its_knots_multiply(monkeypatch):
    monkeypatch.setattr(_memory, "_UNCHECKED", 0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**5)
    with pytest.raises(
        ValueError, match="A multiscale fit of 3 coefficients at 120 locations needs"
    ):
        multiscale_gwr(*MODEL)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 12 * 10**4)
    with pytest.raises(ValueError, match=r"A multiscale fit on \d+ knots needs"):
        multiscale_gwr(*MODEL, bw=[4, 4, 4])


@pytest.mark.slow
def test_what_is_accepted_fits(fit, multiscale, monkeypatch):
    """With a little less memory than it was seen to take, each call must be refused."""
    georgia = gwr("PctBach ~ PctPov", datasets.load_georgia(geometry=True), bw=50)
    wide = gwr(*scattered(600, 2)[1::-1], XY, bw=40)
    calls = [
        lambda: fit.grid(400),
        lambda: georgia.grid(300),
        lambda: wide.moran(500),
        lambda: wide.variation_test(1000),
        lambda: multiscale.bootstrap(1000),
        lambda: simulate(size=300, x_range=0),
    ]
    monkeypatch.setattr(_memory, "_UNCHECKED", 0)
    for call in calls:
        call()
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="GiB of memory"):
            patch.setattr(_memory, "available_bytes", lambda peak=peak: peak - 1)
            call()


def system(root, monkeypatch, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text), encoding="utf-8")
    monkeypatch.setattr(_cgroups, "_ROOT", root)


def test_the_tightest_of_nested_cgroups_decides_and_cache_is_not_use(tmp_path, monkeypatch):
    job = "sys/fs/cgroup/batch/job"
    stat = {"anon": 90, "file": 200, "shmem": 50, "active_file": 30, "inactive_file": 120}
    files = {
        "proc/self/cgroup": "0::/batch/job/step\n",
        f"{job}/step/memory.max": "max\n",
        f"{job}/memory.max": 300 * MIB,
        f"{job}/memory.current": 290 * MIB,
        f"{job}/memory.stat": "".join(f"{name} {size * MIB}\n" for name, size in stat.items()),
        "sys/fs/cgroup/batch/memory.max": 1000 * MIB,
        "sys/fs/cgroup/batch/memory.current": 500 * MIB,
        "sys/fs/cgroup/other/memory.max": MIB,
    }
    system(tmp_path, monkeypatch, files)
    assert _memory.available_bytes() == 160 * MIB
    system(tmp_path, monkeypatch, {"sys/fs/cgroup/batch/memory.current": 900 * MIB})
    assert _memory.available_bytes() == 100 * MIB
    system(tmp_path, monkeypatch, {"sys/fs/cgroup/batch/memory.current": 1001 * MIB})
    assert _memory.available_bytes() == 0


def test_a_version_1_cgroup_is_found_under_a_container_s_mount(tmp_path, monkeypatch):
    stat = f"inactive_file {MIB}\ntotal_inactive_file {40 * MIB}\n"
    files = {
        "proc/self/cgroup": "5:cpu:/\n4:blkio,memory:/docker/abc/task\n0::/\n",
        "proc/self/mountinfo": "40 36 0:36 /docker/abc /groups rw shared:1 - cgroup none rw,memory",
        "groups/memory.limit_in_bytes": 9223372036854771712,
        "groups/memory.usage_in_bytes": 100 * MIB,
        "groups/task/memory.limit_in_bytes": 200 * MIB,
        "groups/task/memory.usage_in_bytes": 100 * MIB,
        "groups/task/memory.stat": stat,
    }
    system(tmp_path, monkeypatch, files)
    assert _memory.available_bytes() == 140 * MIB
    hidden = {"groups/task/memory.stat": f"{stat}hierarchical_memory_limit {150 * MIB}\n"}
    system(tmp_path, monkeypatch, hidden)
    assert _memory.available_bytes() == 90 * MIB


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"pod/cpu.max": "250000 100000\n", "pod/job/cpu.max": "max 100000\n"}, 3),
        ({"pod/job/cpu.max": "20000 100000\n"}, 1),
        ({"cpu/pod/cpu.cfs_quota_us": "400000\n", "cpu/pod/cpu.cfs_period_us": "50000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_threads_follow_a_container_s_quota(files, cores, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    system(tmp_path, monkeypatch, files | {"proc/self/cgroup": "3:cpu,cpuacct:/pod\n0::/pod/job\n"})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(_cores, "_quotas", _cores._quotas.__wrapped__)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert _cores.usable_cores() == cores
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert _cores.usable_cores() == min(cores, 2)


def test_without_cgroups_the_machine_decides(tmp_path, monkeypatch):
    system(tmp_path, monkeypatch, {"proc/self/cgroup": "nonsense"})
    memory = _memory.psutil.virtual_memory()._replace(available=123 * MIB)
    monkeypatch.setattr(_memory.psutil, "virtual_memory", lambda: memory)
    assert _memory.available_bytes() == 123 * MIB


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs limits that are enforced")
def test_under_ulimit_a_fit_works_and_a_large_grid_is_refused(fit):
    script = """
import resource, psutil, pytest
from gwselect import gwr, simulate
data = simulate(size=60, x_range=0, seed=0)
for kind, use in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), use) + 2**30, before[1]))
    fit = gwr("y ~ x1", data, ("u", "v"), bw=50, n_jobs=64)
    with pytest.raises(ValueError, match="resolution 3,700 needs about 1.0 GiB .* and 0.[1-9] GiB"):
        fit.grid(3700)
    print(len(fit.grid(20)))
    resource.setrlimit(kind, before)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=600)
    assert done.stdout.split() == [b"400", b"400"], done.stderr


@pytest.mark.parametrize(("room", "pool"), [(2**30, "system"), (np.inf, None)])
def test_the_command_line_spares_a_limited_address_space(room, pool, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(_memory, "_unmapped", lambda: room)
    main(["summary", "--help"])
    assert os.environ.get("ARROW_DEFAULT_MEMORY_POOL") == pool


@pytest.mark.parametrize("allowed", [0, 1])
def test_threads_that_cannot_start_change_nothing(fit, allowed, monkeypatch):
    start, before = threading.Thread.start, threading.active_count()

    def limited(thread):
        if threading.active_count() >= before + allowed:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    ran = []
    with Workers(4).runner() as runner:
        assert runner.each(lambda n: ran.append(n) or -n, range(99)) == [-n for n in range(99)]
    assert sorted(ran) == list(range(99))
    assert_frame_equal(gwr(*MODEL, bw=40, n_jobs=4).params, fit.params, check_exact=True)


def test_an_allocation_that_fails_is_explained(monkeypatch, capsys, tmp_path):
    with pytest.raises(ValueError, match="ran out of memory"), Workers().runner() as runner:
        runner.each(np.empty, [2**58])
    monkeypatch.setattr("gwselect._cli.actions.read", lambda file: bytes(2**62))
    assert main(["fit", str(tmp_path / "any.csv"), FORMULA]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gwselect: error: Out of memory")
