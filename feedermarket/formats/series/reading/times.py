"""Finding a table's columns of time, and reading them as times on the file's clock."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import Table
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.reading import names
from feedermarket.formats.series.reading.columns import counts_up, find_column, sample
from feedermarket.formats.series.reading.dates import EPOCH, YEARS, day_numbers
from feedermarket.formats.series.reading.periods import numbered_times, time_number, time_numbers
from feedermarket.formats.series.reading.stamps import (
    DAY_S,
    HOUR_S,
    Stamp,
    WrittenDate,
    fixed_offset_s,
    parse_stamp,
)
from feedermarket.formats.series.reading.units import find_unit
from feedermarket.messages.arrays import Ints

_EXCEL_EPOCH_DAY = (datetime.date(1899, 12, 30) - EPOCH).days
_EXCEL_DAYS, _UNIX_SECONDS, _UNIX_MILLISECONDS = (2e4, 8e4), (3e8, 5e9), (3e11, 5e12)
"""The ranges in which a number under a name such as `time` is a date between about 1980 and 2120."""


@dataclass(frozen=True)
class Times:
    clock: Ints
    """Seconds after the start of 1970 on the file's clock, or after midnight if not `dated`."""
    dated: bool
    columns: tuple[int, ...]
    """Those that were read."""
    offsets: Ints | None = None
    """How far the clock is ahead of UTC, if the file says."""
    stamps: StampedEnd | None = None
    """Which end of its interval a time names, if the file says."""
    numbered: bool = False
    """The times come from numbered intervals, and are their starts whatever `stamps` was set to."""


class TimeColumns:
    """The columns that have to do with time, by what they hold."""

    def __init__(self, table: Table, value_column: int | None) -> None:
        self.table = table
        self.words = [names.words(name) for name in table.header]
        if not any(table.header) and _begins_with_calendar(table):
            self.words[:3] = "year", "month", "day"
        self.kinds: dict[int, str] = {}
        for index in range(len(table.header)):
            if index != value_column and (kind := self._kind(index)):
                self.kinds[index] = kind

    def of_kind(self, kind: str) -> list[int]:
        """Starts come before ends, and times at which a row was written down come last."""
        found = [index for index, other in self.kinds.items() if other == kind]

        def rank(index: int) -> tuple[bool, ...]:
            name = self.words[index]
            return (
                bool(names.CLERICAL.search(name)),
                bool(names.ENDING.search(name)),
                not names.STARTING.search(name),
            )

        return sorted(found, key=rank)

    def _kind(self, index: int) -> str | None:
        name = self.words[index]
        cells = [cell for cell in sample(self.table, index) if cell]
        stamps = [stamp for cell in cells if (stamp := self._stamp(cell, index))]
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
        if leads and not find_unit(self.table.header[index]) and counts_up(self.table, index):
            return "row number" if is_index else "count"
        return None

    def _stamp(self, cell: str, index: int) -> Stamp | None:
        name = self.words[index]
        if not cell[:1].isdigit() or not (len(cell) < 20 and is_number(cell)):
            return parse_stamp(cell)
        if names.TIME_LIKE.search(name) or index == 0:
            return parse_stamp(cell) or (_number_as_stamp(cell) if names.TIME_LIKE.search(name) else None)
        return None

    def stamps(self, index: int, need_date: bool) -> list[Stamp]:
        """The whole column. A date that is written once for its day, as in merged cells, carries down."""
        stamps: list[Stamp] = []
        for row, cell in enumerate(self.table.cells(index)):
            carried = not cell and stamps and self.kinds[index] == "date"
            stamp = stamps[-1] if carried else self._stamp(cell, index)
            if stamp is None or (stamp.date if need_date else stamp.second) is None:
                problem = f"{cell[:60]!r} is not a {'date' if need_date else 'time'} like the others"
                raise InputError([self.table.fault(row, index, problem, "correct it, or remove the row")])
            stamps.append(stamp)
        return stamps

    def is_utc(self, index: int) -> bool:
        stamps = [self._stamp(cell, index) for cell in sample(self.table, index)]
        return bool(names.UTC.search(self.words[index])) or all(
            stamp and stamp.offset_s == 0 for stamp in stamps
        )


def _begins_with_calendar(table: Table) -> bool:
    """Whether unnamed columns hold year, month and day, as those of OMIE do."""
    ranges = (YEARS, range(1, 13), range(1, 32))
    return len(table.header) > len(ranges) and all(
        time_number(cell) in allowed for index, allowed in enumerate(ranges) for cell in sample(table, index)
    )


def _number_as_stamp(cell: str) -> Stamp | None:
    number = float(cell.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", cell) else 0.0
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        seconds, offset_s = 60 * round((number + _EXCEL_EPOCH_DAY) * DAY_S / 60), None
    elif _UNIX_SECONDS[0] < number < _UNIX_SECONDS[1]:
        seconds, offset_s = round(number), 0
    elif _UNIX_MILLISECONDS[0] < number < _UNIX_MILLISECONDS[1]:
        seconds, offset_s = round(number / 1000), 0
    else:
        return None
    date = EPOCH + datetime.timedelta(seconds // DAY_S)
    return Stamp(WrittenDate((date.year, date.month, date.day), ("ymd",)), seconds % DAY_S, offset_s)


def read_times(columns: TimeColumns, options: SeriesOptions, notes: list[str]) -> Times | None:
    """None for a table without times. Local times are preferred, unless `timezone` asks for a conversion."""
    table = columns.table
    if options.time_column:
        chosen = find_column(table, options.time_column, "time_column")
        kind = columns.kinds.setdefault(chosen, "period")
        if kind == "moment":
            return _from_moments(columns, chosen, options, notes)
        return _from_parts(columns, chosen, options, notes)
    moments = [
        index for index in columns.of_kind("moment") if not names.CLERICAL.search(columns.words[index])
    ]
    moments = moments or ([] if columns.of_kind("date") else columns.of_kind("moment"))
    if not moments:
        return _from_parts(columns, None, options, notes)
    beside_local = "local time" in columns.words  # renewables.ninja calls its UTC column plain `time`.
    in_utc = [i for i in moments if columns.is_utc(i) or (beside_local and columns.words[i] == "time")]
    local = [index for index in moments if index not in in_utc]
    if in_utc and options.timezone and not options.file_timezone:
        times = _from_moments(columns, in_utc[0], options, notes)
        return replace(times, offsets=np.zeros_like(times.clock))
    if not local and columns.of_kind("date") and (columns.of_kind("hour") or columns.of_kind("period")):
        return _from_parts(columns, None, options, notes)
    return _from_moments(columns, (local or in_utc)[0], options, notes)


def _from_moments(columns: TimeColumns, index: int, options: SeriesOptions, notes: list[str]) -> Times:
    stamps = columns.stamps(index, need_date=True)
    days = day_numbers(columns.table, index, [stamp.date for stamp in stamps if stamp.date], options, notes)
    times = _with_clock(columns, index, stamps, days)
    name = columns.words[index]
    if times.stamps is None and name == "settlementdate":  # AEMO stamps every interval at its end.
        return replace(times, stamps="end")
    if times.stamps is None and len(columns.of_kind("moment")) > 1:
        return replace(times, stamps="start")
    return times


def _with_clock(columns: TimeColumns, index: int, stamps: list[Stamp], days: Ints | None) -> Times:
    name = columns.words[index]
    seconds = np.array([stamp.second or 0 for stamp in stamps])
    if days is not None:
        # Some meters write a day's last interval, which ends at 24:00, as 00:00 under the same date.
        closes_day = (seconds[1:] == 0) & (seconds[:-1] >= DAY_S - HOUR_S) & (days[1:] == days[:-1])
        if closes_day.any() and closes_day.sum() == (seconds == 0).sum():
            seconds[1:] += DAY_S * closes_day
    offsets = _offsets(columns, index, stamps)
    is_range = stamps[0].is_range
    if offsets is not None and len(np.unique(offsets)) > 3:  # 04:00-05:00 was an interval, not an offset.
        offsets, is_range = None, True
    marked: StampedEnd | None = None
    if is_range or names.STARTING.search(name):
        marked = "start"
    elif names.ENDING.search(name) or (seconds.max() >= DAY_S and seconds.min() > 0):
        marked = "end"
    return Times(
        seconds if days is None else days * DAY_S + seconds, days is not None, (index,), offsets, marked
    )


def _offsets(columns: TimeColumns, index: int, stamps: list[Stamp]) -> Ints | None:
    stated = [stamp.offset_s for stamp in stamps]
    if None not in stated:
        return np.array(stated)
    in_name = re.search(
        r"(?<![a-z])(?:utc|gmt)(?: ?[-+][\d:]+)?(?![a-z])", columns.table.header[index].lower()
    )
    if in_name and "bst" not in columns.words[index] and (offset_s := fixed_offset_s(in_name[0])) is not None:
        return np.full(len(stamps), offset_s)
    return None  # ENTSO-E names the zone only beside a change of the clock, which the rows show anyway.


def _from_parts(
    columns: TimeColumns, chosen: int | None, options: SeriesOptions, notes: list[str]
) -> Times | None:
    """Times from a column of dates, or three of them, and a column of clock times, hours or periods."""

    def first(*kinds: str) -> int | None:
        found = [index for kind in kinds for index in columns.of_kind(kind)]
        return chosen if chosen in found else next(iter(found), None)

    table = columns.table
    days, used = _days(columns, first("date"), options, notes)
    within = first("clock", "hour", "period", "count", *(("row number",) if days is not None else ()))
    minute = first("minute")
    if within is None:
        if minute is not None and days is None:
            return Times(np.round(60 * time_numbers(table, minute)).astype(np.int64), False, (minute,))
        return None if days is None else Times(days * DAY_S, True, used, stamps="start")
    if columns.kinds[within] == "clock":
        times = _with_clock(columns, within, columns.stamps(within, need_date=False), days)
        return replace(times, columns=(*used, within))
    is_hour = columns.kinds[within] == "hour"
    if is_hour and minute is not None:
        hours = time_numbers(table, within)
        if hours.min() == 0 or options.stamps == "start":  # A clock time in two cells.
            seconds = np.round(HOUR_S * hours + 60 * time_numbers(table, minute)).astype(np.int64)
            return Times(
                seconds + (0 if days is None else days * DAY_S), days is not None, (*used, within, minute)
            )
    part = next(iter(columns.of_kind("period") + columns.of_kind("minute")), None) if is_hour else None
    seconds = numbered_times(table, within, part, days, options, notes)
    clock = seconds if days is None else days * DAY_S + seconds
    in_utc = np.zeros_like(clock) if names.UTC.search(columns.words[within]) else None
    return Times(clock, days is not None, (*used, within), in_utc, "start", numbered=True)


def _days(
    columns: TimeColumns, index: int | None, options: SeriesOptions, notes: list[str]
) -> tuple[Ints | None, tuple[int, ...]]:
    if index is not None:
        dates = [stamp.date for stamp in columns.stamps(index, need_date=True) if stamp.date]
        return day_numbers(columns.table, index, dates, options, notes), (index,)
    parts = tuple(found[0] for kind in ("year", "month", "day") if (found := columns.of_kind(kind)))
    if len(parts) < 3:
        return None, ()
    fields = zip(*(time_numbers(columns.table, part).astype(int).tolist() for part in parts), strict=True)
    dates = [WrittenDate((year, month, day), ("ymd",)) for year, month, day in fields]
    return day_numbers(columns.table, parts[-1], dates, options, notes), parts
