"""Bundled typical days: wholesale prices, and wind and PV as a band of quantiles with a seeded actual day."""

from functools import cache
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtr

from feedermarket import bundled
from feedermarket.formats.files.table import read_table
from feedermarket.formats.series.season import BAND_PERCENTILES, ModelledPeriods
from feedermarket.formats.series.slots import (
    SEASONS,
    Season,
    SeasonChoice,
    SlotClock,
    hours_on_slots,
    interval_means,
)
from feedermarket.formats.series.uses import Weather
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import HOURS_A_DAY

RenewableKind = Literal["pv", "wind"]

PRICE_TABLE = bundled.DATA / "prices.csv"
QUANTILE_TABLE = bundled.DATA / "renewables.csv"
PERCENTILES = (0, 5, 10, 25, 50, 75, 90, 95, 100)
_BLEND_HOURS = 14 * HOURS_A_DAY
"""One season's quantiles pass into the next one's over this time, so that the output does not jump."""


def bundled_weather(
    kind: RenewableKind, season: SeasonChoice, clock: SlotClock, seed: tuple[int, ...]
) -> Weather:
    """The actual output is drawn for whole hours, so a seed gives the same weather on any slots."""
    hours = np.arange(clock.hours_touched + 1.0)
    local_h = np.floor(clock.on_local_clock(hours[:-1] + 0.5))
    quantiles = _hourly_quantiles(kind, season, clock, local_h)
    correlations = np.array([_quantiles(kind, each)[1] for each in SEASONS])
    # Seeds are padded with zeros, so a kind counted from 0 would share the stream of the bare seed.
    random = np.random.default_rng([*seed, 1 + get_args(RenewableKind).index(kind)])
    ranks = 100 * ndtr(_persistent_normals(random, correlations[clock.seasons_at(local_h, season)]))
    actual = np.array([np.interp(rank, PERCENTILES, row) for rank, row in zip(ranks, quantiles, strict=True)])
    band = (quantiles[:, PERCENTILES.index(percentile)] for percentile in BAND_PERCENTILES)
    lowest, highest, output = (interval_means(hours, each, clock.edges_h) for each in (*band, actual))
    by_slot = correlations[clock.seasons_at(clock.local_starts_h, season)]
    return Weather(lowest, highest, output, periods=_periods(actual, quantiles, by_slot, clock))


def _hourly_quantiles(kind: RenewableKind, season: SeasonChoice, clock: SlotClock, local_h: Floats) -> Floats:
    """Output in shares of capacity, by hour and percentile."""
    tables = np.array([_quantiles(kind, each)[0] for each in SEASONS])
    hour = local_h.astype(np.int64)
    half = _BLEND_HOURS // 2
    seasons = clock.seasons_at(np.arange(-half, hour.max() + half + 1.0), season)
    earlier, later = seasons[hour], seasons[hour + _BLEND_HOURS]
    # The seasons of the surrounding hours are two at most, so their sum tells how many are of the later.
    sums = np.append(0, np.cumsum(seasons))
    excess = sums[hour + _BLEND_HOURS] - sums[hour] - _BLEND_HOURS * earlier
    share = excess / np.where(later == earlier, 1, later - earlier) / _BLEND_HOURS
    old, new = tables[earlier, hour % HOURS_A_DAY], tables[later, hour % HOURS_A_DAY]
    return old + share[:, None] * (new - old)


def _periods(hourly: Floats, quantiles: Floats, correlations: Floats, clock: SlotClock) -> ModelledPeriods:
    """Hours, or slots if they are no shorter, from as near to the first midnight as they fit."""
    hours = np.arange(len(hourly) + 1.0)
    if clock.slot_hours < 1:
        edges_h, edges = hours, (60 * hours - clock.start_minute) / clock.slot_minutes
    else:
        edges = np.arange(-(clock.start_minute // clock.slot_minutes), clock.slots + 1.0)
        edges_h = (clock.start_minute + clock.slot_minutes * edges) / 60
    table = np.column_stack([interval_means(hours, column, edges_h) for column in quantiles.T])
    outputs = interval_means(hours, hourly, edges_h)
    firsts = np.flatnonzero(np.diff(correlations, prepend=np.inf))
    return ModelledPeriods(
        edges, outputs, edges_h, PERCENTILES, table, firsts, tuple(correlations[firsts].tolist())
    )


def _persistent_normals(random: np.random.Generator, correlations: Floats) -> Floats:
    """A first-order autoregression with unit variance. Each value has its correlation with the one before."""
    values = random.standard_normal(len(correlations))
    for index, correlation in enumerate(correlations.tolist()[1:], 1):
        values[index] = correlation * values[index - 1] + np.sqrt(1 - correlation**2) * values[index]
    return values


@cache
def _quantiles(kind: RenewableKind, season: Season) -> tuple[Floats, float]:
    """An array of hours by percentiles, and the correlation of one hour's normal score with the next."""
    table = read_table(QUANTILE_TABLE, ["kind", "season", "hour"])
    rows = (np.array(table.texts("kind")) == kind) & (np.array(table.texts("season")) == season)
    quantiles = np.column_stack([table.numbers(f"p{percentile}")[rows] for percentile in PERCENTILES])
    return quantiles, float(table.numbers("correlation")[rows][0])


def typical_prices(clock: SlotClock, season: SeasonChoice | None = None) -> Floats:
    """Hourly medians of German day-ahead prices in 2024, per MWh, by season or for the whole year."""
    table = read_table(PRICE_TABLE, ["hour"])
    if season is None:
        return hours_on_slots(table.numbers("year"), clock)
    midnights_h = np.arange(0.0, clock.hours_touched + HOURS_A_DAY, HOURS_A_DAY)
    days = np.array([table.numbers(each) for each in SEASONS])[clock.seasons_at(midnights_h, season)]
    return hours_on_slots(days.ravel(), clock)
