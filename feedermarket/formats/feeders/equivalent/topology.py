"""How an unloaded circuit hangs together: branches, base voltages, regulator banks, neutrals and loops."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.circuit import EARTH
from feedermarket.dno.network.feeder import Branches
from feedermarket.formats.feeders.arrays import components, walk
from feedermarket.formats.feeders.equivalent.reduction import Element, NoLoadCircuit, joined_buses, two_port
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.tidy import SlackSource
from feedermarket.messages.arrays import Ints

_WRONG_BASE = 0.15
"""A bus this far from 1 p.u. at no load has the base voltage of some other level."""
_JUMPER_PU = 1e-3
_JUMPER_HOPS = 3
"""How short the lines are, and how far they reach, that lead one phase to and from its regulator."""

BusGroup = tuple[int, ...]

LIGHT_LOAD = 0.3
"""The second point at which regulators are fitted, as a share of nominal load."""

LOAD_STEP = 0.1

_PHASES = 3

OPEN_SIEMENS = 1e-11
"""OpenDSS leaves a tenth of this at an open conductor."""

_STRAY_DEG = 0.01
"""Unbalance leaves this much round a loop of plain lines."""


@dataclass(frozen=True)
class Topology:
    groups: dict[BusGroup, list[Element]]
    """Parallel elements, by their buses. The first bus is the one nearest a source."""
    shunts: list[Element]
    order: Ints
    """The buses that a source reaches, nearest first."""
    parent: Ints
    """The bus that feeds each bus, and one past the last bus for a source's own."""

    def on_loop(self, buses: BusGroup) -> bool:
        """Whether the group's buses stay connected without it. All sources count as one."""
        size = len(self.parent)
        fed: list[BusGroup] = [(size - 1, int(bus)) for bus in np.flatnonzero(self.parent == size - 1)]
        label = components(size, *_edges([*(key for key in self.groups if key != buses), *fed]))
        return len({label[bus] for bus in buses}) < len(buses)

    def transformed(self) -> set[int]:
        """The buses that a transformer feeds."""
        return {bus for key, group in self.groups.items() if group[0].is_transformer for bus in key[1:]}

    def group_of(self, name: str) -> BusGroup | None:
        return next((key for key, group in self.groups.items() if any(e.name == name for e in group)), None)


def _edges(groups: Collection[BusGroup]) -> tuple[Ints, Ints]:
    pairs = np.array([(buses[0], other) for buses in groups for other in buses[1:]], dtype=np.int64)
    return pairs.reshape(-1, 2)[:, 0], pairs.reshape(-1, 2)[:, 1]


def lay_out(circuit: NoLoadCircuit) -> Topology:
    groups, shunts = defaultdict(list), []
    for element in circuit.elements:
        if buses := joined_buses(circuit, element):
            groups[buses].append(element)
        else:
            shunts.append(element)
    grid = len(circuit.buses)
    fed = [(grid, bus) for bus in circuit.sources_by_bus()]
    order, parent = walk(grid + 1, *_edges([*groups, *fed]), grid)
    rank = np.full(grid + 1, grid + 1)
    rank[order] = np.arange(len(order))
    directed = {tuple(sorted(buses, key=rank.__getitem__)): group for buses, group in groups.items()}
    return Topology(directed, shunts, order[1:], parent)


def with_base_voltages(circuit: NoLoadCircuit, layout: Topology, notes: list[str]) -> NoLoadCircuit:
    """Give a base voltage to each bus that has none, or a wrong one, from the bus that feeds it."""
    base = circuit.base_volts.copy()
    volts = replace(circuit, base_volts=np.ones(len(base))).scale
    sources = circuit.sources_by_bus()
    transformed = layout.transformed()
    changed = []
    for bus in layout.order:
        parent = layout.parent[bus]
        level = sources[bus][0].voltage_pu if bus in sources else volts[parent] / base[parent]
        if abs(volts[bus] / base[bus] - level) < _WRONG_BASE or not volts[bus]:
            continue
        if bus in sources:
            base[bus] = sources[bus][0].base_volts
        elif bus in transformed and abs(volts[bus] / volts[parent] - 1) > _WRONG_BASE:
            base[bus] = volts[bus] / level
        else:
            base[bus] = base[parent]
        changed.append(circuit.buses[bus])
    if changed:
        notes.append(
            f"VoltageBases gives no fitting base voltage to buses {listed(changed)}, "
            "so theirs follow from the source and the transformers."
        )
    return replace(circuit, base_volts=np.nan_to_num(base, nan=1.0))


def gather_phases(circuit: NoLoadCircuit, layout: Topology, regulated: Collection[BusGroup]) -> Ints:
    """A home for each bus, such that regulators with buses of their own for each phase become one bank.

    Left apart they would be parallel paths, and unequal taps would drive a current round them.
    """
    home = np.arange(len(circuit.buses))
    looped = [buses for buses in regulated if layout.on_loop(buses)]
    near = {bus for buses in looped for bus in buses}
    for _ in range(_JUMPER_HOPS):
        for buses, group in [item for item in layout.groups.items() if near.intersection(item[0])]:
            if any(element.is_transformer for element in group) or circuit.phases[list(buses)].min() >= 3:
                continue
            ends = {home[bus] for bus in buses}
            if any(ends == {home[bus] for bus in bank} for bank in looped):
                continue
            if abs(two_port(circuit, group, *buses).impedance_pu) < _JUMPER_PU:
                near.update(buses)
                home[np.isin(home, list(ends))] = max(ends, key=lambda bus: (circuit.phases[bus], -bus))
    return home


@dataclass(frozen=True)
class RegulatorUnit:
    """One RegControl and its transformer."""

    name: str
    transformer: str
    winding: int
    """The winding that is sensed, counted from 1."""
    tap_winding: int
    bus: str
    phases: int
    delta: bool
    set_point_volts: float
    """The set point in primary volts. The band and the compensator are on the primary side too."""
    band_volts: float
    compensator_ohm: complex
    remote: bool
    taps: tuple[float, float]
    positions: int


@dataclass(frozen=True)
class Bank:
    buses: BusGroup
    regulated: int
    units: list[RegulatorUnit]


def find_banks(layout: Topology, units: Sequence[RegulatorUnit], number: dict[str, int]) -> list[Bank]:
    banks = defaultdict(list)
    for unit in units:
        if buses := layout.group_of(f"transformer.{unit.transformer}"):
            banks[buses, number[unit.bus]].append(unit)
    return [Bank(buses, regulated, members) for (buses, regulated), members in banks.items()]


def with_neutrals(circuit: NoLoadCircuit, device_nodes: set[str]) -> NoLoadCircuit:
    """The circuit with the neutral wires that carry load. The equivalent takes any other for earth."""
    beyond_phases = np.array([int(node.rpartition(".")[2]) > _PHASES for node in circuit.nodes])
    returns = beyond_phases & ~circuit.live[:-1] & [node in device_nodes for node in circuit.nodes]
    if not returns.any():
        return circuit
    lines = [element for element in circuit.elements if element.name.startswith("line.")]
    wire = wire_groups(len(returns), lines)
    nodes = set(np.flatnonzero(np.isin(wire, wire[returns]) & ~circuit.live[:-1]).tolist())
    apart = defaultdict[int, list[Element]](list)
    for line in lines:
        if not circuit.live[line.conductors].any():
            for node in nodes.intersection(line.conductors.tolist()):
                apart[node].append(line)
    neutrals = {int(circuit.node_bus[node]): node for node in sorted(nodes, reverse=True)}
    return replace(circuit, neutrals=neutrals, neutral_lines=dict(apart))


def wire_groups(size: int, elements: Iterable[Element]) -> Ints:
    """A label for each node. Nodes share one where a conductor of these elements joins them end to end."""
    ends = [np.zeros((2, 0), np.int64)]
    for element in elements:
        half = len(element.conductors) // 2
        closed = np.abs(element.admittance.diagonal(half)[:half]) >= OPEN_SIEMENS
        ends.append(element.conductors[: 2 * half].reshape(2, -1)[:, closed])
    return node_groups(size, *np.hstack(ends))


def node_groups(size: int, start: Ints, end: Ints) -> Ints:
    inside = (start != EARTH) & (end != EARTH)
    return components(size, start[inside], end[inside])


def loop_shifts(
    size: int, branches: Branches, sources: Sequence[SlackSource]
) -> tuple[Branches, list[SlackSource]]:
    """The branches and sources with only the angles that drive a current round a loop or between sources.

    Angles come in from each bus's no-load voltages. A switch must have no shift, or its ends could not merge.
    """
    links = list(
        zip(branches.start.tolist(), branches.end.tolist(), branches.shift_deg.tolist(), strict=True)
    )
    island = components(size, branches.start, branches.end)
    roots = {island[source.bus]: source for source in reversed(sources)}.values()
    lag = {(size, root.bus): -root.angle_deg for root in roots}
    for near, far, shift in links:
        lag[near, far], lag[far, near] = shift, -shift
    ends = np.array(list(lag))
    order, parent = walk(size + 1, ends[:, 0], ends[:, 1], size)
    behind = np.zeros(size + 1)
    for bus in order[1:]:
        behind[bus] = behind[parent[bus]] + lag[parent[bus], bus]
    shifts = [_beyond_stray(shift + behind[near] - behind[far]) for near, far, shift in links]
    sources = [replace(one, angle_deg=_beyond_stray(one.angle_deg + behind[one.bus])) for one in sources]
    return replace(branches, shift_deg=np.array(shifts, float)), sources


def _beyond_stray(angle_deg: float) -> float:
    angle_deg = (angle_deg + 180) % 360 - 180
    return round(float(angle_deg), 6) if abs(angle_deg) > _STRAY_DEG else 0.0
