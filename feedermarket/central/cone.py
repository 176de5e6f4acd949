"""The branch-flow model of a radial feeder's AC power flow, relaxed to second-order cones.

A branch's squared current may exceed |S|²/|v|². Where the solution does not use that freedom it is the global
optimum of the AC problem.

The freedom pays at a negative price, and wherever absorbing reactive power does: above all in a
regulator, which has almost no resistance. Loose cones are then tightened, which ends at a local optimum.
"""

import cvxpy as cp
import numpy as np

from feedermarket.central.grid import CentralNetwork, PerUnitGrid, within
from feedermarket.messages.arrays import Floats

PHANTOM_LOSS_LIMIT = 1e-5
"""Of the nominal load: a tenth of the balance that the market is held to by default."""

_TIGHTENED = (
    "The cone relaxation was not exact, so its loose cones were tightened: the central solution "
    "is a local optimum of the AC problem."
)


class ConeNetwork(CentralNetwork):
    def __init__(self, grid: PerUnitGrid) -> None:
        squared_voltage = cp.Variable(grid.susceptance.shape)
        # The flow that enters the series impedance, and the squared current in it.
        p, q, squared_current = (cp.Variable(grid.turns.shape) for _ in range(3))
        sending = cp.multiply(1 / grid.turns**2, grid.start @ squared_voltage)
        receiving = grid.end @ squared_voltage
        q_start = q - cp.multiply(grid.half_charging, sending)
        p_end = cp.multiply(grid.r, squared_current) - p
        q_end = cp.multiply(grid.x, squared_current) - q - cp.multiply(grid.half_charging, receiving)
        drop = 2 * (cp.multiply(grid.r, p) + cp.multiply(grid.x, q))
        self._fixed = [
            receiving == sending - drop + cp.multiply(grid.r**2 + grid.x**2, squared_current),
            squared_voltage[grid.slack] == grid.slack_voltage**2,
            squared_voltage[grid.others] >= grid.voltage_min[grid.others] ** 2,
            squared_voltage[grid.others] <= grid.voltage_max[grid.others] ** 2,
        ]
        for buses, active, reactive in ((grid.start, p, q_start), (grid.end, p_end, q_end)):
            self._fixed += _ratings(grid, active, reactive, buses @ squared_voltage)
        self.p_drawn = grid.start.T @ p + grid.end.T @ p_end + cp.multiply(grid.conductance, squared_voltage)
        self.q_drawn = (
            grid.start.T @ q_start + grid.end.T @ q_end - cp.multiply(grid.susceptance, squared_voltage)
        )
        self._grid, self._squared_voltage = grid, squared_voltage
        self._flow = (p, q, squared_current, sending)
        self._loose = np.zeros(grid.turns.shape, bool)
        self.constraints = [*self._fixed, _current_cones(*self._flow)]

    def voltage_pu(self) -> Floats:
        return np.sqrt(np.asarray(self._squared_voltage.value))

    def tighten(self) -> bool:
        """Replace each cone that has been loose by its tangent plane at the solution, as an equality."""
        p, q, squared_current, sending = (np.asarray(term.value) for term in self._flow)
        explained = (p**2 + q**2) / sending
        phantom = np.hypot(self._grid.r, self._grid.x) * np.abs(squared_current - explained)
        inexact_slots = phantom.sum(axis=0) > PHANTOM_LOSS_LIMIT
        if not inexact_slots.any():
            return False
        self._loose |= inexact_slots & (phantom > PHANTOM_LOSS_LIMIT / len(phantom))
        loose, tight = np.nonzero(self._loose), np.nonzero(~self._loose)
        gradient = (2 * p, 2 * q, -sending, -explained)
        tangent = sum(
            cp.multiply(part[loose], term[loose]) for part, term in zip(gradient, self._flow, strict=True)
        )
        cones = [_current_cones(*(term[tight] for term in self._flow))] if len(tight[0]) else []
        self.constraints, self.tightened = [*self._fixed, cp.Zero(tangent), *cones], True
        return True

    def caveat(self, solved: bool) -> str:
        return _TIGHTENED if solved and self.tightened else ""


def _ratings(
    grid: PerUnitGrid, p: cp.Expression, q: cp.Expression, squared_voltage: cp.Expression
) -> list[cp.Constraint]:
    """At one end of each branch: |S| <= rating, or for a current |S|² <= rating² |v|²."""
    rating, is_current = np.broadcast_to(grid.rating, grid.turns.shape), grid.rating_is_current[grid.rated]
    limits = []
    if len(rated := grid.rated[~is_current]):
        limits.append(within(cp.Constant(rating[rated]), p[rated], q[rated]))
    if len(rated := grid.rated[is_current]):
        p, q = (cp.multiply(1 / rating[rated], power[rated]) for power in (p, q))
        limits.append(_current_cones(p, q, cp.Constant(1.0), squared_voltage[rated]))
    return limits


def _current_cones(
    p: cp.Expression, q: cp.Expression, squared_current: cp.Expression, sending: cp.Expression
) -> cp.Constraint:
    """p² + q² <= squared_current x sending."""
    return within(squared_current + sending, 2 * p, 2 * q, squared_current - sending)
