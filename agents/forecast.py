"""A forecast of renewable output that narrows as its slot draws near.

Output is a rising function of a normal score, which each period's seasonal quantiles define (a Gaussian
copula). With f = decay^(k-1), the score k periods after an observed score x has

    centre = correlation f x,    spread² = f² error² + (1 - f²) z².

Here `error` is the gap between the centre and an edge of the band one period ahead, and z is that gap for the
season's band. For a Gaussian first-order autoregression this is the exact conditional distribution.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from feedermarket.messages.arrays import Floats, Ints

EDGE_SCORE = NormalDist().inv_cdf(0.9)
_MEAN_SCORES = [NormalDist().inv_cdf((part + 0.5) / 24) for part in range(24)]
"""The middle scores of 24 equally likely ranges. The expected output is the mean over them."""
_SPREADS = np.array([-EDGE_SCORE, EDGE_SCORE, *_MEAN_SCORES]) / EDGE_SCORE


@dataclass(frozen=True)
class Persistence:
    """How one period's normal score bears on the scores of later periods."""

    correlation: float
    """The correlation between one period's score and the next period's."""
    decay: float
    """The share of the correlation that each further period keeps. It is below 1."""
    error_below: float
    error_above: float

    def scores_after(self, score: float, lags: Floats) -> Floats:
        """Return a row of scores for each lag: the band's bottom, its top, and then equally likely ones."""
        kept = self.decay ** (lags[:, None] - 1)
        error = np.where(_SPREADS < 0, self.error_below, self.error_above)
        spread = np.sqrt((kept * error) ** 2 + (1 - kept**2) * EDGE_SCORE**2)
        return self.correlation * kept * score + _SPREADS * spread


@dataclass(frozen=True)
class Fit:
    """A forecast model fitted to one stretch of data. Outputs are shares of capacity.

    A *period* is a slot, or an interval of the data where that is longer.
    """

    edges: Floats
    """The periods' boundaries, in slots from the start of the run."""
    knots: Floats
    """The rising normal scores at which the quantiles are given."""
    quantiles: Floats
    """The season's output at each knot: (periods, knots)."""
    persistence: Persistence
    outputs: Floats
    """Each period's measured output, or NaN. A forecast reads it only for periods that have begun."""
    scores: Floats
    """The normal score of each period's output."""
    last_scored: Ints
    """For each period, the latest period up to it whose output has a score, or -1."""

    def ahead(self, slot: int, count: int) -> tuple[Floats, Floats, Floats]:
        """Return the band's bottom, the mean and the band's top for `count` slots, as `slot` begins."""
        starts = np.arange(slot, slot + count, dtype=np.float64)
        # No period is shorter than a slot, so a slot lies in one or two.
        first = np.searchsorted(self.edges, starts, side="right") - 1
        last = np.searchsorted(self.edges, starts + 1, side="left") - 1
        periods, rows = np.unique(np.concatenate([first, last]), return_inverse=True)
        bands = self._bands(int(np.searchsorted(self.edges, slot)) - 1, periods)
        early, late = bands[:, rows[:count]], bands[:, rows[count:]]
        lowest, mean, highest = early + (starts + 1 - self.edges[last]) * (late - early)
        return lowest, np.clip(mean, lowest, highest), highest

    def outcomes(self, slot: int, seen: bool) -> Floats:
        """Return equally likely outputs of a slot, given earlier outputs if `seen`, or else the season's."""
        period = np.searchsorted(self.edges, [slot + 0.5], side="right") - 1
        latest = int(np.searchsorted(self.edges, slot)) - 1 if seen else -1
        if period[0] <= latest and not np.isnan(self.outputs[period[0]]):
            return self.outputs[period]
        return self._outputs_after(latest, period)[0, 2:]

    def _outputs_after(self, latest: int, periods: Ints) -> Floats:
        """Return, for each period, the outputs at the scores of `Persistence.scores_after`."""
        origin = self.last_scored[latest] if latest >= 0 else -1
        score, lags = (self.scores[origin], periods - origin) if origin >= 0 else (0.0, periods + np.inf)
        return self._outputs_at(self.persistence.scores_after(score, np.maximum(lags, 1.0)), periods)

    def _bands(self, latest: int, periods: Ints) -> Floats:
        """Return the bottoms, means and tops, (3, periods), once the periods up to `latest` are seen."""
        outputs = self._outputs_after(latest, periods)
        bands = np.array([outputs[:, 0], outputs[:, 2:].mean(axis=1), outputs[:, 1]])
        # The data hold one value for a period, so its first slot reveals the rest.
        known = (periods <= latest) & ~np.isnan(self.outputs[periods])
        return np.where(known, self.outputs[periods], bands)

    def _outputs_at(self, scores: Floats, periods: Ints) -> Floats:
        place = np.interp(scores, self.knots, np.arange(len(self.knots)))
        knot = np.minimum(place.astype(np.int64), len(self.knots) - 2)
        below, above = (self.quantiles[periods[:, None], each] for each in (knot, knot + 1))
        return np.clip(below + (place - knot) * (above - below), 0, 1)


@dataclass(frozen=True)
class Forecast:
    """The fits of a run. Each serves the windows that begin from its first slot until the next fit's."""

    first_slots: Ints
    fits: tuple[Fit | None, ...]
    lowest: Floats
    """The bottom of the season's band in each slot. That band is used where there is no fit."""
    highest: Floats

    def fit_at(self, slot: int) -> Fit | None:
        return self.fits[np.searchsorted(self.first_slots, slot, side="right") - 1]

    def ahead(self, slot: int, count: int) -> tuple[Floats, Floats, Floats]:
        """Return the band's bottom, the mean and the band's top for `count` slots, as `slot` begins."""
        if fit := self.fit_at(slot):
            return fit.ahead(slot, count)
        lowest, highest = self.lowest[slot : slot + count], self.highest[slot : slot + count]
        return lowest, (lowest + highest) / 2, highest
