"""What a household of the bundled catalogue draws in a day, at given prices."""

import numpy as np

from feedermarket.agents.host import Host
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.formats.series.slots import Season, SlotClock
from feedermarket.messages.arrays import Floats
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import Type, blank, decode, encode
from feedermarket.scenario.building.household import appliance_kinds
from feedermarket.scenario.households.catalogue import load_catalogue

CLOCK = SlotClock(6 * 60, 24, 60)
HOUSEHOLDS = 2000


def load_kw(season: Season, prices: Floats, changes: dict | None = None, participation: float = 1) -> Floats:
    """A household's mean. Prices come as a tariff, so that each answer is the best one."""
    kinds = appliance_kinds(load_catalogue(season, changes).appliances, CLOCK)
    answers = {"tariff_per_mwh": prices, "participation": participation}
    spec = AggregatorSpec("homes", (1,), HOUSEHOLDS, kinds, (), 1.0, 0.0, 0.0, **answers)
    host = Host({0: spec}, Horizon(CLOCK.slots, CLOCK.slot_hours))
    awards = (blank(Type.AWARD, [0], slot, CLOCK.slots - slot) for slot in range(CLOCK.slots))
    return -np.concatenate([decode(host.close(encode(award))[0])["p_kw"] for award in awards]) / HOUSEHOLDS
