"""Regulators and capacitors within a slot.

Regulators and capacitors that mind the voltage limits of the whole feeder.

A control leaves its own setting by a step that relieves a priced or broken limit and breaks no other. It
goes back only as far as leaves half a step of room. The market cannot lose by such a move.

The market may also gain by a step that the present dispatch does not survive, above all where it pays to
hold two limits against each other. The multipliers give the worth of such a step, and one is tried at a time.

When regulators and capacitors act within a slot. Between their moves the slot's problem is convex.

They act on the opening plans, and again at each equilibrium, until those of the applied slot are at rest.
Acting on earlier rounds would be quicker, but then their dead bands would remember the path of the prices.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.constraints import Linearisation
from feedermarket.dno.network.model import Flow, Network
from feedermarket.dno.offers import SUBSTATION, Offers
from feedermarket.dno.pricing.update import KktCheck, MarketData, Round, Start, price_level
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.units import KW_PER_MW

NEAR_PU = 0.003
"""Half a usual tap. With more room than this at every bus, the controls' own settings stand."""
TOLERANCE_PU = 2e-5
"""A limit counts as broken beyond this."""
TRACE = 1e-12
"""One that has a price counts as broken by this."""
NOTICEABLE = 0.2
"""A step concerns the voltages that move by this share of the most that any does."""
PASSES = 4
"""Steps are chosen on first-order responses, so a flow checks them. One or two passes are usual."""
MOST_STEPS = 64
"""In one slot and pass."""

_SIDES = np.array([-1.0, 1.0])[:, None]
"""How a rising voltage moves its excess over the lower limit, and over the upper one."""


@dataclass(frozen=True)
class ControlProblem:
    """What the controls act on. The slots are the last axis of each."""

    injection_kva: Floats
    demand_kw: Floats
    lowest_pu: Floats
    """By point. This and the next are narrower than the limits where another state must keep them too."""
    highest_pu: Floats
    welfare_gain: Floats
    """By point, that of a higher voltage: the multipliers of its limits."""
    least_gain: Floats
    """Of a step that breaks a limit."""
    reach_mw: Floats
    """It may break a limit that has no price only by what this much power at every bus would mend."""

    def of_slots(self, slots: Ints) -> "ControlProblem":
        return ControlProblem(*(values.take(slots, axis=-1) for values in vars(self).values()))

    def excess(self, flow: Flow) -> Floats:
        """Over the lower and the upper limit, by points by slots."""
        voltage_pu = flow.extrapolate(self.injection_kva).voltage_pu
        return np.stack([self.lowest_pu - voltage_pu, voltage_pu - self.highest_pu])


def coordinate(network: Network, problem: ControlProblem, start: Positions, with_capacitors: bool) -> Ints:
    """Controls by slots: where they come to rest from `start`."""
    steps, regulators = start.stacked(), len(start.taps)
    free = np.arange(len(steps)) < (len(steps) if with_capacitors else regulators)
    priced = np.stack([problem.welfare_gain > 0, problem.welfare_gain < 0])
    flow = network.controlled_flow(problem.injection_kva, problem.demand_kw, start, np.stack([steps, steps]))
    responses = network.control_responses(flow) * free[:, None, None]
    for number in range(PASSES):
        excess = problem.excess(flow) - TOLERANCE_PU
        if number == 0:
            excess[priced] = np.maximum(excess[priced], TRACE)
        before, span = steps.copy(), np.empty((2, *steps.shape), np.int64)
        for slot in range(steps.shape[1]):
            at = _Slot(
                steps[:, slot], regulators, network.control_range, responses[:, :, slot], excess[:, :, slot]
            )
            at.relieve()
            steps[:, slot], span[:, :, slot] = at.steps, at.span()
        flow = network.controlled_flow(problem.injection_kva, problem.demand_kw, start.at(steps), span)
        if np.array_equal(steps := flow.positions.stacked(), before):
            break
    if (resting := (steps == start.stacked()).all(axis=0) & problem.welfare_gain.any(axis=0)).any():
        mendable_pu = np.where(priced, np.inf, problem.reach_mw * np.abs(network.voltage_risk(flow)))
        excess = problem.excess(flow) - TOLERANCE_PU - mendable_pu
        for slot in np.flatnonzero(resting).tolist():
            at = _Slot(
                steps[:, slot], regulators, network.control_range, responses[:, :, slot], excess[:, :, slot]
            )
            steps[:, slot] += at.best_trial(problem.welfare_gain[:, slot], problem.least_gain[slot])
    return steps


class _Slot:
    """One slot's voltages as a linear function of its controls' positions."""

    def __init__(
        self, steps: Ints, regulators: int, control_range: Ints, responses: Floats, excess: Floats
    ) -> None:
        self.steps, self._regulators, self._range = steps.copy(), regulators, control_range
        self._responses, self._excess = responses, excess

    def relieve(self) -> None:
        """Take one step after another, each against the worst excess that any can lessen."""
        for _ in range(MOST_STEPS if self._excess.max() > 0 else 0):
            moves, mended = self._harmless_moves()
            if mended.max(initial=0.0) <= 0:
                return
            self.steps += (move := moves[mended.argmax()])
            self._excess += move @ self._responses * _SIDES

    def best_trial(self, welfare_gain: Floats, least_gain: float) -> Ints:
        moves = self._harmless_moves()[0]
        gain = moves @ (self._responses @ welfare_gain)
        return moves[gain.argmax()] if gain.max(initial=0.0) > least_gain else 0 * self.steps

    def _harmless_moves(self) -> tuple[Ints, Floats]:
        """Those that leave no excess where they add to it, and the worst excess that each lessens."""
        moves = np.clip(self.steps + self._moves, *self._range) - self.steps
        change = _noticeable(moves @ self._responses)[:, None] * _SIDES
        harmless = ~((change > 0) & (self._excess + change > 0)).any(axis=(1, 2))
        return moves[harmless], np.where(change < 0, self._excess, -np.inf).max(axis=(1, 2))[harmless]

    @cached_property
    def _moves(self) -> Ints:
        """Up and down: each regulator with the taps by which those beyond it keep their own voltages, and
        then each control alone."""
        responses = self._responses[: self._regulators]
        feeds = 1.0 * (_noticeable(responses) != 0)
        shared, size = feeds @ feeds.T, feeds.sum(axis=1)
        alone = np.eye(len(self.steps), dtype=np.int64)
        moves = np.vstack([alone[: self._regulators], alone])
        for row in range(self._regulators):
            beyond = np.flatnonzero((shared[row] == size) & (size < size[row]) & (size > 0))
            moves[row, beyond] = -np.rint(np.linalg.lstsq(responses[beyond].T, responses[row])[0])
        return np.stack([moves, -moves], axis=1).reshape(-1, len(self.steps))

    def span(self) -> Ints:
        """The lowest and highest position at which each control alone leaves half a step of room."""
        reach = []
        for direction in (-1, 1):
            change = direction * _noticeable(self._responses)[:, None] * _SIDES
            room = np.divide(-self._excess, change, out=np.full(change.shape, np.inf), where=change > 0)
            reach.append(direction * np.floor(room.min(axis=(1, 2), initial=np.inf) - 0.5).clip(min=0))
        return np.clip(self.steps + np.array(reach), *self._range).astype(np.int64)


def _noticeable(changes: Floats) -> Floats:
    size = np.abs(changes)
    return np.where(size >= NOTICEABLE * size.max(axis=1, keepdims=True, initial=0.0), changes, 0.0)


TRIAL_GAIN = 1e-3
"""A step that breaks a limit costs rounds, so it must be worth this share of the nominal load's cost."""


class Positioning:
    """Sets the controls for the expected power. Outer states copy the applied slot's positions and power."""

    def __init__(self, market: MarketData, level: float) -> None:
        self._network, self._port_map, self._nominal_kw = (
            market.network,
            market.port_map,
            market.rules.nominal_kw,
        )
        self._coordinated = market.rules.controls == "coordinated"
        self.trial_gain = TRIAL_GAIN * level * self._nominal_kw

    def at_rest(
        self,
        offers: Offers,
        before: Positions | None,
        working: WorkingSet | None,
        at_cap: Bools,
        allow_trial_step: bool,
    ) -> Flow:
        """Find the flow at which the controls rest. Even local regulators mind the limits in steps `at_cap`.

        With `allow_trial_step`, the applied slot may try a step towards limits that have no price yet.
        """
        network, port_map = self._network, self._port_map
        start = before and before.at(port_map.states.widened(before.stacked()))
        flow = network.controlled_flow(*self._sensed(offers), start)
        steps, minded = port_map.states.steps(flow.positions.stacked()), at_cap | self._coordinated
        if len(steps) and minded.any():
            problem, first = (
                self._problem(offers, flow, working, allow_trial_step),
                before.stacked() if before else steps,
            )
            excess = port_map.states.steps(problem.excess(flow).max(axis=(0, 1)))
            priced = port_map.states.steps(np.count_nonzero(problem.welfare_gain, axis=0) > 0)
            minded &= (excess > TOLERANCE_PU) | (
                (excess > -NEAR_PU) & (priced | (steps != first).any(axis=0))
            )
            if len(slots := np.flatnonzero(minded)):
                origin = flow.positions.at(first[:, slots])
                steps[:, slots] = coordinate(network, problem.of_slots(slots), origin, self._coordinated)
        return self.held_at(offers, flow, steps)

    def held_at(self, offers: Offers, flow: Flow, steps: Ints) -> Flow:
        if np.array_equal(self._port_map.states.widened(steps), flow.positions.stacked()):
            return flow
        return self.fixed_at(offers, flow.positions.at(steps))

    def fixed_at(self, offers: Offers, positions: Positions) -> Flow:
        steps = self._port_map.states.widened(positions.stacked())
        return self._network.controlled_flow(
            *self._sensed(offers), positions.at(steps), np.stack([steps] * 2)
        )

    def _sensed(self, offers: Offers) -> tuple[Floats, Floats]:
        """The injection and the demand."""
        port_map = self._port_map
        demand_kw = -offers.p_kw[np.unique(port_map.schedulers)].sum(axis=0)
        injection = port_map.injection(offers.expected_kw(port_map), offers.q_kvar)
        return port_map.states.widened(injection), port_map.states.widened(demand_kw)

    def _problem(
        self, offers: Offers, flow: Flow, working: WorkingSet | None, allow_trial_step: bool
    ) -> ControlProblem:
        limits, columns = self._network.limits, len(flow.solved)
        lowest, highest = (
            np.tile(each[:, None], columns) for each in (limits.voltage_min_pu, limits.voltage_max_pu)
        )
        welfare_gain: Floats = np.zeros(lowest.shape)
        if working is not None:
            welfare_gain = Linearisation(flow, limits).voltage_weights(working.rows, working.multipliers)
        if outer := self._port_map.states.outer:  # The applied slot's limits allow for those too.
            injection = self._port_map.state_injection(offers.p_kw, offers.q_kvar, offers.risky_kw)
            voltage_pu = flow.extrapolate(injection).voltage_pu
            fall_pu = voltage_pu[:, :1] - voltage_pu[:, outer]
            lowest[:, 0] += fall_pu.max(axis=1, initial=0.0)
            highest[:, 0] += fall_pu.min(axis=1, initial=0.0)
            welfare_gain[:, 0] += welfare_gain[:, outer].sum(axis=1)
        reach_mw = np.zeros(columns)
        generation_kw = np.delete(offers.p_kw[:, 0], SUBSTATION).clip(min=0).sum()
        reach_mw[0] = (
            allow_trial_step
            * max(self._nominal_kw, generation_kw)
            / KW_PER_MW
            / self._network.bus_means.shape[0]
        )
        return ControlProblem(
            *self._sensed(offers), lowest, highest, welfare_gain, np.full(columns, self.trial_gain), reach_mw
        )


MOST_MOVES = 200
"""Enough for several regulators in turn to cross their whole range, one tap at a time."""
MOST_MOVES_AHEAD = 12
"""For the sake of later slots alone. They will have their own turn, but their scarcity sways the plans."""
ROUGH_RESIDUAL = 0.03
"""Offers that fit this well, with a voltage limit at the price cap, show that prices cannot mend it."""


class Controls:
    def __init__(
        self, market: MarketData, offers: Offers, start: Start | None, fixed: Positions | None = None
    ) -> None:
        self._port_map = port_map = market.port_map
        prices = port_map.states.summed(start.prices[:, 0]) if start else port_map.wholesale_per_mwh[None]
        self._positioning = Positioning(market, price_level(prices, market.rules))
        self._at_cap = np.zeros(offers.p_kw.shape[1], bool)
        """The slots in which a voltage limit has stood at the price cap."""
        self._provisional = start is None
        """The run's first positions rest on no dispatch at all."""
        self._moves = 0
        self._tried: dict[tuple[int, ...], tuple[bool, float]] = {}
        """The applied slot's positions at each equilibrium so far: whether it was scarce, and the worth of
        the move that left it."""
        self._held = self.hunting = False
        """Its controls have come back to such a position; and their own rules, not a trial, brought them."""
        before, working = (start.positions, start.working) if start else (None, None)
        self._fixed = fixed
        self.flow = (
            self._positioning.fixed_at(offers, fixed)
            if fixed
            else self._positioning.at_rest(offers, before, working, self._at_cap, allow_trial_step=False)
        )
        """At their positions, which the outer states share with the applied slot."""

    def act(self, latest: Round, kkt: KktCheck) -> bool:
        """Whether any control moved."""
        now, working = self._port_map.states.steps(latest.positions.stacked()), kkt.working
        if (
            self._fixed
            or not len(now)
            or kkt.primal_residual > ROUGH_RESIDUAL
            or latest.outside_trust_region.any()
        ):
            return False
        at_cap = self._port_map.states.summed(working[working.rows.is_voltage].scarce(len(kkt.scarce)))
        if not (kkt.stop or (at_cap & ~self._at_cap).any()):
            return False
        self._at_cap |= at_cap
        due = (at_cap | self._provisional) & (self._moves < MOST_MOVES_AHEAD)
        due[0], self._provisional, before = True, False, latest.positions.at(now)
        if not due[1:].any() and self._rests(latest.offers, before, working, kkt.stop):
            return False
        flow = self._positioning.at_rest(latest.offers, before, working, self._at_cap, kkt.stop)
        wanted = self._port_map.states.steps(flow.positions.stacked())
        weights = latest.margins.linearisation.voltage_weights(working.rows, working.multipliers)
        rise_pu = flow.extrapolate(latest.margins.injection_kva).voltage_pu - latest.margins.at.voltage_pu
        welfare_gain = float(self._port_map.states.summed((weights * rise_pu).sum(axis=0))[0])
        applied = self._unless_back(now[:, 0], wanted[:, 0], kkt, welfare_gain)
        if not np.array_equal(applied, wanted[:, 0]):
            wanted[:, 0] = applied
            flow = self._positioning.held_at(latest.offers, flow, wanted)
        if not (wanted != now)[:, due].any():
            return False
        self.flow, self._moves = flow, self._moves + 1
        return True

    def _unless_back(self, now: Ints, wanted: Ints, kkt: KktCheck, welfare_gain: float) -> Ints:
        """Controls that come back to where they were are held where a move is worth least.

        Welfare is concave in a position, so of two neighbours that is the better.
        """
        if self._held or not kkt.stop or np.array_equal(now, wanted):
            return now if self._held else wanted
        welfare_gain = welfare_gain if welfare_gain > self._positioning.trial_gain / 2 else 0.0
        self._tried[tuple(now)] = bool(self._port_map.states.summed(kkt.scarce)[0]), welfare_gain
        tried = list(self._tried)
        self._held = tuple(wanted) in tried or self._moves >= MOST_MOVES
        if not self._held:
            return wanted
        cycle = tried[tried.index(tuple(wanted)) :] if tuple(wanted) in tried else [tuple(now)]
        self.hunting = not any(self._tried[steps][1] for steps in cycle)
        return np.array(min(cycle, key=lambda steps: (self._tried[steps], steps)))

    def _rests(self, offers: Offers, before: Positions, working: WorkingSet, allow_trial_step: bool) -> bool:
        """Whether the applied slot does, which takes the flow of that slot alone."""
        applied = replace(
            offers, p_kw=offers.p_kw[:, :1], q_kvar=offers.q_kvar[:, :1], risky_kw=offers.risky_kw[:, :1]
        )
        now, rows = before.stacked()[:, :1], working[working.rows.step == 0]
        flow = self._positioning.at_rest(applied, before.at(now), rows, self._at_cap[:1], allow_trial_step)
        return np.array_equal(flow.positions.stacked()[:, :1], now)
