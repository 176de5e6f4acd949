"""Where regulators and capacitors go for some offers: by their own rules, and then by coordination."""

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.coordination import NEAR_PU, TOLERANCE_PU, Plan, coordinate
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.update import Market
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import SUBSTATION
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.units import KW_PER_MW

TRIAL_WORTH = 1e-3
"""A step that breaks a limit costs rounds, so it must be worth this share of the nominal load's cost."""


class Positioning:
    """Sets the controls for the expected power. Outer states copy the applied slot's positions and power."""

    def __init__(self, market: Market, level: float) -> None:
        self._network, self._roster, self._nominal_kw = market.network, market.roster, market.rules.nominal_kw
        self._coordinated = market.rules.controls == "coordinated"
        self.trial_worth = TRIAL_WORTH * level * self._nominal_kw

    def at_rest(
        self, offers: Offers, before: Positions | None, working: WorkingSet | None, at_cap: Bools, bold: bool
    ) -> Flow:
        """Even local regulators mind the limits in the slots `at_cap`. With `bold`, the applied slot may try
        a step towards limits that have no price yet."""
        network, roster = self._network, self._roster
        start = before and before.at(roster.states.widened(before.stacked()))
        flow = network.controlled_flow(*self._sensed(offers), start)
        steps, minded = roster.states.steps(flow.positions.stacked()), at_cap | self._coordinated
        if len(steps) and minded.any():
            plan, first = self._plan(offers, flow, working, bold), before.stacked() if before else steps
            excess = roster.states.steps(plan.excess(flow).max(axis=(0, 1)))
            priced = roster.states.steps(np.count_nonzero(plan.worth, axis=0) > 0)
            minded &= (excess > TOLERANCE_PU) | (
                (excess > -NEAR_PU) & (priced | (steps != first).any(axis=0))
            )
            if len(slots := np.flatnonzero(minded)):
                origin = flow.positions.at(first[:, slots])
                steps[:, slots] = coordinate(network, plan.of_slots(slots), origin, self._coordinated)
        return self.held_at(offers, flow, steps)

    def held_at(self, offers: Offers, flow: Flow, steps: Ints) -> Flow:
        if np.array_equal(self._roster.states.widened(steps), flow.positions.stacked()):
            return flow
        return self.fixed_at(offers, flow.positions.at(steps))

    def fixed_at(self, offers: Offers, positions: Positions) -> Flow:
        steps = self._roster.states.widened(positions.stacked())
        return self._network.controlled_flow(
            *self._sensed(offers), positions.at(steps), np.stack([steps] * 2)
        )

    def _sensed(self, offers: Offers) -> tuple[Floats, Floats]:
        """The injection and the demand."""
        roster = self._roster
        demand_kw = -offers.p_kw[np.unique(roster.schedulers)].sum(axis=0)
        injection = roster.injection(offers.expected_kw(roster), offers.q_kvar)
        return roster.states.widened(injection), roster.states.widened(demand_kw)

    def _plan(self, offers: Offers, flow: Flow, working: WorkingSet | None, bold: bool) -> Plan:
        limits, columns = self._network.limits, len(flow.solved)
        lowest, highest = (
            np.tile(each[:, None], columns) for each in (limits.voltage_min_pu, limits.voltage_max_pu)
        )
        worth: Floats = np.zeros(lowest.shape)
        if working is not None:
            worth = Linearisation(flow, limits).voltage_weights(working.rows, working.multipliers)
        if outer := self._roster.states.outer:  # The applied slot's limits allow for those too.
            injection = self._roster.state_injection(offers.p_kw, offers.q_kvar, offers.risky_kw)
            voltage_pu = flow.extrapolate(injection).voltage_pu
            fall_pu = voltage_pu[:, :1] - voltage_pu[:, outer]
            lowest[:, 0] += fall_pu.max(axis=1, initial=0.0)
            highest[:, 0] += fall_pu.min(axis=1, initial=0.0)
            worth[:, 0] += worth[:, outer].sum(axis=1)
        reach_mw = np.zeros(columns)
        generation_kw = np.delete(offers.p_kw[:, 0], SUBSTATION).clip(min=0).sum()
        reach_mw[0] = (
            bold * max(self._nominal_kw, generation_kw) / KW_PER_MW / self._network.bus_means.shape[0]
        )
        return Plan(
            *self._sensed(offers), lowest, highest, worth, np.full(columns, self.trial_worth), reach_mw
        )
