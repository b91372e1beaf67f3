"""The one pool of threads: order, errors and Ctrl-C."""

import _thread
import signal
import threading
import time

import pytest

from gwselect._engine import Workers

pytestmark = pytest.mark.usefixtures("interruptible")
GAVE_UP = []


def until_stopped(runner):
    """A task that only `check` ends early; it gives up in the end, so that a fault cannot hang."""
    for _ in range(30_000):
        runner.check()
        time.sleep(0.001)
    GAVE_UP.append(True)


def test_results_keep_their_order_when_a_slow_task_comes_first():
    with Workers(3).runner() as runner:
        squares = runner.each(lambda n: time.sleep(0.25 * (n == 0)) or n * n, range(40))
    assert squares == [n * n for n in range(40)]


def test_an_error_does_not_wait_for_an_earlier_task():
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError), Workers(2).runner() as runner:
        runner.each(lambda n: 1 / 0 if n else until_stopped(runner), [0, 1])
    assert not GAVE_UP and threading.active_count() == threads


def test_ctrl_c_is_never_raised_inside_the_pool_s_own_code():
    with pytest.raises(KeyboardInterrupt) as caught, Workers(2).runner() as runner:
        runner.each(lambda n: _thread.interrupt_main() if n else until_stopped(runner), [0, 1])
    files = {entry.path.name for entry in caught.traceback}
    assert not GAVE_UP and not files & {"threading.py", "thread.py", "_base.py"}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
