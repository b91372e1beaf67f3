"""Runs blocks on a Dask cluster, whose workers may come late, restart or never come."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import chain, islice
from typing import Any
from weakref import WeakSet

from gwselect._errors import GWSelectWarning, require, warn
from gwselect._progress import Progress

_AHEAD = 4  # Blocks under way per thread of the cluster.
_MOST_LOSSES = 3  # In a row. More would mean that the work itself kills the workers.
_POLL, _PATIENCE = 1, 60  # Seconds: between looks at the workers, and without any.

_DESERTED: WeakSet[Any] = WeakSet()  # Clients that were waited for in vain; once is enough.


class _NoWorker(Exception):
    pass


class Cluster:
    """A client, and the data that its workers already hold."""

    def __init__(self, client: Any, progress: Progress) -> None:
        self.client, self.progress = client, progress
        self._dask = require("distributed", "dask")
        self._shipped: deque[tuple[Any, Any]] = deque(maxlen=4)

    def map(
        self,
        job: Callable[[Any, Any], Any],
        shared: Any,
        blocks: Iterable[Any],
        locally: Callable[[Iterable[Any]], Iterator[Any]],
    ) -> Iterator[Any]:
        """Yield job(shared, block) for each block, in order; without a worker, `locally` does."""
        blocks, losses = iter(blocks), 0
        begun: deque[Any] = deque()
        while self._is_open() and (self.client not in _DESERTED or self._threads()):
            _DESERTED.discard(self.client)
            try:
                if losses or not self._threads():
                    self._await_worker()
                for result in self._results(job, self._ship(shared), begun, blocks):
                    losses = 0
                    yield result
                return
            except _NoWorker:
                self.forget()
                _DESERTED.add(self.client)
                warn(
                    f"The Dask cluster has had no worker for {_PATIENCE} seconds, so this machine "
                    "does the work until it has one. To wait instead, first call "
                    "client.wait_for_workers(1).",
                    GWSelectWarning,
                )
            except (CancelledError, self._dask.KilledWorker, OSError) as error:
                # Dask redoes a dead worker's tasks, but cancels them if the data died with it.
                self.forget()
                if (losses := losses + 1) > _MOST_LOSSES:
                    raise ValueError(
                        f"The Dask cluster lost the same work {losses} times. Each worker needs "
                        f"gwselect, and the memory for all the data; see their logs. {error!r}"
                    ) from error
        yield from locally(chain(begun, blocks))

    def forget(self) -> None:
        self._shipped.clear()

    def _results(
        self, job: Callable[[Any, Any], Any], remote: Any, begun: deque[Any], blocks: Iterator[Any]
    ) -> Iterator[Any]:
        """Work through `begun` and then `blocks`; a block is in `begun` until it is done."""
        futures: deque[Any] = deque()
        ahead, counted = 0, -float("inf")
        while True:
            if time.monotonic() - counted > _POLL:  # Workers may have joined.
                ahead, counted = _AHEAD * max(self._threads(), 1), time.monotonic()
            begun.extend(islice(blocks, max(ahead - len(begun), 0)))
            if not begun:
                return
            for block in islice(begun, len(futures), None):
                futures.append(self._submit(job, remote, block))
            result = self._result(futures.popleft())
            begun.popleft()
            yield result

    def _submit(self, *call: Any) -> Any:
        return self.client.submit(*call, key=f"gwselect-{uuid.uuid4().hex}")

    def _is_open(self) -> bool:
        return bool(self.client.status == "running")

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def _await_worker(self) -> None:
        """An adaptive cluster starts a worker only for a task, and data can only go to a worker."""
        # The request outlives this wait, so that a job keeps its place in a batch system's queue.
        self._dask.fire_and_forget(request := self._submit(int))
        self._result(request)

    def _result(self, future: Any) -> Any:
        """Wait for as long as the cluster has a worker, and a while beyond."""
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

    def _ship(self, shared: Any) -> Any:
        """Send data to every worker, unless that was done; one that joins later fetches it."""
        for known, remote in self._shipped:
            if known is shared:
                return remote
        (remote,) = self.client.scatter([shared], broadcast=True, hash=False, timeout=_POLL)
        self._shipped.append((shared, remote))
        return remote
