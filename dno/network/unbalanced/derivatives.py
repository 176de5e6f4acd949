"""A circuit's power flow for the market, with exact first and second derivatives by the adjoint method.

Complex gradients g stand for the change Re(gᴴ δ). Below, u are the voltages across the points' pairs.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.model import Quantities
from feedermarket.dno.network.unbalanced.branches import BranchFlows
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, as_complex, as_parts, as_power
from feedermarket.dno.network.unbalanced.points import Points
from feedermarket.messages.arrays import Complexes, Floats


class MarketFlow:
    """A `model.Flow`."""

    def __init__(self, flow: CircuitFlow, points: Points, branches: BranchFlows) -> None:
        self.exact, self._points, self._branches = flow, points, branches
        self.injection_kva, self.solved, self.positions = flow.injection_kva, flow.solved, flow.positions
        self._size = np.abs(flow.across)
        self.voltage_pu = self._size / points.nominal_pu[:, None]
        self._line_scales = branches.scales(flow)

    def extrapolate(self, injection_kva: Floats) -> Quantities:
        flow, shift = self.exact, injection_kva - self.injection_kva
        voltage, losses_kva, relative = flow.voltage, flow.losses_kva, np.zeros(self._size.shape, complex)
        if shift.any():
            change = flow.voltage_change(as_power(shift))
            voltage, relative = voltage + change, (flow.grid.pairs @ change) * flow.over_across
            moved = change * flow.drawn.conj() + change.conj() * self._adjoint_drawn
            losses_kva = losses_kva + BASE_KVA * moved.sum(axis=0)
        return Quantities(
            injection_kva.sum(axis=0) - np.stack([losses_kva.real, losses_kva.imag]),
            self.voltage_pu * (1 + relative.real),
            self._angle_rad + relative.imag,
            self._branches.lines_kva(self._line_scales, voltage)[:, None],
        )

    def sensitivity(self, balance: Floats, voltage: Floats, flow: Complexes) -> Floats:
        exact, weight = self.exact, balance[0] + 1j * balance[1]
        by_voltage = -(weight * exact.drawn + weight.conj() * self._adjoint_drawn)
        if voltage.any():
            by_voltage += exact.grid.to_nodes @ (voltage * self.voltage_pu / exact.across.conj()) / BASE_KVA
        if flow.any():
            by_voltage += self._branches.by_voltage(self._line_scales, flow[:, 0]) / BASE_KVA
        return as_parts(weight + exact.by_injection(by_voltage))

    def hessian(self, prices: Floats, voltage_multipliers: Floats) -> Callable[[Floats], Floats]:
        """Multiplies a change of injection by minus the second derivative of the multipliers times margins.

        With w the substation's price, L the losses, μ the voltages' multipliers, s the power at each point,
        and π the conjugate of what its price adds to w, that second derivative along a change δ is

            −2 Re(conj(w) L(δV))  +  Σ μ |u| Im(δu / u)²  +  2 Σ Re(π (s δu / u − δs) δu / u).
        """
        flow, grid = self.exact, self.exact.grid
        price = as_complex(prices)
        weight, power = price[self._points.substation], as_power(self.injection_kva)
        added, turning = (price - weight).conj(), voltage_multipliers * self.voltage_pu / BASE_KVA
        twice_power = 2 * power

        def times(change_kva: Floats) -> Floats:
            change = as_power(change_kva)
            moved = flow.voltage_change(change)
            relative = (grid.pairs @ moved) * flow.over_across
            conjugate = added * (twice_power * relative - change)
            conjugate.imag -= turning * relative.imag
            by_voltage = grid.to_nodes @ (conjugate * flow.over_across).conj()
            by_voltage -= weight * grid.times(flow.scales, moved)
            by_voltage -= weight.conj() * grid.times(flow.scales, moved, adjoint=True)
            return as_parts((added * relative).conj() - flow.by_injection(by_voltage))

        return times

    def branch_kva(self, at: Quantities) -> Floats:
        return self._branches.carried_kva(self.exact)

    @cached_property
    def _adjoint_drawn(self) -> Complexes:
        return self.exact.grid.times(self.exact.scales, self.exact.voltage, adjoint=True)

    @cached_property
    def _angle_rad(self) -> Floats:
        return np.angle(self.exact.across / self.exact.grid.no_load)
