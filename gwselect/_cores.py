"""How many cores this process may use, and work for threads that may fail to start."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any

from gwselect._cgroups import cpu_quotas


def usable_cores() -> int:
    """A container sees all of its host's cores, even if its quota allows the time of only a few.

    NUMBA_NUM_THREADS is a limit too. joblib sets it in its workers, to share the cores among them.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    cores = min([len(affinity(0)) if affinity else os.cpu_count() or 1, *_quotas()])
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(cores, int(asked)) if asked.isdecimal() else cores, 1)


@cache
def _quotas() -> list[int]:
    return list(map(math.ceil, cpu_quotas()))


def submitted(pool: Executor, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Give a task to the pool; where the system allows no more threads, do it at once."""
    future: Future[Any] = Future()
    unclaimed = [(future, task, arguments)]
    try:
        pool.submit(_run_once, unclaimed)
    except RuntimeError:
        # The pool queued the task before it failed to start a thread, so an earlier thread may
        # reach it too. Whichever pops it from the list runs it.
        _run_once(unclaimed)
    return future


def _run_once(unclaimed: list[tuple[Future[Any], Callable[..., Any], Any]]) -> None:
    try:
        future, task, arguments = unclaimed.pop()
    except IndexError:
        return
    try:
        future.set_result(task(*arguments))
    except BaseException as error:
        future.set_exception(error)
