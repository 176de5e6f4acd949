"""The clock that a run keeps, and a scenario's series on the slots of the run and its look-ahead."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.series import uses
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.placing import local_time_of
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import (
    LocalTime,
    SeasonChoice,
    SlotClock,
    hours_on_slots,
    with_last_day_repeated,
)
from feedermarket.formats.series.timestamps import DAY_S
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.building.forecast import Climate
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.consistency import LOOK_AHEAD, RUN_LENGTH, check_below_cap
from feedermarket.scenario.schema.faults import Faults, Key, dotted
from feedermarket.scenario.schema.scenario import HorizonSection
from feedermarket.scenario.schema.series import (
    ClockSeries,
    InlineValue,
    SeriesFile,
    SeriesValue,
    TableFile,
    series_files,
)

T = TypeVar("T")

HORIZON: Key = ("horizon",)
RUN_DATE: Key = ("date",)
"""No key of a scenario: it is in doubt once a file that could have dated the run has a fault."""
_COLUMN_NAMES = {
    "price_per_mwh": uses.PRICE_NAMES,
    "export_price_per_mwh": uses.PRICE_NAMES,
    "cost_per_mwh": uses.PRICE_NAMES,
    "fixed_load": uses.LOAD_NAMES,
    "fixed_shape": uses.LOAD_NAMES,
    "outdoor_c": uses.TEMPERATURE_NAMES,
}

Reader = Callable[[Path, SeriesOptions, SlotClock], Any]


class RunInputs:
    """A scenario with its clock, which lays its series on the slots.

    A faulty series is recorded, marked as doubtful and read as zeros, so that the checks go on.
    """

    def __init__(self, scenario: Scenario, faults: Faults) -> None:
        horizon = scenario.horizon
        self.horizon = horizon.planned()
        self.clock = _run_clock(scenario, faults)
        """The clock of the run's slots, and of the look-ahead past its end."""
        self.scenario = scenario
        self.faults = faults
        self.climates: dict[str, Climate] = {}
        self._arrays: dict[bytes, Floats] = {}
        self._constants: dict[str, Floats] = {}
        if horizon.hours > HOURS_A_DAY and horizon.days is None and horizon.look_ahead_hours is None:
            faults.notes.append(
                f"The {horizon.slots} slots last {horizon.hours:g} hours, which is more than a day."
            )
        if horizon.date:
            by_date = self.clock.seasons_at(self.clock.local_starts_h, "calendar")
            if (by_date != self.seasons)[: horizon.slots].any():
                faults.notes.append(
                    f"The season is {scenario.season} throughout. Remove season to follow the dates."
                )

    @cached_property
    def season(self) -> SeasonChoice:
        """The run's season. After a fault, a scenario may ask for the calendar and have no date."""
        season = self.scenario.season
        return "spring" if season == "calendar" and not self.clock.local.date else season

    @cached_property
    def seasons(self) -> Ints:
        """The season of each slot of the clock, as indices into SEASONS."""
        return self.clock.seasons_at(self.clock.local_starts_h, self.season)

    def shared(self, values: Floats) -> Floats:
        """One array, which cannot be written to, for all series that are equal. A year's takes a megabyte."""
        values = self._arrays.setdefault(hashlib.sha256(values.tobytes()).digest(), values)
        values.flags.writeable = False
        return values

    def constant(self, value: float) -> Floats:
        if (name := float(value).hex()) not in self._constants:
            self._constants[name] = self.shared(np.full(self.clock.slots, float(value)))
        return self._constants[name]

    def slot_name(self, slot: int) -> str:
        return f"slot {slot}" if slot < self.horizon.slots else "the look-ahead past the last slot"

    def series(self, value: SeriesValue, key: Key, reader: Reader) -> Floats:
        if not isinstance(value, SeriesFile):
            return self.inline(value, key)
        read = self.read(value, key, reader)
        return self.constant(0) if read is None else self.shared(read.values)

    def inline(self, value: InlineValue, key: Key) -> Floats:
        if isinstance(value, ClockSeries):
            return self.shared(hours_on_slots(np.array(value.by_hour), self.clock))
        if not isinstance(value, tuple):
            return self.constant(value)
        slots, span = self.horizon.slots, self.clock.slots
        if slots <= len(value) <= span:
            if len(value) < span:
                self.faults.notes.append(
                    f"{dotted(key)}: The look-ahead passes the end of the list, whose last day repeats."
                )
            return self.shared(with_last_day_repeated(np.array(value), self.clock))
        fix = "give one value for each slot, with decimal points"
        if span > slots:
            fix += f", and at most {span - slots} more for the look-ahead"
        if len(value) == HOURS_A_DAY:
            fix += ", or write {by_hour: [...]} with the first value for midnight"
        self.faults.add(
            key, f"there are {len(value)} values for {slots} slots", fix, [*RUN_LENGTH, LOOK_AHEAD]
        )
        self.faults.doubt(key)
        return self.constant(0)

    def prices(self, value: SeriesValue, key: Key) -> Floats:
        prices = self.series(value, key, uses.read_prices)
        check_below_cap(self.scenario, self.faults, key, prices[np.abs(prices).argmax()])
        return prices

    def limit_kw(self, value: SeriesValue | None, key: Key) -> Floats:
        """A limit in kW for each slot, which is infinite for None."""
        if value is None:
            return self.constant(np.inf)
        limit_kw = self.series(value, key, uses.read_power)
        if (negative := np.flatnonzero(limit_kw < 0)).size:
            problem = f"{limit_kw[negative[0]]:g} kW in {self.slot_name(negative[0])} is negative"
            self.faults.add(key, problem, "write a number that is at least 0")
            self.faults.doubt(key)
        return limit_kw

    def check_order(self, lower: Floats, upper: Floats, key: Key, upper_key: Key, fix: str) -> None:
        if (crossed := np.flatnonzero(lower > upper)).size:
            slot = crossed[0]
            problem = f"{lower[slot]:g} in {self.slot_name(slot)} is above {dotted(upper_key)}"
            problem += f", which is {upper[slot]:g}"
            self.faults.add(key, problem, fix, [upper_key])

    def read(self, file: TableFile, key: Key, reader: Reader) -> Any:
        """What a reader makes of a file, whose notes are kept; None after a fault."""
        if not self.faults.doubts(key):
            with self.faults.reading(key, [HORIZON]):
                content, doubts = _read_by_version(
                    lambda options: reader(Path(file.file), options, self.clock), file, self.scenario
                )
                self.faults.notes += [*content.notes, *doubts]
                return content
        self.faults.doubt(key)
        return None


def options_of(file: TableFile, horizon: HorizonSection | None = None) -> SeriesOptions:
    stated = {name: getattr(file, name) for name in SeriesOptions.HELP if hasattr(file, name)}
    options = SeriesOptions(**stated)
    return replace(options, run_date=horizon.date, run_timezone=horizon.timezone) if horizon else options


def _read_by_version(
    read: Callable[[SeriesOptions], T], file: TableFile, scenario: Scenario
) -> tuple[T, list[str]]:
    """What `read` makes of a file. Under version 1, a doubt that release 1.0 did not have is only a note."""
    options = options_of(file, scenario.horizon)
    try:
        return read(options), []
    except InputError as error:
        if scenario.version == 1:
            with suppress(InputError):
                note = "Version 1 reads this file as release 1.0 did, in spite of a doubt. {}"
                return read(replace(options, lenient=True)), [note.format(fault) for fault in error.faults]
        raise


def _run_clock(scenario: Scenario, faults: Faults) -> SlotClock:
    """The clock of the run's slots, and of the look-ahead past its end."""
    section, horizon = scenario.horizon, scenario.horizon.planned()
    look_ahead = (
        0 if horizon.look_ahead_slots is None else horizon.look_ahead_slots + horizon.long_step_slots - 1
    )
    clock = SlotClock(
        section.start_minute, horizon.span, section.slot_minutes, horizon.span - horizon.slots, look_ahead
    )
    local = LocalTime(section.date, 0 if section.date else None)
    if not (section.date and section.zone):
        local = _of_files(scenario, clock, faults) or local
    if section.zone and local.date:
        # A history's last day is whole, wherever the run ends.
        local = LocalTime.in_zone(
            section.zone, local.date, 60 * clock.start_minute, clock.edges_s[-1] + 2 * DAY_S
        )
    elif section.zone and (files := [key for key, _ in series_files(scenario)]):
        problem = "this has no effect, since neither the horizon nor a file has a date"
        faults.add(
            ("horizon", "timezone"),
            problem,
            "remove it, or set horizon.date",
            [("horizon",), RUN_DATE, *files],
        )
    return replace(clock, local=local)


def _of_files(scenario: Scenario, clock: SlotClock, faults: Faults) -> LocalTime | None:
    def local_time(key: Key, file: TableFile, options: SeriesOptions) -> LocalTime | None:
        series = read_series(Path(file.file), options, clock, _COLUMN_NAMES.get(str(key[-1])))
        return local_time_of(series, options, clock) if series.calendar == "dates" else None

    for key, file in series_files(scenario):
        if faults.doubts(key):
            continue
        try:
            local, _ = _read_by_version(partial(local_time, key, file), file, scenario)
        except InputError:  # It is reported where the file is used, and may have held the date.
            faults.doubt(RUN_DATE)
            continue
        if local and scenario.horizon.date in (None, local.date):
            return local
    return None
