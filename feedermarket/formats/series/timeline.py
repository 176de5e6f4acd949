"""Rows of clock times as intervals on a line of time that neither skips nor repeats."""

import datetime
from dataclasses import dataclass, field, replace

import numpy as np

from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.files.table import InputTable
from feedermarket.formats.series import columns, timestamps
from feedermarket.formats.series.columns import label
from feedermarket.formats.series.options import SeriesOptions, StampedEnd
from feedermarket.formats.series.time_columns import Times, counted_to_clock
from feedermarket.formats.series.times import clock_offsets
from feedermarket.formats.series.timestamps import DAY_S, FIVE_MINUTES_S, HOUR_S
from feedermarket.messages.arrays import Bools, Floats, Ints

_LATE = 1.5
"""A row up to this many steps after the last is a logger's jitter, and no gap."""
_RUN_ROWS = 12
"""So many rows at one spacing, over most of a day, are a change of step and not a string of gaps."""
_STRAY_SHARE = 0.02
"""If no more of the rows clash, they are slips, and no second series."""


@dataclass(frozen=True)
class Timeline:
    """Arrays by interval, in order of time. Times are in seconds, and are UTC if `zone_known`."""

    starts: Ints
    lengths: Ints
    offsets: Ints
    """Added to a start, this gives the time on the market's clock."""
    rows: Ints
    step_s: int
    zone_known: bool
    stamps: StampedEnd | None = None
    """Which end the file's times name. None where nothing says so, and they are taken as starts."""
    clashes: dict[int, Fault] = field(default_factory=dict)
    """The intervals whose value the file contradicts. They are gaps, and faults if a run needs them."""


def clock_text(clock_s: float, dated: bool = True) -> str:
    time = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(clock_s))
    return f"{time:%Y-%m-%d %H:%M}" if dated else f"{time:%H:%M}"


def build_timeline(
    table: InputTable, column: int, times: Times, values: Floats, options: SeriesOptions, notes: list[str]
) -> Timeline:
    columns.refuse_positions(table, times.clock)
    rows = np.arange(len(values))
    if np.sign(np.diff(times.clock)).sum() < 0:  # Newest first, which also swaps a repeated hour's rows.
        rows = rows[::-1]
    if times.sequence is not None:
        rows = rows[np.lexsort((times.sequence[rows], times.clock[rows]))]
    clock = times.clock[rows] if times.dated else _across_midnight(times.clock[rows])
    if np.ptp(clock) > max(int(np.ptp(times.clock)), DAY_S):  # The times of day come again.
        days = int(np.ptp(clock) // DAY_S + 1)
        columns.refuse_labelled_days(table, (column, *times.columns), times.clock, days, options.lenient)
        notes.append(f"The times of day come again without dates, and are read as {days} days in a row.")
    times = replace(times, clock=clock, offsets=None if times.offsets is None else times.offsets[rows])
    step_s = _usual_step(clock, table, options)
    stamps = _stamped_end(times, step_s, table, options, notes)
    at_end = stamps == "end" and not times.numbered
    if times.days is not None and times.offsets is None and not times.typical:
        dates, lead_s = times.days[rows], step_s * at_end
        changes = timestamps.changes_by_day(options.file_timezone, clock, step_s, table.grid.file)
        seconds = clock - lead_s - dates * DAY_S
        kept, starts = counted_to_clock(
            dates, seconds, ~np.isnan(values[rows]), step_s, changes, times.numbered
        )
        rows, clock = rows[kept], starts + lead_s
        times = replace(times, clock=clock, days=dates[kept])
    else:
        times = replace(times, days=None)
    has_value = ~np.isnan(values[rows])
    # Across a change of the clock, some publishers name an end by the old clock and some by the new.
    placings = [_place(times, lead, has_value, step_s, table, options) for lead in {step_s * at_end, 0}]
    placed = min(placings, key=lambda placing: placing.flaws(has_value, step_s))
    # A meter that follows the clock may still list the skipped hour, with nothing in it.
    if (unplaced := placed.skipped & has_value).any() and not placed.shown and values[rows[unplaced]].any():
        row = rows[np.argmax(unplaced)]
        problem = f"the clocks of {options.file_timezone} skip this time"
        fix = "if the file ignores daylight saving, set `file_timezone` to an offset such as UTC+1"
        raise InputError([table.fault(row, None, problem, fix)])
    notes += placed.notes
    if unplaced.any():
        place = table.grid.place(table.lines[rows[unplaced.argmax()]])
        notes.append(f"Values at times that the clocks skip are not used, as in {place}.")
    order = np.flatnonzero(~placed.skipped)
    order = order[np.lexsort((~has_value[order], placed.instants[order]))]
    order, clashes = _without_repeats(order, placed.instants, rows, values, table, column, times, notes)
    if len(order) == (~placed.skipped).sum():
        columns.check_subjects(table, (column, *times.columns), bool(times.columns), notes)
    instants = placed.instants[order]
    lengths = _lengths(-instants[::-1], step_s)[::-1] if at_end else _lengths(instants, step_s)
    if times.spans_s is not None and not at_end:
        lengths = _stated_lengths(instants, clock[order], times.spans_s[rows[order]])
    elif not times.dated and not at_end and _is_timetable(instants, step_s):
        lengths = np.diff(instants, append=instants[0] + DAY_S)
        notes.append("The times are unevenly spaced, so each value holds until the next.")
    starts = instants - lengths * at_end
    offsets = market_offsets(starts, placed.offsets[order], placed.zone_known, table, options)
    if not (options.timezone or options.lenient):
        offsets = clock_offsets(starts, offsets, table)
    return Timeline(starts, lengths, offsets, rows[order], step_s, placed.zone_known, stamps, clashes)


def market_offsets(
    utc: Ints, offsets: Ints, zone_known: bool, table: InputTable, options: SeriesOptions
) -> Ints:
    """The offsets of `timezone` if that is set, or else the file's own."""
    if not options.timezone:
        return offsets
    if not zone_known:
        problem = f"the times do not state their zone, so they cannot be converted to {options.timezone}"
        raise refuse(table.grid.file, "", problem, "set `file_timezone`, or remove `timezone`")
    return timestamps.offsets_at(timestamps.find_zone(options.timezone, table.grid.file, "timezone"), utc)


def _across_midnight(clock: Ints) -> Ints:
    """Times of day that fall back by half a day or more have passed midnight."""
    return clock + DAY_S * np.cumsum(np.ediff1d(clock, to_begin=0) <= -DAY_S // 2)


def _usual_step(clock: Ints, table: InputTable, options: SeriesOptions) -> int:
    spacings = np.diff(np.unique(clock).astype(np.int64))
    if not len(spacings):
        if options.step_minutes:
            return max(round(options.step_minutes * 60), 1)
        problem = "every row has the same time, so the length of an interval is unknown"
        raise refuse(table.grid.file, "", problem, "set `time_column` or `step_minutes`")
    minutes = 60 * ((spacings + 30) // 60)
    distinct, counts = np.unique(minutes if np.median(spacings) >= 55 else spacings, return_counts=True)
    step_s = max(int(distinct[counts.argmax()]), 1)
    if options.step_minutes and round(options.step_minutes * 60) != step_s:
        problem = f"the times are {step_s / 60:g} minutes apart, not {options.step_minutes:g}"
        raise refuse(table.grid.file, "", problem, "remove `step_minutes`; values are resampled to the slots")
    return step_s


def _stamped_end(
    times: Times, step_s: int, table: InputTable, options: SeriesOptions, notes: list[str]
) -> StampedEnd | None:
    stamps = times.stamps if times.numbered else options.stamps or times.stamps
    if stamps is None:
        doubt = times.doubt
        if times.clock.min() % DAY_S == step_s and times.clock.max() % DAY_S == 0:
            if not times.dated or step_s != HOUR_S:
                notes.append("The times fill whole days only as ends of intervals; `stamps` overrules that.")
                return "end"
            # A year of UTC on a clock one hour ahead looks the same as a year of hour-ending times.
            doubt = "the times run from 01:00 to 00:00"
        if doubt:
            interval = "hour" if step_s == HOUR_S else "interval"
            problem = f"{doubt}, so each time may name the end of its {interval} or the start"
            place = f"column {label(table, times.columns[-1])!r}"
            raise refuse(table.grid.file, place, problem, "set `stamps` to end or start")
    if stamps != "end" and not times.numbered and step_s == HOUR_S and times.clock[0] % HOUR_S >= 60:
        notes.append(f"Each value holds for the hour from {times.clock[0] % HOUR_S // 60} minutes past.")
    return stamps


@dataclass(frozen=True)
class _Placing:
    instants: Ints
    offsets: Ints
    skipped: Bools
    zone_known: bool
    notes: tuple[str, ...] = ()
    shown: tuple[timestamps.Change, ...] = ()
    """The changes of the clock that the rows show."""

    def flaws(self, has_value: Bools, step_s: int) -> tuple[int, int]:
        uneven = np.diff(np.sort(self.instants[~self.skipped])) != step_s
        misplaced = sum(change.late_s != 0 for change in self.shown)
        return int(uneven.sum() + (self.skipped & has_value).sum()), misplaced


def _place(
    times: Times, lead_s: int, has_value: Bools, step_s: int, table: InputTable, options: SeriesOptions
) -> _Placing:
    """Each row's instant, with changes of the clock looked for `lead_s` before its time."""
    clock, none = times.clock - lead_s, np.zeros(len(times.clock), bool)
    if not times.dated or times.typical:
        return _Placing(times.clock, np.zeros_like(clock), none, False)
    if times.offsets is not None:
        note = (
            "The times state their own zone, so `file_timezone` is not used." if options.file_timezone else ""
        )
        if not times.offsets.any() and not options.timezone:
            note = timestamps.ON_UTC_NOTE
        return _Placing(times.clock - times.offsets, times.offsets, none, True, (note,) if note else ())
    if not options.file_timezone:
        shown = timestamps.changes_guessed(clock, has_value, step_s)
        shifts, skipped = timestamps.follow_changes(clock, shown)
        return _Placing(times.clock - shifts, shifts, skipped, False, _change_notes(shown), tuple(shown))
    zone = timestamps.find_zone(options.file_timezone, table.grid.file, "file_timezone")
    if not times.columns:  # Equal steps from `first_time` go on as time passes.
        instants = clock - timestamps.offsets_on_clock(zone, clock[:1])
        return _Placing(instants, timestamps.offsets_at(zone, instants), none, True)
    shown = timestamps.changes_shown(zone, clock, has_value, step_s)
    written = {change.utc: change for change in (*timestamps.changes(zone, clock), *shown)}
    shifts, skipped = timestamps.follow_changes(clock, list(written.values()))
    instants = times.clock - shifts - timestamps.offset_s(zone, clock.min() - 2 * DAY_S)
    notes = _change_notes([change for change in shown if change.late_s])
    return _Placing(
        instants, timestamps.offsets_at(zone, instants - lead_s), skipped, True, notes, tuple(shown)
    )


def _change_notes(changes: list[timestamps.Change]) -> tuple[str, ...]:
    dates = ", ".join(clock_text(change.first)[:10] for change in changes)
    note = f"Daylight saving skips or repeats an hour on {dates}."
    if any(change.late_s for change in changes):
        note += (
            " The file has it an hour off the legal one; if that is because its times are ends, set `stamps`."
        )
    return (note,) if changes else ()


def _without_repeats(
    order: Ints,
    instants: Ints,
    rows: Ints,
    values: Floats,
    table: InputTable,
    column: int,
    times: Times,
    notes: list[str],
) -> tuple[Ints, dict[int, Fault]]:
    """Drops a row that repeats another's time. Two values for one time spoil it, and many such the file."""
    again = np.concatenate([[False], np.diff(instants[order]) == 0])
    ordered = values[rows[order]]
    clash = np.flatnonzero(again & ~np.isnan(ordered) & (ordered != np.roll(ordered, 1)))
    used = (column, *times.columns)

    def fault(at: int, fix: str = "") -> Fault:
        earlier, later = sorted(rows[order[at - 1 : at + 1]])
        problem = f"this row has the same time as {table.grid.place(table.lines[earlier])}, and another value"
        return table.fault(later, None, problem, fix or columns.how_to_part(table, earlier, later, used))

    if len(clash) > _STRAY_SHARE * len(order) * times.dated:
        raise InputError([fault(clash[0])])
    if len(rivals := _gaps_of_another(table, rows[order], again, np.isnan(ordered), used)):
        raise InputError([fault(rivals[0])])
    if repeated := again.sum() - len(clash):
        notes.append(f"{repeated} rows repeat an earlier row, and count once.")
    if not len(clash):
        return order[~again], {}
    first, intervals = fault(clash[0]), np.cumsum(~again) - 1
    notes.append(
        f"In {first.place}, {first.problem}. Such times are gaps, of which the file has {len(clash)}."
    )
    clashes: dict[int, Fault] = {}
    for at in clash.tolist():
        spoiled = [at]
        if times.days is not None and np.ptp(days := times.days[order[at - 1 : at + 1]]):
            # A day that runs into the next may have an hour too many anywhere.
            spoiled += np.flatnonzero(times.days[order] == days.min()).tolist()
        clashes |= dict.fromkeys(intervals[spoiled].tolist(), fault(at, first.fix))
    return order[~again], clashes


def _gaps_of_another(
    table: InputTable, rows: Ints, again: Bools, empty: Bools, used: tuple[int, ...]
) -> Ints:
    """The first empty repeat under a label that has values at other times, whose gap a rival would fill."""
    valued: dict[int, set[str]] = {}
    for at in np.flatnonzero(again & empty & ~np.roll(empty, 1)):
        column = columns.parting_column(table, rows[at], rows[at - 1], used)
        if column is not None and table.rows[rows[at]][column]:
            if column not in valued:
                valued[column] = {table.rows[row][column] for row in rows[~empty]}
            if table.rows[rows[at]][column] in valued[column]:
                return np.array([at])
    return np.empty(0, np.int64)


def _is_timetable(starts: Ints, step_s: int) -> bool:
    """Whether the rows are the few times of day at which a value changes, as in a time-of-use tariff."""
    spacings = np.diff(starts)
    few = 2 < len(starts) < _RUN_ROWS and starts[0] == 0 and starts[-1] < DAY_S
    return bool(few and (np.abs(spacings - step_s) >= 60).sum() >= len(spacings) / 2)


def _stated_lengths(instants: Ints, clock: Ints, spans_s: Ints) -> Ints:
    """A row that reaches the next one by the clock ends there. Ends such as 06:59 stop a minute short."""
    short_s = -(clock + spans_s) % FIVE_MINUTES_S
    spans_s = spans_s + np.where(short_s <= 60, short_s, 0)
    return np.append(np.where(spans_s[:-1] >= np.diff(clock), np.diff(instants), spans_s[:-1]), spans_s[-1])


def _lengths(starts: Ints, step_s: int) -> Ints:
    """An interval lasts until the next, or for one step if that is further off."""
    spacings = np.diff(starts)
    if not len(spacings):
        return np.array([step_s])
    run = np.concatenate([[0], np.cumsum(np.diff(spacings) != 0)])
    run_rows = np.bincount(run)[run]
    steady = (run_rows >= _RUN_ROWS) & (run_rows * spacings >= DAY_S - 2 * HOUR_S)
    last_steady = np.maximum.accumulate(np.where(steady, np.arange(len(spacings)), -1))
    steps = np.where(last_steady >= 0, spacings[last_steady], step_s)
    lengths = np.where(spacings < _LATE * steps, spacings, steps)
    # The last row has no next: it lasts as long as the two before it, if they agree.
    return np.append(lengths, lengths[-1] if len(lengths) > 1 and lengths[-1] == lengths[-2] else steps[-1])
