"""The network as the price update sees it: constraints' values, their gradients, and prices.

Every constraint is a margin that must not be negative, or for the two balances must be zero.
A price is the sum of multipliers times gradients.
"""

from dataclasses import astuple, dataclass, fields, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from feedermarket.dno.network import block_lu
from feedermarket.dno.network.equations import MAGNITUDE, Circuit, Evaluation, extrapolate_flows
from feedermarket.dno.network.feeder import BASE_KVA
from feedermarket.dno.network.flow import Flow
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints


class Kind(IntEnum):
    ACTIVE_BALANCE = 0
    REACTIVE_BALANCE = 1
    UNDERVOLTAGE = 2
    OVERVOLTAGE = 3
    LINE = 4


LIMITS = (Kind.UNDERVOLTAGE, Kind.OVERVOLTAGE, Kind.LINE)


@dataclass(frozen=True)
class Rows:
    """Constraints, each of one slot."""

    slot: Ints
    kind: Ints
    element: Ints
    """A bus, or a place among the watched branches."""
    side: Ints
    """Of a line: the polygon's side under `linear`, the branch's end under `ac`."""
    angle: Floats
    """Of a line: the direction in the (P, Q) plane along which its flow is limited."""

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, chosen: object) -> "Rows":
        return Rows(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(
            *(np.concatenate([getattr(x, each.name) for x in (self, other)]) for each in fields(self))
        )

    @staticmethod
    def balances(slots: int) -> "Rows":
        zeros = np.zeros(2 * slots, np.int64)
        return Rows(np.repeat(np.arange(slots), 2), np.tile([0, 1], slots), zeros, zeros, zeros.astype(float))


@dataclass(frozen=True)
class Margins:
    """All constraints' values at one set of injections, in kW, kvar, p.u. and kVA."""

    network: "Linearised"
    injection_kva: Floats
    state: Floats
    flows_kva: Floats
    """Watched branches by four flows by slots."""
    balance: Floats
    """(kW, kvar) by slots: supply less demand and losses."""

    def of(self, rows: Rows) -> Floats:
        buses = self.network.flow.grid.feeder.buses
        values = self.balance[np.minimum(rows.kind, 1), rows.slot]
        at = np.flatnonzero((rows.kind == Kind.UNDERVOLTAGE) | (rows.kind == Kind.OVERVOLTAGE))
        bus, voltage = rows.element[at], self.state[rows.element[at], MAGNITUDE, rows.slot[at]]
        values[at] = np.where(
            rows.kind[at] == Kind.UNDERVOLTAGE,
            voltage - buses.voltage_min_pu[bus],
            buses.voltage_max_pu[bus] - voltage,
        )
        at = np.flatnonzero(rows.kind == Kind.LINE)
        if len(at):
            along = (self.line_flow(rows[at]) * np.exp(-1j * rows.angle[at])).real
            values[at] = self.network.ratings[rows.element[at]] - along
        return values

    def line_flow(self, lines: Rows) -> Floats:
        """P + jQ of rows that are lines."""
        first = 2 * lines.side * self.network.flow.ac
        flows = self.flows_kva
        return flows[lines.element, first, lines.slot] + 1j * flows[lines.element, first + 1, lines.slot]

    def flow_kva(self, slot: int) -> Floats:
        """By branch, at the end that carries more."""
        flow = self.network.flow
        flows = BASE_KVA * flow.at.flows[:, :, slot]
        flows[flow.grid.watched] = self.flows_kva[:, :, slot]
        return np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1)

    def excess(self, kind: Kind) -> Floats:
        """Elements by slots: how far each is past its limit, in p.u. or as a share of its rating."""
        feeder = self.network.flow.grid.feeder
        if kind == Kind.LINE:
            return self._lines[0] / self.network.ratings[:, None] - 1
        voltage = self.state[:, MAGNITUDE]
        if kind == Kind.UNDERVOLTAGE:
            excess = feeder.buses.voltage_min_pu[:, None] - voltage
        else:
            excess = voltage - feeder.buses.voltage_max_pu[:, None]
        excess[feeder.slack] = -np.inf  # No price moves it.
        return excess

    def rows(self, kind: Kind, element: Ints, slot: Ints) -> Rows:
        """The rows that limit these elements where they now stand."""
        side, angle = np.zeros(len(slot), np.int64), np.zeros(len(slot))
        if kind == Kind.LINE:
            side, angle = self._lines[1][element, slot], self._lines[2][element, slot]
        return Rows(slot, np.full(len(slot), int(kind)), element, side, angle)

    @cached_property
    def _lines(self) -> tuple[Floats, Ints, Floats]:
        return _tightest_sides(self.flows_kva, 0 if self.network.flow.ac else self.network.polygon_sides)


class Linearised:
    """The constraints to first order around a flow. They are exact for the linear model."""

    def __init__(self, flow: Flow, polygon_sides: int, kept: Bools | None = None) -> None:
        self.kept = np.zeros(flow.state.shape[2], bool) if kept is None else kept
        """The slots whose linearisation no longer follows the offers, and so has no curvature."""
        self.flow, self.polygon_sides = flow, polygon_sides
        self._known: dict[tuple[int, ...], Floats] = {}
        self.ratings = flow.grid.feeder.branches.rating_kva[flow.grid.watched]

    def margins(self, injection_kva: Floats) -> Margins:
        flow = self.flow
        shift = injection_kva - flow.injection_kva
        change = flow.state_change(shift)
        # Summed losses keep more digits than the flow through a switch at the slack bus.
        balance = self._balance + np.einsum("kbph,bph->kh", self._balance_gradients, shift)
        flows = BASE_KVA * extrapolate_flows(flow.circuit, flow.at, change)
        return Margins(self, injection_kva, flow.state + change, flows, balance)

    def gradients(self, rows: Rows) -> Floats:
        """Rows by buses by (kW, kvar)."""
        gradients = self._balance_gradients[np.minimum(rows.kind, 1), :, :, rows.slot]
        limits = np.flatnonzero(rows.kind >= Kind.UNDERVOLTAGE)
        if len(limits):
            gradients[limits] = self._limit_gradients(rows[limits])
        return gradients

    def prices(self, rows: Rows, gradients: Floats, multipliers: Floats) -> Floats:
        """Buses by (λ, γ) by slots."""
        return _weigh(gradients, rows.slot, multipliers, self.flow.state.shape[2])

    def buses(self, kind: Kind) -> Ints:
        """By element, the buses (one or two) whose prices a limit moves most."""
        grid = self.flow.grid
        if kind == Kind.LINE:
            return np.stack([grid.start[grid.watched], grid.end[grid.watched]])
        return np.arange(grid.feeder.size)[None]

    @cached_property
    def _balance(self) -> Floats:
        return self.flow.injection_kva.sum(axis=0) - self.flow.losses_kva

    @cached_property
    def _balance_gradients(self) -> Floats:
        slots = self.flow.state.shape[2]
        gradients = self._solve(Rows.balances(slots)).reshape(slots, 2, -1, 2).transpose(1, 2, 3, 0).copy()
        gradients[:, self.flow.grid.feeder.slack] = np.eye(2)[:, :, None]
        return gradients

    def _limit_gradients(self, rows: Rows) -> Floats:
        """A line's gradient in any direction mixes those of P and Q, so each limit is solved only once."""
        lines = rows.kind == Kind.LINE
        parts = replace(rows, side=rows.side * self.flow.ac, angle=np.zeros(len(rows)))
        parts += replace(parts[lines], angle=np.full(lines.sum(), np.pi / 2))
        keys = list(zip(*(each.tolist() for each in (*astuple(parts)[:4], parts.angle > 0)), strict=True))
        new = [place for place, key in enumerate(keys) if key not in self._known]
        if new:
            self._known.update(zip((keys[place] for place in new), self._solve(parts[new]), strict=True))
        known = np.array([self._known[key] for key in keys])
        gradients, angle = known[: len(rows)], rows.angle[lines, None, None]
        gradients[lines] = np.cos(angle) * gradients[lines] + np.sin(angle) * known[len(rows) :]
        return gradients

    def _solve(self, rows: Rows) -> Floats:
        flow = self.flow
        first_flow = 2 * rows.side * flow.ac
        return _gradients(
            flow.circuit, flow.grid.pattern, flow.at, flow.grid.watched,
            rows.slot, rows.kind, rows.element, first_flow, rows.angle,
        )  # fmt: skip


@kernel
def _tightest_sides(flows: Floats, sides: int) -> tuple[Floats, Ints, Floats]:
    """The limited flow, side and direction of each line; no `sides` means a circle at each end."""
    shape = (flows.shape[0], flows.shape[2])
    size, side, angle = np.empty(shape), np.empty(shape, np.int64), np.empty(shape)
    for k in range(shape[0]):
        for h in range(shape[1]):
            at_start, at_end = (
                complex(flows[k, 0, h], flows[k, 1, h]),
                complex(flows[k, 2, h], flows[k, 3, h]),
            )
            if sides:
                side[k, h] = round(np.angle(at_start) * sides / (2 * np.pi)) % sides
                angle[k, h] = side[k, h] * 2 * np.pi / sides
                size[k, h] = at_start.real * np.cos(angle[k, h]) + at_start.imag * np.sin(angle[k, h])
            else:
                side[k, h] = abs(at_end) > abs(at_start)
                flow = at_end if side[k, h] else at_start
                size[k, h], angle[k, h] = abs(flow), np.angle(flow)
    return size, side, angle


@kernel
def _add_flow(
    by_state: Floats, circuit: Circuit, partials: Floats, branch: int, h: int, weight: float
) -> None:
    for unknown in range(4):
        bus = circuit.end[branch] if unknown // 2 else circuit.start[branch]
        by_state[bus, unknown % 2, h] += weight * partials[unknown, h]


@kernel
def _gradients(
    circuit: Circuit,
    pattern: block_lu.Pattern,
    at: Evaluation,
    watched: Ints,
    slot: Ints,
    kind: Ints,
    element: Ints,
    first_flow: Ints,
    angle: Floats,
) -> Floats:
    """One transposed solve gives a row of every slot, so the rows are taken in layers."""
    buses, _, slots = at.outflow.shape
    layer, depth = np.empty(len(slot), np.int64), np.zeros(slots, np.int64)
    for index, h in enumerate(slot):
        layer[index] = depth[h]
        depth[h] += 1
    gradients = np.empty((len(slot), buses, 2))
    for number in range(depth.max()):
        rows = np.flatnonzero(layer == number)
        by_state = np.zeros((buses, 2, slots))
        for row in rows:
            h, place = slot[row], element[row]
            if kind[row] == Kind.LINE:
                for power, weight in enumerate((np.cos(angle[row]), np.sin(angle[row]))):
                    partials = at.partials[place, first_flow[row] + power]
                    _add_flow(by_state, circuit, partials, watched[place], h, -weight)
            elif kind[row] >= Kind.UNDERVOLTAGE:
                by_state[place, MAGNITUDE, h] = (1 if kind[row] == Kind.UNDERVOLTAGE else -1) / BASE_KVA
            else:
                for place, branch in enumerate(watched):
                    for end, bus in enumerate((circuit.start[branch], circuit.end[branch])):
                        if bus == pattern.slack:
                            _add_flow(
                                by_state, circuit, at.partials[place, 2 * end + kind[row]], branch, h, -1.0
                            )
        block_lu.solve(pattern, at.jacobian, by_state, True)
        for bus in range(buses):
            for row in rows:
                for power in range(2):
                    gradients[row, bus, power] = by_state[bus, power, slot[row]]
    return gradients


@kernel
def _weigh(gradients: Floats, slot: Ints, multipliers: Floats, slots: int) -> Floats:
    prices = np.zeros((slots, gradients.shape[1] * 2))
    for row, h in enumerate(slot):
        if multipliers[row] != 0.0:
            for k, value in enumerate(gradients[row].ravel()):
                prices[h, k] += multipliers[row] * value
    return np.ascontiguousarray(prices.T).reshape(-1, 2, slots)
