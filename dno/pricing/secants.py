"""What earlier rounds of a stage have shown of kinks that the latest slopes do not see.

Each answer that the slopes fail to explain adds a symmetric rank-one secant update (Nocedal and Wright,
*Numerical Optimization*, section 6.2). Without them, some congested slots never clear.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.pricing.response import Slopes
from feedermarket.messages.arrays import Bools, Floats

REMEMBERED = 8
"""Rounds. Each costs a product with every slope, and older ones lie far from the present prices."""
UNDERSHOOT = -0.3
FADING = 0.4
"""A step that falls short by more than UNDERSHOOT multiplies the weight of all older rounds by this.
As in the Illinois method, the next step then reaches further into the flat stretch before a kink.
That saves a tenth of the rounds on hard days."""
ALIGNED = 0.01
"""The least cosine between a price change and a surprise from which a slope is drawn."""


@dataclass
class _Answer:
    price: Floats
    power: Floats
    weight: float = 1.0


class Secants:
    """Arrays are slots by schedulers."""

    def __init__(self) -> None:
        self._answers: deque[_Answer] = deque(maxlen=REMEMBERED)

    def add(self, price: Floats, power: Floats, overshoot: float) -> None:
        if overshoot < UNDERSHOOT:
            for answer in self._answers:
                answer.weight *= FADING
        self._answers.append(_Answer(price, power))

    def correct(self, slopes: Slopes, price: Floats, power: Floats, responsive: Bools) -> None:
        """Add to `slopes`, which hold at this price and power, the rank-one terms that would explain each
        answer that moved further than they say. An agent that has fallen silent gets none."""
        for answer in self._answers:
            step = (answer.price - price) * responsive
            if step.any():
                surprise = answer.power - power - slopes.times(step)
                step, surprise = slopes.aligned(step), slopes.aligned(surprise)
                along = (step * surprise).sum(axis=0)
                clear = along > ALIGNED * np.linalg.norm(step, axis=0) * np.linalg.norm(surprise, axis=0)
                slopes.add_outer(surprise * np.sqrt(answer.weight * clear / np.where(clear, along, 1.0)))
