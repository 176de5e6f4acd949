"""Reads one column of a file as values with a unit on a line of time."""

import datetime
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from feedermarket.errors import InputError, refuse
from feedermarket.formats.files.grid import CellGrid
from feedermarket.formats.files.numbers import is_number
from feedermarket.formats.files.table import InputTable
from feedermarket.formats.series import names, table_shape, timestamps
from feedermarket.formats.series.columns import (
    choose_rows,
    find_column,
    keep_rows,
    label,
    only_value_column,
    sample,
)
from feedermarket.formats.series.names import Unit, find_unit, unit_in_remarks
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.pages import HEADING, read_page
from feedermarket.formats.series.slots import LocalTime, SlotClock
from feedermarket.formats.series.table_shape import TablePage
from feedermarket.formats.series.time_columns import (
    EPOCH,
    STAND_IN_YEARS,
    YEARS,
    TimeColumns,
    Times,
    day_numbers,
)
from feedermarket.formats.series.timeline import Timeline, build_timeline
from feedermarket.formats.series.times import read_times, refuse_other_zone, without_false_offsets
from feedermarket.formats.series.timestamps import DAY_S, HOUR_S, fixed_offset_s, parse_stamp
from feedermarket.messages.arrays import Floats, Ints

_PLAIN_VALUES = re.compile(r"values?|wert|valor|valeur|data")
"""The name of a column that leaves it to a label to say what it holds."""
_UNIT_PAIR = re.compile(rf"\W*(?:\w+ ){{0,2}}{names.UNIT.pattern}[\s:=]+(\D{{1,20}})", re.IGNORECASE)
"""A title that is a name and a value, as in `UOM,kWh`."""

CalendarKind = Literal["dates", "year", "clock", "none"]
"""What places the values: dates, their position in a whole year, times of day, or nothing."""

_TWO_NUMBERS = re.compile(r"\d[-:/. ]+\d")
_STEP_MINUTES = (1 / 60, 31 * 24 * 60)
"""From a second to a month."""
_USUAL_MINUTES = (60, 30, 15, 10, 5, 1)


@dataclass(frozen=True)
class Series:
    file: str
    column: str
    unit: Unit | None
    calendar: CalendarKind
    timeline: Timeline
    written: Floats
    """The values by row of the file, with NaN for no value."""
    lines: Ints
    time_columns: tuple[str, ...]
    form: str
    """How the file is written, in words."""
    remarks: tuple[str, ...]
    notes: tuple[str, ...]
    grid: CellGrid
    """The file's grid without its rows. It names the place of a line."""
    where: tuple[tuple[str, str], ...] = ()
    utc_offset_s: int | None = None
    """How far the clock of a typical year is ahead of UTC, if that is known."""
    unit_is_own: bool = True
    """False for a unit that may be that of another column, and so holds only if it suits the use."""

    def place(self, interval: int) -> str:
        return self.grid.place(self.lines[self.timeline.rows[interval]])

    @property
    def values(self) -> Floats:
        """The values by interval of the timeline."""
        values = self.written[self.timeline.rows]
        values[list(self.timeline.clashes)] = np.nan
        return values


def read_series(
    path: Path, options: SeriesOptions, clock: SlotClock | None = None, hint: str | None = None
) -> Series:
    """`clock` times a bare list with a value for each slot. `hint` is a pattern for the column's name."""
    try:
        status = path.stat()
        version = (status.st_ino, status.st_size, status.st_mtime_ns)
    except OSError:
        version = None  # Reading will say why.
    # Reading does not depend on the local time, which a file may itself be read to find.
    return _read_series(path, version, options, clock and replace(clock, local=LocalTime()), hint)


@lru_cache(maxsize=16)  # Many generators may share one history.
def _read_series(
    path: Path, version: object, options: SeriesOptions, clock: SlotClock | None, hint: str | None
) -> Series:
    """`version` only keeps a changed file from being taken out of the cache."""
    if options.step_minutes is not None and not _STEP_MINUTES[0] <= options.step_minutes <= _STEP_MINUTES[1]:
        problem = f"a step of {options.step_minutes:g} minutes is not between a second and a month"
        raise refuse(path, "", problem, "correct `step_minutes`")
    notes: list[str] = []
    page = read_page(path, options, notes)
    table = keep_rows(page.table, options.where)
    column, time_columns = _columns(table, options, hint, notes)
    values = table.numbers(column, np.nan)
    if np.isnan(values).all():
        fix = "choose another `column`; if it holds formulas, save the workbook again in Excel"
        raise refuse(path, f"column {label(table, column)!r}", "there are no values", fix)
    of_run = replace(
        options, date=options.date or options.run_date, timezone=options.timezone or options.run_timezone
    )
    times = None if options.lenient and options.first_time else read_times(time_columns, of_run, notes)
    if times and not times.dated and not options.first_time:
        times = _dated_by_length(times, table, of_run, notes)
    calendar: CalendarKind = "dates" if times and times.dated else "clock"
    if times is None or (not times.dated and options.first_time and options.step_minutes):
        _refuse_unread_times(table, page.remarks, column, options)
        options = replace(options, step_minutes=options.step_minutes or _implied_minutes(table, clock))
        times, calendar = _implied_times(table, options, notes)
    elif options.first_time:
        raise refuse(path, "", "the file has times of its own", "remove `first_time`")
    times = _with_remarks(without_false_offsets(times, table, of_run, notes), page, of_run, notes)
    if options.lenient:
        named = len(time_columns.of_kind("moment")) > 1 or "local time" in " ".join(time_columns.words)
        times = replace(times, doubt="", stamps=times.stamps or ("start" if named else None))
    utc_offset_s = None
    if calendar == "dates" and (clock_s := _typical_clock(times, page)) is not None:
        utc_offset_s = _typical_offset_s(times, table, of_run, notes)
        times, calendar = replace(times, clock=clock_s, offsets=None, typical=True), "year"
        if utc_offset_s is not None or options.file_timezone:  # It is converted when it is placed on the run.
            options = replace(options, timezone=None)
    if calendar == "dates":
        options = _in_run_zone(times, page, options, notes)
    if np.ptp(times.clock) > len(YEARS) * 366 * DAY_S:
        raise refuse(path, "", "the times span centuries", "correct them, or set `time_column`")
    timeline = build_timeline(table, column, times, values, options, notes)
    if calendar in ("clock", "none") and (year := _as_whole_year(timeline)):
        timeline, calendar = year, "year"
        notes.append("The values are taken as a year from midnight on 1 January, without daylight saving.")
    notes += table.encoding_notes([table.header[column]])
    unit, unit_is_own = _column_unit(table, page.remarks, column, options)
    return Series(
        file=str(path),
        column=label(table, column),
        unit=unit,
        calendar=calendar,
        timeline=timeline,
        written=values,
        lines=np.array(table.lines),
        time_columns=tuple(label(table, index) for index in times.columns),
        form=_form(table, column),
        remarks=page.remarks,
        notes=tuple(notes),
        grid=table.grid,
        where=tuple(
            (label(table, at := find_column(table, name, "where")), table.rows[0][at])
            for name in options.where
        ),
        utc_offset_s=utc_offset_s,
        unit_is_own=unit_is_own,
    )


def _columns(
    table: InputTable, options: SeriesOptions, hint: str | None, notes: list[str]
) -> tuple[int, TimeColumns]:
    """The column of values, and those that may time it."""
    column = find_column(table, options.column, "column") if options.column else None
    time_columns = TimeColumns(table, column)
    if column is None:
        column = only_value_column(table, time_columns.kinds, hint, notes, options.lenient)
    if not options.time_column:
        time_columns.keep_those_of(column)
    return column, time_columns


def _dated_by_length(times: Times, table: InputTable, options: SeriesOptions, notes: list[str]) -> Times:
    """An undated day of 23 or 25 hours is the run's own, if the clocks change on that."""
    spacings = np.diff(times.clock)
    step_s = int(np.median(spacings)) if len(spacings) else 0
    shift_s = DAY_S - len(times.clock) * step_s
    if abs(shift_s) != HOUR_S or times.clock[0] != times.clock.min() or times.clock[0] > step_s:
        return times
    if options.date:
        days = np.full_like(times.clock, (options.date - EPOCH).days)
        zone = options.file_timezone or options.timezone
        change = timestamps.changes_by_day(zone, days * DAY_S, step_s, table.grid.file).get(days[0])
        if change and change.shift_s == shift_s:
            notes.append(f"The rows have no dates, and fill the hours of {options.date}.")
            return replace(times, clock=days * DAY_S + times.clock, dated=True, days=days)
    if shift_s < 0:
        notes.append("The rows fill 25 hours. If the clocks go back on their day, set `date` to it.")
    return times


def _in_run_zone(times: Times, page: TablePage, options: SeriesOptions, notes: list[str]) -> SeriesOptions:
    """The horizon's zone stands in for `timezone`, and for `file_timezone` if the file states none."""
    zone = options.run_timezone
    if options.timezone or not zone:
        return options
    if times.offsets is not None or options.file_timezone:
        return replace(options, timezone=zone)
    refuse_other_zone(times, page, zone)
    notes.append(f"The times are taken as those of {zone}; `file_timezone` overrules that.")
    return replace(options, timezone=zone, file_timezone=zone)


def _as_whole_year(timeline: Timeline) -> Timeline | None:
    """Undated intervals that fill 365 or 366 days, in a stand-in year."""
    days = (np.ptp(timeline.starts) + timeline.lengths[-1]) / DAY_S
    if days not in STAND_IN_YEARS:
        return None
    new_year = (datetime.date(STAND_IN_YEARS[days], 1, 1) - EPOCH).days * DAY_S
    return replace(timeline, starts=timeline.starts + new_year)


def _with_remarks(times: Times, page: TablePage, options: SeriesOptions, notes: list[str]) -> Times:
    """What the titles say of the times."""
    offset_s = table_shape.utc_offset_s(page)
    unstated = times.dated and times.offsets is None and not options.file_timezone
    # Without a conversion, times stand as written. That they are UTC is worth a note even then.
    if unstated and offset_s is not None and (options.timezone or not offset_s or page.table.grid.is_json):
        times = replace(times, offsets=np.full_like(times.clock, offset_s))
        if options.timezone:
            zone = datetime.timezone(datetime.timedelta(seconds=offset_s))
            notes.append(f"This publisher's times are in {zone}; `file_timezone` overrules that.")
    said = [remark for remark in page.remarks if names.ENDS_IN_TITLE.search(names.words(remark))]
    return replace(times, doubt=f"a title says {said[0][:80]!r}") if said else times


def _refuse_unread_times(
    table: InputTable, remarks: tuple[str, ...], column: int, options: SeriesOptions
) -> None:
    """Values are placed by their order alone only if nothing in the file speaks against that."""
    for index in range(len(table.header)):
        cells = set(sample(table, index))
        looks_like_times = len(cells) > 1 and all(
            _TWO_NUMBERS.search(cell) and not is_number(cell) for cell in cells
        )
        if index != column and looks_like_times and not options.first_time:
            problem = f"{table.rows[0][index][:60]!r} looks like a time, but not in a known form"
            fix = "write times as 2024-01-31 18:00, or set `first_time` and `step_minutes` in their place"
            raise InputError([table.fault(0, index, problem, fix)])
    facts = [remark.partition(": ") for remark in remarks]
    dated = [f"{key}: {fact}" for key, _, fact in facts if parse_stamp(fact) and "version" not in key.lower()]
    if table.grid.is_json and dated and not options.first_time:
        problem = f"the values have no times of their own, and stand beside {dated[0][:80]!r}"
        raise refuse(table.grid.file, "", problem, "set `first_time` and `step_minutes`")
    spacing = np.diff(table.lines)
    if options.step_minutes and not options.where and len(set(spacing)) > 1:
        place = table.grid.place(table.lines[np.argmax(spacing > spacing.min())] + 1)
        problem = "a row is empty, and without times that would shift every later value"
        raise refuse(table.grid.file, place, problem, "remove the row, or write NaN for a missing value")


def _implied_minutes(table: InputTable, clock: SlotClock | None) -> float:
    if clock and clock.run_slots == len(table):
        return clock.slot_minutes
    for minutes in _USUAL_MINUTES:
        if len(table) * minutes * 60 / DAY_S in (1, *STAND_IN_YEARS):
            return minutes
    if clock and clock.run_slots < len(table) <= clock.slots:
        return clock.slot_minutes
    slots = f"the {clock.run_slots} slots, " if clock else ""
    problem = f"there are no times, and {len(table)} values do not fill {slots}a day or a year"
    raise refuse(
        table.grid.file, "", problem, "add a column of times, or set `step_minutes` and `first_time`"
    )


def _implied_times(table: InputTable, options: SeriesOptions, notes: list[str]) -> tuple[Times, CalendarKind]:
    assert options.step_minutes is not None
    elapsed = np.round(np.arange(len(table)) * options.step_minutes * 60).astype(np.int64)
    if not options.first_time:
        return Times(elapsed, False, (), stamps="start", numbered=True), "none"
    first = parse_stamp(options.first_time)
    if first is None:
        problem = f"{options.first_time!r} is not a time"
        raise refuse(table.grid.file, "", problem, "set `first_time` to HH:MM or YYYY-MM-DD HH:MM")
    if first.date:
        elapsed += DAY_S * day_numbers(table, 0, [first.date], options, notes)[0]
    times = Times(elapsed + (first.second or 0), bool(first.date), (), stamps="start", numbered=True)
    return times, "dates" if first.date else "clock"


def _form(table: InputTable, column: int) -> str:
    grid = table.grid
    if grid.is_json:
        return "JSON"
    if grid.sheet:
        return f"sheet {grid.sheet!r}"
    separator = f"separator {grid.separator!r}" if grid.separator else "one column"
    return f"{grid.encoding}, {separator}, decimal mark {table.decimal_mark(column)!r}"


def _column_unit(
    table: InputTable, remarks: tuple[str, ...], column: int, options: SeriesOptions
) -> tuple[Unit | None, bool]:
    """The unit, and whether it surely is this column's. One that is stated for the table may be another's."""
    if options.unit is not None and find_unit(options.unit) is None:
        fix = "set `unit` to one such as EUR/MWh, ct/kWh, kW, MWh, share, %, C or F"
        raise refuse(table.grid.file, "", f"the unit {options.unit!r} is not known", fix)
    if unit := find_unit(options.unit or table.header[column]):
        return unit, True
    if unit := _unit_beside(table, remarks, column, options.lenient):
        # Prices beside kWh would be read a thousand times too low without it.
        return unit, not options.lenient or unit.name == "kWh"
    paired = {find_unit(match[1]) for remark in remarks if (match := _UNIT_PAIR.fullmatch(remark))} - {None}
    return paired.pop() if len(paired) == 1 and not table.grid.is_json else None, False


def _unit_beside(table: InputTable, remarks: tuple[str, ...], column: int, lenient: bool) -> Unit | None:
    """A column's unit as the rows state it, or else the titles."""
    name, stated = table.header[column], _stated_in_rows(table, column, lenient)
    in_remarks = unit_in_remarks(name, remarks)
    if not stated:
        return in_remarks
    currency = table.cells("currency")[0] if "currency" in table else ""
    words = names.words(f"{name} {stated}")
    if names.AMOUNT.search(words) or not (currency or names.PRICE.search(words)):
        return find_unit(f"{name} {stated}")
    if (energy := find_unit(stated)) and energy.quantity == "energy":  # Beside a price, MWh means per MWh.
        titled = in_remarks and in_remarks.quantity == "price"
        return in_remarks if titled else find_unit(f"{currency} {name} per {energy.name}")
    return find_unit(f"{currency} {name} {stated}")


def _stated_in_rows(table: InputTable, column: int, lenient: bool) -> str:
    """The unit in a column of units, or in the labels of values that have no name of their own."""
    name, own = table.header[column], names.words(table.header[column])
    plain = bool(_PLAIN_VALUES.fullmatch(own))
    for index, header in enumerate(table.header):
        words = names.words(header)
        of_units = names.UNIT.search(words) and set(names.UNIT.sub("", words).split()) <= set(own.split())
        of_labels = header == HEADING or (plain and not is_number(table.rows[0][index]))
        if index == column or not (of_units or of_labels):
            continue
        # A label names its unit in brackets or after "in", where a node may be called MW or PU.
        cells = dict.fromkeys(table.cells(index))
        texts = [cell for cell in cells if cell and (of_units or re.search(r"[(\[/]| in ", cell))]
        units = {text: unit for text in texts if (unit := find_unit(f"{name} {text}"))}
        # A unit in only some of the labels or headings is part of a comment.
        throughout = of_units or all(cell in units for cell in cells if cell or header == HEADING)
        if len(set(units.values())) > 1 and (throughout or not lenient):
            row = table.cells(index).index(texts[-1])
            raise InputError(
                [table.fault(row, index, "the rows have different units", choose_rows(table, index))]
            )
        if units and throughout:
            return units.popitem()[0]
    return ""


def _typical_clock(times: Times, page: TablePage) -> Ints | None:
    """The times in a stand-in year, or None for real dates."""
    if times.typical:
        return times.clock
    return _as_one_year(times.clock, table_shape.names_typical_year(page.remarks)) if times.columns else None


def _typical_offset_s(
    times: Times, table: InputTable, options: SeriesOptions, notes: list[str]
) -> int | None:
    """A typical year is converted only from a clock without daylight saving, whose days vary by year."""
    notes.append("The dates are those of a typical year, and are read by month and day.")
    if times.offsets is not None and not np.ptp(times.offsets):
        if not times.offsets[0] and not options.timezone:
            notes.append(timestamps.ON_UTC_NOTE)
        return int(times.offsets[0])
    if not options.timezone or options.file_timezone in (None, options.timezone):
        return None
    if (offset_s := fixed_offset_s(options.file_timezone or "")) is None:
        problem = f"a typical year cannot follow the daylight saving of {options.file_timezone}"
        raise refuse(table.grid.file, "", problem, "set `file_timezone` to an offset such as UTC-5")
    return offset_s


def _as_one_year(clock: Ints, declared: bool) -> Ints | None:
    """A `declared` file calls itself typical. Any other must show it by its dates."""
    # The midnight that ends a month's last hour belongs to that month, and so to its year.
    since_last = np.ediff1d(clock, to_begin=0)
    closing = (clock % DAY_S == 0) & (since_last > 0) & (since_last <= HOUR_S)
    days, seconds = np.divmod(clock - closing, DAY_S)
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    month, day = months.astype(np.int64) % 12, (dates - months).astype(np.int64)
    year = STAND_IN_YEARS[366 if ((month == 1) & (day == 28)).any() else 365]
    folded = (np.datetime64(f"{year}-01") + month).astype("datetime64[D]").astype(np.int64) + day
    inside = clock % DAY_S > 0 if (clock % DAY_S).any() else np.ones(len(clock), bool)
    real, first_rows = np.unique(days[inside], return_index=True)
    named = folded[inside][first_rows]
    if len(real) < 2 or len(np.unique(named)) < len(real):
        return None  # Some day of the year is there twice.
    by_name = np.argsort(named)
    seams = (np.diff(named[by_name]) == 1) & (np.abs(np.diff(real[by_name])) > 2)
    # Twelve real months from July also meet at such a seam, but in real time they have no gap.
    in_file_order = (np.diff(first_rows[by_name]) > 0).all() and (np.diff(real) > 2).any()
    if not declared and not (seams.any() and (np.ptp(real) > 366 or in_file_order)):
        return None
    return folded * DAY_S + seconds + closing
