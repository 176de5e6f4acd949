"""The proximal point method's outer loop: how stiffly each scheduler is held to its anchor, stage by stage.

A *stage* is a run of rounds with the same anchors and stiffnesses: one proximal subproblem. Soft anchors
reach equilibrium in few stages, but their answers have sharp kinks that make each stage long. So stiffness
falls while stages are short, and rises again when one stalls. A stage ends on an error relative to its own
length, as in Solodov and Svaiter (1999). Prices are slots by schedulers.
"""

import numpy as np

from feedermarket.dno.pricing.update import Verdict
from feedermarket.messages.arrays import Floats

COLD, WARM = 0.17, 0.043
"""The first stiffness, in the agent's own price level, in the day's first slot and in later ones."""
SOFTENING = 4.0
SOFTEST = 0.9
"""In price tolerances. No appliance can then be further than the tolerance from its best answer."""
CURVATURE_SHARE = 0.2
"""Nor does stiffness fall below this share of the losses' curvature. A single car at the end of a long line
moves its own price by many tolerances, so a softer anchor would only make it switch on and off."""
RELATIVE_ERROR = 0.5
"""A stage is solved when the next step would move no price by more than this share of the anchors' pull."""
PEAK_SHARE = 0.4
"""An agent's own level is at least this share of its highest price: behind a binding limit, prices
move in far larger steps than elsewhere."""
STALL_ROUNDS = 10
"""A stage has stalled when its misfit has not halved for this many rounds."""
SHORT_STAGE = 4
"""After a stall, only a stage of at most this many rounds leads to a softer one."""
RISE = 4.0
"""An agent whose own level has grown by this factor starts again from a stiffness that suits it."""


class Stages:
    _since_progress: int
    _best: float

    def __init__(self, level: float, price: Floats, tolerance: float, cold: bool) -> None:
        self._tolerance, self._stalls = tolerance, 0
        self._begin(level, price)
        self.stiffness = self._own * (COLD if cold else WARM)

    def solved(self, verdict: Verdict, remaining_per_mwh: float) -> bool:
        pull = verdict.residuals.distance_per_mwh
        return pull > self._tolerance * verdict.level and remaining_per_mwh <= RELATIVE_ERROR * pull

    def soften(self, verdict: Verdict, price: Floats, distance: Floats, curvature: Floats) -> None:
        softening = 1.0 if self._stalls and self._rounds >= SHORT_STAGE else SOFTENING
        self._begin(verdict.level, price)
        level = np.where(distance > self._tolerance * self.level, self.level, self._own)
        softest = np.maximum(SOFTEST * self._tolerance * level, CURVATURE_SHARE * curvature)
        self.stiffness = np.maximum(self.stiffness / softening, np.minimum(softest, self.stiffness))

    def prices_jumped(self, verdict: Verdict, price: Floats) -> bool:
        own = _own_levels(verdict.level, price)
        if not (risen := own > RISE * self._own).any():
            return False
        self.stiffness = np.where(risen, np.maximum(self.stiffness, WARM * own), self.stiffness)
        self._begin(verdict.level, price)
        return True

    def stalled(self, verdict: Verdict, price: Floats) -> bool:
        """Count a round of this stage. If it has stalled, begin a stiffer one."""
        self._rounds += 1
        self._since_progress += 1
        if verdict.misfit < self._best / 2:
            self._best, self._since_progress = verdict.misfit, 0
        if self._since_progress < STALL_ROUNDS + 2 * self._stalls:
            return False
        self._stalls += 1
        self._begin(verdict.level, price)
        self.stiffness = np.minimum(SOFTENING * self.stiffness, np.maximum(self._own, self.stiffness))
        return True

    def _begin(self, level: float, price: Floats) -> None:
        self.level, self._own = level, _own_levels(level, price)
        self._rounds, self._since_progress, self._best = 0, 0, np.inf


def _own_levels(level: float, price: Floats) -> Floats:
    return np.maximum(level, PEAK_SHARE * np.abs(price).max(axis=0))
