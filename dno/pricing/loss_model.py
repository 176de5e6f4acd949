"""Loss curvature in a form that keeps the operator's programme small.

A few *modes*, the patterns of demand that raise losses most, act on all ports as soft rows. What they
leave out is kept exactly among the suppliers, whose reactive output has no other curvature.
"""

from dataclasses import dataclass

import numpy as np

from dno.network.curvature import LossCurvature
from dno.network.feeder import Feeder
from dno.network.flow import Flow
from dno.roster import Roster
from messages.arrays import Floats

MODES = 8
"""On a feeder the k-th mode weighs about 1/k² of the first."""
MODE_PASSES = 10

CURVED_SUPPLIERS = 128
"""The largest suppliers share a dense block in each slot. Any others are held by their anchors."""

STALE = 0.15
"""The curvature is formed again when its weights have moved by this share in some slot."""


@dataclass(frozen=True)
class Curvature:
    weights: Floats
    modes: Floats
    """Slots by modes by ports. The Hessian is about the sum of their outer products."""
    suppliers: Floats
    """The Hessian among the leading suppliers' ports, by slot."""


class LossModel:
    def __init__(self, feeder: Feeder, roster: Roster) -> None:
        self._losses, self._roster = LossCurvature(feeder), roster
        self._first = len(roster.schedulers)
        self._curved = 2 * min(len(roster.suppliers), CURVED_SUPPLIERS)
        patterns = self._patterns(np.abs(feeder.branches.r_pu)[:, None].astype(float))
        units = np.eye(self._curved, len(roster.port_bus), self._first)
        self._pattern_count = len(patterns)
        self._vectors = np.vstack([patterns, units])

    def curvature(self, prices: Floats, flow: Flow, before: Curvature | None) -> Curvature:
        weights = self._losses.weights(prices, flow)
        if before is not None:
            moved = np.abs(weights - before.weights).sum(axis=0)
            if np.all(moved <= STALE * weights.sum(axis=0)):
                return before
        products, count = self._times(weights, self._vectors), self._pattern_count
        strength, rotation = np.linalg.eigh(products[:, :count] @ self._vectors[:count].T)
        real = strength > 1e-10 * strength.max(axis=1, keepdims=True, initial=1e-200)
        scale = real / np.sqrt(np.where(real, strength, 1.0))
        modes = scale[:, :, None] * (rotation.transpose(0, 2, 1) @ products[:, :count])
        return Curvature(weights, modes, products[:, count:, self._first : self._first + self._curved].copy())

    def _times(self, weights: Floats, vectors: Floats) -> Floats:
        return self._losses.times(weights, self._roster.port_bus, self._roster.port_direction, vectors)

    def _patterns(self, resistance: Floats) -> Floats:
        """The leading eigenvectors, with each port weighed by its rated power, by subspace iteration."""
        roster = self._roster
        size = np.sqrt(roster.rated_kw[roster.port_agent].max(axis=1))
        size[self._first : self._first + self._curved] = 0.0
        basis = np.random.default_rng(0).standard_normal((min(MODES, np.count_nonzero(size)), len(size)))
        for _ in range(MODE_PASSES if len(basis) else 0):
            image = size * self._times(resistance, np.ascontiguousarray(size * basis))[0]
            basis = np.linalg.qr(image.T)[0].T
        return size * basis
