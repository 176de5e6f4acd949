"""A circuit's regulators and switched capacitors, which follow the load as in a static snapshot of OpenDSS.

Sensors read voltages and currents, and each relay asks for a move by the rules of OpenDSS's RegControl or
CapControl. Among the controls that want to move, those with the shortest delay do, and then all look again.
OpenDSS solves a power flow for each look. Here the controls look at first-order responses, and a power flow
checks the positions at which they come to rest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import CapacitorSwitch, Connection, TapChanger
from feedermarket.dno.network.model import control_range, held_inside
from feedermarket.dno.network.unbalanced.admittance import BASE_VA, Admittance, Currents
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

FEEDS = 0.3
"""The share of a regulator's boost that a pair must follow to count as fed by it. The third phase of an open
delta follows half, and so does a bus between two regulators on a loop."""

PASSES = 8
"""The most power flows after the first. One or two are usual."""

REVERSALS = 7
"""The most times that a control may turn round. After that it is hunting, and stays where it is. The number
is odd, so that a capacitor that only hunts ends as it began."""

APPROACH = 0.7
"""The share of its wanted taps that a regulator moves before it looks again. It moves at least one."""

MOST_TAPS = 16
"""The most taps that a regulator moves at one look. Each reversal halves the number, since the responses
overshoot on a feeder near collapse."""

_Band = tuple[Floats, Floats]
"""The lowest and the highest voltage across each of the grid's pairs, in p.u. of its bus's base. Both are
infinite for a pair without limits."""


class _Sensors:
    """The instrument transformers of all controls."""

    def __init__(self, admittance: Admittance) -> None:
        self.admittance, circuit = admittance, admittance.circuit
        measured = [each for changer in circuit.tap_changers for each in changer.terminal]
        measured += [each for switch in circuit.capacitor_switches for each in switch.ct]
        self.conductors = admittance.whole_elements(np.append(admittance.controlled, np.array(measured, int)))
        self.currents = Currents(admittance, self.conductors)
        pairs = [pair for changer in circuit.tap_changers for pair in (*changer.pt, *changer.remote_pt)]
        pairs += [pair for switch in circuit.capacitor_switches for pair in switch.pt]
        ends = np.array(pairs, np.int64).ravel() % (admittance.earth + 1)
        self.nodes = np.union1d(ends, admittance.node[self.conductors])

    def read(self, flow: CircuitFlow, watched: Ints) -> "_Readings":
        """The readings at a flow. `watched` lists the grid's pairs whose voltage limits count."""
        current = self.currents.of(self.currents.scales(flow.positions), flow.voltage)
        return self._readings(flow.voltage, current, flow.across[watched])

    def response(
        self, flow: CircuitFlow, watched: Ints, control: TapChanger | CapacitorSwitch
    ) -> "_Readings":
        """The first-order change in the readings when a control moves one position up. It takes one solve."""
        scales, grid = self.currents.scales(flow.positions), flow.grid
        direct = self.own_current_change(scales, flow.voltage, control)
        change = -grid.solve(flow.factors, self.currents.to_nodes @ direct, False)
        current = direct + self.currents.of(scales, change)
        return self._readings(change, current, (grid.pairs @ change)[watched])

    def own_current_change(
        self, scales: Floats, voltage: Complexes, control: TapChanger | CapacitorSwitch
    ) -> Complexes:
        """The change in each conductor's current when a control moves one position up at fixed voltages."""
        own = np.searchsorted(self.conductors, control.conductors)
        after = scales.copy()
        before = scales.copy()
        if isinstance(control, TapChanger):
            # Take the derivative, since a whole tap against fixed voltages would be a short circuit.
            half = control.step * scales[own] ** 2 / 2
            after[own], before[own] = scales[own] - half, scales[own] + half
        else:
            after[own], before[own] = 1.0, 0.0
        return self.currents.of(after, voltage) - self.currents.of(before, voltage)

    def _readings(self, voltage: Complexes, current: Complexes, watched_pu: Complexes) -> "_Readings":
        base_volts = self.admittance.base_volts[:, None]
        amperes = current * (BASE_VA / base_volts[self.admittance.node[self.conductors]])
        return _Readings(self, voltage[self.nodes] * base_volts[self.nodes], amperes, watched_pu)


@dataclass
class _Readings:
    """The complex voltages and currents that the sensors read. The last axis of each array is the columns."""

    sensors: _Sensors
    node_volts: Complexes
    conductor_amperes: Complexes
    watched_pu: Complexes

    def volts(self, pairs: Connection) -> Complexes:
        ends = np.array(pairs).T % (self.sensors.admittance.earth + 1)
        near, far = self.node_volts[np.searchsorted(self.sensors.nodes, ends)]
        return near - far

    def amperes(self, conductors: tuple[int, ...]) -> Complexes:
        return self.conductor_amperes[np.searchsorted(self.sensors.conductors, conductors)]

    def kva(self, conductors: tuple[int, ...]) -> Complexes:
        """The complex power into these conductors together, for each column."""
        nodes = self.sensors.admittance.node[list(conductors)]
        volts = self.node_volts[np.searchsorted(self.sensors.nodes, nodes)]
        return (volts * self.amperes(conductors).conj()).sum(axis=0) / 1000

    def add(self, response: "_Readings", steps: Ints, columns: Bools) -> None:
        """Add `steps` times a control's response in the chosen `columns`. Both hold those columns alone."""
        self.node_volts[:, columns] += steps * response.node_volts
        self.conductor_amperes[:, columns] += steps * response.conductor_amperes
        self.watched_pu[:, columns] += steps * response.watched_pu


def _taps_wanted(changer: TapChanger, readings: _Readings, taps: Ints) -> Floats:
    """The change of taps that would reach the set point in each column. It is zero inside the dead band."""
    volts = readings.volts(changer.pt)
    amperes = readings.amperes(changer.ct).reshape(-1, *volts.shape).sum(axis=0)
    phase = (np.argmin if changer.pt_phase == "min" else np.argmax)(np.abs(volts), axis=0)
    columns = np.arange(len(taps))
    local, current = volts[phase, columns] / changer.pt_ratio, -amperes[phase, columns] / changer.ct_primary_a
    backwards = np.zeros(len(taps), bool)
    if changer.in_reverse != "ignore":
        backwards = readings.kva(changer.terminal).real > changer.reverse_kw

    if changer.remote_pt:
        sensed = np.abs(readings.volts(changer.remote_pt)[0]) / changer.remote_pt_ratio
    elif changer.compensator_z_v:
        drop = np.where(backwards, changer.reverse_z_v, changer.compensator_z_v)
        sensed = np.abs(np.abs(local) - drop * np.abs(current))
    else:
        forward = complex(changer.compensator_r_v, changer.compensator_x_v)
        drop = np.where(backwards, complex(changer.reverse_r_v, changer.reverse_x_v), forward)
        # OpenDSS compensates in neither direction unless it does so forwards.
        sensed = np.abs(local - drop * current if forward else local)
    facing_source = backwards & (changer.in_reverse == "reverse")
    sensed = np.where(facing_source, sensed / (changer.middle_tap * (1 + taps * changer.step)), sensed)

    error = np.where(backwards, changer.reverse_set_point_v, changer.set_point_v) - sensed
    error[np.abs(error) <= np.where(backwards, changer.reverse_band_v, changer.band_v) / 2] = 0
    # A tap past the limit would only be undone. OpenDSS goes back and forth there until it gives up.
    room = changer.limit_v - np.abs(local)
    error = np.where(room < 0, room, np.minimum(error, room))
    per_tap = changer.winding_volts * changer.step * changer.middle_tap / changer.pt_ratio
    lowers = facing_source | (changer.terminal[0] not in changer.conductors)
    wanted = np.rint(np.where(lowers, -error, error) / per_tap)
    if changer.in_reverse == "neutral":
        return np.where(backwards, round((1 / changer.middle_tap - 1) / changer.step) - taps, wanted)
    return wanted


def _switching_wanted(switch: CapacitorSwitch, readings: _Readings, bank_on: Bools) -> tuple[Bools, Bools]:
    """Whether, in each column, the relay asks for this step to close, and for its bank to open a step."""
    volts = _of_phases(np.abs(readings.volts(switch.pt)), switch.pt_phase) if switch.pt else None
    if volts is not None and switch.senses == "voltage":
        closes, opens = volts < switch.on_setting, volts > switch.off_setting
    elif switch.senses == "pf":
        kva = readings.kva(switch.ct)
        factor = np.abs(np.cos(np.angle(kva)))
        factor = np.where(kva.imag < 0, 2 - factor, factor)
        closes = (factor < switch.on_setting) & (kva.imag > switch.least_kvar)
        opens = factor > switch.off_setting
    else:
        sensed = (
            readings.kva(switch.ct).imag
            if switch.senses == "kvar"
            else _of_phases(np.abs(readings.amperes(switch.ct)), switch.ct_phase)
        )
        closes, opens = sensed > switch.on_setting, sensed < switch.off_setting
    if volts is not None:
        closes |= ~bank_on & (volts < switch.override_low_volts)
        opens |= volts > switch.override_high_volts
    opens &= bank_on
    return closes & ~opens, opens


def _of_phases(magnitudes: Floats, which: str) -> Floats:
    if which == "avg":
        return magnitudes.mean(axis=0)
    return magnitudes.min(axis=0) if which == "min" else magnitudes.max(axis=0)


@dataclass(frozen=True)
class _Zones:
    """The pairs that each regulator feeds. Both arrays have shape (regulators, pairs of the grid)."""

    per_tap_pu: Floats
    """How far one tap moves the voltage across each pair, at no load."""
    own: Bools
    """Whether the regulator feeds the pair, and the pair is at one of the regulator's own buses."""


def _find_zones(grid: CircuitGrid, sensors: _Sensors) -> _Zones:
    """Find the zones from what a tap does at no load, which works on any topology and any connection."""
    admittance, changers = grid.admittance, grid.admittance.circuit.tap_changers
    no_load, scales = admittance.no_load_pu[:, None], sensors.currents.scales(admittance.neutral(1))
    direct = np.hstack([sensors.own_current_change(scales, no_load, each) for each in changers])
    change = -admittance.unloaded.solve(sensors.currents.to_nodes @ direct)
    step = np.array([each.step for each in changers])[:, None]
    share = ((grid.pairs @ change) / grid.no_load).real.T
    feeds = np.abs(share) > FEEDS * step

    bus = np.append(admittance.circuit.nodes.bus, -1)
    pair_bus = bus[grid.ends].max(axis=1)
    own = np.array(
        [np.isin(pair_bus, bus[admittance.node[[*each.conductors, *each.terminal]]]) for each in changers]
    )
    return _Zones(share * np.abs(grid.no_load).T, feeds & own)


class CircuitControls:
    """A grid's controls, prepared once. Their arrays hold the regulators, then the capacitors' steps."""

    def __init__(self, grid: CircuitGrid) -> None:
        self.grid, circuit = grid, grid.admittance.circuit
        self.changers, self.switches = circuit.tap_changers, circuit.capacitor_switches
        self.devices: tuple[TapChanger | CapacitorSwitch, ...] = (*self.changers, *self.switches)
        self.range = control_range(self.changers, len(self.switches))
        self.sensors = _Sensors(grid.admittance)
        bank = circuit.conductors.element[[each.conductors[0] for each in self.switches]]
        self.banks = [len(self.changers) + np.flatnonzero(bank == each) for each in bank]
        """For each capacitor step, the rows of all steps of its bank."""

    @cached_property
    def zones(self) -> _Zones:
        return _find_zones(self.grid, self.sensors)

    def at_start(self, columns: int) -> Positions:
        """The first positions: regulators at neutral, and capacitors as in the source file's own solution."""
        on = np.array([each.starts_on for each in self.switches], bool)
        return Positions(self.grid.admittance.neutral(columns).taps, np.repeat(on[:, None], columns, axis=1))

    def follow_load(
        self,
        injection_kva: Floats,
        before: Positions | None = None,
        limits: _Band | None = None,
        span: Ints | None = None,
        near: CircuitFlow | None = None,
    ) -> CircuitFlow:
        """The power flow of an injection once every control has acted.

        A control that is inside its dead band stays where `before` has it. With `limits`, no regulator drives
        its own phases outside them. No control leaves its `span`. The solve starts from `near`, a flow of the
        same columns.
        """
        flow = self.grid.flow(injection_kva, before or self.at_start(injection_kva.shape[2]), near)
        limits, span = limits if self.changers else None, self.range[:, :, None] if span is None else span
        for _ in range(PASSES if self.devices else 0):
            positions, moved = _ControlMoves(self, flow.positions, limits, span).run(flow)
            if not moved.any():
                break
            flow = self.grid.moved(flow, injection_kva, positions, moved)
        return flow

    def step_responses(self, flow: CircuitFlow) -> Floats:
        """How one position up moves the voltage across each pair, in p.u., as (controls, pairs, columns)."""
        pairs, along = np.arange(len(flow.across)), flow.across.conj() / np.abs(flow.across)
        return np.array(
            [(self.sensors.response(flow, pairs, each).watched_pu * along).real for each in self.devices]
        )


class _ControlMoves:
    """The moves that the controls make between two power flows. Arrays have shape (controls, columns)."""

    def __init__(self, controls: CircuitControls, start: Positions, limits: _Band | None, span: Ints) -> None:
        self._controls, self._limits, self._span = controls, limits, span
        self._position = start.stacked()
        self._direction, self._reversals = np.zeros((2, *self._position.shape), np.int64)
        self._watched = np.zeros(0, np.int64)
        if limits is not None:
            self._watched = np.flatnonzero(controls.zones.own.any(axis=0) & np.isfinite(limits).any(axis=0))

    def run(self, flow: CircuitFlow) -> tuple[Positions, Bools]:
        """The positions at which the controls come to rest from `flow`, and whether each column's changed."""
        controls, before = self._controls, self._position.copy()
        readings, responses = controls.sensors.read(flow, self._watched), dict[int, _Readings]()
        moves = self._next_moves(readings)
        restless: Bools = np.count_nonzero(moves, axis=0) > 0
        part = flow.of_columns(restless)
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

    def _next_moves(self, readings: _Readings) -> Ints:
        controls = self._controls
        moves = np.zeros_like(self._position)
        delay_s = np.empty(self._position.shape)
        for row, changer in enumerate(controls.changers):
            moves[row], delay_s[row] = self._taps(row, changer, readings), changer.delay_s
        for row, (switch, bank) in enumerate(
            zip(controls.switches, controls.banks, strict=True), len(controls.changers)
        ):
            on = self._position > 0
            closes, opens = _switching_wanted(switch, readings, on[bank].sum(axis=0) > 0)
            closes &= ~on[row] & on[bank[bank < row]].all(axis=0)
            opens &= on[row] & ~on[bank[bank > row]].any(axis=0)
            moves[row] = 1 * closes - opens
            delay_s[row] = np.where(closes, switch.on_delay_s, switch.off_delay_s)
        moves = np.clip(self._position + moves, *self._span) - self._position
        moves[(self._reversals >= REVERSALS) & (moves * self._direction < 0)] = 0
        delay_s[moves == 0] = np.inf
        return moves * (delay_s == delay_s.min(axis=0))

    def _taps(self, row: int, changer: TapChanger, readings: _Readings) -> Floats:
        steps = _taps_wanted(changer, readings, self._position[row])
        if self._limits is not None:
            zones, (lowest, highest) = self._controls.zones, self._limits
            own = zones.own[row, self._watched]
            pairs, voltage_pu = self._watched[own], np.abs(readings.watched_pu[own])
            steps = held_inside(
                steps, voltage_pu, zones.per_tap_pu[row, pairs, None], (lowest[pairs], highest[pairs])
            )
        size = np.minimum(np.floor(APPROACH * np.abs(steps)), MOST_TAPS >> self._reversals[row])
        return np.sign(steps) * np.maximum(size, 1)
