"""Rows of several places or quantities, which must not pass for one series."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import pairwise

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.reading import names
from feedermarket.formats.series.reading.columns import counts_up, label, listing
from feedermarket.formats.series.reading.stamps import DAY_S, month_number, parse_stamp
from feedermarket.formats.series.reading.table_shape import SUMMARY
from feedermarket.messages.arrays import Ints

_DAY = re.compile(r"(?:(?:day|tag|jour|d[ií]a) ?\d+|\d\d?[-/.]\d\d?\.?)")


def choose_rows(table: Table, column: int, row: int = 0) -> str:
    """The fix for rows that this column tells apart."""
    name, cell = (
        text if re.fullmatch(r"\w[\w ./()-]*", text) else json.dumps(text, ensure_ascii=False)
        for text in (label(table, column), table.rows[row][column])
    )
    choices = listing(dict.fromkeys(table.cells(column)))
    return f"choose rows with `where`, such as {{{name}: {cell}}}; there are {choices}"


def parting_column(table: Table, one: int, other: int, used: Collection[int]) -> int | None:
    """The first column of text, or else of identifying numbers, in which two rows differ."""
    cells = table.rows[one]
    differing = [at for at, cell in enumerate(cells) if cell != table.rows[other][at] and at not in used]
    texts = [at for at in differing if not is_number(cells[at]) and not parse_stamp(cells[at])]
    labels = [at for at in differing if cells[at].isdecimal() or parse_stamp(cells[at])]
    named = [at for at in labels if names.SUBJECT.search(names.words(table.header[at]))]
    return next(iter([at for at in texts if cells[at]] + named + texts + labels), None)


def how_to_part(table: Table, earlier: int, later: int, used: Collection[int]) -> str:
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


def refuse_positions(table: Table, clock: Ints) -> None:
    """Rows that count their positions from one start share a time, but are no rival series."""
    for column, name in enumerate(table.header):
        if name.lower() == "position" and counts_up(table, column) and clock[0] == clock[1]:
            problem = "times that are given as a start and a position after it are not read"
            raise InputError([table.fault(1, column, problem, "give each value its own time")])


def refuse_labelled_days(table: Table, used: Collection[int], clock: Ints, days: int, lenient: bool) -> None:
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


def check_subjects(table: Table, used: Collection[int], timed: bool, notes: list[str]) -> None:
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
    table: Table, used: Collection[int], named: Callable[[str], object]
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


def _name_days(table: Table, column: int, labels: list[str]) -> bool:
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
