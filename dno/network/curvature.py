"""The curvature of the priced AC network, which settles reactive output and tied schedules.

In branch-flow form only the squared currents are not linear. So, with Δ the difference across a branch,
the Hessian is the sum over branches of  w ((Δ dθ)² + (Δ d ln|v|)²),  where dθ and d|v| answer a change of
injections through the flow's Jacobian, and w = 2 (r λ + x γ) |y|² |v| |v'| at the ends' mean prices.
That is close to exact on a radial feeder. An error here slows the rounds but changes no result.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.dno.network import block_lu
from feedermarket.dno.network.equations import ANGLE, MAGNITUDE
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.flow import Flow, Grid
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

CONCAVE_SHARE = 0.3
"""Where losses earn money the problem is not convex. This share of their curvature keeps steps finite."""


class Hessian(NamedTuple):
    """Every field has the slots as its last axis."""

    cost: Floats
    """By branch, 2 (r λ + x γ), made positive."""
    weights: Floats
    voltage_pu: Floats
    factors: Floats

    def of_slots(self, chosen: Bools) -> "Hessian":
        return Hessian(*(each.compress(chosen, axis=-1) for each in self))


def hessian(flow: Flow, prices: Floats) -> Hessian:
    grid, branches = flow.grid, flow.grid.feeder.branches
    both = prices[grid.start] + prices[grid.end]
    cost = branches.r_pu[:, None] * both[:, 0] + branches.x_pu[:, None] * both[:, 1]
    cost = np.maximum(cost, -CONCAVE_SHARE * cost)
    voltage = flow.voltage_pu.copy()
    scale = np.abs(grid.admittance[:, None]) ** 2 / BASE_KVA / flow.circuit.ratio
    return Hessian(cost, cost * scale * voltage[grid.start] * voltage[grid.end], voltage, flow.at.jacobian)


def times(grid: Grid, matrix: Hessian, buses: Ints, directions: Floats, vectors: Floats) -> Floats:
    """The Hessian times each vector, per MWh. The result is slots by vectors by ports.

    A port injects in one of the `directions`, (kW, kvar), at one of the `buses`. `vectors` hold an
    amount for each port, and may differ by slot.
    """
    vectors = np.array(np.broadcast_to(vectors, (matrix.cost.shape[1], *vectors.shape[-2:])), order="C")
    return _times(grid.pattern, grid.start, grid.end, matrix, buses, directions, vectors)


@kernel
def _times(
    pattern: block_lu.Pattern,
    start: Ints,
    end: Ints,
    matrix: Hessian,
    buses: Ints,
    directions: Floats,
    vectors: Floats,
) -> Floats:
    slots, count, _ = vectors.shape
    products, per_voltage = np.empty(vectors.shape), 1 / matrix.voltage_pu
    for number in range(count):
        state = np.zeros((len(per_voltage), 2, slots))
        back = np.zeros_like(state)
        for port, bus in enumerate(buses):
            for power in range(2):
                for h in range(slots):
                    state[bus, power, h] += vectors[h, number, port] * directions[port, power]
        block_lu.solve(pattern, matrix.factors, state, False)
        for k in range(len(start)):
            i, j = start[k], end[k]
            for h in range(slots):
                weight, near, far = matrix.weights[k, h], per_voltage[i, h], per_voltage[j, h]
                turn = weight * (state[i, ANGLE, h] - state[j, ANGLE, h])
                drop = weight * (near * state[i, MAGNITUDE, h] - far * state[j, MAGNITUDE, h])
                back[i, ANGLE, h] += turn
                back[j, ANGLE, h] -= turn
                back[i, MAGNITUDE, h] += near * drop
                back[j, MAGNITUDE, h] -= far * drop
        block_lu.solve(pattern, matrix.factors, back, True)
        for port, bus in enumerate(buses):
            for h in range(slots):
                products[h, number, port] = (
                    directions[port, 0] * back[bus, 0, h] + directions[port, 1] * back[bus, 1, h]
                )
    return products
