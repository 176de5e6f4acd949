"""Where in a series a run begins, and how it goes on through a typical day or year."""

import calendar
import datetime

import numpy as np

from feedermarket.errors import refuse
from feedermarket.formats.series.local_time import LocalTime
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import zones
from feedermarket.formats.series.reading.dates import EPOCH
from feedermarket.formats.series.reading.series import Series
from feedermarket.formats.series.reading.stamps import DAY_S, HOUR_S
from feedermarket.formats.series.reading.timeline import clock_text
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.steps import Placement, StepFunction
from feedermarket.messages.arrays import Floats


def place(
    series: Series, values: Floats, options: SeriesOptions, clock: SlotClock, notes: list[str]
) -> Placement:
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
        return Placement(steps, start, np.empty(0), np.zeros(1))
    first, last = min(start, sources.min()) if period_s else start, max(end, sources.max() + HOUR_S)
    if first < steps.edges[0] or last > steps.edges[-1]:
        steps.repeat(last, period_s)
    shifts = (sources - times)[max(int(np.searchsorted(times, start, side="right")) - 1, 0) :]
    jumped = np.flatnonzero(np.diff(shifts)) + 1
    return Placement(steps, start, times[-len(shifts) :][jumped], shifts[[0, *jumped]])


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
    zone = zones.find_zone(name, series.file, "timezone")
    date = options.date or options.run_date
    local = (((date - EPOCH).days if date else start // DAY_S) * DAY_S + since_midnight).astype(np.int64)
    return zones.offsets_on_clock(zone, local).astype(float) - series.utc_offset_s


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
    """In a typical year. One without a leap day gives 28 February for it."""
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
        problem = f"the file runs {span_text(series, steps)}, which is more than one market day"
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


def time_text(series: Series, steps: StepFunction, instant: float) -> str:
    text = clock_text(instant + steps.offset_at(instant), series.calendar in ("dates", "year"))
    return text[5:] if series.calendar == "year" else text


def span_text(series: Series, steps: StepFunction) -> str:
    return f"from {time_text(series, steps, steps.edges[0])} to {time_text(series, steps, steps.edges[-1])}"
