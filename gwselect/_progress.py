"""A progress bar that appears once work has turned out to be long."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0  # Seconds.
_NESTED = ContextVar("nested", default=False)


def in_notebook() -> bool:
    """Whether a kernel runs this code; a script that has only imported IPython has none."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_interactive() -> bool:
    # What a GUI puts in the place of stderr may only be able to write.
    return (hasattr(sys.stderr, "isatty") and sys.stderr.isatty()) or in_notebook()


class Progress:
    """`wanted` True always shows the bar, False never, and None on long work.

    None also needs a terminal or a notebook, so that a log file does not fill with bars.
    """

    def __init__(self, wanted: bool | None, label: str = "Fitting") -> None:
        self.wanted, self.label = False if _NESTED.get() else wanted, label
        self._started = time.monotonic()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        if self._bar is None:
            long = time.monotonic() - self._started > _PATIENCE
            if sys.stderr is None or not (self.wanted or (self.wanted is None and long)):
                return
            interactive = _is_interactive()
            if not (self.wanted or interactive):
                return
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=self.label,
                total=total,
                leave=False,
                miniters=0,
                mininterval=0.2 if interactive else 2,
                bar_format="{l_bar}{bar}| {elapsed}",
            )
        self._bar.total, self._bar.n = total, done
        self._bar.set_description(self.label, refresh=False)
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def overall_progress(wanted: bool | None, label: str) -> Iterator[Progress]:
    """Yield the one bar of a long task, whose parts then show none of their own."""
    progress, token = Progress(wanted, label), _NESTED.set(True)
    try:
        yield progress
    finally:
        _NESTED.reset(token)
        progress.close()
