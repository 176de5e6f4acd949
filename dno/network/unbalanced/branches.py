"""The conductors of each of a feeder's branches: the flows in them, and their current ratings."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.network.circuit import Circuit
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.unbalanced.admittance import LIVE_PU, Admittance, Currents
from feedermarket.dno.network.unbalanced.flow import CircuitFlow
from feedermarket.messages.arrays import Complexes, Floats, Ints

LEAST_SHARE = 1e-3
"""The share of the admittance of parallel elements below which one of them is not rated. Such an element only
keeps a winding from floating."""


def conductor_branches(feeder: Feeder) -> Ints:
    """The branch of each conductor of the feeder's circuit, or -1 if it is earthed or belongs to a shunt.

    A transformer between three buses is two branches, and its first terminal belongs to the first of them.
    """
    assert feeder.circuit is not None
    conductors, branches = feeder.circuit.conductors, feeder.branches
    buses = feeder.circuit.conductor_buses.tolist()
    between = {}
    for branch, ends in enumerate(zip(branches.start.tolist(), branches.end.tolist(), strict=True)):
        between[ends] = between[ends[::-1]] = branch
    joined: dict[int, dict[int, None]] = {}
    for element, bus in zip(conductors.element.tolist(), buses, strict=True):
        joined.setdefault(element, {})[bus] = None
    return np.array(
        [
            next((between[bus, other] for other in joined[element] if (bus, other) in between), -1)
            for element, bus in zip(conductors.element.tolist(), buses, strict=True)
        ],
        np.int64,
    )


class BranchFlows:
    """The flows in a circuit's branches.

    A *line* of the market is a rated conductor, and its flow is its current times its nominal voltage.
    """

    def __init__(self, feeder: Feeder, admittance: Admittance) -> None:
        circuit, branch = admittance.circuit, conductor_branches(feeder)
        self._branches = len(feeder.branches.name)
        self._all = Currents(admittance, admittance.whole_elements(np.flatnonzero(branch >= 0)))
        conductors = self._all.conductors
        self._node, of_all = admittance.node[conductors], branch[conductors]
        end = circuit.conductor_buses[conductors] == feeder.branches.end[of_all]
        inside = np.flatnonzero(of_all >= 0)
        places = (2 * of_all[inside] + end[inside], inside)
        self._to_ends = csr_array((np.ones(len(inside)), places), (2 * self._branches, len(conductors)))

        self.rated = np.flatnonzero(np.isfinite(circuit.conductors.rating_a) & (branch >= 0))
        self.branch, self.node = branch[self.rated], admittance.node[self.rated]
        self.kva_per_ampere = admittance.base_volts[self.node] / 1000
        self.rating_kva = self.kva_per_ampere * circuit.conductors.rating_a[self.rated]
        no_load = admittance.no_load_pu[self.node]
        live = np.abs(no_load) > LIVE_PU
        self._turn = np.exp(-1j * np.angle(no_load) * live)[:, None]
        """The rotation that refers each line's current to its phase, so that balanced ones are equal."""
        terminals = [
            circuit.conductors.element[self.rated],
            circuit.nodes.bus[self.node],
            self.rating_kva,
            live,
        ]
        self.terminal: Ints = np.unique(np.column_stack(terminals), axis=0, return_inverse=True)[1].ravel()
        """A number for each line, which the like conductors of one terminal share."""
        self._currents = Currents(admittance, admittance.whole_elements(self.rated))
        self._place = np.searchsorted(self._currents.conductors, self.rated)

    def scales(self, flow: CircuitFlow) -> Floats:
        return self._currents.scales(flow.positions)

    def lines_kva(self, scales: Floats, voltage: Complexes) -> Complexes:
        """The lines' complex flows at these node voltages, with shape (lines, columns)."""
        return BASE_KVA * self._turn * self._currents.of(scales, voltage)[self._place]

    def by_voltage(self, scales: Floats, weights: Complexes) -> Complexes:
        """The adjoint of `lines_kva`, which takes weights on the lines to weights on the nodes."""
        by_current = np.zeros(scales.shape, complex)
        by_current[self._place] = BASE_KVA * self._turn.conj() * weights
        return self._currents.adjoint(scales, by_current)

    def carried_kva(self, flow: CircuitFlow) -> Floats:
        """The power of all phases of each branch in the first column, at the end that carries more."""
        scales, voltage = self._all.scales(flow.positions)[:, :1], flow.voltage[:, :1]
        power = self._to_ends @ (voltage[self._node] * self._all.of(scales, voltage).conj())
        return BASE_KVA * np.abs(power).reshape(-1, 2).max(axis=1)

    def loading(self, lines_kva: Complexes) -> Floats:
        """The loading of each branch's fullest conductor, as (branches, columns). NaN is unrated."""
        loading = np.full((self._branches, lines_kva.shape[1]), np.nan)
        np.fmax.at(loading, self.branch, np.abs(lines_kva) / self.rating_kva[:, None])
        return loading


def with_branch_ratings(outlined: Feeder, rating_kva: dict[str, float]) -> Circuit:
    """The feeder's circuit, with ratings in kVA for the named branches turned into conductors' currents.

    Each end gets the current at which its phases together carry the rating at nominal voltage. Elements
    between the same nodes are in parallel, and share that current by their admittance.
    """
    assert outlined.circuit is not None
    circuit, branches, branch = outlined.circuit, outlined.branches, conductor_branches(outlined)
    admittance = Admittance(circuit)
    element = circuit.conductors.element
    amperes = circuit.conductors.rating_a.copy()
    node, size = admittance.node, np.abs(admittance.primitive.diagonal())
    phase_volts = admittance.base_volts * (np.abs(admittance.no_load_pu) > LIVE_PU)
    for at in np.flatnonzero(np.isin(branches.name, list(rating_kva))):
        conductors = np.flatnonzero(branch == at)
        parallel = defaultdict(list)
        for each in conductors:
            parallel[node[each], frozenset(node[element == element[each]])].append(each)
        nodes, amperes[conductors] = np.unique(node[conductors]), np.inf
        for (own, _), group in parallel.items():
            volts = phase_volts[nodes[circuit.nodes.bus[nodes] == circuit.nodes.bus[own]]].sum()
            carrying = np.array(group)[(size[group] > LEAST_SHARE * size[group].sum()) & (volts > 0)]
            amperes[carrying] = (
                1000 * rating_kva[branches.name[at]] * size[carrying] / size[carrying].sum() / volts
            )
    return with_amperes(circuit, amperes)


def with_branch_amperes(outlined: Feeder, rating_a: dict[str, float]) -> Circuit:
    """The feeder's circuit, with each named branch's rating on every conductor of all its elements."""
    assert outlined.circuit is not None
    # The last entry is for conductors of no branch.
    by_branch = np.array([*(rating_a.get(name, np.nan) for name in outlined.branches.name), np.nan])
    amperes, before = by_branch[conductor_branches(outlined)], outlined.circuit.conductors.rating_a
    return with_amperes(outlined.circuit, np.where(np.isnan(amperes), before, amperes))


def with_amperes(circuit: Circuit, rating_a: Floats) -> Circuit:
    return replace(circuit, conductors=replace(circuit.conductors, rating_a=rating_a))
