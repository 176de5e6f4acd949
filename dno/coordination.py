"""Regulators and capacitors that mind the voltage limits of the whole feeder.

A control leaves its own setting by a step that relieves a priced or broken limit and breaks no other. It
goes back only as far as leaves half a step of room. The market cannot lose by such a move.

The market may also gain by a step that the present dispatch does not survive, above all where it pays to
hold two limits against each other. The multipliers give the worth of such a step, and one is tried at a time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.model import Flow, Network
from feedermarket.messages.arrays import Floats, Ints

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
class Plan:
    """What the controls act on. The slots are the last axis of each."""

    injection_kva: Floats
    demand_kw: Floats
    lowest_pu: Floats
    """By point. This and the next are narrower than the limits where another state must keep them too."""
    highest_pu: Floats
    worth: Floats
    """By point, that of a higher voltage: the multipliers of its limits."""
    least_worth: Floats
    """Of a step that breaks a limit."""
    reach_mw: Floats
    """It may break a limit that has no price only by what this much power at every bus would mend."""

    def of_slots(self, slots: Ints) -> "Plan":
        return Plan(*(values.take(slots, axis=-1) for values in vars(self).values()))

    def excess(self, flow: Flow) -> Floats:
        """Over the lower and the upper limit, by points by slots."""
        voltage_pu = flow.extrapolate(self.injection_kva).voltage_pu
        return np.stack([self.lowest_pu - voltage_pu, voltage_pu - self.highest_pu])


def coordinate(network: Network, plan: Plan, start: Positions, with_capacitors: bool) -> Ints:
    """Controls by slots: where they come to rest from `start`."""
    steps, regulators = start.stacked(), len(start.taps)
    free = np.arange(len(steps)) < (len(steps) if with_capacitors else regulators)
    priced = np.stack([plan.worth > 0, plan.worth < 0])
    flow = network.controlled_flow(plan.injection_kva, plan.demand_kw, start, np.stack([steps, steps]))
    responses = network.control_responses(flow) * free[:, None, None]
    for number in range(PASSES):
        excess = plan.excess(flow) - TOLERANCE_PU
        if number == 0:
            excess[priced] = np.maximum(excess[priced], TRACE)
        before, span = steps.copy(), np.empty((2, *steps.shape), np.int64)
        for slot in range(steps.shape[1]):
            at = _Slot(
                steps[:, slot], regulators, network.control_range, responses[:, :, slot], excess[:, :, slot]
            )
            at.relieve()
            steps[:, slot], span[:, :, slot] = at.steps, at.span()
        flow = network.controlled_flow(plan.injection_kva, plan.demand_kw, start.at(steps), span)
        if np.array_equal(steps := flow.positions.stacked(), before):
            break
    if (resting := (steps == start.stacked()).all(axis=0) & plan.worth.any(axis=0)).any():
        mendable_pu = np.where(priced, np.inf, plan.reach_mw * np.abs(network.voltage_risk(flow)))
        excess = plan.excess(flow) - TOLERANCE_PU - mendable_pu
        for slot in np.flatnonzero(resting).tolist():
            at = _Slot(
                steps[:, slot], regulators, network.control_range, responses[:, :, slot], excess[:, :, slot]
            )
            steps[:, slot] += at.best_trial(plan.worth[:, slot], plan.least_worth[slot])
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

    def best_trial(self, worth: Floats, least_worth: float) -> Ints:
        moves = self._harmless_moves()[0]
        gain = moves @ (self._responses @ worth)
        return moves[gain.argmax()] if gain.max(initial=0.0) > least_worth else 0 * self.steps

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
