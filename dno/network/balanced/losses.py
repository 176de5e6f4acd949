"""The curvature of a balanced feeder's priced losses.

In branch-flow form (Baran and Wu, 1989) only the squared currents are not linear. So, with Δ the difference
across a branch, the Hessian is the sum over branches of  w ((Δ dθ)² + (Δ d ln|v|)²),  where dθ and d|v|
answer a change of injection through the flow's Jacobian, and w = 2 (r λ + x γ) |y|² |v| |v'| at the ends'
mean prices. That is close to exact on a radial feeder.
"""

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.network import block_lu
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE
from feedermarket.dno.network.balanced.flow import BalancedFlow
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.model import Hessian, made_convex
from feedermarket.dno.network.topology import path_sums, sole_users
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints


class Losses:
    def __init__(self, feeder: Feeder, buses: Ints) -> None:
        branches, self._buses = feeder.branches, buses
        self._impedance = np.column_stack([branches.r_pu, branches.x_pu])[:, :, None]
        paths = [
            path_sums(feeder.size, branches.start, branches.end, feeder.slack, part)
            for part in (branches.r_pu, branches.x_pu)
        ]
        self._path = np.column_stack(paths)[buses, :, None]
        user = sole_users(feeder.size, branches.start, branches.end, feeder.slack, buses)
        self._exclusive = own = np.flatnonzero(user >= 0)
        self._to_users = csr_array((np.ones(len(own)), (user[own], own)), shape=(len(buses), len(user)))

    def hessian(self, flow: BalancedFlow, prices: Floats) -> Hessian:
        grid, voltage = flow.grid, flow.voltage_pu.copy()
        cost = made_convex((self._impedance * (prices[grid.start] + prices[grid.end])).sum(axis=1)) / BASE_KVA
        both = voltage[grid.start] * voltage[grid.end]
        weights = cost * np.abs(grid.admittance[:, None]) ** 2 * both / flow.coefficients.ratio
        weights[self._exclusive] = 0.0

        def shared(change: Floats) -> Floats:
            state = change.copy()
            block_lu.solve(grid.pattern, flow.at.jacobian, state, False)
            product = _weigh_differences(grid.start, grid.end, weights, voltage, state)
            block_lu.solve(grid.pattern, flow.at.jacobian, product, True)
            return product

        path = 2 * made_convex((self._path * prices[self._buses]).sum(axis=1)) / BASE_KVA
        return Hessian(shared, self._to_users @ (cost / both), path / voltage[self._buses] ** 2)


@kernel
def _weigh_differences(start: Ints, end: Ints, weights: Floats, voltage: Floats, change: Floats) -> Floats:
    """The gradient of ½ Σ weights ((Δ dθ)² + (Δ d ln|v|)²) by a change of state; Δ is across a branch."""
    gradient = np.zeros(change.shape)
    for k in range(len(start)):
        i, j = start[k], end[k]
        for h in range(change.shape[2]):
            near, far = 1 / voltage[i, h], 1 / voltage[j, h]
            turn = weights[k, h] * (change[i, ANGLE, h] - change[j, ANGLE, h])
            drop = weights[k, h] * (near * change[i, MAGNITUDE, h] - far * change[j, MAGNITUDE, h])
            gradient[i, ANGLE, h] += turn
            gradient[j, ANGLE, h] -= turn
            gradient[i, MAGNITUDE, h] += near * drop
            gradient[j, MAGNITUDE, h] -= far * drop
    return gradient
