"""Which pairs each regulator feeds, and the taps that keep them within their limits."""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.network.unbalanced.flow import Grid
from feedermarket.dno.network.unbalanced.sensors import Sensors
from feedermarket.messages.arrays import Bools, Floats

FEEDS = 0.3
"""A regulator feeds a pair that follows this share of its boost. The third phase of an open delta, and a
bus between two regulators on a loop, follow half."""


@dataclass(frozen=True)
class Zones:
    """Each is regulators by the grid's pairs."""

    per_tap_pu: Floats
    own: Bools
    """What it feeds at its own buses."""
    fed: Bools
    """That, and all that it feeds as far as the next regulator."""


def find_zones(grid: Grid, sensors: Sensors) -> Zones:
    """From what a tap does at no load, which needs no tree and no regard for connections."""
    admittance, changers = grid.admittance, grid.admittance.circuit.tap_changers
    no_load, scales = admittance.no_load_pu[:, None], sensors.currents.scales(admittance.neutral(1))
    direct = np.hstack([sensors.own_current_change(scales, no_load, each) for each in changers])
    change = -admittance.unloaded.solve(sensors.currents.to_nodes @ direct)
    step = np.array([each.step for each in changers])[:, None]
    share = ((grid.pairs @ change) / grid.no_load).real.T
    feeds = np.abs(share) > FEEDS * step

    bus = np.append(admittance.circuit.nodes.bus, -1)
    pair_bus = bus[grid.ends].max(axis=1)
    own = np.array(
        [np.isin(pair_bus, bus[admittance.node[[*each.conductors, *each.terminal]]]) for each in changers]
    )
    near, far = np.array([each.pt[0] for each in changers]).T
    with np.errstate(invalid="ignore", divide="ignore"):  # A regulator may have no supply.
        moves = np.abs(((change[near] - change[far]) / (no_load[near] - no_load[far])).real.T) > FEEDS * step
    place = np.maximum(bus[near], bus[far])
    upstream = moves & ~moves.T & (place[:, None] != place)
    return Zones(share * np.abs(grid.no_load).T, feeds & own, feeds & (own | ~(upstream @ feeds)))


def held_inside(
    steps: Floats, voltage_pu: Floats, per_tap_pu: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The nearest steps that keep these pairs, by slots, within their limits, or else that centre them."""
    to_lowest, to_highest = ((limit[:, None] - voltage_pu) / per_tap_pu[:, None] for limit in limits)
    # Half a tap of margin lets the offers move on after the positions are fixed.
    least = np.minimum(to_lowest, to_highest).max(axis=0, initial=-np.inf) + 0.5
    most = np.maximum(to_lowest, to_highest).min(axis=0, initial=np.inf) - 0.5
    steps, torn = np.clip(steps, np.ceil(least), np.floor(most)), np.ceil(least) > np.floor(most)
    steps[torn] = np.rint((least[torn] + most[torn]) / 2)
    return steps
