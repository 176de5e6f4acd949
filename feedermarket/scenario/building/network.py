"""The feeder as a scenario wants it: scaled, rated, and with a voltage band."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from feedermarket.dno.network.feeder import ExistingGenerator, Feeder
from feedermarket.dno.network.nominal import NominalFlow, nominal_flow
from feedermarket.formats.feeders import BUNDLED, read_feeder
from feedermarket.messages.arrays import Floats
from feedermarket.scenario.building.naming import Directory, Roster
from feedermarket.scenario.schema.findings import Findings, Key
from feedermarket.scenario.schema.network import FeederSection
from feedermarket.scenario.schema.values import shown

SOURCE: Key = ("feeder", "source")

USUAL_BAND_PU = (0.95, 1.05)
"""Range A of ANSI C84.1."""
BAND_MARGIN_PU = 0.01
"""Room for a regulator's dead band, and for households that do not draw in the file's exact proportions."""
LOW_VOLTAGE_KV = 1.0
"""Above this, a feeder serves so many households that their chance peaks even out."""
LOAD_LEVELS = (0.1, 0.4, 0.7, 1.0)
"""Shares of nominal load, from night to peak. Switched devices can put an extreme voltage between the two."""


def load_feeder(section: FeederSection, network: object | None, findings: Findings) -> Feeder | None:
    """The scaled feeder, from `network` if one is given; None if it cannot be read."""
    if findings.doubts(SOURCE):
        return None
    with findings.reading(SOURCE):
        imported = read_feeder(section.source if network is None else network)
        feeder = imported.feeder
        if network is not None or section.source not in BUNDLED:
            findings.notes += imported.notes
        if section.slack_voltage_pu is not None:
            feeder = replace(feeder, slack_voltage_pu=section.slack_voltage_pu)
        if not section.file_generators:
            feeder = replace(feeder, generators=())
        if not section.file_ratings:
            unrated = np.full(len(feeder.branches.name), np.inf)
            feeder = replace(feeder, branches=replace(feeder.branches, rating_kva=unrated))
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
    return replace(feeder, branches=replace(branches, rating_kva=rating_kva))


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


def with_voltage_band(
    feeder: Feeder, band: tuple[float, float] | None, sag_pu: Floats, notes: list[str]
) -> Feeder:
    """`sag_pu` is how far chance peaks of demand may lower each voltage, which a default band allows for."""
    if band is not None:
        lowest, highest = np.full(feeder.size, band[0]), np.full(feeder.size, band[1])
        return replace(feeder, buses=replace(feeder.buses, voltage_min_pu=lowest, voltage_max_pu=highest))
    buses = feeder.buses
    # The slack bus has no limit, and MATPOWER cases often pin its band to a point.
    unset = (np.arange(feeder.size) == feeder.slack) | (buses.voltage_min_pu >= buses.voltage_max_pu)
    lowest = np.where(unset | np.isnan(buses.voltage_min_pu), USUAL_BAND_PU[0], buses.voltage_min_pu)
    highest = np.where(unset | np.isnan(buses.voltage_max_pu), USUAL_BAND_PU[1], buses.voltage_max_pu)
    feeder = replace(feeder, buses=replace(buses, voltage_min_pu=lowest, voltage_max_pu=highest))
    flows = [nominal_flow(feeder, level) for level in LOAD_LEVELS]
    if not flows[-1].solved:
        notes.append(
            "The feeder has no AC power flow at its own nominal load. Check its loads and impedances."
        )
    return _widened(feeder, [flow for flow in flows if flow.solved], sag_pu, notes)


def _widened(feeder: Feeder, flows: list[NominalFlow], sag_pu: Floats, notes: list[str]) -> Feeder:
    limited = np.arange(feeder.size) != feeder.slack
    if not flows or not limited.any():
        return feeder
    voltages = np.array([flow.voltage_pu for flow in flows])[:, limited]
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
        notes.append(
            f"The voltage band was widened {' and '.join(changes)} p.u., since the feeder's own power flow "
            f"spans {voltages.min():.3f} to {voltages.max():.3f} p.u{peaks}. "
            "Set feeder.voltage_pu to choose a band."
        )
    return replace(feeder, buses=replace(feeder.buses, voltage_min_pu=lowest, voltage_max_pu=highest))
