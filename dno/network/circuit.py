"""A feeder conductor by conductor, as plain arrays in volts, amperes and siemens.

A *node* is one conductor of a bus. A *pair* is two nodes of one bus, or a node and earth, between which
a device takes constant power.
"""

from dataclasses import dataclass

from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

EARTH = -1

Pair = tuple[int, int]
Connection = tuple[Pair, ...]
"""A device shares its power equally among its pairs."""


@dataclass(frozen=True)
class Nodes:
    bus: Ints
    number: Ints
    """As in OpenDSS: 1, 2 and 3 are the phases a, b and c."""


@dataclass(frozen=True)
class Elements:
    """Lines, transformers, reactors, capacitors and the sources' impedances, as primitive admittances."""

    name: tuple[str, ...]
    """With its class, such as `line.650632`."""
    isolates: Bools
    """A transformer: its buses may be earthed differently."""
    is_source: Bools
    row: Ints
    """The entries of all primitive matrices, between conductors. Zeros are left out."""
    column: Ints
    siemens: Complexes
    """With every regulator at tap 0, and every switched capacitor on."""


@dataclass(frozen=True)
class Conductors:
    """The conductors of all elements' terminals, in the order of the elements. Current counts into them."""

    element: Ints
    node: Ints
    """Or EARTH."""
    rating_a: Floats
    """Infinite where there is none."""
    source_volts: Complexes
    """A source's conductor carries Y (V - source_volts). Zero for all others."""


@dataclass(frozen=True)
class Loads:
    """One row for each pair of each load. A load's rows follow each other, and have equal power."""

    load: Ints
    """Counts the loads from 0."""
    node: Ints
    other: Ints
    """A node of the same bus, or EARTH."""
    kw: Floats
    kvar: Floats


@dataclass(frozen=True)
class TapChanger:
    """At position n its winding has 1 + n * step times its turns."""

    name: str
    conductors: tuple[int, ...]
    """Of that winding."""
    step: float
    lowest: int
    highest: int


@dataclass(frozen=True)
class CapacitorSwitch:
    name: str
    conductors: tuple[int, ...]
    """Of the element that it switches."""


@dataclass(frozen=True)
class Circuit:
    """Every node has a path to a source."""

    bus_names: tuple[str, ...]
    base_kv: Floats
    """By bus, line to line: √3 times the nominal voltage from a phase to neutral."""
    x: Floats
    """NaN where the source gives no coordinates."""
    y: Floats
    nodes: Nodes
    elements: Elements
    conductors: Conductors
    loads: Loads
    generator_connections: tuple[tuple[str, Connection], ...] = ()
    """By name, where each of the feeder's existing generators is connected."""
    tap_changers: tuple[TapChanger, ...] = ()
    capacitor_switches: tuple[CapacitorSwitch, ...] = ()

    @property
    def source_bus(self) -> int:
        """Of the first source."""
        at_source = self.elements.is_source[self.conductors.element] & (self.conductors.node != EARTH)
        return int(self.nodes.bus[self.conductors.node[at_source][0]])
