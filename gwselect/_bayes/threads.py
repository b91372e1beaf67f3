"""Runs independent tasks on threads that stop together."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


class Team:
    """A thread pool with BLAS held to one thread, so results do not depend on its size.

    Leaving the `with` block, by an error or Ctrl-C too, ends each task at its next `check`.
    """

    def __init__(self, n_jobs: int | None, tick: Callable[[], object] | None = None) -> None:
        self._size = n_jobs if n_jobs and n_jobs > 0 else os.cpu_count() or 1
        self._tick = tick
        self._lock = threading.Lock()
        self._stop = threading.Event()

    def __enter__(self) -> Self:
        self._limits = threadpool_limits(1, user_api="blas")
        self._pool = ThreadPoolExecutor(self._size)
        return self

    def __exit__(self, *error: Any) -> None:
        self._stop.set()
        try:
            self._pool.shutdown(cancel_futures=True)
        finally:
            self._limits.restore_original_limits()

    def check(self) -> None:
        if self._stop.is_set():
            raise CancelledError

    def tick(self) -> None:
        """Report one step of progress, from one thread at a time."""
        self.check()
        if self._tick is not None:
            with self._lock:
                self._tick()

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        futures = [self._pool.submit(task, item) for item in items]
        pending = set(futures)
        while pending:
            # Without a timeout, Windows does not deliver Ctrl-C during the wait.
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
