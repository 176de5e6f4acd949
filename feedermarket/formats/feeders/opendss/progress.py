"""Where the child process has got to, in a file that outlasts its crash."""

import mmap
import os
import struct
import sys
from dataclasses import dataclass
from pathlib import Path

_PROGRESS_FILE = "progress"
_COUNTS = struct.Struct("qqqq")
"""The numbers of a `Position`. Its file follows them."""
_PATH_BYTES = 4096


@dataclass(frozen=True)
class Position:
    process: int
    """The child's id. In a virtual environment on Windows, the process that we start only launches it."""
    bytes_read: int
    statements: int
    """How many have been begun. A statement is a command with the `~` lines that continue it."""
    line: int
    """Where the present statement begins, and 0 outside any."""
    file: str
    """Empty until the child has started."""


class ProgressFile:
    """The child's end. The file is mapped, so that a report costs no system call."""

    def __init__(self, scratch: Path) -> None:
        with (scratch / _PROGRESS_FILE).open("w+b") as file:
            file.truncate(_COUNTS.size + _PATH_BYTES)
            self._record = mmap.mmap(file.fileno(), 0)
        self.files: dict[Path, None] = {}
        self.statements = 0
        self._bytes_read = self._line = 0
        self._file: Path | None = None

    def add_file(self, path: Path) -> None:
        """Each file counts once, however often it is read."""
        if (path := path.resolve()) not in self.files:
            self.files[path] = None
            self._bytes_read += path.stat().st_size
            self._report()

    def begin_statement(self, file: Path, line: int) -> None:
        self.statements += 1
        self.reach(file, line)

    def reach(self, file: Path, line: int = 0) -> None:
        if file is not self._file:
            self._record[_COUNTS.size :] = os.fsencode(file)[:_PATH_BYTES].ljust(_PATH_BYTES, b"\0")
        self._file, self._line = file, line
        self._report()

    def _report(self) -> None:
        self._record[: _COUNTS.size] = _COUNTS.pack(
            os.getpid(), self._bytes_read, self.statements, self._line
        )


def read_position(scratch: Path) -> Position:
    path = scratch / _PROGRESS_FILE
    record = (path.read_bytes() if path.exists() else b"").ljust(_COUNTS.size, b"\0")
    process, bytes_read, statements, line = _COUNTS.unpack_from(record)
    # A name that is being written may end within a character, on which `fsdecode` fails on Windows.
    file = record[_COUNTS.size :].rstrip(b"\0").decode(sys.getfilesystemencoding(), "surrogateescape")
    return Position(process, bytes_read, statements, line, file)
