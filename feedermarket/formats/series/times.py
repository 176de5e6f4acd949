"""Reading a table's columns of time: each row's time on the file's clock, its offset from UTC and its end."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from statistics import median_low

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.table import InputTable
from feedermarket.formats.series import names, table_shape, timestamps
from feedermarket.formats.series.columns import find_column, label
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.table_shape import TablePage
from feedermarket.formats.series.time_columns import (
    STAND_IN_YEARS,
    TimeColumns,
    Times,
    day_numbers,
    numbered_times,
    time_number,
    time_numbers,
)
from feedermarket.formats.series.timestamps import (
    DAY_S,
    FIVE_MINUTES_S,
    HOUR_S,
    Stamp,
    WrittenDate,
    fixed_offset_s,
    named_offset_s,
)
from feedermarket.messages.arrays import Ints

_IN_NAME = re.compile(r"(?<![a-z])(?:utc|gmt)(?: ?[-+][\d:]+)?(?![a-z])")
_ZONE_NAMED = re.compile(r"(?<![A-Za-z])(?:(?:UTC|GMT) ?[-+][\d:]+|(?!WEST|WET)[A-Z]{3,4})(?![A-Za-z])")

_SAMPLE_ROWS = 200
_ZONES_APART_S = HOUR_S // 2
"""Nearly all zones differ by multiples of this."""
_END_OF_RANGE = re.compile(r"(?:[-–—]|to|bis)\s*(\d\d?)(?::(\d\d)(?::\d\d)?)?$")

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
        spans_s=_stated_spans_s(columns, times, options),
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
    """The order of the rows in a repeated hour, from a flag or from times in UTC. CAISO's are unsorted."""
    table = columns.table
    if not times.dated or times.offsets is not None:
        return None
    for index, name in enumerate(columns.words):
        if names.REPEATED_HOUR.fullmatch(name):
            return np.array([cell.lower() in ("y", "true") for cell in table.cells(index)], np.int64)
    for index in columns.of_kind("moment"):
        if columns.is_utc(index) and not names.CLERICAL.search(columns.words[index]):
            sequence = np.zeros_like(times.clock)
            twice = np.flatnonzero(np.isin(times.clock, times.clock[timestamps.repeats(times.clock)]))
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
    if times.stamps is None and table_shape.stamps_ends(columns.table, index, times.clock):
        return replace(times, stamps="end")
    return times if times.stamps else _by_other_times(columns, index, times)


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
    is_range = _are_ranges(stamps)
    in_cells = (
        [stamp._replace(offset_s=None) for stamp in stamps] if is_range and not stamps[0].is_range else stamps
    )
    offsets = _stated_offsets(columns, index, in_cells, options)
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
        return times if times.stamps else _by_other_times(columns, within, times)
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


def _are_ranges(stamps: list[Stamp]) -> bool:
    """Behind a date, 04:00-05:00 is an interval if what looks like an offset keeps step with the time."""
    behind = {(stamp.second or 0, -stamp.offset_s) for stamp in stamps if stamp.offset_s is not None}
    if stamps[0].is_range or not behind:
        return stamps[0].is_range
    forward = sum(0 < (end - start) % DAY_S <= DAY_S // 4 for start, end in behind if end >= 0)
    return len({end for _, end in behind}) > 3 and forward > 0.9 * len(behind)


def _stated_offsets(
    columns: TimeColumns, index: int, stamps: list[Stamp], options: SeriesOptions
) -> Ints | None:
    """Each row's offset from UTC, as stated in its time, in the column's name, or in a column of zones."""
    table, stated = columns.table, [stamp.offset_s for stamp in stamps]
    if None not in stated:
        return np.array(stated)
    in_name = _IN_NAME.search(table.header[index].lower())
    if in_name and "bst" not in columns.words[index] and (offset_s := fixed_offset_s(in_name[0])) is not None:
        return np.full(len(stamps), offset_s)
    if not options.timezone or options.file_timezone:
        return None
    # ENTSO-E names the zone only beside a change of the clock, which the rows show anyway.
    if 2 * stated.count(None) < len(stated):
        problem = "this time states no offset from UTC, and most others do"
        raise InputError([table.fault(stated.index(None), index, problem, "add it, or set `file_timezone`")])
    for column, name in enumerate(columns.words):
        if names.ZONE.fullmatch(name):
            offsets = {cell: named_offset_s(cell) for cell in set(table.cells(column))}
            if None not in offsets.values():
                return np.array([offsets[cell] for cell in table.cells(column)])
    return None


def refuse_other_zone(times: Times, page: TablePage, zone_name: str) -> None:
    """Times are taken to be in the run's zone only if neither their column nor a title names another."""
    table = page.table
    zone = timestamps.find_zone(zone_name, table.grid.file, "timezone")
    own = timestamps.offsets_at(zone, times.clock)
    all_year = {timestamps.offset_s(zone, times.clock[0] + days * DAY_S) for days in range(0, 365, 73)}
    # A title with a time of day in it says when the file was made.
    titles = [remark for remark in page.remarks if not re.search(r"\d[:T]\d\d(?<![-+]\d\d:\d\d)", remark)]
    for text in (*(table.header[index] for index in times.columns), *titles):
        marks = text if text in titles else text.upper()
        named = {named_offset_s(name) for name in _ZONE_NAMED.findall(marks)} - {None}
        if named and re.search("CET|MEZ", marks):  # Markets say so of summer time too.
            named.add(2 * HOUR_S)
        agree = [
            (timestamps.offsets_at(other, times.clock) == own).all() for other in timestamps.zones_named(text)
        ]
        if named:
            agree.append((set(np.unique(own).tolist()) if len(named) == 1 else all_year) <= named)
        if agree and not any(agree):
            problem = f"{text[:80]!r} names a zone that is not the run's, {zone_name}"
            fix = "set `file_timezone` to that of the times, such as UTC, UTC-5 or Europe/Berlin"
            raise refuse(table.grid.file, "", problem, fix)


def without_false_offsets(times: Times, table: InputTable, options: SeriesOptions, notes: list[str]) -> Times:
    """Offsets cannot be right if the rows are in order by the clock, and would not be in UTC."""
    if times.offsets is None:
        return times
    onward = np.sign(np.diff(times.clock))
    against = np.flatnonzero(np.sign(np.diff(times.clock - times.offsets)) != onward)
    if not len(against) or len(set(onward)) > 1:
        return times
    rows = against[0], against[0] + 1
    place = " and ".join(table.grid.place(table.lines[row]) for row in rows)
    cells = " and ".join(repr(table.rows[row][times.columns[-1]]) for row in rows)
    if options.timezone and not options.file_timezone:
        problem = f"the offsets of {cells} contradict the order of the rows"
        raise refuse(table.grid.file, place, problem, "correct them, or set `file_timezone` in their place")
    notes.append(f"The offsets in {place} contradict the order of the rows, so no offset is used.")
    return replace(times, offsets=None)


def clock_offsets(starts: Ints, offsets: Ints, table: InputTable) -> Ints:
    """The offsets of the market's clock. One that holds for less than a day is only a way of writing."""
    firsts = np.flatnonzero(np.diff(offsets, prepend=offsets[0] - 1))
    counts = np.diff(firsts, append=len(offsets))
    brief = np.zeros(len(firsts), bool)
    brief[1:-1] = np.diff(starts[firsts])[1:] < DAY_S
    if 2 * counts[brief].sum() > len(offsets):
        problem = f"the times have {len(set(offsets))} offsets from UTC in turn, so they follow no one clock"
        raise refuse(table.grid.file, "", problem, "set `timezone` to the market's")
    lasting = np.maximum.accumulate(np.where(brief, 0, np.arange(len(firsts))))
    return np.repeat(offsets[firsts[lasting]], counts)


def _by_other_times(columns: TimeColumns, index: int, times: Times) -> Times:
    """The times with `stamps` if another column settles them, or with `doubt` if one only speaks of ends."""
    spacings = np.ediff1d(np.unique(times.clock)).tolist()
    step_s = median_low(spacings) if spacings else 0
    doubt = ""
    for other in (other for kind in ("moment", "clock", "hour", "period") for other in columns.of_kind(kind)):
        if other == index or names.CLERICAL.search(columns.words[other]) or not step_s:
            continue
        compare = _by_moments if columns.kinds[other] in ("moment", "clock") else _by_numbers
        stamps, suspect = compare(columns, index, other, times, step_s)
        if stamps:
            return replace(times, stamps=stamps)
        if suspect and columns.kinds[other] != "clock":
            doubt = f"{label(columns.table, other)!r} seems to hold the ends of intervals"
    return replace(times, doubt=doubt)


def _by_moments(
    columns: TimeColumns, index: int, other: int, times: Times, step_s: int
) -> tuple[StampedEnd | None, bool]:
    """The end that another column of times shows, or else whether it gives cause for doubt."""
    rows, named = columns.table.rows, names.end_named(columns.words[other])
    one_zone = columns.is_utc(index) == columns.is_utc(other)
    leads: Counter[int] = Counter()
    for row in rows[:_SAMPLE_ROWS]:
        own, its = columns.stamp(row[index], index), columns.stamp(row[other], other)
        if own and its:
            named = "start" if its.is_range else named
            lead_s = (its.second or 0) - (own.second or 0)
            if own.offset_s is not None and its.offset_s is not None:
                lead_s, one_zone = lead_s - its.offset_s + own.offset_s, True
            leads[lead_s % DAY_S] += 1
    if not leads:
        return None, False
    lead_s = leads.most_common(1)[0][0]
    if one_zone or (named and step_s < _ZONES_APART_S):
        period_s = DAY_S if one_zone else _ZONES_APART_S
        if lead_s % period_s == 0:
            return named, False
        if (lead_s - step_s) % period_s == 0 and named != "start":
            return "start", False
        if (lead_s + step_s) % period_s == 0 and named == "start":
            return "end", False
    # Between unknown zones, only the clock on which the rows fill whole days tells anything.
    edges = times.clock.argmin(), times.clock.argmax()
    own_span = tuple(times.clock[row] % DAY_S for row in edges)
    its_span = tuple(
        stamp and (stamp.second or 0) for stamp in (columns.stamp(rows[r][other], other) for r in edges)
    )
    as_starts, as_ends = (0, DAY_S - step_s), (step_s, 0)
    if named == "end":
        return ("end", False) if own_span == as_ends else (None, True)
    if (its_span == as_starts and columns.is_utc(other)) or (named == "start" and own_span != as_ends):
        return "start", False
    return None, its_span == as_ends and own_span != as_starts


def _by_numbers(
    columns: TimeColumns, index: int, other: int, times: Times, step_s: int
) -> tuple[StampedEnd | None, bool]:
    """Periods that count from 1 name their ends, and so do hours that count from 1 to 24."""
    length_s = HOUR_S if columns.kinds[other] == "hour" else step_s
    named = names.end_named(columns.words[other])
    numbers = {cell: time_number(cell) for cell in set(columns.table.cells(other))}
    counted = [number * length_s for number in numbers.values() if number is not None]
    to_midnight = min(counted) > 0 and DAY_S <= max(counted) <= DAY_S + HOUR_S
    ordinal = columns.kinds[other] == "period" and not names.CLOCK.fullmatch(columns.words[other])
    if named == "start" or not (
        named or (ordinal and min(counted) > 0) or (to_midnight and times.clock.min() % DAY_S)
    ):
        return None, False
    changing = timestamps.changes_by_day(None, times.clock, step_s, "") if times.dated else {}
    leads: Counter[float] = Counter()
    for row, clock in zip(columns.table.rows[:_SAMPLE_ROWS], times.clock.tolist(), strict=False):
        if (number := numbers[row[other]]) is not None and clock % length_s == 0:
            # After a change of the clock, the count may be an hour off it for the rest of the day.
            period_s = HOUR_S if number * length_s > HOUR_S and (clock - 1) // DAY_S in changing else DAY_S
            if period_s > length_s:
                leads[(number * length_s - clock) % period_s] += 1
    usual = [lead_s for lead_s, count in leads.items() if 2 * count > leads.total()]
    lead_s = usual[0] if usual and not columns.is_utc(index) else None
    return ("end", False) if lead_s == 0 else ("start", False) if lead_s == length_s else (None, bool(named))


def _stated_spans_s(columns: TimeColumns, times: Times, options: SeriesOptions) -> Ints | None:
    """The lengths of a tariff's few or uneven intervals. Even steps need none, and SMARD's ends can err."""
    index, kind = times.columns[-1], columns.kinds[times.columns[-1]]
    spacings = np.diff(np.unique(times.clock))
    even = len(spacings) > 2 and np.unique(spacings, return_counts=True)[1].max() > 0.75 * len(spacings)
    if even or times.stamps == "end" or kind not in ("moment", "clock"):
        return None
    if kind == "clock" and times.offsets is None:
        ranges = [_END_OF_RANGE.search(cell) for cell in columns.table.cells(index)]
        if all(ranges):
            return _until(
                times, np.array([HOUR_S * int(end[1]) + 60 * int(end[2] or 0) for end in ranges if end])
            )
    for other in columns.of_kind(kind):
        if names.end_named(columns.words[other]) == "end" and columns.is_utc(other) == columns.is_utc(index):
            with suppress(InputError):
                stamps = columns.stamps(other, need_date=kind == "moment")
                ends = np.array([stamp.second or 0 for stamp in stamps])
                if kind == "clock":
                    return _until(times, ends)
                dates = [stamp.date for stamp in stamps if stamp.date]
                spans_s = DAY_S * day_numbers(columns.table, other, dates, options, []) + ends - times.clock
                return spans_s if (spans_s > 0).all() else None
    return None


def _until(times: Times, ends: Ints) -> Ints:
    """The seconds until these times of day next come, so that 00:00 to 00:00 is a whole day."""
    return (ends - times.clock - 1) % DAY_S + 1
