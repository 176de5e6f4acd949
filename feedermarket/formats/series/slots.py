"""The slots of a run on its local clock, and the mean of a series in each."""

import datetime
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from feedermarket.formats.series import timestamps
from feedermarket.formats.series.time_columns import EPOCH
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import HOURS_A_DAY

Season = Literal["winter", "spring", "summer", "autumn"]
SEASONS: tuple[Season, ...] = get_args(Season)
"""Three months each, beginning with December."""
SeasonChoice = Literal[Season, "calendar"]


@dataclass(frozen=True)
class LocalTime:
    date: datetime.date | None = None
    """The date on which the first slot starts."""
    utc_offset_s: int | None = None
    """The offset from UTC before any change. None if nothing states the zone."""
    changes: tuple[tuple[int, int], ...] = ()
    """For each change of the clocks, the seconds since the run began and the seconds by which they move."""

    @classmethod
    def in_zone(
        cls, zone: datetime.tzinfo, date: datetime.date, start_s: int, length_s: float
    ) -> "LocalTime":
        start = instant_in(zone, date, start_s)
        offset_s = (date - EPOCH).days * DAY_S + start_s - start
        # A start that the clocks skip comes that much later by them.
        found = [(0, timestamps.offset_s(zone, start) - offset_s)]
        for change in timestamps.changes(zone, np.array([start, start + round(length_s)])):
            if 0 < change.utc - start < length_s:
                found.append((change.utc - start, change.shift_s))
        return cls(date, offset_s, tuple(change for change in found if change[1]))

    def shift_s(self, elapsed_s: Any) -> Any:
        """How far the clocks have moved by then, for a number or an array."""
        return sum((shift_s * (elapsed_s >= at_s) for at_s, shift_s in self.changes), 0)

    def repeats(self, elapsed_s: float) -> bool:
        """Whether the clocks show a time for the second time."""
        return any(at_s <= elapsed_s < at_s - shift_s for at_s, shift_s in self.changes)

    def changes_before(self, elapsed_s: float) -> list[tuple[int, int]]:
        return [change for change in self.changes if change[0] < elapsed_s]

    def moment(self, start_s: int, elapsed_s: int) -> datetime.datetime | None:
        """None without a date. `start_s` is the run's start by the clock."""
        if self.date is None:
            return None
        shift_s, zone = self.shift_s(elapsed_s), None
        if self.utc_offset_s is not None:
            zone = datetime.timezone(datetime.timedelta(seconds=self.utc_offset_s + shift_s))
        midnight = datetime.datetime.combine(self.date, datetime.time(), zone)
        return midnight + datetime.timedelta(seconds=start_s + elapsed_s + shift_s)


def instant_in(zone: datetime.tzinfo, date: datetime.date, clock_s: int) -> int:
    """The first time that the zone's clocks show this, in seconds after 1970. It may be days after `date`."""
    midnight = datetime.datetime.combine(date, datetime.time(), zone)
    return round((midnight + datetime.timedelta(seconds=clock_s)).timestamp())


@dataclass(frozen=True)
class SlotClock:
    start_minute: int
    """The first slot's start, in minutes after midnight."""
    slots: int
    slot_minutes: float
    past_run: int = 0
    """How many of the slots lie after the run's own, and are only planned."""
    look_ahead: int = 0
    """The most slots that a window covers. 0 plans to the end of the run."""
    local: LocalTime = field(default_factory=LocalTime)

    @property
    def run_slots(self) -> int:
        return self.slots - self.past_run

    @property
    def run_s(self) -> float:
        return 60.0 * self.slot_minutes * self.run_slots

    @property
    def slots_a_day(self) -> int:
        return round(HOURS_A_DAY / self.slot_hours)

    @property
    def edges_s(self) -> Floats:
        """The slots' boundaries, in seconds after the first."""
        return 60.0 * self.slot_minutes * np.arange(self.slots + 1, dtype=np.float64)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def edges_h(self) -> Floats:
        """The slots' boundaries, in hours after the midnight before the first."""
        return (self.start_minute + self.slot_minutes * np.arange(self.slots + 1)) / 60

    @property
    def local_starts_h(self) -> Floats:
        """Each slot's start on the local clock, in hours after the midnight before the first slot."""
        return self.on_local_clock(self.edges_h[:-1])

    @property
    def hours_touched(self) -> int:
        """How many whole hours from the midnight before the first slot cover the last slot."""
        return int(np.ceil(self.edges_h[-1]))

    def on_local_clock(self, hours: Floats) -> Floats:
        """What the clock shows once so many hours have passed since the midnight before the first slot."""
        return hours + self.local.shift_s(np.round(HOUR_S * hours) - 60 * self.start_minute) / HOUR_S

    def local_hours(self) -> tuple[Floats, Floats]:
        """When each hour of the local clock begins or is jumped into, and what the clock then shows."""
        starts_h: list[Floats] = []
        since_h = shift_h = 0.0
        for at_s, shift_s in [*self.local.changes, (np.inf, 0)]:
            until_h = min((60 * self.start_minute + at_s) / HOUR_S, self.hours_touched)
            if since_h < until_h:
                full_h = np.arange(np.floor(since_h + shift_h) + 1, until_h + shift_h)
                starts_h.append(np.append(since_h, full_h - shift_h))
            since_h, shift_h = until_h, shift_h + shift_s / HOUR_S
        return np.concatenate(starts_h), self.on_local_clock(np.concatenate(starts_h))

    def day_edges(self) -> Ints:
        """The first slot of each day, which begins at the start's time, and then of the day after them."""
        starts_h = replace(self, slots=self.slots + 2 * self.slots_a_day + 2).local_starts_h
        days = np.maximum.accumulate((starts_h - self.start_minute / 60).round(6) // HOURS_A_DAY)
        firsts = np.flatnonzero(np.diff(days, prepend=-1))
        return firsts[: np.searchsorted(firsts, self.slots) + 1]

    def seasons_at(self, local_h: Floats, season: SeasonChoice) -> Ints:
        """Indices into SEASONS, for times on the local clock."""
        if season != "calendar":
            return np.full(local_h.shape, SEASONS.index(season))
        days = np.datetime64(self.local.date, "D") + (local_h // HOURS_A_DAY).astype("timedelta64[D]")
        return (days.astype("datetime64[M]").astype(np.int64) + 1) % 12 // 3


def interval_means(edges: Floats, values: Floats, new_edges: Floats) -> Floats:
    """Means of a step function between `new_edges`, which keeps its integral. It is zero outside `edges`."""
    integral = np.concatenate([[0.0], np.cumsum(values * np.diff(edges))])
    means = np.diff(np.interp(new_edges, edges, integral)) / np.diff(new_edges)
    # An interval within one step takes that step's value exactly, free of the sum's rounding.
    step = np.searchsorted(edges, new_edges[:-1], side="right") - 1
    within = (
        (step == np.searchsorted(edges, new_edges[1:], side="left") - 1) & (step >= 0) & (step < len(values))
    )
    means[within] = values[step[within]]
    return means


def hours_on_slots(hourly: Floats, clock: SlotClock) -> Floats:
    """Values for the local hours from midnight, repeated as far as needed, as a mean for each slot."""
    starts_h, local_h = clock.local_hours()
    values = np.asarray(hourly)[np.floor(np.round(local_h, 9)).astype(np.int64) % len(hourly)]
    return interval_means(np.append(starts_h, clock.hours_touched), values, clock.edges_h)


def with_last_day_repeated(values: Floats, clock: SlotClock, day_before: Floats | None = None) -> Floats:
    """Values for the first slots, carried on to the last. A time of day that they lack keeps their last."""
    before = np.full(clock.slots_a_day, np.nan) if day_before is None else day_before
    last_day = np.append(before, values)[-clock.slots_a_day :]
    last_day[np.isnan(last_day)] = values[-1]
    return np.append(values, np.resize(last_day, clock.slots - len(values)))
