"""Prices that must travel far, with offers that hold profiles alone."""

import pytest
from pytest import approx

from tests.helpers.town import Town

SHORT_EVENING = {
    "horizon.slots": 4,
    "substation.import_max_kw": 1000,
    "aggregators.fixed_load": [0.6, 1.1, 1.15, 1.1],
    "storage": [{"capacity_kwh": 300, "power_kw": 1000, "initial_kwh": 0}],
    "generators": [{"conventional": {"p_max_kw": 500, "cost_per_mwh": 3000}}],
    "market.round_limit": 150,
}


@pytest.mark.quick(1)
def test_slots_that_a_battery_ties_reach_a_far_price_together(tmp_path, phases):
    town = Town(tmp_path, phases, "proximal")
    prices = town.prices(town.run(SHORT_EVENING)).active_per_mwh.to_numpy()
    assert prices[0] < 100 and prices[1:] == approx(3000, rel=5e-3)
