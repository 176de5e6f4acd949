"""The process in which OpenDSS runs: its limits, and how it tells the parent its progress and its answer.

Its arguments are the master file, a scratch folder and, in the search for a crash, a number of statements.

Progress goes to a file that outlasts a crash. The answer is a line of JSON, and then the numbers of its
arrays. These bytes name no class: the parent builds only the types that it asks for, so they cannot make it
run code. Fields may be dataclasses, arrays of numbers, lists, tuples, dictionaries, `X | None`, paths and
scalars.
"""

import contextlib
import functools
import json
import mmap
import os
import shutil
import struct
import sys
import threading
import traceback
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, BinaryIO, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from feedermarket.child_process import take_pipes

_PROGRESS_FILE = "progress"
_COUNTS = struct.Struct("qqqq")
"""The numbers of a `Position`. Its file follows them."""
_PATH_BYTES = 4096

_T = TypeVar("_T")

_NUMERIC_KINDS = "biufc"


@dataclass(frozen=True)
class Position:
    process: int
    """The child's id. In a virtual environment on Windows, the process that we start only launches it."""
    bytes_read: int
    statements: int
    """The number of statements begun. A statement is a command with the `~` lines that continue it."""
    line: int
    """The line where the present statement begins, and 0 outside any."""
    file: str
    """The file that is being read, which is empty until the child has started."""


class ProgressFile:
    """The file in which the child tells its `Position`. It is mapped, so a report costs no system call."""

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


def encode(value: object) -> bytes:
    numbers = bytearray()
    return json.dumps(_to_plain(value, numbers)).encode() + b"\n" + numbers


def decode(kind: type[_T], message: bytes) -> _T:
    """Raises ValueError unless the message holds a `kind`."""
    text, _, numbers = message.partition(b"\n")
    try:
        return _from_plain(kind, json.loads(text), numbers)
    except (TypeError, OverflowError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _to_plain(value: Any, numbers: bytearray) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC_KINDS:
        # The order in memory is kept, because the last digit of a product depends on it.
        start, order = len(numbers), "F" if value.flags.fnc else "C"
        numbers += value.tobytes("A")
        return [value.dtype.str, value.shape, order, start]
    if isinstance(value, dict):
        value = list(value.items())
    elif is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list | tuple):
        return [_to_plain(item, numbers) for item in value]
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _from_plain(kind: Any, plain: Any, numbers: bytes) -> Any:
    if kind in (str, int, bool, float):
        if not isinstance(plain, int | float if kind is float else kind):
            raise TypeError(f"a {type(plain).__name__} stands for a {kind.__name__}")
        return kind(plain)
    if kind is complex:
        return complex(*_from_plain(tuple[float, float], plain, numbers))
    if kind is Path:
        return Path(plain)
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (present,) = set(arguments) - {NoneType}
        return None if plain is None else _from_plain(present, plain, numbers)
    if not isinstance(plain, list):
        raise TypeError(f"a {type(plain).__name__} stands for a {kind}")
    if origin is dict:
        return dict(_each(arguments, pair, numbers) for pair in plain)
    if origin is list or (origin is tuple and arguments[-1] is ...):
        return origin(_from_plain(arguments[0], item, numbers) for item in plain)
    if origin is tuple:
        return _each(arguments, plain, numbers)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(*_each(_field_types(kind), plain, numbers))
    return _array(plain, numbers)  # Known by exclusion, since numpy's aliases differ between its versions.


def _each(kinds: tuple[Any, ...], plain: list[Any], numbers: bytes) -> tuple[Any, ...]:
    return tuple(_from_plain(kind, item, numbers) for kind, item in zip(kinds, plain, strict=True))


@functools.cache
def _field_types(kind: Any) -> tuple[Any, ...]:
    hints = get_type_hints(kind)
    return tuple(hints[field.name] for field in fields(kind))


def _array(plain: list[Any], numbers: bytes) -> np.ndarray:
    dtype, shape, order, start = plain
    if np.dtype(dtype).kind not in _NUMERIC_KINDS or start < 0:
        raise TypeError("an array does not hold numbers")
    return np.ndarray(shape, dtype, numbers, start, order=order).copy("A")


@dataclass(frozen=True)
class Allowance:
    """A limit on time or memory, which grows with the size of the model's files."""

    least: float
    per_megabyte: float
    most: float

    def after(self, bytes_read: int) -> float:
        return min(self.least + self.per_megabyte * bytes_read / 2**20, self.most)


PROCESSOR_SECONDS = Allowance(least=20, per_megabyte=30, most=1800)
MEMORY_GB = Allowance(least=1, per_megabyte=0.1, most=16)


def main(path: Path, scratch: Path, statements: int | None = None) -> None:
    from_parent, channel = take_pipes()
    threading.Thread(target=_end_with_parent, args=(from_parent, scratch), daemon=True).start()

    # opendssdirect does without pandas, which would take a third of the start.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    from feedermarket.formats.feeders.opendss.engine import Engine
    from feedermarket.formats.feeders.opendss.examine import examine
    from feedermarket.formats.feeders.opendss.survey import Answer

    engine, progress = Engine(scratch), ProgressFile(scratch)
    _restrict()
    try:
        answer = encode(examine(path, engine, progress, statements))
    except Exception as error:  # The parent would take silence for a crash of OpenDSS.
        frame = traceback.extract_tb(error.__traceback__)[-1]
        failure = f"{type(error).__name__}: {error}, at {Path(frame.filename).name}:{frame.lineno}"
        answer = encode(Answer(None, failure=failure))
    channel.write(answer)
    channel.flush()
    os._exit(0)  # OpenDSS can crash as it frees a faulty circuit.


def _end_with_parent(from_parent: BinaryIO, scratch: Path) -> None:
    from_parent.read(1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _restrict() -> None:
    """No byte goes to a file. The bounds on time and memory stand behind the parent's closer ones."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):  # They lead to a file, and a print that fails would stop OpenDSS.
        os.dup2(nowhere, stream)
    if sys.platform == "win32":
        return
    import resource

    sys.dont_write_bytecode = True
    bounds = {
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: int(2 * PROCESSOR_SECONDS.most),
        resource.RLIMIT_DATA: int(2 * MEMORY_GB.most * 2**30),
    }
    for name, bound in bounds.items():
        present = resource.getrlimit(name)[0]
        lowest = bound if present == resource.RLIM_INFINITY else min(bound, present)
        with contextlib.suppress(ValueError, OSError):  # macOS refuses a bound below the address space.
            resource.setrlimit(name, (lowest, lowest))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
