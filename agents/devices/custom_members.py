"""The two kinds of user's agent: how each states a slot's problem, and what it carries into the next."""

from typing import Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.devices.custom_call import Call
from feedermarket.agents.devices.custom_problem import CustomProblem, Plan, Statement
from feedermarket.agents.specs import CustomSpec
from feedermarket.messages.arrays import Floats
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import KW_PER_MW

OPENING_WEIGHT = 1000.0
"""Per MWh. It is far above usual prices, so the run opens with a feasible plan that is nearly idle."""

HOLD_PER_MWH = 10_000.0
"""The cost of leaving a plan that is held. A constraint instead would fail if the user's problem changed."""

FIRST_STEP_HOLD = 100.0
"""How much more firmly the step is held that a silent agent is about to follow."""


class Member(Protocol):
    def begin(self, slot: int) -> tuple[CustomProblem, Plan]:
        """The slot's problem, and the plan that is brought into it."""

    def close(self, slot: int, plan: Plan) -> None: ...

    def state(self) -> Floats: ...

    def restore(self, slot: int, state: Floats) -> None: ...


class WholeRun:
    """A `CustomAgent`. It plans the run's remaining slots, and offers their means over the window's steps.

    Slots beyond the window have no price yet, so their plan is held. Beyond the run it has no power.
    """

    def __init__(self, spec: CustomSpec, horizon: Horizon) -> None:
        self._spec, self._horizon = spec, horizon
        self._applied_kw = self._p_kw = self._utility = np.zeros(0)

    def begin(self, slot: int) -> tuple[CustomProblem, Plan]:
        window, left = self._horizon.window(slot), self._horizon.slots - slot
        call = Call(self._spec, slot, left, slot, self._applied_kw.copy(), window.slot_hours)
        statement = _as_stated(call)
        if slot == 0:
            opening = _opening(CustomProblem(statement, Window(np.arange(left + 1), window.slot_hours)))
            self._p_kw, self._utility = opening.p_kw, opening.utility
        priced = min(left, window.lengths.sum())
        steps = np.arange(len(window)).repeat(window.lengths)[:priced]
        means = sparse.csr_array((1 / window.lengths[steps], (steps, np.arange(priced))), (len(window), left))
        if self._horizon.look_ahead_slots is not None:
            share = cp.Variable(len(window))
            statement = Statement(
                call, share, statement.welfare, [*call.constraints, share == means @ call.share]
            )
        if priced < left:
            statement = _held(statement, slice(priced, None), self._p_kw, np.full(left, window.slot_hours))
        plan = Plan(means @ self._p_kw, self._p_kw, self._utility, np.zeros(0), self._utility.sum())
        return CustomProblem(statement, window), plan

    def close(self, slot: int, plan: Plan) -> None:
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

    def begin(self, slot: int) -> tuple[CustomProblem, Plan]:
        window = self._horizon.window(slot)
        start_hours = window.edges[:-1] * window.slot_hours
        call = Call(self._spec, slot, len(window), self._state.copy(), start_hours, window.hours.copy())
        problem = CustomProblem(_as_stated(call), window)
        if slot == 0:
            return problem, _opening(problem)
        # Later steps yield first.
        firmness = np.append(FIRST_STEP_HOLD, np.linspace(2, 1, len(window) - 1))
        held = _held(problem.statement, slice(None), self._carried_kw, firmness * window.hours)
        plan = CustomProblem(held, window).best(np.zeros(len(window)), 0.0, self._carried_kw)
        return problem, plan._replace(welfare=plan.utility.sum())

    def close(self, slot: int, plan: Plan) -> None:
        sources = self._horizon.window(slot + 1).sources(self._horizon.window(slot))
        self._state, self._carried_kw = plan.next_state, plan.p_kw[sources]

    def state(self) -> Floats:
        return np.concatenate([self._state, self._carried_kw])

    def restore(self, slot: int, state: Floats) -> None:
        self._state, self._carried_kw = np.split(state, [len(self._state)])


def _as_stated(call: Call) -> Statement:
    return Statement(call, call.share, cp.sum(call.utility), call.constraints)


def _opening(problem: CustomProblem) -> Plan:
    zeros = np.zeros(problem.statement.share.size)
    return problem.best(zeros, OPENING_WEIGHT, zeros)


def _held(statement: Statement, part: slice, plan_kw: Floats, hours: Floats) -> Statement:
    """With a cost for each MWh by which that part of the user's power leaves the plan."""
    rated_kw = statement.call.spec.rated_kw
    moved = cp.abs(statement.call.share[part] - plan_kw[part] / rated_kw)
    cost = HOLD_PER_MWH * rated_kw / KW_PER_MW * hours[part] @ moved
    return statement._replace(welfare=statement.welfare - cost)
