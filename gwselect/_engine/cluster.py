"""Runs blocks on a Dask cluster, and outlives the loss of its workers."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

_AHEAD = 4  # Blocks under way per thread of the cluster.
_MOST_LOSSES = 3  # In a row. More would mean that the work itself kills the workers.
_RESTART_SECONDS = 120


class Cluster:
    """A client, and the data that its workers already hold."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._shipped: deque[tuple[Any, Any]] = deque(maxlen=4)

    def map(
        self, job: Callable[[Any, Any], Any], shared: Any, blocks: Iterable[Any]
    ) -> Iterator[Any]:
        """Yield job(shared, block) for each block, in order."""

        def submitted(block: Any) -> tuple[Any, Any]:
            key = f"gwselect-{uuid.uuid4().hex}"
            return block, self.client.submit(job, remote, block, key=key)

        remote, blocks, losses = self._ship(shared), iter(blocks), 0
        ahead = _AHEAD * max(1, sum(self.client.nthreads().values()))
        waiting = deque(map(submitted, islice(blocks, ahead)))
        while waiting:
            try:
                result = waiting[0][1].result()
            except CancelledError:
                # Dask redoes a dead worker's tasks, but cancels them if the data died with it.
                losses += 1
                if losses > _MOST_LOSSES or self.client.status != "running":
                    raise
                self.forget()
                self.client.wait_for_workers(1, timeout=_RESTART_SECONDS)
                remote = self._ship(shared)
                waiting = deque(submitted(block) for block, _ in waiting)
                continue
            losses = 0
            waiting.popleft()
            waiting.extend(map(submitted, islice(blocks, 1)))
            yield result

    def forget(self) -> None:
        self._shipped.clear()

    def _ship(self, shared: Any) -> Any:
        """Send data to every worker, unless that was done."""
        for known, remote in self._shipped:
            if known is shared:
                return remote
        (remote,) = self.client.scatter([shared], broadcast=True, hash=False)
        self._shipped.append((shared, remote))
        return remote
