"""Loss curvature in a form that keeps the operator's programme small.

A few *modes* act on all ports as soft rows: at first the patterns of demand that raise losses most, and
then any direction in which a step found them wanting. What they leave out is kept exactly among the
suppliers, whose reactive output has no other curvature. A branch that serves one scheduler alone, such as
a service drop, would need a mode of its own, so it is booked to that scheduler instead.
"""

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.network.constraints import Linearised
from feedermarket.dno.network.curvature import Hessian, hessian, times
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.flow import Grid
from feedermarket.dno.network.topology import sole_users
from feedermarket.dno.roster import Roster
from feedermarket.messages.arrays import Floats, Ints

PATTERNS = 6
"""On a feeder the k-th pattern weighs about 1/k² of the first."""
PATTERN_PASSES = 10
MOST_MODES = 64

CURVED_SUPPLIERS = 128
"""The largest suppliers share a dense block in each slot. Any others have only the modes."""

STALE, STALE_PU = 0.1, 0.02
"""A slot's curvature is formed again when prices have moved by this share, or a voltage by this much."""

FEEDBACK = 0.2
"""A mode is added where what the modes miss would come back, through the offers, at this share or more."""


class LossModel:
    """What stays the same all day."""

    def __init__(self, grid: Grid, roster: Roster) -> None:
        self._grid, self.roster = grid, roster
        first = len(roster.schedulers)
        self.curved = slice(first, first + 2 * min(len(roster.suppliers), CURVED_SUPPLIERS))
        sole = sole_users(grid.feeder, roster.port_bus)
        self._private = np.flatnonzero((sole >= 0) & (sole < first))
        users = sole[self._private]
        squared = (roster.port_direction[users] ** 2).sum(axis=1) / BASE_KVA
        self._to_users = csr_array((squared, (users, self._private)), shape=(first, len(sole)))
        unloaded = grid.flow(np.zeros((grid.feeder.size, 2, 1)), grid.neutral(1), ac=False)
        self.patterns = self._patterns(
            self.shared(hessian(unloaded, np.tile([[1.0], [0.0]], (grid.feeder.size, 1, 1))))
        )

    def shared(self, matrix: Hessian) -> Hessian:
        """Without the branches that serve one scheduler."""
        matrix.weights[self._private] = 0.0
        return matrix

    def private(self, matrix: Hessian) -> Floats:
        """Slots by schedulers: the curvature of those branches."""
        voltages = matrix.voltage_pu[self._grid.start] * matrix.voltage_pu[self._grid.end]
        return (self._to_users @ (matrix.cost / voltages)).T

    def times(self, matrix: Hessian, vectors: Floats) -> Floats:
        return times(self._grid, matrix, self.roster.port_bus, self.roster.port_direction, vectors)

    def _patterns(self, matrix: Hessian) -> Floats:
        """The leading eigenvectors, with each port weighed by its rated power, by subspace iteration."""
        size = np.sqrt(self.roster.rated_kw[self.roster.port_agent].max(axis=1))
        size[self.curved] = 0.0
        basis = np.random.default_rng(0).standard_normal(
            (min(PATTERNS, int(np.count_nonzero(size))), len(size))
        )
        for _ in range(PATTERN_PASSES if len(basis) else 0):
            basis = np.linalg.qr((size * self.times(matrix, size * basis)[0]).T)[0].T
        return size * basis


class Curvature:
    """The Hessian of the priced losses in each slot of one horizon."""

    def __init__(self, model: LossModel, slots: int) -> None:
        self._model = model
        ports, curved = len(model.roster.port_bus), model.curved.stop - model.curved.start
        self._hessian: Hessian | None = None
        self._counts = np.zeros(slots, np.int64)
        self._modes = np.zeros((slots, MOST_MODES, ports))
        self.suppliers = np.zeros((slots, curved, curved))
        """The Hessian among the leading suppliers' ports."""
        self.private = np.zeros((slots, model.curved.start))

    @property
    def modes(self) -> Floats:
        """Slots by modes by ports. The Hessian is at least the sum of their outer products."""
        return self._modes[:, : self._counts.max()]

    def refresh(self, prices: Floats, network: Linearised) -> None:
        model, new = self._model, self._model.shared(hessian(network.flow, prices * ~network.kept))
        self.private = model.private(new)
        if self._hessian is None:
            self._hessian = Hessian(*map(np.zeros_like, new))
        stale = np.abs(new.cost - self._hessian.cost).sum(axis=0) > STALE * new.cost.sum(axis=0)
        stale |= np.abs(new.voltage_pu - self._hessian.voltage_pu).max(axis=0) > STALE_PU
        if not stale.any():
            return
        matrix = new.of_slots(stale)
        for kept, fresh in zip(self._hessian, matrix, strict=True):
            kept[..., stale] = fresh
        self._modes[stale, : self._counts.max()], self._counts[stale] = 0.0, 0
        ports = self._modes.shape[2]
        for ahead in range(0, self.suppliers.shape[1], PATTERNS):  # In batches, to keep memory linear.
            units = np.eye(min(PATTERNS, self.suppliers.shape[1] - ahead), ports, model.curved.start + ahead)
            self.suppliers[stale, ahead : ahead + PATTERNS] = model.times(matrix, units)[:, :, model.curved]
        products = model.times(matrix, model.patterns)
        for number, pattern in enumerate(model.patterns):
            self._add(np.flatnonzero(stale), np.tile(pattern, (len(products), 1)), products[:, number])

    def learn(self, change: Floats, slopes: Floats, noticeable: float) -> bool:
        """Add modes where this change shows them wanting, and say whether any was added.

        `slopes` are the schedulers' answers to a slot's own price. Price errors below `noticeable` pass.
        """
        assert self._hessian is not None
        count = slopes.shape[1]
        scheduled = change.copy()
        scheduled[:, self._model.curved] = 0.0
        product = self._model.times(self._hessian, scheduled[:, None])[:, 0]
        missed = self._missed(self.modes, scheduled, product)[:, :count]
        returned, sent = (slopes * missed**2).sum(axis=1), (missed * change[:, :count]).sum(axis=1)
        wanting = (returned > FEEDBACK * sent) & (np.abs(missed).max(axis=1, initial=0.0) > noticeable)
        slots = np.flatnonzero(wanting & (self._counts < MOST_MODES))
        return len(slots) > 0 and self._add(slots, scheduled[slots], product[slots])

    def _add(self, slots: Ints, vectors: Floats, products: Floats) -> bool:
        """Extend the modes so that they are exact along one more vector in each of these slots."""
        missed = self._missed(self.modes[slots], vectors, products)
        strength = (missed * vectors).sum(axis=1)
        real = strength > 1e-8 * np.abs(products * vectors).sum(axis=1)
        slots = slots[real]
        self._modes[slots, self._counts[slots]] = missed[real] / np.sqrt(strength[real, None])
        self._counts[slots] += 1
        return len(slots) > 0

    @staticmethod
    def _missed(modes: Floats, vectors: Floats, products: Floats) -> Floats:
        return products - ((modes @ vectors[:, :, None]).transpose(0, 2, 1) @ modes)[:, 0]
