"""The feeder as a scenario wants it: balanced or by phase, scaled and rated."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.feeder import ExistingGenerator, Feeder
from feedermarket.dno.network.unbalanced.ratings import with_amperes, with_branch_ratings
from feedermarket.dno.network.unbalanced.scaling import in_parallel, with_source_voltage
from feedermarket.formats.feeders import BUNDLED, read_feeder
from feedermarket.formats.feeders.outline import outline
from feedermarket.scenario.building.naming import Directory, Roster
from feedermarket.scenario.schema.consistency import PHASES
from feedermarket.scenario.schema.findings import Findings, Key
from feedermarket.scenario.schema.network import FeederSection
from feedermarket.scenario.schema.values import shown

SOURCE: Key = ("feeder", "source")


def load_feeder(section: FeederSection, network: object | None, findings: Findings) -> Feeder | None:
    """The scaled feeder, from `network` if one is given; None if it cannot be read."""
    if findings.doubts(SOURCE):
        return None
    with findings.reading(SOURCE):
        imported = read_feeder(section.source if network is None else network)
        feeder = imported.feeder
        if network is not None or section.source not in BUNDLED:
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
        if not section.file_generators:
            feeder = replace(feeder, generators=())
        if not section.file_ratings:
            unrated = np.full(len(feeder.branches.name), np.inf)
            feeder = replace(feeder, branches=replace(feeder.branches, rating_kva=unrated))
            if circuit := feeder.circuit:
                feeder = replace(
                    feeder, circuit=with_amperes(circuit, np.full(len(circuit.conductors.node), np.inf))
                )
        return scaled(feeder, section.capacity_scale)
    findings.doubt(SOURCE)
    return None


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
    )


def _scaled_generator(generator: ExistingGenerator, scale: float) -> ExistingGenerator:
    powers = ("p_kw", "q_kvar", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")
    changes = {name: getattr(generator, name) * scale for name in powers}
    return replace(generator, cost_per_mw2h=generator.cost_per_mw2h / scale, **changes)


def with_ratings(feeder: Feeder, section: FeederSection, roster: Roster, findings: Findings) -> Feeder:
    if not section.ratings:
        return feeder
    branches = feeder.branches
    directory = Directory("branch", {name: index for index, name in enumerate(branches.name)}, findings)
    joining: dict[frozenset[int | None], list[int]] = defaultdict(list)
    for index, ends in enumerate(zip(branches.start.tolist(), branches.end.tolist(), strict=True)):
        joining[frozenset(ends)].append(index)
    rated: dict[int, float] = {}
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
            rated[branch] = rating.rating_kva
    rating_kva = branches.rating_kva.copy()
    rating_kva[list(rated)] = list(rated.values())
    by_name, circuit = {branches.name[at]: kva for at, kva in rated.items()}, None
    if roster.phases:
        circuit = with_branch_ratings(feeder, by_name)
    elif feeder.circuit:
        with suppress(ArithmeticError, RuntimeError):  # A balanced run can do without a singular circuit.
            circuit = with_branch_ratings(outline(feeder), by_name)
    return replace(feeder, branches=replace(branches, rating_kva=rating_kva), circuit=circuit)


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
