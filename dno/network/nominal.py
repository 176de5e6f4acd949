"""The power flow of a feeder or a circuit at its own loads and generators, with no market."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.balanced.flow import BalancedGrid, own_flow, own_injection
from feedermarket.dno.network.circuit import Circuit, Connection
from feedermarket.dno.network.feeder import ExistingGenerator, Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.dno.network.unbalanced.controls import CircuitControls
from feedermarket.dno.network.unbalanced.flow import CircuitFlow, CircuitGrid
from feedermarket.messages.arrays import Floats, Ints


@dataclass(frozen=True)
class NominalFlow:
    """A balanced feeder's own power flow. Voltages are by bus, and flows and loadings are by branch."""

    solved: bool
    """Whether the load has a power flow. If not, the other fields describe a lighter load."""
    voltage_pu: Floats
    angle_rad: Floats
    flow_kva: Floats
    loading: Floats
    losses_kw: float
    source_kw: float
    source_kvar: float
    positions: Positions
    generator_kva: Floats
    """Each generator's kW and kvar, as (generators, 2). Generators that hold one bus's voltage share the
    reactive power that this takes."""


def nominal_flow(feeder: Feeder, load_scale: float = 1.0) -> NominalFlow:
    """The AC flow at the feeder's own loads and generators, which hold any voltage set points."""
    flow = own_flow(BalancedGrid(feeder), load_scale)
    held_kvar = (flow.injection_kva - own_injection(feeder, load_scale))[:, 1, 0]
    holders = Counter(one.bus for one in feeder.generators if one.voltage_pu)
    outputs = [
        (one.p_kw, one.q_kvar + (held_kvar[one.bus] / holders[one.bus] if one.voltage_pu else 0.0))
        for one in feeder.generators
    ]
    source = flow.losses_kva[:, 0] - flow.injection_kva[:, :, 0].sum(axis=0)
    return NominalFlow(
        solved=bool(flow.solved[0]),
        voltage_pu=flow.voltage_pu[:, 0],
        angle_rad=flow.angle_rad[:, 0],
        flow_kva=flow.flow_kva[:, 0],
        loading=flow.loading[:, 0],
        losses_kw=float(flow.losses_kva[0, 0]),
        source_kw=float(source[0]),
        source_kvar=float(source[1]),
        positions=flow.positions,
        generator_kva=np.reshape(outputs, (-1, 2)),
    )


@dataclass(frozen=True)
class NominalCircuitFlow:
    """A circuit's own power flow. Arrays have an entry for each phase, in the order of `Phases.of_bus`."""

    solved: bool
    """Whether the load has a power flow. If not, the other fields describe a lighter load."""
    bus: Ints
    phase: tuple[str, ...]
    voltage_pu: Floats
    """Each phase's voltage over its nominal voltage."""
    angle_rad: Floats
    losses_kw: float
    """The feeder's losses, which leave out those in the sources' own impedances."""
    source_kw: float
    source_kvar: float
    positions: Positions
    flow: CircuitFlow

    @cached_property
    def current_a(self) -> Floats:
        """The magnitude of the current in each conductor. It is zero for a source's conductors."""
        at_source = self.flow.grid.admittance.at_source
        amperes = np.zeros(len(at_source))
        amperes[~at_source] = np.abs(self.flow.amperes(np.flatnonzero(~at_source))[:, 0])
        return amperes

    def voltage_by_name(self) -> dict[str, dict[str, float]]:
        """The voltages in p.u., by the name of the bus and then of the phase."""
        names, found = self.flow.grid.admittance.circuit.bus_names, dict[str, dict[str, float]]()
        for bus, phase, voltage in zip(self.bus.tolist(), self.phase, self.voltage_pu.tolist(), strict=True):
            found.setdefault(names[bus], {})[phase] = voltage
        return found


def nominal_circuit_flow(
    circuit: Circuit, generators: Sequence[ExistingGenerator] = (), load_scale: float = 1.0
) -> NominalCircuitFlow:
    """The flow at the circuit's own loads and its feeder's `generators`, with its controls acting."""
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
    """The pairs of the loads and then of the generators, and their kW and kvar with shape (pairs, 2, 1)."""
    loads, connections = circuit.loads, dict(circuit.generator_connections)
    pairs = list(zip(loads.node.tolist(), loads.other.tolist(), strict=True))
    powers = [-load_scale * np.column_stack([loads.kw, loads.kvar])]
    for generator in generators:
        if connection := connections.get(generator.name):
            pairs += connection
            powers.append(np.tile([generator.p_kw, generator.q_kvar], (len(connection), 1)) / len(connection))
    return tuple(pairs), np.vstack(powers)[:, :, None]
