"""A circuit's elements as tables hold them: nodes in letters, and admittances from a utility's data.

The models, their conductors and the numbers of nodes are OpenDSS's, so earth is node 0.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, pairwise

import numpy as np
from scipy.linalg import block_diag

from feedermarket.dno.network.circuit import EARTH, Circuit, Conductors, Elements, Nodes
from feedermarket.formats.feeders.arrays import components, make_elements, primitives
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

GROUND, NEUTRAL = 0, 4
PHASES = (1, 2, 3)

NodePair = tuple[int, int]

_NUMBERS = {"g": GROUND, "a": 1, "b": 2, "c": 3, "n": NEUTRAL}
_LETTERS = {number: letter for letter, number in _NUMBERS.items()}
_NODE = re.compile(r"n\d{1,6}|[abcgn]")
_WORDS = {"wye": "a+b+c", "star": "a+b+c", "y": "a+b+c", "delta": "ab+bc+ca", "d": "ab+bc+ca"}
_CENTRE_TAPPED = re.compile(r"cent(re|er)[-_]?tap(ped)?|split[-_]?phase")
_CLASS_OF = {"line": "line", "transformer": "transformer", "shunt": "capacitor", "source": "vsource"}
_CLASSES = tuple(f"{each}." for each in (*_CLASS_OF.values(), "autotrans", "reactor", "load"))

HALF_R_SHARE, HALF_X_SHARE = 1.0, 0.4
"""What each half of an interlaced centre-tapped winding has of the transformer's resistance and reactance."""
_FITTING_KV = (0.88, 1.2)
"""A winding's voltage over its bus's. Beyond these lie a mistaken √3, and a 240 V base for 120/240 V."""

KINDS = ("line", "transformer", "shunt", "source")
_KEYS_A_BUS = 2**20
"""More than any node's number, so that a bus and a number make one integer."""


class UnreadableError(ValueError):
    """A cell that cannot be read. The arguments are what is wrong with it, and the fix."""


def with_class(name: str, kind: str) -> str:
    """An element's name in the circuit, such as `line.650632`. A name that has a class keeps it."""
    return name if name.startswith(_CLASSES) else f"{_CLASS_OF.get(kind)}.{name}"


def without_class(name: str, kind: str) -> str:
    bare = name.partition(".")[2]
    return bare if bare and with_class(bare, kind) == name else name


def _plain(text: str) -> str:
    return "".join(text.lower().split())


@lru_cache(maxsize=256)
def parse_nodes(text: str) -> tuple[int, ...]:
    """The nodes in a text such as `abcn`. Any other node goes by its number, as in `n5`."""
    words = _NODE.findall(_plain(text))
    if not words or "".join(words) != re.sub("[-+,]", "", _plain(text)):
        raise UnreadableError("names no conductors", "write their letters, such as abc, b or abcn")
    return tuple(_NUMBERS[word] if word in _NUMBERS else int(word[1:]) for word in words)


@lru_cache(maxsize=256)
def parse_connection(text: str, neutral: int) -> tuple[NodePair, ...]:
    """The pairs of nodes in a text such as `a+b+c` or `bc`. One letter is that phase to `neutral`."""
    fix = "write a for a phase to neutral, bc between phases, a+b+c or wye, or ab+bc+ca or delta"
    try:
        terms = [parse_nodes(term) for term in _WORDS.get(_plain(text), text).split("+")]
    except UnreadableError:
        raise UnreadableError("is not a connection", fix) from None
    pairs = [(*nodes, neutral)[:2] for nodes in terms]
    if any(len(nodes) > 2 for nodes in terms) or any(first == second for first, second in pairs):
        raise UnreadableError("is not a connection", fix)
    if len(set(map(frozenset, pairs))) < len(pairs):
        raise UnreadableError("names a pair twice", fix)
    return tuple((first, second) for first, second in pairs)


def parse_centre_tap(text: str, neutral: int) -> tuple[int, ...] | None:
    """One end, the middle and the other end, from `centre-tapped` or `a-n-b`. None for anything else."""
    if _CENTRE_TAPPED.fullmatch(_plain(text)):
        return 1, neutral, 2
    if text.count("-") == 2 and len(set(nodes := parse_nodes(text))) == 3:
        return nodes
    return None


def is_delta_word(text: str) -> bool:
    return _plain(text) in ("delta", "d")


def nodes_text(numbers: Iterable[int], between: str = "") -> str:
    return between.join(_LETTERS.get(number, f"n{number}") for number in numbers)


def connection_text(pairs: Sequence[Sequence[int]], has_neutral: bool) -> str:
    """Earth is spelt out only at a bus where one letter could mean the neutral."""
    return "+".join(nodes_text(pair if pair[1] or has_neutral else pair[:1]) for pair in pairs)


def is_starred(pairs: Iterable[Sequence[int]]) -> bool:
    """Whether every pair ends on a neutral or on earth."""
    return not any(set(pair) <= set(PHASES) for pair in pairs)


@dataclass(frozen=True)
class LineCode:
    """Matrices between conductors, for a unit of length."""

    impedance_ohm: Complexes
    susceptance_us: Floats

    @cached_property
    def _parts(self) -> tuple[Complexes, Complexes]:
        series = np.kron([[1, -1], [-1, 1]], np.linalg.inv(self.impedance_ohm))
        return series, np.kron(np.eye(2), self.susceptance_us).astype(complex) * 0.5e-6j

    def admittance(self, length: float) -> Complexes:
        """A pi section: the conductors at one end, then at the other."""
        series, shunt = self._parts
        return series / length + shunt * length


def from_sequences(positive: complex, zero: complex, size: int) -> Complexes:
    """The phase matrix of a transposed line."""
    return np.eye(size) * positive + np.full((size, size), (zero - positive) / 3)


@dataclass(frozen=True)
class Winding:
    """A winding, which has one coil for each phase."""

    nodes: tuple[int, ...]
    """The node of each conductor."""
    coils: tuple[tuple[int, int], ...]
    """The conductors at the two ends of each coil."""
    starred: bool

    @property
    def pairs(self) -> list[NodePair]:
        return [(self.nodes[first], self.nodes[second]) for first, second in self.coils]

    @property
    def kv_over_coil(self) -> float:
        """The kV of several phases are given line to line."""
        return math.sqrt(3) if self.starred and len(self.coils) > 1 else 1.0

    def incidence(self) -> Floats:
        """Coils by conductors."""
        conductors = np.eye(len(self.nodes))
        return np.array([conductors[first] - conductors[second] for first, second in self.coils])

    def nominal_kv(self, base_kv: float) -> float:
        """The winding's kV as a nameplate gives it, at a bus of this line-to-line voltage."""
        return base_kv * self.kv_over_coil / (math.sqrt(3) if self.starred else 1.0)


def conductors_of(windings: Sequence[Winding], index: int) -> tuple[int, ...]:
    """The conductors of one winding, among the transformer's."""
    first = sum(len(each.nodes) for each in windings[:index])
    return tuple(range(first, first + len(windings[index].nodes)))


@lru_cache(maxsize=256)
def winding(pairs: tuple[NodePair, ...]) -> Winding:
    nodes = list(dict.fromkeys([first for first, _ in pairs] + [second for _, second in pairs]))
    coils = tuple((nodes.index(first), nodes.index(second)) for first, second in pairs)
    return Winding((*nodes, *[GROUND] * (len(pairs) + 1 - len(nodes))), coils, is_starred(pairs))


def halves(nodes: Sequence[int]) -> tuple[Winding, Winding]:
    """The two halves of a centre-tapped winding, from its first end, middle and other end."""
    return Winding((nodes[0], nodes[1]), ((0, 1),), True), Winding((nodes[1], nodes[2]), ((0, 1),), True)


def nominal_kvs(windings: Sequence[Winding], base_kv: Sequence[float]) -> tuple[float, float]:
    """`from_kv` and `to_kv` of a transformer that is at 1 p.u. on both buses."""
    return windings[0].nominal_kv(base_kv[0]), windings[1].nominal_kv(base_kv[1]) * (len(windings) - 1)


def fits(kv: float, nominal_kv: float) -> bool:
    return _FITTING_KV[0] <= kv / nominal_kv <= _FITTING_KV[1]


@dataclass(frozen=True)
class TransformerCode:
    """A transformer's nameplate."""

    from_kv: float
    to_kv: float
    kva: float
    r_percent: float
    x_percent: float
    tap: float = 1.0
    no_load_loss_percent: float = 0.0
    magnetising_percent: float = 0.0
    half_r_percent: float | None = None
    half_x_percent: float | None = None
    leak_ppm: float = 1.0
    """An inductance to earth, without which nothing would hold the voltage of a delta."""


@lru_cache(maxsize=256)
def transformer_admittance(code: TransformerCode, windings: tuple[Winding, ...]) -> Complexes:
    """Two windings, or one and the two halves of a centre-tapped one."""
    secondaries, coil_va = len(windings) - 1, 1000 * code.kva / len(windings[0].coils)
    kvs = [code.from_kv, *[code.to_kv / secondaries] * secondaries]
    volts = np.array([1000 * kv / each.kv_over_coil for kv, each in zip(kvs, windings, strict=True)])
    turns = volts * [1.0, *[code.tap] * secondaries]

    short_circuit = np.array([[complex(code.r_percent, code.x_percent)]])
    if secondaries == 2:
        half = complex(
            HALF_R_SHARE * code.r_percent if code.half_r_percent is None else code.half_r_percent,
            HALF_X_SHARE * code.x_percent if code.half_x_percent is None else code.half_x_percent,
        )
        short_circuit = short_circuit - half / 2 + np.eye(2) * half
    across = np.column_stack([-np.ones(secondaries), np.eye(secondaries)])
    per_unit = across.T @ np.linalg.inv(short_circuit / 100) @ across
    per_unit[1, 1] += complex(code.no_load_loss_percent, -code.magnetising_percent) / 100
    coupling = per_unit * coil_va / np.outer(turns, turns)

    leaks = -0.5e-6j * code.leak_ppm * coil_va / volts**2
    leak = np.concatenate([leak_counts(each) * size for each, size in zip(windings, leaks, strict=True)])
    return coupled(windings, coupling) + np.diag(leak)


def line_amperes(code: TransformerCode, windings: Sequence[Winding], kva: float) -> list[float]:
    """The current in a phase conductor of each side, when the transformer carries this power evenly."""
    coils = len(windings[0].coils)
    return [
        kva / kv / (math.sqrt(3) if coils == 3 else coils / each.kv_over_coil)
        for kv, each in zip((code.from_kv, code.to_kv), windings, strict=False)
    ]


def coupled(windings: Sequence[Winding], coupling: Complexes) -> Complexes:
    """The admittance matrix between all conductors, from that between the coils on one core."""
    incidences = [each.incidence() for each in windings]
    return np.block(
        [
            [coupling[row, column] * (one.T @ other) for column, other in enumerate(incidences)]
            for row, one in enumerate(incidences)
        ]
    )


def leak_counts(winding: Winding) -> Floats:
    """The leaks at each conductor: one for each coil that ends there, and one more for a star point."""
    counts = np.abs(winding.incidence()).sum(axis=0)
    counts[winding.coils[0][1]] += winding.starred
    return counts


@lru_cache(maxsize=256)
def _cores(windings: tuple[Winding, ...]) -> list[tuple[int, ...]]:
    """For each phase of a transformer, the conductors of its coils that are on a phase."""
    found: list[tuple[int, ...]] = [()] * len(windings[0].coils)
    first = 0
    for each in windings:
        for core, coil in enumerate(each.coils):
            found[core] += tuple(first + end for end in coil if each.nodes[end] in PHASES)
        first += len(each.nodes)
    return found


def shunt_admittance(bank: Winding, kv: float, drawn_kva: complex) -> Complexes:
    """A capacitor or a reactor, connected as a winding is."""
    coil_kv, incidence = kv / bank.kv_over_coil, bank.incidence()
    return (incidence.T @ incidence).astype(complex) * (
        drawn_kva.conjugate() / len(bank.coils) / coil_kv**2 / 1000
    )


def source_volts(voltage_pu: float, angle_deg: float, base_kv: float, nodes: Sequence[int]) -> Complexes:
    """Phase a has the angle, and b lags it."""
    angles = np.radians(angle_deg - 120 * (np.array(nodes) - 1))
    return voltage_pu * base_kv * 1000 / math.sqrt(3) * np.exp(1j * angles)


@lru_cache(maxsize=16)
def wires(size: int) -> list[tuple[int, int]]:
    """The two ends of each conductor of a line."""
    return [(near, near + size) for near in range(size)]


@dataclass(frozen=True)
class TableElement:
    name: str
    kind: str
    buses: Sequence[int]
    """The bus of each conductor. Node numbers, admittances and ratings are by conductor too."""
    numbers: Sequence[int]
    admittance: Complexes
    rating_a: Sequence[float] = ()
    """Each conductor's rating, or nothing where no conductor has one."""
    source_volts: Sequence[complex] = ()
    paths: Iterable[Sequence[int]] | None = None
    """The sets of conductors that supply each other. None where that is unknown, and is not checked."""

    def bus_of(self, conductors: Sequence[int]) -> int:
        """The bus of the first of these conductors that is not on earth."""
        return next((self.buses[at] for at in conductors if self.numbers[at] != GROUND), max(*self.buses, 0))


def transformer_part(
    name: str,
    code: TransformerCode,
    windings: tuple[Winding, ...],
    buses: Sequence[int],
    rating_a: Sequence[float],
) -> TableElement:
    """A transformer from its nameplate. `buses` and `rating_a` are by side."""
    sides = [min(index, 1) for index, each in enumerate(windings) for _ in each.nodes]
    numbers = [number for each in windings for number in each.nodes]
    ratings = [rating_a[side] if at in PHASES else math.inf for side, at in zip(sides, numbers, strict=True)]
    admittance, at_buses = transformer_admittance(code, windings), [buses[side] for side in sides]
    return TableElement(name, "transformer", at_buses, numbers, admittance, ratings, (), _cores(windings))


def extended(part: TableElement, like: Sequence[int], admittance: Complexes) -> TableElement:
    """The element with more conductors on the nodes of those in `like`, which no control scales."""
    return replace(
        part,
        buses=[*part.buses, *(part.buses[at] for at in like)],
        numbers=[*part.numbers, *(part.numbers[at] for at in like)],
        admittance=block_diag(part.admittance, admittance),
        rating_a=[*part.rating_a, *[math.inf] * len(like)] if part.rating_a else (),
    )


def take_apart(circuit: Circuit) -> list[TableElement]:
    conductors, elements, parts = circuit.conductors, circuit.elements, []
    bus, number = circuit.conductor_buses.tolist(), np.append(circuit.nodes.number, GROUND)[conductors.node]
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
        sizes = np.array([len(part.numbers) for part in parts])
        self.first, self.element = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(parts)), sizes)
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
        """The node of this number at a bus, or None if no conductor reaches it."""
        if number == GROUND or (self._earthed[bus] and number not in PHASES):
            return EARTH
        return self._node_of.get(bus * _KEYS_A_BUS + number)

    def supplied(self) -> Bools:
        """Whether each node has a path: a phase to a source, and a neutral to a winding or to earth."""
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
        parts, kinds = self.parts, np.array([part.kind for part in self.parts])
        names, matrices = [part.name for part in parts], [part.admittance for part in parts]
        elements = make_elements(names, matrices, kinds == "transformer", kinds == "source")
        ratings = chain.from_iterable(part.rating_a or [math.inf] * len(part.numbers) for part in parts)
        volts = chain.from_iterable(part.source_volts or [0] * len(part.numbers) for part in parts)
        return elements, Conductors(
            self.element, self.node, np.fromiter(ratings, float), np.fromiter(volts, complex)
        )
