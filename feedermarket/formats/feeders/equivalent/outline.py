"""A circuit seen bus by bus, and where its buses are in the balanced feeder."""

import math
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit
from feedermarket.dno.network.feeder import ExistingGenerator, Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.formats.feeders.arrays import (
    components,
    make_buses,
    primitives,
    source_buses,
    towards_source,
)
from feedermarket.formats.feeders.equivalent.reduction import (
    Element,
    Link,
    NoLoadCircuit,
    VoltageSource,
    as_branch,
    branches_of,
    drawn_kva,
    joined_buses,
    star,
)
from feedermarket.formats.feeders.tidy import LEAST_IMPEDANCE_PU
from feedermarket.messages.arrays import Complexes, Floats, Ints

TIE = "source "
"""The prefix of the name of a branch that only ties a further source to the first."""
_UNEVEN_PU = 1.15
"""A high leg lifts a bus's mean voltage to earth to 1.24 p.u., and an earthed corner to √3."""
_LEFT_ON = 1e-8
"""The share of a capacitor that stays on when it is off, so that its star point keeps a voltage."""


def homes(feeder: Feeder) -> Ints:
    """The feeder's bus for each bus of its circuit: that of the same name, or else its parent's home."""
    circuit = _circuit_of(feeder)
    known = feeder.bus_numbers()
    home = [known.get(name, feeder.slack) for name in circuit.bus_names]
    order, parent = towards_source(circuit)
    for bus in order:
        if circuit.bus_names[bus] not in known:
            home[bus] = home[parent[bus]]
    return np.array(home, np.int64)


def outline(feeder: Feeder) -> Feeder:
    """The feeder with exactly its circuit's buses, and a branch for each pair of them that elements join.

    Impedances are those of the balanced equivalent. The controls are in the circuit alone.
    """
    circuit, home = _circuit_of(feeder), homes(feeder)
    links, shunt_kva = _reduced(circuit)
    size, load_bus = len(circuit.bus_names), circuit.nodes.bus[circuit.loads.node]
    number = {name: bus for bus, name in enumerate(circuit.bus_names)}
    # A bus that the balanced feeder added, such as the one behind a source, has no place in the circuit.
    inner = {bus: number[name] for name, bus in feeder.bus_numbers().items() if name in number}
    placed = np.isfinite(circuit.x)
    least = LEAST_IMPEDANCE_PU * 1j
    links = [replace(each, impedance_pu=each.impedance_pu or least, rating_is_current=True) for each in links]
    return Feeder(
        feeder.name,
        make_buses(
            circuit.bus_names,
            base_kv=circuit.base_kv,
            load_kw=np.bincount(load_bus, circuit.loads.kw, size),
            load_kvar=np.bincount(load_bus, circuit.loads.kvar, size),
            shunt_kw=shunt_kva.real,
            shunt_kvar=-shunt_kva.imag,
            voltage_min_pu=feeder.buses.voltage_min_pu[home],
            voltage_max_pu=feeder.buses.voltage_max_pu[home],
            x=np.where(placed, circuit.x, feeder.buses.x[home]),
            y=np.where(placed, circuit.y, feeder.buses.y[home]),
        ),
        branches_of(links),
        circuit.source_bus,
        feeder.slack_voltage_pu,
        generators=tuple(_moved(one, circuit, inner) for one in feeder.generators),
        aliases={
            name: inner.get(bus, circuit.source_bus)
            for name, bus in feeder.bus_numbers().items()
            if name not in number and (bus in inner or bus == feeder.slack)
        },
        circuit=circuit,
        grid=feeder.grid and replace(feeder.grid, bus=circuit.source_bus),
        profiles=feeder.profiles,
        profiled_loads=tuple(
            replace(one, bus=number.get(one.circuit_bus, inner.get(one.bus, circuit.source_bus)))
            for one in feeder.profiled_loads
        ),
    )


def _circuit_of(feeder: Feeder) -> Circuit:
    if feeder.circuit is None:
        raise ValueError(f"the feeder {feeder.name!r} has no phase data")
    return feeder.circuit


def _moved(generator: ExistingGenerator, circuit: Circuit, inner: dict[int, int]) -> ExistingGenerator:
    """The generator at its bus of the circuit, which the balanced feeder may have merged or lumped."""
    if connection := dict(circuit.generator_connections).get(generator.name):
        return replace(generator, bus=int(circuit.nodes.bus[max(connection[0])]))
    return replace(generator, bus=inner.get(generator.bus, circuit.source_bus))


def _with_capacitors_off(circuit: Circuit) -> Circuit:
    """A series capacitor is a branch, and stays."""
    elements, owner, bus = circuit.elements, circuit.conductors.element, circuit.conductor_buses
    start, end = bus[elements.row], bus[elements.column]
    in_series = np.isin(owner, owner[elements.row[(start != EARTH) & (start < end)]])
    off = np.array([name.startswith("capacitor.") for name in elements.name])[owner] & ~in_series
    siemens = np.where(off[elements.row], _LEFT_ON, 1) * elements.siemens
    return replace(circuit, elements=replace(elements, siemens=siemens))


def _over_phase_voltage(view: NoLoadCircuit, admittance: Admittance) -> Floats:
    """Each bus's mean voltage to earth over that of its phases. They differ in a delta earthed off centre."""
    phases, ratios = Phases(admittance), np.ones(len(view.buses))
    for bus in np.flatnonzero(view.scale > _UNEVEN_PU).tolist():
        if pairs := phases.of_bus[bus]:
            near, far = admittance.no_load_pu[np.array(pairs).T]
            ratios[bus] = view.scale[bus] / np.mean(np.abs(near - far) / phases.nominal_pu(pairs))
    return ratios


def unloaded_view(circuit: Circuit) -> NoLoadCircuit:
    """The circuit with no load and its capacitors off, and without those that a control switches."""
    admittance = Admittance(_with_capacitors_off(circuit))
    volts, base_volts = (admittance.no_load_pu * admittance.base_volts)[:-1], circuit.base_kv * 1000 / 3**0.5
    view = NoLoadCircuit(list(circuit.bus_names), base_volts, [], circuit.nodes.bus, volts, [], [])
    if view.scale.max() > _UNEVEN_PU:
        view = replace(view, base_volts=base_volts * _over_phase_voltage(view, admittance))
    conductors, elements = circuit.conductors, circuit.elements
    rating_kva = _ratings_kva(circuit, view)
    switched = {conductors.element[each.conductors[0]] for each in circuit.capacitor_switches}
    for at, (name, (own, matrix)) in enumerate(zip(elements.name, primitives(circuit), strict=True)):
        element = Element(
            name, conductors.node[own], matrix, rating_kva=rating_kva[at], rating_is_current=True
        )
        if elements.is_source[at]:
            base, emf = base_volts[circuit.nodes.bus[element.conductors.max()]], conductors.source_volts[own]
            view.sources.append(
                VoltageSource(element, base, np.abs(emf).sum() / max(np.count_nonzero(emf), 1) / base, emf)
            )
        elif at not in switched:
            view.elements.append(element)
    return view


def _ratings_kva(circuit: Circuit, view: NoLoadCircuit) -> Floats:
    """Each element's rating: the kVA at 1 p.u. of the current that fills its weakest live conductor."""
    conductors, size = circuit.conductors, len(circuit.bus_names)
    live = view.live[conductors.node]
    node = conductors.node[live]
    terminals, terminal = np.unique(
        conductors.element[live] * size + circuit.nodes.bus[node], return_inverse=True
    )
    element, bus = np.divmod(terminals, size)
    amperes = np.full(len(terminals), math.inf)
    np.minimum.at(amperes, terminal, conductors.rating_a[live])
    # Per unit, a transformer has the most current on the side where its voltage is lowest.
    level = np.where(circuit.elements.isolates[element], view.scale[bus], 1.0)
    rating_kva, lowest = np.full((2, len(circuit.elements.name)), math.inf)
    np.minimum.at(lowest, element, level)
    phase_kv = np.bincount(terminal, np.abs(view.pattern[node])) / 1000
    np.minimum.at(rating_kva, element, amperes * phase_kv * level / lowest[element])
    return rating_kva


def _reduced(circuit: Circuit) -> tuple[list[Link], Complexes]:
    """The branches, and what the shunts draw from each bus."""
    view, size = unloaded_view(circuit), len(circuit.bus_names)
    rank = {bus: place for place, bus in enumerate(towards_source(circuit)[0])}
    groups: dict[tuple[int, ...], list[Element]] = {}
    shunt_kva = np.zeros(size, complex)
    for element in view.elements:
        if buses := joined_buses(view, element):
            groups.setdefault(tuple(sorted(buses, key=rank.__getitem__)), []).append(element)
        else:
            for bus, kva in drawn_kva(view, element.conductors, element.admittance).items():
                shunt_kva[bus] += kva
    links: dict[tuple[int, int], Link] = {}
    radial = sum(len(buses) - 1 for buses in groups) + len(view.sources) <= size
    for buses, group in groups.items():
        for link in (
            [as_branch(view, group, buses, radial)] if len(buses) == 2 else _spokes(view, group, buses)
        ):
            links.setdefault((link.start, link.end), link)
            shunt_kva[link.start] += link.shunt_kva
    return [*links.values(), *_ties(circuit, np.array(list(links), np.int64).reshape(-1, 2))], shunt_kva


def _spokes(view: NoLoadCircuit, group: list[Element], buses: tuple[int, ...]) -> list[Link]:
    """A transformer between three buses, without its star point."""
    first, *others = star(view, group, buses, buses[0])
    return [
        replace(
            other,
            impedance_pu=other.impedance_pu + first.impedance_pu / other.ratio**2,
            shunt_kva=first.shunt_kva / len(others),
            rating_kva=first.rating_kva,
        )
        for other in others
    ]


def _ties(circuit: Circuit, ends: Ints) -> list[Link]:
    """A feeder is connected, so a part with a source of its own hangs on the first."""
    island, (first, *others) = components(len(circuit.bus_names), *ends.T), source_buses(circuit)
    apart = {island[bus]: bus for bus in others if island[bus] != island[first]}
    return [Link(f"{TIE}{circuit.bus_names[bus]}", first, bus, 0j) for bus in apart.values()]
