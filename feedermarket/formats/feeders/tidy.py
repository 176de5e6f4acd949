"""From a network as it was read to one that can be solved: one source, connected, no zero impedance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feedermarket.dno.network.feeder import Feeder
from feedermarket.errors import refuse
from feedermarket.formats.feeders.arrays import (
    NOWHERE,
    append,
    components,
    make_branches,
    rehome,
    select,
    walk,
)
from feedermarket.formats.feeders.checks import Locate, check_feeder, made_unique
from feedermarket.formats.feeders.imported import listed
from feedermarket.messages.arrays import Bools

LEAST_IMPEDANCE_PU = 1e-8
"""Below this the power flow loses its precision."""
SHORT_PU = 1e-10
"""In a circuit, rounding alone leaves watts at the ends of a shorter element."""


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
    """Each group keeps the name of its bus nearest the source, and its tightest voltage limits."""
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
