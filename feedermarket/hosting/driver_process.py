"""A driver in a process of its own, which the main process calls through a pipe.

A process can connect to one Ray only, and Ray ends it once the cluster's head has been dead for a minute.
So a run connects a child in its place: runs in several threads never meet, and the caller outlives any Ray.
"""

import contextlib
import os
import pickle
import queue
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from feedermarket.child_process import child_process, last_words, take_pipes
from feedermarket.errors import RunError
from feedermarket.hosting.process_settings import collect_garbage_seldom


class DriverProcess:
    def __init__(self, environment: Mapping[str, str | None]) -> None:
        self._stack = contextlib.ExitStack()
        # Either variable could have Ray start a default node, which is not on loopback.
        changes = {**environment, "RAY_ADDRESS": None, "RAY_ENABLE_AUTO_CONNECT": "0"}
        child = child_process(Path(__file__), sys.argv[:1], changes)
        self._child, self._log = self._stack.enter_context(child)
        self._cause = ""

    def abort(self, cause: str) -> None:
        """From any thread, make the call that is under way, or the next one, fail with this cause."""
        self._cause = cause
        self._child.kill()

    def close(self) -> None:
        self._stack.close()

    def call(self, method: str, *arguments: Any) -> Any:
        """`Driver.call`, in the child."""
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump((method, arguments), self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()
            result, error = pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise RunError(self._cause or self._explain_end()) from None
        if error is not None:
            raise error
        return result

    def _explain_end(self) -> str:
        problem = "The connection to Ray was lost. Look for a lack of memory, or a dead head of the cluster."
        said = last_words(self._log)
        return f"{problem} Ray said:\n{said}" if said else problem


def _requests(from_owner: BinaryIO) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """A thread reads them, so that this process ends with its owner even in the middle of a call."""
    waiting: queue.SimpleQueue[tuple[str, tuple[Any, ...]]] = queue.SimpleQueue()

    def read() -> NoReturn:
        try:
            while True:
                waiting.put(pickle.load(from_owner))
        finally:
            os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    while True:
        yield waiting.get()


def _portable(error: Exception) -> Exception:
    """The error, or a RunError in its words if it would not come through the pipe."""
    if not isinstance(error, RunError):
        error.add_note("".join(traceback.format_exception(error)))  # A pickle holds no traceback.
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"A call to Ray failed ({type(error).__name__}: {error}).")
    return error


def _serve() -> None:
    from_owner, to_owner = take_pipes()
    del sys.argv[0]  # The caller's script takes its place: Ray has actors look for modules beside it.
    collect_garbage_seldom()

    from feedermarket.hosting.driver import Driver

    driver = Driver()
    for method, arguments in _requests(from_owner):
        result, failure = None, None
        try:
            result = driver.call(method, *arguments)
        except Exception as error:
            failure = _portable(error)
        pickle.dump((result, failure), to_owner, pickle.HIGHEST_PROTOCOL)
        to_owner.flush()


if __name__ == "__main__":
    _serve()
