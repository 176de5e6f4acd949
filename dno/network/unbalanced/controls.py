"""Regulators and switched capacitors by phase, which follow the load as in a static snapshot of OpenDSS.

Of the controls that want to move, those with the shortest delay do, and then all look again. OpenDSS solves
a flow for each look. Here they look at first-order responses, and a flow checks where they come to rest.
"""

from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import CapacitorSwitch, TapChanger
from feedermarket.dno.network.taps import control_range, held_inside
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid
from feedermarket.dno.network.unbalanced.relays import switching_wanted, taps_wanted
from feedermarket.dno.network.unbalanced.sensors import Readings, Sensors
from feedermarket.dno.network.unbalanced.zones import Zones, find_zones
from feedermarket.messages.arrays import Bools, Floats, Ints

PASSES = 8
"""Flows after the first. One or two are usual."""

REVERSALS = 7
"""A control that would turn round more often is hunting, and stays. The number is odd, so that a capacitor
that only hunts ends as it began."""

APPROACH = 0.7
"""A regulator makes this share of the taps that it wants, and at least one, before it looks again."""

MOST_TAPS = 16
"""At one look. Each reversal halves it, since the responses overshoot on a feeder near collapse."""

Limits = tuple[Floats, Floats]
"""The lowest and highest magnitude of each of the grid's pairs' `across`. Infinite where there is none."""


class CircuitControls:
    """A grid's controls, prepared once. Rows count the regulators first, and then the capacitors' steps."""

    def __init__(self, grid: CircuitGrid) -> None:
        self.grid, circuit = grid, grid.admittance.circuit
        self.changers, self.switches = circuit.tap_changers, circuit.capacitor_switches
        self.devices: tuple[TapChanger | CapacitorSwitch, ...] = (*self.changers, *self.switches)
        self.range = control_range(self.changers, len(self.switches))
        self.sensors = Sensors(grid.admittance)
        bank = circuit.conductors.element[[each.conductors[0] for each in self.switches]]
        self.banks = [len(self.changers) + np.flatnonzero(bank == each) for each in bank]
        """For each step, the rows of its capacitor's steps."""

    @cached_property
    def zones(self) -> Zones:
        return find_zones(self.grid, self.sensors)

    def at_start(self, slots: int) -> Positions:
        """Regulators at neutral, and capacitors as in the source's own solution."""
        on = np.array([each.starts_on for each in self.switches], bool)
        return Positions(self.grid.admittance.neutral(slots).taps, np.repeat(on[:, None], slots, axis=1))

    def follow_load(
        self,
        injection_kva: Floats,
        before: Positions | None = None,
        limits: Limits | None = None,
        span: Ints | None = None,
        near: CircuitFlow | None = None,
    ) -> CircuitFlow:
        """The flow of these injections once every control has acted.

        A control that is inside its band stays where `before` has it. With `limits`, no regulator drives its
        own phases outside them. No control leaves its `span`. `near` is a flow of the same slots, as a start.
        """
        flow = self.grid.flow(injection_kva, before or self.at_start(injection_kva.shape[2]), near)
        limits, span = limits if self.changers else None, self.range[:, :, None] if span is None else span
        for _ in range(PASSES if self.devices else 0):
            positions, moved = _Sequence(self, flow.positions, limits, span).run(flow)
            if not moved.any():
                break
            flow = self.grid.moved(flow, injection_kva, positions, moved)
        return flow

    def step_responses(self, flow: CircuitFlow) -> Floats:
        """Controls by the grid's pairs by slots: how one step up moves the size of each `across`."""
        pairs, along = np.arange(len(flow.across)), flow.across.conj() / np.abs(flow.across)
        return np.array(
            [(self.sensors.response(flow, pairs, each).watched_pu * along).real for each in self.devices]
        )


class _Sequence:
    """The controls' moves between two flows. Arrays are controls by slots."""

    def __init__(
        self, controls: CircuitControls, start: Positions, limits: Limits | None, span: Ints
    ) -> None:
        self._controls, self._limits, self._span = controls, limits, span
        self._position = start.stacked()
        self._direction, self._reversals = np.zeros((2, *self._position.shape), np.int64)
        self._watched = np.zeros(0, np.int64)
        if limits is not None:
            self._watched = np.flatnonzero(controls.zones.own.any(axis=0) & np.isfinite(limits).any(axis=0))

    def run(self, flow: CircuitFlow) -> tuple[Positions, Bools]:
        """Where the controls come to rest from this flow of their positions, and the slots that changed."""
        controls, before = self._controls, self._position.copy()
        readings, responses = controls.sensors.read(flow, self._watched), dict[int, Readings]()
        moves = self._next_moves(readings)
        restless: Bools = np.count_nonzero(moves, axis=0) > 0
        part = flow.of_slots(restless)
        while moves.any():
            for row in np.flatnonzero(moves.any(axis=1)).tolist():
                if row not in responses:
                    responses[row] = controls.sensors.response(part, self._watched, controls.devices[row])
                readings.add(responses[row], moves[row, restless], restless)
            self._reversals += moves * self._direction < 0
            self._direction = np.where(moves, np.sign(moves), self._direction)
            self._position += moves
            moves = self._next_moves(readings)
        return flow.positions.at(self._position), (self._position != before).any(axis=0)

    def _next_moves(self, readings: Readings) -> Ints:
        controls, moves, delay_s = (
            self._controls,
            np.zeros_like(self._position),
            np.empty(self._position.shape),
        )
        for row, changer in enumerate(controls.changers):
            moves[row], delay_s[row] = self._taps(row, changer, readings), changer.delay_s
        for row, (switch, bank) in enumerate(
            zip(controls.switches, controls.banks, strict=True), len(controls.changers)
        ):
            on = self._position > 0
            closes, opens = switching_wanted(switch, readings, on[bank].sum(axis=0) > 0)
            closes &= ~on[row] & on[bank[bank < row]].all(axis=0)
            opens &= on[row] & ~on[bank[bank > row]].any(axis=0)
            moves[row], delay_s[row] = (
                1 * closes - opens,
                np.where(closes, switch.on_delay_s, switch.off_delay_s),
            )
        moves = np.clip(self._position + moves, *self._span) - self._position
        moves[(self._reversals >= REVERSALS) & (moves * self._direction < 0)] = 0
        delay_s[moves == 0] = np.inf
        return moves * (delay_s == delay_s.min(axis=0))

    def _taps(self, row: int, changer: TapChanger, readings: Readings) -> Floats:
        steps = taps_wanted(changer, readings, self._position[row])
        if self._limits is not None:
            zones, (lowest, highest) = self._controls.zones, self._limits
            own = zones.own[row, self._watched]
            pairs, voltage_pu = self._watched[own], np.abs(readings.watched_pu[own])
            steps = held_inside(
                steps, voltage_pu, zones.per_tap_pu[row, pairs, None], (lowest[pairs], highest[pairs])
            )
        size = np.minimum(np.floor(APPROACH * np.abs(steps)), MOST_TAPS >> self._reversals[row])
        return np.sign(steps) * np.maximum(size, 1)
