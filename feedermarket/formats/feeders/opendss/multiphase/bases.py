"""Base voltages behind windings whose nodes do not lie evenly around earth."""

import numpy as np

from feedermarket.dno.network.unbalanced.phases import LIVE_PU, Phases
from feedermarket.formats.feeders.opendss.unloaded import Unloaded
from feedermarket.messages.arrays import Floats

_UNEVEN = 0.05
"""A phase voltage this far from the mean of its bus's nodes is not what the base was chosen by."""
_MISFIT = 0.07
"""Half the way from 208 V to 240 V."""


def fitting_bases_kv(phases: Phases, unloaded: Unloaded) -> Floats:
    """The balanced equivalent's bases go by the mean voltage to earth.

    That says little of a high-leg delta, or of a winding that floats. Theirs follow from the voltage that
    feeds them, so that the lowest phase to neutral is at 1 p.u., or else that between phases at √3.
    """
    circuit, layout, names = phases.circuit, unloaded.layout, unloaded.circuit.buses
    number, base_kv = {name: bus for bus, name in enumerate(circuit.bus_names)}, circuit.base_kv.copy()
    transformed = {bus for key, group in layout.groups.items() if group[0].is_transformer for bus in key[1:]}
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
