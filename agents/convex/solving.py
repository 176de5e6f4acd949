"""Solving an agent's own problem with Clarabel."""

import warnings

import cvxpy as cp

from agents.errors import AgentError

ACCURACY = ("tol_gap_abs", "tol_gap_rel", "tol_feas")

TIGHT = dict.fromkeys(ACCURACY, 1e-12) | {f"reduced_{name}": 1e-9 for name in ACCURACY}
"""Nearly tied plans need far more than Clarabel's default accuracy, so it aims at 1e-12 and accepts 1e-9."""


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
    """The same for the agent of that name, at Clarabel's default accuracy if need be."""
    if not (try_to_maximise(objective, constraints, **TIGHT) or try_to_maximise(objective, constraints)):
        raise AgentError(f"Agent {name!r}: Clarabel did not solve its problem. Fix: use `solver: fast`.")
