"""A table's CSV file, checked and read piece by piece."""

import codecs
import hashlib
import io
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.grid import restore
from feedermarket.results.tables import Table, frame_of, typed_columns

if TYPE_CHECKING:
    from pandas import DataFrame, Series

RESTORE = "restore the file from a copy, or run the scenario again"

CAN_STAY_OPEN = hasattr(os, "pread")
"""Not on Windows, where an open file would also keep its folder from being moved or deleted."""

_BYTES_AT_ONCE = 2**20
_ROWS_AT_ONCE = 50_000


def checksum(file: BinaryIO) -> str:
    """Version control and file transfers change line ends and byte order marks, which changes no result."""
    digest, decoder = hashlib.sha256(), codecs.getincrementaldecoder("utf-8-sig")()
    while lines := file.read(_BYTES_AT_ONCE) + file.readline():
        text = decoder.decode(lines, final=True)
        digest.update((text.replace("\r\n", "\n") if "\r" in text else text).encode())
    return digest.hexdigest()


def changed(path: Path) -> InputError:
    problem = "it is not as the run wrote it: it was cut short, edited, or saved by a spreadsheet"
    return refuse(path, "", problem, RESTORE)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise refuse(path, "", "it is no longer UTF-8 text, as the run wrote it", RESTORE) from None
    except OSError as error:
        raise refuse(path, "", f"it cannot be read ({error.strerror})", RESTORE) from None


class _Cursor(io.RawIOBase):
    """Has its own place in an open file, which threads and forked processes would otherwise share."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._place = descriptor, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._place)
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)


class TableFile:
    """It keeps the file open, so the folder may be moved, deleted or used for another run."""

    def __init__(self, table: Table, path: Path, sha256: str | None) -> None:
        self._table, self._path, self._sha256 = table, path, sha256
        with reading(path):
            self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._checked: tuple[int, int] | None = None
        self.size = os.fstat(self._descriptor).st_size
        self._check()

    def read(self, columns: Sequence[str] | None = None, slots: "Series | None" = None) -> "DataFrame":
        import pandas as pd

        table = self._table
        if columns is not None:
            declared = {column.name: column for column in table.columns}
            table = replace(table, columns=tuple(declared[name] for name in columns))
        if slots is not None and not len(slots):
            return frame_of(table, {})
        self._check()
        texts = [column.name for column in table.columns if column.holds == "text"]
        numbers = [column.name for column in table.columns if column.holds == "float"]
        pieces: dict[str, list[Any]] = {column.name: [] for column in table.columns}
        # From 3.1 on, pandas reads every number to the last bit unasked, and deprecates the argument.
        release = tuple(map(int, pd.__version__.split(".")[:2]))
        exact = {"float_precision": "round_trip"} if release < (3, 1) else {}
        with reading(self._path), self._open() as file:
            for rows in pd.read_csv(
                file,
                usecols=pieces.__contains__,  # An earlier format lacks some.
                dtype=dict.fromkeys(texts, str) | dict.fromkeys(numbers, float),
                keep_default_na=False,  # A bus may be named NA.
                na_values={name: [""] for name in numbers},
                chunksize=_ROWS_AT_ONCE,
                **exact,
            ):
                kept = dict((rows if slots is None else rows[rows.slot.isin(slots)]).items())
                for name in kept.keys() & texts:
                    codes, cells = pd.factorize(kept[name])
                    kept[name] = np.array(list(map(restore, cells)), object)[codes]
                for name, values in typed_columns(table, kept).items():
                    pieces[name].append(values)
        # Column by column, so that the table is never in memory twice.
        return pd.DataFrame({name: np.concatenate(pieces.pop(name)) for name in list(pieces)}, copy=False)

    def _open(self) -> BinaryIO:
        return io.BufferedReader(_Cursor(self._descriptor)) if CAN_STAY_OPEN else self._path.open("rb")

    def _check(self) -> None:
        """Again only if the file has been written to since."""
        status = os.fstat(self._descriptor)
        if (now := (status.st_size, status.st_ctime_ns)) != self._checked:
            with reading(self._path), self._open() as file:
                if checksum(file) != self._sha256:
                    raise changed(self._path)
            self._checked = now
