"""Times given as numbers: the hour of a day, or its settlement period."""

import re

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.numbers import parse_number
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.reading.columns import label
from feedermarket.formats.series.reading.names import CLOCK, ENDING, HOUR, end_named, words
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S
from feedermarket.formats.series.reading.zones import Change
from feedermarket.messages.arrays import Bools, Floats, Ints

_PERIOD_MINUTES = (60, 30, 15, 10, 5)
_LARGEST = 1e7
"""More than the minutes of ten years."""
_LABELLED_HOUR = re.compile(r"(?:he|h|hr|hour|hour ending)? ?(\d\d?) ?[xab*]?", re.IGNORECASE)
"""ISO New England writes the repeated hour as 02X, and others as 2A and 2B."""


def time_number(cell: str) -> float | None:
    labelled = _LABELLED_HOUR.fullmatch(cell)
    number = float(labelled[1]) if labelled else parse_number(cell.replace(",", "."), ".")
    return number if number is not None and 0 <= number <= _LARGEST else None


def time_numbers(table: Table, column: int) -> Floats:
    numbers = []
    for row, cell in enumerate(table.cells(column)):
        number = time_number(cell)
        if number is None:
            raise InputError([table.fault(row, column, f"{cell[:60]!r} is not a time", "correct it")])
        numbers.append(number)
    return np.array(numbers)


def numbered_times(
    table: Table, column: int, part: int | None, days: Ints | None, options: SeriesOptions
) -> tuple[Ints, StampedEnd]:
    """Each row's start in seconds after midnight, and which end its number names.

    The column `part` numbers the intervals in an hour.
    """
    name, numbers = words(table.header[column]), time_numbers(table, column)
    if days is not None and 2300 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():
        numbers = numbers // 100 + numbers % 100 / 60  # Written as 1730.
    if ENDING.search(name) and numbers.max() == 23 and options.stamps != "start":
        # The hour that ends at midnight may be written as 0 under the day that it closes.
        same_day = np.ones(len(numbers) - 1, bool) if days is None else np.diff(days) == 0
        numbers[1:] += 24 * (same_day & (np.diff(numbers) == -23))
    length_s = _period_s(table, column, numbers, days is not None, options)
    distinct = np.unique(numbers)
    stamps: StampedEnd = "start"
    if _counts_from_one(table, column, distinct * length_s, length_s, options):
        stamps = "end"
        numbers = numbers - (min(np.diff(distinct).min(), 1) if len(distinct) > 1 else 1)
    seconds = np.round(numbers * length_s).astype(np.int64)
    if part is not None:
        parts = time_numbers(table, part)
        if np.ptp(parts):  # 1 to 4, or 15 to 60 by minutes.
            span = np.ptp(parts) + np.diff(np.unique(parts)).min()
            seconds += np.round((parts - parts.min()) * HOUR_S / span).astype(np.int64)
    # CAISO keeps the clock's numbers, and calls the repeated hour 25.
    if days is not None and name == "opr hr":
        seconds = np.where(seconds >= DAY_S, seconds - DAY_S + HOUR_S, seconds)
    return seconds, stamps


def _period_s(table: Table, column: int, numbers: Floats, dated: bool, options: SeriesOptions) -> float:
    name, highest = words(table.header[column]), numbers.max()
    if HOUR.fullmatch(name) and (highest <= 25 or not dated):
        return HOUR_S
    if options.step_minutes:
        return options.step_minutes * 60
    if "settlement period" in name and highest <= 50:
        return HOUR_S / 2
    for minutes in _PERIOD_MINUTES:
        if abs(np.ptp(numbers) + 1 - 24 * 60 / minutes) <= 60 / minutes:
            return minutes * 60
    problem = f"the periods run from {numbers.min():g} to {highest:g}, which does not tell their length"
    raise refuse(table.grid.file, f"column {label(table, column)!r}", problem, "set `step_minutes`")


def _counts_from_one(
    table: Table, column: int, seconds: Floats, length_s: float, options: SeriesOptions
) -> bool:
    name = words(table.header[column])
    if options.stamps:
        return options.stamps == "end"
    named = end_named(name)
    if named == "start" or (seconds[0] == 0 and not named):
        return False
    whole_day = seconds[0] <= length_s and seconds[-1] >= DAY_S
    ordinal = not HOUR.fullmatch(name) and (seconds[0] <= length_s or not CLOCK.fullmatch(name))
    if seconds[0] > 0 and (named or whole_day or ordinal):
        return True
    problem = "the hours do not show whether they count from 0, by their starts, or from 1, by their ends"
    raise refuse(table.grid.file, f"column {label(table, column)!r}", problem, "set `stamps` to start or end")


def counted_to_clock(
    days: Ints, seconds: Ints, has_value: Bools, step_s: int, changes: dict[int, Change], numbered: bool
) -> tuple[Ints, Ints]:
    """The rows in order of time, and their starts by the clock, where a day counts on to 23 or 25 hours.

    `seconds` are the starts as written, after the midnight of `days`. Empty rows past 24:00 are dropped.
    """
    spare = ~has_value & (seconds >= DAY_S)
    listed = ~spare if spare.sum() * step_s > HOUR_S else np.ones_like(spare)  # Room for the longest day.
    on_clock = seconds.copy()
    for day, change in changes.items():
        rows, first, shift_s = (days == day) & listed, change.first % DAY_S, change.shift_s
        lasts = [seconds[held].max() for held in (rows, rows & has_value) if held.any()]
        if not any(0 < DAY_S - shift_s - last <= step_s for last in lasts):
            continue
        early, extra = seconds[rows & has_value & (seconds < first + shift_s)], rows & (seconds >= DAY_S)
        if shift_s > 0 and not (early.max() >= first if len(early) else numbered):
            continue  # The times are the clock's, and stop an hour before midnight.
        above = extra.argmax() - 1
        in_order = (np.diff(seconds[rows & ~extra]) > 0).all()
        if shift_s < 0 and in_order and rows[above] and seconds[above] < 4 * HOUR_S:
            on_clock[extra] += seconds[above] + step_s - HOUR_S - DAY_S  # Hour 25 repeats the one above it.
        else:
            on_clock[rows & (seconds >= first - min(shift_s, 0))] += shift_s
    order = np.lexsort((seconds, days))
    order = order[(has_value | (on_clock < DAY_S))[order]]
    return order, (days * DAY_S + on_clock)[order]
