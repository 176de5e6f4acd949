"""Primitive admittances from the data that a utility keeps. The models and their conductors are OpenDSS's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from feedermarket.formats.feeders.tables.phases.notation import GROUND, PHASES, NodePair, is_starred
from feedermarket.messages.arrays import Complexes, Floats

HALF_R_SHARE, HALF_X_SHARE = 1.0, 0.4
"""What each half of an interlaced centre-tapped winding has of the transformer's resistance and reactance."""
_FITTING_KV = (0.88, 1.2)
"""A winding's voltage over its bus's. Beyond these lie a mistaken √3, and a 240 V base for 120/240 V."""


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
    """One coil for each phase."""

    nodes: tuple[int, ...]
    """By conductor."""
    coils: tuple[tuple[int, int], ...]
    """The conductors at the ends of each."""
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
        """As it is given, at a bus of this line-to-line voltage."""
        return base_kv * self.kv_over_coil / (math.sqrt(3) if self.starred else 1.0)


def conductors_of(windings: Sequence[Winding], index: int) -> tuple[int, ...]:
    """Those of one winding, among the transformer's."""
    first = sum(len(each.nodes) for each in windings[:index])
    return tuple(range(first, first + len(windings[index].nodes)))


@lru_cache(maxsize=256)
def winding(pairs: tuple[NodePair, ...]) -> Winding:
    nodes = list(dict.fromkeys([first for first, _ in pairs] + [second for _, second in pairs]))
    coils = tuple((nodes.index(first), nodes.index(second)) for first, second in pairs)
    return Winding((*nodes, *[GROUND] * (len(pairs) + 1 - len(nodes))), coils, is_starred(pairs))


def halves(nodes: Sequence[int]) -> tuple[Winding, Winding]:
    """Of a centre-tapped winding, from its first end, middle and other end."""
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
    """In each phase conductor of the two sides, when the transformer carries this power evenly."""
    coils = len(windings[0].coils)
    return [
        kva / kv / (math.sqrt(3) if coils == 3 else coils / each.kv_over_coil)
        for kv, each in zip((code.from_kv, code.to_kv), windings, strict=False)
    ]


def coupled(windings: Sequence[Winding], coupling: Complexes) -> Complexes:
    """Between all conductors, from the admittances between the coils on one core."""
    incidences = [each.incidence() for each in windings]
    return np.block(
        [
            [coupling[row, column] * (one.T @ other) for column, other in enumerate(incidences)]
            for row, one in enumerate(incidences)
        ]
    )


def leak_counts(winding: Winding) -> Floats:
    """By conductor: one for each coil that ends there, and one more for a star point."""
    counts = np.abs(winding.incidence()).sum(axis=0)
    counts[winding.coils[0][1]] += winding.starred
    return counts


@lru_cache(maxsize=256)
def cores(windings: tuple[Winding, ...]) -> list[tuple[int, ...]]:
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
