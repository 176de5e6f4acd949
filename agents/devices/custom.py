"""Users' own agents in the market. Importing this module imports cvxpy.

In each slot, the user's function is called once and its answer is checked (`_Call`). Its problem is compiled
once, and solved at each round's prices (`_CustomProblem`). `_WholeRun` and `Rolling` carry the two kinds of
agent from slot to slot, and `CustomFleet` presents them to the host.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.convex import ACCURACY, TOLERANCES
from feedermarket.agents.devices.custom_agent import CustomAgentError
from feedermarket.agents.fleet import (
    Applied,
    Books,
    ConvexAgents,
    Fleet,
    Opening,
    Prices,
    Response,
    upper_triangle,
)
from feedermarket.agents.specs import CustomSpec
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import KW_PER_MW

SOLVED_DECIMALS = 9
"""The decimals of a solution that are kept. Further digits are the solver's noise."""

PROBE_SHARE = 1e-3
"""A slope is measured over the change of price that moves a free agent by this share of its rated power.

A larger change would cross more kinks, and a smaller one would magnify the solver's error.
"""

GENTLE_SHARE = 0.02
"""A slope below this share of a free agent's is lost in the solver's error.

It is measured again over a change that is sized by the prices. If it is then no longer gentle, that change
crossed a kink, and the first measurement stands.
"""

OPENING_WEIGHT = 1000.0
"""The first plan's proximal weight, per MWh. It is far above usual prices, so that plan is nearly idle."""

HOLD_PER_MWH = 10_000.0
"""The cost of leaving a plan that is held. A constraint instead would fail if the user's problem changed."""

FIRST_STEP_HOLD = 100.0
"""How much more firmly a plan's first step is held, since a silent agent is about to follow it."""


class _Call:
    """One call of a user's function, with its answer checked. Its errors name the agent and the slot."""

    def __init__(self, spec: CustomSpec, slot: int, size: int, *arguments: object) -> None:
        """Call the function with a `p_kw` of `size` elements, followed by `arguments`."""
        self.spec, self._slot = spec, slot
        self.share = cp.Variable(size)
        self.p_kw = spec.rated_kw * self.share
        with self.blamed("its problem raised an error"):
            answer = spec.problem(self.p_kw, *arguments)
        parts = ["utility", "[constraints]", *([] if spec.initial_state is None else ["next_state"])]
        if not (
            isinstance(answer, tuple) and len(answer) == len(parts) and isinstance(answer[1], list | tuple)
        ):
            raise self.error(f"its problem returned {type(answer).__name__}", f"return ({', '.join(parts)})")
        self.utility = self._checked_utility(answer[0], size)
        self.constraints = [*self._checked_constraints(answer[1]), self.share >= -1, self.share <= 1]
        self._next_state = self._checked_state(answer[2] if answer[2:] else [])

    def values(self) -> tuple[Floats, Floats, Floats]:
        """Return the power, the utility and the next state of the last solution."""
        p_kw = np.clip(np.asarray(self.p_kw.value), -self.spec.rated_kw, self.spec.rated_kw)
        with np.errstate(all="ignore"):
            parts = [np.asarray(part.value, np.float64).ravel() for part in self._next_state]
            next_state = np.concatenate([np.zeros(0), *parts])
            # Round first, since the square root of a solver's -1e-13 would be NaN.
            for variable in self.utility.variables():
                variable.value = variable.project(np.round(np.asarray(variable.value), SOLVED_DECIMALS))
            utility = np.asarray(self.utility.value, float)
        if not np.isfinite(utility).all():
            raise self.error(
                "its utility is not finite at its best plan", "keep log and the like away from 0"
            )
        if not np.isfinite(next_state).all():
            fix = "make it of numbers, p_kw and the variables in its constraints"
            raise self.error("its next state has no finite value at its best plan", fix)
        return p_kw, utility, next_state

    @contextmanager
    def blamed(self, problem: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), np.errstate(invalid="ignore"):
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                yield
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise self.error(f"{problem} ({cause})", "correct the function given as `problem`") from error

    def error(self, problem: str, fix: str) -> CustomAgentError:
        return CustomAgentError(f"Agent {self.spec.name!r}, slot {self._slot}: {problem}. Fix: {fix}.")

    def _checked_utility(self, utility: Any, size: int) -> cp.Expression:
        if np.isscalar(utility) and utility == 0:
            utility = np.zeros(size)
        if isinstance(utility, np.ndarray):
            utility = cp.Constant(utility)
        if not isinstance(utility, cp.Expression) or utility.size != size:
            raise self.error(
                f"its utility is not a cvxpy expression with {size} elements",
                "give one element for each of p_kw's, and do not sum them",
            )
        if not utility.is_concave():
            raise self.error("its utility is not concave", "follow cvxpy's DCP rules; a cost takes a minus")
        return cp.vec(utility, order="F")

    def _checked_constraints(self, constraints: Any) -> list[cp.Constraint]:
        for number, constraint in enumerate(constraints, 1):
            if not isinstance(constraint, cp.Constraint) or not constraint.is_dcp():
                raise self.error(
                    f"its constraint {number} is not a convex cvxpy constraint", "follow cvxpy's DCP rules"
                )
        return list(constraints)

    def _checked_state(self, state: Any) -> list[cp.Expression]:
        with self.blamed("its next state is not made of numbers or cvxpy expressions"):
            parts = [
                part if isinstance(part, cp.Expression) else cp.Constant(np.asarray(part, float))
                for part in (state if isinstance(state, list | tuple) else [state])
            ]
        size, wanted = sum(part.size for part in parts), len(self.spec.initial_state or ())
        if size != wanted:
            problem = f"its next state has {size} elements, and its initial_state has {wanted}"
            raise self.error(problem, "give the state after the first step alone")
        return parts


class _CustomStatement(NamedTuple):
    """A user's problem over the window's steps, as the market sees it."""

    call: _Call
    share: cp.Variable
    """The offer in each step of the window, as a share of the rated power."""
    welfare: cp.Expression
    constraints: list[cp.Constraint]


class _CustomPlan(NamedTuple):
    """A solution of a user's problem. It keeps its utility, as the user's own variables are not kept."""

    offer_kw: Floats
    """The power offered in each step of the window."""
    p_kw: Floats
    """The power as the user's function sees it, by slot or by step. `utility` has the same length."""
    utility: Floats
    next_state: Floats
    welfare: float


class _CustomProblem:
    """A user's problem for one slot, compiled once and then solved at many prices."""

    def __init__(self, statement: _CustomStatement, window: Window) -> None:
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
        # Pricing each step at its own number shows in which column cvxpy has put that step's power.
        price.value = np.arange(1.0, price.size + 1)
        marked = self._compile()[0]["c"].copy()
        price.value = np.zeros(price.size)
        self._data, self._chain, self._inverse = self._compile()
        self._columns = np.argsort(self._data["c"] - marked)[-price.size :]

    def best(self, price: Floats, proximal_weight: float, anchor_kw: Floats) -> _CustomPlan:
        """Return the plan with the greatest profit less the proximal term."""
        data = self._anchored(proximal_weight)
        solution = self._solve(data, price + proximal_weight * anchor_kw / self._spec.rated_kw)
        with self._blamed("its solution cannot be read"):
            self._problem.unpack_results(solution, self._chain, self._inverse)
        call, share, welfare, _ = self.statement
        offer_kw = self._spec.rated_kw * np.asarray(share.value).clip(-1, 1)
        return _CustomPlan(offer_kw, *call.values(), float(np.asarray(welfare.value)))

    def slope(self, price: Floats, proximal_weight: float, anchor_kw: Floats, plan_kw: Floats) -> Floats:
        """Return the slope at the best plan, (steps, steps), scaled as in a `Response`.

        It is found by finite differences, and then limited to what a convex agent can have.
        """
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


class _Member(Protocol):
    """One user's agent from slot to slot."""

    def begin(self, slot: int) -> tuple[_CustomProblem, _CustomPlan]:
        """Return the slot's problem, and the plan that is brought into the slot."""

    def close(self, slot: int, plan: _CustomPlan) -> None: ...

    def state(self) -> Floats: ...

    def restore(self, slot: int, state: Floats) -> None: ...


class _WholeRun:
    """A `CustomAgent`. It plans the run's remaining slots, and offers their means over the window's steps.

    Slots beyond the window have no price yet, so their plan is held. Beyond the run, the agent has no power.
    """

    def __init__(self, spec: CustomSpec, horizon: Horizon) -> None:
        self._spec, self._horizon = spec, horizon
        self._applied_kw = self._p_kw = self._utility = np.zeros(0)

    def begin(self, slot: int) -> tuple[_CustomProblem, _CustomPlan]:
        window, left = self._horizon.window(slot), self._horizon.slots - slot
        call = _Call(self._spec, slot, left, slot, self._applied_kw.copy(), window.slot_hours)
        statement = _as_stated(call)
        if slot == 0:
            opening = _opening(_CustomProblem(statement, Window(np.arange(left + 1), window.slot_hours)))
            self._p_kw, self._utility = opening.p_kw, opening.utility
        priced = min(left, window.lengths.sum())
        steps = np.arange(len(window)).repeat(window.lengths)[:priced]
        means = sparse.csr_array((1 / window.lengths[steps], (steps, np.arange(priced))), (len(window), left))
        if self._horizon.look_ahead_slots is not None:
            share = cp.Variable(len(window))
            statement = _CustomStatement(
                call, share, statement.welfare, [*call.constraints, share == means @ call.share]
            )
        if priced < left:
            statement = _held(statement, slice(priced, None), self._p_kw, np.full(left, window.slot_hours))
        plan = _CustomPlan(means @ self._p_kw, self._p_kw, self._utility, np.zeros(0), self._utility.sum())
        return _CustomProblem(statement, window), plan

    def close(self, slot: int, plan: _CustomPlan) -> None:
        self._applied_kw = np.append(self._applied_kw, plan.p_kw[0])
        self._p_kw, self._utility = plan.p_kw[1:], plan.utility[1:]

    def state(self) -> Floats:
        return np.concatenate([self._applied_kw, self._p_kw, self._utility])

    def restore(self, slot: int, state: Floats) -> None:
        self._applied_kw, self._p_kw, self._utility = np.split(state, [slot, self._horizon.slots])


class Rolling:
    """A `RollingAgent`. It enters a slot with the feasible plan that is nearest to its last one."""

    def __init__(self, spec: CustomSpec, horizon: Horizon) -> None:
        self._spec, self._horizon = spec, horizon
        self._state, self._carried_kw = np.array(spec.initial_state, float), np.zeros(0)

    def begin(self, slot: int) -> tuple[_CustomProblem, _CustomPlan]:
        window = self._horizon.window(slot)
        start_hours = window.edges[:-1] * window.slot_hours
        call = _Call(self._spec, slot, len(window), self._state.copy(), start_hours, window.hours.copy())
        problem = _CustomProblem(_as_stated(call), window)
        if slot == 0:
            return problem, _opening(problem)
        # Later steps yield first.
        firmness = np.append(FIRST_STEP_HOLD, np.linspace(2, 1, len(window) - 1))
        held = _held(problem.statement, slice(None), self._carried_kw, firmness * window.hours)
        plan = _CustomProblem(held, window).best(np.zeros(len(window)), 0.0, self._carried_kw)
        return problem, plan._replace(welfare=plan.utility.sum())

    def close(self, slot: int, plan: _CustomPlan) -> None:
        sources = self._horizon.window(slot + 1).sources(self._horizon.window(slot))
        self._state, self._carried_kw = plan.next_state, plan.p_kw[sources]

    def state(self) -> Floats:
        return np.concatenate([self._state, self._carried_kw])

    def restore(self, slot: int, state: Floats) -> None:
        self._state, self._carried_kw = np.split(state, [len(self._state)])


def _as_stated(call: _Call) -> _CustomStatement:
    return _CustomStatement(call, call.share, cp.sum(call.utility), call.constraints)


def _opening(problem: _CustomProblem) -> _CustomPlan:
    zeros = np.zeros(problem.statement.share.size)
    return problem.best(zeros, OPENING_WEIGHT, zeros)


def _held(statement: _CustomStatement, part: slice, plan_kw: Floats, hours: Floats) -> _CustomStatement:
    """Add a cost for each MWh by which a part of the user's power leaves `plan_kw`."""
    rated_kw = statement.call.spec.rated_kw
    moved = cp.abs(statement.call.share[part] - plan_kw[part] / rated_kw)
    cost = HOLD_PER_MWH * rated_kw / KW_PER_MW * hours[part] @ moved
    return statement._replace(welfare=statement.welfare - cost)


class CustomFleet(Fleet):
    """Users' own agents, each of which is solved by itself."""

    def __init__(self, specs: Mapping[int, CustomSpec], horizon: Horizon) -> None:
        self.addresses, self._horizon = np.array(sorted(specs), np.int64), horizon
        ordered = [specs[address] for address in sorted(specs)]
        self._rated_kw = np.array([spec.rated_kw for spec in ordered], float)
        self._members: list[_Member] = [
            (_WholeRun if spec.initial_state is None else Rolling)(spec, horizon) for spec in ordered
        ]

    def begin(self, slot: int) -> None:
        self._slot = slot
        self._problems, plans = zip(*(member.begin(slot) for member in self._members), strict=True)
        self._anchor, self._latest = list(plans), list(plans)

    def opening(self) -> Opening:
        p_kw = np.array([plan.offer_kw for plan in self._latest])
        return Opening(self._rated_kw[:, None], p_kw, np.zeros_like(p_kw))

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        anchors_kw = np.array([self._anchor[member].offer_kw for member in members])
        p_kw, slopes = np.empty_like(anchors_kw), []
        for row, member in enumerate(members):
            signal = prices.active[row], prices.proximal_weight[row], anchors_kw[row]
            self._latest[member] = self._problems[member].best(*signal)
            p_kw[row] = self._latest[member].offer_kw
            if wants_slope:
                slopes.append(self._problems[member].slope(*signal, p_kw[row]))
        kw_per_price = self._rated_kw[members] / prices.proximal_weight
        pull = (p_kw - anchors_kw) / kw_per_price[:, None]
        dual_residual = np.abs(pull).max(axis=1)
        if not wants_slope:
            return Response(p_kw, np.zeros_like(p_kw), dual_residual)
        steepest = np.repeat(kw_per_price[:, None], p_kw.shape[1], axis=1)
        scale = np.sqrt(self._horizon.window(self._slot).lengths)
        drift = np.array([slope @ (scale * row) / scale for slope, row in zip(slopes, pull, strict=True)])
        return Response(
            p_kw, np.zeros_like(p_kw), dual_residual, steepest, upper_triangle(np.array(slopes)), drift
        )

    def move_anchor(self, members: Ints) -> None:
        for member in members:
            self._anchor[member] = self._latest[member]

    def recall(self, members: Ints) -> None:
        for member in members:
            self._latest[member] = self._anchor[member]

    def close(self) -> Applied:
        for member, plan in zip(self._members, self._latest, strict=True):
            member.close(self._slot, plan)
        p_kw, utility = np.array([(plan.p_kw[0], plan.utility[0]) for plan in self._latest]).T
        return Applied(p_kw, np.zeros_like(p_kw), Books.of(self.addresses, utility=utility))

    def state(self) -> list[Floats]:
        return [member.state() for member in self._members]

    def restore(self, slot: int, states: list[Floats]) -> None:
        for member, state in zip(self._members, states, strict=True):
            member.restore(slot, state)

    def planned_welfare(self) -> tuple[float, float]:
        return float(sum(plan.welfare for plan in self._latest)), 0.0

    def convex(self) -> ConvexAgents:
        stated = [problem.statement for problem in self._problems]
        p_kw = cp.vstack([each.call.spec.rated_kw * each.share for each in stated])
        zeros = cp.Constant(np.zeros(p_kw.shape))
        welfare = cp.sum(cp.hstack([each.welfare for each in stated]))
        constraints = [constraint for each in stated for constraint in each.constraints]
        return ConvexAgents(self.addresses, p_kw, zeros, zeros, welfare, cp.Constant(0.0), constraints)
