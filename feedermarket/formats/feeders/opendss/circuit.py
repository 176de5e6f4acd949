"""An unloaded OpenDSS circuit as arrays: its nodes, their voltages, and the admittances between them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

if TYPE_CHECKING:
    pass

_LIVE_SHARE = 0.25
_LIVE_VOLTS = 20.0
"""A node below this, or below that share of its bus's highest voltage, is a neutral or is dead."""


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
