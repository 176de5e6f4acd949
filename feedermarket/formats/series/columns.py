"""Choosing a series' rows and its column of values, so that several series never pass for one."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from itertools import accumulate, pairwise

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import InputTable, column_key
from feedermarket.formats.files.text import FALLBACK_ENCODING
from feedermarket.formats.series import names
from feedermarket.formats.series.names import find_unit
from feedermarket.formats.series.table_shape import SUMMARY, mostly_numbers
from feedermarket.formats.series.timestamps import DAY_S, month_number, parse_stamp
from feedermarket.messages.arrays import Ints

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

_DAY = re.compile(r"(?:(?:day|tag|jour|d[ií]a) ?\d+|\d\d?[-/.]\d\d?\.?)")


def sample(table: InputTable, column: int) -> list[str]:
    """Cells from all over the column, at a stride that does not keep in step with the hours of a day."""
    stride = 1 + len(table) // _SAMPLE_ROWS
    while stride > 1 and any(stride % factor == 0 for factor in (2, 3, 5)):
        stride += 1
    return [row[column] for row in table.rows[::stride]]


def label(table: InputTable, column: int) -> str:
    return table.header[column] or f"column {column + 1}"


def listing(names: Collection[str], most: int = _LISTED) -> str:
    shown = ", ".join(map(repr, list(names)[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def find_column(table: InputTable, name: str, key: str) -> int:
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


def _if_garbled(table: InputTable, wanted: str) -> str:
    guessed = not wanted.isascii() and table.grid.encoding == FALLBACK_ENCODING
    return "; if these names look garbled, set `encoding`" if guessed else ""


def keep_rows(table: InputTable, where: Mapping[str, str]) -> InputTable:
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


def value_columns(table: InputTable, time_columns: Collection[int]) -> list[int]:
    """The columns of numbers that are no times or labels."""
    return [
        index
        for index, name in enumerate(table.header)
        if index not in time_columns
        and not _LABEL.fullmatch(column_key(name))
        and mostly_numbers(sample(table, index))
    ]


def only_value_column(
    table: InputTable, time_columns: Collection[int], hint: str | None, notes: list[str], lenient: bool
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


def counts_up(table: InputTable, column: int) -> bool:
    """Whether the column begins 0, 1, 2 or 1, 2, 3, and mostly goes on so."""
    cells = [row[column] for row in table.rows[:_SAMPLE_ROWS]]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    rises = sum(after == before + 1 for before, after in pairwise(numbers))
    return len(numbers) > 2 and min(numbers) <= 1 and rises >= 0.9 * (len(cells) - 1)


def choose_rows(table: InputTable, column: int, row: int = 0) -> str:
    """The fix for rows that this column tells apart."""
    name, cell = (
        text if re.fullmatch(r"\w[\w ./()-]*", text) else json.dumps(text, ensure_ascii=False)
        for text in (label(table, column), table.rows[row][column])
    )
    choices = listing(dict.fromkeys(table.cells(column)))
    return f"choose rows with `where`, such as {{{name}: {cell}}}; there are {choices}"


def parting_column(table: InputTable, one: int, other: int, used: Collection[int]) -> int | None:
    """The first column of text, or else of identifying numbers, in which two rows differ."""
    cells = table.rows[one]
    differing = [at for at, cell in enumerate(cells) if cell != table.rows[other][at] and at not in used]
    texts = [at for at in differing if not is_number(cells[at]) and not parse_stamp(cells[at])]
    labels = [at for at in differing if cells[at].isdecimal() or parse_stamp(cells[at])]
    named = [at for at in labels if names.SUBJECT.search(names.words(table.header[at]))]
    return next(iter([at for at in texts if cells[at]] + named + texts + labels), None)


def how_to_part(table: InputTable, earlier: int, later: int, used: Collection[int]) -> str:
    members = [table.grid.source(table.lines[row]).member for row in (earlier, later)]
    column = parting_column(table, earlier, later, used)
    fixes = [] if column is None else [choose_rows(table, column, earlier)]
    if members[0] != members[1]:
        fixes.insert(
            0, f"set `member` to a part of the names that {members[0]!r} has and {members[1]!r} lacks"
        )
    return (
        "; or ".join(fixes) or "remove one, choose rows with `where`, or set `time_column` or `file_timezone`"
    )


def refuse_positions(table: InputTable, clock: Ints) -> None:
    """Rows that count their positions from one start share a time, but are no rival series."""
    for column, name in enumerate(table.header):
        if name.lower() == "position" and counts_up(table, column) and clock[0] == clock[1]:
            problem = "times that are given as a start and a position after it are not read"
            raise InputError([table.fault(1, column, problem, "give each value its own time")])


def refuse_labelled_days(
    table: InputTable, used: Collection[int], clock: Ints, days: int, lenient: bool
) -> None:
    """Times of day that come again are later days only if no label says that they are something else.

    A `lenient` reading heeds only labels that are plainly places or quantities.
    """
    begins = (clock == clock[0]) | (np.abs(np.ediff1d(clock, to_begin=0)) >= DAY_S // 2)
    labels = dict(_labels(table, used, lambda name: not names.FLAG.search(name)))
    changes = {
        column: [0, *(row for row in range(1, len(cells)) if cells[row] != cells[row - 1])]
        for column, cells in labels.items()
    }
    by_day = {
        column: [labels[column][row] for row in rows]
        for column, rows in changes.items()
        if begins[rows].all()
    }
    if any(len(own) == days and _name_days(table, column, own) for column, own in by_day.items()):
        return
    for column, own in by_day.items():
        texts = [names.words(text) for text in (table.header[column], *own)]
        if lenient and not (names.SUBJECT.search(texts[0]) or all(map(names.SUBJECT.search, texts[1:]))):
            continue
        # A month with one day is a typical day of it.
        of_months = days >= 365 or (
            names.CALENDAR[1].fullmatch(names.words(table.header[column])) and len(own) < days
        )
        if not (of_months and len(set(own)) <= 12) and not _name_days(table, column, own):
            problem = "the times of day begin again under another label, so these rows may be another series"
            fix = f"{choose_rows(table, column)}; for days in a row, set `first_time` and `step_minutes`"
            raise InputError([table.fault(changes[column][1], column, problem, fix)])


def check_subjects(table: InputTable, used: Collection[int], timed: bool, notes: list[str]) -> None:
    """Places that take turns, or share a list without times equally, are several series."""
    for column, cells in _labels(table, used, names.SUBJECT.search):
        counts = Counter(cells)
        if 2 * len(counts) > len(cells):
            continue
        take_turns = all(one != other for one, other in pairwise(cells))
        if take_turns or (not timed and len(set(counts.values())) == 1):
            problem = "the rows are of several places or quantities"
            raise InputError([table.fault(0, column, problem, choose_rows(table, column))])
        notes.append(
            f"Rows with {listing(counts, 3)} in {label(table, column)!r} are read as one series;"
            " `where` chooses among them."
        )
        return


def _labels(
    table: InputTable, used: Collection[int], named: Callable[[str], object]
) -> Iterator[tuple[int, list[str]]]:
    """The columns of text or whole numbers that vary, with text first."""
    first = table.rows[0]
    for column in sorted(range(len(first)), key=lambda column: is_number(first[column])):
        name = table.header[column]
        if column not in used and named(names.words(name)) and not SUMMARY.fullmatch(name):
            cells = table.cells(column)
            distinct = set(cells)
            if len(distinct) > 1 and all(cell.isdecimal() or not is_number(cell) for cell in distinct):
                yield column, cells


def _name_days(table: InputTable, column: int, labels: list[str]) -> bool:
    if all(map(str.isdecimal, labels)):
        name = names.words(table.header[column])
        counts_on = all(len(b) < 5 and a == str(int(b) - 1) for a, b in pairwise(labels))
        return bool(names.DAY_COUNT.search(name)) or (counts_on and not name)
    return all(map(_is_day, labels))


def _is_day(text: str) -> bool:
    words = names.words(text).split()
    weekday = any(map(names.WEEKDAY.fullmatch, words))
    of_calendar = all(
        word.isdecimal() or names.WEEKDAY.fullmatch(word) or month_number(word) for word in words
    )
    return bool(_DAY.fullmatch(text.lower())) or (of_calendar and (weekday or len(words) > 1))
