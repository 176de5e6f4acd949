"""Broken limits in words: what failed, where, by how much, and what would help."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feedermarket.dno.clearing import LimitKind, Violation
from feedermarket.dno.network.constraints import LIMITS, SUBSTATION_SIDES, Kind, Margins
from feedermarket.dno.network.model import Network
from feedermarket.dno.offers import Offers
from feedermarket.dno.pricing.working_set import WorkingSet, limit_tolerance
from feedermarket.dno.rules import Rules
from feedermarket.dno.states import HIGH_STATE, LOW_STATE

NAMED = 5
"""How many of the worst violations of each kind are named. A long lateral can break one at every bus."""

_WHEN = {HIGH_STATE: "at their offers", LOW_STATE: "at the bottom of their bands"}
_LESS_OUTPUT = "let generators go lower, by their p_min_kw or renewable.curtail"


def find_violations(
    slot: int, network: Network, margins: Margins, working: WorkingSet, rules: Rules, offers: Offers
) -> tuple[Violation, ...]:
    """The applied slot's violations. An imbalance counts only where its price stands at the cap."""
    silent = int((~offers.responsive).sum())
    bound_kw = float(offers.p_kw[0, 0]) if offers.responsive[0] else 0.0
    capped, tolerance = working.rows[working.capped & (working.rows.column == 0)], rules.balance_tolerance
    found = [
        _imbalance(network, kind, excess, bound_kw)
        for kind, excess in enumerate(margins.at.balance_kva[:, 0].tolist())
        if kind in capped.kind and abs(excess) > tolerance * rules.nominal_kw
    ]
    found = [*_broken(network, margins, 0, rules), *found]
    note = f" Silent agents, held at their last offers whatever the price: {silent}." if silent else ""
    violations = [replace(each, message=f"Slot {slot}: {each.message}{note}") for each in found]
    for state in margins.linearisation.states.outer:
        known = {each.kind for each in violations}
        violations += [
            replace(each, message=f"Slot {slot}: with renewable units {_WHEN[state]}, {each.message}{note}")
            for each in _broken(network, margins, state, rules)
            if each.kind not in known
        ]
    return tuple(violations)


def _broken(network: Network, margins: Margins, column: int, rules: Rules) -> Iterator[Violation]:
    if not margins.linearisation.flow.solved[column]:
        # Other limits would be judged on figures that mean nothing.
        yield _collapse(network, margins, column)
        return
    for kind in LIMITS:
        excess = margins.excess(kind)[:, column]
        broken = np.flatnonzero(excess > limit_tolerance(kind, rules))
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        if kind == Kind.LINE and (limits := network.limits).line_phases:  # A conductor is rated at both ends.
            names = [f"{limits.line_names[each]}.{limits.line_phases[each]}" for each in broken]
            broken = broken[np.sort(np.unique(names, return_index=True)[1])]
        for element in broken[:NAMED].tolist():
            if kind == Kind.SUBSTATION:
                side = SUBSTATION_SIDES[element]
                yield _imbalance(network, int(np.abs(side).argmax()), float(-side.sum() * excess[element]))
            else:
                describe = _overload if kind == Kind.LINE else _voltage
                yield describe(margins, kind, element, float(excess[element]), len(broken))


def _collapse(network: Network, margins: Margins, column: int) -> Violation:
    around = margins.linearisation
    voltage_pu = around.own_margins.at.voltage_pu[:, column]
    bus = around.limits.point_names[int(np.abs(voltage_pu - 1).argmax())]
    beyond_kw = (margins.injection_kva - around.flow.injection_kva)[:, 0, column]
    net_kw = float(np.delete(beyond_kw, network.substation).sum())
    advice = "Lower the demand, add generation near that bus"
    if net_kw > 0:
        advice = _LESS_OUTPUT.capitalize()
    message = (
        f"the offers have no AC power flow, as the voltage collapses near bus {bus}; a flow exists with "
        f"{abs(net_kw):.1f} kW less {'generation' if net_kw > 0 else 'demand'}. {advice}, or raise "
        "feeder.capacity_scale."
    )
    return Violation("collapse", bus, abs(net_kw), "kW", message)


def _imbalance(network: Network, kind: int, excess: float, bound_kw: float = 0.0) -> Violation:
    """Describe an imbalance. `bound_kw` is the substation's offer, which at the price cap is its limit."""
    bus = network.limits.point_names[network.substation]
    name: LimitKind
    if kind == Kind.REACTIVE_BALANCE:
        name, unit = "reactive", "kvar"
        problem = f"reactive power is {abs(excess):.1f} kvar {'over' if excess > 0 else 'short'}"
        verb, key = ("Lower", "q_min_kvar") if excess > 0 else ("Raise", "q_max_kvar")
        advice = f"{verb} substation.{key}, or a generator's {key}"
    elif excess < 0:
        name, unit, problem = "shortage", "kW", f"supply is {-excess:.1f} kW short of demand"
        advice = "Raise the substation's import limit, substation.import_max_kw, or add generation or storage"
        if bound_kw < 0:
            advice = _obliged("export", -bound_kw, "import_max_kw")
    else:
        name, unit, problem = "surplus", "kW", f"supply is {excess:.1f} kW over demand"
        advice = f"Raise the substation's export limit, substation.export_max_kw, or {_LESS_OUTPUT}"
        if bound_kw > 0:
            advice = _obliged("import", bound_kw, "export_max_kw")
    message = f"{problem} at the substation, bus {bus}, with the price at its cap. {advice}."
    return Violation(name, bus, abs(excess), unit, message)


def _obliged(way: str, least_kw: float, key: str) -> str:
    return (
        f"The feeder's file gives the substation a least {way} of {least_kw:.1f} kW. Set substation.{key} to "
        "replace it, or feeder.file_substation to false"
    )


def _voltage(margins: Margins, kind: Kind, bus: int, excess: float, count: int) -> Violation:
    limits = margins.linearisation.limits
    where, phase = limits.point_names[bus], limits.point_phases[bus] if limits.point_phases else ""
    name: LimitKind
    if kind == Kind.UNDERVOLTAGE:
        name, word, limit = "undervoltage", "below", limits.voltage_min_pu[bus]
        advice = "Add generation or reactive supply near it, lower the demand there"
    else:
        name, word, limit = "overvoltage", "above", limits.voltage_max_pu[bus]
        advice = f"Let a generator near it absorb reactive power, {_LESS_OUTPUT}"
    message = (
        f"{_phase_of(phase)}bus {where} is {excess:.2g} p.u. {word} its limit of "
        f"{limit:.4g} p.u.{_among(count, 'phases' if phase else 'buses')} {advice}, or widen "
        "feeder.voltage_pu."
    )
    return Violation(name, where, excess, "p.u.", message, phase)


def _overload(margins: Margins, _: Kind, place: int, excess: float, count: int) -> Violation:
    limits = margins.linearisation.limits
    line, rating = limits.line_names[place], float(limits.rating_kva[place])
    phase, unit, elements = "", "kVA", "lines"
    if limits.line_phases:
        phase, unit, elements = limits.line_phases[place], "A", "conductors"
        rating /= float(limits.kva_per_ampere[place])
    message = (
        f"{_phase_of(phase)}line {line} carries {excess * rating:.1f} {unit} more than its "
        f"rating of {rating:.1f} {unit}.{_among(count, elements)} Raise the rating, or balance the demand "
        "beyond it with generation or storage."
    )
    return Violation("line", line, excess * rating, unit, message, phase)


def _phase_of(phase: str) -> str:
    return "the neutral of " if phase == "n" else f"phase {phase} of " if phase else ""


def _among(count: int, elements: str) -> str:
    return f" It is one of {count} such {elements}." if count > 1 else ""
