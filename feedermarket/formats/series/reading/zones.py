"""Time zones, and the hours that daylight saving skips and repeats. Times are seconds after 1970."""

import datetime
import re
from bisect import bisect_left
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from feedermarket.errors import refuse
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S, fixed_offset_s
from feedermarket.messages.arrays import Bools, Ints

_UTC_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_WEEK_S = 7 * DAY_S
RULE_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
)
"""One zone for each widespread rule of when, by the local clock, daylight saving starts and ends."""
ON_UTC_NOTE = "The times are UTC, and so is the market's clock; set `timezone` for local time."


class Change(NamedTuple):
    """The clock times from `first` up to `last` are skipped if `shift_s` is positive, or else repeated."""

    utc: int
    first: int
    last: int
    shift_s: int
    late_s: int = 0
    """How much later than the law a file puts the change. `first` and `last` include it."""


def find_zone(name: str, file: str, key: str) -> datetime.tzinfo:
    offset_s = fixed_offset_s(name)
    if offset_s is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset_s))
    known = _zone_names()
    if name.casefold() not in known:
        fix = f"set `{key}` to a name such as Europe/Berlin or America/Chicago, or to an offset such as UTC-5"
        raise refuse(file, "", f"there is no time zone {name!r}", fix)
    return ZoneInfo(known[name.casefold()])


def zones_named(text: str) -> list[datetime.tzinfo]:
    """Those with a name such as Europe/Berlin."""
    names = map(_zone_names().get, re.findall(r"\w+(?:/[\w-]+)+", text.casefold()))
    return [ZoneInfo(name) for name in names if name]


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


def offset_s(zone: datetime.tzinfo, utc: int) -> int:
    offset = (_UTC_EPOCH + datetime.timedelta(seconds=int(utc))).astimezone(zone).utcoffset()
    return round(offset.total_seconds()) if offset else 0


def changes(zone: datetime.tzinfo, times: Ints) -> Iterator[Change]:
    """The zone's changes from two days before the times to after them."""
    for week in range(int(times.min()) - 2 * DAY_S, int(times.max()) + 2 * DAY_S, _WEEK_S):
        before, after = offset_s(zone, week), offset_s(zone, week + _WEEK_S)
        if before != after:
            seconds = range(week, week + _WEEK_S + 1)
            utc = seconds[bisect_left(seconds, True, key=lambda time: offset_s(zone, time) == after)]
            yield Change(utc, utc + min(before, after), utc + max(before, after), after - before)


def offsets_at(zone: datetime.tzinfo, utc: Ints) -> Ints:
    offsets = np.full(len(utc), offset_s(zone, utc.min() - 2 * DAY_S))
    for change in changes(zone, utc):
        offsets += change.shift_s * (utc >= change.utc)
    return offsets


def changes_by_day(name: str | None, clock: Ints, step_s: float, file: str) -> dict[int, Change]:
    """The changes of the named zone, or else of the first known rule that has one, by day after 1970."""
    rules = ("Europe/London", *RULE_ZONES) if step_s == HOUR_S / 2 else RULE_ZONES  # Settlement periods.
    found = [find_zone(name, file, "file_timezone")] if name else list(map(ZoneInfo, rules))
    return {change.first // DAY_S: change for zone in found[::-1] for change in changes(zone, clock)}


def offsets_on_clock(zone: datetime.tzinfo, clock: Ints) -> Ints:
    """The offsets of times on the zone's own clock."""
    return follow_changes(clock, list(changes(zone, clock)))[0] + offset_s(zone, clock.min() - 2 * DAY_S)


def follow_changes(clock: Ints, found: list[Change]) -> tuple[Ints, Bools]:
    """How far the changes have moved the clock at each row, and the rows at times that it skipped."""
    shifts, skipped = np.zeros(len(clock), np.int64), np.zeros(len(clock), bool)
    again = repeats(clock)
    for change in found:
        inside = (clock >= change.first) & (clock < change.last)
        shifts += change.shift_s * ((clock >= change.last) | (inside & again & (change.shift_s < 0)))
        skipped |= inside & (change.shift_s > 0)
    return shifts, skipped


def repeats(times: Ints) -> Bools:
    """The rows whose time an earlier row has."""
    again = np.ones(len(times), bool)
    again[np.unique(times, return_index=True)[1]] = False
    return again


def changes_shown(zone: datetime.tzinfo, clock: Ints, has_value: Bools, step_s: int) -> list[Change]:
    """The zone's changes at which one hour is absent from the rows, or is there twice.

    Some meters skip or repeat the hour next to the legal one.
    """
    if step_s > HOUR_S or not (legal := list(changes(zone, clock))):
        return []
    valued, doubled = np.sort(clock[has_value]), np.sort(clock[repeats(clock)])

    def any_between(times: Ints, first: int, last: int) -> bool:
        return bool(np.searchsorted(times, first) < np.searchsorted(times, last))

    def shown(change: Change) -> bool:
        # An hour to each side, because a file may change its step between two changes of the clock.
        sides = (change.first - HOUR_S, change.first), (change.last, change.last + HOUR_S)
        if change.shift_s > 0:
            return not any_between(valued, *change[1:3]) and all(any_between(valued, *side) for side in sides)
        return any_between(doubled, *change[1:3]) and not any(any_between(doubled, *side) for side in sides)

    def as_written(change: Change) -> Change | None:
        utc, first, last, shift_s, _ = change
        moved = (
            Change(utc, first + late_s, last + late_s, shift_s, late_s) for late_s in (0, HOUR_S, -HOUR_S)
        )
        return next(filter(shown, moved), None)

    return list(filter(None, map(as_written, legal)))


def changes_guessed(clock: Ints, has_value: Bools, step_s: int) -> list[Change]:
    """The changes that the rows show, of the known rule that fits them best."""
    by_rule = (changes_shown(ZoneInfo(name), clock, has_value, step_s) for name in RULE_ZONES)
    return max(by_rule, key=lambda shown: (len(shown), sum(not change.late_s for change in shown)))
