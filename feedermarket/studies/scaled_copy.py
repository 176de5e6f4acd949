"""A smaller copy of a case, for a central solve that could not take all its households."""

from dataclasses import replace
from typing import Any, TypeVar

from feedermarket.agents.specs import (
    AgentSpec,
    AggregatorSpec,
    Conventional,
    GeneratorSpec,
    StorageSpec,
    SubstationSpec,
)
from feedermarket.scenario.building.network import scaled
from feedermarket.scenario.case import Case

Part = TypeVar("Part", bound=Any)

_LIMITS = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")


def households_of(case: Case) -> int:
    return sum(spec.households for spec in case.agents if isinstance(spec, AggregatorSpec))


def scaled_copy(case: Case, share: float) -> Case:
    """Every power, admittance and count of households times `share`, so prices and voltages stay alike."""
    rules = case.rules
    return replace(
        case,
        feeder=scaled(case.feeder, share),
        rules=replace(rules, nominal_kw=rules.nominal_kw * share, risk_weight=rules.risk_weight * share),
        agents=tuple(_agent(spec, share) for spec in case.agents),
    )


def _times(part: Part, factor: float, *names: str) -> Part:
    given = [name for name in names if getattr(part, name) is not None]
    return replace(part, **{name: getattr(part, name) * factor for name in given})


def _unit(unit: Conventional, share: float) -> Conventional:
    blocks, (p_kw, q_kvar) = tuple(_times(each, share, "up_to_kw") for each in unit.blocks), unit.opening_kva
    unit = replace(unit, blocks=blocks, opening_kva=(p_kw * share, q_kvar * share))
    return _times(_times(unit, share, *_LIMITS, "fixed_cost_per_h"), 1 / share, "cost_per_mw2h")


def _agent(spec: AgentSpec, share: float) -> AgentSpec:
    if isinstance(spec, AggregatorSpec):
        households = max(round(spec.households * share), min(spec.households, 1))
        return replace(_times(spec, share, "fixed_kw", "fixed_kvar"), households=households)
    if isinstance(spec, GeneratorSpec):
        band = ("capacity_kw", "lowest_kw", "highest_kw", "actual_kw", "inverter_kva")
        return replace(
            spec,
            conventional=spec.conventional and _unit(spec.conventional, share),
            renewable=spec.renewable and _times(spec.renewable, share, *band),
        )
    if isinstance(spec, SubstationSpec):
        return replace(spec, supply=_unit(spec.supply, share), rated_kw=spec.rated_kw * share)
    assert isinstance(spec, StorageSpec), "a scenario file holds no agent of the user's own"
    return _times(
        spec, share, "capacity_kwh", "power_kw", "initial_kwh", "min_kwh", "final_kwh", "inverter_kva"
    )
