"""From the admittances between the nodes of an unloaded circuit to one impedance between two buses.

A bus at v p.u. has the volts v·u on its nodes, where u is its no-load pattern, and a balanced load draws
currents in the same pattern. That one rule covers lines of any number of phases and every transformer.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from feedermarket.dno.network.feeder import BASE_KVA, Branches
from feedermarket.formats.feeders.arrays import make_branches
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

_LIVE_SHARE = 0.25
_LIVE_VOLTS = 20.0
"""A node below this, or below that share of its bus's highest voltage, is a neutral or is dead."""

_BASE_VA = BASE_KVA * 1000
_FLOATING = 1e-6
"""An admittance below this share of an element's own is a leak to ground, which carries no load."""
SWITCH_PU = 1e-6
"""A line this short drops 1e-5 p.u. under 10 MW. It is a switch, and its ends are merged."""
_STRAY_RATIO = 3e-3
"""Line charging unbalances the no-load voltages by up to this, which is no ratio."""


@dataclass(frozen=True)
class Element:
    name: str
    """The name with its class, such as `line.650632`."""
    conductors: Ints
    """The node of each row of `admittance`, and -1 for ground."""
    admittance: Complexes
    rating_amps: float = math.inf
    rating_kva: float = math.inf
    rating_is_current: bool = False
    """Whether the rating is `rating_amps`, or a `rating_kva` that stands for a current at 1 p.u."""

    @property
    def is_transformer(self) -> bool:
        return self.name.startswith(("transformer.", "autotrans."))


@dataclass(frozen=True)
class VoltageSource:
    """A Vsource."""

    element: Element
    base_volts: float
    """The base voltage, line to neutral."""
    voltage_pu: float
    volts: Complexes
    """The voltage behind the source's impedance, by conductor."""


@dataclass(frozen=True)
class NoLoadCircuit:
    """A circuit solved without load: its nodes, their voltages, and the admittances between them."""

    buses: list[str]
    base_volts: Floats
    """Each bus's base voltage, line to neutral."""
    nodes: list[str]
    node_bus: Ints
    volts: Complexes
    """Each node's voltage, with no load and no capacitors."""
    elements: list[Element]
    sources: list[VoltageSource]
    neutrals: dict[int, int] = field(default_factory=dict)
    """The node by which devices return their current, for each bus that has a neutral wire."""
    neutral_lines: dict[int, list[Element]] = field(default_factory=dict)
    """The lines that hold no phase, by the neutral node that they touch."""

    def sources_by_bus(self) -> dict[int, list[VoltageSource]]:
        """The sources at each bus that has any. Some models have one for each phase."""
        found: dict[int, list[VoltageSource]] = {}
        for source in self.sources:
            found.setdefault(int(self.node_bus[source.element.conductors[0]]), []).append(source)
        return found

    def source_gain(self, supplies: list[VoltageSource]) -> tuple[complex, float]:
        """The voltage behind one bus's sources over the bus's own, and their drop at no load in p.u."""
        behind = np.concatenate([each.volts for each in supplies])
        at_bus = np.append(self.volts, 0)[np.concatenate([each.element.conductors for each in supplies])]
        at_bus[behind == 0] = 0
        gain = complex(np.vdot(at_bus, behind) / np.vdot(at_bus, at_bus))
        # Only between two sources does a current worth counting flow at no load.
        return gain, abs(gain - 1) if len(self.sources) > len(supplies) else 0.0

    @cached_property
    def live(self) -> Bools:
        """Whether each node is a phase with a voltage. One more entry at the end stands for ground."""
        highest = np.zeros(len(self.buses))
        np.maximum.at(highest, self.node_bus, np.abs(self.volts))
        return np.append(
            np.abs(self.volts) > np.maximum(_LIVE_SHARE * highest[self.node_bus], _LIVE_VOLTS), False
        )

    @cached_property
    def phases(self) -> Ints:
        return np.bincount(self.node_bus[self.live[:-1]], minlength=len(self.buses))

    def mean_pu(self, volts: Complexes) -> Floats:
        """Each bus's mean voltage over its live nodes, against any neutral, and 0 where it has none."""
        neutral_volts = np.zeros(len(self.buses), complex)
        neutral_volts[list(self.neutrals)] = volts[list(self.neutrals.values())]
        volts = volts - neutral_volts[self.node_bus]
        total = np.bincount(self.node_bus, np.abs(volts) * self.live[:-1], len(self.buses))
        return total / np.maximum(self.phases, 1) / self.base_volts

    @cached_property
    def scale(self) -> Floats:
        return self.mean_pu(self.volts)

    @cached_property
    def pattern(self) -> Complexes:
        """The volts of each node when its bus is at 1 p.u., with ground at the end."""
        scale = np.where(self.scale > 0, self.scale, 1.0)
        return np.append(self.volts / scale[self.node_bus], 0) * self.live

    def ordered(self, volts_by_node: dict[str, complex]) -> Complexes:
        return np.array([volts_by_node.get(node, 0j) for node in self.nodes])


@dataclass(frozen=True)
class Link:
    """A branch of the equivalent."""

    name: str
    start: int
    end: int
    impedance_pu: complex
    ratio: float = 1.0
    charging_pu: float = 0.0
    shunt_kva: complex = 0j
    """The power that the branch draws from its start bus at no load."""
    rating_kva: float = math.inf
    rating_is_current: bool = False
    shift_deg: float = 0.0
    """The lag of the end behind the start. Each end's angle counts from its bus's no-load voltages."""


def branches_of(links: Sequence[Link]) -> Branches:
    impedance_pu = np.array([link.impedance_pu for link in links], complex)
    return make_branches(
        [link.name for link in links],
        [link.start for link in links],
        [link.end for link in links],
        r_pu=impedance_pu.real,
        x_pu=impedance_pu.imag,
        charging_pu=[link.charging_pu for link in links],
        ratio=[link.ratio for link in links],
        shift_deg=[link.shift_deg for link in links],
        rating_kva=[link.rating_kva for link in links],
        rating_is_current=[link.rating_is_current for link in links],
    )


def joined_buses(circuit: NoLoadCircuit, element: Element) -> tuple[int, ...]:
    """The buses between which the element conducts: none for a shunt or an open switch."""
    live = circuit.live[element.conductors]
    bus = circuit.node_bus[element.conductors[live]]
    size = np.abs(element.admittance[live][:, live])
    across = size * (bus[:, None] != bus) > _FLOATING * size.max(initial=0)
    return tuple(sorted(set(bus[across.any(axis=0)].tolist())))


def drawn_kva(circuit: NoLoadCircuit, conductors: Ints, admittance: Complexes) -> dict[int, complex]:
    """What a shunt draws from each of its buses at 1 p.u."""
    volts = circuit.pattern[conductors]
    drawn: dict[int, complex] = {}
    for node, kva in zip(conductors, volts * (admittance @ volts).conj() / 1000, strict=True):
        if circuit.live[node]:
            bus = int(circuit.node_bus[node])
            drawn[bus] = drawn.get(bus, 0) + kva
    return drawn


def _assemble(
    circuit: NoLoadCircuit, elements: Sequence[Element], nodes: Ints | None = None
) -> tuple[Ints, Complexes]:
    """The elements' admittance between these nodes, or their live ones. The others count as grounded."""
    if nodes is None:
        live = {node for each in elements for node in each.conductors.tolist() if circuit.live[node]}
        nodes = np.array(sorted(live))
    total = np.zeros((len(nodes), len(nodes)), dtype=complex)
    for element in elements:
        incidence = element.conductors[:, None] == nodes
        total += incidence.T @ element.admittance @ incidence
    return nodes, total


def _invert(admittance: Complexes, volts: Complexes, least: float) -> tuple[Complexes, Complexes]:
    """The impedance matrix, and the currents that deliver 1 VA, along the paths that can carry load."""
    left, values, right = np.linalg.svd(admittance)
    flows = values > least
    left, right = left[:, flows], right[flows]
    current = left @ (left.conj().T @ volts)
    return right.conj().T / values[flows] @ left.conj().T, current / np.vdot(current, volts)


def two_port(circuit: NoLoadCircuit, elements: Sequence[Element], start: int, end: int) -> Link:
    """Parallel elements as one branch.

    Impedances are averaged, not admittances: a jumper on one phase does not short the regulators beside it.
    """
    nodes, admittance = _assemble(circuit, elements)
    at_end = circuit.node_bus[nodes] == end
    coupled = np.abs(admittance * (at_end[:, None] != at_end)).max(axis=0)
    least = _FLOATING * min(_size_at(circuit, element, end) for element in elements)
    used = coupled > _FLOATING * least  # An open phase of a switch is left out.
    near, far = np.flatnonzero(used & ~at_end), np.flatnonzero(used & at_end)
    near_volts, far_volts = circuit.pattern[nodes[near]], circuit.pattern[nodes[far]]
    near_rows, far_rows = admittance[near], admittance[far]
    impedance, current = _invert(far_rows[:, far], far_volts, least)
    open_volts = -impedance @ (far_rows[:, near] @ near_volts)
    idle_kva = np.vdot(near_rows[:, near] @ near_volts + near_rows[:, far] @ open_volts, near_volts) / 1000
    name = "+".join(element.name for element in elements)
    series_pu = complex(np.vdot(current, impedance @ current)) * _BASE_VA
    rating = _joint_rating(circuit, elements, nodes[far], impedance, current)
    gain = complex(np.vdot(current, open_volts))
    if any(element.is_transformer for element in elements):
        return Link(
            name, start, end, series_pu, 1 / abs(gain), 0.0, complex(idle_kva), *rating, _lag_deg(gain)
        )
    ratio = np.abs(far_volts).mean() / np.abs(near_volts).mean()
    charging_pu = -idle_kva.imag / BASE_KVA
    shift_deg = _lag_deg(gain * (1 + 0.5j * charging_pu * series_pu))  # The pi section has its own.
    if end in circuit.neutrals:
        series_pu = _with_return_pu(circuit, elements, start, nodes[far], current) or series_pu
    return Link(name, start, end, series_pu, ratio, charging_pu, 0j, *rating, shift_deg)


def _lag_deg(gain: complex) -> float:
    return -math.degrees(cmath.phase(gain))


def _with_return_pu(
    circuit: NoLoadCircuit, elements: Sequence[Element], start: int, far: Ints, current: Complexes
) -> complex | None:
    """The impedance of lines whose current comes back by their neutral, if they have one."""
    neutral = circuit.neutrals[int(circuit.node_bus[far[0]])]
    ends = {-1, neutral, circuit.neutrals.get(start, -1)}
    beside = [
        line for line in circuit.neutral_lines.get(neutral, ()) if ends >= set(line.conductors.tolist())
    ]
    _, admittance = _assemble(circuit, [*elements, *beside], np.append(far, neutral))
    if abs(admittance[-1, -1]) <= _FLOATING * abs(admittance[0, 0]):
        return None
    current = np.append(current, -current.sum())
    return complex(np.vdot(current, np.linalg.lstsq(admittance, current)[0])) * _BASE_VA


def as_branch(
    circuit: NoLoadCircuit, elements: Sequence[Element], buses: Sequence[int], radial: bool
) -> Link:
    link = two_port(circuit, elements, *buses)
    # Round a loop even a stray ratio must stay, or what is left of it would drive a current.
    stray = _STRAY_RATIO if radial and not elements[0].is_transformer else SWITCH_PU
    return replace(link, ratio=1.0) if abs(link.ratio - 1) < stray else link


def _size_at(circuit: NoLoadCircuit, element: Element, bus: int) -> float:
    return float(np.abs(element.admittance.diagonal()[_conductors_at(circuit, element, bus)]).max())


def _conductors_at(circuit: NoLoadCircuit, element: Element, bus: int) -> Ints:
    return np.flatnonzero(circuit.live[element.conductors] & (circuit.node_bus[element.conductors] == bus))


def _joint_rating(
    circuit: NoLoadCircuit, elements: Sequence[Element], nodes: Ints, impedance: Complexes, current: Complexes
) -> tuple[float, bool]:
    """The kVA through parallel elements at which the first is full, and whether its rating is a current.

    `nodes` are theirs at one bus, and `impedance` and `current` are what `_invert` gives there.
    """
    volts, drop = circuit.pattern[nodes], impedance @ current
    ratings = [(math.inf, False)]
    for element in elements:
        if math.isinf(min(element.rating_amps, element.rating_kva)):
            continue
        incidence = element.conductors[:, None] == nodes
        own, carried = incidence.any(axis=0), incidence.T @ element.admittance @ incidence @ drop
        if element.rating_is_current:
            # Every phase of the branch carries one current, and the element's fullest takes a share of it.
            loaded = np.abs(current) > _FLOATING * np.abs(current).max()
            share = np.abs(carried[loaded] / current[loaded]).max() * np.abs(volts[own]).sum()
            share /= np.abs(volts).sum()
        else:
            share = abs(np.vdot(carried, volts))
        if share > _FLOATING:
            rating_kva = min(element.rating_kva, element.rating_amps * np.abs(volts[own]).sum() / 1000)
            ratings.append((float(rating_kva / share), element.rating_is_current))
    return min(ratings)


def star(
    circuit: NoLoadCircuit, elements: Sequence[Element], buses: Sequence[int], centre: int
) -> list[Link]:
    """A transformer between several buses as a branch to each. `centre` has the first one's base voltage."""
    nodes, admittance = _assemble(circuit, elements)
    volts = circuit.volts[nodes, None] * (circuit.node_bus[nodes, None] == np.array(buses))
    between = volts.conj().T @ admittance @ volts / _BASE_VA
    turn = np.angle(between * between.T.conj()) / 2
    between *= np.exp(-1j * turn)
    scale = circuit.scale[list(buses)]
    legs = _legs(between) * scale**2
    name, idle_kva = "+".join(each.name for each in elements), between.sum().conj() * BASE_KVA / scale[0] ** 2
    first = circuit.node_bus[nodes] == buses[0]
    least = _FLOATING * min(_size_at(circuit, element, buses[0]) for element in elements)
    fed = _invert(admittance[first][:, first], circuit.pattern[nodes[first]], least)
    rating_kva, is_current = _joint_rating(circuit, elements, nodes[first], *fed)
    return [
        Link(
            name,
            buses[0],
            centre,
            legs[0],
            shunt_kva=idle_kva,
            rating_kva=rating_kva,
            rating_is_current=is_current,
        ),
        *(
            Link(
                f"{name} {circuit.buses[buses[n]]}",
                centre,
                buses[n],
                legs[n],
                scale[0] / scale[n],
                shift_deg=math.degrees(turn[0, n]),
            )
            for n in range(1, len(buses))
        ),
    ]


def _legs(between: Complexes) -> Complexes:
    """The star that best fits the short-circuit impedance of each pair of buses. For three it is exact."""
    size, impedance = len(between), np.zeros_like(between)
    series = between - np.diag(between.sum(axis=1))
    impedance[1:, 1:] = np.linalg.inv(series[1:, 1:])
    pairs = impedance.diagonal()[:, None] + impedance.diagonal() - impedance - impedance.T
    return (pairs.sum(axis=1) - pairs.sum() / (2 * size - 2)) / (size - 2)


def source_impedance_pu(circuit: NoLoadCircuit, sources: Sequence[Element]) -> complex:
    nodes, admittance = _assemble(circuit, sources)
    impedance, current = _invert(admittance, circuit.pattern[nodes], 0.0)
    return complex(np.vdot(current, impedance @ current)) * _BASE_VA
