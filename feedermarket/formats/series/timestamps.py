"""Dates and times as one cell writes them, time zones and daylight saving. Times are seconds after 1970."""

import datetime
import re
from bisect import bisect_left
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from feedermarket.errors import refuse
from feedermarket.messages.arrays import Bools, Ints

FIVE_MINUTES_S = 300
HOUR_S = 3600
DAY_S = 24 * HOUR_S
NO_YEAR = -1
"""In place of the year of a date that has none, as in the typical years of EnergyPlus and SAM."""

_MONTH_NAMES = (
    "jan ene gen jän",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mei mag maj",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic des",
)
_MONTHS = {start: month for month, names in enumerate(_MONTH_NAMES, 1) for start in names.split()}
_ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    "bst": 1,
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "cst": -6,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
}

_WORD = r"[^\W\d_]{3,10}"
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,?\s+)?"
_THEN_A_TIME = r"(?=,? \d\d?:\d\d)"
_DATES = [
    re.compile(_WEEKDAY + pattern)
    for pattern in (
        r"(?P<a>\d{4}|\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark)(?: (?=\d{4}))?(?P<c>\d{4}|\d\d?)(?!\d)\.?",
        r"(?P<y>(?:19|20)\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d)",
        r"(?P<y>\d{4})[年년] ?(?P<m>\d\d?)[月월] ?(?P<d>\d\d?)[日일]",
        rf"(?P<y>\d{{4}})[-/ ](?P<m>{_WORD})[-/ ](?P<d>\d\d?)(?!\d)",
        rf"(?P<a>\d\d?)(?P<mark>[/.])(?P<b>\d\d?)(?:(?<=/\d)|(?<=/\d\d)|\.){_THEN_A_TIME}",
        rf"(?P<d>\d\d?)\.?[- ]?(?P<m>{_WORD})\.?{_THEN_A_TIME}",
        rf"(?P<m>{_WORD})\.?[- ](?P<d>\d\d?){_THEN_A_TIME}",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>{_WORD})\.?[-/, ]*(?P<y>\d{{4}}|\d\d)(?!\d)",
        rf"(?P<m>{_WORD})\.?[- ](?P<d>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y>\d{{4}})",
    )
]
_OFFSET = r"(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"
_ZONE = rf"\s*\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?(?:{_OFFSET})?\)?(?:\[[\w/]+\])?"
_REPEATED = r"(?:dst|\*)?"
"""How ERCOT and AESO mark the hour that comes twice."""
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr|h)?" + _ZONE + _REPEATED
)
_SPACED_RANGE = re.compile(r"\s+(?:[-–—]|to|bis)\s+|–")
_CLOCK_RANGE = re.compile(r"(\d\d?(?::\d\d){0,2})-(\d\d?(?::\d\d){0,2})")
_SHOWS_CLOCK = re.compile(r"\d:\d\d|\dh\d\d|\d\s*[ap]\.?m|uhr")
_UNIX_SECONDS = (3e8, 5e9)
"""The range of a plausible Unix time, from about 1980 to 2120."""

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


class WrittenDate(NamedTuple):
    fields: tuple[int, int, int]
    """The date's numbers as written, or year, month and day where the form leaves no doubt."""
    orders: tuple[str, ...]
    """The orders of the fields that this form allows."""


class Stamp(NamedTuple):
    date: WrittenDate | None
    second: int | None
    """Seconds after midnight. 24:00 is a whole day."""
    offset_s: int | None = None
    """Seconds ahead of UTC."""
    is_range: bool = False
    """The cell held an interval, of which this is the start."""


def parse_stamp(cell: str) -> Stamp | None:
    """A date, a time of day or both; None for anything else, plain numbers included."""
    if len(cell) > 80:
        return None
    text, *end = _SPACED_RANGE.split(" ".join(cell.lower().split()), maxsplit=1)
    if end and not any(char.isdigit() for char in end[0]):
        return None
    for pattern in _DATES:
        if match := pattern.match(text):
            date, rest = _date(match.groups(), pattern), text[match.end() :].lstrip(" t,:_-")
            if date is None:
                return None
            if not rest:
                return Stamp(date, None, None, bool(end))
            # ENTSO-E names the zone behind the end. Another than UTC may have changed since the start.
            in_utc = "".join(end).endswith("(utc)") and "utc" not in rest
            time = _time(rest + " utc" * in_utc, dated=True)
            return time and Stamp(date, time.second, time.offset_s, time.is_range or bool(end))
    if end and re.fullmatch(r"\d\d?-\d\d?", f"{text}-{end[0]}"):
        text = f"{text}-{end[0]}"
    if not _SHOWS_CLOCK.search(text) and not _CLOCK_RANGE.fullmatch(text):
        return None
    time = _time(text, dated=False)
    return time and time._replace(is_range=time.is_range or bool(end))


@lru_cache(maxsize=4096)
def _date(groups: tuple[str, ...], pattern: re.Pattern[str]) -> WrittenDate | None:
    parts = dict(zip(pattern.groupindex, groups, strict=True))
    if "mark" not in parts:
        month = int(parts["m"]) if parts["m"].isdigit() else month_number(parts["m"])
        year = int(parts.get("y", NO_YEAR))
        return WrittenDate((year, month, int(parts["d"])), ("ymd",)) if month else None
    fields = (int(parts["a"]), int(parts["b"]), int(parts.get("c", NO_YEAR)))
    if len(parts["a"]) == 4:
        return WrittenDate(fields, ("ymd",))
    orders = ("dmy",) if parts["mark"] == "." else ("dmy", "mdy")  # Month-first dates have no points.
    year_may_lead = "c" in parts and len(parts["c"]) <= 2 and len(parts["a"]) == 2
    return WrittenDate(fields, orders + ("ymd",) * year_may_lead)


@lru_cache(maxsize=4096)
def _time(text: str, dated: bool) -> Stamp | None:
    span = _CLOCK_RANGE.fullmatch(text)
    # Behind a date, 04:00-05:00 may also be a time with its offset; see `times._are_ranges`.
    if span and (not dated or not _TIME.fullmatch(text)):
        start = _time(span[1], dated)
        return start and start._replace(is_range=True)
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    second = hour * HOUR_S + int(match["minute"] or 0) * 60
    second += round(float((match["second"] or "0").replace(",", ".")))
    return Stamp(None, second, _offset_s(match)) if second <= DAY_S + HOUR_S else None


def _offset_s(match: re.Match[str]) -> int | None:
    if match["sign"]:
        return int(match["sign"] + "1") * (int(match["hours"]) * HOUR_S + int(match["minutes"] or 0) * 60)
    return _ZONE_HOURS[match["zone"]] * HOUR_S if match["zone"] else None


def fixed_offset_s(name: str) -> int | None:
    """The offset that a name such as UTC, UTC-5 or +01:00 states."""
    match = re.fullmatch(rf"(?P<zone>utc|gmt|z)?(?:{_OFFSET})?", name.lower().replace(" ", ""))
    return _offset_s(match) if match else None


def named_offset_s(name: str) -> int | None:
    """The offset that an abbreviation such as EDT, or a name such as UTC-5, states."""
    if name.lower() in _ZONE_HOURS:
        return _ZONE_HOURS[name.lower()] * HOUR_S
    return fixed_offset_s(name)


def month_number(name: str) -> int | None:
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])


def unix_seconds(cell: str) -> int | None:
    """The time that a count of seconds or milliseconds after 1970 could be."""
    if re.fullmatch(r"\d{9,13}([.,]\d+)?", cell):
        for per_second in (1, 1000):
            if _UNIX_SECONDS[0] < (seconds := float(cell.replace(",", ".")) / per_second) < _UNIX_SECONDS[1]:
                return round(seconds)
    return None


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
    """The zones that a text names in a form such as Europe/Berlin."""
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
