"""Placing a run in a series, and taking the series' mean in each slot of the run and its look-ahead."""

import calendar
import datetime
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.series import timestamps
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import Series
from feedermarket.formats.series.slots import LocalTime, SlotClock, interval_means, with_last_day_repeated
from feedermarket.formats.series.time_columns import EPOCH
from feedermarket.formats.series.timeline import clock_text
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S
from feedermarket.messages.arrays import Floats


class StepFunction:
    """A series' values over time, in seconds, with NaN wherever it has none."""

    def __init__(self, series: Series, values: Floats) -> None:
        line = series.timeline
        self.line = line
        self.edges = np.union1d(line.starts, line.starts + line.lengths).astype(float)
        self.values = np.full(len(self.edges) - 1, np.nan)
        self.values[np.searchsorted(self.edges, line.starts)] = values
        self._starts = line.starts.astype(float)
        self._offsets = np.unique(line.offsets)[::-1]
        self.period_s = 0.0

    def offset_at(self, instant: float) -> int:
        return int(self.line.offsets[max(int(np.searchsorted(self._starts, instant, side="right")) - 1, 0)])

    def instant_of(self, clock_s: float) -> float:
        """The first time that the clock shows this. For a time that it skips, an hour later."""
        fitting = (offset for offset in self._offsets if self.offset_at(clock_s - offset) == offset)
        return float(clock_s - next(fitting, self._offsets[-1]))

    def repeat(self, until: float, period_s: float = 0.0) -> None:
        """Once before its start, and after its end as far as needed. What it lacks of the period is a gap."""
        if self.edges[-1] < self.edges[0] + period_s:
            self.edges = np.append(self.edges, self.edges[0] + period_s)
            self.values = np.append(self.values, np.nan)
        self.period_s = span = self.edges[-1] - self.edges[0]
        turns = np.arange(-1, np.ceil((until - self.edges[0]) / span))
        starts = (self.edges[:-1] + span * turns[:, None]).ravel()
        self.edges = np.append(starts, self.edges[-1] + span * turns[-1])
        self.values = np.tile(self.values, len(turns))

    def pieces(self, slot_edges: Floats) -> tuple[Floats, Floats]:
        """The edges and values of the pieces into which both the steps and the slots cut the slots' span."""
        first, last = np.searchsorted(self.edges, slot_edges[[0, -1]])
        edges = np.union1d(slot_edges, self.edges[first:last])
        step = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        inside = (step >= 0) & (step < len(self.values))
        return edges, np.where(inside, self.values[np.clip(step, 0, len(self.values) - 1)], np.nan)

    def means(self, slot_edges: Floats) -> Floats:
        return _piece_means(*self.pieces(slot_edges), slot_edges)


@dataclass(frozen=True)
class PlacedRun:
    """A run goes through a series in stretches. Its own times count on from its start in the series."""

    steps: StepFunction
    start: float
    jumps: Floats
    """The run's times at which one stretch ends and the next begins."""
    shifts: Floats
    """By stretch, the series' time less the run's."""

    def source(self, times: Floats) -> Floats:
        return times + self.shifts[np.searchsorted(self.jumps, times, side="right")]

    def pieces(self, slot_edges: Floats) -> tuple[Floats, Floats]:
        """The edges and values of the pieces into which the steps and the slots cut the run's times."""
        jumps = self.jumps[(self.jumps > slot_edges[0]) & (self.jumps < slot_edges[-1])]
        cut = np.union1d(slot_edges, jumps)
        ends = np.searchsorted(cut, [slot_edges[0], *jumps, slot_edges[-1]])
        edges, values = [cut[:1]], []
        for first, last in pairwise(ends):
            shift = self.shifts[np.searchsorted(self.jumps, cut[first], side="right")]
            its_edges, its_values = self.steps.pieces(cut[first : last + 1] + shift)
            edges.append(its_edges[1:] - shift)
            values.append(its_values)
        return np.concatenate(edges), np.concatenate(values)

    def means(self, slot_edges: Floats) -> Floats:
        return _piece_means(*self.pieces(slot_edges), slot_edges)


def _piece_means(edges: Floats, values: Floats, slot_edges: Floats) -> Floats:
    """The mean of the pieces in each slot, or NaN for a slot with a gap."""
    gaps = interval_means(edges, np.isnan(values) * 1.0, slot_edges) > 0
    return np.where(gaps, np.nan, interval_means(edges, np.nan_to_num(values), slot_edges))


def place(
    series: Series, values: Floats, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> PlacedRun:
    """Dated values follow each other as time passes. A typical day or year follows the run's clock."""
    steps = StepFunction(series, values)
    start = _first_instant(series, steps, options, clock, notes)
    end = start + clock.edges_s[-1]
    starts_h, local_h = clock.local_hours()
    times = start + np.round(HOUR_S * starts_h) - 60 * clock.start_minute
    since_midnight = np.round(HOUR_S * local_h)
    period_s = 0
    if series.calendar == "year":
        period_s = (365 + calendar.isleap(_year(steps))) * DAY_S
        sources = _in_typical_year(steps, start, since_midnight, None if options.date else options.run_date)
        sources = sources - _ahead_of_file_s(series, start, since_midnight, options)
    elif _holds_one_day(series, steps, start):
        sources = _in_typical_day(series, steps, start, times, since_midnight - 60 * clock.start_minute)
        if start < steps.edges[0] or end > steps.edges[-1]:
            notes.append("The file holds a single day, which repeats to cover the slots outside it.")
    else:
        return PlacedRun(steps, start, np.empty(0), np.zeros(1))
    first, last = min(start, sources.min()) if period_s else start, max(end, sources.max() + HOUR_S)
    if first < steps.edges[0] or last > steps.edges[-1]:
        steps.repeat(last, period_s)
    shifts = (sources - times)[max(int(np.searchsorted(times, start, side="right")) - 1, 0) :]
    jumped = np.flatnonzero(np.diff(shifts)) + 1
    return PlacedRun(steps, start, times[-len(shifts) :][jumped], shifts[[0, *jumped]])


def _in_typical_year(
    steps: StepFunction, start: float, since_midnight: Floats, date: datetime.date | None
) -> Floats:
    """With the run's date, each day takes that of its name. Otherwise they follow on, and wrap round."""
    days, second = np.divmod(since_midnight, DAY_S)
    if date is None:
        return (start // DAY_S + days) * DAY_S + second
    named = [_same_day(steps, date + datetime.timedelta(day)) for day in range(int(days.max()) + 1)]
    return np.array([(day - EPOCH).days for day in named])[days.astype(int)] * DAY_S + second


def _ahead_of_file_s(series: Series, start: float, since_midnight: Floats, options: SeriesOptions) -> Floats:
    """How far the market's clock is ahead of that of a typical year whose zone is known."""
    name = options.timezone or options.run_timezone
    if series.utc_offset_s is None or name is None:
        return np.zeros_like(since_midnight)
    zone = timestamps.find_zone(name, series.file, "timezone")
    date = options.date or options.run_date
    local = (((date - EPOCH).days if date else start // DAY_S) * DAY_S + since_midnight).astype(np.int64)
    return timestamps.offsets_on_clock(zone, local).astype(float) - series.utc_offset_s


def _in_typical_day(
    series: Series, steps: StepFunction, start: float, times: Floats, since_start: Floats
) -> Floats:
    first_clock = steps.edges[0] + series.timeline.offsets[0]
    days, second = np.divmod(start + steps.offset_at(start) + since_start - first_clock, DAY_S)
    seconds, which = np.unique(second, return_inverse=True)
    sources = np.array([steps.instant_of(first_clock + each) for each in seconds])[which]
    # The file's own day stands as it is, with an hour that it has twice.
    own = (series.calendar != "clock") & (times < steps.edges[-1])
    return np.where(own, times, sources + days * np.ptp(steps.edges))


def _year(steps: StepFunction) -> int:
    return (EPOCH + datetime.timedelta(steps.edges[[0, -1]].mean() // DAY_S)).year


def _same_day(steps: StepFunction, date: datetime.date) -> datetime.date:
    """A date's day in a typical year. A year without a leap day gives 28 February for it."""
    year = _year(steps)
    return datetime.date(year, date.month, min(date.day, calendar.monthrange(year, date.month)[1]))


def _first_instant(
    series: Series, steps: StepFunction, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> float:
    """When the first slot starts, on the series' line of time."""
    start_s = 60 * clock.start_minute
    first_clock = steps.edges[0] + series.timeline.offsets[0]
    span_s = steps.edges[-1] - steps.edges[0]
    is_short = span_s <= max(DAY_S, clock.edges_s[-1]) + HOUR_S
    if series.calendar in ("none", "clock") and options.date:
        if not is_short:
            raise refuse(
                series.file, "", "the file has no dates", "add them, set `first_time`, or remove `date`"
            )
        notes.append("The file has no dates, so `date` is not used.")
    if series.calendar == "none":
        notes.append(
            "The file has no times, so its first value starts with the first slot, at"
            f' {clock_text(start_s, False)}. If it starts at midnight, set `first_time: "00:00"`.'
        )
        return float(steps.edges[0])
    date = (options.date or options.run_date) if series.calendar != "clock" else None
    if date and series.calendar == "year":
        date = _same_day(steps, date)
    if date:
        return steps.instant_of((date - EPOCH).days * DAY_S + start_s)
    # The first time at or after the file's start at which the clock shows the first slot's start.
    start = steps.instant_of(first_clock + (start_s - first_clock) % DAY_S)
    if not is_short and series.calendar != "clock" and start + DAY_S + clock.run_s <= steps.edges[-1]:
        problem = f"the file runs {_span_text(series, steps)}, which is more than one market day"
        fix = "set `date`, here or under `horizon`, to the day on which the first slot starts"
        raise refuse(series.file, "", problem, fix)
    return start


def _holds_one_day(series: Series, steps: StepFunction, start: float) -> bool:
    """Whether the series is one day by the clock, with the first slot's start inside it."""
    offsets = series.timeline.offsets
    clock_span = steps.edges[-1] + offsets[-1] - steps.edges[0] - offsets[0]
    return bool(clock_span == DAY_S and steps.edges[0] - HOUR_S < start < steps.edges[-1])


def local_time_of(series: Series, options: SeriesOptions, clock: SlotClock) -> LocalTime:
    """The date and the clock that a series with dates gives to a run."""
    line, steps = series.timeline, StepFunction(series, series.values)
    start = round(_first_instant(series, steps, options, clock, []))
    day = (start + steps.offset_at(start) - 60 * clock.start_minute + HOUR_S) // DAY_S
    offset_s = day * DAY_S + 60 * clock.start_minute - start
    later = line.starts > start
    moves = np.diff([offset_s, steps.offset_at(start), *line.offsets[later]])
    elapsed_s = np.append(0, line.starts[later] - start)
    changes = tuple(zip(elapsed_s[moves != 0].tolist(), moves[moves != 0].tolist(), strict=True))
    return LocalTime(EPOCH + datetime.timedelta(day), offset_s if line.zone_known else None, changes)


def _time_text(series: Series, steps: StepFunction, instant: float) -> str:
    text = clock_text(instant + steps.offset_at(instant), series.calendar in ("dates", "year"))
    return text[5:] if series.calendar == "year" else text


def _span_text(series: Series, steps: StepFunction) -> str:
    return f"from {_time_text(series, steps, steps.edges[0])} to {_time_text(series, steps, steps.edges[-1])}"


def day_on_slots(
    series: Series, values: Floats, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> Floats:
    """`values` are by interval of the series. Slots keep their length when the clocks change."""
    placed = place(series, values, options, clock, notes)
    steps, slot_edges = placed.steps, placed.start + clock.edges_s
    run = slot_edges[[0, clock.run_slots]]
    if series.calendar == "dates":
        _note_clocks(series, placed, options, clock, notes)
    if run[0] < steps.edges[0] or run[1] > steps.edges[-1]:
        raise _outside(series, steps, run)
    edges, pieces = placed.pieces(slot_edges)
    if np.isnan(pieces).any():
        pieces = _fill_gaps(series, placed, edges, pieces, run[1], options, notes)
    means = _piece_means(edges, pieces, slot_edges)
    if not np.isnan(means).any():
        return means
    known = int(np.isnan(means).argmax())
    end = _time_text(series, steps, placed.source(slot_edges)[known])
    notes.append(f"The look-ahead passes the end of the data at {end}, after which their last day repeats.")
    day_before = placed.means(placed.start + clock.edges_s[1] * np.arange(-clock.slots_a_day, 1))
    return with_last_day_repeated(means[:known], clock, day_before)


def first_slot_place(series: Series, options: SeriesOptions, clock: SlotClock) -> str:
    """Where in the file the run begins."""
    placed, starts = place(series, series.values, options, clock, []), series.timeline.starts
    instant = float(placed.source(np.array(placed.start)))
    if placed.steps.period_s:
        instant = starts[0] + (instant - starts[0]) % placed.steps.period_s
    return series.place(max(int(np.searchsorted(starts, instant, side="right")) - 1, 0))


def _note_clocks(
    series: Series, placed: PlacedRun, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> None:
    own = local_time_of(series, options, clock).changes_before(clock.run_s)
    if sum(shift_s for at_s, shift_s in own if at_s) and not clock.run_s % DAY_S:
        end = _time_text(series, placed.steps, placed.start + clock.run_s)
        notes.append(
            f"The clocks change during the run, and the slots keep their length, so it ends at {end}."
        )
    held_s = series.timeline.starts[-1] - placed.start
    if clock.local.date and own != clock.local.changes_before(min(clock.run_s, held_s + 1)):
        notes.append(
            "Its clocks do not change when the run's do. Its values follow each other as time passes, so"
            " they are an hour off the run's clock for a while."
        )


def _outside(series: Series, steps: StepFunction, run: Floats) -> InputError:
    held_h, needed_h = (np.ptp(edges) / HOUR_S for edges in (steps.edges, run))
    if held_h < needed_h:
        short = "less than a day" if held_h < DAY_S / HOUR_S <= needed_h else "too few"
        problem = f"the file holds {held_h:g} hours, {short}, and the slots need {needed_h:g}"
        return refuse(series.file, "", problem, "export a longer period, or shorten `horizon`")
    first, last = (_time_text(series, steps, edge) for edge in run)
    problem = f"the slots run from {first} to {last}, but the file {_span_text(series, steps)}"
    return refuse(
        series.file, "", problem, "choose another `date` or `horizon.start`, or export a longer period"
    )


def _fill_gaps(
    series: Series,
    placed: PlacedRun,
    edges: Floats,
    pieces: Floats,
    run_end: float,
    options: SeriesOptions,
    notes: list[str],
) -> Floats:
    """A gap that cannot be filled is a fault inside the run. After it, the data end there."""
    steps = placed.steps
    known = ~np.isnan(steps.values)
    starts, ends = steps.edges[:-1][known], steps.edges[1:][known]
    empty = np.flatnonzero(np.isnan(pieces))
    middles = placed.source((edges[empty] + edges[empty + 1]) / 2)
    filled = pieces.copy()
    filled[empty] = np.interp(middles, (starts + ends) / 2, steps.values[known])
    afters = np.searchsorted(starts, middles)
    for index in np.flatnonzero(np.diff(afters, prepend=-1)):
        after, piece = afters[index], empty[index]
        between = 0 < after < len(starts)
        first = ends[after - 1] if after else steps.edges[0]
        last = starts[after] if after < len(starts) else steps.edges[-1]
        gap = f"{series.column!r} has no value from {_time_text(series, steps, first)}"
        gap += f" to {_time_text(series, steps, last)}"
        near = min(int(np.searchsorted(steps.line.starts, first)), len(steps.line.starts) - 1)
        if between and last - first <= 60 * options.fill_gaps_minutes:
            notes.append(f"{gap}; a straight line fills the gap.")
        elif edges[piece] >= run_end:
            filled[piece:] = np.nan
            break
        elif near in steps.line.clashes:
            raise InputError([steps.line.clashes[near]])
        else:
            short = between and last - first <= DAY_S
            fill = f", set `fill_gaps_minutes` to {(last - first) / 60:g}" if short else ""
            line = f"near {series.place(near)}"
            raise refuse(series.file, line, gap, f"fill in the values{fill}, or choose another `date`")
    return filled
