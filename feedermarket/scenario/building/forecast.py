"""Fits a rolling forecast to a plant's weather: the season's quantiles, and how normal scores persist."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from feedermarket.agents.forecast import EDGE_SCORE, Fit, Forecast, Persistence
from feedermarket.formats.series.season import (
    BAND_PERCENTILES,
    DailyPeriods,
    MeasuredPeriods,
    ModelledPeriods,
    Periods,
)
from feedermarket.formats.series.slots import interval_means
from feedermarket.formats.series.uses import Weather
from feedermarket.messages.arrays import Floats

_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
"""Finer quantiles of one season's days are mostly noise, which would pass into the scores."""
_FURTHEST_SCORE = 5.0
_KNOTS = np.array([-_FURTHEST_SCORE, *ndtri(_LEVELS), _FURTHEST_SCORE])
_MODEL_PERCENTILES = (0.1, 0.5, 1, 2.5, 7.5, 15, 20, 35, 65, 80, 85, 92.5, 97.5, 99, 99.5, 99.9)
"""A model's output is linear in the percentile, not in the score, so these knots join its own."""
_NARROWEST_BAND = 0.002
"""Within a season's band below this share of capacity, as at night, output is metering noise."""
_TIE = 1e-9
_FOLDS = 5
_DECAY_DAYS = 0.25
"""The lead at which the decay is measured. Smooth output forgets faster than its first step suggests."""
_SLOWEST_DECAY = 0.9999
_NO_PERSISTENCE = Persistence(0.0, 0.0, EDGE_SCORE, EDGE_SCORE)


def rolling_forecast(weather: Weather) -> Forecast | None:
    """A weather's forecast, or None if the history is too short, which the weather's notes say."""
    periods = weather.periods
    if periods is None:
        return None
    fits: list[Fit | None]
    if isinstance(periods, ModelledPeriods):
        first_slots, fits = periods.first_slots, [*_modelled(periods)]
    elif isinstance(periods, DailyPeriods):
        first_slots = periods.first_slots
        fits = [_measured(day) if day else None for day in map(periods.of_day, range(len(first_slots)))]
    else:
        first_slots, fits = np.zeros(1, np.int64), [_measured(periods)]
    return Forecast(first_slots, tuple(fits), weather.lowest, weather.highest) if any(fits) else None


def _fit(periods: Periods, knots: Floats, quantiles: Floats, persistence: Persistence) -> Fit:
    scores = _scores(periods.outputs, knots, quantiles)
    last_scored = np.maximum.accumulate(np.where(np.isnan(scores), -1, np.arange(len(scores))))
    return Fit(periods.edges, knots, quantiles, persistence, periods.outputs, scores, last_scored)


def _measured(periods: MeasuredPeriods) -> Fit:
    """Each day is scored against quantiles made without it, as the run's own days will be."""
    others = periods.others
    scores = np.empty_like(others)
    for fold in range(_FOLDS):
        held = np.arange(len(others)) % _FOLDS == fold
        scores[held] = _scores(others[held], _KNOTS, _quantiles(others[~held]))
    far_lag = max(round(_DECAY_DAYS * periods.before), 2)
    return _fit(periods, _KNOTS, _quantiles(others), _persistence(scores, far_lag))


def _quantiles(days: Floats) -> Floats:
    """Quantiles by period and knot. The tails go on straight, so the band can follow a record output."""
    # np.nanquantile would loop over the periods.
    ordered = np.sort(days, axis=0)
    last = np.maximum((~np.isnan(days)).sum(axis=0) - 1, 0)
    place = _LEVELS[:, None] * last
    below, above = (np.take_along_axis(ordered, end(place).astype(int), 0) for end in (np.floor, np.ceil))
    inner = below + place % 1 * (above - below)
    median = inner[len(_LEVELS) // 2]
    bottom, top = median + (inner[[0, -1]] - median) * _FURTHEST_SCORE / _KNOTS[-2]
    return np.vstack([bottom, inner, top]).T


def _scores(outputs: Floats, knots: Floats, quantiles: Floats) -> Floats:
    """NaN for an output that says nothing of the weather: unknown, at night, or shared by most days."""
    least, most = np.full(outputs.shape, knots[0]), np.full(outputs.shape, knots[0])
    for width, below, above in zip(np.diff(knots), quantiles.T[:-1], quantiles.T[1:], strict=True):
        # Rounding must not split a tie, such as that of the days at full output.
        flat = above - below < _TIE
        passed = np.clip((outputs - below) / np.where(flat, 1, above - below), 0, 1)
        least += width * np.where(flat, outputs > above + _TIE, passed)
        most += width * np.where(flat, outputs > below - _TIE, passed)
    low, high = np.abs(knots - np.array([[-EDGE_SCORE], [EDGE_SCORE]])).argmin(axis=1)
    telling = (quantiles[:, high] - quantiles[:, low] > _NARROWEST_BAND) & (ndtr(most) - ndtr(least) < 0.5)
    return np.where(telling & ~np.isnan(outputs), ndtri((ndtr(least) + ndtr(most)) / 2), np.nan)


def _persistence(scores: Floats, far_lag: int) -> Persistence:
    """The errors are counted, not derived from the correlation, since real ones have heavy tails."""
    before, after = _pairs(scores, 1)
    correlation = _correlation(before, after)
    if correlation == 0:
        return _NO_PERSISTENCE
    far = _correlation(*_pairs(scores, far_lag))
    decay = (far / correlation) ** (1 / (far_lag - 1)) if far else correlation
    below, above = np.percentile(after - correlation * before, BAND_PERCENTILES)
    return Persistence(correlation, min(decay, _SLOWEST_DECAY), max(-below, 0.0), max(above, 0.0))


def _pairs(scores: Floats, lag: int) -> tuple[Floats, Floats]:
    before, after = scores[:, :-lag], scores[:, lag:]
    both = ~np.isnan(before + after)
    return before[both], after[both]


def _correlation(before: Floats, after: Floats) -> float:
    """The correlation of scores about the season's median, or 0 if it is negative or cannot be measured."""
    size = np.sqrt((before @ before) * (after @ after))
    return max(float(before @ after / size), 0.0) if size else 0.0


def _modelled(periods: ModelledPeriods) -> Iterator[Fit]:
    """A fit for each season of a modelled weather."""
    percentiles = np.union1d(periods.percentiles[1:-1], _MODEL_PERCENTILES)
    weights = [np.interp(percentiles, periods.percentiles, unit) for unit in np.eye(len(periods.percentiles))]
    quantiles = periods.quantiles @ np.array(weights)
    for hourly_correlation in periods.hourly_correlations:
        variance, near, far = _covariances_of_means(periods, hourly_correlation)
        correlation = near / variance
        error = EDGE_SCORE * np.sqrt(1 - correlation**2)
        # A mean of hours varies less than each of them, so their quantiles are further out among its own.
        knots = ndtri(percentiles / 100) / np.sqrt(variance)
        yield _fit(periods, knots, quantiles, Persistence(correlation, far / near, error, error))


def _covariances_of_means(periods: ModelledPeriods, hourly_correlation: float) -> list[float]:
    """The covariances of the periods' mean hourly scores, at lags of 0, 1 and 2 periods."""
    # Periods that cut hours do so in several ways, over which a dozen are averaged.
    edges_h = periods.edges_h[0] % 1 + (periods.edges_h[1] - periods.edges_h[0]) * np.arange(13)
    hours = np.arange(np.ceil(edges_h[-1]) + 1)
    weights = np.array([interval_means(hours, unit, edges_h) for unit in np.eye(len(hours) - 1)])
    hourly = hourly_correlation ** np.abs(hours[:-1] - hours[:-1, None])
    covariances = weights.T @ hourly @ weights
    return [float(np.diagonal(covariances, lag).mean()) for lag in range(3)]


class Climate:
    """A weather whose forecast is fitted once, for all the plants that share it."""

    def __init__(self, weather: Weather) -> None:
        self.weather = weather

    @cached_property
    def forecast(self) -> Forecast | None:
        return rolling_forecast(self.weather)
