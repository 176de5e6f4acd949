"""The impedance that each agent's own power meets on its way through a circuit, per unit."""

import numpy as np
from scipy.sparse import csc_array, diags_array

from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.topology import sole_users
from feedermarket.dno.network.unbalanced.admittance import Currents
from feedermarket.dno.network.unbalanced.branches import conductor_branches
from feedermarket.dno.network.unbalanced.flow import CircuitGrid
from feedermarket.dno.network.unbalanced.points import Points
from feedermarket.messages.arrays import Complexes, Ints

BATCH = 128
"""Agents in one solve, which keeps memory linear in the nodes."""


def own_impedances(
    feeder: Feeder, grid: CircuitGrid, points: Points, buses: Ints
) -> tuple[Complexes, Complexes]:
    """By agent: the driving-point impedance, and its part in the branches that serve no other agent."""
    admittance, branches = grid.admittance, feeder.branches
    currents = csc_array(grid.to_nodes @ diags_array(1 / grid.no_load[:, 0].conj()) @ points.shares)
    whole = []
    for first in range(0, len(buses), BATCH):
        batch = currents[:, first : first + BATCH].toarray()
        whole.append((batch.conj() * admittance.unloaded.solve(batch)).sum(axis=0))

    user = np.append(sole_users(feeder.size, branches.start, branches.end, feeder.slack, buses), -1)
    user = user[conductor_branches(feeder)]
    element = admittance.circuit.conductors.element
    # A transformer between three buses may have one branch that serves a single agent, and one that does not.
    shared = np.isin(element, element[(user < 0) & (admittance.node < admittance.earth)])
    own = Currents(admittance, np.flatnonzero(~shared))
    # With all agents at once, such a branch still carries the current of its own.
    voltage = admittance.unloaded.solve(currents.sum(axis=1))[:, None]
    drawn = (
        voltage[admittance.node[own.conductors]] * own.of(np.ones((len(own.conductors), 1)), voltage).conj()
    )
    exclusive = np.zeros(len(buses) + 1, complex)
    np.add.at(exclusive, user[own.conductors], drawn[:, 0])
    return np.concatenate(whole), exclusive[:-1]
