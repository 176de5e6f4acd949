"""The circuit while it is put together: named elements and devices between named nodes.

Nodes that no source reaches are taken out, since they would make the admittance matrix singular.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag

from feedermarket.dno.network.circuit import EARTH, Connection
from feedermarket.dno.network.feeder import NoCircuit
from feedermarket.formats.feeders.equivalent.topology import OPEN_SIEMENS, node_groups
from feedermarket.formats.feeders.opendss.loads import Device
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

_ROUNDING = 1e-12
"""An admittance below this share of an element's largest is lost in rounding."""

_PHASES = 3
_IN_SERIES = ("upfc.", "vsconverter.")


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


class Numbering:
    """The numbers that the nodes and the conductors have in the finished circuit."""

    def __init__(self, nodes: list[str], parts: dict[str, WiredElement]) -> None:
        self.nodes = {name: number for number, name in enumerate(nodes)}
        starts = accumulate((len(part.nodes) for part in parts.values()), initial=0)
        self._first = dict(zip(parts, starts, strict=False))

    def has(self, node: str) -> bool:
        return node in self.nodes or _is_earth(node)

    def pairs(self, pairs: Iterable[tuple[str, str]]) -> Connection:
        """A dead node counts as earth."""
        return tuple((self.nodes.get(node, EARTH), self.nodes.get(other, EARTH)) for node, other in pairs)

    def conductors(self, element: str, own: Iterable[int]) -> tuple[int, ...]:
        return tuple(self._first[element] + conductor for conductor in own)


def _is_earth(node: str) -> bool:
    return node.endswith(".0")


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]


def number_of(node: str) -> int:
    return int(node.rpartition(".")[2])


def drop_unreached(parts: dict[str, WiredElement], returns: Bools) -> Bools:
    """Change the parts to do without the nodes that no source reaches, and say which nodes stay.

    A node stays if a current can pass from a source to it. So does an earthed wire that runs beside such a
    one, or that has one of the `returns`, at which loads give their current back.
    """
    size, links, couplings, fed = len(returns), [], [], []
    for name, part in parts.items():
        part.siemens[np.abs(part.siemens) < OPEN_SIEMENS] = 0
        row, column = part.siemens.nonzero()
        couplings.append(part.nodes[np.stack([row, column])])
        links.append(couplings[-1][:, _conducts(name, len(part.nodes), row, column)])
        if name.startswith("vsource."):
            fed += part.nodes[row].tolist()
    fed = [node for node in fed if node != EARTH]
    start, end = np.hstack(links)
    wire, coupled = node_groups(size, start, end), node_groups(size, *np.hstack(couplings))
    earthed = start[(end == EARTH) & (start != EARTH)]
    excited = np.isin(coupled, coupled[fed]) | np.isin(coupled, coupled[returns])
    kept = np.isin(wire, wire[fed]) | (np.isin(wire, wire[earthed]) & excited)

    gone = np.append(~kept, False)
    for part in parts.values():
        if (floating := gone[part.nodes]).any():
            part.siemens = open_conductors(part.siemens, floating)
            part.nodes = np.where(floating, EARTH, part.nodes)
            part.rating_a[floating] = np.inf
    return kept


def _conducts(name: str, size: int, row: Ints, column: Ints) -> Bools:
    """A line's other entries only induce a voltage."""
    return np.abs(row - column) == size // 2 if name.startswith("line.") else row != column


def open_conductors(admittance: Complexes, floating: Bools) -> Complexes:
    """An element's matrix when no current enters the `floating` conductors, by Kron's reduction."""
    matrix = admittance.copy()
    noise = _ROUNDING * np.abs(matrix).max()
    induced = np.linalg.lstsq(matrix[floating][:, floating], matrix[floating], rcond=_ROUNDING)[0]
    matrix -= matrix[:, floating] @ induced
    matrix[floating] = matrix[:, floating] = 0
    matrix[np.abs(matrix) < noise] = 0
    return matrix


def connection(device: Device, live: set[str], numbering: Numbering) -> Connection:
    """A device's pairs, each with its live node first. A pair with a dead node runs from earth to earth."""
    pairs = [pair if pair[0] in live else pair[::-1] for pair in device.pairs]
    for node, other in pairs:
        if node in live:
            _check(device, node, other, numbering)
    return numbering.pairs(pair if all(map(numbering.has, pair)) else (".0", ".0") for pair in pairs)


def _check(device: Device, node: str, other: str, numbering: Numbering) -> None:
    if device.name.startswith(_IN_SERIES) or (bus_of(node) != bus_of(other) and not _is_earth(other)):
        raise Unrepresentable(f"{device.name} lies between two buses", "disable it, or model it as a load")
    if number_of(other) > _PHASES and not numbering.has(other):
        raise Unrepresentable(
            f"the star point {other} of {device.name} floats, so constant power does not fix its voltage",
            "earth that node, lead a neutral to it, or set conn=delta",
        )
