import pytest
from pytest import approx

import feedermarket

# The generator at bus 634 lies behind this branch, with an aggregator whose fixed load exceeds the rating.
CONGESTED = {
    "horizon.slots": 2,
    "horizon.start": "12:00",
    "aggregators.households": 0,
    "aggregators.fixed_load": "nominal",
    "feeder.ratings": [{"between": ["632", "633"], "rating_kva": 300}],
    "generators": [
        {
            "bus": "634",
            "conventional": {"p_max_kw": 400, "q_max_kvar": 400, "cost_per_mwh": 200},
            "renewable": {"kind": "pv", "capacity_kw": 100},
        }
    ],
}


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_the_books_of_a_congested_market_balance(model):
    scenario = feedermarket.load_scenario("ieee13", {**CONGESTED, "feeder.model": model})
    day = feedermarket.run(scenario, placement="inline")
    assert day.status == "cleared"
    account, prices = day.surplus, day.prices
    assert prices.loc[:, "energy_per_mwh":"congestion_per_mwh"].sum(axis=1).tolist() == approx(
        prices.active_per_mwh.tolist()
    )
    assert account.loc[:, "energy":"penalties"].sum(axis=1).tolist() == approx(account.surplus.tolist())
    assert (account.congestion > 1).all()
    # What the meters show and the substation covers adds up to the AC losses.
    net_kw = day.dispatch.groupby("slot").delivered_p_kw.sum()
    assert net_kw.tolist() == approx(day.slots.ac_losses_kw.tolist(), abs=1e-3)
    assert not any(
        table.isna().any(axis=None) for table in (day.rounds, prices, day.dispatch, day.settlement)
    )
