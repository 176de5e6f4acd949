"""Smaller feeders, made by moving the load of outer buses inwards.

A feeder's circuit is cut at the same places, unless `whole_circuit` is set. What lay beyond a cut then draws
the same currents from the same phases.
"""

import heapq
from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Connection, Elements, Pair
from feedermarket.dno.network.feeder import Feeder, NoCircuit
from feedermarket.dno.network.unbalanced.admittance import BASE_VA, LIVE_PU, Admittance, Phases
from feedermarket.errors import refuse
from feedermarket.formats.feeders.arrays import (
    each_load,
    elements_within,
    keep_circuit_buses,
    make_loads,
    rehome,
    source_buses,
    towards_source,
)
from feedermarket.formats.feeders.imported import Imported
from feedermarket.formats.feeders.nominal import AGREEMENT_OPENS, agreement_note
from feedermarket.formats.feeders.tidy import made_unique
from feedermarket.messages.arrays import Bools, Complexes

_STRAY = 0.05
"""A current below this share of a load's largest is only induced."""
_POWER_DECIMALS = 4
"""The decimals of a shunt's kW and kvar, as in the balanced equivalent."""

_SECONDARY_KV = 1.0
"""Low voltage ends here, by IEC 60038."""


def lump_secondaries(imported: Imported, whole_circuit: bool = False) -> Imported:
    """Move what the radial low-voltage buses hold to the primary buses that feed them."""
    feeder = _prune(imported.feeder, imported.feeder.buses.base_kv < _SECONDARY_KV, 1)
    if feeder.size < 2:
        problem = f"nothing is left once the buses below {_SECONDARY_KV:g} kV are lumped"
        raise refuse(feeder.name, "", problem, "keep the secondaries")
    return _noted(
        imported,
        feeder if whole_circuit else _with_lumped_circuit(feeder),
        f"buses below {_SECONDARY_KV:g} kV",
    )


def keep_buses(imported: Imported, count: int, whole_circuit: bool = False) -> Imported:
    """Keep the `count` connected buses through which the most load passes."""
    feeder = _prune(imported.feeder, np.ones(imported.feeder.size, dtype=bool), count)
    if feeder.size != count:
        reason = "it has only" if feeder.size < count else "its loops hold"
        problem = f"the feeder cannot be cut to {count:,} buses, since {reason} {feeder.size:,}"
        raise refuse(feeder.name, "", problem, f"ask for {feeder.size:,}")
    return _noted(imported, feeder if whole_circuit else _with_lumped_circuit(feeder), "outer buses")


def _noted(imported: Imported, feeder: Feeder, what: str) -> Imported:
    note = (
        f"Lumped {imported.feeder.size - feeder.size:,} {what}. Their loads, shunts and generators moved to "
        "the buses that fed them; the series losses and limits of their branches are left out."
    )
    notes = [*imported.notes, note]
    if imported.solution:
        agreement = agreement_note(feeder, imported.solution)
        notes = [*(each for each in notes if not each.startswith(AGREEMENT_OPENS)), agreement]
        imported = replace(imported, balanced_notes=(*imported.balanced_notes, agreement))
    return replace(imported, feeder=feeder, notes=tuple(notes))


def _prune(feeder: Feeder, removable: Bools, count: int) -> Feeder:
    """Remove leaves until `count` buses are left: the lightest first, and those with a device last."""
    neighbours: list[set[int]] = [set() for _ in range(feeder.size)]
    for start, end in zip(feeder.branches.start.tolist(), feeder.branches.end.tolist(), strict=True):
        neighbours[start].add(end)
        neighbours[end].add(start)
    load_kw = np.abs(feeder.buses.load_kw)
    equipped = {one.bus for one in feeder.capacitors} | {one.bus for one in feeder.generators}
    equipped |= {int(feeder.branches.end[one.branch]) for one in feeder.regulators}
    leaves: list[tuple[bool, float, int]] = []

    def offer(bus: int) -> None:
        if len(neighbours[bus]) == 1 and removable[bus] and bus != feeder.slack:
            heapq.heappush(leaves, (bus in equipped, round(load_kw[bus], 6), bus))

    for bus in range(feeder.size):
        offer(bus)
    moves: list[tuple[int, int]] = []
    while leaves and feeder.size - len(moves) > count:
        leaf = heapq.heappop(leaves)[-1]
        parent = neighbours[leaf].pop()
        neighbours[parent].remove(leaf)
        load_kw[parent] += load_kw[leaf]
        moves.append((leaf, parent))
        offer(parent)
    home = np.arange(feeder.size)
    for leaf, parent in reversed(moves):
        home[leaf] = home[parent]
    return rehome(feeder, home)


def _with_lumped_circuit(feeder: Feeder) -> Feeder:
    if feeder.circuit is None:
        return feeder
    known = feeder.bus_numbers()
    wanted = np.array([name in known for name in feeder.circuit.bus_names])
    try:
        return replace(feeder, circuit=_lump_circuit(feeder.circuit, wanted))
    except (ArithmeticError, RuntimeError):
        why = NoCircuit("the circuit cannot be lumped", "save the feeder with --whole-circuit")
        return replace(feeder, circuit=None, no_circuit=why)


def _lump_circuit(circuit: Circuit, wanted: Bools) -> Circuit:
    """Keep the `wanted` buses, and those that they cannot do without."""
    kept = _with_needed(circuit, wanted)
    if kept.all():
        return circuit
    cut = _Cut(circuit, kept)
    loads, moved = list[tuple[Connection, complex]](), defaultdict[Connection, complex](complex)
    for connection, kva in each_load(circuit.loads):
        if kept[circuit.nodes.bus[max(connection[0])]]:
            loads.append((connection, kva))
            continue
        shares = cut.shares(connection)
        if np.allclose(list(shares.values()), 1 / len(shares), atol=1e-3):
            moved[tuple(shares)] += kva
        else:
            for pair, share in shares.items():
                moved[(pair,)] += kva * share
    generators = []
    for name, connection in circuit.generator_connections:
        # A generator shares its power equally, so it takes only the pairs that carry much of it.
        sizes = {pair: abs(share) for pair, share in cut.shares(connection).items()}
        generators.append((name, tuple(pair for pair in sizes if sizes[pair] > 0.6 * max(sizes.values()))))
    circuit = replace(
        circuit, loads=make_loads([*loads, *moved.items()]), generator_connections=tuple(generators)
    )
    return keep_circuit_buses(_with_shunts(circuit, cut.shunts()), kept)


def _with_needed(circuit: Circuit, wanted: Bools) -> Bools:
    """A switched capacitor stays where it is, and so does all that a control measures."""
    kept, bus, element = wanted.copy(), circuit.conductor_buses, circuit.conductors.element
    kept[source_buses(circuit)] = True
    within = elements_within(circuit, kept)
    pairs = [each.remote_pt for each in circuit.tap_changers if within[element[each.conductors[0]]]]
    pairs += [each.pt for each in circuit.capacitor_switches]
    kept[circuit.nodes.bus[[max(pair) for pair in chain(*pairs) if max(pair) != EARTH]]] = True
    needed = np.zeros(len(within), bool)
    needed[element[[at for each in circuit.capacitor_switches for at in each.conductors + each.ct]]] = True
    terminals = np.unique(np.stack([element, bus])[:, bus != EARTH], axis=1)
    order, parent = towards_source(circuit)
    while True:
        before = kept.sum()
        # A transformer between three buses is kept or left out whole.
        needed |= np.bincount(terminals[0], kept[terminals[1]], len(needed)) > 1
        kept[terminals[1, needed[terminals[0]]]] = True
        for each in reversed(order):
            kept[parent[each]] |= kept[each]
        if kept.sum() == before:
            return kept


class _Cut:
    """Kron's reduction of what is left out, onto the nodes that fed it."""

    def __init__(self, circuit: Circuit, kept: Bools) -> None:
        admittance = Admittance(circuit)
        self._phases, self._voltage = Phases(admittance), admittance.no_load_pu
        self._bus, self._base_volts = circuit.nodes.bus, admittance.base_volts
        self._gone = np.flatnonzero(~kept[self._bus])
        leaving = ~elements_within(circuit, kept)[circuit.conductors.element]
        incidence = diags_array(leaving * 1.0) @ admittance.incidence
        self._matrix = csr_array(incidence.T @ admittance.primitive @ incidence)
        self._stays = np.append(kept[self._bus], False)
        self._factors = splu(self._matrix[self._gone][:, self._gone].tocsc())
        self._inwards = diags_array(self._stays * 1.0) @ self._matrix[:, self._gone]
        self._of_pair = cache(self._pair_shares)

    def shares(self, connection: Connection) -> dict[Pair, complex]:
        """The pairs at the cut that supply this connection, each with its share of the power."""
        found = defaultdict[Pair, complex](complex)
        for pair in connection:
            for inner, share in self._of_pair(pair).items():
                found[inner] += share / len(connection)
        largest = max(map(abs, found.values()))
        found_large = {pair: share for pair, share in found.items() if abs(share) > _STRAY * largest}
        return {pair: share / sum(found_large.values()) for pair, share in found_large.items()}

    def _pair_shares(self, pair: Pair) -> dict[Pair, complex]:
        if self._stays[max(pair)]:
            return {pair: 1}
        drawn = np.zeros(len(self._voltage), complex)
        drawn[list(pair)] = 1, -1
        current = self._inwards @ self._factors.solve(drawn[self._gone])
        least = _STRAY * np.abs(current).max()
        nodes = np.flatnonzero(np.abs(current) > least).tolist()
        bus = self._bus[np.abs(current).argmax()]
        # The current returns by a neutral or earth, unless it goes from phase to phase.
        live = [node for node in nodes if self._bus[node] == bus and abs(self._voltage[node]) > LIVE_PU]
        if len(live) == 2 and abs(current[live].sum()) < least:
            return {self._phases.ordered((live[0], live[1])): 1}
        pairs = self._phases.of_bus[bus]
        powers = self._across(pairs) * self._through(pairs, current).conj()
        return dict(zip(pairs, (powers / powers.sum()).tolist(), strict=True))

    def _across(self, pairs: Connection) -> Complexes:
        near, far = self._voltage[np.array(pairs).T]
        return near - far

    def _through(self, pairs: Connection, current: Complexes) -> Complexes:
        """The currents of one bus's pairs that draw these from its phases."""
        nodes = [node for node in set(chain(*pairs)) if abs(self._voltage[node]) > LIVE_PU]
        incidence = np.array([[(node == one) - (node == other) for one, other in pairs] for node in nodes])
        return np.linalg.lstsq(incidence, current[nodes])[0].astype(complex)

    def shunts(self) -> dict[str, tuple[Pair, complex]]:
        """Named admittances that draw what charging, cores and fixed capacitors did at no load."""
        current, found = (self._matrix @ self._voltage) * self._stays, {}
        for bus in np.unique(self._bus[np.flatnonzero(current)]).tolist():
            if not (pairs := self._phases.of_bus[bus]):
                continue
            circuit, across = self._phases.circuit, self._across(pairs)
            nominal = self._phases.nominal_pu(pairs)
            drawn_kva = (self._through(pairs, current) / across).conj() * nominal**2 * BASE_VA / 1000
            for pair, kva, pu in zip(pairs, drawn_kva.round(_POWER_DECIMALS).tolist(), nominal, strict=True):
                if kva:
                    name = f"capacitor.lumped {circuit.bus_names[bus]} {self._phases.name(pair)}"
                    found[name] = pair, 1000 * kva.conjugate() / (pu * self._base_volts[pair[0]]) ** 2
        return found


def _with_shunts(circuit: Circuit, shunts: dict[str, tuple[Pair, complex]]) -> Circuit:
    elements, conductors, count = circuit.elements, circuit.conductors, len(shunts)
    first, neither = len(conductors.node) + 2 * np.arange(count)[:, None], np.zeros(count, bool)
    return replace(
        circuit,
        elements=Elements(
            tuple(made_unique([*elements.name, *shunts])),
            np.append(elements.isolates, neither),
            np.append(elements.is_source, neither),
            np.append(elements.row, first + np.array([0, 0, 1, 1])),
            np.append(elements.column, first + np.array([0, 1, 0, 1])),
            np.append(elements.siemens, np.outer([size for _, size in shunts.values()], [1, -1, -1, 1])),
        ),
        conductors=Conductors(
            np.append(conductors.element, len(elements.name) + np.repeat(np.arange(count), 2)),
            np.append(conductors.node, np.array([pair for pair, _ in shunts.values()], np.int64)),
            np.append(conductors.rating_a, np.full(2 * count, np.inf)),
            np.append(conductors.source_volts, np.zeros(2 * count)),
        ),
    )
