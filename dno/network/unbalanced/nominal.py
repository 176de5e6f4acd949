"""A circuit's own power flow, with no market."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import Circuit, Connection
from feedermarket.dno.network.feeder import ExistingGenerator
from feedermarket.dno.network.unbalanced.admittance import Admittance
from feedermarket.dno.network.unbalanced.controls import CircuitControls
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.messages.arrays import Floats, Ints


@dataclass(frozen=True)
class NominalCircuitFlow:
    solved: bool
    """Where false, the other fields describe a lighter load."""
    bus: Ints
    """This and the next three have a row for each phase of each bus, in the order of `Phases.of_bus`."""
    phase: tuple[str, ...]
    voltage_pu: Floats
    """Over the phase's nominal voltage."""
    angle_rad: Floats
    losses_kw: float
    """Those in the sources' own impedances are not the feeder's."""
    source_kw: float
    source_kvar: float
    positions: Positions
    flow: CircuitFlow

    @cached_property
    def current_a(self) -> Floats:
        """By conductor. A source's have zero."""
        at_source = self.flow.grid.admittance.at_source
        amperes = np.zeros(len(at_source))
        amperes[~at_source] = np.abs(self.flow.amperes(np.flatnonzero(~at_source))[:, 0])
        return amperes

    def voltage_by_name(self) -> dict[str, dict[str, float]]:
        """By bus, and then by phase."""
        names, found = self.flow.grid.admittance.circuit.bus_names, dict[str, dict[str, float]]()
        for bus, phase, voltage in zip(self.bus.tolist(), self.phase, self.voltage_pu.tolist(), strict=True):
            found.setdefault(names[bus], {})[phase] = voltage
        return found


def nominal_circuit_flow(
    circuit: Circuit, generators: Sequence[ExistingGenerator] = (), load_scale: float = 1.0
) -> NominalCircuitFlow:
    """The flow at the circuit's own loads, with its controls acting. `generators` are its feeder's."""
    admittance = Admittance(circuit)
    pairs, injection_kva = own_circuit_injection(circuit, generators, load_scale)
    flow = CircuitControls(CircuitGrid(admittance, pairs)).follow_load(injection_kva)
    phases = Phases(admittance)
    measured = tuple(pair for connection in phases.of_bus for pair in connection)
    near, far = flow.voltage[np.array(measured, np.int64).reshape(-1, 2).T, 0]
    source_kva = flow.losses_kva[0] - complex(*flow.injection_kva[:, :, 0].sum(axis=0))
    return NominalCircuitFlow(
        solved=bool(flow.solved[0]),
        bus=phases.buses(),
        phase=tuple(map(phases.name, measured)),
        voltage_pu=np.abs(near - far) / phases.nominal_pu(measured),
        angle_rad=np.angle(near - far),
        losses_kw=float(flow.losses_kva[0].real),
        source_kw=float(source_kva.real),
        source_kvar=float(source_kva.imag),
        positions=flow.positions,
        flow=flow,
    )


def own_circuit_injection(
    circuit: Circuit, generators: Sequence[ExistingGenerator], load_scale: float
) -> tuple[Connection, Floats]:
    """The pairs of the loads and then of the generators, and their power by (kW, kvar) in one slot."""
    loads, connections = circuit.loads, dict(circuit.generator_connections)
    pairs = list(zip(loads.node.tolist(), loads.other.tolist(), strict=True))
    powers = [-load_scale * np.column_stack([loads.kw, loads.kvar])]
    for generator in generators:
        if connection := connections.get(generator.name):
            pairs += connection
            powers.append(np.tile([generator.p_kw, generator.q_kvar], (len(connection), 1)) / len(connection))
    return tuple(pairs), np.vstack(powers)[:, :, None]
