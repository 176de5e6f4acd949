"""Smaller feeders, made by moving the load of outer buses inwards.

A feeder's circuit is cut at the same places, unless `whole_circuit` is set.
"""

import heapq
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.feeder import Feeder, NoCircuit
from feedermarket.errors import refuse
from feedermarket.formats.feeders.agreement import AGREEMENT_OPENS, agreement_note
from feedermarket.formats.feeders.arrays import rehome
from feedermarket.formats.feeders.circuit_lumping import lump_circuit
from feedermarket.formats.feeders.imported import Imported
from feedermarket.messages.arrays import Bools

SECONDARY_KV = 1.0
"""Low voltage ends here, by IEC 60038."""


def lump_secondaries(imported: Imported, whole_circuit: bool = False) -> Imported:
    """Move what the radial low-voltage buses hold to the primary buses that feed them."""
    feeder = _prune(imported.feeder, imported.feeder.buses.base_kv < SECONDARY_KV, 1)
    if feeder.size < 2:
        problem = f"nothing is left once the buses below {SECONDARY_KV:g} kV are lumped"
        raise refuse(feeder.name, "", problem, "keep the secondaries")
    return _noted(
        imported,
        feeder if whole_circuit else _with_lumped_circuit(feeder),
        f"buses below {SECONDARY_KV:g} kV",
    )


def keep_buses(imported: Imported, count: int, whole_circuit: bool = False) -> Imported:
    """Keep the `count` connected buses through which the most load passes."""
    feeder = _prune(imported.feeder, np.ones(imported.feeder.size, dtype=bool), count)
    if feeder.size != count:
        reason = "it has only" if feeder.size < count else "its loops hold"
        problem = f"the feeder cannot be cut to {count:,} buses, since {reason} {feeder.size:,}"
        raise refuse(feeder.name, "", problem, f"ask for {feeder.size:,}")
    return _noted(imported, feeder if whole_circuit else _with_lumped_circuit(feeder), "outer buses")


def _with_lumped_circuit(feeder: Feeder) -> Feeder:
    if feeder.circuit is None:
        return feeder
    known = feeder.bus_numbers()
    wanted = np.array([name in known for name in feeder.circuit.bus_names])
    try:
        return replace(feeder, circuit=lump_circuit(feeder.circuit, wanted))
    except (ArithmeticError, RuntimeError):
        why = NoCircuit("the circuit cannot be lumped", "save the feeder with --whole-circuit")
        return replace(feeder, circuit=None, no_circuit=why)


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
