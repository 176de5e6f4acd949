"""The secure rule by hand, on a feeder whose grid asks 50."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import feedermarket
from tests.helpers.town import Town

DEAR = {"conventional": {"p_max_kw": 900, "cost_per_mwh": 120, "cost_per_mw2h": 40}}


def generators():
    band = {"lowest_kw": 100, "highest_kw": 600, "actual_kw": 100}
    return {"generators": [DEAR, {"renewable": {"capacity_kw": 600, "band": band}}]}


def flow(drawn_kw):
    """The town's voltage and the kVA sent, as it draws this and 500 kvar."""
    drawn, voltage = (drawn_kw + 500j) / 1000, 1.0
    for _ in range(50):
        voltage = 1 - (0.02 + 0.04j) * np.conj(drawn / voltage)
    return abs(voltage), 1000 * drawn / voltage


def limit(name, town):
    """Its settings, and by how much a draw exceeds it."""
    rating = [{"between": ["sub", "town"], "rating_kva": 800 * town.phase_count}]
    return {
        "voltage": ({"feeder.voltage_pu": [0.967, 1.2]}, lambda kw: 0.967 - flow(kw)[0]),
        "line": ({"feeder.ratings": rating}, lambda kw: abs(flow(kw)[1]) - 800),
        "import": ({"substation.import_max_kw": 600}, lambda kw: flow(kw)[1].real - 600),
    }[name]


@pytest.mark.quick(2)
@pytest.mark.parametrize("name", ["voltage", "line", "import"])
def test_a_limit_holds_at_the_bottom_of_the_band_and_risky_power_is_not_paid_for_it(town, name):
    settings, excess = limit(name, town)
    day = town.run(settings | generators() | {"market.risk_weight": 100})
    firm_kw = 900 - brentq(excess, 0, 900)
    price, drawn_kw = 120 + 80 * firm_kw / 1000, 650 - firm_kw
    energy_price = 50 * marginal_import(drawn_kw)
    risk = 100 * 0.02 / town.phase_count  # ϑ r, and a bus counts with the mean of its phases.
    (plant,) = day.renewables.itertuples()
    assert day.dispatch.p_kw.tolist()[-2:] == approx([firm_kw, 350], abs=0.2)
    assert town.prices(day).active_per_mwh[0] == approx(price, abs=0.1)
    assert (plant.risk_per_mwh, plant.security_per_mwh) == approx((risk, price - energy_price), abs=0.1)
    assert plant.penalty_per_mwh == approx(plant.risk_per_mwh + plant.security_per_mwh)
    assert plant.offer_kw == approx(600)
    assert (plant.shortfall_kw, day.summary["slots_delivered_outside"]) == (approx(500), 0)


def marginal_import(drawn_kw):
    return (flow(drawn_kw + 0.5)[1] - flow(drawn_kw - 0.5)[1]).real


def sunny(**band):
    return {"generators": [{"renewable": {"capacity_kw": 3000, "band": {"lowest_kw": 200} | band}}]}


@pytest.mark.quick(2)
def test_the_price_is_that_of_the_expected_output_though_the_offer_would_export(town):
    day = town.run(sunny(highest_kw=1200, actual_kw=1100) | {"substation.export_price_per_mwh": 10})
    assert town.prices(day).active_per_mwh[0] == approx(50 * marginal_import(300), abs=0.05)
    assert day.dispatch.p_kw.tolist() == approx([flow(300)[1].real, -1000, 700], abs=0.1)
    assert day.renewables.delivered_kw[0] == approx(1100)  # What comes above the expected is not lost.


@pytest.mark.quick(1)
@pytest.mark.parametrize("name", ["export", "voltage"])
def test_a_limit_holds_at_the_offer_and_a_shortfall_pays_for_the_room_that_it_took(town, name):
    settings, excess = {
        "export": ({"substation.export_max_kw": 100}, lambda kw: -100 - flow(kw)[1].real),
        "voltage": ({"feeder.voltage_pu": [0.8, 1.01]}, lambda kw: flow(kw)[0] - 1.01),
    }[name]
    day = town.run(settings | sunny(highest_kw=3000, actual_kw=3000))
    offer_kw = 1000 - brentq(excess, -2000, 900)
    # A kW more of load lets the offer rise by a kW, and half of that is expected to come.
    price = 50 * marginal_import(1000 - (200 + offer_kw) / 2) / 2
    (plant,) = day.renewables.itertuples()
    assert (plant.offer_kw, day.summary["slots_delivered_outside"]) == (approx(offer_kw, abs=0.3), 0)
    assert (town.prices(day).active_per_mwh[0], plant.security_per_mwh) == approx((price, price), abs=0.05)


@pytest.mark.quick(2)
@pytest.mark.parametrize("name", ["voltage", "line", "import"])
def test_the_papers_rule_clears_at_the_offers_and_tells_what_the_shortfall_breaks(tmp_path, phases, name):
    town = Town(tmp_path, phases, "newton")
    day = town.run(limit(name, town)[0] | generators() | {"market.renewables": "offered"})
    assert day.dispatch.p_kw.tolist()[-2:] == approx([0, 600], abs=0.01)
    assert (day.renewables.security_per_mwh[0], day.summary["slots_delivered_outside"]) == (0, 1)


def test_algorithm_1_runs_and_claims_nothing(tmp_path, phases):
    town = Town(tmp_path, phases, "gradient_as_written")
    settings = limit("voltage", town)[0] | generators() | {"horizon.slots": 2, "market.round_limit": 30}
    day = feedermarket.run(town.scenario(settings), placement="inline")
    assert day.slots.status.tolist() == ["not_converged"] * 2
    assert np.isfinite(day.prices.active_per_mwh).all() and np.isfinite(day.renewables.penalty_per_mwh).all()


def test_a_low_state_that_misses_two_limits_is_told(tmp_path, phases):
    settings = generators() | {"feeder.voltage_pu": [0.999, 1.2], "substation.import_max_kw": 600}
    settings["generators"][0] = {"conventional": {"p_max_kw": 200, "cost_per_mwh": 120}}
    day = feedermarket.run(Town(tmp_path, phases, "newton").scenario(settings), placement="inline")
    assert day.status == "limits_violated" and "undervoltage" in set(day.violations.kind)


@pytest.mark.quick(2)
def test_a_cap_on_the_confidence_level_holds_an_offer_that_the_penalty_would_withdraw(town):
    plant = {"capacity_kw": 600, "confidence_cap": 0.25, "band": {"lowest_kw": 100, "highest_kw": 500}}
    plant["band"]["actual_kw"] = 300
    day = town.run({"generators": [{"renewable": plant}], "market.risk_weight": 30000})
    assert day.renewables.penalty_per_mwh[0] > 100
    assert day.renewables.offer_kw[0] == approx(500 - 0.25 * 400, abs=0.01)
