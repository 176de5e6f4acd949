"""Importing an OpenDSS model: a child process solves it, and what it finds becomes a feeder and a circuit.

Behind an open phase, a winding or a line's charging may leave any voltage. Counted as a phase, such a node
would carry load, and counted as earth it would short its winding. So phases without supply go first.
"""

from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit, Loads
from feedermarket.dno.network.feeder import ExistingGenerator, Feeder, NoCircuit
from feedermarket.dno.network.unbalanced.admittance import LIVE_PU, Admittance, Phases
from feedermarket.errors import refuse
from feedermarket.formats.feeders.coordinates import place_buses
from feedermarket.formats.feeders.equivalent.builders import balanced_equivalent
from feedermarket.formats.feeders.equivalent.reduction import Element, NoLoadCircuit
from feedermarket.formats.feeders.equivalent.topology import lay_out, wire_groups, with_base_voltages
from feedermarket.formats.feeders.imported import Imported, SourceSolution, listed
from feedermarket.formats.feeders.nominal import agreement_note
from feedermarket.formats.feeders.opendss.loads import Device
from feedermarket.formats.feeders.opendss.supervisor import examine_in_child
from feedermarket.formats.feeders.opendss.survey import DssModel, Unloaded
from feedermarket.formats.feeders.opendss.wiring import open_conductors
from feedermarket.messages.arrays import Bools, Floats

_UNEVEN = 0.05
"""A phase voltage this far from the mean of its bus's nodes is not what the base was chosen by."""
_MISFIT = 0.07
"""A base is replaced when it is off by this share, which is half the way from 208 V to 240 V."""


def read_opendss(path: Path) -> Imported:
    found = examine_in_child(path)
    circuit, loaded, notes = found.unloaded.circuit, found.loaded, found.notes
    if (
        not all(circuit.live[source.element.conductors[0]] for source in circuit.sources)
        or not circuit.sources
    ):
        raise refuse(
            path, "", "a source has no voltage, or none is enabled", "check each Vsource's basekV and pu"
        )
    unloaded, phases, balanced = found.unloaded, _circuit_phases(found), list[str]()
    if not isinstance(phases, NoCircuit):
        unloaded = _without_unfed_phases(unloaded, phases, notes)
        if not _earthed_without_earth(phases):
            loaded = replace(
                loaded,
                loads=_supplied_loads(loaded.loads, phases, notes),
                generators=_supplied_generators(loaded.generators, phases, notes),
            )
    circuit = unloaded.circuit
    feeder = balanced_equivalent(unloaded, loaded, found.name, str(path), balanced)
    notes += balanced
    feeder = place_buses(feeder, found.coordinates)
    lowest, highest = (np.full(feeder.size, limit) for limit in found.band_pu)
    feeder = feeder.with_voltage_limits(lowest, highest)
    if unrated := np.isinf(feeder.branches.rating_kva).sum():
        notes.append(
            f"{unrated:,} of {len(feeder.branches.name):,} branches have no rating: OpenDSS's defaults "
            "(400 A, and 110% of a transformer's kVA) are not taken for one."
        )
    voltage_pu = circuit.mean_pu(circuit.ordered(loaded.volts[1.0]))
    solution = SourceSolution(
        "OpenDSS",
        {bus: pu for bus, pu in zip(circuit.buses, voltage_pu.tolist(), strict=True) if pu},
        loaded.losses_kw,
    )
    balanced.append(agreement_note(feeder, solution))
    notes.append(balanced[-1])
    if isinstance(phases, NoCircuit):
        feeder = replace(feeder, no_circuit=phases)
    else:
        feeder = _attach_circuit(feeder, found, phases, notes)
    return Imported(feeder, tuple(notes), found.files, solution, balanced_notes=tuple(balanced))


def _without_unfed_phases(unloaded: Unloaded, phases: Phases, notes: list[str]) -> Unloaded:
    circuit = unloaded.circuit
    unfed = _unfed(circuit, phases)
    if not unfed.any():
        return unloaded
    buses = listed(circuit.buses[bus] for bus in circuit.node_bus[unfed[:-1]])
    notes.append(f"Left out, since no conductor feeds them: some or all phases of buses {buses}.")
    elements = [_opened(element, unfed[element.conductors]) for element in circuit.elements]
    circuit = replace(circuit, volts=circuit.volts * ~unfed[:-1], elements=elements)
    layout = lay_out(circuit)
    banks = [(bank, gains) for bank, gains in unloaded.banks if bank.buses in layout.groups]
    return replace(unloaded, circuit=with_base_voltages(circuit, layout, []), layout=layout, banks=banks)


def _supplied_loads(loads: list[Device], phases: Phases, notes: list[str]) -> list[Device]:
    """The loads, each with the share of its power that lies on pairs with a supply."""
    rows = phases.circuit.loads
    supplied = [phases.supplies(pair) for pair in zip(rows.node, rows.other, strict=True)]
    shares = np.bincount(rows.load, supplied, len(loads)) / np.bincount(rows.load, minlength=len(loads))
    if lost := {
        loads[at].name: (1 - shares[at]) * loads[at].drawn_kva.real for at in np.flatnonzero(shares < 1)
    }:
        notes.append(
            f"Left out: the phases of {listed(lost)} that have no supply, with {sum(lost.values()):,.1f} kW."
        )
    return [load.scaled(share) for load, share in zip(loads, shares.tolist(), strict=True) if share]


def _supplied_generators(
    generators: list[tuple[Device, ExistingGenerator]], phases: Phases, notes: list[str]
) -> list[tuple[Device, ExistingGenerator]]:
    """The generators that have a supply on some pair."""
    connections = phases.circuit.generator_connections
    dead = [name for name, pairs in connections if not any(map(phases.supplies, pairs))]
    if dead:
        notes.append(f"Left out, since their phases have no supply: generators {listed(dead)}.")
    return [(device, one) for device, one in generators if one.name not in dead]


def _unfed(circuit: NoLoadCircuit, phases: Phases) -> Bools:
    """Whether each node (earth last) is live without supply. A delta's lone wire is fed from afar."""
    exact = phases.circuit
    supplied = {
        f"{exact.bus_names[exact.nodes.bus[node]]}.{exact.nodes.number[node]}"
        for node in chain.from_iterable(chain(*phases.of_bus))
        if node != EARTH
    }
    fed = np.array([node in supplied for node in circuit.nodes])
    if (circuit.live[:-1] & ~fed).any():
        wire = wire_groups(len(fed), (each for each in circuit.elements if not each.is_transformer))
        fed = np.isin(wire, wire[fed & circuit.live[:-1]])
    return circuit.live & ~np.append(fed, True)


def _opened(element: Element, unfed: Bools) -> Element:
    return replace(element, admittance=open_conductors(element.admittance, unfed)) if unfed.any() else element


def _fitting_bases_kv(phases: Phases, unloaded: Unloaded) -> Floats:
    """Each bus's base voltage in the circuit. The balanced equivalent's go by the mean voltage to earth.

    That says little of a high-leg delta, or of a winding that floats. Theirs follow from the voltage that
    feeds them, so that the lowest phase to neutral is at 1 p.u., or else that between phases at √3.
    """
    circuit, layout, names = phases.circuit, unloaded.layout, unloaded.circuit.buses
    number, base_kv = {name: bus for bus, name in enumerate(circuit.bus_names)}, circuit.base_kv.copy()
    transformed = layout.transformed()
    magnitude = np.abs(phases.no_load_pu[:-1])
    live = magnitude > LIVE_PU
    count = np.bincount(circuit.nodes.bus, live, len(number))
    mean_kv = circuit.base_kv * np.bincount(circuit.nodes.bus, magnitude * live) / np.maximum(count, 1)
    for own in layout.order[layout.parent[layout.order] < len(names)].tolist():
        bus, parent = number.get(names[own]), number.get(names[layout.parent[own]])
        if bus is None or parent is None:
            continue
        if own not in transformed:
            if base_kv[parent] != circuit.base_kv[parent]:
                base_kv[bus] = base_kv[parent]
        elif phases.of_bus[bus] and phases.of_bus[parent]:
            found_kv = _no_load_kv(phases, bus)
            fitting_kv = found_kv * base_kv[parent] / _no_load_kv(phases, parent)
            if abs(found_kv / mean_kv[bus] - 1) > _UNEVEN and abs(fitting_kv / base_kv[bus] - 1) > _MISFIT:
                base_kv[bus] = float(f"{fitting_kv:.5g}")
    return base_kv


def _no_load_kv(phases: Phases, bus: int) -> float:
    """The base at which this bus would be at 1 p.u."""
    voltage = phases.no_load_pu
    lowest = min(abs(voltage[node] - voltage[other]) for node, other in phases.of_bus[bus])
    return float(phases.circuit.base_kv[bus] * lowest / (np.sqrt(3) if phases.floating[bus] else 1))


def _circuit_phases(found: DssModel) -> Phases | NoCircuit:
    if found.circuit is None:
        return found.no_circuit
    try:
        return Phases(Admittance(found.circuit))
    except RuntimeError:  # SuperLU's word for a singular matrix.
        return NoCircuit(
            "nothing fixes the voltage of some nodes against earth",
            "leave ppm_antifloat at its default on transformers with an unearthed winding",
        )


def _attach_circuit(feeder: Feeder, found: DssModel, phases: Phases, notes: list[str]) -> Feeder:
    if buses := _earthed_without_earth(phases):
        problem = (
            f"loads or generators at buses {listed(buses)} return their current to earth, but no winding or "
            "source there is earthed, so constant power does not fix their voltages"
        )
        fix = "set conn=delta on them, or earth the winding that feeds them"
        return replace(feeder, no_circuit=NoCircuit(problem, fix))
    notes += found.circuit_notes
    circuit = _supplied(phases, {one.name for one in feeder.generators}, notes)
    x, y = np.array([found.coordinates.get(bus, (np.nan, np.nan)) for bus in circuit.bus_names]).T
    base_kv = _fitting_bases_kv(phases, found.unloaded)
    return replace(feeder, circuit=replace(circuit, base_kv=base_kv, x=x.copy(), y=y.copy()))


def _supplied(phases: Phases, generator_names: set[str], notes: list[str]) -> Circuit:
    """The circuit without those pairs of its devices that can take no power."""
    circuit, loads = phases.circuit, phases.circuit.loads
    kept = np.array([phases.supplies(pair) for pair in zip(loads.node, loads.other, strict=True)], bool)
    names, generators = [], []
    for name, pairs in (each for each in circuit.generator_connections if each[0] in generator_names):
        supplied = tuple(filter(phases.supplies, pairs))
        names += [name] * (supplied != pairs)
        generators += [(name, supplied)] * bool(supplied)
    if names:
        notes.append(f"The unbalanced circuit leaves out the phases of {listed(names)} that have no supply.")
    load = np.unique(loads.load[kept], return_inverse=True)[1]
    loads = Loads(load, loads.node[kept], loads.other[kept], loads.kw[kept], loads.kvar[kept])
    return replace(circuit, loads=loads, generator_connections=tuple(generators))


def _earthed_without_earth(phases: Phases) -> list[str]:
    """The buses where a device returns its current to an earth that nothing there is tied to."""
    circuit = phases.circuit
    to_earth = circuit.loads.node[circuit.loads.other == EARTH].tolist()
    to_earth += [
        node for _, pairs in circuit.generator_connections for node, other in pairs if other == EARTH
    ]
    at = circuit.nodes.bus[[node for node in to_earth if node != EARTH]]
    return [circuit.bus_names[bus] for bus in at if phases.of_bus[bus] and not phases.earthed[bus]]
