"""The curvature of priced losses, which settles reactive output and tied schedules under `ac`.

A branch loses z |S|² / |v|², so the Hessian of the priced losses is close to Fᵀ W F, where F maps
injections to lossless flows and W is diagonal. An error here slows the rounds but changes no result.
"""

from dataclasses import replace

import numpy as np
from numba import njit

from dno.network import block_lu
from dno.network.equations import ANGLE, MAGNITUDE, Circuit
from dno.network.feeder import BASE_KVA, Feeder
from dno.network.flow import Flow, Grid
from messages.arrays import Floats, Ints

CONCAVE_SHARE = 0.3
"""Where losses earn money the problem is not convex. This share of their curvature keeps steps finite."""


class LossCurvature:
    def __init__(self, feeder: Feeder) -> None:
        no_bus, no_branch = np.zeros(feeder.size), np.zeros(len(feeder.branches.name))
        series_only = replace(
            feeder,
            buses=replace(feeder.buses, shunt_kw=no_bus, shunt_kvar=no_bus),
            branches=replace(feeder.branches, charging_pu=no_branch, ratio=no_branch + 1),
            regulators=(),
            capacitors=(),
        )
        grid = Grid(series_only)
        self._lossless = grid.flow(np.zeros((feeder.size, 2, 1)), grid.neutral(1), ac=False)
        self._branches, self._factors = feeder.branches, self._lossless.at.jacobian

    def weights(self, prices: Floats, flow: Flow) -> Floats:
        """W, branches by slots, per MWh and kW."""
        branches = self._branches
        mean = (prices[branches.start] + prices[branches.end]) / 2
        voltages = flow.voltage_pu[branches.start] / flow.circuit.ratio * flow.voltage_pu[branches.end]
        cost = branches.r_pu[:, None] * mean[:, 0] + branches.x_pu[:, None] * mean[:, 1]
        return 2 * np.maximum(cost, -CONCAVE_SHARE * cost) / voltages / BASE_KVA

    def times(self, weights: Floats, buses: Ints, directions: Floats, vectors: Floats) -> Floats:
        """The Hessian times each vector. `vectors` and the result are slots by vectors by ports.

        A port injects in one of the `directions`, (kW, kvar), at one of the `buses`.
        """
        flow, slots = self._lossless, weights.shape[1]
        if self._factors.shape[2] != slots:
            self._factors = np.repeat(flow.at.jacobian, slots, axis=2)
        return _times(flow.circuit, flow.grid.pattern, self._factors, weights, buses, directions, vectors)


@njit(cache=True)
def _times(
    circuit: Circuit,
    pattern: block_lu.Pattern,
    factors: Floats,
    weights: Floats,
    buses: Ints,
    directions: Floats,
    vectors: Floats,
) -> Floats:
    slots, count, _ = vectors.shape
    squared = circuit.conductance**2 + circuit.susceptance**2
    products = np.empty(vectors.shape)
    for number in range(count):
        state = np.zeros((len(pattern.order) + 1, 2, slots))
        back = np.zeros_like(state)
        for port, bus in enumerate(buses):
            for power in range(2):
                for h in range(slots):
                    state[bus, power, h] += vectors[h, number, port] * directions[port, power]
        block_lu.solve(pattern, factors, state, False)
        for k in range(len(squared)):
            i, j = circuit.start[k], circuit.end[k]
            for unknown in (ANGLE, MAGNITUDE):  # |S|² is |y|² (Δθ² + Δv²).
                for h in range(slots):
                    pull = weights[k, h] * squared[k] * (state[i, unknown, h] - state[j, unknown, h])
                    back[i, unknown, h] += pull
                    back[j, unknown, h] -= pull
        block_lu.solve(pattern, factors, back, True)
        for port, bus in enumerate(buses):
            for h in range(slots):
                products[h, number, port] = (
                    directions[port, 0] * back[bus, 0, h] + directions[port, 1] * back[bus, 1, h]
                )
    return products
