"""One slot of a battery with an inverter: the feasible controls nearest to wanted ones, c°, d° and q°.

    minimise  (c - c°)² + (d - d°)² + (q - q°)²   where   0 ≤ c, d,   c + d ≤ P ≤ S,   (c + d)² + q² ≤ S².

These are the means that a battery can reach by alternating within the slot. Given u = c + d, the best d - c
is d° - c°, clipped to ±u. So the problem is one in (u, q) alone, in which u has the weight 1 / n when n of c
and d are above zero.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.kernels import kernel


class Projection(NamedTuple):
    charge: float
    discharge: float
    reactive: float
    cycles: bool
    """Both c and d are above zero, so d - c is free whatever holds their sum."""
    on_circle: bool
    cos: float
    """With `sin`, the direction in which (u, q) can move: the tangent on the circle, and (1, 0) off it."""
    sin: float
    slope: float
    """The move in that direction for a unit force along it."""
    discharge_share: float
    """The part of a change in u that falls on d: 0, 1/2 or 1."""


@kernel
def project(
    charge: float, discharge: float, net: float, reactive: float, most: float, rating: float
) -> Projection:
    """`net` is d° - c°, given apart because the two can be huge and nearly equal."""
    wanted, free = max(charge, discharge, 0.0), 1
    size, q, multiplier = _into_circle(wanted, reactive, 1, rating)
    if min(size, most) > abs(net):
        free = 2
        size, q, multiplier = _into_circle(max(charge + discharge, 0.0), reactive, 2, rating)
    # Where P = S it is the circle that holds u, which then still gives way to q.
    if held := wanted == 0 or most < min(size, rating):
        size = min(size, most)
        room = np.sqrt((rating - size) * (rating + size))
        q, multiplier = min(max(reactive, -room), room), abs(reactive) / room - 1
    p = min(max(net, -size), size)
    cos, sin = (abs(q) / rating, (size if q < 0 else -size) / rating) if multiplier > 0 else (1.0, 0.0)
    slope = 0.0 if held else free / (cos**2 + free * (sin**2 + multiplier))
    share = 0.5 if free == 2 else 1.0 if net > 0 else 0.0
    return Projection((size - p) / 2, (size + p) / 2, q, free == 2, multiplier > 0, cos, sin, slope, share)


@kernel
def _into_circle(p: float, q: float, free: int, rating: float) -> tuple[float, float, float]:
    """The point (p / (1 + n λ), q / (1 + λ)) with the least λ ≥ 0 that puts it within the circle, and λ."""
    if p**2 + q**2 <= rating**2:
        return p, q, 0.0
    x, y, norm = p, q, np.sqrt(p**2 + q**2)
    multiplier = (norm / rating - 1) / free
    if free == 2:
        # Newton's method on 1 / norm, which is concave and nearly straight in λ: five steps reach rounding.
        for _ in range(5):
            x, y = p / (1 + 2 * multiplier), q / (1 + multiplier)
            norm = np.sqrt(x**2 + y**2)
            fall = 2 * x**2 / (1 + 2 * multiplier) + y**2 / (1 + multiplier)
            multiplier += (norm / rating - 1) * norm**2 / fall
    return rating * (x / norm), rating * (y / norm), max(multiplier, 0.0)
