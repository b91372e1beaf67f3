"""Runs blocks of work on a pool of threads or on a Dask cluster, with a progress bar."""

import os
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from numbers import Integral
from typing import Any, Self

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so it can be limited)
from threadpoolctl import ThreadpoolController

_PATIENCE = 2.0  # Seconds before work counts as long.


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None or -1 is every core that this process may use."""
    if n_jobs is None or n_jobs == -1:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not isinstance(n_jobs, Integral) or n_jobs < 1:
        raise ValueError(f"n_jobs must be a positive whole number, or -1; got {n_jobs!r}.")
    return int(n_jobs)


def _on_worker(job: Callable[..., Any], shared: Any, block: Any) -> Any:
    with _blas().limit(limits=1, user_api="blas"):
        return job(shared, block)


class Runner:
    """A context in which `map` spreads blocks over the available workers."""

    def __init__(
        self, n_jobs: int | None = None, progress: bool | None = None, client: Any = None
    ) -> None:
        if client is not None and not hasattr(client, "scatter"):
            raise ValueError(f"client must be a distributed.Client; got {type(client).__name__}.")
        self.threads, self.progress, self.client = thread_count(n_jobs), progress, client
        self.label = "Fitting"
        self._bar: Any = None
        self._shipped: deque[tuple[Any, Any]] = deque(maxlen=4)

    def __enter__(self) -> Self:
        self._started = time.monotonic()
        self._pool = ThreadPoolExecutor(self.threads)
        self._limit = _blas().limit(limits=1, user_api="blas")
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._limit.restore_original_limits()
        self._shipped.clear()
        if self._bar is not None:
            self._bar.close()

    def map(
        self, job: Callable[[Any, Any], Any], shared: Any, blocks: Iterable[Any], total: int
    ) -> Iterator[Any]:
        """Yield job(shared, block) for each of `total` blocks, in order."""
        if self.client is None:
            ahead = 4 * self.threads
            futures = (self._pool.submit(job, shared, block) for block in blocks)
        else:
            ahead, remote = 4 * max(1, sum(self.client.nthreads().values())), self._ship(shared)
            futures = (
                self.client.submit(
                    _on_worker, job, remote, block, key=f"gwselect-{uuid.uuid4().hex}"
                )
                for block in blocks
            )
        waiting = deque(islice(futures, ahead))
        for done in range(total):
            result = waiting.popleft().result()
            waiting.extend(islice(futures, 1))
            self.show(done + 1, total)
            yield result

    def _ship(self, shared: Any) -> Any:
        """Send data to every worker once; if a worker dies, the others still hold it."""
        for known, remote in self._shipped:
            if known is shared:
                return remote
        (remote,) = self.client.scatter([shared], broadcast=True, hash=False)
        # A task's result can be computed again, which scattered data cannot; and the scheduler
        # prunes spare copies of it only when no task needs them.
        self._shipped.append((shared, remote))
        return remote

    def show(self, done: int, total: int) -> None:
        """Move the progress bar, starting it if the work has turned out to be long."""
        if self._bar is None:
            long = time.monotonic() - self._started > _PATIENCE
            if not (self.progress or (self.progress is None and long)):
                return
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=self.label,
                total=total,
                leave=False,
                miniters=0,
                mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 2,
                bar_format="{l_bar}{bar}| {elapsed}",
            )
        self._bar.total, self._bar.n = total, done
        self._bar.set_description(self.label, refresh=False)
        self._bar.update(0)
