"""A feeder conductor by conductor, as plain arrays in volts, amperes and siemens.

A feeder conductor by conductor, as plain arrays in volts, amperes and siemens.

A *node* is one conductor of a bus. A *pair* is two nodes of one bus, or a node and earth, between which
a device takes constant power.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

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
    """With every regulator at position 0, and every switched capacitor on."""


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
    """A RegControl. At position n, OpenDSS's tap number, its winding has 1 + n * step times its turns.

    Settings in `_v` are the relay's, on the secondary of the PT. The compensator's hold at `ct_primary_a`.
    """

    name: str
    conductors: tuple[int, ...]
    """Of that winding."""
    step: float
    lowest: int
    highest: int
    terminal: tuple[int, ...]
    """The conductors of the winding that it senses, which is usually the same one."""
    winding_volts: float
    """The rating of one phase of the sensed winding."""
    pt: Connection
    """The phases of the sensed winding that it looks at."""
    ct: tuple[int, ...]
    """The conductor of each of those. An autotransformer has a second set, whose currents add."""
    pt_ratio: float
    set_point_v: float
    band_v: float
    """The full width."""
    pt_phase: str = "max"
    """`max` or `min`: which of several phases counts."""
    ct_primary_a: float = 300.0
    compensator_r_v: float = 0.0
    compensator_x_v: float = 0.0
    compensator_z_v: float = 0.0
    """Unless zero, it replaces R and X, and compensates by the current's magnitude."""
    limit_v: float = math.inf
    """The highest voltage at the winding itself."""
    remote_pt: Connection = ()
    """One pair that it holds in place of its winding. It then neither compensates nor reverses."""
    remote_pt_ratio: float = 1.0
    delay_s: float = 15.0
    in_reverse: str = "ignore"
    """What it does while more than `reverse_kw` flows backwards: `ignore` it, go to `neutral`, or hold the
    reverse settings on the source's side (`reverse`) or on its own (`cogen`)."""
    reverse_kw: float = 100.0
    reverse_set_point_v: float = 120.0
    reverse_band_v: float = 3.0
    reverse_r_v: float = 0.0
    reverse_x_v: float = 0.0
    reverse_z_v: float = 0.0
    middle_tap: float = 1.0
    """The turns at position 0, over the winding's rated turns."""


@dataclass(frozen=True)
class CapacitorSwitch:
    """One step of a capacitor under a CapControl. Its steps follow each other, and close in that order."""

    name: str
    conductors: tuple[int, ...]
    """Of this step."""
    senses: str
    """`current`, `voltage`, `kvar` or `pf`."""
    on_setting: float
    off_setting: float
    """Both in primary amperes or volts, in kvar, or as a power factor that leads from 1 up to 2."""
    ct: tuple[int, ...] = ()
    """The conductors whose current it looks at, or whose power it sums."""
    ct_phase: str = "max"
    """`max`, `min` or `avg`: what counts of several currents."""
    pt: Connection = ()
    """The voltages that it looks at, for its settings or for its override."""
    pt_phase: str = "max"
    override_low_volts: float = 0.0
    """Below this a capacitor that is off closes, and above the next it opens, whatever it senses."""
    override_high_volts: float = math.inf
    least_kvar: float = 0.0
    """Under `pf`, it closes only while more than this flows."""
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0
    starts_on: bool = True


@dataclass(frozen=True)
class Circuit:
    """Every node is coupled to a source. A bus may yet have no live phase, such as behind an open one."""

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
    """By name, where each of the feeder's existing generators is connected. One with no supply is absent."""
    tap_changers: tuple[TapChanger, ...] = ()
    capacitor_switches: tuple[CapacitorSwitch, ...] = ()

    @property
    def source_bus(self) -> int:
        """Of the first source."""
        at_source = self.elements.is_source[self.conductors.element] & (self.conductors.node != EARTH)
        return int(self.nodes.bus[self.conductors.node[at_source][0]])


def in_parallel(circuit: Circuit, count: float) -> Circuit:
    """So many like feeders as one: that many times the load gives the same voltages and positions."""
    elements, conductors, loads = circuit.elements, circuit.conductors, circuit.loads
    return replace(
        circuit,
        elements=replace(elements, siemens=elements.siemens * count),
        conductors=replace(conductors, rating_a=count * conductors.rating_a),
        loads=replace(loads, kw=count * loads.kw, kvar=count * loads.kvar),
        tap_changers=tuple(
            replace(each, ct_primary_a=count * each.ct_primary_a, reverse_kw=count * each.reverse_kw)
            for each in circuit.tap_changers
        ),
        capacitor_switches=tuple(_switch_in_parallel(each, count) for each in circuit.capacitor_switches),
    )


def _switch_in_parallel(switch: CapacitorSwitch, count: float) -> CapacitorSwitch:
    scale = count if switch.senses in ("current", "kvar") else 1.0
    return replace(
        switch,
        on_setting=scale * switch.on_setting,
        off_setting=scale * switch.off_setting,
        least_kvar=count * switch.least_kvar,
    )


def source_voltage_pu(circuit: Circuit) -> float:
    """The mean over the phases at the source bus, behind the source's impedance."""
    conductors, bus = circuit.conductors, circuit.source_bus
    driven = (conductors.source_volts != 0) & (np.append(circuit.nodes.bus, -1)[conductors.node] == bus)
    return float(np.abs(conductors.source_volts[driven]).mean() * np.sqrt(3) / (1000 * circuit.base_kv[bus]))


def with_source_voltage(circuit: Circuit, voltage_pu: float) -> Circuit:
    """Any other source keeps its ratio to the first, and its angle."""
    volts = circuit.conductors.source_volts * (voltage_pu / source_voltage_pu(circuit))
    return replace(circuit, conductors=replace(circuit.conductors, source_volts=volts))
