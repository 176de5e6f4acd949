"""The states of the network in which the limits must hold.

The operator's flows, injections and prices by point have a *column* for each step of the window, at the power
that is expected. A secure market adds two *outer states* of the applied slot: the high state, with renewable
units at their offers, and the low state, with none above the bottom of its band. In those the substation
covers whatever is needed, within its limits, and every other agent and control stays as it is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.messages.arrays import Floats, Ints

HIGH_STATE, LOW_STATE = -2, -1
"""The outer states' columns, counted from the end."""

EXPECTED_SHARE = 0.5
"""The share of a risky offer that is expected to come. An offer of the whole band counts as its middle."""


@dataclass(frozen=True)
class States:
    """Converts arrays whose last axis is the steps to those whose last axis is the columns, and back."""

    secure: bool

    @property
    def outer(self) -> list[int]:
        return [HIGH_STATE, LOW_STATE] if self.secure else []

    def widened(self, by_step: NDArray[Any]) -> NDArray[Any]:
        """The steps, and then a copy of the applied slot for each outer state."""
        return np.concatenate([by_step, by_step[..., [0, 0]]], axis=-1) if self.secure else by_step

    def steps(self, by_column: NDArray[Any]) -> NDArray[Any]:
        """The columns without the outer states."""
        return by_column[..., :HIGH_STATE] if self.secure else by_column

    def summed(self, by_column: NDArray[Any]) -> NDArray[Any]:
        """The steps, with the outer states added to the applied slot, as their prices are for firm power."""
        if not self.secure:
            return by_column
        total = by_column[..., :HIGH_STATE].copy()
        total[..., 0] += by_column[..., HIGH_STATE] + by_column[..., LOW_STATE]
        return total

    def risky_share(self, column: Ints) -> Floats:
        """How much of a risky offer comes in each of these columns. Later steps offer what is expected."""
        if not self.secure:
            return np.ones(column.shape)
        return np.where(column == 0, EXPECTED_SHARE, column != LOW_STATE)

    def columns(self, steps: int) -> Ints:
        """The columns of a window in order, with the outer states counted from the end."""
        return np.array([*range(steps), *self.outer])

    def expected(self, risky: Floats) -> Floats:
        """The part of risky offers, by step, that is expected to come."""
        expected = risky.astype(float)
        expected[..., 0] *= EXPECTED_SHARE if self.secure else 1.0
        return expected

    def security(self, prices: Floats, cap: float) -> Floats:
        """The outer states' part of β, from prices by column: what a shortfall costs in the low state, plus
        the worth of the room that it leaves unused in the high state."""
        if not self.secure:
            return np.zeros(prices.shape[:-1])
        expected, high, low = (prices[..., column] for column in (0, HIGH_STATE, LOW_STATE))
        firm, risky = expected + high + low, expected + high / EXPECTED_SHARE
        return firm.clip(-cap, cap) - risky.clip(-cap, cap)
