"""The paper's linear power flow and its limits.

Flows are variables, and each branch obeys Ohm's law in impedance form. The paper's admittance form is the
same equations with the flows substituted, but a closed switch would put 1e8 beside 1 in its matrix.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feedermarket.central.grid import CentralNetwork, PerUnitGrid
from feedermarket.messages.arrays import Floats


class LinearNetwork(CentralNetwork):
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
    """Σ_b d|v_b|/dp_j for an injection at each bus j that the slack takes up, buses by slots.

    It is the adjoint of the equations above, in the unknowns (|v|, θ, p, q).
    """
    others, count = grid.others, len(grid.others)
    start, end = grid.start[:, others], grid.end[:, others]
    leaving = start - end
    diagonal = sparse.diags_array
    r, x, conductance = diagonal(grid.r[:, 0]), diagonal(grid.x[:, 0]), diagonal(grid.conductance[others, 0])
    susceptance = _susceptance_with_charging(grid)[others]
    sensitivity = np.zeros(grid.susceptance.shape)
    for slot in range(grid.turns.shape[1]):
        equations = sparse.block_array(
            [
                [conductance, None, leaving.T, None],
                [diagonal(-susceptance[:, slot]), None, None, leaving.T],
                [diagonal(1 / grid.turns[:, slot]) @ start - end, None, -r, -x],
                [None, leaving, -x, r],
            ],
            format="csc",
        )
        voltages = np.arange(equations.shape[0]) < count
        sensitivity[others, slot] = splu(equations).solve(voltages.astype(float), trans="T")[:count]
    return sensitivity


def _susceptance_with_charging(grid: PerUnitGrid) -> Floats:
    at_start = grid.start.T @ (grid.half_charging / grid.turns**2)
    return grid.susceptance + at_start + grid.end.T @ grid.half_charging
