"""The public face of a user's own agent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import TYPE_CHECKING

from feedermarket.agents.errors import AgentError
from feedermarket.messages.arrays import Floats

if TYPE_CHECKING:
    import cvxpy as cp


class CustomAgentError(AgentError, ValueError):
    """A user's agent cannot take part. The message names it, and says what to change."""


@dataclass(frozen=True)
class CustomAgent:
    """An agent whose preferences and limits you state in cvxpy. The market adds the prices.

    `problem(p_kw, slot, applied_kw, slot_hours)` is called at the start of each slot, and returns
    `(utility, constraints)` for the rest of the day.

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
        if not isinstance(self.name, str) or not self.name.strip():
            raise CustomAgentError(f"An agent's name must be text that is not empty, not {self.name!r}.")
        if not isinstance(self.rated_kw, Real) or not 0 < self.rated_kw < inf:
            raise CustomAgentError(
                f"Agent {self.name!r}: rated_kw must be a finite number above 0, not {self.rated_kw!r}."
            )
        if not callable(self.problem):
            raise CustomAgentError(
                f"Agent {self.name!r}: problem must be a function of (p_kw, slot, applied_kw, slot_hours)."
            )
