"""Finding a table's columns of time, the order of their dates and the meaning of numbered periods."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.numbers import is_number, parse_number
from feedermarket.formats.files.table import InputTable
from feedermarket.formats.series import names, table_shape
from feedermarket.formats.series.columns import counts_up, label, sample
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.timestamps import (
    DAY_S,
    HOUR_S,
    NO_YEAR,
    Change,
    Stamp,
    WrittenDate,
    parse_stamp,
    unix_seconds,
)
from feedermarket.messages.arrays import Bools, Floats, Ints

EPOCH = datetime.date(1970, 1, 1)
YEARS = range(1900, 2200)
STAND_IN_YEARS = {365: 2001, 366: 2004}
"""A year of each length in days, for values that belong to no one year."""

_FORM_IN_NAME = re.compile(r"\b(dd|mm|yy)(?:yy)?[-/.](dd|mm)[-/.](dd|yy)")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_PERIOD_MINUTES = (60, 30, 15, 10, 5)
_LARGEST = 1e7
"""More than the minutes of ten years."""
_LABELLED_HOUR = re.compile(r"(?:he|h|hr|hour|hour ending)? ?(\d\d?) ?[xab*]?", re.IGNORECASE)
"""ISO New England writes the repeated hour as 02X, and others as 2A and 2B."""

_EXCEL_EPOCH_DAY = (datetime.date(1899, 12, 30) - EPOCH).days
_EXCEL_DAYS = (2e4, 8e4)
"""The range in which a number under a name such as `time` is a date, from about 1955 to 2120."""


class AmbiguousDatesError(InputError):
    """Both the day and the month may come first."""


def day_numbers(
    table: InputTable, column: int, dates: Sequence[WrittenDate], options: SeriesOptions, notes: list[str]
) -> Ints:
    """Each row's date in days after 1970-01-01, by the one order that fits the whole column."""
    distinct = list(dict.fromkeys(dates))
    year = STAND_IN_YEARS[365 + any({NO_YEAR, 2, 29} == set(date.fields) for date in distinct)]
    open_orders = [date.orders for date in distinct if date.orders != ("ymd",)]
    orders = [options.date_order] if options.date_order else list(max(open_orders, key=len, default=["ymd"]))
    readings = {order: [_day_number(date, order, year) for date in distinct] for order in orders}
    valid = {order: [day for day in days if day is not None] for order, days in readings.items()}
    order = max(orders, key=lambda order: len(valid[order]))
    if None in readings[order]:
        row = dates.index(distinct[readings[order].index(None)])
        problem = f"{table.rows[row][column]!r} is not a date with the {_ORDERS[order]}, as the others are"
        raise InputError([table.fault(row, column, problem, "correct it, or set `date_order`")])
    fitting = {order: days for order, days in valid.items() if len(days) == len(distinct)}
    if len({tuple(days) for days in fitting.values()}) > 1:
        order, reason = _choose_order(fitting, table, column, options)
        notes.append(
            f"Dates are read with the {_ORDERS[order]}, because {reason}; `date_order` overrules that."
        )
    day_of = dict(zip(distinct, fitting[order], strict=True))
    return np.array([day_of[date] for date in dates])


def _day_number(date: WrittenDate, order: str, stand_in_year: int) -> int | None:
    year, month, day = (
        date.fields[("ymd" if date.orders == ("ymd",) else order).index(part)] for part in "ymd"
    )
    if year == NO_YEAR:
        year = stand_in_year
    elif year < 100:
        year += 2000 if year < 69 else 1900  # The rule of POSIX.
    try:
        return (datetime.date(year, month, day) - EPOCH).days if year in YEARS else None
    except ValueError:
        return None


def _choose_order(
    readings: dict[str, list[int]], table: InputTable, column: int, options: SeriesOptions
) -> tuple[str, str]:
    form = _FORM_IN_NAME.search(table.header[column].lower())
    if form and (order := "".join(part[0] for part in form.groups())) in readings:
        return order, "the column's name says so"
    if (order := table_shape.date_order(table) or "") in readings:
        return order, "this publisher writes them so"
    unbroken = [order for order, days in readings.items() if _follow_each_other(days)]
    if len(unbroken) == 1:
        return unbroken[0], "only then do the days follow each other"
    if options.date:
        holding = [order for order, days in readings.items() if (options.date - EPOCH).days in days]
        if len(holding) == 1:
            return holding[0], "only then does the file hold `date`"
    if set(readings) == {"dmy", "ymd"} and "-" not in table.rows[0][column][:8]:
        return "dmy", "a short year seldom comes first"
    index = next(
        index for index, days in enumerate(zip(*readings.values(), strict=True)) if len(set(days)) > 1
    )
    meanings = " or ".join(
        f"{EPOCH + datetime.timedelta(days[index]):%d %B %Y}" for days in readings.values()
    )
    fix = f"set `date_order` to {' or '.join(readings)}"
    raise AmbiguousDatesError(
        [table.fault(0, column, f"the dates are ambiguous: one may be {meanings}", fix)]
    )


def _follow_each_other(days: list[int]) -> bool:
    # The first of each of twelve months, read the other way, is 1 to 12 January.
    if len(days) == 12 and (EPOCH + datetime.timedelta(min(days))).day == 1:
        return False
    return len(days) > 1 and np.median(np.diff(sorted(days))) == 1


def time_number(cell: str) -> float | None:
    labelled = _LABELLED_HOUR.fullmatch(cell)
    number = float(labelled[1]) if labelled else parse_number(cell.replace(",", "."), ".")
    return number if number is not None and 0 <= number <= _LARGEST else None


def time_numbers(table: InputTable, column: int) -> Floats:
    numbers = []
    for row, cell in enumerate(table.cells(column)):
        number = time_number(cell)
        if number is None:
            raise InputError([table.fault(row, column, f"{cell[:60]!r} is not a time", "correct it")])
        numbers.append(number)
    return np.array(numbers)


def numbered_times(
    table: InputTable, column: int, part: int | None, days: Ints | None, options: SeriesOptions
) -> tuple[Ints, StampedEnd]:
    """Each row's start in seconds after midnight, and which end its number names.

    The column `part` numbers the intervals in an hour.
    """
    name, numbers = names.words(table.header[column]), time_numbers(table, column)
    if days is not None and 2300 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():
        numbers = numbers // 100 + numbers % 100 / 60  # Written as 1730.
    if names.ENDING.search(name) and numbers.max() == 23 and options.stamps != "start":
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


def _period_s(table: InputTable, column: int, numbers: Floats, dated: bool, options: SeriesOptions) -> float:
    name, highest = names.words(table.header[column]), numbers.max()
    if names.HOUR.fullmatch(name) and (highest <= 25 or not dated):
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
    table: InputTable, column: int, seconds: Floats, length_s: float, options: SeriesOptions
) -> bool:
    name = names.words(table.header[column])
    if options.stamps:
        return options.stamps == "end"
    named = names.end_named(name)
    if named == "start" or (seconds[0] == 0 and not named):
        return False
    whole_day = seconds[0] <= length_s and seconds[-1] >= DAY_S
    ordinal = not names.HOUR.fullmatch(name) and (seconds[0] <= length_s or not names.CLOCK.fullmatch(name))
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


@dataclass(frozen=True)
class Times:
    clock: Ints
    """Seconds after the start of 1970 on the file's clock, or after midnight if not `dated`."""
    dated: bool
    columns: tuple[int, ...]
    """The columns that the times were read from."""
    offsets: Ints | None = None
    """How far the clock is ahead of UTC, if the file says."""
    stamps: StampedEnd | None = None
    """Which end of its interval a time names, if the file says."""
    numbered: bool = False
    """The times come from numbered intervals, and are their starts whatever `stamps` was set to."""
    doubt: str = ""
    """What speaks against taking them as starts, where nothing settles `stamps`."""
    typical: bool = False
    """The dates are in a stand-in year."""
    sequence: Ints | None = None
    """A number for each row. In the hour that the clocks repeat, the later row has the larger one."""
    spans_s: Ints | None = None
    """How long each row lasts, where unevenly spaced rows state their ends."""
    days: Ints | None = None
    """The day after 1970 under which each row stands, if its time may count the hours since midnight."""


class TimeColumns:
    """The columns that have to do with time, by what they hold."""

    def __init__(self, table: InputTable, value_column: int | None) -> None:
        self.table = table
        self.words = [names.words(name) for name in table.header]
        if _begins_with_calendar(table):
            self.words[:3] = "year", "month", "day"
        self._unix = {index for index in range(len(table.header)) if _holds_unix_times(table, index)}
        self.kinds: dict[int, str] = {}
        for index in range(len(table.header)):
            if index != value_column and (kind := self._kind(index)):
                self.kinds[index] = kind

    def keep_those_of(self, column: int) -> None:
        """Where tables stand side by side, keeps the columns of time of the one that holds this column."""
        first = column
        while first and first - 1 not in self.kinds:
            first -= 1
        while first - 1 in self.kinds:
            first -= 1
        own = {self.words[index] for index in self.kinds if first <= index < column} - {""}
        self.kinds = {at: kind for at, kind in self.kinds.items() if at >= first or self.words[at] not in own}

    def of_kind(self, kind: str) -> list[int]:
        """Starts come before ends, and times at which a row was written down come last."""
        found = [index for index, other in self.kinds.items() if other == kind]

        def rank(index: int) -> tuple[bool, ...]:
            name = self.words[index]
            return (
                bool(names.CLERICAL.search(name)),
                bool(names.ENDING.search(name)),
                not names.APPLYING.search(name),
                not names.STARTING.search(name),
            )

        return sorted(found, key=rank)

    def _kind(self, index: int) -> str | None:
        name = self.words[index]
        cells = [cell for cell in sample(self.table, index) if cell]
        stamps = [stamp for cell in cells if (stamp := self.stamp(cell, index))]
        if len(stamps) > len(cells) / 2:
            if 2 * sum(stamp.date is None for stamp in stamps) > len(stamps):
                return None if "duration" in name or "dauer" in name else "clock"
            return (
                "moment" if len({stamp.second or 0 for stamp in stamps}) > 1 or stamps[0].second else "date"
            )
        if not cells or 2 * sum(time_number(cell) is not None for cell in cells) <= len(cells):
            return None
        calendar = dict(zip(("year", "month", "day"), names.CALENDAR, strict=True))
        for kind, pattern in {
            "hour": names.HOUR,
            "period": names.PERIOD,
            "minute": names.MINUTE,
            **calendar,
        }.items():
            if pattern.fullmatch(name):
                return kind
        is_index = names.ROW_NUMBER.fullmatch(name) or (not name and any(self.table.header))
        leads = (index == 0 or self.kinds.get(index - 1) in ("date", "day")) and index < len(self.words) - 1
        if leads and not names.find_unit(self.table.header[index]) and counts_up(self.table, index):
            return "row number" if is_index else "count"
        return None

    def stamp(self, cell: str, index: int) -> Stamp | None:
        name = self.words[index]
        if not cell[:1].isdigit() or not (len(cell) < 20 and is_number(cell)):
            return parse_stamp(cell)
        if index in self._unix:
            return _number_as_stamp(cell)
        if names.TIME_LIKE.search(name):
            return parse_stamp(cell) or _number_as_stamp(cell)
        return parse_stamp(cell) if index == 0 else None

    def stamps(self, index: int, need_date: bool) -> list[Stamp]:
        """The whole column. A date that is written once for its day, as in merged cells, carries down."""
        stamps: list[Stamp] = []
        for row, cell in enumerate(self.table.cells(index)):
            carried = not cell and stamps and self.kinds[index] == "date"
            stamp = stamps[-1] if carried else self.stamp(cell, index)
            if stamp is None or (stamp.date if need_date else stamp.second) is None:
                problem = f"{cell[:60]!r} is not a {'date' if need_date else 'time'} like the others"
                raise InputError([self.table.fault(row, index, problem, "correct it, or remove the row")])
            stamps.append(stamp)
        return stamps

    def lacks_year(self, index: int) -> bool:
        stamp = self.stamp(self.table.rows[0][index], index)
        return bool(stamp and stamp.date and NO_YEAR in stamp.date.fields)

    def is_utc(self, index: int) -> bool:
        if self.words[index] == "time" and "local time" in self.words:  # As renewables.ninja names them.
            return True
        stamps = [self.stamp(cell, index) for cell in sample(self.table, index)]
        return bool(names.UTC.search(self.words[index])) or all(
            stamp and stamp.offset_s == 0 for stamp in stamps
        )


def _begins_with_calendar(table: InputTable) -> bool:
    """Whether unnamed columns hold year, month and day, as those of OMIE do."""
    ranges = (YEARS, range(1, 13), range(1, 32))
    unnamed = all(label(table, index) == f"column {index + 1}" for index in range(len(table.header))[:4])
    return (
        unnamed
        and len(table.header) > len(ranges)
        and all(
            time_number(cell) in allowed
            for index, allowed in enumerate(ranges)
            for cell in sample(table, index)
        )
    )


def _holds_unix_times(table: InputTable, index: int) -> bool:
    """Under any name, since no measured quantity of that size is always a whole number of minutes."""
    if unix_seconds(table.rows[0][index]) is None:
        return False
    cells = set(sample(table, index))
    if len(cells) < 3 or all(map(parse_stamp, cells)):  # 2024031400 is a date and an hour.
        return False
    return all((seconds := unix_seconds(cell)) and seconds % 60 == 0 for cell in cells)


def _number_as_stamp(cell: str) -> Stamp | None:
    number = float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", cell) else 0.0
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        seconds, offset_s = 60 * round((number + _EXCEL_EPOCH_DAY) * DAY_S / 60), None
    elif (unix := unix_seconds(cell)) is not None:
        seconds, offset_s = unix, 0
    else:
        return None
    date = EPOCH + datetime.timedelta(seconds // DAY_S)
    return Stamp(WrittenDate((date.year, date.month, date.day), ("ymd",)), seconds % DAY_S, offset_s)
