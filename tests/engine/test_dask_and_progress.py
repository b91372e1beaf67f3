"""Dask clusters, interruption, progress and the memory guard."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from pandas.testing import assert_frame_equal, assert_series_equal
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.spatial.distance import cdist

from gwselect import GWSelectWarning, _memory, compare, gw_lasso, gw_ridge, gwr, multiscale_gwr
from gwselect._engine import Workers

pytestmark = pytest.mark.slow

DATA, FORMULA, _ = scattered(1500)
CLUSTER = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
EMPTY = CLUSTER | {"n_workers": 0, "processes": False, "protocol": "tcp://"}


@pytest.fixture(scope="module")
def client():
    gwr(FORMULA, DATA, XY, bw=80).bootstrap(2)  # The workers then find the solvers compiled.
    with LocalCluster(n_workers=2, **CLUSTER) as cluster, Client(cluster) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_cluster_gives_the_same_numbers_and_gets_the_data_once(client, monkeypatch):
    shipped, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: shipped.append(a) or scatter(*a, **k))
    here, there = gwr(FORMULA, DATA, XY), gwr(FORMULA, DATA, XY, client=client)
    assert len(shipped) == 1
    assert_frame_equal(there.bw_search, here.bw_search, check_exact=True)
    assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)
    before = tasks_run(client)
    assert_series_equal(there.predict(DATA), here.predict(DATA), check_exact=True)
    between = tasks_run(client)
    ours, theirs = (fit.conf_int(method="bootstrap", n=20, seed=1) for fit in (here, there))
    assert_frame_equal(ours, theirs, check_exact=True)
    assert 0 < before < between < tasks_run(client)


@pytest.mark.parametrize(
    ("model", "options"), [(gw_ridge, {}), (gw_lasso, {}), (gwr, {"constant": "x2"})]
)
def test_other_models_run_on_a_cluster(client, model, options):
    here, there = (model(FORMULA, DATA, XY, bw=80, client=c, **options) for c in (None, client))
    assert_frame_equal(there.params, here.params, check_exact=True)


def test_a_cluster_draws_the_same_posterior(client):
    here, there = (multiscale_gwr("y ~ x1", DATA[:100], XY, client=c) for c in (None, client))
    before = tasks_run(client)
    assert_frame_equal(there.aggregate(term="x1"), here.aggregate(term="x1"), check_exact=True)
    assert_frame_equal(there.variation_test(19), here.variation_test(19), check_exact=True)
    assert tasks_run(client) > before


@pytest.mark.parametrize("given", [False, True])
def test_groups_time_and_distances_reach_a_cluster(client, given):
    data = panel(1, sites=60, visits=5, change=1)
    distances = cdist(data[list(XY)], data[list(XY)]) if given else None
    options = {"groups": "site", "time": "t", "bw": 200, "bw_time": 3, "distances": distances}
    here, there = (gwr("y ~ x1 + x2", data, XY, client=c, **options) for c in (None, client))
    assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_worker_that_dies_mid_run_changes_nothing(workers, tmp_path):
    """With one worker the data dies too."""
    marker, here = str(tmp_path / "died"), gwr(FORMULA, DATA, XY)

    class DieOnce(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 10 and not os.path.exists(marker):
                os.makedirs(marker, exist_ok=True)
                os._exit(1)

    with LocalCluster(n_workers=workers, **CLUSTER) as cluster, Client(cluster) as client:
        client.register_plugin(DieOnce())
        there = gwr(FORMULA, DATA, XY, client=client)
    assert os.path.exists(marker)
    assert_frame_equal(there.params, here.params, check_exact=True)


def test_an_adaptive_cluster_needs_no_worker_to_begin_with():
    with (
        LocalCluster(**EMPTY) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="20ms", wait_count=2)
        here, there = (gwr(FORMULA, DATA[:300], XY, client=c) for c in (None, client))
        assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)
        for _ in range(6000):  # Idle, it gives up its workers again.
            if not client.nthreads():
                break
            time.sleep(0.01)
        done = cluster.scheduler.n_tasks
        assert not client.nthreads()
        assert_frame_equal(compare({"a": there}, 2), compare({"a": here}, 2), check_exact=True)
        assert cluster.scheduler.n_tasks > done


def where(shared, block):
    return shared + block, "Dask" in threading.current_thread().name


def test_blocks_outlive_a_restart_but_are_not_redone_for_ever(monkeypatch):
    with (
        LocalCluster(n_workers=1, **CLUSTER) as cluster,
        Client(cluster) as client,
        Workers(client=client).runner() as runner,
    ):
        found = []
        for result in runner.map(pow, 2, range(30), 30):
            found.append(result)
            if len(found) == 5:
                client.restart()
        monkeypatch.setattr("gwselect._engine.cluster._MOST_LOSSES", 0)
        with pytest.raises(ValueError, match="lost the same work"):
            runner.each(os._exit, [1])
    assert found == [2**n for n in range(30)]


def test_without_a_worker_this_machine_does_the_work_until_one_joins(monkeypatch):
    monkeypatch.setattr("gwselect._engine.cluster._PATIENCE", 0)
    monkeypatch.setattr("gwselect._engine.cluster._POLL", 0.2)
    here = gwr(FORMULA, DATA[:300], XY)
    with (
        LocalCluster(**EMPTY) as cluster,
        Client(cluster) as client,
    ):
        with pytest.warns(GWSelectWarning, match="has had no worker") as caught:
            there = gwr(FORMULA, DATA[:300], XY, client=client)
        assert sum(each.category is GWSelectWarning for each in caught) == 1
        assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)

        cluster.scale(1)
        client.wait_for_workers(1)
        found = []
        with Workers(client=client).runner() as runner, pytest.warns(match="has had no worker"):
            for result in runner.map(where, 100, range(30), 30):
                found.append(result)
                if len(found) == 5:  # The worker goes for good, and the data with it.
                    cluster.sync(next(iter(cluster.workers.values())).close)
    numbers, on_cluster = zip(*found, strict=True)
    assert numbers == tuple(range(100, 130)) and all(on_cluster[:5]) and not any(on_cluster[-5:])


def test_a_task_s_own_error_comes_back_from_a_cluster(client):
    with pytest.raises(ZeroDivisionError), Workers(client=client).runner() as runner:
        list(runner.map(divmod, 1, [1, 0], 2))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_that_would_take_hours():
    script = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
from gwselect import gwr, simulate
fit = gwr("y ~ x1 + x2", simulate(size=300, x_range=0, seed=0), ("u", "v"), bw=2000, progress=True)
fit.bootstrap(1000)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while b"Bootstrap" not in seen and process.poll() is None:
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


def test_progress_goes_to_stderr_only_when_wanted(capsys):
    gwr(FORMULA, DATA, XY, progress=True)
    shown = capsys.readouterr()
    gwr(FORMULA, DATA, XY, progress=False)
    assert "Searching" in shown.err and not shown.out and not capsys.readouterr().err


def test_work_that_cannot_fit_in_memory_is_refused(monkeypatch):
    data, formula, _ = scattered(200_000, 8)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2**26)
    with pytest.raises(ValueError, match=r"needs about .* GiB of memory, and 0\.1 GiB is avail"):
        gwr(formula, data, XY)


@pytest.mark.parametrize("pooling", [True, False])
def test_a_multiscale_fit_is_the_same_on_a_cluster(client, pooling):
    here, there = (
        multiscale_gwr(FORMULA, DATA[:600], XY, pooling=pooling, client=each)
        for each in (None, client)
    )
    assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)
    assert_frame_equal(
        *(fit.bootstrap(20, 1).conf_int() for fit in (here, there)), check_exact=True
    )


def test_so_is_one_with_curves_random_effects_and_anisotropy(client):
    data, options = DATA[:600].assign(g=[*range(25)] * 24), {"curves": True, "anisotropy": True}
    here, there = (
        multiscale_gwr(f"{FORMULA} + (1|g)", data, XY, **options, client=each)
        for each in (None, client)
    )
    assert_frame_equal(there.to_frame(), here.to_frame(), check_exact=True)
    assert_frame_equal(there.random_effects["g"], here.random_effects["g"], check_exact=True)
    assert_frame_equal(there.effect("x1"), here.effect("x1"), check_exact=True)
