"""A feeder conductor by conductor, per unit: an unbalanced circuit, or a balanced feeder as one phase."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feedermarket.central.grid import PerUnitGrid, selector
from feedermarket.central.places import Places
from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.circuit import EARTH, Circuit
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.phases import Phases
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

IDEAL_SOURCE_PU = 1e12
"""The admittance behind a slack bus. Only its inverse enters the equations."""


@dataclass(frozen=True)
class Wiring:
    primitive: sparse.csr_array
    """Conductors by conductors. The currents into them are this times (ratio x node voltage - emf)."""
    element: Ints
    """By conductor, ascending."""
    to_nodes: sparse.csr_array
    """Conductors by nodes. An earthed conductor has none."""
    ratio: Complexes
    """Conductors by slots: the ideal transformer of a tap or a phase shift, or 0 for an open switch."""
    emf: Complexes
    is_source: Bools
    rating: Floats
    rates_power: Bools
    """By conductor: its rating limits apparent power, or else current."""
    shunt: Complexes
    """Nodes by slots: any admittance to earth that is no element's."""
    across: sparse.csr_array
    """Pairs by nodes."""
    nominal: Floats
    """By pair, the voltage that counts as 1 p.u."""
    voltage_min: Floats
    """By pair. Both limits are infinite where there is none."""
    voltage_max: Floats


def unbalanced_wiring(
    feeder: Feeder, phases: Phases, places: Places, positions: Positions, base_kva: float
) -> Wiring:
    assert feeder.circuit is not None
    circuit, slots = feeder.circuit, positions.taps.shape[1]
    elements, conductors, nodes = circuit.elements, circuit.conductors, len(circuit.nodes.bus)
    wired, bus = conductors.node != EARTH, circuit.nodes.bus[conductors.node]
    base_volts = 1000 * circuit.base_kv[bus] / np.sqrt(3)
    per_unit = elements.siemens * base_volts[elements.row] * base_volts[elements.column] / (1000 * base_kva)

    # A rating holds for an element that joins buses, and not for a shunt.
    joined = np.unique(np.stack([conductors.element[wired], bus[wired]]), axis=1)[0]
    in_series = wired & (np.bincount(joined, minlength=len(elements.name))[conductors.element] > 1)

    first, second = np.array(places.pairs).T
    pair_bus = circuit.nodes.bus[first]
    limited = (np.arange(len(first)) < places.phase_count) & (pair_bus != feeder.slack)
    return Wiring(
        primitive=sparse.csr_array((per_unit, (elements.row, elements.column)), shape=(len(bus), len(bus))),
        element=conductors.element,
        to_nodes=_incidence(conductors.node, nodes),
        ratio=_ratios(circuit, positions),
        emf=conductors.source_volts / base_volts,
        is_source=elements.is_source[conductors.element],
        rating=np.where(in_series, conductors.rating_a * base_volts / (1000 * base_kva), np.inf),
        rates_power=np.zeros(len(bus), bool),
        shunt=np.zeros((nodes, slots), complex),
        across=_incidence(first, nodes) - _incidence(second, nodes),
        nominal=phases.nominal_pu(places.pairs),
        voltage_min=np.where(limited, feeder.buses.voltage_min_pu[pair_bus], -np.inf),
        voltage_max=np.where(limited, feeder.buses.voltage_max_pu[pair_bus], np.inf),
    )


def balanced_wiring(grid: PerUnitGrid) -> Wiring:
    """The conductors are each branch's start and end in turn, and last the source's."""
    (branches, slots), buses = grid.turns.shape, len(grid.conductance)
    series, charging = 1 / (grid.r + 1j * grid.x), 1j * grid.half_charging
    sections = series[:, :, None] * np.array([[1, -1], [-1, 1]]) + charging[:, :, None] * np.eye(2)
    node = np.append(np.column_stack([grid.start.indices, grid.end.indices]), grid.slack)
    ratio = np.ones((len(node), slots), complex)
    ratio[:-1:2] = np.exp(-1j * grid.shift_rad) / grid.turns
    is_source, limited = np.arange(len(node)) == 2 * branches, np.arange(buses) != grid.slack
    return Wiring(
        primitive=sparse.csr_array(sparse.block_diag([*sections, [[IDEAL_SOURCE_PU]]])),
        element=np.arange(len(node)) // 2,
        to_nodes=selector(node, buses),
        ratio=ratio,
        emf=is_source * complex(grid.slack_voltage),
        is_source=is_source,
        rating=np.append(np.repeat(grid.rating, 2), np.inf),
        rates_power=np.append(np.repeat(~grid.rating_is_current, 2), False),
        shunt=grid.conductance + 1j * grid.susceptance,
        across=sparse.eye_array(buses, format="csr"),
        nominal=np.ones(buses),
        voltage_min=np.where(limited, grid.voltage_min[:, 0], -np.inf),
        voltage_max=np.where(limited, grid.voltage_max[:, 0], np.inf),
    )


def _ratios(circuit: Circuit, positions: Positions) -> Complexes:
    ratio = np.ones((len(circuit.conductors.node), positions.taps.shape[1]), complex)
    for changer, taps in zip(circuit.tap_changers, positions.taps, strict=True):
        ratio[list(changer.conductors)] = 1 / (1 + taps * changer.step)
    for switch, on in zip(circuit.capacitor_switches, positions.capacitors_on, strict=True):
        ratio[list(switch.conductors)] = on
    return ratio


def _incidence(node: Ints, nodes: int) -> sparse.csr_array:
    return selector(np.where(node == EARTH, nodes, node), nodes + 1)[:, :nodes]
