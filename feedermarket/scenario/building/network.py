"""The feeder as a scenario wants it: balanced or by phase, scaled, rated and with its voltage limits."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from feedermarket.dno.network.circuit import Connection, in_parallel, with_source_voltage
from feedermarket.dno.network.feeder import ExistingGenerator, Feeder, Following
from feedermarket.dno.network.nominal import nominal_circuit_flow, nominal_flow
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.dno.network.unbalanced.branches import (
    with_amperes,
    with_branch_amperes,
    with_branch_ratings,
)
from feedermarket.errors import InputError
from feedermarket.formats.feeders import BUNDLED, read_feeder
from feedermarket.formats.feeders.equivalent.outline import outline
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.nominal import overloads, solve
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.scenario.building.naming import AgentList, Directory
from feedermarket.scenario.schema.consistency import PHASES
from feedermarket.scenario.schema.faults import Faults, Key
from feedermarket.scenario.schema.supply import FeederSection, RatingSection
from feedermarket.scenario.schema.values import shown

SOURCE: Key = ("feeder", "source")
VOLTAGE: Key = ("feeder", "voltage_pu")
_SAME_LEVEL = 0.01
"""Base voltages that differ by a smaller share are one voltage level."""

USUAL_BAND_PU = (0.95, 1.05)
"""Range A of ANSI C84.1."""
BAND_MARGIN_PU = 0.01
"""Room for a regulator's dead band, and for households that do not draw in the file's exact proportions."""
LOW_VOLTAGE_KV = 1.0
"""Above this, a feeder serves so many households that their chance peaks even out."""
LOAD_LEVELS = (0.1, 0.4, 0.7, 1.0)
"""Shares of nominal load, from night to peak. Switched devices can put an extreme voltage between the two."""


def is_bundled(section: FeederSection, network: object | None) -> bool:
    return network is None and section.source in BUNDLED


def load_feeder(section: FeederSection, network: object | None, faults: Faults) -> Feeder | None:
    """The scaled feeder, from `network` if one is given; None if it cannot be read."""
    if faults.doubts(SOURCE):
        return None
    with faults.reading(SOURCE):
        imported = read_feeder(section.source if network is None else network)
        feeder = imported.feeder
        if not is_bundled(section, network):
            faults.notes += imported.notes_for(section.phases)
        if section.phases == "unbalanced":
            if feeder.circuit is None:
                faults.add(PHASES, feeder.no_circuit.problem, f"{feeder.no_circuit.fix}, or choose balanced")
                faults.doubt(SOURCE)
                return None
            feeder = outline(feeder)
        if section.slack_voltage_pu is not None:
            circuit = feeder.circuit and with_source_voltage(feeder.circuit, section.slack_voltage_pu)
            feeder = replace(feeder, slack_voltage_pu=section.slack_voltage_pu, circuit=circuit)
        if not section.file_ratings:
            unrated = np.full(len(feeder.branches.name), np.inf)
            branches = replace(feeder.branches, rating_kva=unrated, rating_is_current=np.isfinite(unrated))
            feeder = replace(feeder, branches=branches)
            if circuit := feeder.circuit:
                feeder = replace(
                    feeder, circuit=with_amperes(circuit, np.full(len(circuit.conductors.node), np.inf))
                )
        return scaled(feeder, section.capacity_scale)
    faults.doubt(SOURCE)
    return None


def check_own_flow(feeder: Feeder, section: FeederSection, faults: Faults) -> None:
    """Refuse a balanced feeder with no flow. Ratings that the flow breaks stay, for the market to relieve."""
    try:
        over = overloads(feeder, solve(feeder))
    except InputError as error:
        (fault,) = error.faults
        faults.add(SOURCE, fault.problem, f"{fault.fix}, and keep any generators that hold its voltage")
        return
    if over and not section.ratings:
        faults.notes.append(
            f"The feeder's own power flow overloads {listed(over)}. Their ratings hold: change them under "
            "feeder.ratings, or set feeder.file_ratings to false."
        )


def scaled(feeder: Feeder, scale: float) -> Feeder:
    """`scale` feeders in parallel, which have the voltages of one."""
    buses, branches = feeder.buses, feeder.branches
    return replace(
        feeder,
        buses=replace(
            buses,
            load_kw=buses.load_kw * scale,
            load_kvar=buses.load_kvar * scale,
            shunt_kw=buses.shunt_kw * scale,
            shunt_kvar=buses.shunt_kvar * scale,
        ),
        branches=replace(
            branches,
            r_pu=branches.r_pu / scale,
            x_pu=branches.x_pu / scale,
            charging_pu=branches.charging_pu * scale,
            rating_kva=branches.rating_kva * scale,
        ),
        regulators=tuple(
            replace(
                each,
                compensator_r_pu=each.compensator_r_pu / scale,
                compensator_x_pu=each.compensator_x_pu / scale,
            )
            for each in feeder.regulators
        ),
        capacitors=tuple(replace(each, kvar=each.kvar * scale) for each in feeder.capacitors),
        generators=tuple(_scaled_generator(each, scale) for each in feeder.generators),
        circuit=feeder.circuit and in_parallel(feeder.circuit, scale),
        grid=feeder.grid and _scaled_generator(feeder.grid, scale),
        profiled_loads=tuple(
            replace(
                each,
                load_kw=each.load_kw * scale,
                load_kvar=each.load_kvar * scale,
                follows=_scaled_following(each.follows, scale),
            )
            for each in feeder.profiled_loads
        ),
    )


def _scaled_generator(generator: ExistingGenerator, scale: float) -> ExistingGenerator:
    sizes = ("p_kw", "q_kvar", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "fixed_cost_per_h")
    changes = {name: getattr(generator, name) * scale for name in sizes}
    blocks = tuple((up_to_kw * scale, cost) for up_to_kw, cost in generator.blocks)
    return replace(
        generator,
        cost_per_mw2h=generator.cost_per_mw2h / scale,
        blocks=blocks,
        store=generator.store and generator.store.resized(scale, inverter=True),
        follows=generator.follows and _scaled_following(generator.follows, scale),
        **changes,
    )


def _scaled_following(follows: Following, scale: float) -> Following:
    return replace(follows, kw=follows.kw * scale, kvar=follows.kvar * scale)


def with_ratings(feeder: Feeder, section: FeederSection, agents: AgentList, faults: Faults) -> Feeder:
    if not section.ratings:
        return feeder
    branches, rated = feeder.branches, _rated_branches(feeder, section, agents, faults)
    kva = {branches.name[at]: each.rating_kva for at, (_, each) in rated.items() if each.rating_kva}
    amperes = {branches.name[at]: each.rating_a for at, (_, each) in rated.items() if each.rating_a}
    by_phase = None
    if agents.phases:
        by_phase = _rated_by_phase(feeder, kva, amperes)
    elif feeder.circuit:
        with suppress(ArithmeticError, RuntimeError):  # A balanced run can do without a singular circuit.
            by_phase = _rated_by_phase(outline(feeder), kva, amperes)
    rating_kva, is_current = branches.rating_kva.copy(), branches.rating_is_current.copy()
    for at, (key, rating) in rated.items():
        is_current[at] = bool(rating.rating_a or agents.phases)
        if rating.rating_a:
            rating_kva[at] = _kva_of_current(feeder, by_phase, at, rating.rating_a, key, faults)
        elif rating.rating_kva:
            rating_kva[at] = rating.rating_kva
    branches = replace(branches, rating_kva=rating_kva, rating_is_current=is_current)
    return replace(feeder, branches=branches, circuit=by_phase.circuit if by_phase else None)


def _rated_by_phase(outlined: Feeder, rating_kva: dict[str, float], rating_a: dict[str, float]) -> Feeder:
    """The feeder with the ratings in its circuit. Its branches hold the kVA of ratings in amperes."""
    outlined = replace(outlined, circuit=with_branch_ratings(outlined, rating_kva))
    return (
        outline(replace(outlined, circuit=with_branch_amperes(outlined, rating_a))) if rating_a else outlined
    )


def _kva_of_current(
    feeder: Feeder, by_phase: Feeder | None, branch: int, rating_a: float, key: Key, faults: Faults
) -> float:
    """The kVA of a current at 1 p.u. A branch has three phases unless the circuit says otherwise."""
    branches, name = feeder.branches, feeder.branches.name[branch]
    start_kv, end_kv = feeder.buses.base_kv[[branches.start[branch], branches.end[branch]]].tolist()
    if not math.isclose(start_kv, end_kv, rel_tol=_SAME_LEVEL):
        problem = f"joins {start_kv:.4g} kV to {end_kv:.4g} kV, so its two ends carry different currents"
    elif by_phase is None:
        return math.sqrt(3) * end_kv * rating_a
    elif name in by_phase.branches.name:
        return float(by_phase.branches.rating_kva[by_phase.branches.name.index(name)])
    else:
        problem = "is in the balanced model alone, and has no conductors in the feeder's circuit"
    faults.add((*key, "rating_a"), f"branch {shown(name)} {problem}", "give rating_kva instead")
    return math.inf


def _rated_branches(
    feeder: Feeder, section: FeederSection, agents: AgentList, faults: Faults
) -> dict[int, tuple[Key, RatingSection]]:
    branches = feeder.branches
    directory = Directory("branch", {name: index for index, name in enumerate(branches.name)}, faults)
    joining: dict[frozenset[int | None], list[int]] = defaultdict(list)
    for index, ends in enumerate(zip(branches.start.tolist(), branches.end.tolist(), strict=True)):
        joining[frozenset(ends)].append(index)
    rated: dict[int, tuple[Key, RatingSection]] = {}
    for index, rating in enumerate(section.ratings):
        key = ("feeder", "ratings", index)
        branch = None
        if rating.branch is not None:
            branch = directory.find(rating.branch, (*key, "branch"))
        elif rating.between is not None:
            buses = [agents.bus(name, (*key, "between")) for name in rating.between]
            branch = _only_branch(feeder, buses, joining[frozenset(buses)], (*key, "between"), faults)
        if branch in rated:
            faults.add(key, f"branch {shown(branches.name[branch])} is rated twice", "keep one rating")
        elif branch is not None:
            rated[branch] = key, rating
    return rated


def _only_branch(
    feeder: Feeder, buses: list[int | None], found: list[int], key: Key, faults: Faults
) -> int | None:
    branches, names = feeder.branches, feeder.buses.name
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(shown(branches.name[index]) for index in found)
        faults.add(key, f"{len(found)} branches join these buses", f"set `branch` to {choices} instead")
    elif buses[0] is not None and buses[1] is not None:
        near = [*branches.end[branches.start == buses[0]], *branches.start[branches.end == buses[0]]]
        problem = "no closed branch joins these buses"
        if buses[0] == buses[1]:
            problem = "these are one bus, or are joined by a switch that has no impedance"
        neighbours = ", ".join(shown(names[bus]) for bus in sorted(near))
        fix = f"the neighbours of {shown(names[buses[0]])} are {neighbours}"
        faults.add(key, problem, fix)
    return None


def with_voltage_band(feeder: Feeder, section: FeederSection, sag_pu: Floats, faults: Faults) -> Feeder:
    """`sag_pu` is how far chance peaks of demand may lower each voltage, which a default band allows for."""
    band, notes = section.voltage_pu, faults.notes
    if band == "file":
        return _with_file_limits(feeder, faults)
    if band is not None:
        lowest, highest = np.full(feeder.size, band[0]), np.full(feeder.size, band[1])
        return feeder.with_voltage_limits(lowest, highest)
    buses = feeder.buses
    # The slack bus has no limit, and MATPOWER cases often pin its band to a point.
    at_slack, pinned = np.arange(feeder.size) == feeder.slack, buses.voltage_min_pu >= buses.voltage_max_pu
    unset = at_slack | pinned
    if names := [buses.name[bus] for bus in np.flatnonzero(pinned & ~at_slack)]:
        notes.append(
            f"Not used: the voltage limits of buses {listed(names)}, which leave no room between them."
        )
    stated = bool((~unset & ~np.isnan([buses.voltage_min_pu, buses.voltage_max_pu])).any())
    lowest = np.where(unset | np.isnan(buses.voltage_min_pu), USUAL_BAND_PU[0], buses.voltage_min_pu)
    highest = np.where(unset | np.isnan(buses.voltage_max_pu), USUAL_BAND_PU[1], buses.voltage_max_pu)
    feeder = feeder.with_voltage_limits(lowest, highest)
    flows = [_own_voltages(feeder, level, section.phases == "unbalanced") for level in LOAD_LEVELS]
    if not flows[-1]:
        notes.append(
            "The feeder has no AC power flow at its own nominal load. Check its loads and impedances."
        )
    return _widened(feeder, [each for flow in flows for each in flow], sag_pu, stated, notes)


def _with_file_limits(feeder: Feeder, faults: Faults) -> Feeder:
    """A missing limit is the loosest of the others, so that a star point or the like adds none of its own."""
    buses, limited = feeder.buses, np.arange(feeder.size) != feeder.slack
    limits = np.where(limited, [buses.voltage_min_pu, buses.voltage_max_pu], np.nan)
    missing, choose = np.isnan(limits), "give a band such as [0.95, 1.05]"
    if missing.all():
        problem = "the feeder's file states no voltage limits, the substation's bus apart"
        faults.add(VOLTAGE, problem, f"state them in the file, {choose}, or leave the key out")
        return feeder
    loosest = np.array([np.fmin.reduce(limits[0]), np.fmax.reduce(limits[1])])
    loosest = np.where(np.isnan(loosest), USUAL_BAND_PU, loosest)
    lowest, highest = np.where(missing, loosest[:, None], limits)
    if names := [buses.name[bus] for bus in np.flatnonzero(limited & (lowest >= highest))]:
        problem = f"the file's limits leave no room between them at buses {listed(names)}"
        faults.add(VOLTAGE, problem, f"give these buses two limits that lie apart, or {choose}")
    for side, absent, limit in zip(("lower", "upper"), missing & limited, loosest, strict=True):
        if names := [buses.name[bus] for bus in np.flatnonzero(absent)]:
            faults.notes.append(
                f"Buses {listed(names)} have no {side} voltage limit in the file, and get {limit:g} p.u."
            )
    return feeder.with_voltage_limits(lowest, highest)


def _own_voltages(feeder: Feeder, load_scale: float, by_phase: bool) -> list[Floats]:
    """By bus: its voltage, or its lowest and its highest phase's. Nothing where there is no flow."""
    if not (by_phase and feeder.circuit):
        flow = nominal_flow(feeder, load_scale)
        return [flow.voltage_pu] if flow.solved else []
    exact = nominal_circuit_flow(feeder.circuit, feeder.generators, load_scale)
    lowest, highest = np.full((2, feeder.size), np.nan)
    np.fmin.at(lowest, exact.bus, exact.voltage_pu)
    np.fmax.at(highest, exact.bus, exact.voltage_pu)
    return [np.nan_to_num(each, nan=1.0) for each in (lowest, highest)] if exact.solved else []


def _widened(feeder: Feeder, flows: list[Floats], sag_pu: Floats, stated: bool, notes: list[str]) -> Feeder:
    """`stated` says that the file has limits of its own."""
    limited = np.arange(feeder.size) != feeder.slack
    if not flows or not limited.any():
        return feeder
    voltages = np.array(flows)[:, limited]
    lowest, highest = feeder.buses.voltage_min_pu, feeder.buses.voltage_max_pu
    # Small sags are left to demand response, and to the margin.
    sagging = (feeder.buses.base_kv < LOW_VOLTAGE_KV) & (sag_pu > BAND_MARGIN_PU)
    # Constant power draws more current at a lower voltage: v (v0 - v) = sag, down to the nose at v0 / 2.
    spare = np.maximum(voltages**2 / 4 - np.where(sagging, sag_pu, 0)[limited], 0)
    dips = voltages / 2 + np.sqrt(spare) - BAND_MARGIN_PU
    too_low = dips[dips < lowest[limited]]
    too_high = voltages[voltages + BAND_MARGIN_PU > highest[limited]]
    changes = []
    if too_low.size:
        floor = math.floor(1000 * too_low.min()) / 1000
        lowest = np.minimum(lowest, floor)
        changes.append(f"down to {floor:g}")
    if too_high.size:
        ceiling = math.ceil(1000 * (too_high.max() + BAND_MARGIN_PU)) / 1000
        highest = np.maximum(highest, ceiling)
        changes.append(f"up to {ceiling:g}")
    if changes:
        peaks = "., and small groups of households peak above their share" if sagging.any() else ""
        own = ", or to `file` to keep the file's own limits" if stated else ""
        notes.append(
            f"The voltage band was widened {' and '.join(changes)} p.u., since the feeder's own power flow "
            f"spans {voltages.min():.3f} to {voltages.max():.3f} p.u{peaks}. "
            f"Set feeder.voltage_pu to choose a band{own}."
        )
    return feeder.with_voltage_limits(lowest, highest)


@dataclass(frozen=True)
class LoadSites:
    """The places of the feeder's loads, by bus. A bus without a load has one site, on all its phases."""

    bus: Ints
    connection: tuple[Connection, ...]
    """Each site's connection, which is empty in a balanced case, where a site is a bus."""
    name: tuple[str, ...]
    """The name of each site's bus, with the connection where the bus has several."""
    load_kw: Floats
    load_kvar: Floats


def load_sites(feeder: Feeder, phases: Phases | None) -> LoadSites:
    buses = feeder.buses
    if phases is None:
        return LoadSites(
            np.arange(feeder.size), ((),) * feeder.size, buses.name, buses.load_kw, buses.load_kvar
        )
    sites = [
        (bus, connection, buses.name[bus] + f"-{phases.connection_name(connection)}" * (len(loads) > 1), kva)
        for bus, loads in enumerate(_loads_by_connection(phases))
        for connection, kva in (loads or {phases.of_bus[bus]: 0j}).items()
        if connection
    ]
    bus, connections, names, kva = zip(*sites, strict=True)
    return LoadSites(np.array(bus), connections, names, np.real(kva), np.imag(kva))


def _loads_by_connection(phases: Phases) -> list[dict[Connection, complex]]:
    """By bus, the kVA of the circuit's loads."""
    circuit, loads = phases.circuit, phases.circuit.loads
    found: list[dict[Connection, complex]] = [{} for _ in circuit.bus_names]
    pairs = list(map(phases.ordered, zip(loads.node.tolist(), loads.other.tolist(), strict=True)))
    firsts = np.flatnonzero(np.diff(loads.load, prepend=-1, append=-1)).tolist()
    for first, stop in pairwise(firsts):
        connection = tuple(sorted(pairs[first:stop], key=phases.name))
        at_bus = found[circuit.nodes.bus[connection[0][0]]]
        kva = complex(loads.kw[first:stop].sum(), loads.kvar[first:stop].sum())
        at_bus[connection] = at_bus.get(connection, 0j) + kva
    return [
        dict(sorted(at_bus.items(), key=lambda item: phases.connection_name(item[0]))) for at_bus in found
    ]
