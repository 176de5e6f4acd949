"""Running Clarabel, with Newton's method for logarithmic utilities, and telling a solution from a failure.

Stated exactly, each appliance's logarithm takes an exponential cone, and Clarabel stalls short of a solution
on the 150,000 of one IEEE 123 slot. It solves quadratic objectives of that size reliably. So each logarithm
is replaced by its second-order expansion about the last solution, until that solution stands still.
"""

import time
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from scipy import sparse

from feedermarket.central.grid import CentralNetwork

CentralStatus = Literal["optimal", "inaccurate", "infeasible", "time_limit", "failed"]

MARGINAL_UTILITY_ERROR = 1e-3
"""The worst appliance's relative error at which Newton's method stops. Nearly all others are then exact."""

NEWTON_STEPS = 30
"""The most steps of Newton's method. Each about doubles a use that is far too low, so this is ample."""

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
"""Clarabel's settings for the early steps, whose solutions only say where to expand next."""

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


class Logarithms:
    """A term `weight @ log1p(use)`, with a use that is affine in one vector, and never negative."""

    def __init__(self, term: MulExpression) -> None:
        self._weight, self._use = np.asarray(term.args[0].value), term.args[1].args[0]
        (self._variable,) = self._use.variables()
        self._variable.value = np.zeros(self._variable.shape)
        self._offset = np.asarray(self._use.value)
        gradient = self._use.grad[self._variable]
        self._matrix = sparse.csr_array(gradient if sparse.issparse(gradient) else np.atleast_2d(gradient)).T
        # From below, Newton's method never overshoots a logarithm's optimum.
        self._about = np.maximum(self._offset, 0)

    def expansion(self) -> cp.Expression:
        """The term's second-order expansion, without its constant, which moves no optimum."""
        marginal = self._weight / (1 + self._about)
        curvature = marginal / (1 + self._about)
        linear = (marginal + curvature * (self._about - self._offset)) @ self._matrix
        hessian = self._matrix.T @ sparse.diags_array(curvature / 2) @ self._matrix
        return linear @ self._variable - cp.quad_form(self._variable, hessian, assume_PSD=True)

    def recentre(self) -> float:
        """Expand about the solution from now on. Returns the worst relative error in marginal utility."""
        before, self._about = self._about, np.maximum(np.asarray(self._use.value), 0)
        return float(np.max(((self._about - before) / (1 + before)) ** 2))


def find_logarithms(expressions: Iterable[Any]) -> dict[int, Logarithms]:
    """The logarithmic terms, by the id of each. A logarithm that is written in another way stays an exact
    cone."""
    found = {}
    for expression in expressions:
        if isinstance(expression, MulExpression) and isinstance(expression.args[1], cp.log1p):
            found[id(expression)] = Logarithms(expression)
        else:
            found |= find_logarithms(expression.args)
    return found


def _expanded(expression: Any, logarithms: dict[int, Logarithms]) -> cp.Expression:
    if id(expression) in logarithms:
        return logarithms[id(expression)].expansion()
    if not expression.args:
        return expression
    return expression.copy([_expanded(part, logarithms) for part in expression.args])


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
        objective = cp.Maximize(_expanded(welfare, logarithms) - network.curvature)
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
