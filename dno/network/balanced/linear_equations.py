"""The linear power flow as Algorithm 1 uses it: Λ, its transpose, and the projection on the limits."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE, Circuit, Evaluation, evaluate
from feedermarket.dno.network.balanced.flow import Grid
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats

PROJECTION_SWEEPS, PROJECTION_TOLERANCE = 200, 1e-9


class LinearEquations:
    def __init__(self, grid: Grid, positions: Positions, polygon_sides: int) -> None:
        self._grid, self._polygon_sides, size = grid, polygon_sides, grid.feeder.size
        self._unloaded = grid.flow(np.zeros((size, 2, positions.taps.shape[1])), positions, ac=False)
        # Equal voltages on both sides of a regulator would mean a huge flow, so flat means unloaded.
        self.flat_state = self._unloaded.state
        ends, admittance = np.concatenate([grid.start, grid.end]), np.tile(np.abs(grid.admittance), 2)
        total = np.bincount(ends, admittance, size)
        both = np.tile(total[grid.start] + total[grid.end], 2)
        self.step_bound = 2 * np.bincount(ends, admittance * both, size)[:, None, None].astype(float)
        self.step_bound[grid.feeder.slack] = np.inf

    def outflow(self, state: Floats) -> Floats:
        at = Evaluation(*map(np.empty_like, self._unloaded.at))
        evaluate(self._unloaded.circuit, self._grid.pattern, state, False, at)
        return at.outflow

    def transposed(self, prices: Floats) -> Floats:
        return _transposed_product(self._unloaded.circuit, prices)

    def project(self, state: Floats, steps: Floats) -> Floats:
        buses, state = self._grid.feeder.buses, state.copy()
        limits = np.stack([buses.voltage_min_pu, buses.voltage_max_pu])
        ratings = self._grid.feeder.branches.rating_kva / BASE_KVA
        _project(self._unloaded.circuit, state, steps.ravel(), limits, ratings, self._polygon_sides)
        return state


@kernel
def _transposed_product(circuit: Circuit, prices: Floats) -> Floats:
    """Λᵀ (λ, γ)."""
    product = np.zeros(prices.shape)
    for bus in range(len(prices)):
        product[bus, MAGNITUDE] = (
            circuit.shunt_draw[bus] * prices[bus, 0] - circuit.shunt_supply[bus] * prices[bus, 1]
        )
    for k in range(len(circuit.start)):
        i, j, g, b = circuit.start[k], circuit.end[k], circuit.conductance[k], circuit.susceptance[k]
        for h in range(prices.shape[2]):
            active, reactive = prices[i, 0, h] - prices[j, 0, h], prices[i, 1, h] - prices[j, 1, h]
            by_lead, by_drop = -b * active - g * reactive, g * active - b * reactive
            product[i, ANGLE, h] += by_lead
            product[j, ANGLE, h] -= by_lead
            product[i, MAGNITUDE, h] += by_drop / circuit.ratio[k, h]
            product[j, MAGNITUDE, h] -= by_drop
    return product


@kernel
def _project(
    circuit: Circuit, state: Floats, steps: Floats, limits: Floats, ratings: Floats, sides: int
) -> None:
    """Project on the voltage limits and line polygons, in the metric of the steps, by Dykstra's method."""
    rated = np.flatnonzero(np.isfinite(ratings))
    cosine, sine = np.cos(np.arange(sides) * 2 * np.pi / sides), np.sin(np.arange(sides) * 2 * np.pi / sides)
    for h in range(state.shape[2]):
        x = state[:, :, h]
        clipped, pushed = np.zeros(len(x)), np.zeros((len(rated), sides))
        for _ in range(PROJECTION_SWEEPS):
            largest = 0.0
            for place, k in enumerate(rated):
                i, j, g, b = circuit.start[k], circuit.end[k], circuit.conductance[k], circuit.susceptance[k]
                turns = 1 / circuit.ratio[k, h]
                for side in range(sides):
                    by_lead, by_drop = -b * cosine[side] - g * sine[side], g * cosine[side] - b * sine[side]
                    lead = x[i, ANGLE] - x[j, ANGLE] - circuit.shift[k]
                    excess = (
                        by_lead * lead + by_drop * (turns * x[i, MAGNITUDE] - x[j, MAGNITUDE]) - ratings[k]
                    )
                    norm = steps[i] * (by_lead**2 + (turns * by_drop) ** 2) + steps[j] * (
                        by_lead**2 + by_drop**2
                    )
                    push = max(excess / norm, -pushed[place, side])
                    pushed[place, side] += push
                    x[i, ANGLE] -= push * steps[i] * by_lead
                    x[j, ANGLE] += push * steps[j] * by_lead
                    x[i, MAGNITUDE] -= push * steps[i] * by_drop * turns
                    x[j, MAGNITUDE] += push * steps[j] * by_drop
                    largest = max(largest, abs(push * norm) / ratings[k])
            for bus in range(len(x)):
                if steps[bus] > 0:
                    wanted = x[bus, MAGNITUDE] + clipped[bus]
                    x[bus, MAGNITUDE] = min(max(wanted, limits[0, bus]), limits[1, bus])
                    largest = max(largest, abs(wanted - x[bus, MAGNITUDE] - clipped[bus]))
                    clipped[bus] = wanted - x[bus, MAGNITUDE]
            if largest < PROJECTION_TOLERANCE:
                break
