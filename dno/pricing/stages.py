"""How stiffly each scheduler is held to its anchor, stage by stage.

A *stage* is a run of rounds with the same anchors and stiffnesses, so that the offers are one fixed function
of price. Soft anchors reach equilibrium in few stages, but their answers have sharp kinks that make each
stage long. So stiffness falls while stages are short, and rises again when one stalls.
"""

from typing import Literal

import numpy as np

from feedermarket.dno.pricing.update import Verdict
from feedermarket.messages.arrays import Floats

COLD, WARM = 0.17, 0.043
"""The first stiffness, in the agent's own price level, in the day's first slot and in later ones."""
SOFTENING = 4.0
SOFTEST = 0.9
"""In price tolerances. No appliance can then be further than the tolerance from its best answer."""
PEAK_SHARE = 0.4
"""An agent's own level is at least this share of its highest price: behind a binding limit, prices
move in far larger steps than elsewhere."""
SETTLE_MISFIT, LEAST_MISFIT, EASY_STAGES = 3e-3, 1e-5, 4
"""A stage ends with a settle when the offers fit the network within this share of nominal load.
After the easy stages it halves each time."""
STALL_ROUNDS = 10
"""A stage has stalled when its misfit has not halved for this many rounds."""
SHORT_STAGE = 4
"""After a stall, only a stage of at most this many rounds leads to a softer one."""
RISE = 4.0
"""An agent whose own level has grown by this factor starts again from a stiffness that suits it."""


class Stages:
    """Prices are slots by schedulers."""

    _since_progress: int
    _best: float

    def __init__(self, level: float, price: Floats, tolerance: float, warm: bool) -> None:
        self._tolerance, self._stalls, self._count = tolerance, 0, 0
        self._begin(level, _own_levels(level, price))
        self.stiffness = self._own * (WARM if warm else COLD)

    def next(
        self, verdict: Verdict, price: Floats, distance: Floats, accepted: bool
    ) -> Literal["settle", "stiffen"] | None:
        """Take in a round, and say how a new stage begins, if one does."""
        self._rounds += 1
        self._since_progress += 1
        if verdict.misfit < self._best / 2:
            self._best, self._since_progress = verdict.misfit, 0
        own, tolerance = _own_levels(verdict.level, price), self._tolerance * verdict.level
        risen = own > RISE * self._own
        change: Literal["settle", "stiffen"] = "stiffen"
        if accepted and risen.any():
            self.stiffness = np.where(risen, np.maximum(self.stiffness, WARM * own), self.stiffness)
        elif (
            accepted
            and verdict.misfit <= self._settle_misfit()
            and verdict.residuals.distance_per_mwh > tolerance
        ):
            softest = SOFTEST * np.where(distance > tolerance, tolerance, self._tolerance * own)
            softening = 1.0 if self._stalls and self._rounds > SHORT_STAGE else SOFTENING
            self.stiffness = np.maximum(self.stiffness / softening, np.minimum(softest, self.stiffness))
            change = "settle"
        elif self._since_progress >= STALL_ROUNDS + 2 * self._stalls:
            self.stiffness = np.minimum(SOFTENING * self.stiffness, np.maximum(own, self.stiffness))
            self._stalls += 1
        else:
            return None
        self._begin(verdict.level, own)
        return change

    def _settle_misfit(self) -> float:
        """Inexact proximal steps converge only if their errors shrink."""
        return max(SETTLE_MISFIT / 2 ** max(self._count - EASY_STAGES, 0), LEAST_MISFIT)

    def _begin(self, level: float, own: Floats) -> None:
        self._count += 1
        self.level, self._own = level, own
        self._rounds, self._since_progress, self._best = 0, 0, np.inf


def _own_levels(level: float, price: Floats) -> Floats:
    return np.maximum(level, PEAK_SHARE * np.abs(price).max(axis=0))
