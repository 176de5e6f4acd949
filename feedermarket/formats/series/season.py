"""The other days of a history's season, from which a plant's output is foreseen.

Output is in shares of capacity, by period. A period is a slot, or a step of the data where that is longer,
and the periods begin before the run. With a look-ahead, each day of the run has its own other days. Without
one, the whole run is taken as one day.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from feedermarket.formats.series.placing import PlacedRun, StepFunction
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.timestamps import DAY_S
from feedermarket.messages.arrays import Floats, Ints

BAND_PERCENTILES = (10, 90)
"""The actual output lies inside the band in four hours of five."""
BAND_DAYS = 45
"""A band comes from the days this near to the date in any year, which makes a season."""
_FEWEST_DAYS = 3
_YEAR_DAYS = 365.25


@dataclass(frozen=True)
class Periods:
    edges: Floats
    """The periods' edges, in slots from the start of the run."""
    outputs: Floats
    """The output in each period, or NaN where none was measured."""


@dataclass(frozen=True)
class MeasuredPeriods(Periods):
    others: Floats
    """Output by other day and period. NaN in a gap, and wherever that day reaches into the plans."""
    before: int
    """How many of the periods make up the day before."""


@dataclass(frozen=True)
class DailyPeriods:
    """The periods of each day of a run. They are made when asked for, as a year's are large."""

    first_slots: Ints
    of_day: Callable[[int], MeasuredPeriods | None]
    """None for a day with too few others."""


@dataclass(frozen=True)
class ModelledPeriods(Periods):
    """The periods of output whose hourly normal scores are a Gaussian first-order autoregression."""

    edges_h: Floats
    """The edges in hours after midnight."""
    percentiles: tuple[int, ...]
    quantiles: Floats
    """By period and percentile, the mean of its hours' quantiles."""
    first_slots: Ints
    """The first slot of each season that the run passes through."""
    hourly_correlations: tuple[float, ...]
    """By season, the correlation of one hour's normal score with the next."""


class OtherDays:
    def __init__(self, steps: StepFunction, placed: PlacedRun, clock: SlotClock) -> None:
        """`steps` is the history as it is written, and `placed` is the run's way through it."""
        self._steps, self._placed, self._clock = steps, placed, clock
        self._slot_s = 60.0 * clock.slot_minutes
        self._day_edges = clock.day_edges() if clock.look_ahead else np.array([0, clock.slots])
        # Each day of the history serves some ninety days of the run.
        self._day_means = lru_cache(maxsize=1024)(self._day_means_anew)

    def band(self, actual: Floats, notes: list[str]) -> Floats:
        """A day is left out of its own band, as a forecast cannot know it, unless too few others remain."""
        bands, counts = [], []
        for first, end in zip(self._day_edges[:-1], self._day_edges[1:], strict=True):
            edges_s = self._slot_s * np.arange(end - first + 1.0)
            # To both sides, since the days before it plan on this band.
            ahead_s = self._slot_s * self._clock.look_ahead
            others = self._others(first, edges_s, (-ahead_s, edges_s[-1] + ahead_s) if ahead_s else None)
            counts.append(_fewest_days(others))
            own = actual[first:end]
            if counts[-1] >= _FEWEST_DAYS:
                bands.append(_percentiles(others[:, : len(own)], BAND_PERCENTILES))
            else:
                bands.append(_percentiles(np.vstack([others[:, : len(own)], own]), (0, 100)))
        low, high = BAND_PERCENTILES
        if min(counts) >= _FEWEST_DAYS:
            days = min(counts) if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
            notes.append(
                f"The season's band is the {low}th to {high}th percentile of {days} other days."
                " A `fixed` forecast keeps it, and a `rolling` one follows the output seen so far."
            )
        else:
            notes.append(
                f"With {min(counts)} other days within {BAND_DAYS} of the date, the band spans them and"
                " the day itself, and so understates the uncertainty."
                + (" A `rolling` forecast keeps it on such a day." if self._clock.look_ahead else "")
            )
        return np.hstack(bands)

    def periods(self, notes: list[str]) -> MeasuredPeriods | DailyPeriods | None:
        if self._clock.look_ahead:
            firsts = self._day_edges[:-1]
            return DailyPeriods(firsts[firsts < self._clock.run_slots], self._periods_of)
        if (periods := self._periods_of(0)) is None:
            notes.append(
                "The season has too few days outside the run for a `rolling` forecast, so the band is fixed."
            )
        return periods

    def _periods_of(self, day: int) -> MeasuredPeriods | None:
        first, end = self._day_edges[day : day + 2]
        slots, start = end - first + self._clock.look_ahead, self._start_of(first)
        steps_s = self._step_edges(start, start + self._slot_s * slots) - start
        edges_s = self._period_edges_s(steps_s, slots)
        # A step that the plans only touch still gives its output away.
        others = self._others(first, edges_s, (steps_s[0], steps_s[-1]) if len(steps_s) else None)
        if _fewest_days(others[:, edges_s[1:] > 0]) < _FEWEST_DAYS:
            return None
        # Gaps stay empty here, because the line that fills one depends on the output after it.
        outputs = self._placed.means(self._placed.start + self._slot_s * first + edges_s)
        return MeasuredPeriods(first + edges_s / self._slot_s, outputs, others, int((edges_s[1:] <= 0).sum()))

    def _period_edges_s(self, steps_s: Floats, slots: int) -> Floats:
        """The periods' edges from a day earlier, whose output gives even a short run hours to fit on."""
        slot_s, step_s = self._slot_s, np.diff(steps_s).min(initial=DAY_S)
        # On uneven steps, a period longer than a slot could hold output that is yet to come.
        if len(steps_s) > 1 and step_s > slot_s and not ((steps_s - steps_s[0]) % step_s).any():
            count = np.ceil((slot_s * slots - steps_s[0]) / step_s)
            return steps_s[0] + step_s * np.arange(-np.ceil(DAY_S / step_s), count + 1)
        return slot_s * np.arange(-np.ceil(DAY_S / slot_s), slots + 1)

    def _step_edges(self, since: float, until: float) -> Floats:
        """The edges of the data's steps that reach into a span."""
        edges = self._steps.edges
        first = max(int(np.searchsorted(edges, since, side="right")) - 1, 0)
        return edges[first : np.searchsorted(edges, until) + 1]

    def _start_of(self, slot: int) -> float:
        return float(self._placed.source(np.array(self._placed.start + self._slot_s * slot)))

    def _others(self, slot: int, edges_s: Floats, hidden_s: tuple[float, float] | None) -> Floats:
        """Output by other day and interval, NaN in the hidden span. Times count from the slot's start."""
        steps, start = self._steps, self._start_of(slot)
        shifts = np.arange((steps.edges[0] - start) // DAY_S, (steps.edges[-1] - start) // DAY_S + 1)
        from_anniversary = np.abs((shifts + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)
        shifts = shifts[(from_anniversary <= BAND_DAYS) & (shifts != 0)]
        start_clock, edges = start + steps.offset_at(start), edges_s.tobytes()
        days = [self._day_means(start_clock + shift * DAY_S, edges) for shift in shifts.tolist()]
        others = np.array([means for _, means in days]).reshape(len(days), len(edges_s) - 1)
        if hidden_s:
            times_s = np.array([instant - start for instant, _ in days])[:, None] + edges_s
            others[(times_s[:, 1:] > hidden_s[0]) & (times_s[:, :-1] < hidden_s[1])] = np.nan
        return others

    def _day_means_anew(self, start_clock: float, edges_s: bytes) -> tuple[float, Floats]:
        start = self._steps.instant_of(start_clock)
        return start, self._steps.means(start + np.frombuffer(edges_s))


def _fewest_days(others: Floats) -> int:
    return int((~np.isnan(others)).sum(axis=0).min())


def _percentiles(days: Floats, percentiles: tuple[int, int]) -> Floats:
    """Percentiles of the days in each slot, without gaps. np.nanpercentile would loop over the slots."""
    ordered, counts = np.sort(days, axis=0), (~np.isnan(days)).sum(axis=0)
    band = np.empty((len(percentiles), len(counts)))
    for count in np.unique(counts):
        band[:, counts == count] = np.percentile(ordered[:count, counts == count], percentiles, axis=0)
    return band
