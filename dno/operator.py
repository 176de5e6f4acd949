"""The distribution network operator: it clears slot after slot, each from the last one's equilibrium."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from feedermarket.dno.clearing import Clearing, Delivery, Nodal, Positions, Snapshot, Status, Violation
from feedermarket.dno.components import price_components
from feedermarket.dno.controls import Controls
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Network
from feedermarket.dno.polling import Poll
from feedermarket.dno.pricing.catalogue import UPDATES
from feedermarket.dno.pricing.update import Market
from feedermarket.dno.roster import Roster
from feedermarket.dno.rounds import Ending, run_rounds
from feedermarket.dno.rules import ROUND_LIMITS, Rules
from feedermarket.dno.tracking import Tracker
from feedermarket.dno.violations import find_violations
from feedermarket.dno.warm_start import cold_start, from_arrays, next_state, opening_offers
from feedermarket.messages.arrays import Floats, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import Channel, Type, blank


class Operator:
    def __init__(
        self,
        network: Network,
        rules: Rules,
        horizon: Horizon,
        substation_kva: Floats,
        registrations: list[Records],
    ) -> None:
        roster = Roster(network.shares, registrations, rules.renewables == "secure")
        self._market = Market(rules, network, roster, horizon, substation_kva)
        self._state: dict[str, NDArray[Any]] = {}
        """A slot always starts from these arrays, so that a resumed run rounds its sums in the same way."""
        self.fixed_positions: Positions | None = None
        """If set, the controls stand here in the steps of the next window, and do not act."""

    def clear(self, slot: int, channel: Channel, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        market, rules, roster = self._market, self._market.rules, self._market.roster
        start = from_arrays(roster, self._state) if self._state else None
        offers = start.offers if start else opening_offers(roster)
        controls = Controls(market, offers, start, self.fixed_positions)
        tracker = Tracker(market, slot, offers, controls.flow)
        start = start or cold_start(market, offers, tracker.linearisation)
        update = UPDATES[rules.algorithm](market, start)
        poll = Poll(slot, roster, channel, offers, rules.round_limit or ROUND_LIMITS[rules.algorithm])

        def watch_buses(at_points: Snapshot) -> None:
            assert watch is not None
            watch(Snapshot(*(market.network.bus_means @ each for each in vars(at_points).values())))

        ending = run_rounds(poll, tracker, controls, update, watch and watch_buses)
        self._state = next_state(market, ending, update)
        return self._conclude(slot, tracker, ending, controls.hunting)

    def deliver(self, clearing: Clearing, readings: Records) -> Delivery:
        """What the meters' power does on the real network. The first agent is the substation."""
        p_kw, q_kvar = readings["p_kw"][:, None].copy(), readings["q_kvar"][:, None].copy()
        p_kw[0] = q_kvar[0] = 0.0
        positions = Positions(clearing.positions.taps[:, :1], clearing.positions.capacitors_on[:, :1])
        return self._market.network.deliver(self._market.roster.injection(p_kw, q_kvar), positions)

    def state(self) -> dict[str, NDArray[Any]]:
        """All that the next slot needs, as named arrays."""
        return self._state

    def restore(self, state: dict[str, NDArray[Any]]) -> None:
        self._state = state

    def _conclude(self, slot: int, tracker: Tracker, ending: Ending, hunting: bool) -> Clearing:
        rules, network, roster = self._market.rules, self._market.network, self._market.roster
        latest, verdict, cap = ending.latest, ending.verdict, rules.price_cap_per_mwh
        offers, injection = latest.offers, latest.margins.injection_kva
        # The offers' own flow, since a frozen slot was priced on an older one.
        flow = (
            network.flow(injection, tracker.flow) if network.lossless or latest.beyond.any() else tracker.flow
        )
        margins = Linearisation(flow, tracker.linearisation.limits).margins(injection)
        shown = margins.linearisation.own_margins.at  # Beyond a collapse, extrapolation means nothing.
        voltage_pu = roster.states.steps(shown.voltage_pu).clip(0, 2)
        imbalance_kw, imbalance_kvar = margins.at.balance_kva[:, 0].tolist()

        violations: tuple[Violation, ...] = ()
        if verdict.in_equilibrium:
            violations = find_violations(slot, network, margins, verdict.working, rules, offers)
        balanced = max(abs(imbalance_kw), abs(imbalance_kvar)) <= rules.balance_tolerance * rules.nominal_kw
        status: Status = "not_converged"
        if verdict.in_equilibrium and (violations or balanced) and not offers.awaited.any():
            status = "limits_violated" if violations else "cleared"

        prices = np.clip(verdict.nodal, -cap, cap)
        security = roster.states.security(verdict.prices[:, 0], cap)
        penalty = tracker.penalty.copy()
        penalty[:, 0] += security
        components = price_components(latest.margins.linearisation, verdict, network.substation, cap)
        parts = components[:, :, 0], components[:, :, 1]
        nodal = Nodal(prices[:, 0], prices[:, 1], *parts, penalty, security, voltage_pu)
        at_agents = nodal.means(csr_array(network.shares.T))
        awards = blank(Type.AWARD, np.arange(roster.size), slot, prices.shape[2], offers.heard)
        awards["active"], awards["reactive"] = (
            at_agents.active_per_mwh[:, 0],
            at_agents.reactive_per_mvarh[:, 0],
        )
        awards["penalty"] = at_agents.penalty_per_mwh[:, 0]
        return Clearing(
            **vars(nodal.means(network.bus_means)),
            at_phases=nodal.means(eye_array(network.phase_count, len(prices), format="csr")),
            at_agents=at_agents,
            slot=slot,
            status=status,
            rounds=ending.residuals,
            violations=violations,
            scarce=roster.states.summed(verdict.scarce | ~flow.solved | latest.frozen),
            positions=flow.positions.at(roster.states.steps(flow.positions.stacked())),
            hunting=hunting,
            p_kw=offers.expected_kw(roster),
            q_kvar=offers.q_kvar,
            risky_kw=roster.states.expected(offers.risky_kw),
            silent=offers.missed > 0,
            awards=awards,
            flow_kva=flow.branch_kva(shown),
            losses_kw=float(injection[:, 0, 0].sum() - imbalance_kw),
            imbalance_kw=imbalance_kw,
            imbalance_kvar=imbalance_kvar,
        )
