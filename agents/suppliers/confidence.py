"""The confidence level Δ of a renewable offer, and a cap on it."""

import numpy as np

from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats


@kernel
def _level(unbounded_kw: Floats, lowest_kw: Floats, highest_kw: Floats, lift: float) -> float:
    """Δ of the offer clip(unbounded + lift / width). A slot whose band has no width adds nothing."""
    level = 0.0
    for slot in range(len(unbounded_kw)):
        width_kw = highest_kw[slot] - lowest_kw[slot]
        if width_kw > 0:
            level += min(max((highest_kw[slot] - unbounded_kw[slot] - lift / width_kw) / width_kw, 0.0), 1.0)
    return level


@kernel
def confidence_levels(offer_kw: Floats, lowest_kw: Floats, highest_kw: Floats) -> Floats:
    """The smallest Δ that admits each row's offer."""
    levels = np.empty(len(offer_kw))
    for row in range(len(offer_kw)):
        levels[row] = _level(offer_kw[row], lowest_kw[row], highest_kw[row], 0.0)
    return levels


@kernel
def _lift(unbounded_kw: Floats, lowest_kw: Floats, highest_kw: Floats, cap: float) -> float:
    """The lift at which Δ equals the cap. Δ falls as it grows, and is linear between corners."""
    below, above, below_level, above_level = -np.inf, np.inf, np.inf, 0.0
    for slot in range(len(unbounded_kw)):
        width_kw = highest_kw[slot] - lowest_kw[slot]
        for bound_kw in (lowest_kw[slot], highest_kw[slot]):
            corner = (bound_kw - unbounded_kw[slot]) * width_kw
            if width_kw > 0 and below < corner < above:
                level = _level(unbounded_kw, lowest_kw, highest_kw, corner)
                if level > cap:
                    below, below_level = corner, level
                else:
                    above, above_level = corner, level
    if below == -np.inf or above == np.inf:
        return above if below == -np.inf else below
    return below + (above - below) * (below_level - cap) / (below_level - above_level)


@kernel
def lift_to_caps(unbounded_kw: Floats, lowest_kw: Floats, highest_kw: Floats, caps: Floats) -> None:
    """Add to `unbounded_kw` the multiplier of each cap that binds, so that clipping gives the best offer."""
    for row in range(len(caps)):
        unbounded, lowest, highest = unbounded_kw[row], lowest_kw[row], highest_kw[row]
        if _level(unbounded, lowest, highest, 0.0) > caps[row]:
            # At a small stiffness the first lift is huge, and the second mends its rounding.
            for _ in range(2):
                lift = _lift(unbounded, lowest, highest, caps[row])
                for slot in range(len(unbounded)):
                    if highest[slot] > lowest[slot]:
                        unbounded[slot] += lift / (highest[slot] - lowest[slot])
