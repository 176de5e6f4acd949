"""The branch-flow model of the AC power flow, relaxed to second-order cones.

Two things are relaxed: a branch's squared current may exceed |S|²/|v|², and angles need not add up round a
loop. Where the solution uses neither freedom it is the global optimum of the AC problem.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import spsolve

from feedermarket.central.grid import Grid
from feedermarket.central.network import Network
from messages.arrays import Floats

PHANTOM_LOSS_LIMIT = 1e-5
"""Of the nominal load: a tenth of the balance that the market is held to by default."""

LOOP_ANGLE_LIMIT_RAD = 1e-6
"""Across a typical branch of 0.01 p.u. this would drive 1e-4 of the nominal load."""


def cone_network(grid: Grid) -> Network:
    squared_voltage = cp.Variable(grid.susceptance.shape)
    # The flow that enters the series impedance, and the squared current in it.
    p, q, squared_current = (cp.Variable(grid.turns.shape) for _ in range(3))
    sending = cp.multiply(1 / grid.turns**2, grid.start @ squared_voltage)
    receiving = grid.end @ squared_voltage
    q_start = q - cp.multiply(grid.half_charging, sending)
    p_end = cp.multiply(grid.r, squared_current) - p
    q_end = cp.multiply(grid.x, squared_current) - q - cp.multiply(grid.half_charging, receiving)
    drop = 2 * (cp.multiply(grid.r, p) + cp.multiply(grid.x, q))
    constraints = [
        receiving == sending - drop + cp.multiply(grid.r**2 + grid.x**2, squared_current),
        _within(squared_current + sending, 2 * p, 2 * q, squared_current - sending),
        squared_voltage[grid.slack] == grid.slack_voltage**2,
        squared_voltage[grid.others] >= grid.voltage_min[grid.others] ** 2,
        squared_voltage[grid.others] <= grid.voltage_max[grid.others] ** 2,
    ]
    if len(rated := grid.rated):
        rating = cp.Constant(np.broadcast_to(grid.rating, grid.turns.shape)[rated])
        constraints += [
            _within(rating, p[rated], q_start[rated]),
            _within(rating, p_end[rated], q_end[rated]),
        ]
    return Network(
        p_drawn=grid.start.T @ p + grid.end.T @ p_end + cp.multiply(grid.conductance, squared_voltage),
        q_drawn=grid.start.T @ q_start + grid.end.T @ q_end - cp.multiply(grid.susceptance, squared_voltage),
        constraints=constraints,
        voltage_pu=lambda: np.sqrt(np.asarray(squared_voltage.value)),
        inexactness=lambda: _inexactness(
            grid, *(np.asarray(term.value) for term in (p, q, squared_current, sending))
        ),
    )


def _within(radius: cp.Expression, *sides: cp.Expression) -> cp.Constraint:
    """One cone for each element."""
    return cp.SOC(cp.vec(radius, order="F"), cp.vstack([cp.vec(side, order="F") for side in sides]))


def _inexactness(grid: Grid, p: Floats, q: Floats, squared_current: Floats, sending: Floats) -> str:
    phantom = (np.hypot(grid.r, grid.x) * np.abs(squared_current - (p**2 + q**2) / sending)).sum(axis=0)
    if phantom.max() > PHANTOM_LOSS_LIMIT:
        return (
            f"its branches absorb up to {phantom.max() * grid.base_kva:.3g} kVA more than their currents "
            "explain, which pays where a price is zero or negative or an upper voltage limit binds"
        )
    across = grid.shift_rad + np.arctan2(grid.x * p - grid.r * q, sending - grid.r * p - grid.x * q)
    leaving = (grid.start - grid.end)[:, grid.others]
    angles = spsolve((leaving.T @ leaving).tocsc(), leaving.T @ across).reshape(-1, across.shape[1])
    mismatch = np.abs(leaving @ angles - across).max()
    if mismatch > LOOP_ANGLE_LIMIT_RAD:
        return f"the feeder is meshed, and angles round a loop miss by up to {mismatch:.2g} rad a branch"
    return ""
