"""The pairs at which a circuit's prices are formed, and how agents and buses share in them."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.unbalanced.phases import Phases


class Points:
    """Every phase of every bus; then any other pair that an agent uses; and last the substation.

    The sources deliver the substation's power whatever it offers, so its pair is from earth to earth.
    """

    def __init__(self, phases: Phases, connections: Sequence[Connection]) -> None:
        """The first connection is the substation's, and is not looked at."""
        circuit, listed = phases.circuit, [pair for of_bus in phases.of_bus for pair in of_bus]
        connections = [((EARTH, EARTH),), *(tuple(map(phases.ordered, each)) for each in connections[1:])]
        self.pairs = tuple(dict.fromkeys([*listed, *(pair for each in connections[::-1] for pair in each)]))
        self.phase_count, self.substation = len(listed), len(self.pairs) - 1
        self.bus = np.append(circuit.nodes.bus[[node for node, _ in self.pairs[:-1]]], circuit.source_bus)
        self.names = (*map(phases.name, self.pairs[:-1]), "")
        self.nominal_pu = np.append(phases.nominal_pu(self.pairs[:-1]), 1.0)
        """The voltage across each that counts as 1 p.u., over its bus's base."""
        place = {pair: point for point, pair in enumerate(self.pairs)}
        self.shares = csr_array(self._means([[place[pair] for pair in each] for each in connections]).T)
        # A bus without a live phase gets the undefined mean of an empty set.
        self.bus_means = self._means(
            [[place[pair] for pair in each] or [self.substation] for each in phases.of_bus]
        )
        self.bus_means.data[self.bus_means.indptr[:-1][[not each for each in phases.of_bus]]] = np.nan

    def _means(self, groups: list[list[int]]) -> csr_array:
        sizes = np.array([len(group) for group in groups])
        rows = np.repeat(np.arange(len(groups)), sizes)
        columns = [point for group in groups for point in group]
        return csr_array((1 / sizes[rows], (rows, columns)), shape=(len(groups), len(self.pairs)))
