"""The public classes for users' own agents. Unlike `custom.py`, this module does not import cvxpy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, isfinite
from numbers import Real
from typing import TYPE_CHECKING

from feedermarket.agents.errors import AgentError
from feedermarket.agents.specs import CustomSpec
from feedermarket.errors import Fault, InputError
from feedermarket.messages.arrays import Floats
from feedermarket.messages.horizon import Horizon

if TYPE_CHECKING:
    import cvxpy as cp

MOST_CUSTOM_SLOTS = 1440
"""The longest run of a `CustomAgent`. It plans the whole rest in every slot, so its time is quadratic."""


class CustomAgentError(AgentError, ValueError):
    """A user's agent cannot take part. The message names it, and says what to change."""


class AgentArgumentError(InputError, CustomAgentError):
    """An argument of a user's agent is wrong. It is a ValueError and a RuntimeError too, as released."""


@dataclass(frozen=True)
class CustomAgent:
    """An agent whose preferences and limits you state in cvxpy. The market adds the prices.

    `problem(p_kw, slot, applied_kw, slot_hours)` is called at the start of each slot, and returns
    `(utility, constraints)` for the rest of the run, also in a run with a look-ahead.

    - `p_kw` is the agent's active power in each slot left, positive into the network, within ±`rated_kw`.
    - `applied_kw` is its power in each earlier slot. Work out any state from it: the function may be called
      again for one slot, or in another process, and must then give the same problem.
    - `utility` is concave, in currency, with one element for each slot left. A cost is negative utility.

    In an unbalanced run, `connection` is as a generator's, such as `a` or `ab+bc+ca`. None is every phase.
    """

    name: str
    bus: str | int
    rated_kw: float
    problem: Callable[
        ["cp.Expression", int, Floats, float], tuple["cp.Expression | float", Sequence["cp.Constraint"]]
    ]
    connection: str | None = None

    def __post_init__(self) -> None:
        _check(self, "p_kw, slot, applied_kw, slot_hours")


@dataclass(frozen=True)
class RollingAgent:
    """Like a `CustomAgent`, but it plans only the look-ahead and carries a state, so it suits any run.

    `problem(p_kw, state, start_hours, step_hours)` is called at the start of each slot, and returns
    `(utility, constraints, next_state)` for the steps of that slot's window. The first step is the slot.

    - `p_kw` is the agent's mean active power in each step, positive into the network, within ±`rated_kw`.
    - `state` is an array: `initial_state` at first, and then the last slot's `next_state`. Keep no other.
    - `start_hours` is when each step begins, since the start of the run, and `step_hours` is its length.
    - `utility` is concave, in currency, with one element for each step. A cost is negative utility.
    - `next_state` is the state after the first step: a cvxpy vector, or a list of expressions or numbers.
    """

    name: str
    bus: str | int
    rated_kw: float
    problem: Callable[
        ["cp.Expression", Floats, Floats, Floats],
        tuple[
            "cp.Expression | float",
            Sequence["cp.Constraint"],
            "cp.Expression | Sequence[cp.Expression | float]",
        ],
    ]
    initial_state: Sequence[float] = ()
    connection: str | None = None

    def __post_init__(self) -> None:
        _check(self, "p_kw, state, start_hours, step_hours")
        try:
            sound = sum(map(isfinite, self.initial_state)) == len(self.initial_state)
        except TypeError:
            sound = False
        if not sound:
            raise _refuse(self, "initial_state", "a list of finite numbers", "give one such as [0.0]")


def _check(agent: CustomAgent | RollingAgent, arguments: str) -> None:
    if not isinstance(agent.name, str) or not agent.name.strip():
        raise _refuse(agent, "name", "text that is not empty", "give one such as 'depot'")
    if not isinstance(agent.rated_kw, Real) or not 0 < agent.rated_kw < inf:
        raise _refuse(agent, "rated_kw", "a finite number above 0", "give the most that it draws or supplies")
    if not callable(agent.problem):
        raise _refuse(agent, "problem", f"a function of ({arguments})", "give the function, uncalled")


def _refuse(agent: CustomAgent | RollingAgent, argument: str, wanted: str, fix: str) -> AgentArgumentError:
    problem = f"{argument} must be {wanted}, not {getattr(agent, argument)!r}"
    return AgentArgumentError([Fault(f"Agent {agent.name!r}", "", problem, fix)])


def spec_of(agent: CustomAgent | RollingAgent) -> CustomSpec:
    state = tuple(map(float, agent.initial_state)) if isinstance(agent, RollingAgent) else None
    return CustomSpec(agent.name, agent.rated_kw, agent.problem, agent.connection, state)


def too_long_for(spec: CustomSpec, horizon: Horizon) -> tuple[str, str] | None:
    """Return the fault and its fix if the agent cannot plan a run of this length, or else None."""
    if spec.initial_state is not None or horizon.slots <= MOST_CUSTOM_SLOTS:
        return None
    return (
        f"the CustomAgent {spec.name!r} plans all {horizon.slots:,} slots of the run, "
        f"and the limit is {MOST_CUSTOM_SLOTS:,}",
        "write it as a feedermarket.RollingAgent, which plans only the look-ahead, or use fewer slots",
    )
