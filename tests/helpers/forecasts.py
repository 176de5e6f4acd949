"""How often the band of a rolling forecast holds the actual output."""

import datetime
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from feedermarket.errors import InputError
from feedermarket.formats.series import uses
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.reading import read_series
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.time_columns import EPOCH
from feedermarket.formats.series.timestamps import DAY_S
from feedermarket.formats.series.uses import Weather
from feedermarket.scenario.building.forecast import rolling_forecast

LEADS = (1, 3, 6)
ROUNDING = 1e-9
DARK_SHARE = 0.002
"""Meters show a little PV even at night."""


def day_clock(slot_minutes: int) -> SlotClock:
    return SlotClock(6 * 60, 24 * 60 // slot_minutes, slot_minutes)


def days_of(
    file: Path, options: SeriesOptions, clock: SlotClock, every: int
) -> Iterator[tuple[datetime.date, Weather]]:
    series = read_series(file, options, clock)
    first, last = series.timeline.starts[[0, -1]] // DAY_S
    for day in range(first, last + 1, every):
        date = EPOCH + datetime.timedelta(day)
        try:
            # Parsing the file anew for each day would take most of the time.
            with patch.object(uses, "read_series", return_value=series):
                weather = uses.read_weather(file, replace(options, date=date), clock)
        except InputError:  # The day has a gap, or runs past an end of the file.
            continue
        yield date, weather


def report(days: Iterable[Weather]) -> None:
    rows: dict[str, list[tuple[float, ...]]] = {"fixed": [], **{f"{lead} ahead": [] for lead in LEADS}}
    for weather in days:
        if (forecast := rolling_forecast(weather)) is None:
            continue
        slots = len(weather.actual)
        bands = [forecast.ahead(slot, min(max(LEADS), slots - slot)) for slot in range(slots)]
        for slot in np.flatnonzero(weather.highest > DARK_SHARE):
            actual = weather.actual[slot]
            rows["fixed"].append((actual, weather.lowest[slot], np.nan, weather.highest[slot]))
            for lead in (lead for lead in LEADS if lead <= slot + 1):
                rows[f"{lead} ahead"].append((actual, *(part[lead - 1] for part in bands[slot + 1 - lead])))
    if not rows["fixed"]:
        raise SystemExit("No day has both output and enough other days for a forecast.")
    print("band", "slots", "inside", "below", "above", "width", "bias", sep="\t")
    for name, values in rows.items():
        if values:
            actual, lowest, expected, highest = np.array(values).T
            below, above = (actual < lowest - ROUNDING).mean(), (actual > highest + ROUNDING).mean()
            shares = (f"{share:.1%}" for share in (1 - below - above, below, above))
            sizes = (f"{size.mean():.4f}" for size in (highest - lowest, expected - actual))
            print(name, len(actual), *shares, *(size.replace("nan", "-") for size in sizes), sep="\t")
