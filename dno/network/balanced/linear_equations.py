"""The linear power flow as Algorithm 1 uses it: Λ, its transpose, and the limits."""

import numpy as np
from scipy.sparse import diags_array, eye_array

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.equations import ANGLE, MAGNITUDE, Circuit, Evaluation, evaluate
from feedermarket.dno.network.balanced.flow import Grid
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.projection import Polygons
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats


class LinearEquations:
    """Each bus has a balance, and its multiplier is the bus's price."""

    def __init__(self, grid: Grid, positions: Positions, polygon_sides: int) -> None:
        self._grid, size = grid, grid.feeder.size
        self._unloaded = grid.flow(np.zeros((size, 2, positions.taps.shape[1])), positions, ac=False)
        # Equal voltages on both sides of a regulator would mean a huge flow, so flat means unloaded.
        self.flat_state = self._unloaded.state
        ends, admittance = np.concatenate([grid.start, grid.end]), np.tile(np.abs(grid.admittance), 2)
        total = np.bincount(ends, admittance, size)
        both = np.tile(total[grid.start] + total[grid.end], 2)
        self.step_bound = 2 * np.bincount(ends, admittance * both, size)[:, None, None].astype(float)
        self.step_bound[grid.feeder.slack] = np.inf
        self.limits = [self._polygons(slot, polygon_sides) for slot in range(positions.taps.shape[1])]

    def mismatch(self, state: Floats, injection_kva: Floats) -> Floats:
        at = Evaluation(*map(np.empty_like, self._unloaded.at))
        evaluate(self._unloaded.circuit, self._grid.pattern, state, False, at)
        return injection_kva / BASE_KVA - at.outflow

    def transposed(self, multipliers: Floats) -> Floats:
        return _transposed_product(self._unloaded.circuit, multipliers)

    def prices(self, multipliers: Floats) -> Floats:
        return multipliers

    def multipliers(self, prices: Floats) -> Floats:
        return prices

    def _polygons(self, slot: int, sides: int) -> Polygons:
        grid, circuit, buses = self._grid, self._unloaded.circuit, self._grid.feeder.buses
        entries = eye_array(2 * grid.feeder.size, format="csr")
        angle, magnitude = entries[ANGLE::2], entries[MAGNITUDE::2]
        rating = grid.feeder.branches.rating_kva / BASE_KVA
        rated = np.isfinite(rating)
        start, end, admittance = grid.start[rated], grid.end[rated], grid.admittance[rated].conj()
        drop = diags_array(1 / circuit.ratio[rated, slot]) @ magnitude[start] - magnitude[end]
        flows = diags_array(admittance) @ (drop - 1j * (angle[start] - angle[end]))
        lines = Polygons.ratings(flows, 1j * admittance * circuit.shift[rated], rating[rated], sides)
        limited = np.arange(grid.feeder.size) != grid.feeder.slack
        band = buses.voltage_min_pu[limited], buses.voltage_max_pu[limited]
        return lines + Polygons.bands(magnitude[limited], np.zeros(limited.sum()), *band)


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
