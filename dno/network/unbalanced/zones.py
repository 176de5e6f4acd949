"""The pairs that each regulator feeds at its own buses, and what a tap does to them."""

from dataclasses import dataclass

import numpy as np

from feedermarket.dno.network.unbalanced.flow import CircuitGrid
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


def find_zones(grid: CircuitGrid, sensors: Sensors) -> Zones:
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
    return Zones(share * np.abs(grid.no_load).T, feeds & own)
