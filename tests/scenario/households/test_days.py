"""Kinds over many days and seasons, and households whose number does not depend on them."""

import numpy as np
import pytest

from feedermarket.agents.specs import AggregatorSpec
from feedermarket.formats.series.slots import SEASONS, SlotClock
from feedermarket.scenario.building import build_case
from feedermarket.scenario.building.household import appliance_kinds
from feedermarket.scenario.households.catalogue import load_catalogue
from feedermarket.scenario.loading import load_scenario


class SpringClock(SlotClock):
    """Its third hour of the second day is skipped."""

    @property
    def local_starts_h(self):
        return self.edges_h[:-1] + (self.edges_h[:-1] >= 26)


def test_kinds_follow_the_season_of_each_slot():
    clock = SlotClock(0, 48, 60)
    seasons = np.repeat([SEASONS.index("spring"), SEASONS.index("summer")], 24)
    rows = load_catalogue(["spring", "summer"], {"pool_pump": {"seasons": ["spring"]}}).appliances
    kinds = {kind.name: kind for kind in appliance_kinds(rows, clock, seasons, daily=True)}
    assert "heat_pump" not in kinds
    assert kinds["air_conditioner"].nominal_kw.reshape(2, 24).sum(axis=1) == pytest.approx([0, 12.07])
    assert kinds["air_conditioner"].days.mean_kw == pytest.approx(12.07 / 24)
    assert kinds["pool_pump"].wake_probability.reshape(2, 24).sum(axis=1) == pytest.approx([1, 0])


def test_days_keep_to_the_local_clock():
    ev, *_ = appliance_kinds(load_catalogue("spring").appliances, SpringClock(360, 72, 60), daily=True)
    assert ev.days.first_slots.tolist() == [0, 23, 47, 71]


def aggregators(*changes):
    case = build_case(load_scenario("ieee13", ["horizon.look_ahead_hours=24", *changes]))
    return [agent for agent in case.agents if isinstance(agent, AggregatorSpec)]


def test_households_are_sized_by_the_first_day_and_share_their_arrays():
    def shape(slots):
        return f"aggregators.fixed_load={[0.2] * 24 + [0.7] * slots}"

    short, long = (aggregators(f"horizon.slots={slots}", shape(slots)) for slots in (2, 72))
    assert [each.households for each in short] == [each.households for each in long]
    assert len({id(each.fixed_share) for each in long}) == 1
    assert len(long[0].appliances) == len(short[0].appliances)
