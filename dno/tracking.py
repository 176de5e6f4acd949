"""The network through the rounds of one slot, linearised afresh at each round's offers."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Market, Round
from feedermarket.messages.arrays import Bools, Floats

TRUST_PU = 0.1
"""A supplier answers a price with all that it has, which may be far more than the feeder can carry. Out there
derivatives mislead, so the linearisation follows suppliers only by this much voltage or angle in a round."""


class Tracker:
    flow: Flow
    """Of the latest offers, as far as they are trusted. In a lossless model one flow serves all."""
    linearisation: Linearisation
    penalty: Floats
    """The paper's part of β, points by slots: ϑ times the voltage that a shortfall there puts at risk."""

    def __init__(self, market: Market, slot: int, offers: Offers, flow: Flow) -> None:
        self._network, self._roster, self.rules = market.network, market.roster, market.rules
        self._window, self._limits = market.horizon.window(slot), market.network.limits
        if market.roster.states.secure:
            self._limits = replace(self._limits, substation_kva=market.substation_kva[:, slot])
        self.lossless = market.network.lossless
        self._followed = offers.at_ports(market.roster)
        self.adopt(flow)
        self._first = self.linearisation
        self._last = self._first.own_margins.at

    def observe(self, offers: Offers, frozen: Bools) -> Round:
        """The `frozen` slots keep the linearisation that they have."""
        network, injection = (
            self._network,
            self._roster.state_injection(offers.p_kw, offers.q_kvar, offers.risky_kw),
        )
        beyond = np.zeros(offers.price.shape)
        if not network.lossless:
            beyond = self._untrusted(offers)
            trusted = injection - self._roster.port_injection(beyond) if beyond.any() else injection
            self.flow = around = network.flow(trusted, self.flow)
            if frozen.any():
                before = self.linearisation.flow
                around = network.flow(np.where(frozen, before.injection_kva, trusted), before)
            self.linearisation = Linearisation(around, self._limits)
        margins = self.linearisation.margins(injection)
        now, last, self._last = margins.at, self._last, margins.at
        moved = max(
            np.abs(now.voltage_pu - last.voltage_pu).max(), np.abs(now.angle_rad - last.angle_rad).max()
        )
        return Round(
            self._window, offers, margins, frozen, beyond, float(max(moved, TRUST_PU * beyond.any()))
        )

    def _untrusted(self, offers: Offers) -> Floats:
        """Slots by ports. The metric is the first flow's, which no wild offer has touched."""
        roster, first = self._roster, self._first
        step = offers.at_ports(roster) - self._followed
        step[:, roster.scheduler_ports] = 0.0
        there = first.flow.extrapolate(first.flow.injection_kva + roster.port_injection(step))
        here = first.own_margins.at
        moved = np.maximum(
            np.abs(there.voltage_pu - here.voltage_pu), np.abs(there.angle_rad - here.angle_rad)
        )
        followed = TRUST_PU / np.maximum(roster.states.steps(moved.max(axis=0)), TRUST_PU)
        self._followed = self._followed + followed[:, None] * step
        return (1 - followed[:, None]) * step

    def adopt(self, flow: Flow) -> None:
        """A flow at new positions of the controls."""
        self.flow, self.linearisation = flow, Linearisation(flow, self._limits)
        self.penalty = self.rules.risk_weight * self._roster.states.steps(self._network.voltage_risk(flow))
