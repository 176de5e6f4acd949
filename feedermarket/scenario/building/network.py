"""The feeder as a scenario wants it: balanced or by phase, scaled and rated."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.feeder import ExistingGenerator, Feeder, Following
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.dno.network.retreat import NoPowerFlow
from feedermarket.dno.network.unbalanced.ratings import with_amperes, with_branch_amperes, with_branch_ratings
from feedermarket.dno.network.unbalanced.scaling import in_parallel, with_source_voltage
from feedermarket.formats.feeders import BUNDLED, read_feeder
from feedermarket.formats.feeders.agreement import CHECK_UNITS
from feedermarket.formats.feeders.imported import listed
from feedermarket.formats.feeders.outline import outline
from feedermarket.formats.feeders.summary import overloads
from feedermarket.scenario.building.naming import Directory, Roster
from feedermarket.scenario.schema.consistency import PHASES
from feedermarket.scenario.schema.findings import Findings, Key
from feedermarket.scenario.schema.network import FeederSection, RatingSection
from feedermarket.scenario.schema.values import shown

SOURCE: Key = ("feeder", "source")
_SAME_LEVEL = 0.01
"""Base voltages that differ by a smaller share are one voltage level."""


def is_bundled(section: FeederSection, network: object | None) -> bool:
    return network is None and section.source in BUNDLED


def load_feeder(section: FeederSection, network: object | None, findings: Findings) -> Feeder | None:
    """The scaled feeder, from `network` if one is given; None if it cannot be read."""
    if findings.doubts(SOURCE):
        return None
    with findings.reading(SOURCE):
        imported = read_feeder(section.source if network is None else network)
        feeder = imported.feeder
        if not is_bundled(section, network):
            findings.notes += imported.notes_for(section.phases)
        if section.phases == "unbalanced":
            if feeder.circuit is None:
                findings.add(
                    PHASES, feeder.no_circuit.problem, f"{feeder.no_circuit.fix}, or choose balanced"
                )
                findings.doubt(SOURCE)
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
    findings.doubt(SOURCE)
    return None


def check_own_flow(feeder: Feeder, section: FeederSection, findings: Findings) -> None:
    """Refuse a balanced feeder with no flow. Ratings that the flow breaks stay, for the market to relieve."""
    try:
        over = overloads(feeder, nominal_flow(feeder))
    except NoPowerFlow:
        fix = f"{CHECK_UNITS}, and keep any generators that hold its voltage"
        findings.add(SOURCE, "the feeder has no power flow, even without load", fix)
        return
    if over and not section.ratings:
        findings.notes.append(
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


def with_ratings(feeder: Feeder, section: FeederSection, roster: Roster, findings: Findings) -> Feeder:
    if not section.ratings:
        return feeder
    branches, rated = feeder.branches, _rated_branches(feeder, section, roster, findings)
    kva = {branches.name[at]: each.rating_kva for at, (_, each) in rated.items() if each.rating_kva}
    amperes = {branches.name[at]: each.rating_a for at, (_, each) in rated.items() if each.rating_a}
    by_phase = None
    if roster.phases:
        by_phase = _rated_by_phase(feeder, kva, amperes)
    elif feeder.circuit:
        with suppress(ArithmeticError, RuntimeError):  # A balanced run can do without a singular circuit.
            by_phase = _rated_by_phase(outline(feeder), kva, amperes)
    rating_kva, is_current = branches.rating_kva.copy(), branches.rating_is_current.copy()
    for at, (key, rating) in rated.items():
        is_current[at] = bool(rating.rating_a or roster.phases)
        if rating.rating_a:
            rating_kva[at] = _kva_of_current(feeder, by_phase, at, rating.rating_a, key, findings)
        elif rating.rating_kva:
            rating_kva[at] = rating.rating_kva
    branches = replace(branches, rating_kva=rating_kva, rating_is_current=is_current)
    return replace(feeder, branches=branches, circuit=by_phase.circuit if by_phase else None)


def _rated_by_phase(outlined: Feeder, rating_kva: dict[str, float], rating_a: dict[str, float]) -> Feeder:
    """With the ratings in its circuit. Its branches hold what those in amperes come to."""
    outlined = replace(outlined, circuit=with_branch_ratings(outlined, rating_kva))
    return (
        outline(replace(outlined, circuit=with_branch_amperes(outlined, rating_a))) if rating_a else outlined
    )


def _kva_of_current(
    feeder: Feeder, by_phase: Feeder | None, branch: int, rating_a: float, key: Key, findings: Findings
) -> float:
    """At 1 p.u. A branch has three phases unless the circuit says otherwise."""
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
    findings.add((*key, "rating_a"), f"branch {shown(name)} {problem}", "give rating_kva instead")
    return math.inf


def _rated_branches(
    feeder: Feeder, section: FeederSection, roster: Roster, findings: Findings
) -> dict[int, tuple[Key, RatingSection]]:
    branches = feeder.branches
    directory = Directory("branch", {name: index for index, name in enumerate(branches.name)}, findings)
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
            buses = [roster.bus(name, (*key, "between")) for name in rating.between]
            branch = _only_branch(feeder, buses, joining[frozenset(buses)], (*key, "between"), findings)
        if branch in rated:
            findings.add(key, f"branch {shown(branches.name[branch])} is rated twice", "keep one rating")
        elif branch is not None:
            rated[branch] = key, rating
    return rated


def _only_branch(
    feeder: Feeder, buses: list[int | None], found: list[int], key: Key, findings: Findings
) -> int | None:
    branches, names = feeder.branches, feeder.buses.name
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(shown(branches.name[index]) for index in found)
        findings.add(key, f"{len(found)} branches join these buses", f"set `branch` to {choices} instead")
    elif buses[0] is not None and buses[1] is not None:
        near = [*branches.end[branches.start == buses[0]], *branches.start[branches.end == buses[0]]]
        problem = "no closed branch joins these buses"
        if buses[0] == buses[1]:
            problem = "these are one bus, or are joined by a switch that has no impedance"
        neighbours = ", ".join(shown(names[bus]) for bus in sorted(near))
        fix = f"the neighbours of {shown(names[buses[0]])} are {neighbours}"
        findings.add(key, problem, fix)
    return None
