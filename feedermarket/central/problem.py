"""The paper's centralized problem: the greatest welfare that the agents and the network allow."""

import time
import warnings
from dataclasses import dataclass
from typing import Literal

import cvxpy as cp
import numpy as np

from agents.host import Host
from dno.clearing import Positions
from feedermarket.central.cone import cone_network
from feedermarket.central.grid import grid_at, selector
from feedermarket.central.linear import linear_network, voltage_sum_sensitivity
from messages.arrays import Floats
from scenarios.case import Case

CentralStatus = Literal["optimal", "inexact", "inaccurate", "infeasible", "time_limit", "failed"]

KW_PER_MW = 1000.0


@dataclass(frozen=True)
class Optimum:
    """Arrays are buses by slots, and money is summed over the horizon."""

    welfare: float
    """Utility less supply cost less the risk term."""
    supply_cost: float
    active_per_mwh: Floats
    reactive_per_mvarh: Floats
    penalty_per_mwh: Floats
    voltage_pu: Floats


@dataclass(frozen=True)
class CentralSolution:
    status: CentralStatus
    note: str
    """A sentence on any status but `optimal`."""
    optimum: Optimum | None
    """There is one for `optimal`, and for `inexact`, where it is the relaxation's."""
    seconds: float
    """Stating, compiling and solving."""
    solver_seconds: float
    """Clarabel's part of that."""


def solve_central(
    case: Case, host: Host, slot: int, positions: Positions, time_limit_s: float | None = None
) -> CentralSolution:
    """Solve from `slot` to the end of the day. `host` holds every agent, and has begun that slot."""
    started = time.perf_counter()
    rules, base_kw = case.rules, case.rules.nominal_kw
    grid = grid_at(case.feeder, positions, case.horizon.slots - slot, base_kw)
    network = linear_network(grid, rules.polygon_sides) if rules.model == "linear" else cone_network(grid)
    penalty = rules.risk_weight * voltage_sum_sensitivity(grid) * KW_PER_MW / base_kw
    mwh_per_kw = case.horizon.slot_hours / KW_PER_MW

    fleets = host.convex_problems()
    placed = [(selector(case.buses[fleet.addresses], case.feeder.size).T, fleet) for fleet in fleets]
    active = network.p_drawn == sum(at @ fleet.p_kw for at, fleet in placed) / base_kw
    reactive = network.q_drawn == sum(at @ fleet.q_kvar for at, fleet in placed) / base_kw
    at_risk_kw = sum(at @ fleet.renewable_at_risk_kw for at, fleet in placed)
    welfare = sum(fleet.welfare for fleet in fleets) - mwh_per_kw * cp.sum(cp.multiply(penalty, at_risk_kw))
    private = [constraint for fleet in fleets for constraint in fleet.constraints]
    # In this unit of money the balance's multipliers are prices per MWh.
    problem = cp.Problem(
        cp.Maximize(welfare / (base_kw * mwh_per_kw)), [active, reactive, *network.constraints, *private]
    )

    status, note, solver_seconds = _solve(problem, time_limit_s)
    optimum = None
    if status == "optimal":
        optimum = Optimum(
            welfare=float(welfare.value),
            supply_cost=float(cp.sum([cp.Constant(0.0), *(fleet.cost for fleet in fleets)]).value),
            active_per_mwh=np.asarray(active.dual_value),
            reactive_per_mvarh=np.asarray(reactive.dual_value),
            penalty_per_mwh=penalty,
            voltage_pu=network.voltage_pu(),
        )
        if reason := network.inexactness():
            status, note = "inexact", f"The cone relaxation is not exact: {reason}."
    return CentralSolution(status, note, optimum, time.perf_counter() - started, solver_seconds)


def _solve(problem: cp.Problem, time_limit_s: float | None) -> tuple[CentralStatus, str, float]:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=cp.CLARABEL, time_limit=time_limit_s or np.inf)
    except cp.SolverError as error:
        return "failed", f"Clarabel failed: {error}", time.perf_counter() - started
    seconds = problem.solver_stats.solve_time or 0.0
    if problem.status == cp.OPTIMAL:
        return "optimal", "", seconds
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return "infeasible", "No dispatch meets every limit, so the central problem has no solution.", seconds
    if problem.status == cp.USER_LIMIT:
        return "time_limit", "The central solve hit its time limit.", seconds
    return "inaccurate", f"Clarabel ended with the status {problem.status}.", seconds
