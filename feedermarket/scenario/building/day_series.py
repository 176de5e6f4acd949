"""A scenario's series on the slots of its run and look-ahead."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from feedermarket.formats.series import uses
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import SeasonChoice, SlotClock, hours_on_slots, with_last_day_repeated
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.scenario.building.forecast import Climate
from feedermarket.scenario.building.run_clock import read_by_version, run_clock
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.consistency import LOOK_AHEAD, RUN_LENGTH, check_below_cap
from feedermarket.scenario.schema.findings import Findings, Key, dotted
from feedermarket.scenario.schema.series import ClockSeries, InlineValue, SeriesFile, SeriesValue, TableFile

HORIZON: Key = ("horizon",)

Reader = Callable[[Path, SeriesOptions, SlotClock], Any]


class Day:
    """A faulty series is recorded, marked as doubtful and read as zeros, so that the checks go on."""

    def __init__(self, scenario: Scenario, findings: Findings) -> None:
        horizon = scenario.horizon
        self.horizon = horizon.planned()
        self.clock = run_clock(scenario, findings)
        """It covers the look-ahead past the end of the run too."""
        self.scenario = scenario
        self.findings = findings
        self.climates: dict[str, Climate] = {}
        self._arrays: dict[bytes, Floats] = {}
        self._constants: dict[str, Floats] = {}
        if horizon.hours > HOURS_A_DAY and horizon.days is None and horizon.look_ahead_hours is None:
            findings.notes.append(
                f"The {horizon.slots} slots last {horizon.hours:g} hours, which is more than a day."
            )
        if horizon.date:
            by_date = self.clock.seasons_at(self.clock.local_starts_h, "calendar")
            if (by_date != self.seasons)[: horizon.slots].any():
                findings.notes.append(
                    f"The season is {scenario.season} throughout. Remove season to follow the dates."
                )

    @cached_property
    def season(self) -> SeasonChoice:
        """After a fault, a scenario may ask for the calendar and have no date."""
        season = self.scenario.season
        return "spring" if season == "calendar" and not self.clock.local.date else season

    @cached_property
    def seasons(self) -> Ints:
        """By slot of the clock, as indices into SEASONS."""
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
        day = self.read(value, key, reader)
        return self.constant(0) if day is None else self.shared(day.values)

    def inline(self, value: InlineValue, key: Key) -> Floats:
        if isinstance(value, ClockSeries):
            return self.shared(hours_on_slots(np.array(value.by_hour), self.clock))
        if not isinstance(value, tuple):
            return self.constant(value)
        slots, span = self.horizon.slots, self.clock.slots
        if slots <= len(value) <= span:
            if len(value) < span:
                self.findings.notes.append(
                    f"{dotted(key)}: The look-ahead passes the end of the list, whose last day repeats."
                )
            return self.shared(with_last_day_repeated(np.array(value), self.clock))
        fix = "give one value for each slot, with decimal points"
        if span > slots:
            fix += f", and at most {span - slots} more for the look-ahead"
        if len(value) == HOURS_A_DAY:
            fix += ", or write {by_hour: [...]} with the first value for midnight"
        self.findings.add(
            key, f"there are {len(value)} values for {slots} slots", fix, [*RUN_LENGTH, LOOK_AHEAD]
        )
        self.findings.doubt(key)
        return self.constant(0)

    def prices(self, value: SeriesValue, key: Key) -> Floats:
        prices = self.series(value, key, uses.read_prices)
        check_below_cap(self.scenario, self.findings, key, prices[np.abs(prices).argmax()])
        return prices

    def limit_kw(self, value: SeriesValue | None, key: Key) -> Floats:
        """None is no limit."""
        if value is None:
            return self.constant(np.inf)
        limit_kw = self.series(value, key, uses.read_power)
        if (negative := np.flatnonzero(limit_kw < 0)).size:
            problem = f"{limit_kw[negative[0]]:g} kW in {self.slot_name(negative[0])} is negative"
            self.findings.add(key, problem, "write a number that is at least 0")
            self.findings.doubt(key)
        return limit_kw

    def check_order(self, lower: Floats, upper: Floats, key: Key, upper_key: Key, fix: str) -> None:
        if (crossed := np.flatnonzero(lower > upper)).size:
            slot = crossed[0]
            problem = f"{lower[slot]:g} in {self.slot_name(slot)} is above {dotted(upper_key)}"
            problem += f", which is {upper[slot]:g}"
            self.findings.add(key, problem, fix, [upper_key])

    def read(self, file: TableFile, key: Key, reader: Reader) -> Any:
        """What a reader makes of a file, whose notes are kept; None after a fault."""
        if not self.findings.doubts(key):
            with self.findings.reading(key, [HORIZON]):
                content, doubts = read_by_version(
                    lambda options: reader(Path(file.file), options, self.clock), file, self.scenario
                )
                self.findings.notes += [*content.notes, *doubts]
                return content
        self.findings.doubt(key)
        return None
