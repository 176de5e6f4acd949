"""Reading the cells of a feeder's table."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from feedermarket.errors import Fault, InputError
from feedermarket.formats.files.numbers import is_missing
from feedermarket.formats.files.table import MAX_FAULTS, InputTable
from feedermarket.messages.arrays import Bools, Floats, Ints

_FLAGS = {
    **dict.fromkeys(("", "1", "1.0", "1,0", "true", "yes", "y", "closed", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "open", "falsch", "faux"), False),
}
DASHES = "-–—"
"""A cell of these alone is empty."""
_MOST_FAULTS = 100
_PLAIN_NUMBERS = re.compile(r"(?:(?:-?(?![1-9]\d{0,2}\.\d{3}(?!\d))\d{1,20}(?:\.\d+)?(?:e[-+]\d\d)?)?\0)*+")
"""Cells that are empty, or hold a number that cannot have a thousands mark, as all in saved tables do."""


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class TableReader:
    """A table whose faults are gathered, so that one reading reports them all."""

    def __init__(self, table: InputTable, faults: list[Fault]) -> None:
        self.table, self.faults = table, faults

    def numbers(self, column: str, default: float | None = None, infinite: bool = False) -> Floats:
        cells = self.table.cells(column) if column in self.table else []
        if (
            cells
            and (default is not None or all(cells))
            and _PLAIN_NUMBERS.fullmatch("\0".join([*cells, ""]))
        ):
            return np.array([float(cell) if cell else default for cell in cells], float)
        if default is not None and not math.isnan(default) and column in self.table:
            # An empty cell takes the default, but NaN or #N/A is a number that was lost.
            lost = [is_missing(cell) and bool(cell.strip(DASHES)) for cell in self.table.cells(column)]
            self.complain(
                np.array(lost), column, "is not a number", f"write one, or leave it empty for {default:g}"
            )
        try:
            return self.table.numbers(column, default, infinite).astype(float)
        except InputError as error:
            self.faults += error.faults
            return np.ones(len(self.table))

    def names(self, column: str, defaults: Sequence[str] | None = None) -> list[str]:
        if defaults is None:
            defaults = [f"{column} {row + 1}" for row in range(len(self.table))]
        given = self.table.texts(column) if column in self.table else defaults
        return [name or default for name, default in zip(given, defaults, strict=True)]

    def rows_of(self, column: str, names: Mapping[str, int], among: str) -> Ints:
        """Each name's row in another table. Letter case counts only where it tells two names apart."""
        texts = self.texts(column)
        folded: dict[str, int] = {}
        for name, row in names.items() if not all(text in names for text in texts) else ():
            folded[_fold(name)] = row if folded.get(_fold(name), row) == row else -1
        rows = np.array([names[t] if t in names else folded.get(_fold(t), -1) for t in texts], dtype=np.int64)
        self.complain(rows < 0, column, f"is not among the {among}", "correct the name, or add its row")
        return rows

    def texts(self, column: str, default: str = "") -> list[str]:
        return self.names(column, [default] * len(self.table))

    def filled(self, *columns: str) -> Bools:
        """The rows that have something in any of these columns."""
        filled = np.zeros(len(self.table), bool)
        for column in filter(self.table.__contains__, columns):
            filled |= np.array([bool(cell.strip(DASHES)) for cell in self.table.cells(column)], bool)
        return filled

    def positive(self, column: str, default: float | None = None, what: str = "a number above 0") -> Floats:
        values = self.numbers(column, default)
        self.complain(values <= 0, column, "is not positive", f"give {what}")
        return np.where(values <= 0, 1.0, values)

    def only(self, rows: Bools) -> "TableReader":
        table, kept = self.table, np.flatnonzero(rows).tolist()
        table = replace(table, rows=[table.rows[at] for at in kept], lines=[table.lines[at] for at in kept])
        return TableReader(table, self.faults)

    def fault(self, row: int, column: str, problem: str, fix: str) -> None:
        """A fault of one cell, which `problem` goes on to describe. The column may be absent."""
        table = self.table
        header = table.header[table.index(column)] if column in table else column
        place = f"{table.grid.place(table.lines[row])}, column {header!r}"
        alike = [each for each in self.faults if (each.file, each.fix) == (table.grid.file, fix)]
        cell = table.rows[row][table.index(column)] if column in table else ""
        if len(alike) < MAX_FAULTS and len(self.faults) < _MOST_FAULTS:
            shown = repr(cell[:60]) if cell else "the empty cell"
            self.faults.append(Fault(table.grid.file, place, f"{shown} {problem}", fix))

    def complain(self, wrong: Bools, column: str, problem: str, fix: str) -> None:
        for row in np.flatnonzero(wrong)[:MAX_FAULTS].tolist():
            self.fault(row, column, problem, fix)


def read_flags(cells: TableReader, column: str) -> Bools:
    """A column of true and false, in which an empty cell is true."""
    if column not in cells.table:
        return np.ones(len(cells.table), dtype=bool)
    words = [cell.lower() for cell in cells.table.cells(column)]
    unknown = np.array([word not in _FLAGS for word in words])
    cells.complain(unknown, column, "is neither true nor false", "write true or false")
    return np.array([_FLAGS.get(word, True) for word in words])
