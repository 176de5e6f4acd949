"""The neutral wires that carry load. The balanced equivalent takes any other for earth."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.circuit import EARTH
from feedermarket.formats.feeders.arrays import components
from feedermarket.formats.feeders.opendss.circuit import Element, NoLoadCircuit
from feedermarket.messages.arrays import Ints

_PHASES = 3


def with_neutrals(circuit: NoLoadCircuit, device_nodes: set[str]) -> NoLoadCircuit:
    beyond_phases = np.array([int(node.rpartition(".")[2]) > _PHASES for node in circuit.nodes])
    returns = beyond_phases & ~circuit.live[:-1] & [node in device_nodes for node in circuit.nodes]
    if not returns.any():
        return circuit
    lines = [element for element in circuit.elements if element.name.startswith("line.")]
    wire = wire_groups(len(returns), lines)
    nodes = set(np.flatnonzero(np.isin(wire, wire[returns]) & ~circuit.live[:-1]).tolist())
    apart = defaultdict[int, list[Element]](list)
    for line in lines:
        if not circuit.live[line.conductors].any():
            for node in nodes.intersection(line.conductors.tolist()):
                apart[node].append(line)
    neutrals = {int(circuit.node_bus[node]): node for node in sorted(nodes, reverse=True)}
    return replace(circuit, neutrals=neutrals, neutral_lines=dict(apart))


OPEN_SIEMENS = 1e-11
"""OpenDSS leaves a tenth of this at an open conductor."""


def wire_groups(size: int, elements: Iterable[Element]) -> Ints:
    """By node, a label that those share which a conductor of these elements joins from end to end."""
    ends = [np.zeros((2, 0), np.int64)]
    for element in elements:
        half = len(element.conductors) // 2
        closed = np.abs(element.admittance.diagonal(half)[:half]) >= OPEN_SIEMENS
        ends.append(element.conductors[: 2 * half].reshape(2, -1)[:, closed])
    return node_groups(size, *np.hstack(ends))


def node_groups(size: int, start: Ints, end: Ints) -> Ints:
    inside = (start != EARTH) & (end != EARTH)
    return components(size, start[inside], end[inside])
