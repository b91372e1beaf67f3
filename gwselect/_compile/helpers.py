"""Compiles on the other cores, in helper processes, what a call is about to need.

numba compiles under one lock, so threads would not help. A call first says which functions it
`expects`. Nothing more happens unless one is missing from the cache. Helpers then work from the end
of that list and write to the cache, while this process compiles what it comes to. If a helper fails
in any way, this process compiles the function itself.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any, cast

import numba

Call = tuple[Any, tuple[Any, ...]]  # A compiled function, and arguments of the types that it takes.

_MOST_HELPERS = 3  # Each takes about 250 MiB, and a call has few functions to share out.
_PATIENCE = 60.0  # Seconds to wait for a helper, which would take under ten unless it is stuck.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as h; h.serve()"


class _Queue:
    def __init__(self, calls: Sequence[Call], helpers: int) -> None:
        self.waiting = {call[0].py_func: call for call in calls if not call[0].overloads}
        self.taken: dict[Callable[..., Any], threading.Event] = {}
        self.unstarted, self.lock = helpers, threading.Lock()

    def take_last(self, by_helper: bool) -> Call | None:
        with self.lock:
            if not self.waiting:
                return None
            function, call = self.waiting.popitem()
            if by_helper:
                self.taken[function] = threading.Event()
            return call


_queue = _Queue([], 0)


def _forget_helpers() -> None:
    """A forked process has none of the threads that would tell it when a helper is done."""
    global _queue
    _queue = _Queue([], 0)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def expect(calls: Sequence[Call], cores: int) -> None:
    """Say what the work in hand will call, and how many cores it may use."""
    global _queue
    # In a program that embeds Python, such as QGIS, `sys.executable` would start that program.
    python = Path(sys.executable or "").name.lower().startswith("python")
    queue = _Queue(calls, min(cores - 1, _MOST_HELPERS) if python else 0)
    queue.taken, _queue = _queue.taken, queue


def waited_for(function: Callable[..., Any]) -> bool:
    """Wait for a helper that has this uncached function; if none has, leave it to the caller."""
    queue = _queue
    with queue.lock:
        done, count = queue.taken.get(function), 0
        if queue.waiting.pop(function, None) is not None:
            count, queue.unstarted = min(queue.unstarted, len(queue.waiting)), 0
    for _ in range(count):
        with suppress(RuntimeError):  # The system allows no more threads.
            threading.Thread(target=_direct_helper, args=[queue], daemon=True).start()
    while done is not None and not done.is_set() and (other := queue.take_last(by_helper=False)):
        other[0].compile(signature_of(other[1]))
    return done is not None and done.wait(_PATIENCE)


def _direct_helper(queue: _Queue) -> None:
    """Start a helper, and hand it one function each time that it says it is ready."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    pipes |= {"stderr": subprocess.DEVNULL}
    pipes["creationflags"] = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    command = [sys.executable, "-c", _PROGRAM, *map(str, sys.path)]
    settings = {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR, "OPENBLAS_NUM_THREADS": "1"}  # type: ignore[attr-defined]
    with suppress(OSError), subprocess.Popen(command, env=os.environ | settings, **pipes) as helper:
        atexit.register(helper.kill)
        orders, replies = cast(IO[bytes], helper.stdin), cast(IO[bytes], helper.stdout)
        ready = replies.read(1)
        while ready and (call := queue.take_last(by_helper=True)):
            function, arguments = call[0].py_func, call[1]
            try:
                pickle.dump((function.__module__, function.__name__, arguments), orders)
                orders.flush()
                ready = replies.read(1)
            finally:
                queue.taken[function].set()
        helper.kill()  # That is quicker than its own exit.


def serve() -> None:
    """Be a helper, until the process that started this one ends or has no more work."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    numba.njit(lambda: 0)()  # numba sets itself up on first use, and nobody should wait for that.
    while True:
        replies.write(b".")
        replies.flush()
        module, name, arguments = pickle.load(sys.stdin.buffer)
        getattr(import_module(module), name).compile(signature_of(arguments))
