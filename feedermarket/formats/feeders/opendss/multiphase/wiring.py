"""The circuit while it is put together: named elements between named nodes."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag

from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.feeder import NoCircuit
from feedermarket.messages.arrays import Complexes, Floats, Ints


class Unrepresentable(Exception):
    """The model has no circuit of constant-power pairs and fixed admittances."""

    def __init__(self, problem: str, fix: str) -> None:
        super().__init__(problem)
        self.why = NoCircuit(problem, fix)


@dataclass
class WiredElement:
    """An element, whose first conductors are OpenDSS's own, terminal after terminal."""

    nodes: Ints
    siemens: Complexes
    rating_a: Floats
    source_volts: Complexes

    @property
    def takes_current(self) -> bool:
        return bool(self.siemens[self.nodes != EARTH].any())

    def extend(self, like: Ints, siemens: Complexes) -> range:
        """Add conductors on the nodes of these, for a control to scale apart from the rest."""
        added = range(len(self.nodes), len(self.nodes) + len(like))
        self.nodes = np.append(self.nodes, self.nodes[like])
        self.siemens = block_diag(self.siemens, siemens)
        self.rating_a = np.append(self.rating_a, np.full(len(like), np.inf))
        self.source_volts = np.append(self.source_volts, np.zeros(len(like)))
        return added


def wired_element(nodes: Ints, siemens: Complexes, rating_a: float = np.inf) -> WiredElement:
    return WiredElement(nodes, siemens.copy(), np.full(len(nodes), rating_a), np.zeros(len(nodes), complex))


class Numbering:
    """The numbers that the nodes and the conductors have in the finished circuit."""

    def __init__(self, nodes: list[str], parts: dict[str, WiredElement]) -> None:
        self.nodes = {name: number for number, name in enumerate(nodes)}
        starts = accumulate((len(part.nodes) for part in parts.values()), initial=0)
        self._first = dict(zip(parts, starts, strict=False))

    def has(self, node: str) -> bool:
        return node in self.nodes or is_earth(node)

    def pairs(self, pairs: Iterable[tuple[str, str]]) -> Connection:
        """A dead node counts as earth."""
        return tuple((self.nodes.get(node, EARTH), self.nodes.get(other, EARTH)) for node, other in pairs)

    def conductors(self, element: str, own: Iterable[int]) -> tuple[int, ...]:
        return tuple(self._first[element] + conductor for conductor in own)


def is_earth(node: str) -> bool:
    return node.endswith(".0")


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]


def number_of(node: str) -> int:
    return int(node.rpartition(".")[2])
