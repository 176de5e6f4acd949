"""The network through the rounds of one slot: its controls, its linearisation and its risk penalty."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.constraints import Linearised, Margins
from feedermarket.dno.network.controls import follow_load
from feedermarket.dno.network.equations import MAGNITUDE
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.flow import Flow, Grid
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats


def shortfall_penalty(linear: Flow, risk_weight: float) -> Floats:
    """β by bus and slot, per MWh: ϑ times the sum of all voltages' sensitivity to power at that bus."""
    every_voltage = np.zeros(linear.state.shape)
    every_voltage[:, MAGNITUDE] = 1.0
    return risk_weight * BASE_KVA * linear.sensitivity(every_voltage)[:, 0]


class Tracker:
    exact: Flow
    """Under `ac`, the flow of the latest offers."""
    network: Linearised
    penalty: Floats

    def __init__(
        self, grid: Grid, rules: Rules, injection_kva: Floats, demand_kw: Floats, before: Positions | None
    ) -> None:
        self._grid, self._rules = grid, rules
        self._adopt(follow_load(grid, injection_kva, demand_kw, rules.model == "ac", before))

    def reposition(self, injection_kva: Floats, demand_kw: Floats, rescue: Bools) -> bool:
        """Let the controls act on these flows, and say whether any moved.

        In the `rescue` slots a voltage limit is beyond prices, so regulators may leave their set points.
        """
        old = self.exact.positions
        if not (len(old.taps) or len(old.capacitors_on)):
            return False
        flow = follow_load(self._grid, injection_kva, demand_kw, self.exact.ac, old, rescue=rescue)
        new = flow.positions
        if np.array_equal(new.taps, old.taps) and np.array_equal(new.capacitors_on, old.capacitors_on):
            return False
        self._adopt(flow)
        return True

    def observe(self, injection_kva: Floats, hopeless: Bools | None = None) -> Margins:
        """The margins of new offers.

        Far outside its limits the AC flow is too curved to iterate on, or has no solution. So with
        `hopeless`, those slots and any with no solution keep their linearisation, which makes them convex.
        """
        if self.exact.ac:
            self.exact = flow = self._grid.flow(injection_kva, self.exact.positions, True, self.exact)
            kept = self.network.kept.copy()
            kept[0] = False  # The applied slot returns to the true flow as soon as it can.
            if hopeless is not None:
                kept |= hopeless | ~flow.solved
            if kept.any():
                point = np.where(kept, self.network.flow.injection_kva, injection_kva)
                flow = self._grid.flow(point, flow.positions, True, self.network.flow)
            self.network = Linearised(flow, self._rules.polygon_sides, kept)
        return self.network.margins(injection_kva)

    def release(self, scarce: Bools) -> bool:
        """Return to the true flow in the kept slots that are scarce no longer, and say if there were any."""
        recovered = self.network.kept & ~scarce & self.exact.solved
        self.network.kept &= ~recovered
        return bool(recovered.any())

    def final_flow(self, injection_kva: Floats) -> Flow:
        """The flow of the last offers that were observed."""
        if self.exact.ac:
            return self.exact
        return self._grid.flow(injection_kva, self.exact.positions, False, self.exact)

    def _adopt(self, flow: Flow) -> None:
        self.exact, self.network = flow, Linearised(flow, self._rules.polygon_sides)
        linear = self._grid.flow(flow.injection_kva, flow.positions, False) if flow.ac else flow
        self.penalty = shortfall_penalty(linear, self._rules.risk_weight)
