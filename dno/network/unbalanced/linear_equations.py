"""A circuit's power flow, linearised at no load, as Algorithm 1 uses it.

The paper balances power at each bus. Here each node has a balance, of its current turned to its no-load
angle, so that a neutral has one too. The sources' nodes keep their voltages, as a slack bus does, and share
the substation's balance, which takes earth's row. A state is the change of each node's voltage, along and
across its no-load value: that of |v| and of θ.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import spsolve

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.model import Limits
from feedermarket.dno.network.projection import Polygons
from feedermarket.dno.network.unbalanced.branches import BranchFlows
from feedermarket.dno.network.unbalanced.flow import Grid, as_complex, as_parts, as_power
from feedermarket.dno.network.unbalanced.phases import LIVE_PU
from feedermarket.dno.network.unbalanced.points import Points
from feedermarket.messages.arrays import Complexes, Floats

TIE_BREAK = 1e-9
"""The weight that settles a multiplier which no price depends on, such as the common one of a delta."""


class LinearEquations:
    def __init__(
        self,
        grid: Grid,
        points: Points,
        branches: BranchFlows,
        limits: Limits,
        positions: Positions,
        sides: int,
    ) -> None:
        admittance, slots = grid.admittance, positions.taps.shape[1]
        self._grid, self._points = grid, points
        self._unloaded = flow = grid.flow(np.zeros((len(points.pairs), 2, slots)), positions)
        self._direction = np.exp(1j * np.angle(flow.voltage) * (np.abs(flow.voltage) > LIVE_PU))
        self._held = abs(admittance.sources).sum(axis=1) > 0
        self._held[admittance.earth] = True
        self.flat_state = np.zeros((len(self._held), 2, slots))
        sizes = admittance.incidence.T @ abs(admittance.primitive) @ admittance.incidence
        sizes = diags_array(~self._held * 1.0) @ sizes
        self.step_bound = np.where(self._held, np.inf, 2 * sizes.T @ sizes.sum(axis=1))[:, None, None]
        self.limits = [self._polygons(slot, branches, limits, sides) for slot in range(slots)]

    def mismatch(self, state: Floats, injection_kva: Floats) -> Floats:
        grid, flow, power = self._grid, self._unloaded, as_power(injection_kva)
        change = self._direction * as_complex(state)
        surplus = (grid.to_nodes @ (power / flow.across).conj() - grid.times(flow.scales, change)).conj()
        mismatch = self._direction * surplus * ~self._held[:, None]
        mismatch[-1] = power[self._points.substation] - flow.losses_kva / BASE_KVA
        mismatch[-1] += (flow.voltage * surplus)[self._held].sum(axis=0)
        return as_parts(mismatch)

    def transposed(self, multipliers: Floats) -> Floats:
        by_voltage = self._grid.times(self._unloaded.scales, self._by_current(multipliers), adjoint=True)
        return as_parts(by_voltage / self._direction)

    def prices(self, multipliers: Floats) -> Floats:
        prices = as_parts(((self._grid.pairs @ self._by_current(multipliers)) / self._unloaded.across).conj())
        prices[self._points.substation] = multipliers[-1]
        return prices

    def multipliers(self, prices: Floats) -> Floats:
        """By least squares, from those that give the substation's price everywhere."""
        flow, free = self._unloaded, ~self._held
        price = (prices[:, 0] - 1j * prices[:, 1])[self._points.substation]
        pairs, by_current = self._grid.pairs[:, free], price * flow.voltage
        missing = (prices[:, 0] - 1j * prices[:, 1] - price) * flow.across
        normal = (pairs.T @ pairs + TIE_BREAK * eye_array(pairs.shape[1], dtype=complex)).tocsc()
        by_current[free] += spsolve(normal, pairs.T @ missing).reshape(-1, len(price))
        multipliers = as_parts((by_current / self._direction).conj() * free[:, None])
        multipliers[-1] = prices[self._points.substation]
        return multipliers

    def _by_current(self, multipliers: Floats) -> Complexes:
        """By node, the multiplier of its balance of current."""
        conjugate = multipliers[:, 0] - 1j * multipliers[:, 1]
        return np.where(
            self._held[:, None], conjugate[-1] * self._unloaded.voltage, conjugate * self._direction
        )

    def _polygons(self, slot: int, branches: BranchFlows, limits: Limits, sides: int) -> Polygons:
        flow, admittance = self._unloaded, self._grid.admittance
        to_voltage = kron(diags_array(self._direction[:, slot]), np.array([[1, 1j]]), format="csr")
        one_slot = Positions(flow.positions.taps[:, [slot]], flow.positions.capacitors_on[:, [slot]])
        scales = diags_array(admittance.scales(one_slot, np.arange(len(admittance.node)))[:, 0])
        currents = csr_array(scales @ admittance.primitive @ scales @ admittance.incidence)[branches.rated]
        rating = limits.rating_kva / BASE_KVA
        lines = Polygons.ratings(currents @ to_voltage, currents @ flow.voltage[:, slot], rating, sides)

        limited = np.isfinite(limits.voltage_min_pu)
        across, nominal = flow.across[limited, slot], self._points.nominal_pu[limited]
        along = diags_array(np.abs(across) / across / nominal) @ self._grid.pairs[limited] @ to_voltage
        band = limits.voltage_min_pu[limited], limits.voltage_max_pu[limited]
        return lines + Polygons.bands(csr_array(along.real), np.abs(across) / nominal, *band)
