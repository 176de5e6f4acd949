"""The market against the central solve and against PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest

from feedermarket.central.problem import solve_central
from feedermarket.central.verify import price_error, verify, welfare_gap
from feedermarket.errors import InputError
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from tests.helpers.pypower_opf import compare, with_ties_closed
from tests.helpers.reference import BALANCED, reference_case

EVERY_KIND = {
    "horizon.slots": 6,
    "horizon.slot_minutes": 120,
    "substation.price_per_mwh": [40, 90, 55, 30, 110, 70],
    "substation.cost_per_mw2h": 10,
    "feeder.ratings": [{"between": ["3", "4"], "rating_kva": 200}],
    "aggregators.households": 3,
    "aggregators.heat_pumps": {"ownership": 0.7},
    "aggregators.outdoor_c": 2,
    "storage": [{"bus": "4", "capacity_kwh": 200, "power_kw": 50, "initial_kwh": 50, "wear_per_mwh": 5}],
    "market.risk_weight": 300,
    "generators": [
        {
            "bus": "4",
            "conventional": {"p_max_kw": 400, "q_max_kvar": 30, "cost_per_mwh": 60, "cost_per_mw2h": 50},
        },
        {"bus": "3", "renewable": {"kind": "wind", "capacity_kw": 300}},
    ],
}


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "changes",
    [
        {"feeder.model": "linear"},
        {"feeder.model": "ac"},
        {"feeder.model": "ac", "aggregators.demand_response": False},
        {"feeder.model": "linear", "market.foresight": True, "aggregators.utility": "quadratic"},
    ],
)
def test_the_market_reaches_the_central_optimum_with_every_kind_of_agent(small_case, changes):
    checks = verify(small_case(EVERY_KIND | changes))
    assert [check.slot for check in checks] == [0, 3]
    for check in checks:
        assert (check.market_status, check.central_status, check.note) == ("cleared", "optimal", "")
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


def test_the_market_matches_the_tightened_relaxation_at_an_upper_voltage_limit(small_case):
    cheap = {"bus": "4", "conventional": {"p_max_kw": 3000, "cost_per_mwh": -5, "cost_per_mw2h": 1}}
    (check,) = verify(small_case({"generators": [cheap], "feeder.voltage_pu": [0.9, 1.04]}))
    assert "tightened" in check.note
    assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


def test_the_market_reaches_the_central_optimum_on_a_loop_with_a_full_line(small_case, small_feeder):
    small_feeder.write_text(small_feeder.read_text().replace("0 0 -360", "0 1 -360"))
    case = small_case({"feeder.ratings": [{"between": ["2", "3"], "rating_kva": 280}]})
    assert InlineMarket(case).clear(0).components_per_mwh[3].max() > 10
    (check,) = verify(case)
    assert check.central_status == "optimal" and "local optimum" in check.note
    assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


def test_the_figures_are_differences_over_supply_cost_and_mean_price(small_case):
    case = small_case({})
    market = InlineMarket(case)
    clearing = market.clear(0)
    optimum = solve_central(case, market.host, 0, clearing.positions).optimum
    better = replace(optimum, welfare=optimum.welfare + 0.02 * optimum.supply_cost)
    assert welfare_gap(case, market.host, clearing, better) == pytest.approx(0.02, abs=1e-4)
    prices = clearing.active_per_mwh + (np.arange(6) == 4)[:, None] * 0.1 * optimum.active_per_mwh.mean()
    assert price_error(replace(clearing, active_per_mwh=prices), optimum) == pytest.approx(0.1, abs=1e-3)


def test_a_market_that_is_cut_short_is_found_out(small_case):
    (check,) = verify(small_case(EVERY_KIND | {"market.round_limit": 1}), [0])
    assert check.welfare_gap > 1e-3 and check.price_error > 5e-3
    assert "did not converge" in check.note


@pytest.mark.parametrize("price", [0, -30])
def test_a_supply_cost_of_zero_or_below_still_gives_a_gap(small_case, price):
    (check,) = verify(small_case({"feeder.model": "linear", "substation.price_per_mwh": price}))
    assert 0 <= check.welfare_gap <= 1e-4 and 0 <= check.price_error <= 5e-3
    assert ("too near zero" in check.note) == (price == 0)


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_scarcity_gives_no_figures_and_says_why(small_case, model):
    (check,) = verify(small_case({"feeder.model": model, "substation.import_max_kw": 100}))
    assert (check.welfare_gap, check.price_error, check.central_status) == (None, None, "infeasible")
    assert "price cap in slot 0" in check.note


def test_a_slot_outside_the_day_is_refused(small_case):
    with pytest.raises(InputError, match="no slot -1, 1"):
        verify(small_case({}), [1, 0, -1])


@pytest.mark.parametrize("name", BALANCED)
def test_the_market_gives_the_stored_opf_prices(tmp_path, name):
    scenario, expected = reference_case(name, tmp_path)
    clearing = InlineMarket(build_case(scenario)).clear(0)
    assert clearing.active_per_mwh[:, 0] == pytest.approx(expected.active_per_mwh, abs=0.1)
    assert clearing.reactive_per_mvarh[:, 0] == pytest.approx(expected.reactive_per_mvarh, abs=0.1)
    assert clearing.voltage_pu[:, 0] == pytest.approx(expected.voltage_pu, abs=2e-4)


@pytest.mark.slow
def test_the_market_agrees_with_pypower_on_random_trials(small_feeder):
    (meshed,) = with_ties_closed(small_feeder, small_feeder.parent)
    trials = [compare(source, seed) for source in (small_feeder, meshed) for seed in range(3)]
    assert [trial for trial in trials if not trial.within_bounds] == []
    assert any(trial.binding_voltages for trial in trials) and any(trial.binding_ratings for trial in trials)
