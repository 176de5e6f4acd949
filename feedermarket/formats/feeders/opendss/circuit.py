"""An unloaded OpenDSS circuit as arrays: its nodes, their voltages, and the admittances between them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.formats.feeders.opendss.ratings import stated_amps, stated_kva
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

if TYPE_CHECKING:
    from feedermarket.formats.feeders.opendss.engine import Engine

_LIVE_SHARE = 0.25
_LIVE_VOLTS = 20.0
"""A node below this, or below that share of its bus's highest voltage, is a neutral or is dead."""
_PLAUSIBLE = 10
"""No source's bus is further than this factor from its base voltage."""
_TRANSFORMERS = ("Transformer", "AutoTrans")
_PASSIVE = ("Line", "Reactor", "Capacitor", *_TRANSFORMERS)


@dataclass(frozen=True)
class Element:
    name: str
    """With its class, such as `line.650632`."""
    conductors: Ints
    """The node of each row of `admittance`, and -1 for ground."""
    admittance: Complexes
    rating_amps: float = math.inf
    rating_kva: float = math.inf
    rating_is_current: bool = False
    """True of `rating_amps`, and of a `rating_kva` that stands for a current at 1 p.u."""

    @property
    def is_transformer(self) -> bool:
        return self.name.startswith(("transformer.", "autotrans."))


@dataclass(frozen=True)
class Supply:
    """A Vsource."""

    element: Element
    base_volts: float
    """Line to neutral."""
    voltage_pu: float
    volts: Complexes
    """Behind its impedance, by conductor."""


@dataclass(frozen=True)
class NoLoadCircuit:
    buses: list[str]
    base_volts: Floats
    """Line to neutral, by bus."""
    nodes: list[str]
    node_bus: Ints
    volts: Complexes
    """By node, with no load and no capacitors."""
    elements: list[Element]
    sources: list[Supply]
    neutrals: dict[int, int] = field(default_factory=dict)
    """By bus that has one, the node of a wire by which devices return their current."""
    neutral_lines: dict[int, list[Element]] = field(default_factory=dict)
    """By such a node, the lines at it that hold no phase."""

    def sources_by_bus(self) -> dict[int, list[Supply]]:
        """Some models have a source for each phase."""
        found: dict[int, list[Supply]] = {}
        for source in self.sources:
            found.setdefault(int(self.node_bus[source.element.conductors[0]]), []).append(source)
        return found

    def source_gain(self, supplies: list[Supply]) -> tuple[complex, float]:
        """Of one bus's sources: the voltage behind them over the bus's, and their drop at no load in p.u."""
        behind = np.concatenate([each.volts for each in supplies])
        at_bus = np.append(self.volts, 0)[np.concatenate([each.element.conductors for each in supplies])]
        at_bus[behind == 0] = 0
        gain = complex(np.vdot(at_bus, behind) / np.vdot(at_bus, at_bus))
        # Only between two sources does a current worth counting flow at no load.
        return gain, abs(gain - 1) if len(self.sources) > len(supplies) else 0.0

    @cached_property
    def live(self) -> Bools:
        """By node, with one more entry at the end for ground."""
        highest = np.zeros(len(self.buses))
        np.maximum.at(highest, self.node_bus, np.abs(self.volts))
        return np.append(
            np.abs(self.volts) > np.maximum(_LIVE_SHARE * highest[self.node_bus], _LIVE_VOLTS), False
        )

    @cached_property
    def phases(self) -> Ints:
        return np.bincount(self.node_bus[self.live[:-1]], minlength=len(self.buses))

    def mean_pu(self, volts: Complexes) -> Floats:
        """Each bus's mean voltage over its live nodes, against any neutral, and 0 where it has none."""
        neutral_volts = np.zeros(len(self.buses), complex)
        neutral_volts[list(self.neutrals)] = volts[list(self.neutrals.values())]
        volts = volts - neutral_volts[self.node_bus]
        total = np.bincount(self.node_bus, np.abs(volts) * self.live[:-1], len(self.buses))
        return total / np.maximum(self.phases, 1) / self.base_volts

    @cached_property
    def scale(self) -> Floats:
        return self.mean_pu(self.volts)

    @cached_property
    def pattern(self) -> Complexes:
        """The volts of each node when its bus is at 1 p.u., with ground at the end."""
        scale = np.where(self.scale > 0, self.scale, 1.0)
        return np.append(self.volts / scale[self.node_bus], 0) * self.live

    def ordered(self, volts_by_node: dict[str, complex]) -> Complexes:
        return np.array([volts_by_node.get(node, 0j) for node in self.nodes])


def node_volts(engine: Engine) -> dict[str, complex]:
    volts = np.nan_to_num(np.array(engine.api.Circuit.YNodeVArray(), dtype=float)).view(complex)
    return dict(zip(map(str.lower, engine.api.Circuit.YNodeOrder()), volts.tolist(), strict=True))


def has_voltage(engine: Engine) -> bool:
    """A singular circuit "converges" to no voltage at all, or to its currents in place of its voltages."""
    for _ in engine.each("Vsource"):
        volts = np.abs(np.array(engine.api.CktElement.Voltages(), float).view(complex)).max()
        if 1 / _PLAUSIBLE < volts / (1000 * engine.number("basekv")) < _PLAUSIBLE:
            return bool(np.isfinite(engine.api.Circuit.Losses()).all())
    return False


def primitive_admittance(engine: Engine) -> Complexes:
    values = np.array(engine.api.CktElement.YPrim(), dtype=float).view(complex)
    size = math.isqrt(len(values))
    return values.reshape(size, size).T * engine.phase_copies


def read_circuit(engine: Engine) -> NoLoadCircuit:
    """The circuit as it was last solved. A bus without a base voltage has NaN."""
    api = engine.api
    buses, base_volts = [name.lower() for name in api.Circuit.AllBusNames()], []
    for index in range(len(buses)):
        api.Circuit.SetActiveBusi(index)
        base_volts.append(api.Bus.kVBase() * 1000 or math.nan)
    volts, number = node_volts(engine), {name: index for index, name in enumerate(buses)}
    return NoLoadCircuit(
        buses,
        np.array(base_volts),
        list(volts),
        np.array([number[node.rpartition(".")[0]] for node in volts], dtype=np.int64),
        np.array(list(volts.values())),
        [_element(engine, kind, name) for kind in _PASSIVE for name in engine.each(kind)],
        [_supply(engine, name) for name in engine.each("Vsource")],
    )


def _element(engine: Engine, kind: str, name: str) -> Element:
    amps = stated_amps(engine) if kind == "Line" else math.inf
    kva = stated_kva(engine) if kind in _TRANSFORMERS else math.inf
    conductors = np.array(engine.api.CktElement.NodeRef(), dtype=np.int64) - 1
    amps, kva = (rating * engine.phase_copies if rating > 0 else math.inf for rating in (amps, kva))
    return Element(
        f"{kind.lower()}.{name}", conductors, primitive_admittance(engine), amps, kva, amps < math.inf
    )


def _supply(engine: Engine, name: str) -> Supply:
    phases = engine.api.CktElement.NumPhases()
    line_to_line = 2 * math.sin(math.pi / phases) if phases > 1 else 1.0
    base_volts = float(engine.value("basekv")) * 1000 / line_to_line
    element = _element(engine, "Vsource", name)
    # Its last solution takes in its angle and its sequence.
    volts, amperes = (
        np.array(values, float).view(complex).reshape(2, -1)
        for values in (engine.api.CktElement.Voltages(), engine.api.CktElement.Currents())
    )
    drop = np.linalg.lstsq(element.admittance[:phases, :phases], amperes[0] * engine.phase_copies)[0]
    behind = np.append(np.round(volts[0] - volts[1] - drop, 8), np.zeros(phases))
    return Supply(element, base_volts, engine.number("pu"), behind)
