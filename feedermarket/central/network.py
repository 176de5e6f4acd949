"""What the central problem asks of a network model."""

from abc import ABC, abstractmethod

import cvxpy as cp

from messages.arrays import Floats


class Network(ABC):
    p_drawn: cp.Expression
    """What branches and shunts take from each bus, buses by slots, per unit."""
    q_drawn: cp.Expression
    constraints: list[cp.Constraint]
    tightened = False
    """Whether `tighten` has changed the constraints, so that an optimum is only known to be a local one."""

    @abstractmethod
    def voltage_pu(self) -> Floats:
        """Of the solution."""

    def tighten(self) -> bool:
        """Move the constraints towards the exact ones, at the solution. Returns whether that was needed."""
        return False

    def inexactness(self) -> str:
        """Why a solution that needs no tightening is still not a power flow; empty where it is one."""
        return ""
