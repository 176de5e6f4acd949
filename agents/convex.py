"""What the agents' cvxpy problems share: bounded powers, and solving. The fast path never imports this."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.errors import AgentError
from feedermarket.messages.arrays import Floats, Ints

ACCURACY = ("tol_gap_abs", "tol_gap_rel", "tol_feas")

TOLERANCES = (1e-12, 1e-10, 1e-8)
"""The accuracies to try in turn, down to Clarabel's default. A plan that nearly ties needs the tightest."""

TIGHT = dict.fromkeys(ACCURACY, TOLERANCES[0]) | {f"reduced_{name}": 1e-9 for name in ACCURACY}
"""The settings of the first try. If it stalls, its answer counts only if it beats the default accuracy."""


class Powers:
    """A vector of powers `base + unit * y`, in kW. It has a variable y only where `unit` is above zero."""

    def __init__(self, base: Floats, unit: Floats) -> None:
        self.base, self.unit = base, unit
        self.free = np.flatnonzero(unit > 0)
        self.variable = cp.Variable(len(self.free)) if len(self.free) else None

    def combined(self, weights: sparse.csr_array) -> cp.Expression:
        """Return `weights @ powers`, as one sparse product."""
        constant = cp.Constant(weights @ self.base)
        if self.variable is None:
            return constant
        return weights[:, self.free] @ sparse.diags_array(self.unit[self.free]) @ self.variable + constant

    def within(self, lowest: Floats, highest: Floats) -> list[cp.Constraint]:
        """Return the constraints that keep the powers between bounds, leaving out infinite bounds."""
        constraints: list[cp.Constraint] = []
        for sign, bound in ((-1, lowest), (1, highest)):
            limit = (bound - self.base)[self.free] / self.unit[self.free]
            finite = np.flatnonzero(np.isfinite(limit))
            if self.variable is not None and len(finite):
                bounded = self.variable if len(finite) == len(limit) else self.variable[finite]
                constraints.append(sign * bounded <= sign * limit[finite])
        return constraints

    def squared_distance(self, centre: Floats, weight: Floats) -> cp.Expression:
        """Return Σ weight (power - centre)²."""
        fixed = cp.Constant(np.sum(weight * (self.base - centre) ** 2 * (self.unit == 0)))
        if self.variable is None or not (weighed := np.flatnonzero(weight[self.free] > 0)).size:
            return fixed
        free = self.free[weighed]
        apart = self.variable[weighed] - (centre - self.base)[free] / self.unit[free]
        return fixed + (weight[free] * self.unit[free] ** 2) @ cp.square(apart)

    def value(self) -> Floats:
        powers = self.base.copy()
        if self.variable is not None:
            powers[self.free] += self.unit[self.free] * np.asarray(self.variable.value)
        return powers


def summing(group: Ints, groups: int, weight: Floats | float = 1.0) -> sparse.csr_array:
    """Return the matrix that adds each element, times its weight, to its group."""
    elements = np.arange(len(group))
    return sparse.csr_array((weight * np.ones(len(group)), (group, elements)), shape=(groups, len(group)))


def try_to_maximise(objective: cp.Expression, constraints: list[cp.Constraint], **settings: float) -> bool:
    """Give the variables their best values, and return whether Clarabel found them."""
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
    """Solve the named agent's problem, less accurately if need be, or raise an AgentError."""
    attempts = [TIGHT, *(dict.fromkeys(ACCURACY, tolerance) for tolerance in TOLERANCES[1:])]
    if not any(try_to_maximise(objective, constraints, **settings) for settings in attempts):
        raise AgentError(f"Agent {name!r}: Clarabel did not solve its problem. Fix: use `solver: fast`.")
