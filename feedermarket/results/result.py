"""A finished run, whose large tables stay on disk until they are used, and ways to read those tables."""

import codecs
import hashlib
import io
import os
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.grid import restore
from feedermarket.messages.arrays import Floats
from feedermarket.results.tables import PHASE_PRICES, UNBALANCE, Table, frame_of, typed_columns

if TYPE_CHECKING:
    from pandas import DataFrame, Series


RESTORE = "restore the file from a copy, or run the scenario again"

CAN_STAY_OPEN = hasattr(os, "pread")
"""Whether tables may be read later. On Windows an open file would keep its folder from being moved."""

_BYTES_AT_ONCE = 2**20
_ROWS_AT_ONCE = 50_000


_UNREAD = "_unread"


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The summary of a run and its tables, as DataFrames. See docs/reference/results.md for the columns."""

    summary: dict[str, Any]
    scenario_yaml: str
    """The scenario with every default filled in."""
    slots: "DataFrame"
    rounds: "DataFrame"
    prices: "DataFrame"
    dispatch: "DataFrame"
    settlement: "DataFrame"
    surplus: "DataFrame"
    violations: "DataFrame"
    flows: "DataFrame"
    controls: "DataFrame"
    renewables: "DataFrame"
    storage: "DataFrame"
    households: "DataFrame"
    messages: "DataFrame"
    buses: "DataFrame"
    branches: "DataFrame"
    phase_prices: "DataFrame" = field(default_factory=lambda: frame_of(PHASE_PRICES, {}))
    unbalance: "DataFrame" = field(default_factory=lambda: frame_of(UNBALANCE, {}))

    @property
    def status(self) -> str:
        """`cleared` only if every slot cleared; else `not_converged` or `limits_violated`."""
        return str(self.summary["status"])

    def __repr__(self) -> str:
        return (
            f"<Result of {self.summary['name']!r}: {self.status}, {len(self.slots)} slots, "
            f"{len(self.buses)} buses, {len(self.settlement)} agents>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy holds every table, and needs no folder."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for a table.

        def __getattr__(self, name: str) -> "DataFrame":
            held = vars(self)
            if file := held.get(_UNREAD, {}).get(name):
                held.setdefault(name, file.read())
                held[_UNREAD].pop(name, None)  # That closes the file.
            return object.__getattribute__(self, name)

        def __dir__(self) -> list[str]:
            return [*super().__dir__(), *vars(self).get(_UNREAD, ())]


def result_on_disk(
    summary: dict[str, Any],
    scenario_yaml: str,
    frames: Mapping[str, "DataFrame"],
    unread: Mapping[str, "ResultFile"],
) -> Result:
    result = object.__new__(Result)
    vars(result).update(summary=summary, scenario_yaml=scenario_yaml, **frames)
    if unread:
        vars(result)[_UNREAD] = dict(unread)
    return result


def part_of(result: Result, table: str, columns: Sequence[str], slots: "Series | None" = None) -> "DataFrame":
    """A table's `slot` and these columns, in these slots or in all. The rest of a file stays on disk."""
    columns = ["slot", *columns]
    if file := vars(result).get(_UNREAD, {}).get(table):
        return file.read(columns, slots)
    frame = getattr(result, table)
    part = frame[columns] if slots is None else frame.loc[frame.slot.isin(slots), columns]
    return part.reset_index(drop=True)


def is_unbalanced(result: Result) -> bool:
    return result.summary.get("phases") == "unbalanced"  # Format 1 lacks the key.


def nodal_table(result: Result) -> str:
    """The name of the table of prices and voltages where the market forms them: by phase, or by bus."""
    return "phase_prices" if is_unbalanced(result) else "prices"


def nodal_prices(result: Result) -> "DataFrame":
    return getattr(result, nodal_table(result))


def with_own_price(result: Result, rows: "DataFrame") -> "DataFrame":
    """Rows of agents in slots, each with the `active_per_mwh` of its connection.

    The tables hold no price between two phases of an earthed bus, so the bus's mean stands in for that.
    """
    rows = rows.merge(result.prices[["slot", "bus", "active_per_mwh"]], on=["slot", "bus"])
    if not is_unbalanced(result):
        return rows
    connections = result.dispatch.groupby("agent").connection.first().str.split("+")
    pairs = rows[["slot", "bus"]].assign(phase=rows.agent.map(connections)).explode("phase").reset_index()
    priced = pairs.merge(result.phase_prices, how="left", on=["slot", "bus", "phase"])
    own: Series = priced.groupby("index").active_per_mwh.mean()
    return rows.assign(active_per_mwh=own.fillna(rows.active_per_mwh))


def by_slot(result: Result, column: "Series") -> Floats:
    """A table's column as a (slots, rows in a slot) view, since a year's is too large to copy or group."""
    return column.to_numpy().reshape(len(result.slots), -1)


def first_slot(result: Result, table: "DataFrame") -> "DataFrame":
    """A table's rows in the first slot. Every slot has the same, so they name the columns of `by_slot`."""
    return table.iloc[: len(table) // len(result.slots)]


def delivered_kw(result: Result, kind: str) -> Floats:
    """The power that all agents of a kind delivered, as (slots,) in kW."""
    chosen = (first_slot(result, result.dispatch).kind == kind).to_numpy()
    return np.sum(by_slot(result, result.dispatch.delivered_p_kw), axis=1, where=chosen)


class ResultFile:
    """A table's CSV file, checked and read piece by piece.

    It keeps the file open, so the folder may be moved, deleted or used for another run.
    """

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
        """Verify the checksum, unless the file is untouched since it was last verified."""
        status = os.fstat(self._descriptor)
        if (now := (status.st_size, status.st_ctime_ns)) != self._checked:
            with reading(self._path), self._open() as file:
                if checksum(file) != self._sha256:
                    raise changed(self._path)
            self._checked = now


class _Cursor(io.RawIOBase):
    """A reader with its own place in an open file, which threads and forked processes would else share."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._place = descriptor, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._place)
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)


def checksum(file: BinaryIO) -> str:
    """A file's SHA-256 apart from line ends and byte order marks, which version control may change."""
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
