"""Running one of this package's modules in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, BinaryIO

_LOG_LINES_SHOWN = 5
"""The end of a traceback, which holds the cause."""


@contextlib.contextmanager
def child_process(
    script: Path, arguments: Sequence[str], changes: Mapping[str, str | None], folder: Path | None = None
) -> Iterator[tuple[subprocess.Popen[bytes], IO[str]]]:
    """The child, with pipes both ways, and its standard error. It is killed if it is still there at the end.

    `changes` are to the environment, from which None removes a variable.
    """
    environment = {**os.environ, "PYTHONPATH": _search_path(), **changes}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        child = subprocess.Popen(
            [sys.executable, "-P", script, *arguments],
            env={name: value for name, value in environment.items() if value is not None},
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            # Ctrl-C reaches the owner alone, which then ends its children in order. Windows ignores this,
            # and there only the child's end can wake an owner that waits on the pipe.
            start_new_session=True,
        )
        try:
            yield child, log
        finally:
            child.kill()
            child.wait()
            for pipe in filter(None, (child.stdin, child.stdout)):
                with contextlib.suppress(OSError):  # What was left to write has no reader.
                    pipe.close()


def take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """The pipes from and to the owner, moved off the standard streams. A child calls this first.

    On Windows, while a thread waits on standard input, loading numpy hangs, and so does every Python that
    inherits that input. So it becomes the null device. What libraries print goes to standard error.
    """
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return pipes


def _search_path() -> str:
    """The caller's module path, without the working folder (""), where a downloaded model may hold code.

    Ray itself shows that folder to actors, for a user's own agents.
    """
    home = str(Path(__file__).parents[1])  # The package itself may have been found through "".
    entries = [entry or home for entry in sys.path if entry or home not in sys.path]
    return os.pathsep.join(map(os.path.abspath, entries))


def last_words(log: IO[str]) -> str:
    log.seek(0)
    return "".join(log.readlines()[-_LOG_LINES_SHOWN:]).rstrip()
