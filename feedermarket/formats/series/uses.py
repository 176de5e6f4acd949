"""A user's series in each of its uses: prices, a load shape, temperatures, or a renewable's history."""

import datetime
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.series import names
from feedermarket.formats.series.names import Unit, find_unit, may_be_cents, names_retail_price
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.placing import StepFunction, day_on_slots, first_slot_place, place
from feedermarket.formats.series.reading import Series, read_series
from feedermarket.formats.series.season import DailyPeriods, MeasuredPeriods, ModelledPeriods, OtherDays
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S
from feedermarket.messages.arrays import Floats

PRICE_NAMES = names.PRICE.pattern
LOAD_NAMES = r"load|demand|consum|verbrauch"
TEMPERATURE_NAMES = r"temp|t2m|dry.?bulb"
_OF_POWER = ("power", "energy", "share")
_NO_READING = (-99, -999, -999.9, -9999, -99999)
"""What weather services write for a missing value. A price may really be -999."""
_LARGEST_PER_KWH = 2.0
"""No wholesale market stays below this per MWh for a whole file, and hardly any passes it per kWh."""
_LARGEST_SHARE = 1.1
"""PV can pass its rating a little on a cold, bright day."""
_LARGEST_MULTIPLIER = 2.0
_STANDBY_SHARE = 0.05
"""An idle plant draws less than this share of its capacity."""
OUTDOOR_C = (-70, 60)
"""Outside this range, a temperature is in another unit."""
_REGISTER = re.compile(r"meter|register|reading|cumul|total|stand", re.IGNORECASE)
_STATED_CAPACITY = re.compile(r'(?:\bcapacity"?:(?= ?")|\(kWp\))\W+(\d+\.?\d*)')
"""In the titles of renewables.ninja and PVGIS, in kW."""
_AMOUNT = re.compile(r"\d ?[kmg]?w|w\w*\W+\d", re.IGNORECASE)
"""A title such as `5 kW roof` or `Total (kWh): 310` gives an amount, and not the unit of the rows."""


@dataclass(frozen=True)
class Weather:
    """Output in each slot, as shares of capacity."""

    lowest: Floats
    highest: Floats
    actual: Floats
    notes: tuple[str, ...] = ()
    periods: MeasuredPeriods | DailyPeriods | ModelledPeriods | None = None
    """What a rolling forecast is made from. None if the history is too short for one."""


@dataclass(frozen=True)
class SlotValues:
    """A series' mean in each slot, and notes on how it was read."""

    values: Floats
    notes: tuple[str, ...]


def _read(path: Path, options: SeriesOptions, clock: SlotClock, hint: str | None, *quantities: str) -> Series:
    """`quantities` are those that suit the use."""
    series = read_series(path, options, clock, hint)
    unsuited = series.unit and series.unit.quantity not in quantities and not series.unit_is_own
    return replace(series, unit=None) if unsuited else series


def read_prices(path: Path, options: SeriesOptions, clock: SlotClock) -> SlotValues:
    """Prices per MWh."""
    series, notes = _read(path, options, clock, PRICE_NAMES, "price"), []
    values = _converted(series, series.values, "price", fix="set `unit` to one such as EUR/MWh or ct/kWh")
    largest = np.nanmax(np.abs(series.values))
    fix = "set `unit` to EUR/MWh, EUR/kWh or ct/kWh, in your currency"
    if series.unit is None and (doubt := _doubt_of_price_unit(series, largest, options.lenient)):
        raise refuse(path, _place(series), f"no unit is stated, and {doubt}", fix)
    if options.unit is None and largest > _LARGEST_PER_KWH and may_be_cents(series.column):
        doubt = f"prices of up to {largest:g} per kWh may be cents"
        if series.grid.is_json:
            raise refuse(path, _place(series), f"no known currency is named, and {doubt}", fix)
        # Stored scenarios name such tables in yen or rupees, and must keep working.
        notes.append(f"No known currency is named, and {doubt}; if so, set `unit` to ct/kWh.")
    if series.unit and series.unit.factor != 1:
        notes.append(f"The prices are multiplied by {series.unit.factor:g}, to be per MWh.")
    return _slot_values(series, values, options, clock, notes, "per MWh")


def _doubt_of_price_unit(series: Series, largest: float, lenient: bool) -> str:
    if 0 < largest < _LARGEST_PER_KWH:
        return f"prices of at most {largest:g} look to be per kWh"
    if names_retail_price(series.column) and not lenient:
        return "the name suggests a price per kWh"
    return "price services give cents per kWh as often as prices per MWh" if series.grid.is_json else ""


def read_temperatures(path: Path, options: SeriesOptions, clock: SlotClock) -> SlotValues:
    """Outdoor temperatures in degrees Celsius."""
    series = _read(path, options, clock, TEMPERATURE_NAMES, "temperature")
    values = _converted(series, _readings(series), "temperature", fix="set `unit` to C, F or K")
    if not OUTDOOR_C[0] <= np.nanmin(values) <= np.nanmax(values) <= OUTDOOR_C[1]:
        problem = f"{np.nanmin(values):g} to {np.nanmax(values):g} °C are not outdoor temperatures"
        raise refuse(path, _place(series), problem, "set `unit` to F or K, or choose another `column`")
    return _slot_values(series, values, options, clock, [], "°C")


def read_load_shape(path: Path, options: SeriesOptions, clock: SlotClock) -> SlotValues:
    """Multipliers of the nominal load: shares as they are written, and anything else over the file's peak."""
    series, notes = _read(path, options, clock, LOAD_NAMES, *_OF_POWER), []
    values = _as_power(series)
    peak = np.nanmax(np.abs(values))
    if _are_shares(series, peak, _LARGEST_MULTIPLIER, options):
        notes.append("The values multiply the nominal load as they are written.")
    else:
        values = values / (peak or 1.0)
        notes.append(f"The file's peak, {_amount(series, peak)}, stands for the nominal load.")
    return _slot_values(series, values, options, clock, notes)


def read_power(path: Path, options: SeriesOptions, clock: SlotClock) -> SlotValues:
    """Power in kW."""
    series = _read(path, options, clock, None, "power", "energy")
    _converted(series, series.values, "power", "energy", fix="choose a `column` of power, or set `unit`")
    return _slot_values(series, _as_power(series), options, clock, [], "kW")


def read_reactive_power(path: Path, options: SeriesOptions, clock: SlotClock) -> SlotValues:
    """Reactive power in kvar. A `unit` of kW or MW stands for kvar or Mvar."""
    series = read_series(path, options, clock)
    values = _converted(series, _readings(series), "power", fix="choose a `column` of reactive power")
    if series.unit is None and "mvar" in series.column.lower():
        return _slot_values(series, 1000 * values, options, clock, [], "Mvar")
    return _slot_values(series, values, options, clock, [], "kvar")


def read_weather(
    path: Path, options: SeriesOptions, clock: SlotClock, rated_kw: float | None = None
) -> Weather:
    """The date's actual output, and a band from the same hours of other days, as shares of capacity."""
    series = _read(path, options, clock, None, *_OF_POWER)
    notes: list[str] = []
    faults: list[Fault] = []
    shares = series.values
    try:
        shares = _shares_of_capacity(series, rated_kw, options, notes)
    except InputError as error:
        faults += error.faults
    try:
        actual = day_on_slots(series, shares, options, clock, notes)
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)
    others = OtherDays(StepFunction(series, shares), place(series, shares, options, clock, []), clock)
    lowest, highest = others.band(actual, notes)
    periods = others.periods(notes)
    return Weather(lowest, highest, actual, _named(series, options, clock, notes), periods)


def _shares_of_capacity(
    series: Series, rated_kw: float | None, options: SeriesOptions, notes: list[str]
) -> Floats:
    values = _as_power(series)
    peak = np.nanmax(values)
    in_kw = series.unit is not None and series.unit.quantity != "share"
    stated = _STATED_CAPACITY.search(" ".join(series.remarks))
    if rated_kw and not in_kw:
        problem = "`rated_kw` needs values in a unit of power or energy"
        raise refuse(
            series.file, _place(series), problem, "set `unit` to one such as kW or MWh, or remove it"
        )
    if rated_kw:
        capacity = rated_kw
    elif in_kw and stated and float(stated[1]):
        capacity = float(stated[1])
        notes.append(f"The file's title gives a capacity of {capacity:g} kW; `rated_kw` overrules that.")
    elif _are_shares(series, peak, _LARGEST_SHARE, options):
        capacity = 1.0
        notes.append("The values are taken as shares of capacity.")
    else:
        capacity = peak if peak > 0 else 1.0
        notes.append(
            f"The file's peak, {_amount(series, peak)}, stands for full capacity; `rated_kw` overrules that."
        )
    if peak > _LARGEST_SHARE * capacity:
        problem = f"the output reaches {peak / capacity:.3g} times the capacity"
        raise refuse(series.file, _place(series), problem, "correct `rated_kw` or `unit`")
    if np.nanmin(values) < -_STANDBY_SHARE * capacity:
        line = series.place(int(np.nanargmin(values)))
        raise refuse(
            series.file, line, "the output is well below zero", "write generation as positive numbers"
        )
    return np.clip(values / capacity, 0, 1)


def _as_power(series: Series) -> Floats:
    """A series' values, in kW if the unit is known. Energy in an interval becomes the mean power in it."""
    fix = "choose a `column` of power, or set `unit`"
    if series.unit and series.unit.quantity == "irradiance":
        fix += "; `unit: W` with `rated_kw: 1` takes 1000 W/m² as full output"
    values = _converted(series, _readings(series), *_OF_POWER, fix=fix)
    if series.unit is None or series.unit.quantity != "energy":
        return values
    rises = np.diff(values[~np.isnan(values)])
    climbs = (rises >= 0).all() and (rises > 0).sum() > len(rises) / 4
    # No meter climbs evenly, but a trial load does.
    is_ramp = climbs and np.allclose(rises, rises[0]) and not _REGISTER.search(series.column)
    if series.timeline.lengths.sum() >= DAY_S and climbs and not is_ramp:
        problem = "the values never fall, like the readings of a meter's register"
        raise refuse(series.file, _place(series), problem, "export the energy of each interval")
    return values * HOUR_S / series.timeline.lengths


def _readings(series: Series) -> Floats:
    values = np.where(np.isin(series.values, _NO_READING), np.nan, series.values)
    if np.isnan(values).all():
        raise refuse(
            series.file, _place(series), "every value marks a missing reading", "choose another `column`"
        )
    return values


def _converted(series: Series, values: Floats, *quantities: str, fix: str) -> Floats:
    unit = series.unit
    if unit is None:
        return values
    if unit.quantity not in quantities:
        problem = f"the column holds {unit.quantity} ({unit.name}), not {quantities[0]}"
        raise refuse(series.file, _place(series), problem, fix)
    return values * unit.factor + unit.shift


def _are_shares(series: Series, peak: float, largest: float, options: SeriesOptions) -> bool:
    if series.unit or peak > largest:
        return series.unit is not None and series.unit.quantity == "share"
    _refuse_titles(
        series,
        options,
        lambda unit, remark: unit.quantity in ("power", "energy") and not _AMOUNT.search(remark),
    )
    return True


def _refuse_titles(
    series: Series, options: SeriesOptions, speaks_against: Callable[[Unit, str], bool]
) -> None:
    """Refuses a column without a unit if a title names one that speaks against the one assumed."""
    for remark in () if options.lenient else series.remarks:
        if (unit := find_unit(remark)) and speaks_against(unit, remark):
            problem = f"the column states no unit, and {remark[:80]!r} may apply to it"
            raise refuse(series.file, _place(series), problem, "set `unit`")


def _amount(series: Series, value: float) -> str:
    return (f"{value:,.0f}" if value >= 1000 else f"{value:.4g}") + (" kW" if series.unit else "")


def _place(series: Series) -> str:
    return f"column {series.column!r}"


def _slot_values(
    series: Series,
    values: Floats,
    options: SeriesOptions,
    clock: SlotClock,
    notes: list[str],
    assumed: str = "",
) -> SlotValues:
    """`assumed` is the unit of values that state none, which no title may speak against."""
    if series.unit is None and (usual := find_unit(assumed)):
        _refuse_titles(series, options, lambda unit, _: unit.quantity == usual.quantity and unit != usual)
    on_slots = day_on_slots(series, values, options, clock, notes)
    return SlotValues(on_slots, _named(series, options, clock, notes, assumed))


def _named(
    series: Series, options: SeriesOptions, clock: SlotClock, notes: list[str], assumed: str = ""
) -> tuple[str, ...]:
    read = f"{reading(series, assumed)}; the run begins at {first_slot_place(series, options, clock)}."
    return tuple(
        f"{Path(series.file).name}, {_place(series)}: {note}" for note in (read, *series.notes, *notes)
    )


def figures(series: Series) -> dict[str, Any]:
    """`count` and `sum` are of the values as written. `start` is null for a file without times."""
    values = series.written[~np.isnan(series.written)]
    step_minutes = series.timeline.step_s / 60
    return {
        "column": series.column,
        "step_minutes": int(step_minutes) if step_minutes.is_integer() else step_minutes,
        "start": _time(series, series.timeline.starts[0], series.timeline.offsets[0]),
        "count": len(values),
        "sum": float(f"{math.fsum(values):.15g}"),  # Without the binary noise of a last digit.
        "reading": reading(series),
        "notes": list(series.notes),
    }


def reading(series: Series, assumed_unit: str = "") -> str:
    """Which rows were taken, their unit, and which end of its interval a time names."""
    rows = f"{len(series.written):,} rows ({series.grid.span(series.lines.min(), series.lines.max())})"
    if series.where:
        rows += " where " + " and ".join(f"{name!r} is {cell!r}" for name, cell in series.where)
    unit = series.unit.name if series.unit else f"{assumed_unit} (assumed)" if assumed_unit else "not stated"
    stamps = {"start": "starts", "end": "ends", None: "starts (assumed)"}[series.timeline.stamps]
    named = ", ".join(map(repr, series.time_columns))
    times = f"stamps in {named} are {stamps}" if named else "no stamps"
    mostly = " in most rows" * (len(np.unique(np.round(series.timeline.lengths / 60))) > 1)
    return f"{rows}; unit {unit}; {times}; step {series.timeline.step_s / 60:g} min{mostly}"


def describe(series: Series) -> list[str]:
    line, facts = series.timeline, figures(series)
    steps = StepFunction(series, series.values)
    end = _time(series, steps.edges[-1], line.offsets[-1])
    empty = np.isnan(steps.values)
    gaps = f"{np.diff(steps.edges)[empty].sum() / HOUR_S:g} hours" if empty.any() else "none"
    if empty.any() and facts["start"]:
        first = steps.edges[empty.argmax()]
        gaps += f", the first at {_time(series, first, steps.offset_at(first))}"
    length_h = np.ptp(steps.edges) / HOUR_S
    rows = {
        "File": f"{series.file} ({series.form})",
        "Read": facts["reading"],
        "Column": series.column,
        "Times": ", ".join(series.time_columns) or "none in the file",
        "Period": (f"{facts['start']} to {end}, " if end else "")
        + f"{length_h:,g} hours"
        + (", less than a day" if length_h < DAY_S / HOUR_S - 1 else ""),
        "Gaps": gaps,
        "Values": f"{facts['count']:,}, from {np.nanmin(series.written):g} to {np.nanmax(series.written):g},"
        f" with a mean of {np.nanmean(series.written):g} and a sum of {facts['sum']:.12g}",
    }
    return [f"{name:<8}{text}" for name, text in rows.items()]


def _time(series: Series, instant: float, offset_s: int) -> str | None:
    """A time in ISO 8601, with as much as the file tells."""
    time = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(instant + offset_s))
    if series.calendar != "dates":
        return {"year": f"--{time:%m-%dT%H:%M:%S}", "clock": f"{time:%H:%M:%S}"}.get(series.calendar)
    zone = (
        datetime.timezone(datetime.timedelta(seconds=int(offset_s))) if series.timeline.zone_known else None
    )
    return time.replace(tzinfo=zone).isoformat()
