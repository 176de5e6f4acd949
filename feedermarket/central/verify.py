"""The market against the central solution, slot by slot from the same state."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from feedermarket.agents.host import Host
from feedermarket.central.problem import Optimum, solve_central
from feedermarket.central.solving import CentralStatus
from feedermarket.dno.clearing import Clearing, Status
from feedermarket.errors import refuse
from feedermarket.hosting.inline_market import InlineMarket, precompile
from feedermarket.messages.arrays import Floats
from feedermarket.messages.units import KW_PER_MW
from feedermarket.scenario.case import Case
from feedermarket.slot_loop import SlotLoop

LEAST_PRICE_PER_MWH = 1.0
"""Errors are relative to no less than this price, and to no less than the nominal load's cost at it."""


@dataclass(frozen=True)
class SlotCheck:
    slot: int
    welfare_gap: float | None
    """The absolute difference in welfare, over the central supply cost. None if not comparable."""
    price_error: float | None
    """The largest difference in active price at any bus, phase or step, over the mean absolute price."""
    market_seconds: float
    central_seconds: float
    central_solver_seconds: float
    rounds: int
    market_status: Status
    central_status: CentralStatus
    note: str
    """What a reader must know to judge the figures; empty where they speak for themselves."""


def verify(
    case: Case, slots: Iterable[int] | None = None, time_limit_s: float | None = None
) -> list[SlotCheck]:
    """Run the case inline up to the last of `slots`, by default the first and the middle one."""
    count = case.horizon.slots
    wanted = set(slots or (0, count // 2))
    if outside := sorted(slot for slot in wanted if not 0 <= slot < count):
        problem = f"the day has no slot {', '.join(map(str, outside))}"
        raise refuse(case.name, "--slots", problem, f"choose slots from 0 to {count - 1}")
    precompile(case)
    market, checks = InlineMarket(case), []

    def check(clearing: Clearing) -> None:
        if clearing.slot in wanted:
            checks.append(_check(case, market.host, clearing, market.rounds_seconds, time_limit_s))

    market.on_cleared = check
    loop = SlotLoop(case, market)
    while loop.slot <= max(wanted):
        loop.step()
        loop.rows.clear()  # Those of a long run would fill the memory.
    return checks


def _check(
    case: Case, host: Host, clearing: Clearing, seconds: float, time_limit_s: float | None
) -> SlotCheck:
    central = solve_central(case, host, clearing.slot, clearing.positions, time_limit_s, near=clearing)
    gap = error = None
    notes = ["The market did not converge." if clearing.status == "not_converged" else "", central.note]
    if clearing.scarce.any():
        scarce = ", ".join(map(str, case.horizon.window(clearing.slot).edges[:-1][clearing.scarce]))
        notes.append(f"The market misses a limit at its price cap in slot {scarce}, so nothing is compared.")
        if central.optimum is not None:
            highest = np.abs(_prices(central.optimum)).max()
            notes.append(f"The central solution meets every limit, at prices of up to {highest:.0f} per MWh.")
    elif central.optimum is not None:
        gap = welfare_gap(case, host, clearing, central.optimum)
        error = price_error(clearing, central.optimum)
        notes += _caveats(case, clearing, central.optimum)
    return SlotCheck(
        slot=clearing.slot,
        welfare_gap=gap,
        price_error=error,
        market_seconds=seconds,
        central_seconds=central.seconds,
        central_solver_seconds=central.solver_seconds,
        rounds=len(clearing.rounds),
        market_status=clearing.status,
        central_status=central.status,
        note=" ".join(filter(None, notes)),
    )


def welfare_gap(case: Case, host: Host, clearing: Clearing, optimum: Optimum) -> float:
    """The relative gap in welfare of the plans that `host` last offered, with risk at the central β."""
    welfare, _ = host.planned_welfare()
    at_risk_kwh = clearing.risky_kw * case.horizon.window(clearing.slot).hours
    welfare -= np.vdot(optimum.agent_penalty_per_mwh, at_risk_kwh) / KW_PER_MW
    return float(abs(welfare - optimum.welfare) / max(abs(optimum.supply_cost), _least_cost(case, clearing)))


def price_error(clearing: Clearing, optimum: Optimum) -> float:
    market = clearing.at_phases if len(optimum.phase_active_per_mwh) else clearing
    level = max(np.abs(_prices(optimum)).mean(), LEAST_PRICE_PER_MWH)
    return float(np.abs(market.active_per_mwh - _prices(optimum))[~optimum.undetermined].max() / level)


def _prices(optimum: Optimum) -> Floats:
    """Active prices per MWh, by phase where there are phases: a bus's mean would hide errors that cancel."""
    return optimum.phase_active_per_mwh if len(optimum.phase_active_per_mwh) else optimum.active_per_mwh


def _least_cost(case: Case, clearing: Clearing) -> float:
    hours = float(case.horizon.window(clearing.slot).hours.sum())
    return LEAST_PRICE_PER_MWH * hours * case.rules.nominal_kw / KW_PER_MW


def _caveats(case: Case, clearing: Clearing, optimum: Optimum) -> list[str]:
    caveats = []
    if abs(optimum.supply_cost) < (least := _least_cost(case, clearing)):
        caveats.append(
            f"The supply cost, {optimum.supply_cost:.3g}, is too near zero to divide by, so the gap is over "
            f"{least:.3g}: the nominal load at {LEAST_PRICE_PER_MWH:g} per MWh."
        )
    if np.abs(_prices(optimum)).mean() < LEAST_PRICE_PER_MWH:
        caveats.append(f"Prices are near zero, so their error is over {LEAST_PRICE_PER_MWH:g} per MWh.")
    if optimum.undetermined.any():
        caveats.append(
            "A voltage limit binds on a dead end with no agent. Its prices are not unique, and are left out."
        )
    if clearing.silent.any():
        caveats.append("Some agents did not answer the last round, and the central problem knows no links.")
    return caveats
