"""A balanced feeder as plain arrays, and searches of its graph.

Impedances are per unit on 1 MVA and on each bus's base voltage.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from feedermarket.dno.network.circuit import Circuit
from feedermarket.messages.arrays import Bools, Floats, Ints

BASE_KVA = 1000.0

DEVICE_KINDS = ("conventional", "pv", "wind", "battery", "load")


@dataclass(frozen=True)
class Buses:
    """The buses of a feeder. Each array has one entry for each bus."""

    name: tuple[str, ...]
    base_kv: Floats
    load_kw: Floats
    load_kvar: Floats
    shunt_kw: Floats
    """The active power that the bus's shunts draw at 1 p.u."""
    shunt_kvar: Floats
    """The reactive power that the bus's shunts inject at 1 p.u., so a fixed capacitor is positive."""
    voltage_min_pu: Floats
    """The lower voltage limit, or NaN if the file gives none. The operator's feeder has every limit."""
    voltage_max_pu: Floats
    x: Floats
    """The bus's coordinate on a map. Both x and y are NaN where the source file gives none."""
    y: Floats


@dataclass(frozen=True)
class Branches:
    """Closed branches in MATPOWER's form: an ideal transformer at the `start` bus, then a pi section."""

    name: tuple[str, ...]
    start: Ints
    end: Ints
    r_pu: Floats
    x_pu: Floats
    charging_pu: Floats
    ratio: Floats
    """The transformer's ratio. At no load the `end` voltage is the `start` voltage divided by it."""
    shift_deg: Floats
    rating_kva: Floats
    """The branch's rating, which is infinite if it has none."""
    rating_is_current: Bools
    """Whether the rating limits the current at each end. It is then the kVA of that current at 1 p.u."""


@dataclass(frozen=True)
class Regulator:
    """A tap changer that holds |v - (r + jx) i| near a set point, with v and i at its branch's `end`.

    At position n it multiplies the `end` voltage by 1 + n * step, on top of the branch's own ratio.
    """

    name: str
    branch: int
    set_point_pu: float
    band_pu: float
    """The full width of the dead band."""
    compensator_r_pu: float = 0.0
    compensator_x_pu: float = 0.0
    step: float = 0.00625
    lowest: int = -16
    highest: int = 16


@dataclass(frozen=True)
class SwitchedCapacitor:
    name: str
    bus: int
    kvar: float
    on_above_load: float
    """The share of the feeder's nominal load at and above which the capacitor is on."""


@dataclass(frozen=True)
class Profile:
    """A time series from the source file. Value i begins i steps after the start, and holds for one step."""

    name: str
    step_minutes: float
    of_kw: Floats
    """The multipliers of active power. They repeat after the last one."""
    of_kvar: Floats | None = None
    """The multipliers of reactive power, if they differ from `of_kw`."""
    start: str = ""
    """The time of the first value, such as `2016-01-01T00:00`, on a local clock without summer time. A run
    takes the same day of the year, whatever the year. An empty start means midnight of the run's first day,
    as for a daily shape."""


@dataclass(frozen=True)
class Following:
    """How a load or a generator follows a profile."""

    profile: str
    kw: float
    """The power that the load draws, or the generator gives, when the profile is 1."""
    kvar: float = 0.0


@dataclass(frozen=True)
class ProfiledLoad:
    """A part of a bus's load that follows a profile. The rest of the bus's load is constant."""

    name: str
    bus: int
    load_kw: float
    """This load's part of the bus's nominal load."""
    load_kvar: float
    follows: Following
    pairs: tuple[tuple[str, str], ...] = ()
    """The load's pairs in the circuit, by OpenDSS's node names: `("650.1", "650.0")` is phase a to earth."""

    @property
    def circuit_bus(self) -> str:
        return self.pairs[0][0].rpartition(".")[0] if self.pairs else ""


@dataclass(frozen=True)
class EnergyStore:
    """The data that a battery has beyond those of a generator."""

    capacity_kwh: float
    initial_kwh: float = 0.0
    min_kwh: float = 0.0
    round_trip_efficiency: float = 1.0
    inverter_kva: float | None = None
    """The inverter's rating, if the file lets the battery choose its reactive power."""

    def resized(self, factor: float, inverter: bool) -> "EnergyStore":
        return replace(
            self,
            capacity_kwh=factor * self.capacity_kwh,
            initial_kwh=factor * self.initial_kwh,
            min_kwh=factor * self.min_kwh,
            inverter_kva=self.inverter_kva and self.inverter_kva * (factor if inverter else 1),
        )


@dataclass(frozen=True)
class ExistingGenerator:
    """A generator, battery or priced load from the source file. Injected power is positive.

    As in MATPOWER, a priced load is a generator whose range lies below zero, and whose cost per MWh is the
    value of a MWh to it. A battery's range runs from its fastest charging to its fastest discharging. Neither
    counts in its bus's load.
    """

    name: str
    bus: int
    kind: str
    """The kind of device, which is one of DEVICE_KINDS, or `grid` for `Feeder.grid`."""
    p_kw: float
    """The device's output in the file's own power flow."""
    q_kvar: float
    p_min_kw: float
    p_max_kw: float
    q_min_kvar: float
    q_max_kvar: float
    voltage_pu: float | None = None
    """The voltage that the device holds in the file's own power flow, if it holds one."""
    cost_per_mwh: float | None = None
    cost_per_mw2h: float = 0.0
    blocks: tuple[tuple[float, float], ...] = ()
    """Cheaper ranges of output, as rising pairs (up to kW, cost per MWh). `cost_per_mwh` holds above."""
    fixed_cost_per_h: float = 0.0
    """The cost of an hour at no output."""
    kind_from: str = ""
    """The words in the file that state the kind, such as `class PVSystem` or `type PV`, if any do."""
    dispatchable: bool = True
    """Whether the output answers prices. If not, it is `p_kw`, or what the profile or the weather allows."""
    kvar_per_kw: float | None = None
    """A constant ratio of reactive to active power, which takes the place of the reactive range."""
    store: EnergyStore | None = None
    """The energy store, if the device is a battery."""
    follows: Following | None = None
    """The profile of the power that the device can give."""


@dataclass(frozen=True)
class NoCircuit:
    """Why a feeder has no circuit, and how the user can get one."""

    problem: str = "the feeder's source holds no phase data"
    fix: str = "use an OpenDSS model or tables with phases"


@dataclass(frozen=True)
class Feeder:
    """A connected network with one slack bus."""

    name: str
    buses: Buses
    branches: Branches
    slack: int
    slack_voltage_pu: float
    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[SwitchedCapacitor, ...] = ()
    generators: tuple[ExistingGenerator, ...] = ()
    """The existing generators, batteries and priced loads."""
    aliases: dict[str, int] = field(default_factory=dict)
    """The bus that each merged bus of the source file became, such as across a closed switch."""
    circuit: Circuit | None = None
    """The feeder conductor by conductor, if its phases are known. The circuit has its own list of buses."""
    no_circuit: NoCircuit = NoCircuit()
    """The reason why `circuit` is None, if it is."""
    grid: ExistingGenerator | None = None
    """The limits and the cost that the file gives the supply at the slack bus. Open limits are infinite."""
    profiles: tuple[Profile, ...] = ()
    """The profiles that the loads and generators follow. Each has a different name."""
    profiled_loads: tuple[ProfiledLoad, ...] = ()

    @property
    def size(self) -> int:
        return len(self.buses.name)

    def bus_numbers(self) -> dict[str, int]:
        """The number of the bus for each of its names, aliases included."""
        return self.aliases | {name: bus for bus, name in enumerate(self.buses.name)}

    def with_voltage_limits(self, lowest_pu: Floats, highest_pu: Floats) -> "Feeder":
        return replace(self, buses=replace(self.buses, voltage_min_pu=lowest_pu, voltage_max_pu=highest_pu))


def upstream_regulators(feeder: Feeder) -> Ints:
    """For each regulator, the next regulator on the way to the slack bus, or -1 if there is none."""
    branches = feeder.branches
    graph = coo_array((np.ones(len(branches.name)), (branches.start, branches.end)), (feeder.size,) * 2)
    order, parent = breadth_first_order(graph.tocsr(), feeder.slack, directed=False)
    regulated = [int(branches.end[each.branch]) for each in feeder.regulators]
    own = {bus: number for number, bus in enumerate(regulated)}
    zone = np.full(feeder.size, -1)
    for bus in order[1:] if regulated else ():
        zone[bus] = own.get(bus, zone[parent[bus]])
    return np.array([zone[parent[bus]] if parent[bus] >= 0 else -1 for bus in regulated], np.int64)


def path_sums(size: int, start: Ints, end: Ints, root: int, lengths: Floats) -> Floats:
    """For each bus, the least sum of the branches' `lengths` along a path from the root."""
    return dijkstra(coo_array((np.abs(lengths), (start, end)), (size, size)).tocsr(), False, root)


def sole_users(size: int, start: Ints, end: Ints, root: int, buses: Ints) -> Ints:
    """For each branch, the one agent whose power alone it carries, or -1. The agents are at `buses`."""
    at_bus: list[set[int]] = [set() for _ in range(size)]
    for branch, ends in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
        for bus in ends:
            at_bus[bus].add(branch)
    count, user = np.bincount(buses, minlength=size), np.full(size, -1)
    user[buses] = np.arange(len(buses))
    sole = np.full(len(start), -1)
    leaves = [bus for bus, branches in enumerate(at_bus) if len(branches) == 1]
    while leaves:
        bus = leaves.pop()
        if bus != root and count[bus] <= 1 and len(at_bus[bus]) == 1:
            branch = at_bus[bus].pop()
            parent = int(start[branch] + end[branch]) - bus
            at_bus[parent].remove(branch)
            sole[branch] = user[bus]
            count[parent] += count[bus]
            user[parent] = max(user[parent], user[bus])
            leaves.append(parent)
    return sole
