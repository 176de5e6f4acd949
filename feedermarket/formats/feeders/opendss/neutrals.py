"""The neutral wires that carry load. The balanced equivalent takes any other for earth."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from feedermarket.formats.feeders.opendss.circuit import Element, NoLoadCircuit
from feedermarket.formats.feeders.opendss.multiphase.reach import wire_groups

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
