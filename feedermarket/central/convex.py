"""The two convex models of a balanced feeder: the paper's linear power flow, and the cone relaxation of
AC."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feedermarket.central.grid import CentralNetwork, PerUnitGrid, within
from feedermarket.messages.arrays import Floats

PHANTOM_LOSS_LIMIT = 1e-5
"""The most losses that loose cones may invent, over the nominal load. It is a tenth of the imbalance that the
market is allowed by default."""

_TIGHTENED = (
    "The cone relaxation was not exact, so its loose cones were tightened: the central solution "
    "is a local optimum of the AC problem."
)


class LinearNetwork(CentralNetwork):
    """The paper's linear power flow and its limits.

    Flows are variables, and each branch obeys Ohm's law in impedance form. The paper's admittance form is the
    same equations with the flows substituted, but a closed switch would put 1e8 beside 1 in its matrix.
    """

    def __init__(self, grid: PerUnitGrid, polygon_sides: int) -> None:
        voltage, angle = cp.Variable(grid.susceptance.shape), cp.Variable(grid.susceptance.shape)
        p, q = cp.Variable(grid.turns.shape), cp.Variable(grid.turns.shape)
        leaving = grid.start - grid.end
        voltage_drop = cp.multiply(1 / grid.turns, grid.start @ voltage) - grid.end @ voltage
        self.constraints = [
            voltage_drop == cp.multiply(grid.r, p) + cp.multiply(grid.x, q),
            leaving @ angle - grid.shift_rad == cp.multiply(grid.x, p) - cp.multiply(grid.r, q),
            voltage[grid.slack] == grid.slack_voltage,
            angle[grid.slack] == 0,
            voltage[grid.others] >= grid.voltage_min[grid.others],
            voltage[grid.others] <= grid.voltage_max[grid.others],
        ]
        if len(grid.rated):
            normals = 2 * np.pi * np.arange(polygon_sides) / polygon_sides
            per_rating = sparse.diags_array(1 / grid.rating[:, 0]).tocsr()[grid.rated]
            along_p = sparse.kron(np.cos(normals)[:, None], per_rating)
            along_q = sparse.kron(np.sin(normals)[:, None], per_rating)
            self.constraints.append(along_p @ p + along_q @ q <= 1)
        self.p_drawn = leaving.T @ p + cp.multiply(grid.conductance, voltage)
        self.q_drawn = leaving.T @ q - cp.multiply(_susceptance_with_charging(grid), voltage)
        self._voltage = voltage

    def voltage_pu(self) -> Floats:
        return np.asarray(self._voltage.value)


def voltage_sum_sensitivity(grid: PerUnitGrid) -> Floats:
    """Σ_b d|v_b|/dp_j for an injection at each bus j that the slack takes up, as (buses, columns).

    It solves the adjoint of the equations of `LinearNetwork`, in the unknowns (|v|, θ, p, q).
    """
    others, count = grid.others, len(grid.others)
    start, end = grid.start[:, others], grid.end[:, others]
    leaving = start - end
    diagonal = sparse.diags_array
    r, x, conductance = diagonal(grid.r[:, 0]), diagonal(grid.x[:, 0]), diagonal(grid.conductance[others, 0])
    susceptance = _susceptance_with_charging(grid)[others]
    sensitivity = np.zeros(grid.susceptance.shape)
    for column in range(grid.turns.shape[1]):
        equations = sparse.block_array(
            [
                [conductance, None, leaving.T, None],
                [diagonal(-susceptance[:, column]), None, None, leaving.T],
                [diagonal(1 / grid.turns[:, column]) @ start - end, None, -r, -x],
                [None, leaving, -x, r],
            ],
            format="csc",
        )
        voltages = np.arange(equations.shape[0]) < count
        sensitivity[others, column] = splu(equations).solve(voltages.astype(float), trans="T")[:count]
    return sensitivity


def _susceptance_with_charging(grid: PerUnitGrid) -> Floats:
    at_start = grid.start.T @ (grid.half_charging / grid.turns**2)
    return grid.susceptance + at_start + grid.end.T @ grid.half_charging


class ConeNetwork(CentralNetwork):
    """The branch-flow model of a radial feeder's AC power flow, relaxed to second-order cones.

    A branch's squared current may exceed |S|²/|v|². Where the solution does not use that freedom it is the
    global optimum of the AC problem.

    The freedom pays at a negative price, and wherever absorbing reactive power does: above all in a
    regulator, which has almost no resistance. Loose cones are then tightened, which ends at a local optimum.
    """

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
        inexact_columns = phantom.sum(axis=0) > PHANTOM_LOSS_LIMIT
        if not inexact_columns.any():
            return False
        self._loose |= inexact_columns & (phantom > PHANTOM_LOSS_LIMIT / len(phantom))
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
    """The limits at one end of each branch: |S| <= rating, or for a current |S|² <= rating² |v|²."""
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
