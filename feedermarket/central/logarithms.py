"""Newton's method for the appliances' logarithmic utilities.

Stated exactly, each takes an exponential cone, and Clarabel stalls short of a solution on the 150,000 of one
IEEE 123 slot. It solves quadratic objectives of that size reliably. So each logarithm is replaced by its
second-order expansion, about the last solution, until that solution stands still.
"""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from scipy import sparse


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
        """Without its constant, which moves no optimum."""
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
    """By the id of each term. A logarithm that is written in another way stays an exact cone."""
    found = {}
    for expression in expressions:
        if isinstance(expression, MulExpression) and isinstance(expression.args[1], cp.log1p):
            found[id(expression)] = Logarithms(expression)
        else:
            found |= find_logarithms(expression.args)
    return found


def expanded(expression: Any, logarithms: dict[int, Logarithms]) -> cp.Expression:
    if id(expression) in logarithms:
        return logarithms[id(expression)].expansion()
    if not expression.args:
        return expression
    return expression.copy([expanded(part, logarithms) for part in expression.args])
