"""The network through the rounds of one slot, linearised afresh at each round's offers."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow, Network
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Round
from feedermarket.dno.roster import Roster
from feedermarket.messages.arrays import Bools, Floats


class Tracker:
    flow: Flow
    """Of the latest offers, unless the model is lossless and one flow serves all."""
    linearisation: Linearisation
    penalty: Floats
    """β, points by slots: ϑ times the voltage that a shortfall there puts at risk."""

    def __init__(
        self, network: Network, roster: Roster, risk_weight: float, offers: Offers, before: Positions | None
    ) -> None:
        self._network, self._roster, self._risk_weight = network, roster, risk_weight
        self.lossless = network.lossless
        self._adopt(self._controlled_flow(offers, before))
        self._last = self.flow.extrapolate(self.flow.injection_kva)

    def observe(self, offers: Offers, frozen: Bools) -> Round:
        """The `frozen` slots keep the linearisation that they have."""
        network, injection = self._network, self._roster.injection(offers.p_kw, offers.q_kvar)
        if not network.lossless:
            self.flow = around = network.flow(injection, self.flow)
            if frozen.any():
                before = self.linearisation.flow
                around = network.flow(np.where(frozen, before.injection_kva, injection), before)
            self.linearisation = Linearisation(around, network.limits)
        margins = self.linearisation.margins(injection)
        now, last, self._last = margins.at, self._last, margins.at
        moved = max(
            np.abs(now.voltage_pu - last.voltage_pu).max(), np.abs(now.angle_rad - last.angle_rad).max()
        )
        return Round(offers, margins, frozen, float(moved))

    def move_controls(self, offers: Offers, emergency: Bools) -> bool:
        """Let the controls act on these offers, and say whether any moved."""
        old = self.flow.positions
        flow = self._controlled_flow(offers, old, emergency)
        new = flow.positions
        if np.array_equal(new.taps, old.taps) and np.array_equal(new.capacitors_on, old.capacitors_on):
            return False
        self._adopt(flow)
        return True

    def _controlled_flow(
        self, offers: Offers, before: Positions | None, emergency: Bools | None = None
    ) -> Flow:
        injection = self._roster.injection(offers.p_kw, offers.q_kvar)
        demand_kw = -offers.p_kw[self._roster.schedulers].sum(axis=0)
        return self._network.controlled_flow(injection, demand_kw, before, emergency)

    def _adopt(self, flow: Flow) -> None:
        self.flow, self.linearisation = flow, Linearisation(flow, self._network.limits)
        self.penalty = self._risk_weight * self._network.voltage_risk(flow)
