"""Settings of a whole process: one that is feedermarket's own, or a caller's for the length of a call."""

import atexit
import gc
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

OWNERS_HOME = "FEEDERMARKET_HOME"
"""On a local node, the variable that holds the user's HOME, for which a private one stands in."""

interrupts: list[int] = []
"""The signals that have told the command to stop. A library can swallow the exception that each raises."""

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""At Python's 700, a fifth of the time of importing numba and SciPy goes to looking for garbage."""


def collect_garbage_seldom() -> None:
    """For a process that is wholly feedermarket's, and never for a caller's."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Spares the collections of a process that is about to end.


def set_up_actor() -> None:
    """Call it before importing any kernel: numba's cache may be in the home, as may an own agent's files."""
    collect_garbage_seldom()
    if OWNERS_HOME in os.environ:
        os.environ["HOME"] = os.environ["USERPROFILE"] = os.environ[OWNERS_HOME]


class SharedSetting:
    """A setting that several threads need at once. The first to enter makes it, and the last undoes it."""

    def __init__(self, make: Callable[[], AbstractContextManager[object]]) -> None:
        self._make, self._undo = make, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._make())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()
