"""Checking the circuit that the child process found, and giving it to the balanced feeder."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit, Loads
from feedermarket.dno.network.feeder import Feeder, NoCircuit
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.findings import DssModel
from feedermarket.formats.feeders.opendss.multiphase.bases import fitting_bases_kv


def circuit_phases(found: DssModel) -> Phases | NoCircuit:
    if found.circuit is None:
        return found.no_circuit
    try:
        return Phases(Admittance(found.circuit))
    except RuntimeError:  # SuperLU's word for a singular matrix.
        return NoCircuit(
            "nothing fixes the voltage of some nodes against earth",
            "leave ppm_antifloat at its default on transformers with an unearthed winding",
        )


def attach_circuit(feeder: Feeder, found: DssModel, phases: Phases, notes: list[str]) -> Feeder:
    if buses := earthed_without_earth(phases):
        problem = (
            f"loads or generators at buses {listed(buses)} return their current to earth, but no winding or "
            "source there is earthed, so constant power does not fix their voltages"
        )
        fix = "set conn=delta on them, or earth the winding that feeds them"
        return replace(feeder, no_circuit=NoCircuit(problem, fix))
    notes += found.circuit_notes
    circuit = _supplied(phases, {one.name for one in feeder.generators}, notes)
    x, y = np.array([found.coordinates.get(bus, (np.nan, np.nan)) for bus in circuit.bus_names]).T
    base_kv = fitting_bases_kv(phases, found.unloaded)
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


def earthed_without_earth(phases: Phases) -> list[str]:
    """The buses where a device returns its current to an earth that nothing there is tied to."""
    circuit = phases.circuit
    to_earth = circuit.loads.node[circuit.loads.other == EARTH].tolist()
    to_earth += [
        node for _, pairs in circuit.generator_connections for node, other in pairs if other == EARTH
    ]
    at = circuit.nodes.bus[[node for node in to_earth if node != EARTH]]
    return [circuit.bus_names[bus] for bus in at if phases.of_bus[bus] and not phases.earthed[bus]]
