"""The rounds of one slot.

Scarce slots under a nonlinear model.

Far outside its limits the AC flow is too curved to iterate on, or has no solution. So a slot that stays
priced at the cap is *frozen*: it keeps its linearisation, which makes its problem convex. Without that, about
one random day in 200 has slots that never converge.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.clearing import Residuals, Snapshot
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow
from feedermarket.dno.offers import Offers, Roster
from feedermarket.dno.pricing.update import Market, Quote, Round, Update, Verdict
from feedermarket.dno.rounds.controls import Controls
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats, Records
from feedermarket.messages.records import ACTIVE, REACTIVE, RISKY, Channel, Type, blank


class Poll:
    """It counts the rounds of one slot. A retry is a round."""

    def __init__(
        self, slot: int, roster: Roster, channel: Channel, opening: Offers, round_limit: int
    ) -> None:
        self._slot, self._roster, self._channel, self._round_limit = slot, roster, channel, round_limit
        self._offers = opening
        self._settling = np.zeros(roster.size, bool)
        self.rounds = 0

    @property
    def exhausted(self) -> bool:
        return self.rounds >= self._round_limit

    def ask(self, quote: Quote, penalty: Floats) -> Offers:
        """Retries cost rounds, but keep the market on the path that it takes without faults."""
        # An agent that missed a `settle` is told again until it answers.
        self._settling = (self._settling & (self._offers.missed > 0)) | quote.settle
        asked = np.ones(self._roster.size, bool)
        while True:
            self.rounds += 1
            signals = self._signals(quote, penalty)
            arrived = self._channel.exchange(signals if asked.all() else signals[asked])
            self._offers = self._offers.updated(self._roster, asked, arrived, quote.price)
            if self.exhausted or not self._offers.awaited.any():
                return self._offers
            asked = self._offers.missed > 0

    def _signals(self, quote: Quote, penalty: Floats) -> Records:
        roster, price = self._roster, quote.price.T
        signals = blank(Type.SIGNAL, np.arange(roster.size), self._slot, len(quote.price), self.rounds)
        signals["heard"], signals["settle"] = self._offers.heard, self._settling
        signals["wants_slope"], signals["stiffness"] = quote.wants_slope, quote.stiffness
        signals["penalty"] = roster.states.expected(roster.at_agents(penalty))
        active, reactive, risky = (roster.port_role == role for role in (ACTIVE, REACTIVE, RISKY))
        signals["active"][roster.port_agent[active]] = price[active]
        signals["reactive"][roster.port_agent[reactive]] = price[reactive]
        # Risky power earns its own port's price, which allows for the part that will not come.
        signals["penalty"][roster.port_agent[risky]] += (
            signals["active"][roster.port_agent[risky]] - price[risky]
        )
        return signals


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


FREEZE_AFTER = 20
"""Rounds. Until then a slot may be at the cap only because the prices are still far off."""

MOST_THAWS = 2
"""A slot on the edge of scarcity would otherwise freeze and thaw for ever."""


class Scarcity:
    def __init__(self, around: Linearisation, lossless: bool, rules: Rules) -> None:
        self.frozen, self._applied = np.zeros(around.slots, bool), [0, *around.states.outer]
        self._lossless, self._rules, self._thaws = lossless, rules, 0
        self._on_edge = False
        """The applied slot stands at the cap, yet meets its limits. It can clear only on its true flow."""

    def review(self, verdict: Verdict, solved: Bools, rounds: int) -> None:
        """Choose the frozen slots of the next round. `solved` are those whose offers have a power flow."""
        self.frozen = self.frozen.copy()
        self.frozen[self._applied] = False  # It returns to the true flow as soon as it can.
        if rounds >= FREEZE_AFTER and not self._lossless:
            self.frozen |= verdict.scarce | ~solved
            self.frozen[self._applied] &= ~solved[self._applied] | (not self._on_edge)

    def thaw(self, latest: Round, verdict: Verdict, solved: Bools) -> bool:
        """At an equilibrium, release the slots that are scarce no longer, and say if there were any.

        Their plans would otherwise rest on an old flow, and so would the prices of the slot that is applied.
        """
        if self.frozen[0] and solved[0] and verdict.scarce[0] and not self._on_edge:
            capped = verdict.working[verdict.working.capped & (verdict.working.rows.step == 0)]
            tolerances = capped.tolerances(latest.margins.linearisation.limits, self._rules)
            self._on_edge = bool(np.all(np.abs(latest.margins.of(capped.rows)) <= tolerances))
            if self._on_edge:
                return True
        recovered = self.frozen & ~verdict.scarce & solved
        if self._thaws >= MOST_THAWS or not recovered.any():
            return False
        self.frozen, self._thaws = self.frozen & ~recovered, self._thaws + 1
        return True

    def restart(self) -> None:
        """The controls have moved, so no linearisation holds."""
        self.frozen, self._on_edge = np.zeros_like(self.frozen), False


@dataclass(frozen=True)
class Ending:
    latest: Round
    verdict: Verdict
    residuals: tuple[Residuals, ...]
    """Of each round."""


def run_rounds(
    poll: Poll,
    tracker: Tracker,
    controls: Controls,
    update: Update,
    watch: Callable[[Snapshot], None] | None,
) -> Ending:
    log, scarcity = _Log(watch), Scarcity(tracker.linearisation, tracker.lossless, tracker.rules)
    while True:
        offers = poll.ask(update.quote, tracker.penalty)
        latest = tracker.observe(offers, scarcity.frozen)
        verdict = update.judge(latest)
        log.record(poll.rounds, latest, verdict)
        moved = controls.act(latest, verdict)
        if poll.exhausted:
            verdict = replace(verdict, in_equilibrium=verdict.in_equilibrium and not moved)
            break
        if moved:
            tracker.adopt(controls.flow)
            scarcity.restart()
            latest = tracker.observe(offers, scarcity.frozen)
        elif verdict.stop and not scarcity.thaw(latest, verdict, tracker.flow.solved):
            break
        scarcity.review(verdict, tracker.flow.solved, poll.rounds)
        update.advance(latest, verdict)
    return Ending(latest, verdict, tuple(log.residuals))


class _Log:
    def __init__(self, watch: Callable[[Snapshot], None] | None) -> None:
        self._watch = watch
        self.residuals: list[Residuals] = []

    def record(self, rounds: int, latest: Round, verdict: Verdict) -> None:
        """A round and its retries share their figures."""
        for _ in range(len(self.residuals), rounds):
            self.residuals.append(verdict.residuals)
            if self._watch is not None:
                at = latest.margins.at
                self._watch(Snapshot(verdict.nodal[:, 0, 0], at.voltage_pu[:, 0], at.angle_rad[:, 0]))
