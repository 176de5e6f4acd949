"""The appliance catalogue: its rows, its table, a scenario's changes, and wake-ups from a log of starts."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from feedermarket import bundled
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.files.table import InputTable, column_key, read_table
from feedermarket.formats.series import timestamps
from feedermarket.formats.series.columns import keep_rows, label
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.pages import read_page
from feedermarket.formats.series.slots import SEASONS, Season
from feedermarket.formats.series.time_columns import AmbiguousDatesError, TimeColumns, Times
from feedermarket.formats.series.timeline import market_offsets
from feedermarket.formats.series.times import read_times
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S
from feedermarket.messages.arrays import Ints
from feedermarket.messages.units import HOURS_A_DAY

HELP: Mapping[str, str] = {
    "type": "1 values only its total energy, 2 also when it runs, and 3 has no bound on energy.",
    "energy_kwh": "The nominal energy of one use, or of a day if all_day.",
    "power_kw": "The nominal power while it runs. Not for all_day kinds.",
    "ownership": "The mean number in a household.",
    "uses_per_day": "Below 1, the chance of a use in a day. Above 1, the uses are joined into one.",
    "all_day": "A type 3 load that is always on, and spreads its energy by hourly_shares.",
    "hourly_shares": "24 weights from midnight: when uses start, or when energy is drawn if all_day.",
    "window_hours": "The range of the time from waking to the deadline. Never less than the run time.",
    "power_share": "The least and most power inside the window, as shares of nominal.",
    "energy_share": "The least and most energy of a use, as shares of nominal. Types 1 and 2.",
    "value_per_mwh": "The median marginal utility at nominal use.",
    "value_spread": "The standard deviation of the logarithm of that value between appliances.",
    "outside_share": "Utility outside the window, as a share of that inside. Types 2 and 3.",
    "delay_cost_per_mwh_h": "What each hour of waiting costs, for each MWh that waits. Type 1.",
    "seasons": "The seasons in which it is used.",
}
RANGES = ("window_hours", "power_share", "energy_share")
_DELAY = "delay_cost_per_mwh_h"

_LARGEST = {
    "ownership": (20, "write the number in one household, such as 0.72 for 72%"),
    "power_kw": (400, "write kilowatts, not watts"),  # The fastest car chargers.
    "value_spread": (3, "write the spread of the logarithm, such as 0.5"),
    "outside_share": (1, "write a share, such as 0.01"),
}

_SPREAD: dict[str, tuple[str, ...]] = {key: (f"{key}_min", f"{key}_max") for key in RANGES}
_SPREAD["hourly_shares"] = tuple(f"h{hour:02}" for hour in range(HOURS_A_DAY))
COLUMNS = {key: _SPREAD.get(key, (key,)) for key in ("name", *HELP)}
"""The columns that hold each field."""

_OTHER_NAMES = {
    "appliance": "name",
    "paper_type": "type",
    "energy_per_use_kwh": "energy_kwh",
    "ownership_share": "ownership",
}
_FLAGS = dict.fromkeys(("true", "yes", "1", "wahr"), True) | dict.fromkeys(
    ("false", "no", "0", "falsch"), False
)
_MAX_KINDS = 1000
"""Far more than any survey tells apart."""

APPLIANCE_TABLE = bundled.DATA / "appliances.csv"

Fields = dict[str, Any]

_NAME_COLUMNS = ("appliance", "kind", "name", "device")
_FEW_STARTS = 100
"""Below this, a typical hour's share has a standard error of half its size."""


@dataclass(frozen=True)
class Appliance:
    """HELP explains the fields. Their defaults are those of a kind that a user adds."""

    name: str
    type: Literal[1, 2, 3]
    energy_kwh: float
    power_kw: float | None = None
    ownership: float = 1.0
    uses_per_day: float = 1.0
    all_day: bool = False
    hourly_shares: tuple[float, ...] = (1.0,) * HOURS_A_DAY
    window_hours: tuple[float, float] | None = None
    power_share: tuple[float, float] | None = None
    energy_share: tuple[float, float] = (0.9, 1.0)
    value_per_mwh: float = 300.0
    value_spread: float = 0.5
    outside_share: float = 0.01
    seasons: tuple[Season, ...] = SEASONS
    delay_cost_per_mwh_h: float = 0.0


def _unused_fields(appliance: Appliance) -> tuple[str, ...]:
    """The fields that have no effect on a kind like this."""
    if appliance.all_day:
        return ("power_kw", "window_hours", "energy_share", "outside_share", _DELAY)
    return {1: ("outside_share",), 2: (_DELAY,), 3: ("energy_share", _DELAY)}[appliance.type]


def _problems(fields: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each field that is missing or out of range, with its problem and fix."""
    all_day = fields.get("all_day", False)
    for key in ("type", "energy_kwh", *(() if all_day else ("power_kw",))):
        if fields.get(key) is None:
            yield key, f"this kind has no {key}", "set it, or correct the name if a known kind was meant"
    if fields.get("type", 1) not in (1, 2, 3):
        yield "type", f"there is no type {fields['type']:g}", "write 1, 2 or 3"
    elif all_day and fields.get("type", 3) != 3:
        yield "all_day", "only type 3 can be on all day", "set type to 3, or all_day to false"
    for key in ("energy_kwh", "power_kw", "value_per_mwh", "outside_share"):
        if key in fields and not 0 < fields[key] < math.inf:
            yield key, f"{fields[key]:g} is not above zero", "write a positive number"
    for key in ("ownership", "uses_per_day", "value_spread", _DELAY):
        if key in fields and not 0 <= fields[key] < math.inf:
            yield key, f"{fields[key]:g} is below zero", "write zero or more"
    for key, (most, fix) in _LARGEST.items():
        if fields.get(key, 0) > most:
            yield key, f"{fields[key]:g} is above the limit of {most}", fix
    yield from _range_problems(fields)
    shares = fields.get("hourly_shares", Appliance.hourly_shares)
    if len(shares) != HOURS_A_DAY or min(shares) < 0 or not 0 < sum(shares) < math.inf:
        fix = "give 24 weights from midnight, none below zero and some above"
        yield "hourly_shares", f"these {len(shares)} values are not the weights of a day's hours", fix
    for season in set(fields.get("seasons", ())) - set(SEASONS):
        yield "seasons", f"there is no season {season!r}", f"choose from {', '.join(SEASONS)}"


def _range_problems(fields: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    for key in RANGES:
        if key not in fields:
            continue
        low, high = fields[key]
        if not (0 <= low <= high < math.inf and high > 0):
            yield key, f"{low:g} to {high:g} is not a range above zero", "write the smaller number first"
        elif key != "window_hours" and not low <= 1 <= high:
            yield key, f"{low:g} to {high:g} leaves out nominal use", "let the range hold 1"


def _read_rows(path: Path, options: SeriesOptions) -> tuple[InputTable, list[dict[str, Any]], list[str]]:
    """The table, the fields that each row fills in, and the columns that mean nothing here."""
    table = read_table(
        path,
        ["name"],
        other_names=_OTHER_NAMES,
        encoding=options.encoding,
        separator=options.separator,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    table = replace(table, header=[re.sub(r"^[hH](\d)$", r"h0\1", name) for name in table.header])
    if not 0 < len(table) <= _MAX_KINDS:
        raise refuse(path, "", f"the catalogue has {len(table)} rows", f"list 1 to {_MAX_KINDS} kinds")
    known = [column for columns in COLUMNS.values() for column in columns]
    strangers = [name for name in table.header if name and column_key(name) not in known]
    absent = [column for column in known if column not in table]
    faults = [
        Fault(str(path), f"column {name!r}", "there is no such field", f"write {close[0]}, or remove it")
        for name in strangers
        if (close := get_close_matches(column_key(name), absent, 1, cutoff=0.75))
    ]
    rows: list[dict[str, Any]] = [{} for _ in table.rows]
    for key in COLUMNS:
        try:
            for row, value in _filled_cells(table, key):
                rows[row][key] = value
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(faults)
    return table, rows, strangers


def _filled_cells(table: InputTable, key: str) -> Iterator[tuple[int, Any]]:
    if key in ("name", "seasons", "all_day"):
        for row, text in enumerate(table.texts(key) if key in table else ()):
            if text:
                yield row, _from_text(table, row, key, text)
        return
    columns = COLUMNS[key]
    for row, values in enumerate(np.column_stack([table.numbers(column, np.nan) for column in columns])):
        empty = np.isnan(values)
        if empty.any() and not empty.all():
            fix = f"fill in all of {columns[0]} to {columns[-1]}, or none"
            raise InputError([table.fault(row, None, f"{columns[empty.argmax()]} has no value", fix)])
        if not empty.any():
            yield row, tuple(values.tolist()) if len(columns) > 1 else values.item()


def _from_text(table: InputTable, row: int, key: str, text: str) -> object:
    if key == "seasons":
        return tuple(re.findall(r"\w+", text.lower()))
    if key == "name":
        return text
    if text.lower() not in _FLAGS:
        raise InputError(
            [table.fault(row, key, f"{text!r} is neither true nor false", "write true or false")]
        )
    return _FLAGS[text.lower()]


@dataclass(frozen=True)
class Catalogue:
    appliances: tuple[Appliance, ...]
    notes: tuple[str, ...]


def load_catalogue(
    season: Season | Collection[Season],
    changes: Mapping[str, Mapping[str, Any]] | None = None,
    file: Path | None = None,
    options: SeriesOptions | None = None,
    origin: tuple[str, str] = ("scenario", "aggregators.appliances"),
) -> Catalogue:
    """The kinds in use in a season, or in any of several. `origin` is the file and key of `changes`."""
    seasons = [season] if isinstance(season, str) else list(season)
    notes: list[str] = []
    rows = dict(_bundled_rows()) if file is None else _user_rows(file, options or SeriesOptions(), notes)
    faults = []
    for name, change in (changes or {}).items():
        key = column_key(name)
        close = [] if key in rows else get_close_matches(key, rows, 1)
        rows[key] = _merge(rows.get(key, {"name": name}), change)
        found = list(_problems(rows[key]))
        if found and close:
            found = [(field, problem, f"{fix} (is it {close[0]}?)") for field, problem, fix in found]
        elif not found:
            appliance = _appliance(rows[key])
            kind = "an all-day kind" if appliance.all_day else f"type {appliance.type}"
            unused = [field for field in _unused_fields(appliance) if field in change]
            found = [(field, f"this has no effect on {kind}", "remove it") for field in unused]
            if (
                set(seasons).isdisjoint(appliance.seasons)
                and appliance.ownership > 0
                and "seasons" not in change
            ):
                notes.append(
                    f"{name} is not used in {' or '.join(seasons)}; set its `seasons` to change that."
                )
        faults += [Fault(origin[0], f"{origin[1]}.{name}.{field}", *why) for field, *why in found]
    if faults:
        raise InputError(faults)
    if even := [fields["name"] for fields in rows.values() if "hourly_shares" not in fields]:
        notes.append(f"Without hourly shares, every hour is as likely as another for {', '.join(even)}.")
    in_use = (each for each in map(_appliance, rows.values()) if set(seasons).intersection(each.seasons))
    return Catalogue(tuple(in_use), tuple(notes))


@cache
def _bundled_rows() -> Mapping[str, Fields]:
    return {fields["name"]: fields for fields in _read_rows(APPLIANCE_TABLE, SeriesOptions())[1]}


def _user_rows(file: Path, options: SeriesOptions, notes: list[str]) -> dict[str, Fields]:
    """A row with the name of a bundled kind takes from it whatever the row leaves out."""
    table, filled, strangers = _read_rows(file, options)
    rows: dict[str, Fields] = {}
    faults = []
    for row, fields in enumerate(filled):
        key = column_key(fields.get("name", ""))
        if not key or key in rows:
            problem = f"{fields['name']!r} is listed twice" if key else "the kind has no name"
            faults.append(table.fault(row, "name", problem, "give each kind a name of its own"))
            continue
        rows[key] = _merge(_bundled_rows().get(key, {}), fields)
        faults += [
            table.fault(row, None, f"{field}: {problem}", fix) for field, problem, fix in _problems(rows[key])
        ]
    if faults:
        raise InputError(faults)
    notes += [f"{file.name}: {note}" for note in table.encoding_notes(table.texts("name"))]
    if strangers:
        notes.append(f"{file.name}: left out the columns {', '.join(strangers)}.")
    ignored = [
        f"{field} of {fields['name']}"
        for fields, merged in zip(filled, rows.values(), strict=True)
        for field in _unused_fields(_appliance(merged))
        if field in fields
    ]
    if ignored:
        notes.append(f"{file.name}: these have no effect on kinds of their type: {', '.join(ignored)}.")
    return rows


def _merge(base: Mapping[str, Any], change: Mapping[str, Any]) -> Fields:
    if change.get("type", base.get("type")) != base.get("type") or (
        change.get("all_day", base.get("all_day", False)) != base.get("all_day", False)
    ):
        # Bounds chosen for one way of running do not suit another.
        base = {key: value for key, value in base.items() if key not in (*RANGES, "all_day")}
    return {
        **base,
        **{key: tuple(value) if isinstance(value, list) else value for key, value in change.items()},
    }


def _appliance(fields: Fields) -> Appliance:
    whole_type: Fields = {"type": int(fields["type"])}
    return Appliance(**(fields | whole_type))


@dataclass(frozen=True)
class StartLog:
    changes: dict[str, Any]
    """Fields of the catalogue."""
    notes: tuple[str, ...]


def read_start_log(
    path: Path, options: SeriesOptions, name: str, logged_appliances: int | None = None
) -> StartLog:
    """The share of starts in each clock hour and, given how many appliances were logged, their daily uses."""
    notes: list[str] = []
    table = read_page(path, options, notes).table
    table = keep_rows(table, options.where or _rows_named(table, name))
    # A bare hour in a log is the clock hour of the start, not the number of an interval.
    options = replace(options, stamps="start")
    try:
        times = read_times(TimeColumns(table, None), options, notes)
    except AmbiguousDatesError:
        if logged_appliances or options.timezone:
            raise
        times = read_times(
            TimeColumns(table, None), replace(options, date_order="dmy"), notes
        )  # Only hours count.
    if times is None or not (times.clock % DAY_S).any():
        raise refuse(
            path, "", "the log has no times of day", "add a column of start times, or set `time_column`"
        )
    clock = _market_clock(times, table, options, notes)
    counts = np.bincount(clock % DAY_S // HOUR_S, minlength=HOURS_A_DAY)
    changes: dict[str, Any] = {"hourly_shares": tuple((counts / counts.sum()).tolist())}
    source = f"{len(clock)} starts in {label(table, times.columns[-1])!r}"
    notes.append(
        f"The hourly shares of {name} come from {source}"
        + (", which is few." if len(clock) < _FEW_STARTS else ".")
    )
    if logged_appliances:
        if not times.dated:
            raise refuse(
                path, "", "the log has no dates to count days by", "add them, or remove `logged_appliances`"
            )
        days = int(np.ptp(clock // DAY_S)) + 1
        changes["uses_per_day"] = len(clock) / days / logged_appliances
        notes.append(
            f"Over {days} days, that is {changes['uses_per_day']:.3g} uses a day for each appliance."
        )
    return StartLog(changes, tuple(f"{path.name}: {note}" for note in notes))


def _rows_named(table: InputTable, name: str) -> dict[str, str]:
    """A log of several kinds is narrowed to this one."""
    for column in _NAME_COLUMNS:
        if column in table:
            held = set(map(column_key, set(table.cells(column))))
            if column_key(name) in held or (column == _NAME_COLUMNS[0] and len(held) > 1):
                return {column: name}
    return {}


def _market_clock(times: Times, table: InputTable, options: SeriesOptions, notes: list[str]) -> Ints:
    offsets = times.offsets
    if offsets is None and options.file_timezone:
        zone = timestamps.find_zone(options.file_timezone, table.grid.file, "file_timezone")
        offsets = timestamps.offsets_at(zone, times.clock - timestamps.offsets_at(zone, times.clock))
    if offsets is not None and not offsets.any() and not options.timezone:
        notes.append("The times are UTC; set `timezone` for local time.")
    own = np.zeros_like(times.clock) if offsets is None else offsets
    return times.clock - own + market_offsets(times.clock - own, own, offsets is not None, table, options)
