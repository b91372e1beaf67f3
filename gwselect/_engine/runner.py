"""Runs blocks of work on a pool of threads or on a Dask cluster."""

import os
import signal
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from numbers import Integral
from operator import call
from typing import Any, Self

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so it can be limited)
from threadpoolctl import ThreadpoolController

from gwselect._progress import Progress

_POLL = 0.1  # Seconds between looks at Ctrl-C, while a block is running.
_AHEAD = 4  # Blocks under way per thread; finished ones wait in memory for their turn.


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@dataclass(frozen=True)
class Workers:
    """Where the user wants work to run."""

    n_jobs: int | None = None
    progress: bool | None = None
    client: Any = None

    def __post_init__(self) -> None:
        jobs = self.n_jobs
        if jobs is not None and not (isinstance(jobs, Integral) and (jobs >= 1 or jobs == -1)):
            raise ValueError(f"n_jobs must be a positive whole number, or -1; got {jobs!r}.")
        if self.client is not None and not hasattr(self.client, "scatter"):
            raise ValueError(
                f"client must be a distributed.Client; got {type(self.client).__name__}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"client": None}

    @property
    def threads(self) -> int:
        if self.n_jobs is None or self.n_jobs == -1:
            affinity = getattr(os, "sched_getaffinity", None)
            return len(affinity(0)) if affinity else os.cpu_count() or 1
        return int(self.n_jobs)

    def runner(self, label: str = "Fitting") -> "Runner":
        # A fit outlives its cluster, and then works on this machine.
        client = self.client if getattr(self.client, "status", None) == "running" else None
        return Runner(self.threads, Progress(self.progress, label), client)


def _carry_on() -> None:
    pass


def _apply(shared: Any, task: Callable[[Any], Any]) -> Any:
    return task(shared)


def _on_worker(job: Callable[..., Any], shared: Any, block: Any) -> Any:
    with _blas().limit(limits=1, user_api="blas"):
        return job(shared, block)


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Hold back Ctrl-C: inside the pool's own code it can leave a lock held, and hang the exit."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


def _first_is_done(futures: Sequence[Future[Any]]) -> bool:
    """Wait a moment for the first; if it goes on, raise the error of any later one."""
    try:
        futures[0].exception(_POLL)
    except TimeoutError:
        for future in filter(Future.done, futures):
            future.result()
        return False
    return True


class Runner:
    """A context in which `map` spreads blocks over the available workers.

    BLAS is held to one thread in it, so that results do not depend on the number of cores.
    Leaving it, by an error or Ctrl-C too, waits for the blocks that have started.
    """

    def __init__(self, threads: int, progress: Progress, client: Any) -> None:
        self.threads, self.progress, self.client = threads, progress, client
        self._shipped: deque[tuple[Any, Any]] = deque(maxlen=4)
        self._leaving = threading.Event()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.threads)
        self._limit = _blas().limit(limits=1, user_api="blas")
        return self

    def __exit__(self, *exception: object) -> None:
        with _ctrl_c_deferred():
            self._leaving.set()
            self._pool.shutdown(cancel_futures=True)
            self._limit.restore_original_limits()
            self._shipped.clear()
            self.progress.close()

    def check(self) -> None:
        """End a long task whose result is no longer awaited; the task calls this often."""
        if self._leaving.is_set():
            raise CancelledError

    @property
    def watch(self) -> Callable[[], None]:
        """`check`, in a form that can travel with a task; a cluster's tasks run to their end."""
        return self.check if self.client is None else _carry_on

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return task(item) for each item."""
        return list(self.map(call, task, items, len(items)))

    def share(self, shared: Any, tasks: Sequence[Callable[[Any], Any]]) -> Iterator[Any]:
        """Yield task(shared) for each task."""
        return self.map(_apply, shared, tasks, len(tasks))

    def map(
        self, job: Callable[[Any, Any], Any], shared: Any, blocks: Iterable[Any], total: int
    ) -> Iterator[Any]:
        """Yield job(shared, block) for each of `total` blocks, in order."""
        if self.client is None:
            ahead = _AHEAD * self.threads
            futures = (self._pool.submit(job, shared, block) for block in blocks)
        else:
            ahead = _AHEAD * max(1, sum(self.client.nthreads().values()))
            submit = partial(self.client.submit, _on_worker, job, self._ship(shared))
            futures = (submit(block, key=f"gwselect-{uuid.uuid4().hex}") for block in blocks)
        guarded = _ctrl_c_deferred if self.client is None else nullcontext
        with guarded():
            waiting = deque(islice(futures, ahead))
        done = 0
        while waiting:
            with guarded():
                if self.client is None and not _first_is_done(waiting):
                    continue
                result = waiting.popleft().result()
                waiting.extend(islice(futures, 1))
            done += 1
            self.progress.show(done, total)
            yield result

    def _ship(self, shared: Any) -> Any:
        """Send data to every worker once; if a worker dies, the others still hold it."""
        for known, remote in self._shipped:
            if known is shared:
                return remote
        (remote,) = self.client.scatter([shared], broadcast=True, hash=False)
        self._shipped.append((shared, remote))
        return remote
