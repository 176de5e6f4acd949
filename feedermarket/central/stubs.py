"""Prices that no optimum fixes: those on an idle stub at a voltage limit.

A *stub* is a dead end of the feeder with no agent on it. It has the voltage of the bus that it hangs from, so
their limits bind together, and the multiplier may sit at any of them. Only the stub's own prices tell which.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feedermarket.central.places import Places
from feedermarket.messages.arrays import Bools, Floats
from feedermarket.scenario.case import Case

AT_LIMIT_PU = 1e-5


def undetermined_prices(case: Case, places: Places, voltage_pu: Floats) -> Bools:
    """Places by slots, as the voltages are."""
    feeder, (bus, place) = case.feeder, places.of_buses.nonzero()
    room = np.minimum(
        voltage_pu[place] - feeder.buses.voltage_min_pu[bus, None],
        feeder.buses.voltage_max_pu[bus, None] - voltage_pu[place],
    )
    ends = (feeder.branches.start, feeder.branches.end)
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(feeder.size, feeder.size))
    links = (links + links.T).sign()
    idle, on_stub = ~np.isin(np.arange(feeder.size), case.buses), np.zeros(feeder.size, bool)
    while (tips := idle & ~on_stub & (links @ ~on_stub <= 1)).any():
        on_stub |= tips
    _, stub = connected_components(links.multiply(on_stub).multiply(on_stub[:, None]) > 0)

    at_limit, undetermined = np.zeros((feeder.size, room.shape[1]), bool), np.zeros(voltage_pu.shape, bool)
    np.logical_or.at(at_limit, stub[bus], on_stub[bus, None] & (room < AT_LIMIT_PU))
    undetermined[place] = at_limit[stub[bus]]
    return undetermined
