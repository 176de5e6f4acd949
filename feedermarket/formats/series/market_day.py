"""A series as a mean for each slot of a run, and of the look-ahead past its end."""

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.placing import local_time_of, place, span_text, time_text
from feedermarket.formats.series.reading.series import Series
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S
from feedermarket.formats.series.slots import SlotClock, with_last_day_repeated
from feedermarket.formats.series.steps import Placement, StepFunction, piece_means
from feedermarket.messages.arrays import Floats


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
    means = piece_means(edges, pieces, slot_edges)
    if not np.isnan(means).any():
        return means
    known = int(np.isnan(means).argmax())
    end = time_text(series, steps, placed.source(slot_edges)[known])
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
    series: Series, placed: Placement, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> None:
    own = local_time_of(series, options, clock).changes_before(clock.run_s)
    if sum(shift_s for at_s, shift_s in own if at_s) and not clock.run_s % DAY_S:
        end = time_text(series, placed.steps, placed.start + clock.run_s)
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
    first, last = (time_text(series, steps, edge) for edge in run)
    problem = f"the slots run from {first} to {last}, but the file {span_text(series, steps)}"
    return refuse(
        series.file, "", problem, "choose another `date` or `horizon.start`, or export a longer period"
    )


def _fill_gaps(
    series: Series,
    placed: Placement,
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
        gap = f"{series.column!r} has no value from {time_text(series, steps, first)}"
        gap += f" to {time_text(series, steps, last)}"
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
