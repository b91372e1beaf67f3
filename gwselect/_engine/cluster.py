"""Runs blocks on a Dask cluster, whose workers may come late, restart or never come."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import chain, islice
from typing import Any
from weakref import WeakSet

from gwselect._errors import require, warn
from gwselect._progress import Progress

_AHEAD = 4  # Blocks under way per thread of the cluster.
_MOST_LOSSES = 3  # Cancellations in a row. More would mean that the work itself kills the workers.
_POLL, _PATIENCE = 1, 60  # Seconds between checks of the workers; and to wait while there is none.

_TIMED_OUT: WeakSet[Any] = WeakSet()  # Clients that got no worker in time; none is awaited twice.

Job = Callable[[Any, Any], Any]  # Takes the data that all blocks share, and one block.
Fallback = Callable[[Iterable[Any]], Iterator[Any]]  # Runs blocks on this machine.


class _NoWorker(Exception):
    pass


class Cluster:
    """A client, and the data that its workers already hold."""

    def __init__(self, client: Any, progress: Progress) -> None:
        self.client, self.progress = client, progress
        self._dask = require("distributed", "dask")
        self._scattered: deque[tuple[Any, Any]] = deque(maxlen=4)

    def map(self, job: Job, shared: Any, blocks: Iterable[Any], locally: Fallback) -> Iterator[Any]:
        """Yield job(shared, block) for each block, in order.

        If the cluster closes or has no worker, the remaining blocks are passed to `locally`.
        """
        blocks, losses = iter(blocks), 0
        pending: deque[Any] = deque()
        while self._is_open() and (self.client not in _TIMED_OUT or self._threads()):
            _TIMED_OUT.discard(self.client)
            try:
                if losses or not self._threads():
                    self._await_worker()
                for result in self._results(job, self._scatter(shared), pending, blocks):
                    losses = 0
                    yield result
                return
            except _NoWorker:
                self.forget()
                _TIMED_OUT.add(self.client)
                warn(
                    f"The Dask cluster has had no worker for {_PATIENCE} seconds, so the work runs "
                    "on this machine until the cluster has one. To wait for the cluster instead, "
                    "call client.wait_for_workers(1) before fitting."
                )
            except (CancelledError, self._dask.KilledWorker, OSError) as error:
                # Dask redoes a dead worker's tasks, but cancels them if the data died with it.
                self.forget()
                if (losses := losses + 1) > _MOST_LOSSES:
                    raise ValueError(
                        f"The Dask cluster lost the same work {losses} times in a row. Check that "
                        "every worker has gwselect installed and enough memory to hold all the "
                        f"data, and see the workers' logs. The last error was {error!r}"
                    ) from error
        yield from locally(chain(pending, blocks))

    def forget(self) -> None:
        """Release the data now: a traceback can hold it, and keep an idle worker from retiring."""
        while self._scattered:
            self._scattered.pop()[1].release()

    def _results(
        self, job: Job, remote: Any, pending: deque[Any], blocks: Iterator[Any]
    ) -> Iterator[Any]:
        """Work through `pending` and then `blocks`; a block is in `pending` until it is done."""
        futures: deque[Any] = deque()
        ahead, counted = 0, -float("inf")
        while True:
            if time.monotonic() - counted > _POLL:  # Workers may have joined.
                ahead, counted = _AHEAD * max(self._threads(), 1), time.monotonic()
            pending.extend(islice(blocks, max(ahead - len(pending), 0)))
            if not pending:
                return
            for block in islice(pending, len(futures), None):
                futures.append(self._submit(job, remote, block))
            result = self._result(futures.popleft())
            pending.popleft()
            yield result

    def _submit(self, *call: Any) -> Any:
        return self.client.submit(*call, key=f"gwselect-{uuid.uuid4().hex}")

    def _is_open(self) -> bool:
        return bool(self.client.status == "running")

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def _await_worker(self) -> None:
        """Submit an empty task and wait for it, which makes an adaptive cluster start a worker.

        The data cannot be sent before there is one.
        """
        # The request outlives this wait, so that a job keeps its place in a batch system's queue.
        self._dask.fire_and_forget(request := self._submit(int))
        self._result(request)

    def _result(self, future: Any) -> Any:
        """Return a task's result; raise `_NoWorker` after `_PATIENCE` seconds without a worker."""
        label, last_seen = self.progress.label, time.monotonic()
        try:
            while True:
                try:
                    return future.result(timeout=_POLL)
                except TimeoutError:
                    if future.done():  # Either the task's own error, or a slow transfer.
                        return future.result()
                if self._threads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _PATIENCE:
                    raise _NoWorker
                else:
                    self.progress.label = "Waiting for a Dask worker"
                    self.progress.show(0, 1)
        finally:
            self.progress.label = label

    def _scatter(self, shared: Any) -> Any:
        """Send data to every worker, unless that was done; one that joins later fetches it."""
        for known, remote in self._scattered:
            if known is shared:
                return remote
        (remote,) = self.client.scatter([shared], broadcast=True, hash=False, timeout=_POLL)
        self._scattered.append((shared, remote))
        return remote
