"""Runs blocks of work on a pool of threads or on a Dask cluster."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from numbers import Integral
from operator import call
from typing import Any, Self

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so it can be limited)
from threadpoolctl import ThreadpoolController

from gwselect._cores import submitted, usable_cores
from gwselect._engine.cluster import Cluster, Job
from gwselect._memory import OutOfMemory, affordable_threads
from gwselect._progress import Progress

_POLL = 0.1  # Seconds between looks at Ctrl-C, while a block is running.
_AHEAD = 4  # Blocks under way per thread; finished ones wait in memory for their turn.
_MAX_THREADS = 4096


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
        if jobs is not None and not (isinstance(jobs, Integral) and jobs):
            raise ValueError(f"n_jobs must be a whole number other than 0; got {jobs!r}.")
        if jobs is not None and jobs > _MAX_THREADS:
            raise ValueError(f"n_jobs can be at most {_MAX_THREADS:,}; -1 takes all the cores.")
        if self.client is not None and not hasattr(self.client, "scatter"):
            kind = type(self.client).__name__
            raise ValueError(f"client must be a distributed.Client; got {kind}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"client": None}

    @property
    def threads(self) -> int:
        """As in joblib, -1 takes all the cores, -2 all but one, and so on."""
        jobs = -1 if self.n_jobs is None else int(self.n_jobs)
        return affordable_threads(jobs if jobs > 0 else usable_cores() + 1 + jobs)

    def runner(self, label: str = "Fitting") -> "Runner":
        # A fit outlives its cluster, and then works on this machine.
        client = self.client if getattr(self.client, "status", None) == "running" else None
        return Runner(self.threads, Progress(self.progress, label), client)


def _no_op() -> None:
    """Do nothing; unlike a lambda, this can be pickled."""


def _apply(shared: Any, task: Callable[[Any], Any]) -> Any:
    return task(shared)


def _on_worker(job: Job, shared: Any, block: Any) -> Any:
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
        self.threads, self.progress = threads, progress
        self._cluster = None if client is None else Cluster(client, progress)
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.threads)
        self._limit = _blas().limit(limits=1, user_api="blas")
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        with _ctrl_c_deferred():
            self._closing.set()
            self._pool.shutdown(cancel_futures=True)
            self._limit.restore_original_limits()
            if self._cluster is not None:
                self._cluster.forget()
            self.progress.close()
        if isinstance(error, MemoryError) and not isinstance(error, OutOfMemory):
            raise OutOfMemory(
                "The work ran out of memory. Use fewer rows, terms or places, or n_jobs=1."
            ) from error

    def check(self) -> None:
        """Raise if the runner is closing, to end a long task early; the task calls this often."""
        if self._closing.is_set():
            raise CancelledError

    @property
    def watch(self) -> Callable[[], None]:
        """`check`, in a form that can be sent with a task; on a cluster it does nothing."""
        return self.check if self._cluster is None else _no_op

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return task(item) for each item."""
        return list(self.map(call, task, items, len(items)))

    def share(
        self, shared: Any, tasks: Sequence[Callable[[Any], Any]], counted: bool = True
    ) -> Iterator[Any]:
        """Yield task(shared) for each task. If `counted`, they move the progress bar."""
        return self.map(_apply, shared, tasks, len(tasks) * counted)

    def map(self, job: Job, shared: Any, blocks: Iterable[Any], total: int) -> Iterator[Any]:
        """Yield job(shared, block) for each of `total` blocks, in order."""
        locally = partial(self._on_threads, job, shared)
        if self._cluster is None:
            results = locally(blocks)
        else:
            results = self._cluster.map(partial(_on_worker, job), shared, blocks, locally)
        for done, result in enumerate(results, 1):
            if total:
                self.progress.show(done, total)
            yield result

    def _on_threads(self, job: Job, shared: Any, blocks: Iterable[Any]) -> Iterator[Any]:
        futures = (submitted(self._pool, job, shared, block) for block in blocks)
        with _ctrl_c_deferred():
            waiting = deque(islice(futures, _AHEAD * self.threads))
        while waiting:
            with _ctrl_c_deferred():
                if not _first_is_done(waiting):
                    continue
                result = waiting.popleft().result()
                waiting.extend(islice(futures, 1))
            yield result
