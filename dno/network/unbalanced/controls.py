"""Regulators and switched capacitors by phase, which follow the load as in a static snapshot of OpenDSS.

Of the controls that want to move, those with the shortest delay do, and then all look again. OpenDSS solves
a flow for each look. Here they look at first-order responses, and a flow checks where they come to rest.
"""

from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import CapacitorSwitch, TapChanger
from feedermarket.dno.network.unbalanced.flow import Flow, Grid
from feedermarket.dno.network.unbalanced.relays import switching_wanted, taps_wanted
from feedermarket.dno.network.unbalanced.sensors import Readings, Sensors
from feedermarket.dno.network.unbalanced.zones import Zones, find_zones, held_inside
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


class Controls:
    """A grid's controls, prepared once. Rows count the regulators first, and then the capacitors' steps."""

    def __init__(self, grid: Grid) -> None:
        self.grid, circuit = grid, grid.admittance.circuit
        self.changers, self.switches = circuit.tap_changers, circuit.capacitor_switches
        self.devices: tuple[TapChanger | CapacitorSwitch, ...] = (*self.changers, *self.switches)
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
        emergency: Bools | None = None,
        near: Flow | None = None,
    ) -> Flow:
        """The flow of these injections once every control has acted.

        A control that is inside its band stays where `before` has it. With `limits`, no regulator drives its
        own phases outside them; in the `emergency` slots it minds every phase that it feeds. `near` is a
        flow of the same slots, as a start.
        """
        flow = self.grid.flow(injection_kva, before or self.at_start(injection_kva.shape[2]), near)
        limits = limits if self.changers else None
        for _ in range(PASSES if self.devices else 0):
            positions, moved = _Sequence(self, flow.positions, limits, emergency).run(flow)
            if not moved.any():
                break
            flow = self.grid.moved(flow, injection_kva, positions, moved)
        return flow


class _Sequence:
    """The controls' moves between two flows. Arrays are controls by slots."""

    def __init__(
        self, controls: Controls, start: Positions, limits: Limits | None, emergency: Bools | None
    ) -> None:
        self._controls, self._limits = controls, limits
        self._emergency = emergency if emergency is not None and emergency.any() else None
        self._position = np.vstack([start.taps, start.capacitors_on])
        self._direction, self._reversals = np.zeros_like(self._position), np.zeros_like(self._position)
        self._watched = np.zeros(0, np.int64)
        if limits is not None:
            minded = controls.zones.own if self._emergency is None else controls.zones.fed
            self._watched = np.flatnonzero(minded.any(axis=0) & np.isfinite(limits).any(axis=0))

    def run(self, flow: Flow) -> tuple[Positions, Bools]:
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
        taps, on = np.split(self._position.copy(), [len(controls.changers)])
        return Positions(taps, on > 0), (self._position != before).any(axis=0)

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
        moves[(self._reversals >= REVERSALS) & (moves * self._direction < 0)] = 0
        delay_s[moves == 0] = np.inf
        return moves * (delay_s == delay_s.min(axis=0))

    def _taps(self, row: int, changer: TapChanger, readings: Readings) -> Floats:
        taps = self._position[row]
        steps = taps_wanted(changer, readings, taps)
        if self._limits is not None:
            zones = self._controls.zones
            if self._emergency is not None:
                wide = self._held_inside(steps, row, zones.fed, readings, self._limits)
                steps = np.where(self._emergency, wide, steps)
            steps = self._held_inside(steps, row, zones.own, readings, self._limits)
        size = np.minimum(np.floor(APPROACH * np.abs(steps)), MOST_TAPS >> self._reversals[row])
        steps = np.sign(steps) * np.maximum(size, 1)
        return np.clip(taps + steps, changer.lowest, changer.highest) - taps

    def _held_inside(
        self, steps: Floats, row: int, minded: Bools, readings: Readings, limits: Limits
    ) -> Floats:
        among_watched = minded[row, self._watched]
        pairs, (lowest, highest) = self._watched[among_watched], limits
        voltage_pu, per_tap_pu = np.abs(readings.watched_pu[among_watched]), self._controls.zones.per_tap_pu
        return held_inside(steps, voltage_pu, per_tap_pu[row, pairs], (lowest[pairs], highest[pairs]))
