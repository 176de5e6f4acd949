"""From a network as it was read to one that can be solved.

Its values are checked, whatever it was read from. Then it gets one source, loses its islands, and has its
closed switches merged.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from feedermarket.dno.network.feeder import DEVICE_KINDS, EnergyStore, ExistingGenerator, Feeder
from feedermarket.errors import Fault, InputError, refuse
from feedermarket.formats.feeders.arrays import (
    NOWHERE,
    append,
    components,
    make_branches,
    rehome,
    select,
    walk,
)
from feedermarket.formats.feeders.imported import listed
from feedermarket.messages.arrays import Bools

LEAST_IMPEDANCE_PU = 1e-8
"""Below this the power flow loses its precision."""
SHORT_PU = 1e-10
"""In a circuit, rounding alone leaves watts at the ends of a shorter element."""
_MAX_BUSES = 500_000
"""The limit is fifty times the size of the largest public feeders."""
_FAULTS_OF_A_KIND = 10
_RATIOS = (0.2, 5.0)
"""A ratio is off-nominal. Beyond these it is a turns ratio or a percentage, given by mistake."""
_VOLTAGES_PU = (0.5, 1.5)
"""Beyond these a set voltage is in kV or percent, given by mistake."""

Locate = Callable[[str, int], tuple[str, str]]
"""The file and place of a row, from its kind (bus, branch, regulator, capacitor, generator) and index."""

_Rule = tuple[str, Bools | list[bool], str, str]


def check_size(file: object, count: int, what: str = "buses") -> None:
    if count > _MAX_BUSES:
        problem = f"there are {count:,} {what}, and the limit is {_MAX_BUSES:,}"
        raise refuse(file, "", problem, "split the network at its substations")


def check_feeder(feeder: Feeder, locate: Locate) -> None:
    """Raise every fault in the values of a feeder, which need not be connected yet."""
    names = {
        "bus": feeder.buses.name,
        "branch": feeder.branches.name,
        "regulator": [one.name for one in feeder.regulators],
        "capacitor": [one.name for one in feeder.capacitors],
        "generator": [one.name for one in _with_grid(feeder)],
    }
    faults = [
        Fault(*locate(kind, row), f"{kind} {names[kind][row]!r} {problem}", fix)
        for kind, wrong, problem, fix in (*_bus_rules(feeder), *_branch_rules(feeder), *_device_rules(feeder))
        for row in islice(map(int, np.flatnonzero(wrong)), _FAULTS_OF_A_KIND)
    ]
    if faults:
        raise InputError(faults)


def repeated(names: Sequence[object]) -> Bools:
    """Whether each name has been used before."""
    first: dict[object, int] = {}
    return np.array([first.setdefault(name, row) != row for row, name in enumerate(names)], dtype=bool)


def made_unique(names: Sequence[str]) -> list[str]:
    """Repeats get a number, as parallel lines named after their ends need."""
    taken, uses, unique = set(names), Counter[str](), []
    for name, again in zip(names, repeated(names), strict=True):
        new = name
        while again and new in taken:
            uses[name] += 1
            new = f"{name} ({uses[name] + 1})"
        taken.add(new)
        unique.append(new)
    return unique


def _implausible(voltage_pu: float) -> bool:
    return not _VOLTAGES_PU[0] <= voltage_pu <= _VOLTAGES_PU[1]


def _bus_rules(feeder: Feeder) -> Iterator[_Rule]:
    buses = feeder.buses
    yield "bus", repeated(buses.name), "is listed twice", "give each bus one row and its own name"
    yield "bus", [not name for name in buses.name], "has no name", "name it"
    no_base = ~(np.isfinite(buses.base_kv) & (buses.base_kv > 0))
    yield "bus", no_base, "has no positive base voltage", "give it in kV, line to line"
    powers = np.array([buses.load_kw, buses.load_kvar, buses.shunt_kw, buses.shunt_kvar])
    yield "bus", ~np.isfinite(powers).all(0), "has a load or shunt that is not finite", "give a number"
    crossed = buses.voltage_min_pu > buses.voltage_max_pu
    yield "bus", crossed, "has its lowest voltage above its highest", "swap or correct them"
    misscaled = (buses.voltage_min_pu > _VOLTAGES_PU[1]) | (buses.voltage_max_pu < _VOLTAGES_PU[0])
    yield "bus", misscaled, "has voltage limits far from 1", "give them per unit, such as 0.95 and 1.05"
    source = (np.arange(feeder.size) == feeder.slack) & _implausible(feeder.slack_voltage_pu)
    yield "bus", source, f"is a source at {feeder.slack_voltage_pu:g} p.u.", "give a voltage near 1 p.u."


def _branch_rules(feeder: Feeder) -> Iterator[_Rule]:
    branches = feeder.branches
    values = np.array([branches.r_pu, branches.x_pu, branches.charging_pu, branches.shift_deg])
    yield "branch", ~np.isfinite(values).all(0), "has a value that is not finite", "give a number"
    yield "branch", branches.start == branches.end, "joins a bus to itself", "correct one end, or remove it"
    yield (
        "branch",
        ~((branches.ratio >= _RATIOS[0]) & (branches.ratio <= _RATIOS[1])),
        f"has a ratio outside {_RATIOS[0]:g} to {_RATIOS[1]:g}",
        "give the ratio over that of the base voltages, which is 1 at the nominal tap",
    )
    yield "branch", ~(branches.rating_kva > 0), "has a rating that is not positive", "correct or remove it"


def _device_rules(feeder: Feeder) -> Iterator[_Rule]:
    regulators, generators = feeder.regulators, _with_grid(feeder)
    shared = repeated([one.branch for one in regulators])
    yield "regulator", shared, "shares its branch with another", "keep one for each bank"
    yield (
        "regulator",
        [_implausible(one.set_point_pu) or one.band_pu < 0 for one in regulators],
        "has a set point far from 1, or a negative band",
        "give both per unit, such as 1.02 and 0.0167",
    )
    yield (
        "regulator",
        [
            not (one.step > 0 and -1 < one.lowest * one.step <= 0 <= one.highest * one.step < 1)
            for one in regulators
        ],
        "has impossible taps",
        "give a step per unit, such as 0.00625, and positions that include 0",
    )
    yield (
        "generator",
        [one.kind not in DEVICE_KINDS for one in feeder.generators],
        "is of an unknown kind",
        f"write one of {', '.join(DEVICE_KINDS)}",
    )
    yield (
        "generator",
        [not (one.p_min_kw <= one.p_max_kw and one.q_min_kvar <= one.q_max_kvar) for one in generators],
        "has a minimum above its maximum, or a limit that is not a number",
        "correct its limits",
    )
    yield (
        "generator",
        [
            not np.isfinite(
                [one.p_kw, one.q_kvar, one.cost_per_mwh or 0, one.cost_per_mw2h, one.fixed_cost_per_h]
            ).all()
            or one.cost_per_mw2h < 0
            or (one.voltage_pu is not None and _implausible(one.voltage_pu))
            for one in generators
        ],
        "has an impossible output, voltage or cost",
        "give finite numbers, a voltage near 1 p.u. and a quadratic cost of at least 0",
    )
    yield (
        "generator",
        [bool(one.blocks) and not _blocks_rise(one) for one in generators],
        "has blocks that do not rise in power and cost",
        "list them from the cheapest up, and give the cost above the last as cost_per_mwh",
    )
    yield (
        "generator",
        [one.store is not None and not _store_is_sound(one.store) for one in generators],
        "is a battery with an impossible charge or efficiency",
        "give a capacity above 0, a first charge between the least and that, and an efficiency up to 100%",
    )


def _with_grid(feeder: Feeder) -> tuple[ExistingGenerator, ...]:
    return (*feeder.generators, feeder.grid) if feeder.grid else feeder.generators


def _store_is_sound(store: EnergyStore) -> bool:
    charged = 0 <= store.min_kwh <= store.initial_kwh <= store.capacity_kwh < np.inf
    rated = store.inverter_kva is None or store.inverter_kva > 0
    return charged and rated and store.capacity_kwh > 0 and 0 < store.round_trip_efficiency <= 1


def _blocks_rise(generator: ExistingGenerator) -> bool:
    up_to_kw, costs = zip(*generator.blocks, strict=True)
    steps = np.diff(np.array([*costs, generator.cost_per_mwh], float))
    return bool(np.isfinite(generator.blocks).all() and (np.diff(up_to_kw) > 0).all() and (steps >= 0).all())


@dataclass(frozen=True)
class SlackSource:
    bus: int
    voltage_pu: float
    angle_deg: float = 0.0


def tidy(
    feeder: Feeder,
    sources: Sequence[SlackSource],
    locate: Locate,
    notes: list[str],
    *,
    islands_allowed: bool,
    merge_below_pu: float = LEAST_IMPEDANCE_PU,
) -> Feeder:
    """Check and repair `feeder`, whose slack is the first of `sources`, and add to `notes` what was done.

    With `islands_allowed`, load that no source reaches is left out. Otherwise it is a fault.
    """
    feeder = _join_sources(feeder, sources, notes)
    check_feeder(feeder, locate)
    file = locate("bus", feeder.slack)[0]
    feeder = _drop_unreached(feeder, locate, notes, islands_allowed)
    feeder = _merge_short_branches(feeder, merge_below_pu, notes)
    if feeder.size < 2:
        problem = "no branch with an impedance leads away from the source"
        raise refuse(file, "", problem, "check the source bus, and that the branches at it are closed")
    feeder = _cancel_shifts(feeder)
    names = iter(made_unique([one.name for one in feeder.generators]))
    return replace(
        feeder,
        branches=replace(feeder.branches, name=tuple(made_unique(feeder.branches.name))),
        generators=tuple(replace(one, name=next(names)) for one in feeder.generators),
    )


def _join_sources(feeder: Feeder, sources: Sequence[SlackSource], notes: list[str]) -> Feeder:
    """Tie further sources to the first by ideal transformers, which keeps every voltage and flow."""
    first = sources[0]
    # A source without a branch feeds nothing. In a table it is most likely a row of totals.
    wired = {*feeder.branches.start.tolist(), *feeder.branches.end.tolist()} - {first.bus}
    others = list({source.bus: source for source in sources if source.bus in wired}.values())
    if not others:
        return feeder
    names, buses = feeder.buses.name, [source.bus for source in others]
    ties = make_branches(
        [f"source {names[bus]}" for bus in buses],
        [first.bus] * len(others),
        buses,
        r_pu=0.0,
        x_pu=0.0,
        ratio=[first.voltage_pu / source.voltage_pu if source.voltage_pu else np.nan for source in others],
        shift_deg=[first.angle_deg - source.angle_deg for source in others],
    )
    lowest, highest = feeder.buses.voltage_min_pu.copy(), feeder.buses.voltage_max_pu.copy()
    lowest[buses] = highest[buses] = np.nan
    notes.append(
        f"The sources at buses {listed(names[bus] for bus in [first.bus, *buses])} act as one substation, "
        "with one wholesale price. Each keeps its voltage."
    )
    return replace(feeder.with_voltage_limits(lowest, highest), branches=append(feeder.branches, ties))


def _drop_unreached(feeder: Feeder, locate: Locate, notes: list[str], islands_allowed: bool) -> Feeder:
    island = components(feeder.size, feeder.branches.start, feeder.branches.end)
    dead = island != island[feeder.slack]
    if not dead.any():
        return feeder
    buses = feeder.buses
    used = (buses.load_kw != 0) | (buses.load_kvar != 0)
    used[[one.bus for one in feeder.generators]] = True
    if (stranded := np.flatnonzero(dead & used)).size and not islands_allowed:
        raise refuse(
            *locate("bus", int(stranded[0])),
            f"the feeder has an island: no closed branch connects the source {buses.name[feeder.slack]!r} to "
            f"the load or generation at bus {listed(buses.name[bus] for bus in stranded)}",
            "add or close a branch to the island, or remove its buses",
        )
    generators = [one.name for one in feeder.generators if dead[one.bus]]
    names = listed(buses.name[bus] for bus in np.flatnonzero(dead))
    notes.append(
        f"Left out, since no source reaches them: buses {names}, "
        f"with {buses.load_kw[dead].sum():,.1f} kW of load"
        + (f" and the generators {listed(generators)}." if generators else ".")
    )
    return rehome(feeder, np.where(dead, NOWHERE, np.arange(feeder.size)))


def _merge_short_branches(feeder: Feeder, below_pu: float, notes: list[str]) -> Feeder:
    """Merge the ends of closed switches. A short branch that does more than join gets an impedance."""
    branches, buses = feeder.branches, feeder.buses
    plain = (
        (np.hypot(branches.r_pu, branches.x_pu) < below_pu)
        & (branches.ratio == 1)
        & (branches.shift_deg == 0)
        & np.isinf(branches.rating_kva)
        & (buses.base_kv[branches.start] == buses.base_kv[branches.end])
    )
    plain[[one.branch for one in feeder.regulators]] = False
    if plain.any():
        feeder = _merge(feeder, plain)
        merged = [name for name in buses.name if name in feeder.aliases]
        notes.append(
            f"Merged into a neighbour at no impedance, and still known by name: buses {listed(merged)}."
        )
    branches = feeder.branches
    short = np.hypot(branches.r_pu, branches.x_pu) < LEAST_IMPEDANCE_PU
    if short.any():
        names = listed(select(branches, short).name)
        notes.append(f"Given {LEAST_IMPEDANCE_PU:g} p.u. of reactance in place of none: branches {names}.")
    if (negative := branches.r_pu < -LEAST_IMPEDANCE_PU).any():
        notes.append(f"The resistance is negative in branches {listed(select(branches, negative).name)}.")
    x_pu = np.where(short, LEAST_IMPEDANCE_PU, branches.x_pu)
    return replace(feeder, branches=replace(branches, x_pu=x_pu))


def _merge(feeder: Feeder, across: Bools) -> Feeder:
    """Merge the ends of these branches. A group keeps its bus nearest the source, and its tightest limits."""
    branches, buses = feeder.branches, feeder.buses
    group = components(feeder.size, branches.start[across], branches.end[across])
    order, _ = walk(feeder.size, branches.start, branches.end, feeder.slack)
    home = order[np.unique(group[order], return_index=True)[1]][group]
    lowest, highest = buses.voltage_min_pu.copy(), buses.voltage_max_pu.copy()
    np.fmax.at(lowest, home, buses.voltage_min_pu)
    np.fmin.at(highest, home, buses.voltage_max_pu)
    aliases = {name: int(home[bus]) for name, bus in feeder.aliases.items()}
    aliases |= {name: int(home[bus]) for bus, name in enumerate(buses.name) if home[bus] != bus}
    return rehome(replace(feeder.with_voltage_limits(lowest, highest), aliases=aliases), home)


def _cancel_shifts(feeder: Feeder) -> Feeder:
    """Measure each angle from its no-load value, so that only a shift around a loop remains.

    No flow changes, and a power flow can start flat behind a 150-degree transformer.
    """
    branches = feeder.branches
    if not branches.shift_deg.any():
        return feeder
    drop: dict[tuple[int, int], float] = {}
    for start, end, shift in zip(branches.start, branches.end, branches.shift_deg, strict=True):
        drop[start, end], drop[end, start] = shift, -shift
    order, parent = walk(feeder.size, branches.start, branches.end, feeder.slack)
    angle = np.zeros(feeder.size)
    for bus in order[1:]:
        angle[bus] = angle[parent[bus]] - drop[parent[bus], bus]
    left = (branches.shift_deg - angle[branches.start] + angle[branches.end] + 180) % 360 - 180
    return replace(feeder, branches=replace(branches, shift_deg=left.round(10) + 0.0))
