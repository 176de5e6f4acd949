"""Sums of slopes, kept as packed upper triangles in the order of the wire."""

from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints


@kernel
def packed(row: int, column: int, horizon: int) -> int:
    """The place of an element with row <= column."""
    return row * horizon - row * (row + 1) // 2 + column


@kernel
def add_coupled(slope: Floats, horizon: int, slots: Ints, own: Floats, count: int, slack: float) -> None:
    """Add diag(d) - d dᵀ / (Σd + slack), for the first `count` of `own` as d, in ascending `slots`.

    That is the slope of an appliance whose slots share one multiplier. `slack` is how much its total
    gives way to that multiplier: zero at an energy bound, and infinite if its slots are independent.
    """
    total = slack
    for cell in range(count):
        total += own[cell]
    for first in range(count):
        share = own[first] / total
        row = packed(slots[first], 0, horizon)
        slope[row + slots[first]] += own[first] * (1 - share)
        for second in range(first + 1, count):
            slope[row + slots[second]] -= share * own[second]
