"""The clock that a run keeps: the horizon's date and zone, or else those of its first file with dates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from feedermarket.errors import InputError
from feedermarket.formats.series import uses
from feedermarket.formats.series.local_time import LocalTime
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.placing import local_time_of
from feedermarket.formats.series.reading.series import read_series
from feedermarket.formats.series.reading.stamps import DAY_S
from feedermarket.formats.series.slots import SlotClock
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.findings import Findings, Key
from feedermarket.scenario.schema.horizon import HorizonSection
from feedermarket.scenario.schema.series import TableFile, series_files

T = TypeVar("T")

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


def options_of(file: TableFile, horizon: HorizonSection | None = None) -> SeriesOptions:
    names = (field.name for field in fields(SeriesOptions))
    options = SeriesOptions(**{name: getattr(file, name) for name in names if hasattr(file, name)})
    return replace(options, run_date=horizon.date, run_timezone=horizon.timezone) if horizon else options


def read_by_version(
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


def run_clock(scenario: Scenario, findings: Findings) -> SlotClock:
    """It covers the look-ahead past the end of the run too."""
    section, horizon = scenario.horizon, scenario.horizon.planned()
    look_ahead = (
        0 if horizon.look_ahead_slots is None else horizon.look_ahead_slots + horizon.long_step_slots - 1
    )
    clock = SlotClock(
        section.start_minute, horizon.span, section.slot_minutes, horizon.span - horizon.slots, look_ahead
    )
    local = LocalTime(section.date, 0 if section.date else None)
    if not (section.date and section.zone):
        local = _of_files(scenario, clock, findings) or local
    if section.zone and local.date:
        # A history's last day is whole, wherever the run ends.
        local = LocalTime.in_zone(
            section.zone, local.date, 60 * clock.start_minute, clock.edges_s[-1] + 2 * DAY_S
        )
    elif section.zone and (files := [key for key, _ in series_files(scenario)]):
        problem = "this has no effect, since neither the horizon nor a file has a date"
        findings.add(
            ("horizon", "timezone"),
            problem,
            "remove it, or set horizon.date",
            [("horizon",), RUN_DATE, *files],
        )
    return replace(clock, local=local)


def _of_files(scenario: Scenario, clock: SlotClock, findings: Findings) -> LocalTime | None:
    def local_time(key: Key, file: TableFile, options: SeriesOptions) -> LocalTime | None:
        series = read_series(Path(file.file), options, clock, _COLUMN_NAMES.get(str(key[-1])))
        return local_time_of(series, options, clock) if series.calendar == "dates" else None

    for key, file in series_files(scenario):
        if findings.doubts(key):
            continue
        try:
            local, _ = read_by_version(partial(local_time, key, file), file, scenario)
        except InputError:  # It is reported where the file is used, and may have held the date.
            findings.doubt(RUN_DATE)
            continue
        if local and scenario.horizon.date in (None, local.date):
            return local
    return None
