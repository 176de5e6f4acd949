"""The Hessian H of the priced losses, in a form that keeps the step's programme small.

H decides reactive output and tied schedules, which have no other curvature. It is dense over the ports, so
the step gets three parts of it:

- the exact block among the largest suppliers;
- a diagonal, for branches that serve one scheduler alone, such as service drops;
- for the rest, a few *modes* m with H ≥ Σ m mᵀ. Each is a symmetric rank-one update (Nocedal and Wright,
  *Numerical Optimization*, section 6.2) along a direction in which the modes were found wanting.
"""

import numpy as np

from feedermarket.dno.network.model import Hessian
from feedermarket.dno.pricing.update import KktCheck, MarketData, Round
from feedermarket.messages.arrays import Floats
from feedermarket.messages.records import ACTIVE, RISKY

CURVED_SUPPLIERS = 128
"""How many suppliers get an exact block of H, whose cost is cubic in them. Others have only the modes."""
MOST_MODES = 64
"""The most modes in one step. Each is a row of the programme, whose cost is cubic in its rows."""

STALE, STALE_PU = 0.1, 0.02
"""H is formed again when a step's prices have moved by this share, or a voltage by this much. Forming it in
every round would take longer than all the rest of the round."""

LEAST_FEEDBACK = 0.02
"""A part of H enters the programme where it returns this share of a price change through the slopes."""
FEEDBACK = 0.2
"""A mode is added only where what the modes miss would return at least this share of a price change."""
NOTICEABLE = 0.01
"""The least share of the price tolerance that earns a mode. Modes halve the rounds on long feeders."""
ROUGH_DIAGONAL = 2.0
"""The network's estimate of H's diagonal may be too low by this factor."""

WEIGHT_GROWTH = 0.01
"""The share by which ADMM's proximal weights grow in each round with a negative price. Losses then earn
money, so H is concave, and ADMM converges only with anchors that outweigh it."""


class Curvature:
    """The Hessian H in each step of one window. In a lossless model it stays zero."""

    def __init__(self, market: MarketData, steps: int) -> None:
        self._network, self._port_map = network, port_map = market.network, market.port_map
        largest = np.isin(port_map.port_agent, port_map.suppliers[:CURVED_SUPPLIERS])
        count, curved = len(port_map.schedulers), int(largest.sum()) * (not network.lossless)
        self.ports = slice(count, count + curved)
        """The ports of the largest suppliers."""
        self.weight_factor = 1.0
        """The factor on the proximal weights of an update that moves the anchors in every round."""
        self._counts = np.zeros(steps, np.int64)
        self._modes = np.zeros((steps, MOST_MODES, port_map.ports))
        self._formed_at: tuple[Floats, Floats] | None = None
        self.suppliers = np.zeros((steps, curved, curved))
        self.diagonal, self.exclusive = np.zeros((2, steps, count))
        """How far a scheduler's own kW moves its price, steps by ports; and the part that moves no other."""

    @property
    def modes(self) -> Floats:
        """The rank-one terms of H, steps by modes by ports."""
        return self._modes[:, : self._counts.max()]

    def refresh(self, kkt: KktCheck, latest: Round) -> None:
        port_map = self._port_map
        prices = kkt.prices * ~latest.frozen
        voltage_pu = latest.margins.at.voltage_pu
        if self._network.lossless:
            return
        if kkt.nodal[self._network.substation, 0].min() < 0:
            self.weight_factor += WEIGHT_GROWTH
        if not self._is_stale(prices, voltage_pu):
            return
        self._formed_at = prices, voltage_pu
        around, working = latest.margins.linearisation, kkt.working
        multipliers = around.voltage_weights(working.rows, working.multipliers) * ~latest.frozen
        shared, *own = self._network.hessian(around.flow, prices, multipliers)
        self._hessian = hessian = Hessian(shared, *map(port_map.states.summed, own))
        self.diagonal, self.exclusive = (
            each[port_map.schedulers].T * (1 + port_map.kvar_per_kw[port_map.scheduler_ports] ** 2)
            for each in (hessian.diagonal, hessian.exclusive)
        )
        self.modes[:], self._counts[:] = 0.0, 0
        for number in np.flatnonzero(port_map.movable[self.ports]):
            unit = np.zeros((len(self._counts), port_map.ports))
            unit[:, self.ports.start + number] = 1.0
            self.suppliers[:, number] = self._times(unit)[:, self.ports]

    def refine(self, change: Floats, slopes: Floats, price_tolerance: float) -> bool:
        """Add modes where this change of power shows them wanting, and say whether any was added.

        `slopes` are the schedulers' answers to a step's own price, steps by ports.
        """
        if self._formed_at is None:
            return False
        change = change.copy()
        change[:, self.ports] = 0.0
        product = self._times(change)
        missed = product - ((self.modes @ change[:, :, None]).transpose(0, 2, 1) @ self.modes)[:, 0]
        strength, at_schedulers = (missed * change).sum(axis=1), missed[:, : slopes.shape[1]]
        wanting = (slopes * at_schedulers**2).sum(axis=1) > FEEDBACK * strength
        wanting &= np.abs(at_schedulers).max(axis=1, initial=0.0) > NOTICEABLE * price_tolerance
        # If H is convex, no entry of a mode exceeds its diagonal. If not, a mode can be of any size.
        wanting &= (missed**2).max(axis=1) < ROUGH_DIAGONAL * self._hessian.diagonal.max(axis=0) * strength
        wanting &= self._counts < MOST_MODES
        steps = np.flatnonzero(wanting)
        self._modes[steps, self._counts[steps]] = missed[steps] / np.sqrt(strength[steps, None])
        self._counts[steps] += 1
        return len(steps) > 0

    def _times(self, change: Floats) -> Floats:
        """Multiply a change, steps by ports, by H without the schedulers' exclusive part."""
        port_map, first = self._port_map, self.ports.start
        product = port_map.port_prices(self._hessian.shared(port_map.port_injection(change)))
        own, risky = change.copy(), np.flatnonzero(port_map.port_role == RISKY)
        firm = risky - RISKY + ACTIVE  # The firm port of the same supplier.
        own[:, firm] += port_map.states.expected(change[:, risky].T).T
        own[:, risky] = port_map.states.expected(own[:, firm].T).T
        product[:, first:] += self._hessian.exclusive[port_map.port_agent[first:]].T * own[:, first:]
        return product * port_map.movable

    def _is_stale(self, prices: Floats, voltage_pu: Floats) -> bool:
        if self._formed_at is None:
            return True
        old_prices, old_voltage_pu = self._formed_at
        moved = np.abs(prices - old_prices).sum(axis=(0, 1)) > STALE * np.abs(prices).sum(axis=(0, 1))
        return bool(moved.any() or np.abs(voltage_pu - old_voltage_pu).max() > STALE_PU)
