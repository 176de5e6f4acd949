"""Solving one agent's problem with Clarabel."""

import warnings

import cvxpy as cp

from agents.errors import AgentError

TOLERANCES = (1e-12, 1e-10, 1e-8)
"""Tried in turn, down to Clarabel's default. A plan that is nearly tied with others needs the tightest."""


def maximise(objective: cp.Expression, constraints: list[cp.Constraint], name: str) -> None:
    """Give the variables their best values, for the agent of that name."""
    problem = cp.Problem(cp.Maximize(objective), constraints)
    if not problem.variables():
        return
    for tolerance in TOLERANCES:
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, warm_start=False, **accuracy)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    raise AgentError(f"Agent {name!r}: Clarabel did not solve its problem. Fix: use `solver: fast`.")
