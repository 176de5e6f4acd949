"""Reading a table's columns of time as times on the file's clock."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import names, publishers, zones
from feedermarket.formats.series.reading.columns import find_column
from feedermarket.formats.series.reading.dates import STAND_IN_YEARS, day_numbers
from feedermarket.formats.series.reading.interval_ends import by_other_times, stated_spans_s
from feedermarket.formats.series.reading.offsets import are_ranges, stated_offsets
from feedermarket.formats.series.reading.periods import numbered_times, time_numbers
from feedermarket.formats.series.reading.stamps import DAY_S, FIVE_MINUTES_S, HOUR_S, Stamp, WrittenDate
from feedermarket.formats.series.reading.time_columns import TimeColumns, Times
from feedermarket.messages.arrays import Ints

_FURTHEST_AHEAD_S = 14 * HOUR_S
"""No clock is further ahead of UTC."""
_WITHIN_A_DAY = ("clock", "hour", "period", "count")


def read_times(columns: TimeColumns, options: SeriesOptions, notes: list[str]) -> Times | None:
    """None for a table without times. Local times are preferred, unless `timezone` asks for a conversion."""
    times = _read_times(columns, options, notes)
    if times is None:
        return None
    kinds = {columns.kinds[index] for index in times.columns}
    return replace(
        times,
        typical=times.typical or ("day" in kinds and "year" not in kinds),
        sequence=_sequence(columns, times),
        spans_s=stated_spans_s(columns, times, options),
    )


def _read_times(columns: TimeColumns, options: SeriesOptions, notes: list[str]) -> Times | None:
    table = columns.table
    if options.time_column:
        chosen = find_column(table, options.time_column, "time_column")
        kind = columns.kinds.setdefault(chosen, "period")
        if kind == "moment":
            return _from_moments(columns, chosen, options, notes)
        return _from_parts(columns, chosen, options, notes)
    moments = [index for index in columns.of_kind("moment") if not columns.lacks_year(index)]
    if not (moments or options.first_time or columns.of_kind("date") or columns.of_kind("day")):
        moments = columns.of_kind("moment")
    applying = [index for index in moments if not names.CLERICAL.search(columns.words[index])]
    moments = applying or ([] if columns.of_kind("date") else moments)
    if not moments:
        return _from_parts(columns, None, options, notes)
    in_utc = [index for index in moments if columns.is_utc(index)]
    local = [index for index in moments if index not in in_utc]
    if in_utc and options.timezone and not options.file_timezone:
        times = _from_moments(columns, in_utc[0], options, notes)
        if not times.stamps and local and not names.end_named(columns.words[local[0]]):
            with suppress(InputError):  # The same instants on another clock, which may show their end.
                times = replace(times, stamps=_from_moments(columns, local[0], options, []).stamps)
        return replace(times, offsets=np.zeros_like(times.clock))
    if not local and columns.of_kind("date") and any(map(columns.of_kind, _WITHIN_A_DAY)):
        return _from_parts(columns, None, options, notes)
    return _from_moments(columns, (local or in_utc)[0], options, notes)


def _sequence(columns: TimeColumns, times: Times) -> Ints | None:
    """From a flag on the repeated hour, or from its times in UTC. CAISO's rows come in any order."""
    table = columns.table
    if not times.dated or times.offsets is not None:
        return None
    for index, name in enumerate(columns.words):
        if names.REPEATED_HOUR.fullmatch(name):
            return np.array([cell.lower() in ("y", "true") for cell in table.cells(index)], np.int64)
    for index in columns.of_kind("moment"):
        if columns.is_utc(index) and not names.CLERICAL.search(columns.words[index]):
            sequence = np.zeros_like(times.clock)
            twice = np.flatnonzero(np.isin(times.clock, times.clock[zones.repeats(times.clock)]))
            for row in twice:
                stamp = columns.stamp(table.rows[row][index], index)
                ahead_s = ((stamp and stamp.second) or 0) - times.clock[row] % DAY_S
                sequence[row] = (ahead_s + _FURTHEST_AHEAD_S) % DAY_S
            return sequence
    return None


def _from_moments(columns: TimeColumns, index: int, options: SeriesOptions, notes: list[str]) -> Times:
    stamps = columns.stamps(index, need_date=True)
    dates, typical = [stamp.date for stamp in stamps if stamp.date], columns.lacks_year(index)
    one_day = typical and len(set(dates)) == 1
    days = None if one_day else day_numbers(columns.table, index, dates, options, notes)
    times = replace(_with_clock(columns, index, stamps, days, options), typical=typical and not one_day)
    if times.stamps is None and publishers.stamps_ends(columns.table, index, times.clock):
        return replace(times, stamps="end")
    return times if times.stamps else by_other_times(columns, index, times)


def _with_clock(
    columns: TimeColumns, index: int, stamps: list[Stamp], days: Ints | None, options: SeriesOptions
) -> Times:
    named = names.end_named(columns.words[index])
    seconds = np.array([stamp.second or 0 for stamp in stamps])
    if not stamps[0].is_range and (options.stamps or named) != "start":
        seconds = _with_whole_ends(seconds, (options.stamps or named) == "end")
    if days is not None:
        # Some meters write a day's last interval, which ends at 24:00, as 00:00 under the same date.
        closes_day = (seconds[1:] == 0) & (seconds[:-1] >= DAY_S - HOUR_S) & (days[1:] == days[:-1])
        if closes_day.any() and closes_day.sum() == (seconds == 0).sum():
            seconds[1:] += DAY_S * closes_day
    is_range = are_ranges(stamps)
    in_cells = (
        [stamp._replace(offset_s=None) for stamp in stamps] if is_range and not stamps[0].is_range else stamps
    )
    offsets = stated_offsets(columns, index, in_cells, options)
    marked = "start" if is_range else named
    if marked is None and seconds.max() >= DAY_S and seconds.min() > 0:
        marked = "end"
    clock = seconds if days is None else days * DAY_S + seconds
    may_count = is_range or columns.kinds[index] == "clock" or seconds.max() >= DAY_S
    return Times(clock, days is not None, (index,), offsets, marked, days=days if may_count else None)


def _with_whole_ends(seconds: Ints, named_end: bool) -> Ints:
    """An end may be written as its last minute or second: 23:59 for 24:00, or 00:59:59 for 01:00."""
    short_s = -seconds % FIVE_MINUTES_S
    only_midnight = seconds.min() > 0 and (seconds[short_s > 0] >= DAY_S - 60).all()
    as_ends = only_midnight or (short_s == 1).all() or (named_end and (short_s <= 60).all())
    return seconds + short_s if as_ends else seconds


def _from_parts(
    columns: TimeColumns, chosen: int | None, options: SeriesOptions, notes: list[str]
) -> Times | None:
    """Times from a column of dates, or three of them, and a column of clock times, hours or periods."""

    def first(*kinds: str) -> int | None:
        found = [index for kind in kinds for index in columns.of_kind(kind)]
        return chosen if chosen in found else next(iter(found), None)

    table = columns.table
    days, used = _days(columns, first("date"), options, notes)
    within = first(*_WITHIN_A_DAY, *(("row number",) if days is not None else ()))
    minute = first("minute")
    if within is None:
        if minute is not None and days is None:
            return Times(np.round(60 * time_numbers(table, minute)).astype(np.int64), False, (minute,))
        return None if days is None else Times(days * DAY_S, True, used, stamps="start")
    if columns.kinds[within] == "clock":
        times = _with_clock(columns, within, columns.stamps(within, need_date=False), days, options)
        times = replace(times, columns=(*used, within))
        return times if times.stamps else by_other_times(columns, within, times)
    is_hour = columns.kinds[within] == "hour"
    if is_hour and minute is not None:
        hours = time_numbers(table, within)
        if hours.min() == 0 or options.stamps == "start":  # A clock time in two cells.
            seconds = np.round(HOUR_S * hours + 60 * time_numbers(table, minute)).astype(np.int64)
            clock = seconds + (0 if days is None else days * DAY_S)
            stamps = names.end_named(columns.words[within])
            return Times(clock, days is not None, (*used, within, minute), stamps=stamps, days=days)
    part = next(iter(columns.of_kind("period") + columns.of_kind("minute")), None) if is_hour else None
    seconds, stamps = numbered_times(table, within, part, days, options)
    clock = seconds if days is None else days * DAY_S + seconds
    in_utc = np.zeros_like(clock) if names.UTC.search(columns.words[within]) else None
    return Times(clock, days is not None, (*used, within), in_utc, stamps, numbered=True, days=days)


def _days(
    columns: TimeColumns, index: int | None, options: SeriesOptions, notes: list[str]
) -> tuple[Ints | None, tuple[int, ...]]:
    if index is not None:
        dates = [stamp.date for stamp in columns.stamps(index, need_date=True) if stamp.date]
        return day_numbers(columns.table, index, dates, options, notes), (index,)
    parts = {kind: found[0] for kind in ("year", "month", "day") if (found := columns.of_kind(kind))}
    if not {"month", "day"} <= set(parts):
        return None, ()
    fields = [time_numbers(columns.table, part).astype(int).tolist() for part in parts.values()]
    if "year" not in parts:
        named = set(zip(*fields, strict=True))
        if len(named) == 1 or options.date is None:  # Then the days simply follow each other.
            return None, ()
        fields.insert(0, [STAND_IN_YEARS[366 if (2, 29) in named else 365]] * len(columns.table))
    dates = [WrittenDate((year, month, day), ("ymd",)) for year, month, day in zip(*fields, strict=True)]
    return day_numbers(columns.table, parts["day"], dates, options, notes), tuple(parts.values())
