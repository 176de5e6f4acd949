"""The rounds of one slot. `run_rounds` is the loop, and each round does this:

1. `Poll` sends the price signal to every agent, and collects the offers.
2. `Lineariser` solves the power flow at those offers, and linearises the network there.
3. The price update checks whether offers and prices are in equilibrium.
4. At an equilibrium, `Controls` lets regulators and capacitors act. If none moves, the slot ends.
5. `Scarcity` chooses the steps that keep their old linearisation.
6. The price update sets the next signal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.clearing import Residuals, Snapshot
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow
from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.update import KktCheck, MarketData, PriceSignal, Round, Update
from feedermarket.dno.rounds.controls import Controls
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Bools, Floats, Records
from feedermarket.messages.records import ACTIVE, REACTIVE, RISKY, Channel, Type, blank

TRUST_PU = 0.1
"""The trust region: how far in voltage or angle the linearisation follows the suppliers in one round. A
supplier may answer a price with far more than the feeder can carry, and out there derivatives mislead."""


FREEZE_AFTER = 20
"""The rounds before any step is frozen. Until then, prices may reach the cap only by being far off."""

MOST_THAWS = 2
"""How often frozen steps are released. One on the edge of scarcity would otherwise do so for ever."""


class Poll:
    """Asks the agents for their offers, and counts the rounds of one slot. A retry is a round."""

    def __init__(
        self, slot: int, port_map: PortMap, channel: Channel, opening: Offers, round_limit: int
    ) -> None:
        self._slot, self._port_map, self._channel, self._round_limit = slot, port_map, channel, round_limit
        self._offers = opening
        self._moving_anchor = np.zeros(port_map.size, bool)
        self.rounds = 0

    @property
    def exhausted(self) -> bool:
        return self.rounds >= self._round_limit

    def ask(self, signal: PriceSignal, penalty: Floats) -> Offers:
        """Send a signal, and repeat it to the agents that miss it, so that losses do not change the path."""
        # An agent that missed a `move_anchor` is told again until it answers.
        self._moving_anchor = (self._moving_anchor & (self._offers.missed > 0)) | signal.move_anchor
        asked = np.ones(self._port_map.size, bool)
        while True:
            self.rounds += 1
            signals = self._signals(signal, penalty)
            arrived = self._channel.exchange(signals if asked.all() else signals[asked])
            self._offers = self._offers.updated(self._port_map, asked, arrived, signal.price)
            if self.exhausted or not self._offers.awaited.any():
                return self._offers
            asked = self._offers.missed > 0

    def _signals(self, signal: PriceSignal, penalty: Floats) -> Records:
        port_map, price = self._port_map, signal.price.T
        signals = blank(Type.SIGNAL, np.arange(port_map.size), self._slot, len(signal.price), self.rounds)
        signals["heard"], signals["move_anchor"] = self._offers.heard, self._moving_anchor
        signals["wants_slope"], signals["proximal_weight"] = signal.wants_slope, signal.proximal_weight
        signals["penalty"] = port_map.states.expected(port_map.at_agents(penalty))
        active, reactive, risky = (port_map.port_role == role for role in (ACTIVE, REACTIVE, RISKY))
        signals["active"][port_map.port_agent[active]] = price[active]
        signals["reactive"][port_map.port_agent[reactive]] = price[reactive]
        # Risky power earns its own port's price, which allows for the part that will not come.
        signals["penalty"][port_map.port_agent[risky]] += (
            signals["active"][port_map.port_agent[risky]] - price[risky]
        )
        return signals


class Lineariser:
    """The network through the rounds of one slot, linearised afresh at each round's offers."""

    flow: Flow
    """The flow of the latest offers, within the trust region. In a lossless model one flow serves all."""
    linearisation: Linearisation
    penalty: Floats
    """The paper's part of β, points by steps: ϑ times the voltage that a shortfall there puts at risk."""

    def __init__(self, market: MarketData, slot: int, offers: Offers, flow: Flow) -> None:
        self._network, self._port_map, self.rules = market.network, market.port_map, market.rules
        self._window, self._limits = market.horizon.window(slot), market.network.limits
        if market.port_map.states.secure:
            self._limits = replace(self._limits, substation_kva=market.substation_kva[:, slot])
        self.lossless = market.network.lossless
        self._followed = offers.at_ports(market.port_map)
        self.adopt(flow)
        self._first = self.linearisation
        self._last = self._first.own_margins.at

    def observe(self, offers: Offers, frozen: Bools) -> Round:
        """Linearise the network at these offers, except in the `frozen` columns, and find its margins."""
        network = self._network
        injection = self._port_map.state_injection(offers.p_kw, offers.q_kvar, offers.risky_kw)
        outside_trust_region = np.zeros(offers.price.shape)
        if not network.lossless:
            outside_trust_region = self._untrusted(offers)
            trusted = (
                injection - self._port_map.port_injection(outside_trust_region)
                if outside_trust_region.any()
                else injection
            )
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
            self._window,
            offers,
            margins,
            frozen,
            outside_trust_region,
            float(max(moved, TRUST_PU * outside_trust_region.any())),
        )

    def _untrusted(self, offers: Offers) -> Floats:
        """Follow the suppliers up to the trust region, and return the rest of their move, steps by ports.

        The region is measured on the slot's first flow, which no wild offer has touched.
        """
        port_map, first = self._port_map, self._first
        step = offers.at_ports(port_map) - self._followed
        step[:, port_map.scheduler_ports] = 0.0
        there = first.flow.extrapolate(first.flow.injection_kva + port_map.port_injection(step))
        here = first.own_margins.at
        moved = np.maximum(
            np.abs(there.voltage_pu - here.voltage_pu), np.abs(there.angle_rad - here.angle_rad)
        )
        followed = TRUST_PU / np.maximum(port_map.states.steps(moved.max(axis=0)), TRUST_PU)
        self._followed = self._followed + followed[:, None] * step
        return (1 - followed[:, None]) * step

    def adopt(self, flow: Flow) -> None:
        """Go on from a flow at new positions of the controls."""
        self.flow, self.linearisation = flow, Linearisation(flow, self._limits)
        self.penalty = self.rules.risk_weight * self._port_map.states.steps(self._network.voltage_risk(flow))


class Scarcity:
    """Keeps scarce steps solvable under a nonlinear model.

    Far outside its limits the AC flow is too curved to iterate on, or has no solution. So a step that stays
    priced at the cap is *frozen*: it keeps its linearisation, which makes its problem convex. Without that,
    about one random day in 200 has slots that never converge.
    """

    def __init__(self, around: Linearisation, lossless: bool, rules: Rules) -> None:
        self.frozen, self._applied = np.zeros(around.columns, bool), [0, *around.states.outer]
        self._lossless, self._rules, self._thaws = lossless, rules, 0
        self._on_edge = False
        """Whether the applied slot is at the cap yet meets its limits, so it needs its true flow to clear."""

    def review(self, kkt: KktCheck, solved: Bools, rounds: int) -> None:
        """Choose the frozen columns of the next round. `solved` marks those that have a power flow."""
        self.frozen = self.frozen.copy()
        self.frozen[self._applied] = False  # The applied slot returns to its true flow as soon as it can.
        if rounds >= FREEZE_AFTER and not self._lossless:
            self.frozen |= kkt.scarce | ~solved
            self.frozen[self._applied] &= ~solved[self._applied] | (not self._on_edge)

    def thaw(self, latest: Round, kkt: KktCheck, solved: Bools) -> bool:
        """At an equilibrium, release the steps that are scarce no longer, and say if there were any.

        Their plans would otherwise rest on an old flow, and so would the prices of the applied slot.
        """
        if self.frozen[0] and solved[0] and kkt.scarce[0] and not self._on_edge:
            capped = kkt.working[kkt.working.capped & (kkt.working.rows.step == 0)]
            tolerances = capped.tolerances(latest.margins.linearisation.limits, self._rules)
            self._on_edge = bool(np.all(np.abs(latest.margins.of(capped.rows)) <= tolerances))
            if self._on_edge:
                return True
        recovered = self.frozen & ~kkt.scarce & solved
        if self._thaws >= MOST_THAWS or not recovered.any():
            return False
        self.frozen, self._thaws = self.frozen & ~recovered, self._thaws + 1
        return True

    def restart(self) -> None:
        """Release every step, because the controls have moved and no linearisation holds."""
        self.frozen, self._on_edge = np.zeros_like(self.frozen), False


@dataclass(frozen=True)
class Ending:
    """The last round of a slot, and the check of it."""

    latest: Round
    kkt: KktCheck
    residuals: tuple[Residuals, ...]
    """The residuals of each round."""


def run_rounds(
    poll: Poll,
    lineariser: Lineariser,
    controls: Controls,
    update: Update,
    watch: Callable[[Snapshot], None] | None,
) -> Ending:
    log, scarcity = _Log(watch), Scarcity(lineariser.linearisation, lineariser.lossless, lineariser.rules)
    while True:
        offers = poll.ask(update.signal, lineariser.penalty)
        latest = lineariser.observe(offers, scarcity.frozen)
        kkt = update.check_kkt(latest)
        log.record(poll.rounds, latest, kkt)
        moved = controls.act(latest, kkt)
        if poll.exhausted:
            kkt = replace(kkt, in_equilibrium=kkt.in_equilibrium and not moved)
            break
        if moved:
            lineariser.adopt(controls.flow)
            scarcity.restart()
            latest = lineariser.observe(offers, scarcity.frozen)
        elif kkt.stop and not scarcity.thaw(latest, kkt, lineariser.flow.solved):
            break
        scarcity.review(kkt, lineariser.flow.solved, poll.rounds)
        update.advance(latest, kkt)
    return Ending(latest, kkt, tuple(log.residuals))


class _Log:
    def __init__(self, watch: Callable[[Snapshot], None] | None) -> None:
        self._watch = watch
        self.residuals: list[Residuals] = []

    def record(self, rounds: int, latest: Round, kkt: KktCheck) -> None:
        """Log the rounds up to this one. A round and its retries share their figures."""
        for _ in range(len(self.residuals), rounds):
            self.residuals.append(kkt.residuals)
            if self._watch is not None:
                at = latest.margins.at
                self._watch(Snapshot(kkt.nodal[:, 0, 0], at.voltage_pu[:, 0], at.angle_rad[:, 0]))
