"""Solving an agent's own problem with Clarabel."""

import warnings

import cvxpy as cp

from feedermarket.agents.errors import AgentError

ACCURACY = ("tol_gap_abs", "tol_gap_rel", "tol_feas")

TOLERANCES = (1e-12, 1e-10, 1e-8)
"""Tried in turn, down to Clarabel's default. A plan that is nearly tied with others needs the tightest."""

TIGHT = dict.fromkeys(ACCURACY, TOLERANCES[0]) | {f"reduced_{name}": 1e-9 for name in ACCURACY}
"""The first try. If it stalls, its answer counts only where it is better than the default's would be."""


def try_to_maximise(objective: cp.Expression, constraints: list[cp.Constraint], **settings: float) -> bool:
    """Give the variables their best values. Returns whether Clarabel found them."""
    problem = cp.Problem(cp.Maximize(objective), constraints)
    if not problem.variables():
        return True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(cp.CLARABEL, **settings)
    except cp.SolverError:
        return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def maximise(objective: cp.Expression, constraints: list[cp.Constraint], name: str) -> None:
    """The same for the agent of that name, less accurately if need be."""
    attempts = [TIGHT, *(dict.fromkeys(ACCURACY, tolerance) for tolerance in TOLERANCES[1:])]
    if not any(try_to_maximise(objective, constraints, **settings) for settings in attempts):
        raise AgentError(f"Agent {name!r}: Clarabel did not solve its problem. Fix: use `solver: fast`.")
