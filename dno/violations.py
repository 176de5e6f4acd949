"""Broken limits in words: what failed, where, by how much, and what would help."""

from dataclasses import replace

import numpy as np

from feedermarket.dno.clearing import LimitKind, Violation
from feedermarket.dno.network.constraints import LIMITS, Kind, Margins
from feedermarket.dno.network.model import Network
from feedermarket.dno.pricing.working_set import WorkingSet, limit_tolerance
from feedermarket.dno.rules import Rules

NAMED = 5
"""Of each kind, this many of the worst are named. A long lateral can break one limit at every bus."""


def find_violations(
    slot: int, network: Network, margins: Margins, working: WorkingSet, rules: Rules, silent: int
) -> tuple[Violation, ...]:
    """Of the applied slot. An imbalance counts only where its price stands at the cap."""
    found = []
    if not margins.linearisation.flow.solved[0]:
        found.append(_collapse(slot, margins))
    capped = working.rows[working.capped & (working.rows.slot == 0)]
    for kind in (Kind.ACTIVE_BALANCE, Kind.REACTIVE_BALANCE):
        if (
            kind in capped.kind
            and abs(margins.at.balance_kva[kind, 0]) > rules.balance_tolerance * rules.nominal_kw
        ):
            found.append(_imbalance(slot, network, margins, kind))
    for kind in LIMITS:
        excess = margins.excess(kind)[:, 0]
        broken = np.flatnonzero(excess > limit_tolerance(kind, rules))
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        if kind == Kind.LINE and (limits := network.limits).line_phases:  # A conductor is rated at both ends.
            names = [f"{limits.line_names[each]}.{limits.line_phases[each]}" for each in broken]
            broken = broken[np.sort(np.unique(names, return_index=True)[1])]
        for element in broken[:NAMED]:
            describe = _overload if kind == Kind.LINE else _voltage
            found.append(describe(slot, margins, kind, int(element), float(excess[element]), len(broken)))
    note = f" Silent agents, held at their last offers whatever the price: {silent}." if silent else ""
    return tuple(replace(each, message=each.message + note) for each in found)


def _collapse(slot: int, margins: Margins) -> Violation:
    flow = margins.linearisation.flow
    voltage_pu = flow.extrapolate(flow.injection_kva).voltage_pu[:, 0]
    bus = margins.linearisation.limits.point_names[int(np.abs(voltage_pu - 1).argmax())]
    amount = float(np.abs((margins.injection_kva - flow.injection_kva)[:, 0, 0].sum()))
    message = (
        f"Slot {slot}: the offers have no AC power flow, as the voltage collapses near bus {bus}; a flow "
        f"exists with {amount:.1f} kW less. This slot's voltages and flows are extrapolated from there. "
        "Lower the demand, add generation near that bus, or raise feeder.capacity_scale."
    )
    return Violation("collapse", bus, amount, "kW", message)


def _imbalance(slot: int, network: Network, margins: Margins, kind: Kind) -> Violation:
    bus, excess = network.limits.point_names[network.substation], float(margins.at.balance_kva[kind, 0])
    name: LimitKind
    if kind == Kind.REACTIVE_BALANCE:
        name, unit, advice = "reactive", "kvar", "Widen the reactive limits of the substation or a generator"
        problem = f"reactive power is {abs(excess):.1f} kvar {'over' if excess > 0 else 'short'}"
    elif excess < 0:
        name, unit, advice = (
            "shortage",
            "kW",
            "Raise the substation's import limit, or add generation or storage",
        )
        problem = f"supply is {-excess:.1f} kW short of demand"
    else:
        name, unit, advice = "surplus", "kW", "Raise the substation's export limit, or lower must-run output"
        problem = f"supply is {excess:.1f} kW over demand"
    message = f"Slot {slot}: {problem} at the substation, bus {bus}, with the price at its cap. {advice}."
    return Violation(name, bus, abs(excess), unit, message)


def _voltage(slot: int, margins: Margins, kind: Kind, bus: int, excess: float, count: int) -> Violation:
    limits = margins.linearisation.limits
    where, phase = limits.point_names[bus], limits.point_phases[bus] if limits.point_phases else ""
    name: LimitKind
    if kind == Kind.UNDERVOLTAGE:
        name, word, limit = "undervoltage", "below", limits.voltage_min_pu[bus]
        advice = "Add generation or reactive supply near it, lower the demand there"
    else:
        name, word, limit = "overvoltage", "above", limits.voltage_max_pu[bus]
        advice = "Let a generator near it absorb reactive power, lower must-run output there"
    message = (
        f"Slot {slot}: {_phase_of(phase)}bus {where} is {excess:.2g} p.u. {word} its limit of "
        f"{limit:.4g} p.u.{_among(count, 'phases' if phase else 'buses')} {advice}, or widen "
        "feeder.voltage_pu."
    )
    return Violation(name, where, excess, "p.u.", message, phase)


def _overload(slot: int, margins: Margins, _: Kind, place: int, excess: float, count: int) -> Violation:
    limits = margins.linearisation.limits
    line, rating = limits.line_names[place], float(limits.rating_kva[place])
    phase, unit, elements = "", "kVA", "lines"
    if limits.line_phases:
        phase, unit, elements = limits.line_phases[place], "A", "conductors"
        rating /= float(limits.kva_per_ampere[place])
    message = (
        f"Slot {slot}: {_phase_of(phase)}line {line} carries {excess * rating:.1f} {unit} more than its "
        f"rating of {rating:.1f} {unit}.{_among(count, elements)} Raise the rating, or balance the demand "
        "beyond it with generation or storage."
    )
    return Violation("line", line, excess * rating, unit, message, phase)


def _phase_of(phase: str) -> str:
    return "the neutral of " if phase == "n" else f"phase {phase} of " if phase else ""


def _among(count: int, elements: str) -> str:
    return f" It is one of {count} such {elements}." if count > 1 else ""
