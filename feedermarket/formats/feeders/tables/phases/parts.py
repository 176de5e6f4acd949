"""A circuit as a list of its elements, which is how tables hold it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
from scipy.linalg import block_diag

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Elements, Nodes
from feedermarket.formats.feeders.arrays import components
from feedermarket.formats.feeders.circuit_arrays import conductor_buses, primitives
from feedermarket.formats.feeders.tables.phases.models import (
    TransformerCode,
    Winding,
    cores,
    transformer_admittance,
)
from feedermarket.formats.feeders.tables.phases.notation import GROUND, PHASES
from feedermarket.messages.arrays import Bools, Complexes, Ints

KINDS = ("line", "transformer", "shunt", "source")
_KEYS_A_BUS = 2**20
"""More than any node's number, so that a bus and a number make one integer."""


@dataclass(frozen=True)
class TableElement:
    name: str
    kind: str
    buses: Sequence[int]
    """This and the next three are by conductor."""
    numbers: Sequence[int]
    admittance: Complexes
    rating_a: Sequence[float] = ()
    """Empty where no conductor has one."""
    source_volts: Sequence[complex] = ()
    paths: Iterable[Sequence[int]] | None = None
    """The sets of conductors that supply each other. None where that is unknown, and is not checked."""

    def bus_of(self, conductors: Sequence[int]) -> int:
        """That of the first of these that is not on earth."""
        return next((self.buses[at] for at in conductors if self.numbers[at] != GROUND), max(*self.buses, 0))


def transformer_part(
    name: str,
    code: TransformerCode,
    windings: tuple[Winding, ...],
    buses: Sequence[int],
    rating_a: Sequence[float],
) -> TableElement:
    """The last two are by side."""
    sides = [min(index, 1) for index, each in enumerate(windings) for _ in each.nodes]
    numbers = [number for each in windings for number in each.nodes]
    ratings = [rating_a[side] if at in PHASES else math.inf for side, at in zip(sides, numbers, strict=True)]
    admittance, at_buses = transformer_admittance(code, windings), [buses[side] for side in sides]
    return TableElement(name, "transformer", at_buses, numbers, admittance, ratings, (), cores(windings))


def extended(part: TableElement, like: Sequence[int], admittance: Complexes) -> TableElement:
    """With more conductors on the nodes of these, for an admittance that no control changes."""
    return replace(
        part,
        buses=[*part.buses, *(part.buses[at] for at in like)],
        numbers=[*part.numbers, *(part.numbers[at] for at in like)],
        admittance=block_diag(part.admittance, admittance),
        rating_a=[*part.rating_a, *[math.inf] * len(like)] if part.rating_a else (),
    )


def take_apart(circuit: Circuit) -> list[TableElement]:
    conductors, elements, parts = circuit.conductors, circuit.elements, []
    bus, number = conductor_buses(circuit).tolist(), np.append(circuit.nodes.number, GROUND)[conductors.node]
    for index, (name, (own, matrix)) in enumerate(zip(elements.name, primitives(circuit), strict=True)):
        buses = set(bus[own]) - {EARTH}
        kind = "line" if len(buses) > 1 else "shunt"
        kind = "source" if elements.is_source[index] else "transformer" if elements.isolates[index] else kind
        by_conductor = (conductors.rating_a[own].tolist(), conductors.source_volts[own].tolist())
        parts.append(TableElement(name, kind, bus[own], number[own].tolist(), matrix, *by_conductor))
    return parts


class ConductorIndex:
    """The parts' conductors in one list, and the nodes that they make."""

    def __init__(self, parts: Sequence[TableElement], solidly_earthed: Bools) -> None:
        """`solidly_earthed` marks the buses whose nodes, other than the phases, are earth itself."""
        self.parts, self._earthed = parts, solidly_earthed
        self.sizes = np.array([len(part.numbers) for part in parts])
        self.first = np.cumsum(self.sizes) - self.sizes
        self.element = np.repeat(np.arange(len(parts)), self.sizes)
        keys = self._keys(
            np.fromiter(chain.from_iterable(part.buses for part in parts), np.int64),
            np.fromiter(chain.from_iterable(part.numbers for part in parts), np.int64),
        )
        self._known = np.unique(keys[keys != EARTH])
        self.node = np.where(keys == EARTH, EARTH, np.searchsorted(self._known, keys))
        self.nodes = Nodes(*np.divmod(self._known, _KEYS_A_BUS))
        self._node_of = {key: node for node, key in enumerate(self._known.tolist())}

    def _keys(self, buses: Ints, numbers: Ints) -> Ints:
        earthed = (numbers == GROUND) | (self._earthed[buses] & ~np.isin(numbers, PHASES))
        return np.where(earthed, EARTH, buses * _KEYS_A_BUS + numbers)

    def find(self, bus: int, number: int) -> int | None:
        """None if no conductor reaches that node."""
        if number == GROUND or (self._earthed[bus] and number not in PHASES):
            return EARTH
        return self._node_of.get(bus * _KEYS_A_BUS + number)

    def supplied(self) -> Bools:
        """By node: whether a phase has a path to a source, and a neutral to a winding or to earth."""
        trusted = np.array([part.paths is None for part in self.parts])[self.element]
        is_line = np.array([part.kind == "line" for part in self.parts])[self.element]
        on_phase = np.isin(np.append(self.nodes.number, GROUND)[self.node], PHASES)
        links = [
            (first + one, first + other)
            for part, first in zip(self.parts, self.first.tolist(), strict=True)
            for path in part.paths or ()
            for one, other in pairwise(path)
        ]
        root = len(self._known)
        vertex = self.node % (root + 1)
        start, end = vertex[np.array(links, np.int64).reshape(-1, 2).T]
        held = vertex[trusted | (~is_line & ~on_phase)]
        island = components(root + 1, np.append(start, held), np.append(end, np.full(len(held), root)))
        return island[:root] == island[root]

    def arrays(self) -> tuple[Elements, Conductors]:
        parts, sizes = self.parts, self.sizes
        siemens = np.concatenate([part.admittance.ravel() for part in parts]).astype(complex)
        owner = np.repeat(np.arange(len(parts)), sizes**2)
        row, column = np.divmod(np.arange(len(owner)) - (np.cumsum(sizes**2) - sizes**2)[owner], sizes[owner])
        first, used = self.first[owner], siemens != 0
        elements = Elements(
            tuple(part.name for part in parts),
            np.array([part.kind == "transformer" for part in parts]),
            np.array([part.kind == "source" for part in parts]),
            (first + row)[used],
            (first + column)[used],
            siemens[used],
        )
        ratings = chain.from_iterable(part.rating_a or [math.inf] * len(part.numbers) for part in parts)
        volts = chain.from_iterable(part.source_volts or [0] * len(part.numbers) for part in parts)
        return elements, Conductors(
            self.element, self.node, np.fromiter(ratings, float), np.fromiter(volts, complex)
        )
