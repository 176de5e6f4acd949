"""The angles that drive a current round a loop, or from one source to another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feedermarket.formats.feeders.arrays import components, walk
from feedermarket.formats.feeders.tidy import SlackSource
from feedermarket.messages.arrays import Floats, Ints

_STRAY_DEG = 0.01
"""Unbalance leaves this much round a loop of plain lines."""


def loop_shifts(
    size: int, start: Ints, end: Ints, shift_deg: Floats, sources: Sequence[SlackSource]
) -> tuple[list[float], list[SlackSource]]:
    """Each link's shift, and the sources with their angles, when the links of a tree have none.

    Angles come in from each bus's no-load voltages. A switch must have no shift, or its ends could not merge.
    """
    links = list(zip(start.tolist(), end.tolist(), shift_deg.tolist(), strict=True))
    island = components(size, start, end)
    roots = {island[source.bus]: source for source in reversed(sources)}.values()
    lag = {(size, root.bus): -root.angle_deg for root in roots}
    for near, far, shift in links:
        lag[near, far], lag[far, near] = shift, -shift
    ends = np.array(list(lag))
    order, parent = walk(size + 1, ends[:, 0], ends[:, 1], size)
    behind = np.zeros(size + 1)
    for bus in order[1:]:
        behind[bus] = behind[parent[bus]] + lag[parent[bus], bus]
    shifts = [_beyond_stray(shift + behind[near] - behind[far]) for near, far, shift in links]
    return shifts, [replace(one, angle_deg=_beyond_stray(one.angle_deg + behind[one.bus])) for one in sources]


def _beyond_stray(angle_deg: float) -> float:
    angle_deg = (angle_deg + 180) % 360 - 180
    return round(float(angle_deg), 6) if abs(angle_deg) > _STRAY_DEG else 0.0
