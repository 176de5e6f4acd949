"""One market day of a series, as a mean for each slot."""

import calendar
import datetime

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading.dates import EPOCH
from feedermarket.formats.series.reading.series import Series
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S
from feedermarket.formats.series.reading.timeline import clock_text
from feedermarket.formats.series.slots import SlotClock, interval_means
from feedermarket.messages.arrays import Floats


class StepFunction:
    """A series' values over time, in seconds, with NaN wherever it has none."""

    def __init__(self, series: Series, values: Floats) -> None:
        line = series.timeline
        self.line = line
        self.edges = np.union1d(line.starts, line.starts + line.lengths).astype(float)
        self.values = np.full(len(self.edges) - 1, np.nan)
        self.values[np.searchsorted(self.edges, line.starts)] = values
        self._offsets = np.unique(line.offsets)[::-1]

    def offset_at(self, instant: float) -> int:
        return int(
            self.line.offsets[max(int(np.searchsorted(self.line.starts, instant, side="right")) - 1, 0)]
        )

    def instant_of(self, clock_s: float) -> float:
        """The first time that the clock shows this. For a time that it skips, an hour later."""
        fitting = (offset for offset in self._offsets if self.offset_at(clock_s - offset) == offset)
        return float(clock_s - next(fitting, self._offsets[-1]))

    def pieces(self, slot_edges: Floats) -> tuple[Floats, Floats]:
        """The edges and values of the pieces into which both the steps and the slots cut the slots' span."""
        first, last = np.searchsorted(self.edges, slot_edges[[0, -1]])
        edges = np.union1d(slot_edges, self.edges[first:last])
        step = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        inside = (step >= 0) & (step < len(self.values))
        return edges, np.where(inside, self.values[np.clip(step, 0, len(self.values) - 1)], np.nan)

    def means(self, slot_edges: Floats) -> Floats:
        """NaN for a slot with a gap."""
        edges, values = self.pieces(slot_edges)
        gaps = interval_means(edges, np.isnan(values) * 1.0, slot_edges) > 0
        return np.where(gaps, np.nan, interval_means(edges, np.nan_to_num(values), slot_edges))


def day_on_slots(
    series: Series, values: Floats, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> Floats:
    """`values` are by interval of the series. Slots keep their length when the clocks change."""
    steps = StepFunction(series, values)
    start = first_instant(series, steps, options, clock, notes)
    slot_edges = start + elapsed_s(clock)
    if _holds_one_day(series, steps, start) and (
        slot_edges[0] < steps.edges[0] or slot_edges[-1] > steps.edges[-1]
    ):
        steps.edges, steps.values = _repeated(steps, slot_edges[-1])
        notes.append("The file holds a single day, which repeats to cover the slots outside it.")
    if steps.offset_at(slot_edges[0]) != steps.offset_at(slot_edges[-1] - 1):
        end = _time_text(series, steps, slot_edges[-1])
        notes.append(
            f"The clocks change during this day, and the slots keep their length, so it ends at {end}."
        )
    if slot_edges[0] < steps.edges[0] or slot_edges[-1] > steps.edges[-1]:
        raise _outside(series, steps, slot_edges)
    edges, pieces = steps.pieces(slot_edges)
    if np.isnan(pieces).any():
        pieces = _fill_gaps(series, steps, edges, pieces, options, notes)
    return interval_means(edges, pieces, slot_edges)


def elapsed_s(clock: SlotClock) -> Floats:
    return 60.0 * clock.slot_minutes * np.arange(clock.slots + 1, dtype=np.float64)


def first_instant(
    series: Series, steps: StepFunction, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> float:
    """When the first slot starts, on the series' line of time."""
    start_s = 60 * clock.start_minute
    first_clock = steps.edges[0] + series.timeline.offsets[0]
    span_s = steps.edges[-1] - steps.edges[0]
    is_short = span_s <= max(DAY_S, elapsed_s(clock)[-1]) + HOUR_S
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
    date = options.date if series.calendar != "clock" else None
    if date and series.calendar == "year":
        year = (EPOCH + datetime.timedelta(first_clock // DAY_S)).year
        date = datetime.date(year, date.month, min(date.day, calendar.monthrange(year, date.month)[1]))
    if date:
        return steps.instant_of((date - EPOCH).days * DAY_S + start_s)
    # The first time at or after the file's start at which the clock shows the first slot's start.
    start = steps.instant_of(first_clock + (start_s - first_clock) % DAY_S)
    if (
        not is_short
        and series.calendar != "clock"
        and start + DAY_S + elapsed_s(clock)[-1] <= steps.edges[-1]
    ):
        problem = f"the file runs {_span_text(series, steps)}, which is more than one market day"
        raise refuse(series.file, "", problem, "set `date` to the day on which the first slot starts")
    return start


def _holds_one_day(series: Series, steps: StepFunction, start: float) -> bool:
    """Whether the series is one day by the clock, with the first slot's start inside it."""
    offsets = series.timeline.offsets
    clock_span = steps.edges[-1] + offsets[-1] - steps.edges[0] - offsets[0]
    return bool(clock_span == DAY_S and steps.edges[0] - HOUR_S < start < steps.edges[-1])


def _repeated(steps: StepFunction, until: float) -> tuple[Floats, Floats]:
    span = steps.edges[-1] - steps.edges[0]
    days = np.arange(-1, np.ceil((until - steps.edges[0]) / span))
    starts = (steps.edges[:-1] + span * days[:, None]).ravel()
    return np.append(starts, steps.edges[-1] + span * days[-1]), np.tile(steps.values, len(days))


def _time_text(series: Series, steps: StepFunction, instant: float) -> str:
    text = clock_text(instant + steps.offset_at(instant), series.calendar in ("dates", "year"))
    return text[5:] if series.calendar == "year" else text


def _span_text(series: Series, steps: StepFunction) -> str:
    return f"from {_time_text(series, steps, steps.edges[0])} to {_time_text(series, steps, steps.edges[-1])}"


def _outside(series: Series, steps: StepFunction, slot_edges: Floats) -> InputError:
    held_h, needed_h = (np.ptp(edges) / HOUR_S for edges in (steps.edges, slot_edges))
    if held_h < needed_h:
        short = "less than a day" if held_h < DAY_S / HOUR_S <= needed_h else "too few"
        problem = f"the file holds {held_h:g} hours, {short}, and the slots need {needed_h:g}"
        return refuse(series.file, "", problem, "export a longer period, or shorten `horizon`")
    first, last = (_time_text(series, steps, edge) for edge in slot_edges[[0, -1]])
    problem = f"the market day runs from {first} to {last}, but the file {_span_text(series, steps)}"
    return refuse(
        series.file, "", problem, "choose another `date` or `horizon.start`, or export a longer period"
    )


def _fill_gaps(
    series: Series,
    steps: StepFunction,
    edges: Floats,
    pieces: Floats,
    options: SeriesOptions,
    notes: list[str],
) -> Floats:
    known = ~np.isnan(steps.values)
    starts, ends = steps.edges[:-1][known], steps.edges[1:][known]
    empty = np.isnan(pieces)
    middles = (edges[:-1] + edges[1:])[empty] / 2
    for after in np.unique(np.searchsorted(starts, middles)):
        between = 0 < after < len(starts)
        first = ends[after - 1] if after else steps.edges[0]
        last = starts[after] if after < len(starts) else steps.edges[-1]
        gap = f"{series.column!r} has no value from {_time_text(series, steps, first)}"
        gap += f" to {_time_text(series, steps, last)}"
        if not between or last - first > 60 * options.fill_gaps_minutes:
            row = series.timeline.rows[
                min(np.searchsorted(steps.line.starts, first), len(steps.line.starts) - 1)
            ]
            fill = f", set `fill_gaps_minutes` to {(last - first) / 60:g}" if between else ""
            place = f"near line {series.lines[row]}"
            raise refuse(series.file, place, gap, f"fill in the values{fill}, or choose another `date`")
        notes.append(f"{gap}; a straight line fills the gap.")
    filled = pieces.copy()
    filled[empty] = np.interp(middles, (starts + ends) / 2, steps.values[known])
    return filled
