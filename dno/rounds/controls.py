"""Regulators and capacitors within a slot. Between their moves the slot's problem is convex.

`Controls` decides when they act: on the opening plans, and again at each equilibrium, until those of the
applied slot are at rest. Acting on earlier rounds would be quicker, but then their dead bands would remember
the path of the prices.

They first follow their own settings. Coordination then moves a control by one position where that relieves a
priced or broken voltage limit and breaks no other, so the market cannot lose by it. The control goes back
only as far as leaves half a position of room.

The market may also gain by a move that the present dispatch does not survive, above all where it pays to
hold two limits against each other. The multipliers give the welfare gain of such a *trial step*, and one is
tried at a time.

Arrays of positions are controls by steps, with the regulators first.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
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

MOST_MOVES = 200
"""The most moves in a slot: enough for several regulators in turn to cross their range, tap by tap."""
MOST_MOVES_AHEAD = 12
"""The most moves for the sake of later steps. They will have their turn, but their scarcity sways plans."""
ROUGH_RESIDUAL = 0.03
"""A primal residual below this, with a voltage limit at the price cap, shows that prices cannot mend it."""
TRIAL_GAIN = 1e-3
"""A trial step costs rounds, so it must gain this share of the nominal load's cost."""
COLLAPSING_PU = 0.1
"""A move that loses welfare and shifts a voltage this far has met the edge of collapse, and is not made."""

NEAR_PU = 0.003
"""Half a usual tap. With more room than this at every bus, the controls' own settings stand."""
TOLERANCE_PU = 2e-5
"""A voltage limit counts as broken beyond this excess."""
PRICED_EXCESS_PU = 1e-12
"""The least excess that a priced voltage limit is given, so that it counts as broken."""
NOTICEABLE = 0.2
"""A move concerns the voltages that change by this share of the most that any does."""
PASSES = 4
"""The most power flows that check moves, which are chosen to first order. One or two are usual."""
MOST_RELIEFS = 64
"""The most moves that relieve limits in one step and pass."""

_SIDES = np.array([-1.0, 1.0])[:, None]
"""How a rising voltage moves its excess over the lower limit, and over the upper one."""


class ControlState(Enum):
    """What the applied slot's controls may still do. They go from PROVISIONAL to FREE to HELD or HUNTING."""

    PROVISIONAL = auto()
    """The run's first positions rest on no dispatch, so every step may call for a move."""
    FREE = auto()
    """The controls move at each equilibrium."""
    HELD = auto()
    """A trial step led round a cycle or to the edge of collapse, so they stay at the best position."""
    HUNTING = auto()
    """The controls' own settings led back to an earlier position, so they are held."""
    FIXED = auto()
    """The caller has set the positions of all steps."""


class Controls:
    """Decides when regulators and capacitors act in one slot, and stops them from cycling."""

    def __init__(
        self, market: MarketData, offers: Offers, start: Start | None, fixed: Positions | None = None
    ) -> None:
        self._states = market.port_map.states
        prices = self._states.summed(start.prices[:, 0]) if start else market.port_map.wholesale_per_mwh[None]
        self._positioning = _Positioning(market, price_level(prices, market.rules))
        self._at_cap = np.zeros(offers.p_kw.shape[1], bool)
        """The steps in which a voltage limit has stood at the price cap."""
        self._moves = 0
        self._tried: dict[tuple[int, ...], tuple[bool, float]] = {}
        """The applied slot's positions at each equilibrium so far, with whether the slot was scarce there
        and the welfare gain of the move that left them."""
        if fixed:
            self.state, self.flow = ControlState.FIXED, self._positioning.fixed_at(offers, fixed)
        else:
            before, working = (start.positions, start.working) if start else (None, None)
            self.state = ControlState.FREE if start else ControlState.PROVISIONAL
            self.flow = self._positioning.at_rest(offers, before, working, self._at_cap, False)

    def act(self, latest: Round, kkt: KktCheck) -> bool:
        """Let the controls act if it is their turn, and say whether any moved. `flow` is then the new one."""
        now = self._states.steps(latest.positions.stacked())
        due = self._due(latest, kkt, now)
        if not due.any():
            return False
        flow = self._next_flow(latest, kkt, now)
        moved = bool((self._states.steps(flow.positions.stacked()) != now)[:, due].any())
        if moved:
            self.flow, self._moves = flow, self._moves + 1
        return moved

    def _due(self, latest: Round, kkt: KktCheck, now: Ints) -> Bools:
        """Find the steps that may call for a move: at an equilibrium, or as a voltage limit nears the cap."""
        due = np.zeros_like(self._at_cap)
        far_off = kkt.primal_residual > ROUGH_RESIDUAL or latest.outside_trust_region.any()
        if self.state is ControlState.FIXED or not len(now) or far_off:
            return due
        at_cap = self._states.summed(kkt.working[kkt.working.rows.is_voltage].scarce(len(kkt.scarce)))
        if kkt.stop or (at_cap & ~self._at_cap).any():
            self._at_cap |= at_cap
            due = (at_cap | (self.state is ControlState.PROVISIONAL)) & (self._moves < MOST_MOVES_AHEAD)
            due[0] = due[1:].any() or not self._rests(latest, kkt, now[:, :1])
            if self.state is ControlState.PROVISIONAL:
                self.state = ControlState.FREE
        return due

    def _rests(self, latest: Round, kkt: KktCheck, now: Ints) -> bool:
        """Whether the applied slot's controls stay at `now`, which takes the flow of that slot alone."""
        offers, rows = latest.offers, kkt.working[kkt.working.rows.step == 0]
        applied = replace(
            offers, p_kw=offers.p_kw[:, :1], q_kvar=offers.q_kvar[:, :1], risky_kw=offers.risky_kw[:, :1]
        )
        flow = self._positioning.at_rest(applied, latest.positions.at(now), rows, self._at_cap[:1], kkt.stop)
        return np.array_equal(flow.positions.stacked()[:, :1], now)

    def _next_flow(self, latest: Round, kkt: KktCheck, now: Ints) -> Flow:
        """Find the flow at which the controls come to rest, but with the applied slot's out of any cycle."""
        margins, working, before = latest.margins, kkt.working, latest.positions.at(now)
        flow = self._positioning.at_rest(latest.offers, before, working, self._at_cap, kkt.stop)
        wanted = self._states.steps(flow.positions.stacked()).copy()
        if self.state is not ControlState.FREE:
            wanted[:, 0] = now[:, 0]
        elif kkt.stop and not np.array_equal(now[:, 0], wanted[:, 0]):
            weights = margins.linearisation.voltage_weights(working.rows, working.multipliers)
            rise_pu = flow.extrapolate(margins.injection_kva).voltage_pu - margins.at.voltage_pu
            gain = float(self._states.summed((weights * rise_pu).sum(axis=0))[0])
            scarce = bool(self._states.summed(kkt.scarce)[0])
            self._tried[tuple(now[:, 0])] = scarce, gain if gain > self._positioning.trial_gain / 2 else 0.0
            feasible = not (scarce or latest.frozen[0])
            if feasible and gain < 0 and np.abs(rise_pu[:, 0]).max() > COLLAPSING_PU:
                wanted[:, 0], self.state = now[:, 0], ControlState.HELD
            else:
                wanted[:, 0] = self._out_of_cycle(tuple(now[:, 0]), tuple(wanted[:, 0]))
        return self._positioning.held_at(latest.offers, flow, wanted)

    def _out_of_cycle(self, now: tuple[int, ...], wanted: tuple[int, ...]) -> tuple[int, ...]:
        """Return `wanted` if it is new. Otherwise hold the controls where a move would gain least.

        Welfare is concave in a position, so of two neighbours that is the better.
        """
        tried = list(self._tried)
        if wanted not in tried and self._moves < MOST_MOVES:
            return wanted
        cycle = tried[tried.index(wanted) :] if wanted in tried else [now]
        by_trial = any(self._tried[each][1] for each in cycle)
        self.state = ControlState.HELD if by_trial else ControlState.HUNTING
        return min(cycle, key=lambda each: (self._tried[each], each))


@dataclass(frozen=True)
class _ControlProblem:
    """What coordination acts on. The columns are the last axis of each array."""

    injection_kva: Floats
    demand_kw: Floats
    lowest_pu: Floats
    """The lower voltage limit by point, raised in the applied slot so that the outer states keep it too."""
    highest_pu: Floats
    """The upper voltage limit by point, lowered in the applied slot so that the outer states keep it too."""
    welfare_gain: Floats
    """The gain from a higher voltage by point, which is the multipliers of its limits."""
    least_gain: Floats
    """The gain that a trial step must promise."""
    reach_mw: Floats
    """A trial step may break a limit that has no price only by what this power at every bus would mend."""

    def of_steps(self, steps: Ints) -> "_ControlProblem":
        return _ControlProblem(*(values.take(steps, axis=-1) for values in vars(self).values()))

    def excess(self, flow: Flow) -> Floats:
        """How far a flow is past the limits, in p.u.: (lower, upper) by points by columns."""
        voltage_pu = flow.extrapolate(self.injection_kva).voltage_pu
        return np.stack([self.lowest_pu - voltage_pu, voltage_pu - self.highest_pu])


class _Positioning:
    """Sets the controls for the expected power. Outer states copy the applied slot's positions and power."""

    def __init__(self, market: MarketData, level: float) -> None:
        self._network, self._port_map, self._states = market.network, market.port_map, market.port_map.states
        self._nominal_kw, self._coordinated = market.rules.nominal_kw, market.rules.controls == "coordinated"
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
        network, states = self._network, self._states
        flow = network.controlled_flow(
            *self._sensed(offers), before and before.at(states.widened(before.stacked()))
        )
        position, minded = states.steps(flow.positions.stacked()), at_cap | self._coordinated
        if len(position) and minded.any():
            problem = self._problem(offers, flow, working, allow_trial_step)
            first = before.stacked() if before else position
            excess = states.steps(problem.excess(flow).max(axis=(0, 1)))
            priced, moved = states.steps(problem.welfare_gain).any(axis=0), (position != first).any(axis=0)
            minded &= (excess > TOLERANCE_PU) | ((excess > -NEAR_PU) & (priced | moved))
            if len(steps := np.flatnonzero(minded)):
                origin = flow.positions.at(first[:, steps])
                position[:, steps] = _coordinate(network, problem.of_steps(steps), origin, self._coordinated)
        return self.held_at(offers, flow, position)

    def held_at(self, offers: Offers, flow: Flow, position: Ints) -> Flow:
        """Return the flow at these positions, which is `flow` itself if it has them."""
        if np.array_equal(self._states.widened(position), flow.positions.stacked()):
            return flow
        return self.fixed_at(offers, flow.positions.at(position))

    def fixed_at(self, offers: Offers, positions: Positions) -> Flow:
        position = self._states.widened(positions.stacked())
        span = np.stack([position, position])
        return self._network.controlled_flow(*self._sensed(offers), positions.at(position), span)

    def _sensed(self, offers: Offers) -> tuple[Floats, Floats]:
        """The expected injection and the total demand, in every column."""
        port_map = self._port_map
        demand_kw = -offers.p_kw[np.unique(port_map.schedulers)].sum(axis=0)
        injection = port_map.injection(offers.expected_kw(port_map), offers.q_kvar)
        return self._states.widened(injection), self._states.widened(demand_kw)

    def _problem(
        self, offers: Offers, flow: Flow, working: WorkingSet | None, allow_trial_step: bool
    ) -> _ControlProblem:
        limits, columns = self._network.limits, len(flow.solved)
        lowest, highest = (
            np.tile(each[:, None], columns) for each in (limits.voltage_min_pu, limits.voltage_max_pu)
        )
        welfare_gain: Floats = np.zeros(lowest.shape)
        if working is not None:
            welfare_gain = Linearisation(flow, limits).voltage_weights(working.rows, working.multipliers)
        if outer := self._states.outer:
            injection = self._port_map.state_injection(offers.p_kw, offers.q_kvar, offers.risky_kw)
            voltage_pu = flow.extrapolate(injection).voltage_pu
            fall_pu = voltage_pu[:, :1] - voltage_pu[:, outer]
            lowest[:, 0] += fall_pu.max(axis=1, initial=0.0)
            highest[:, 0] += fall_pu.min(axis=1, initial=0.0)
            welfare_gain[:, 0] += welfare_gain[:, outer].sum(axis=1)
        reach_mw = np.zeros(columns)
        if allow_trial_step:
            generation_kw = np.delete(offers.p_kw[:, 0], SUBSTATION).clip(min=0).sum()
            reach_mw[0] = max(self._nominal_kw, generation_kw) / KW_PER_MW / self._network.bus_means.shape[0]
        return _ControlProblem(
            *self._sensed(offers), lowest, highest, welfare_gain, np.full(columns, self.trial_gain), reach_mw
        )


def _coordinate(network: Network, problem: _ControlProblem, start: Positions, with_capacitors: bool) -> Ints:
    """Find the positions at which coordinated controls come to rest from `start`."""
    position, regulators = start.stacked(), len(start.taps)
    free = np.arange(len(position)) < (len(position) if with_capacitors else regulators)
    priced = np.stack([problem.welfare_gain > 0, problem.welfare_gain < 0])
    sensed = problem.injection_kva, problem.demand_kw
    flow = network.controlled_flow(*sensed, start, np.stack([position, position]))
    responses = network.control_responses(flow) * free[:, None, None]

    def voltages(step: int) -> _Voltages:
        at_step = position[..., step], responses[..., step], excess[..., step]
        return _Voltages(regulators, network.control_range, *at_step)

    for number in range(PASSES):
        excess = problem.excess(flow) - TOLERANCE_PU
        if number == 0:
            excess[priced] = np.maximum(excess[priced], PRICED_EXCESS_PU)
        before, span = position.copy(), np.empty((2, *position.shape), np.int64)
        for step in range(position.shape[1]):
            (at := voltages(step)).relieve()
            position[:, step], span[:, :, step] = at.position, at.span()
        flow = network.controlled_flow(*sensed, start.at(position), span)
        if np.array_equal(position := flow.positions.stacked(), before):
            break
    if (resting := (position == start.stacked()).all(axis=0) & problem.welfare_gain.any(axis=0)).any():
        mendable_pu = np.where(priced, np.inf, problem.reach_mw * np.abs(network.voltage_risk(flow)))
        excess = problem.excess(flow) - TOLERANCE_PU - mendable_pu
        for step in np.flatnonzero(resting).tolist():
            trial = voltages(step).best_trial(problem.welfare_gain[:, step], problem.least_gain[step])
            position[:, step] += trial
    return position


class _Voltages:
    """One step's voltages as a linear function of its controls' positions."""

    def __init__(
        self, regulators: int, control_range: Ints, position: Ints, responses: Floats, excess: Floats
    ) -> None:
        self.position, self._regulators, self._range = position.copy(), regulators, control_range
        self._responses, self._excess = responses, excess

    def relieve(self) -> None:
        """Make one move after another, each against the worst excess that any can lessen."""
        for _ in range(MOST_RELIEFS if self._excess.max() > 0 else 0):
            moves, mended = self._harmless_moves()
            if mended.max(initial=0.0) <= 0:
                return
            self.position += (move := moves[mended.argmax()])
            self._excess += move @ self._responses * _SIDES

    def best_trial(self, welfare_gain: Floats, least_gain: float) -> Ints:
        moves = self._harmless_moves()[0]
        gain = moves @ (self._responses @ welfare_gain)
        return moves[gain.argmax()] if gain.max(initial=0.0) > least_gain else 0 * self.position

    def _harmless_moves(self) -> tuple[Ints, Floats]:
        """The moves that leave no excess where they add to it, and the worst excess that each lessens."""
        moves = np.clip(self.position + self._moves, *self._range) - self.position
        change = _noticeable(moves @ self._responses)[:, None] * _SIDES
        harmless = ~((change > 0) & (self._excess + change > 0)).any(axis=(1, 2))
        return moves[harmless], np.where(change < 0, self._excess, -np.inf).max(axis=(1, 2))[harmless]

    @cached_property
    def _moves(self) -> Ints:
        """The possible moves, up and down, as moves by controls. Each regulator moves once with the taps by
        which those beyond it keep their own voltages, and each control moves once alone."""
        responses = self._responses[: self._regulators]
        feeds = 1.0 * (_noticeable(responses) != 0)
        shared, size = feeds @ feeds.T, feeds.sum(axis=1)
        alone = np.eye(len(self.position), dtype=np.int64)
        moves = np.vstack([alone[: self._regulators], alone])
        for row in range(self._regulators):
            beyond = np.flatnonzero((shared[row] == size) & (size < size[row]) & (size > 0))
            moves[row, beyond] = -np.rint(np.linalg.lstsq(responses[beyond].T, responses[row])[0])
        return np.stack([moves, -moves], axis=1).reshape(-1, len(self.position))

    def span(self) -> Ints:
        """The lowest and highest position at which each control alone leaves half a position of room."""
        reach = []
        for direction in (-1, 1):
            change = direction * _noticeable(self._responses)[:, None] * _SIDES
            room = np.divide(-self._excess, change, out=np.full(change.shape, np.inf), where=change > 0)
            reach.append(direction * np.floor(room.min(axis=(1, 2), initial=np.inf) - 0.5).clip(min=0))
        return np.clip(self.position + np.array(reach), *self._range).astype(np.int64)


def _noticeable(changes: Floats) -> Floats:
    size = np.abs(changes)
    return np.where(size >= NOTICEABLE * size.max(axis=1, keepdims=True, initial=0.0), changes, 0.0)
