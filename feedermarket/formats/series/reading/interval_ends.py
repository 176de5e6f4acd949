"""Where the intervals end, by the table's other times."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from statistics import median_low

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.reading import names, zones
from feedermarket.formats.series.reading.columns import label
from feedermarket.formats.series.reading.dates import day_numbers
from feedermarket.formats.series.reading.periods import time_number
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S
from feedermarket.formats.series.reading.time_columns import TimeColumns, Times
from feedermarket.messages.arrays import Ints

_SAMPLE_ROWS = 200
_ZONES_APART_S = HOUR_S // 2
"""Nearly all zones differ by multiples of this."""
_END_OF_RANGE = re.compile(r"(?:[-–—]|to|bis)\s*(\d\d?)(?::(\d\d)(?::\d\d)?)?$")


def by_other_times(columns: TimeColumns, index: int, times: Times) -> Times:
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
    changing = zones.changes_by_day(None, times.clock, step_s, "") if times.dated else {}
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


def stated_spans_s(columns: TimeColumns, times: Times, options: SeriesOptions) -> Ints | None:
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
