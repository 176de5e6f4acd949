"""A feeder conductor by conductor, as plain arrays in volts, amperes and siemens, and ways to scale it.

A *node* is one conductor of a bus. A *pair* is two nodes of one bus, or a node and earth, between which a
device takes constant power.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

EARTH = -1

Pair = tuple[int, int]
Connection = tuple[Pair, ...]
"""The pairs to which a device is connected. It shares its power equally among them."""


@dataclass(frozen=True)
class Nodes:
    """The bus and the number of each node."""

    bus: Ints
    number: Ints
    """The node's number at its bus. As in OpenDSS, 1, 2 and 3 are the phases a, b and c."""


@dataclass(frozen=True)
class Elements:
    """Lines, transformers, reactors, capacitors and the sources' impedances, as primitive admittances."""

    name: tuple[str, ...]
    """Each element's name with its class, such as `line.650632`."""
    isolates: Bools
    """Whether each element is a transformer, whose buses may be earthed differently."""
    is_source: Bools
    row: Ints
    """The row of each nonzero entry of the primitive matrices. Rows and columns count conductors."""
    column: Ints
    siemens: Complexes
    """The value of each entry, with every regulator at position 0 and every switched capacitor on."""


@dataclass(frozen=True)
class Conductors:
    """The conductors of all terminals, in the order of the elements. Current into an element is positive."""

    element: Ints
    node: Ints
    """The node that each conductor is connected to, or EARTH."""
    rating_a: Floats
    """Each conductor's current rating, which is infinite if it has none."""
    source_volts: Complexes
    """The voltage E behind each conductor, which carries Y (V - E). It is zero except in a source."""


@dataclass(frozen=True)
class Loads:
    """The loads, with one row for each pair of each load. A load's rows are adjacent and have equal power."""

    load: Ints
    """The load that each row belongs to, counted from 0."""
    node: Ints
    other: Ints
    """The second node of each pair, which is at the same bus or is EARTH."""
    kw: Floats
    kvar: Floats


@dataclass(frozen=True)
class TapChanger:
    """A regulator's control, as in OpenDSS's RegControl.

    At position n, which is OpenDSS's tap number, the tapped winding has 1 + n * step times its turns.
    Settings that end in `_v` are in volts on the secondary of the potential transformer (PT). The line drop
    compensator's settings hold at the current `ct_primary_a`.
    """

    name: str
    conductors: tuple[int, ...]
    """The conductors of the tapped winding."""
    step: float
    lowest: int
    highest: int
    terminal: tuple[int, ...]
    """The conductors of the sensed winding, which is usually the tapped one."""
    winding_volts: float
    """The rated voltage of one phase of the sensed winding."""
    pt: Connection
    """The pairs of the sensed winding whose voltages the relay reads."""
    ct: tuple[int, ...]
    """The conductor whose current is read for each pair of `pt`. An autotransformer has a second set of
    conductors, and the currents of both sets add."""
    pt_ratio: float
    set_point_v: float
    band_v: float
    """The full width of the dead band."""
    pt_phase: str = "max"
    """Whether the phase with the highest (`max`) or the lowest (`min`) voltage is regulated."""
    ct_primary_a: float = 300.0
    compensator_r_v: float = 0.0
    compensator_x_v: float = 0.0
    compensator_z_v: float = 0.0
    """A compensation by the current's magnitude. Unless it is zero, it replaces R and X."""
    limit_v: float = math.inf
    """The highest voltage that is allowed at the winding itself."""
    remote_pt: Connection = ()
    """A pair whose voltage is regulated in place of the winding's. A regulator that has one neither
    compensates nor reverses."""
    remote_pt_ratio: float = 1.0
    delay_s: float = 15.0
    in_reverse: str = "ignore"
    """What the regulator does while more than `reverse_kw` flows backwards. It may `ignore` that, go to
    `neutral`, or hold the reverse settings on the source's side (`reverse`) or on its own side (`cogen`)."""
    reverse_kw: float = 100.0
    reverse_set_point_v: float = 120.0
    reverse_band_v: float = 3.0
    reverse_r_v: float = 0.0
    reverse_x_v: float = 0.0
    reverse_z_v: float = 0.0
    middle_tap: float = 1.0
    """The tapped winding's turns at position 0, over its rated turns."""


@dataclass(frozen=True)
class CapacitorSwitch:
    """One step of a capacitor under OpenDSS's CapControl. A bank's steps are adjacent and close in order."""

    name: str
    conductors: tuple[int, ...]
    """The conductors that this step switches."""
    senses: str
    """The quantity that the relay reads: `current`, `voltage`, `kvar` or `pf`."""
    on_setting: float
    off_setting: float
    """The on and off settings are in primary amperes, primary volts or kvar, or are power factors. A leading
    power factor is written from 1 up to 2."""
    ct: tuple[int, ...] = ()
    """The conductors whose current the relay reads, or whose power it sums."""
    ct_phase: str = "max"
    """Whether the `max`, the `min` or the `avg` of several currents counts."""
    pt: Connection = ()
    """The pairs whose voltages the relay reads, for its settings or for its override."""
    pt_phase: str = "max"
    override_low_volts: float = 0.0
    """The voltage below which a bank that is off closes, whatever the relay senses."""
    override_high_volts: float = math.inf
    """The voltage above which a bank that is on opens, whatever the relay senses."""
    least_kvar: float = 0.0
    """The reactive power that must flow before a relay that senses `pf` closes the step."""
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0
    starts_on: bool = True


@dataclass(frozen=True)
class Circuit:
    """A feeder with all its conductors.

    Every node is coupled to a source. A bus may still have no live phase, for example behind an open one.
    """

    bus_names: tuple[str, ...]
    base_kv: Floats
    """Each bus's base voltage, line to line, which is √3 times its nominal voltage to neutral."""
    x: Floats
    """Each bus's coordinate on a map. Both x and y are NaN where the source file gives none."""
    y: Floats
    nodes: Nodes
    elements: Elements
    conductors: Conductors
    loads: Loads
    generator_connections: tuple[tuple[str, Connection], ...] = ()
    """The name and the connection of each existing generator. A generator with no supply is left out."""
    tap_changers: tuple[TapChanger, ...] = ()
    capacitor_switches: tuple[CapacitorSwitch, ...] = ()

    @property
    def conductor_buses(self) -> Ints:
        """The bus of each conductor, or EARTH for one that is earthed."""
        return np.append(self.nodes.bus, EARTH)[self.conductors.node]

    @property
    def source_bus(self) -> int:
        """The bus of the first source."""
        at_source = self.elements.is_source[self.conductors.element] & (self.conductors.node != EARTH)
        return int(self.nodes.bus[self.conductors.node[at_source][0]])


def in_parallel(circuit: Circuit, count: float) -> Circuit:
    """One circuit that stands for `count` copies in parallel.

    It carries `count` times the load at the same voltages and the same positions of the controls.
    """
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
    """The voltage behind the impedance of the first source, as a mean over its phases."""
    conductors, bus = circuit.conductors, circuit.source_bus
    driven = (conductors.source_volts != 0) & (circuit.conductor_buses == bus)
    return float(np.abs(conductors.source_volts[driven]).mean() * np.sqrt(3) / (1000 * circuit.base_kv[bus]))


def with_source_voltage(circuit: Circuit, voltage_pu: float) -> Circuit:
    """The circuit with its first source at this voltage. Other sources keep their ratios and angles."""
    volts = circuit.conductors.source_volts * (voltage_pu / source_voltage_pu(circuit))
    return replace(circuit, conductors=replace(circuit.conductors, source_volts=volts))
