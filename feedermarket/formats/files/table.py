"""A table with named columns, from CSV or Excel."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.files.grid import (
    MAKE_SMALLER,
    MAX_CELLS,
    TOO_LARGE,
    CellGrid,
    read_sheets,
    restore,
    split_text,
)
from feedermarket.formats.files.numbers import (
    Decimal,
    is_ambiguous,
    is_missing,
    is_number,
    parse_number,
    proven_decimal,
)
from feedermarket.formats.files.text import FALLBACK_ENCODING, decode, read_bytes
from feedermarket.messages.arrays import Floats

MAX_FAULTS = 10
"""The most faults of one kind in one column. More would only repeat the first."""
MAX_TITLE_ROWS = 200
"""How far down the header is looked for."""
_EVIDENCE_ROWS = 2000
"""How many rows of the other columns are searched for a number that proves the decimal mark."""


def column_key(name: str) -> str:
    """A name without regard to letter case, or to spaces, hyphens and underscores between its words."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


@dataclass(frozen=True)
class InputTable:
    """Columns are addressed by index, or by a name that is compared by `column_key`."""

    grid: CellGrid
    header: list[str]
    rows: list[list[str]]
    """The rows of data, each as long as the header."""
    lines: list[int]
    decimal: Decimal | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.header)

    def index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        found = [index for index, name in enumerate(self.header) if column_key(name) == column_key(column)]
        if not found:
            problem = f"there is no column {column!r} among {self.header}"
            raise refuse(self.grid.file, "", problem, "add it, or correct its name")
        if len(found) > 1:
            raise refuse(self.grid.file, "", f"two columns are named {column!r}", "rename or remove one")
        return found[0]

    def fault(self, row: int, column: str | int | None, problem: str, fix: str) -> Fault:
        """A fault at a row of data, counted from 0, which it names by its line in the file."""
        place = self.grid.place(self.lines[row])
        if column is not None:
            name = self.header[self.index(column)]
            place += f", column {name!r}" if name else f", column {self.index(column) + 1}"
        return Fault(self.grid.file, place, problem, fix)

    def cells(self, column: str | int) -> list[str]:
        index = self.index(column)
        return [row[index] for row in self.rows]

    def texts(self, column: str | int) -> list[str]:
        """The column's text, without the guard that `grid.protect` puts before a formula sign."""
        return [str(restore(cell)) for cell in self.cells(column)]

    def numbers(self, column: str | int, default: float | None = None, infinite: bool = False) -> Floats:
        """The column's numbers. Empty cells, or an absent column, give `default`, and are faults without it.

        With `infinite`, a cell may say inf.
        """
        if default is not None and isinstance(column, str) and column not in self:
            return np.full(len(self), default)
        cells = self.cells(column)
        decimal = self.decimal_mark(column)
        values = np.empty(len(cells))
        faults: list[Fault] = []
        for row, cell in enumerate(cells):
            value = parse_number(cell, decimal)
            if value is None and is_missing(cell):
                value = default
            elif value is None and infinite and cell.lower().lstrip("+-") in ("inf", "infinity"):
                value = -math.inf if cell.startswith("-") else math.inf
            if value is not None:
                values[row] = value
            elif len(faults) < MAX_FAULTS:
                faults.append(self.fault(row, column, *_why_no_number(cell, decimal)))
        if faults:
            raise InputError(faults)
        return values

    def encoding_notes(self, texts: Iterable[str]) -> list[str]:
        """A warning if these texts of the table depend on a code page that had to be assumed."""
        if self.grid.encoding != FALLBACK_ENCODING or all(text.isascii() for text in texts):
            return []
        return [f"The file is not Unicode, and is read as {FALLBACK_ENCODING}. Another needs `encoding`."]

    def decimal_mark(self, column: str | int) -> Decimal:
        """The mark that was stated, or that the column proves, or else the rest of the table."""
        cells = self.cells(column)
        if mark := self.decimal or proven_decimal(cells):
            return mark
        doubtful = [row for row, cell in enumerate(cells) if is_ambiguous(cell)]
        if not doubtful:
            return "."
        if mark := proven_decimal(chain.from_iterable(islice(self.rows, _EVIDENCE_ROWS))):
            return mark
        example = cells[doubtful[0]]
        written: Decimal = "," if "," in example else "."
        # A thousands mark leaves the small values bare, where a fixed three decimals mark them all.
        all_marked = len(doubtful) == sum(map(is_number, cells))
        usual = "," if self.grid.separator == ";" else "."
        if written == usual and (all_marked or self.grid.separator == ","):
            return written
        problem = f"{example!r} may be {parse_number(example, '.'):g} or {parse_number(example, ','):g}"
        fix = 'set `decimal` to "." or ",", or save the numbers without thousands marks and with 4 decimals'
        raise InputError(
            [self.fault(doubtful[0], column, problem + ", and no other number tells which", fix)]
        )


def _why_no_number(cell: str, decimal: Decimal) -> tuple[str, str]:
    if is_missing(cell):
        return "the value is missing", "fill in a number"
    if is_number(cell):
        return f"{cell!r} does not fit the decimal mark {decimal!r}", "write every number with the same mark"
    return f"{cell[:60]!r} is not a number", "write a finite number, without a unit"


def _read_grids(
    path: str | Path, encoding: str | None = None, separator: str | None = None, sheet: str | None = None
) -> list[CellGrid]:
    """The one grid of a text file, or one for each sheet of a workbook. The content decides which it is."""
    content = read_bytes(Path(path))
    grids = read_sheets(content, str(path), sheet)
    if grids is None:
        text, encoding = decode(content, path, encoding)
        grids = [split_text(text, str(path), encoding, separator)]
    if not any(grid.rows for grid in grids):
        raise refuse(path, "", "the file is empty", "export it again")
    return grids


def read_table(
    path: str | Path,
    required: Collection[str],
    *,
    other_names: Mapping[str, str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Decimal | None = None,
    sheet: str | None = None,
) -> InputTable:
    """The table under the first row that names all `required` columns.

    Titles above it, blank rows, repeats of the header, `#` comments and lines of prose below it are left out.
    `other_names` maps other spellings of columns, as `column_key` gives them, to their own.
    """

    def renamed(row: list[str]) -> list[str]:
        return [(other_names or {}).get(column_key(cell), cell) for cell in row]

    wanted = set(map(column_key, required))
    candidates = [
        (len(wanted & set(map(column_key, renamed(row)))), grid, index)
        for grid in _read_grids(path, encoding, separator, sheet)
        for index, row in enumerate(grid.rows[:MAX_TITLE_ROWS])
    ]
    found, grid, top = max(candidates, key=lambda candidate: candidate[0])
    header = renamed(grid.rows[top])
    if found < len(wanted):
        absent = [name for name in required if column_key(name) not in map(column_key, header)]
        problem = f"the header {header[:30]} lacks {', '.join(absent)}"
        raise refuse(path, grid.place(grid.lines[top]), problem, f"name the columns {', '.join(required)}")
    sheets = list(dict.fromkeys(other.sheet for count, other, _ in candidates if count == found))
    if len(sheets) > 1:
        raise refuse(path, "", "several sheets hold such a table", f"set `sheet` to one of {sheets}")
    body = [
        index
        for index in range(top + 1, len(grid.rows))
        if (row := grid.rows[index]) != grid.rows[top] and not (row[0].startswith("#") and _is_prose(row))
    ]
    while len(header) > 1 and body and _is_prose(grid.rows[body[-1]]):
        body.pop()
    return replace(cut_table(grid, header, body), decimal=decimal)


def _is_prose(row: list[str]) -> bool:
    """Whether the row is a remark in its first cell. A lone word may be a row that lacks its values."""
    return not any(row[1:]) and (" " in row[0] or row[0].startswith("#"))


def cut_table(grid: CellGrid, header: Sequence[str], body: Sequence[int]) -> InputTable:
    """The grid's rows at the indices `body`. A row with more cells than the header is a fault."""
    width = len(header)
    if width * len(body) > MAX_CELLS:  # Short rows are about to be filled up.
        raise refuse(grid.file, "", TOO_LARGE, MAKE_SMALLER)
    rows = []
    faults: list[Fault] = []
    for index in body:
        row = grid.rows[index]
        if len(row) > width and any(row[width:]) and not grid.sheet and len(faults) < MAX_FAULTS:
            problem = f"the row has {len(row)} cells and the header {width}"
            fix = "put quotation marks around a value that holds the separator, or name every column"
            faults.append(Fault(grid.file, grid.place(grid.lines[index]), problem, fix))
        rows.append(row if len(row) == width else row[:width] + [""] * (width - len(row)))
    if faults:
        raise InputError(faults)
    return InputTable(grid, list(header), rows, [grid.lines[index] for index in body])
