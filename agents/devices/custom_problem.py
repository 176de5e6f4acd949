"""A user's problem for one slot: compiled once, and then solved at many prices."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.convex.solving import ACCURACY, TOLERANCES
from feedermarket.agents.devices.custom_call import Call
from feedermarket.messages.arrays import Floats
from feedermarket.messages.horizon import Window
from feedermarket.messages.units import KW_PER_MW

PROBE_SHARE = 1e-3
"""Slopes are taken over the price step that moves a free agent by this share of its rated power.

A longer step would cross more kinks, and a shorter one would magnify the solver's error.
"""

GENTLE_SHARE = 0.02
"""A slope below this share of a free agent's is lost in that error, so it is taken again over a step that is
sized by the prices. If it is then no longer gentle, that step crossed a kink, and the first one stands."""


class Statement(NamedTuple):
    """A call as the market sees it."""

    call: Call
    share: cp.Variable
    """The offer in each step of the window, over the rated power."""
    welfare: cp.Expression
    constraints: list[cp.Constraint]


class Plan(NamedTuple):
    """It is kept with its utility, since the user's own variables, on which that may depend, are not."""

    offer_kw: Floats
    """By step of the window."""
    p_kw: Floats
    """As the user's function sees it, like the next."""
    utility: Floats
    next_state: Floats
    welfare: float


class CustomProblem:
    def __init__(self, statement: Statement, window: Window) -> None:
        self.statement, self._lengths = statement, window.lengths
        call = statement.call
        self._spec, self._error, self._blamed = call.spec, call.error, call.blamed

        # The objective is in rated power times a price per MWh, so its terms are of the size of prices.
        price = cp.Parameter(len(window))
        welfare = statement.welfare * KW_PER_MW / (window.slot_hours * self._spec.rated_kw)
        self._problem = cp.Problem(cp.Minimize(-welfare - price @ statement.share), statement.constraints)
        if self._problem.is_mixed_integer():
            raise self._error("it has integer or boolean variables", "let them be continuous")
        if any(parameter.value is None for parameter in self._problem.parameters() if parameter is not price):
            raise self._error("one of its parameters has no value", "use plain numbers")
        # Each step's own number, as its price, shows where cvxpy has put that step's power.
        price.value = np.arange(1.0, price.size + 1)
        marked = self._compile()[0]["c"].copy()
        price.value = np.zeros(price.size)
        self._data, self._chain, self._inverse = self._compile()
        self._columns = np.argsort(self._data["c"] - marked)[-price.size :]

    def best(self, price: Floats, proximal_weight: float, anchor_kw: Floats) -> Plan:
        """The plan with the greatest profit less the anchor's pull."""
        data = self._anchored(proximal_weight)
        solution = self._solve(data, price + proximal_weight * anchor_kw / self._spec.rated_kw)
        with self._blamed("its solution cannot be read"):
            self._problem.unpack_results(solution, self._chain, self._inverse)
        call, share, welfare, _ = self.statement
        offer_kw = self._spec.rated_kw * np.asarray(share.value).clip(-1, 1)
        return Plan(offer_kw, *call.values(), float(np.asarray(welfare.value)))

    def slope(self, price: Floats, proximal_weight: float, anchor_kw: Floats, plan_kw: Floats) -> Floats:
        """A `Response`'s at the best plan, by finite differences, held to what a convex agent can have."""
        data, rated_kw = self._anchored(proximal_weight), self._spec.rated_kw
        pulled, steepest = price + proximal_weight * anchor_kw / rated_kw, rated_kw / proximal_weight

        def difference(direction: Floats, step: float) -> Floats:
            shares = np.array(self._solve(data, pulled + step * direction).x)[self._columns]
            return (rated_kw * shares - plan_kw) / step

        level, slope = np.abs(price).max(), np.empty((len(price), len(price)))
        for row, direction in enumerate(np.eye(len(price))):
            slope[row] = difference(direction, PROBE_SHARE * proximal_weight)
            if slope[row, row] < GENTLE_SHARE * steepest and proximal_weight < level:
                longer = difference(direction, PROBE_SHARE * level)
                if longer[row] < GENTLE_SHARE * steepest:
                    slope[row] = longer
        slope *= np.sqrt(self._lengths / self._lengths[:, None])
        values, vectors = np.linalg.eigh((slope + slope.T) / 2)
        return vectors * values.clip(0, steepest) @ vectors.T

    def _compile(self) -> tuple[Any, Any, Any]:
        with self._blamed("cvxpy cannot compile its problem"):
            return self._problem.get_problem_data(cp.CLARABEL, solver_opts={})

    def _anchored(self, proximal_weight: float) -> dict[str, Any]:
        pull = np.zeros(len(self._data["c"]))
        pull[self._columns] = proximal_weight * self._lengths
        curvature = sparse.diags_array(pull, format="csc")
        return self._data | {"P": curvature + self._data["P"] if "P" in self._data else curvature}

    def _solve(self, data: dict[str, Any], price: Floats) -> Any:
        cost = data["c"].copy()
        cost[self._columns] -= price * self._lengths
        attempts = [dict.fromkeys(ACCURACY, tolerance) for tolerance in TOLERANCES]
        # Large costs that add up to nearly nothing, as for a held plan, leave a gap in proportion to them.
        attempts.append(attempts[-1] | {"tol_gap_abs": TOLERANCES[-1] * max(np.abs(cost).max(), 1.0)})
        for accuracy in attempts:
            with self._blamed("Clarabel cannot take its problem"):
                solution = self._chain.solve_via_data(self._problem, data | {"c": cost}, solver_opts=accuracy)
            status = str(solution.status)
            if status in ("Solved", "AlmostSolved"):
                return solution
        if status.endswith("PrimalInfeasible"):
            problem = f"no plan within ±{self._spec.rated_kw:g} kW meets its constraints"
            past = "applied_kw" if self._spec.initial_state is None else "state"
            raise self._error(problem, f"loosen them, allow for what `{past}` holds, or raise rated_kw")
        if status.endswith("DualInfeasible"):
            raise self._error("its utility is unbounded", "give each of its own variables bounds")
        raise self._error(f"Clarabel stopped with {status}", "scale its variables and constraints to near 1")
