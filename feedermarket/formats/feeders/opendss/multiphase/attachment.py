"""Checking the circuit that the child process found, and giving it to the balanced feeder."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.network.circuit import EARTH, Circuit, Connection, Loads
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.opendss.findings import Findings
from feedermarket.formats.feeders.opendss.multiphase.bases import fitting_bases_kv
from feedermarket.formats.feeders.opendss.multiphase.wiring import Unrepresentable
from feedermarket.formats.feeders.opendss.survey import Survey


def attach_circuit(feeder: Feeder, found: Findings, notes: list[str]) -> Feeder:
    if found.circuit is None:
        return replace(feeder, no_circuit=found.no_circuit)
    try:
        phases = _checked_phases(found.circuit)
    except Unrepresentable as error:
        return replace(feeder, no_circuit=error.why)
    notes += found.circuit_notes
    x, y = np.array([found.coordinates.get(bus, (np.nan, np.nan)) for bus in found.circuit.bus_names]).T
    circuit = _supplied(phases, found.loaded, notes)
    circuit = replace(
        circuit,
        base_kv=fitting_bases_kv(phases, found.unloaded),
        x=x.copy(),
        y=y.copy(),
        generator_connections=_by_feeder_names(circuit, feeder),
    )
    return replace(feeder, circuit=circuit)


def _supplied(phases: Phases, survey: Survey, notes: list[str]) -> Circuit:
    """The circuit without those pairs of its devices that can take no power."""
    circuit, loads = phases.circuit, phases.circuit.loads
    kept = np.array([phases.supplies(pair) for pair in zip(loads.node, loads.other, strict=True)], bool)
    names = [survey.loads[load].name for load in loads.load[~kept]]
    generators = []
    for name, pairs in circuit.generator_connections:
        supplied = tuple(filter(phases.supplies, pairs))
        names += [name] * (supplied != pairs)
        generators += [(name, supplied)] * bool(supplied)
    if names:
        notes.append(f"The unbalanced circuit leaves out the phases of {listed(names)} that have no supply.")
    load = np.unique(loads.load[kept], return_inverse=True)[1]
    loads = Loads(load, loads.node[kept], loads.other[kept], loads.kw[kept], loads.kvar[kept])
    return replace(circuit, loads=loads, generator_connections=tuple(generators))


def _checked_phases(circuit: Circuit) -> Phases:
    try:
        phases = Phases(Admittance(circuit))
    except RuntimeError:  # SuperLU's word for a singular matrix.
        raise Unrepresentable(
            "nothing fixes the voltage of some nodes against earth",
            "leave ppm_antifloat at its default on transformers with an unearthed winding",
        ) from None
    to_earth = circuit.loads.node[circuit.loads.other == EARTH].tolist()
    to_earth += [
        node for _, pairs in circuit.generator_connections for node, other in pairs if other == EARTH
    ]
    at = circuit.nodes.bus[[node for node in to_earth if node != EARTH]]
    if buses := [circuit.bus_names[bus] for bus in at if phases.of_bus[bus] and not phases.earthed[bus]]:
        raise Unrepresentable(
            f"loads or generators at buses {listed(buses)} return their current to earth, but no winding or "
            "source there is earthed, so constant power does not fix their voltages",
            "set conn=delta on them, or earth the winding that feeds them",
        )
    return phases


def _by_feeder_names(circuit: Circuit, feeder: Feeder) -> tuple[tuple[str, Connection], ...]:
    """A PVSystem that is named like a Generator has a number after its name in the feeder."""
    connections, found = dict(circuit.generator_connections), []
    for generator in feeder.generators:
        kind = "pvsystem" if generator.kind == "pv" else "generator"
        names = (f"{kind}.{name}" for name in (generator.name, generator.name.rpartition(" (")[0]))
        found += [(generator.name, connections[name]) for name in names if name in connections][:1]
    return tuple(found)
