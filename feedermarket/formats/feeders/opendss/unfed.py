"""Taking out of the balanced equivalent the phases that have a voltage, but no supply.

Behind an open phase, a winding or a line's charging may leave any voltage. Counted as a phase, such a node
would carry load, and counted as earth it would short its winding.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from feedermarket.dno.network.circuit import EARTH
from feedermarket.dno.network.feeder import ExistingGenerator
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.circuit import Element, NoLoadCircuit
from feedermarket.formats.feeders.opendss.devices import Device
from feedermarket.formats.feeders.opendss.multiphase.reach import open_conductors
from feedermarket.formats.feeders.opendss.multiphase.wiring import wired_element
from feedermarket.formats.feeders.opendss.neutrals import wire_groups
from feedermarket.formats.feeders.opendss.topology import lay_out, with_base_voltages
from feedermarket.formats.feeders.opendss.unloaded import Unloaded
from feedermarket.messages.arrays import Bools


def without_unfed_phases(unloaded: Unloaded, phases: Phases, notes: list[str]) -> Unloaded:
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


def supplied_loads(loads: list[Device], phases: Phases, notes: list[str]) -> list[Device]:
    """Each with the share of its power that lies on pairs with a supply."""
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


def supplied_generators(
    generators: list[tuple[Device, ExistingGenerator]], phases: Phases, notes: list[str]
) -> list[tuple[Device, ExistingGenerator]]:
    """Those with a supply on some pair."""
    connections = phases.circuit.generator_connections
    dead = [name for name, pairs in connections if not any(map(phases.supplies, pairs))]
    if dead:
        notes.append(f"Left out, since their phases have no supply: generators {listed(dead)}.")
    return [(device, one) for device, one in generators if one.name not in dead]


def _unfed(circuit: NoLoadCircuit, phases: Phases) -> Bools:
    """By node, with earth at the end. A lone wire of a delta is no phase, but is fed from its other end."""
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
    if not unfed.any():
        return element
    part = wired_element(element.conductors, element.admittance)
    open_conductors(part, unfed)
    return replace(element, admittance=part.siemens)
