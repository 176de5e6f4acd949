"""What the central problem asks of a network model."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp

from messages.arrays import Floats


@dataclass(frozen=True)
class Network:
    p_drawn: cp.Expression
    """What branches and shunts take from each bus, buses by slots, per unit."""
    q_drawn: cp.Expression
    constraints: list[cp.Constraint]
    voltage_pu: Callable[[], Floats]
    """Reads the solution."""
    inexactness: Callable[[], str] = lambda: ""
    """Why the solution is not a power flow of the model; empty where it is one."""
