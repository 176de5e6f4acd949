"""Running Clarabel, and telling a solution from a failure."""

import time
import warnings
from typing import Any, Literal

import cvxpy as cp

from feedermarket.central.grid import CentralNetwork
from feedermarket.central.logarithms import Logarithms, expanded

CentralStatus = Literal["optimal", "inaccurate", "infeasible", "time_limit", "failed"]

MARGINAL_UTILITY_ERROR = 1e-3
"""The worst appliance's, at which Newton's method stops. Nearly all others are then exact."""

NEWTON_STEPS = 30
"""A step about doubles a use that is far too low, so this is ample for any energy in kWh."""

ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"static_regularization_constant": 1e-7, "equilibrate_enable": False},
    {"equilibrate_enable": False},
    {"static_regularization_constant": 1e-7},
    {"static_regularization_constant": 1e-6},
)
"""Clarabel's settings, tried in turn. All aim at its tolerances of 1e-8.

Thousands of free voltages and flows need more than its default regularisation. The problem comes scaled,
and scaling it again does harm, except perhaps to a user's own agent.
"""

ROUGH = ATTEMPTS[0] | {"iterative_refinement_enable": False, "tol_gap_rel": 1e-5, "tol_feas": 1e-5}
"""For the early steps, whose solutions only say where to expand next."""

ENOUGH = {"reduced_tol_gap_abs": 1e-5, "reduced_tol_gap_rel": 1e-7, "reduced_tol_feas": 1e-8}
"""What a solve that stalls must have reached. The absolute gap is per MWh of nominal load, so it is at most a
tenth of a welfare gap of 1e-4, and at usual prices below a thousandth of it."""

NOTES: dict[CentralStatus, str] = {
    "optimal": "",
    "inaccurate": "The central solve stopped short of its tolerances, so it cannot judge the market.",
    "infeasible": "No dispatch meets every limit, so the central problem has no solution.",
    "time_limit": "The central solve hit its time limit.",
    "failed": "Clarabel could not solve the central problem, which says nothing about the market.",
}


def maximise(
    welfare: cp.Expression,
    constraints: list[cp.Constraint],
    network: CentralNetwork,
    logarithms: dict[int, Logarithms],
    deadline: float,
) -> tuple[CentralStatus, float]:
    """The status, and Clarabel's own seconds. `deadline` is on `time.perf_counter`."""
    seconds, rough = 0.0, bool(logarithms)
    for _ in range(NEWTON_STEPS):
        objective = cp.Maximize(expanded(welfare, logarithms) - network.curvature)
        problem = cp.Problem(objective, constraints + network.constraints)
        for settings in (ROUGH, *ATTEMPTS) if rough else ATTEMPTS:
            status, spent = _attempt(problem, settings, deadline)
            seconds += spent
            if status not in ("inaccurate", "failed"):
                break
        if status != "optimal":
            # Tangent planes that admit no solution prove nothing about the AC problem.
            return "failed" if network.tightened and status == "infeasible" else status, seconds
        error = max((terms.recentre() for terms in logarithms.values()), default=0)
        # Newton's method squares the error, so the step after one this near can be the last.
        near = error**2 <= MARGINAL_UTILITY_ERROR
        if not rough and not network.tighten() and error <= MARGINAL_UTILITY_ERROR:
            return status, seconds
        rough = rough and not near
    return "inaccurate", seconds


def _attempt(problem: cp.Problem, settings: dict[str, Any], deadline: float) -> tuple[CentralStatus, float]:
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    if (seconds_left := deadline - time.perf_counter()) <= 0:
        return "time_limit", 0.0
    solution = chain.solve_via_data(
        problem, data, solver_opts=settings | ENOUGH | {"time_limit": seconds_left}
    )
    statuses: dict[str, CentralStatus] = {
        "Solved": "optimal",
        "AlmostSolved": "optimal",
        "InsufficientProgress": "inaccurate",
        "MaxIterations": "inaccurate",
        "PrimalInfeasible": "infeasible",
        "MaxTime": "time_limit",
    }
    status = statuses.get(str(solution.status), "failed")
    if status == "optimal":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.unpack_results(solution, chain, inverse)
    return status, solution.solve_time
