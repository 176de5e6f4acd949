"""The balanced feeder as the market sees it, with the curvature of its priced losses."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.dno.network import block_lu
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE
from feedermarket.dno.network.balanced.flow import (
    BalancedFlow,
    BalancedGrid,
    follow_load,
    held_voltages,
    own_flow,
    step_responses,
)
from feedermarket.dno.network.feeder import BASE_KVA, Feeder, path_sums, sole_users
from feedermarket.dno.network.model import Flow, Hessian, Limits, control_range, made_convex
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints


class _Losses:
    """The curvature of a balanced feeder's priced losses, for agents at `buses`.

    In branch-flow form (Baran and Wu, 1989) only the squared currents are not linear. So the Hessian is the
    sum over branches of

        w ((Δ dθ)² + (Δ d ln|v|)²),  with  w = 2 (r λ + x γ) |y|² |v| |v'|.

    Here Δ is the difference across a branch, dθ and d|v| answer a change of injection through the flow's
    Jacobian, and λ and γ are the mean prices of the branch's ends. This is close to exact on a radial feeder.
    """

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


class BalancedNetwork:
    """A `model.Network` whose points are the buses, and whose lines are the grid's watched branches."""

    def __init__(self, feeder: Feeder, buses: Ints, ac: bool, polygon_sides: int) -> None:
        self.grid = grid = BalancedGrid(feeder)
        if held_voltages(feeder):  # Such a feeder may have no flow at all without its generators.
            grid.origin = own_flow(grid)
        self._losses = _Losses(feeder, buses)
        self.shares = csr_array(eye_array(feeder.size, format="csc")[:, buses])
        self.bus_means, self.phase_count = eye_array(feeder.size, format="csr"), 0
        self.substation, self.lossless = feeder.slack, not ac
        self.control_range = control_range(feeder.regulators, len(feeder.capacitors))
        held = np.arange(feeder.size) == feeder.slack
        self.limits = Limits(
            point_names=feeder.buses.name,
            voltage_min_pu=np.where(held, -np.inf, feeder.buses.voltage_min_pu),
            voltage_max_pu=np.where(held, np.inf, feeder.buses.voltage_max_pu),
            line_names=tuple(feeder.branches.name[branch] for branch in grid.watched),
            rating_kva=feeder.branches.rating_kva[grid.watched],
            line_points=grid.watched_ends.T,
            polygon_sides=0 if ac else polygon_sides,
            point_siblings=np.arange(feeder.size)[:, None],
            line_siblings=np.arange(len(grid.watched))[:, None],
        )

    def flow(self, injection_kva: Floats, near: Flow) -> BalancedFlow:
        assert isinstance(near, BalancedFlow)
        return self.grid.flow(injection_kva, near.positions, near.ac, near)

    def controlled_flow(
        self,
        injection_kva: Floats,
        demand_kw: Floats,
        before: Positions | None,
        span: Ints | None = None,
    ) -> BalancedFlow:
        return follow_load(self.grid, injection_kva, demand_kw, not self.lossless, before, span=span)

    def control_responses(self, flow: Flow) -> Floats:
        assert isinstance(flow, BalancedFlow)
        return step_responses(flow)

    def voltage_risk(self, flow: Flow) -> Floats:
        """The voltage risk from the paper's linear equations, even when the market uses the AC ones."""
        linear = flow if self.lossless else self.grid.flow(flow.injection_kva, flow.positions, ac=False)
        buses, _, columns = flow.injection_kva.shape
        no_lines = np.zeros((len(self.grid.watched), 2, columns), complex)
        return (
            BASE_KVA * linear.sensitivity(np.zeros((2, columns)), np.ones((buses, columns)), no_lines)[:, 0]
        )

    def hessian(self, flow: Flow, prices: Floats, voltage_multipliers: Floats) -> Hessian:
        """The curvature of the losses. The voltages' multipliers act only through the prices."""
        assert isinstance(flow, BalancedFlow)
        return self._losses.hessian(flow, prices)

    def deliver(self, injection_kva: Floats, positions: Positions) -> Delivery:
        flow = self.grid.flow(injection_kva, positions, ac=True)
        losses = flow.losses_kva[:, 0]
        covered = losses - injection_kva[:, :, 0].sum(axis=0)
        return Delivery(
            solved=bool(flow.solved[0]),
            voltage_pu=flow.voltage_pu[:, 0],
            flow_kva=flow.flow_kva[:, 0],
            loading=flow.loading[:, 0],
            losses_kw=float(losses[0]),
            substation_kw=float(covered[0]),
            substation_kvar=float(covered[1]),
        )
