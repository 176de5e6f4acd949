"""Choosing a series' rows and its column of values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from itertools import accumulate, pairwise

from feedermarket.errors import refuse
from feedermarket.formats.files.table import Table, column_key
from feedermarket.formats.files.text import FALLBACK_ENCODING
from feedermarket.formats.series.reading.table_shape import mostly_numbers
from feedermarket.formats.series.reading.units import find_unit

_SAMPLE_ROWS = 500
_LISTED = 30
"""How many choices a message shows."""
_LABEL = re.compile(r"(.*_)?(id|ptid|index|version(_nbr)?|nr|no|slot|step|row)|unnamed:_0|year|month|day")
_ABOUT_A_VALUE = re.compile(r"uncert|flag|quality|status", re.IGNORECASE)
_QUALIFIED = re.compile(
    r"forecast|predict|prognos|system|reference|residual|net[ _]|dew|wet|soil|feel|apparent|module|cell"
    r"|indoor|(?<![a-z])(?:min|max|cap)(?![a-z])|congestion|loss",
    re.IGNORECASE,
)
"""A price, load or temperature, but perhaps not the one that is meant."""
_PART_OF_PRICE = re.compile(r"congestion|loss|component", re.IGNORECASE)
_PLAINLY_OTHER = re.compile(r"price|preis|load|demand|temp|volume|humid|wind|solar", re.IGNORECASE)


def sample(table: Table, column: int) -> list[str]:
    """Cells from all over the column, at a stride that does not keep in step with the hours of a day."""
    stride = 1 + len(table) // _SAMPLE_ROWS
    while stride > 1 and any(stride % factor == 0 for factor in (2, 3, 5)):
        stride += 1
    return [row[column] for row in table.rows[::stride]]


def label(table: Table, column: int) -> str:
    return table.header[column] or f"column {column + 1}"


def listing(names: Collection[str], most: int = _LISTED) -> str:
    shown = ", ".join(map(repr, list(names)[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def find_column(table: Table, name: str, key: str) -> int:
    """A column by its name, with or without the unit, by a part of its name, or by its number."""
    wanted = column_key(name)
    names = [label(table, index) for index in range(len(table.header))]
    for matches in (
        lambda other: other == name,
        lambda other: column_key(other) == wanted,
        lambda other: column_key(re.split(r"[\[(]", other)[0]) == wanted,
        lambda other: (
            not wanted.isdecimal() and re.search(rf"(?<![^\W_]){re.escape(wanted)}(?!\d)", column_key(other))
        ),
    ):
        found = [index for index, other in enumerate(names) if matches(other)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = ", ".join(f"{index + 1} ({names[index]!r})" for index in found[:_LISTED])
            fix = f"set `{key}` to the full name or the number of one: {choices}"
            raise refuse(table.grid.file, "", f"{name!r} fits several columns", fix)
    number = wanted.removeprefix("column_")
    if number.isdecimal() and 1 <= int(number) <= len(names):
        return int(number) - 1
    fix = f"set `{key}` to one of {listing(get_close_matches(name, names, 3) or names)}"
    raise refuse(table.grid.file, "", f"there is no column {name!r}", fix + _if_garbled(table, name))


def _if_garbled(table: Table, wanted: str) -> str:
    guessed = not wanted.isascii() and table.grid.encoding == FALLBACK_ENCODING
    return "; if these names look garbled, set `encoding`" if guessed else ""


def keep_rows(table: Table, where: Mapping[str, str]) -> Table:
    for name, text in where.items():
        column = find_column(table, name, "where")
        cells = table.cells(column)
        if column == 0 and cells[0] and 2 * cells.count("") > len(cells):  # As merged cells are saved.
            cells = list(accumulate(cells[1:], lambda above, cell: cell or above, initial=cells[0]))
        wanted = {cell for cell in set(cells) if column_key(cell) == column_key(str(text))}
        if not wanted:
            fix = f"set `where` to one of {listing(dict.fromkeys(cells))}" + _if_garbled(table, str(text))
            raise refuse(table.grid.file, f"column {name!r}", f"no row holds {text!r}", fix)
        kept = [row for row, cell in enumerate(cells) if cell in wanted]
        table = replace(
            table, rows=[table.rows[row] for row in kept], lines=[table.lines[row] for row in kept]
        )
    return table


def value_columns(table: Table, time_columns: Collection[int]) -> list[int]:
    """The columns of numbers that are no times or labels."""
    return [
        index
        for index, name in enumerate(table.header)
        if index not in time_columns
        and not _LABEL.fullmatch(column_key(name))
        and mostly_numbers(sample(table, index))
    ]


def only_value_column(
    table: Table, time_columns: Collection[int], hint: str | None, notes: list[str], lenient: bool
) -> int:
    """The one column of values, or the one whose name fits the pattern `hint` and has no rival."""
    candidates = value_columns(table, time_columns)
    if len(candidates) == 1:
        return candidates[0]
    names = {
        index: table.header[index] for index in candidates if not _ABOUT_A_VALUE.search(table.header[index])
    }
    hinted = [index for index, name in names.items() if hint and re.search(hint, name, re.IGNORECASE)]
    if len(hinted) == 1 and (
        lenient or not any(_is_rival(names[at], names[hinted[0]]) for at in names if at != hinted[0])
    ):
        notes.append("The column was chosen by its name among several; `column` overrules that.")
        return hinted[0]
    if not candidates:
        problem = f"none of the columns {listing(table.header)} holds values"
        raise refuse(table.grid.file, "", problem, "write plain numbers without units, or set `column`")
    choices = [label(table, at) for at in candidates]
    if len(set(choices)) < len(choices):
        choices = [f"column {at + 1}" for at in candidates]
    fix = f"set `column` to one of {listing(choices)}"
    raise refuse(table.grid.file, "", "several columns hold values", fix)


def _is_rival(other: str, chosen: str) -> bool:
    """Whether a column that is not named for the wanted quantity may hold it all the same."""
    unit, own = find_unit(other), find_unit(chosen)
    if unit and unit.quantity == "price" and (own is None or own.quantity == "price"):
        return not _PART_OF_PRICE.search(other) and not _PLAINLY_OTHER.search(other)
    if not _QUALIFIED.search(chosen) or _PLAINLY_OTHER.search(other):
        return False
    return not (unit and own and unit.quantity != own.quantity)


def counts_up(table: Table, column: int) -> bool:
    """Whether the column begins 0, 1, 2 or 1, 2, 3, and mostly goes on so."""
    cells = [row[column] for row in table.rows[:_SAMPLE_ROWS]]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    rises = sum(after == before + 1 for before, after in pairwise(numbers))
    return len(numbers) > 2 and min(numbers) <= 1 and rises >= 0.9 * (len(cells) - 1)
