"""Where the central problem balances power, and how agents and buses share in those places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.scenario.case import Case


@dataclass(frozen=True)
class Places:
    of_agents: sparse.csr_array
    """Agents by places: how each one's power divides."""
    of_buses: sparse.csr_array
    """Buses by places: the mean over each one's phases."""
    pairs: Connection = ()
    """In a circuit, the nodes of each place. The substation is one more place, the last."""
    phase_count: int = 0
    """In an unbalanced case the first places are the phases, bus by bus."""


def at_buses(case: Case) -> Places:
    buses = sparse.eye_array(case.feeder.size, format="csr")
    return Places(buses[case.buses], buses)


def at_pairs(case: Case) -> Places:
    """A balanced feeder counts as a circuit with one node at each bus."""
    if phases := case.phases:
        of_bus = phases.of_bus
        of_agent = [tuple(map(phases.ordered, connection)) for connection in case.connections[1:]]
    else:
        of_bus = [((bus, EARTH),) for bus in range(case.feeder.size)]
        of_agent = [of_bus[bus] for bus in case.buses[1:]]
    pairs = tuple(dict.fromkeys(pair for connection in (*of_bus, *of_agent) for pair in connection))
    place = {pair: index for index, pair in enumerate(pairs)}
    agents, buses = ([[place[pair] for pair in each] for each in groups] for groups in (of_agent, of_bus))
    return Places(
        of_agents=_means([[len(pairs)], *agents], len(pairs) + 1),
        of_buses=_means(buses, len(pairs) + 1),
        pairs=pairs,
        phase_count=sum(map(len, of_bus)) if phases else 0,
    )


def _means(groups: Sequence[Sequence[int]], places: int) -> sparse.csr_array:
    sizes = np.array([len(group) for group in groups])
    rows, columns = np.repeat(np.arange(len(groups)), sizes), [place for group in groups for place in group]
    return sparse.csr_array((1 / sizes[rows], (rows, columns)), shape=(len(groups), places))
