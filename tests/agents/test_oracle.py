"""The closed forms against cvxpy, and their slopes against finite differences."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket.messages.horizon import Horizon

SLOTS = 6
PRICES = st.lists(st.sampled_from([-40.0, 0.0, 70.0]) | st.floats(-100, 400), min_size=SLOTS, max_size=SLOTS)


@st.composite
def appliance_cases(draw):
    """The fields of a kind, with one-slot windows and tight bounds among them."""
    return {
        "type": draw(st.sampled_from([1, 1, 2, 2, 3])),
        "wake": draw(st.integers(0, 1)),
        "nominal_kw": draw(st.sampled_from([0.2, 2.0, 7.0])),
        "energy_kwh": draw(st.sampled_from([0.3, 2.0, 4.0, 17.0])),
        "window_hours": draw(st.sampled_from([(0.0, 0.0), (1.0, 1.0), (1.0, 4.0), (3.0, 9.0)])),
        "power_share": draw(st.sampled_from([(0.0, 1.0), (0.3, 1.4), (1.0, 1.0), (0.0, 2.0)])),
        "energy_share": draw(st.sampled_from([(1.0, 1.0), (0.6, 1.2), (0.0, 1.0), (0.999, 1.001)])),
        "preference": np.linspace(0.6, 1.4, SLOTS),
        "value_spread": 0.5,
    }


def dense_slope(offer):
    horizon = len(offer["p_kw"])
    slope = np.zeros((horizon, horizon))
    slope[np.triu_indices(horizon)] = offer["slope"]
    return slope + np.triu(slope, 1).T


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    appliance_cases(),
    PRICES,
    st.sampled_from(["log", "quadratic"]),
    st.sampled_from([0.25, 1.0]),
    st.sampled_from([3.0, 300.0]),
)
def test_appliances_answer_as_cvxpy_does(make, fields, prices, utility, hours, proximal_weight):
    spec = make.aggregator(make.kind(SLOTS, **fields), households=3, utility=utility)
    market = make.driver([spec, replace(spec, solver="cvxpy")], Horizon(SLOTS, hours))
    for slot in range(2):
        offers = market.ask(prices[slot:], proximal_weight)
        assert offers[0]["p_kw"] == pytest.approx(offers[1]["p_kw"], abs=2e-3)
        assert offers[0]["dual_residual"] == pytest.approx(
            offers[1]["dual_residual"], abs=2e-3 * proximal_weight
        )
        readings, books = market.close()
        assert readings["p_kw"] == pytest.approx([offers[0]["p_kw"][0], offers[1]["p_kw"][0]], abs=1e-12)
        assert books.utility[0] == pytest.approx(books.utility[1], abs=1e-3)


def test_cvxpy_answers_for_more_appliances_than_clarabel_takes_at_once(make):
    horizon = Horizon(12, 1.0)
    spec = make.aggregator(*make.catalogue(horizon), households=100, foresight=True)
    offers = make.driver([spec, replace(spec, solver="cvxpy")]).ask(70 + 60 * np.sin(np.arange(12)), 1.0)
    assert offers[0]["p_kw"] == pytest.approx(offers[1]["p_kw"], abs=2e-3)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(PRICES, PRICES, st.sampled_from([None, 0.0, 0.4, 1.7, 9.0]), st.sampled_from([1.0, 100.0]))
def test_generators_answer_as_cvxpy_does(make, active, other, cap, proximal_weight):
    spec = make.generator(SLOTS, cap)
    market = make.driver([spec, replace(spec, solver="cvxpy")], Horizon(SLOTS, 0.5))
    for move_anchor in (False, True):
        offers = market.ask(
            active, proximal_weight, reactive=other, penalty=np.abs(other[::-1]), move_anchor=move_anchor
        )
        assert offers[0]["output"] == pytest.approx(offers[1]["output"], abs=0.02)


@pytest.mark.parametrize("slot", [0, 4, 7])
def test_the_convex_problems_have_the_welfare_of_the_best_answers(make, slot):
    horizon = Horizon(8, 0.5)
    market = make.driver(make.town(horizon), horizon)
    active = np.random.default_rng(slot).uniform(-20, 130, 8)
    for earlier in range(slot):
        market.ask(active[earlier:], 50.0)
        market.close()
    active, penalty = active[slot:], np.full(8 - slot, 30.0)
    offers = market.ask(active, 1e-9, penalty=penalty)
    welfare, cost = market.host.planned_welfare()

    problems = market.host.convex_problems()
    income = sum(cp.sum(each.p_kw @ active - each.renewable_at_risk_kw @ penalty) for each in problems)
    objective = sum(each.welfare for each in problems) + income * horizon.slot_hours / 1000
    constraints = [constraint for each in problems for constraint in each.constraints]
    cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)

    assert sum(each.welfare.value for each in problems) == pytest.approx(welfare, abs=2e-3)
    assert sum(each.cost.value for each in problems) == pytest.approx(cost, abs=2e-3)
    homes = problems[1]
    for field in ("p_kw", "q_kvar"):
        offered = np.array([offers[address][field] for address in homes.addresses])
        assert getattr(homes, field).value == pytest.approx(offered, abs=0.01)


@pytest.mark.parametrize("utility", ["log", "quadratic"])
@pytest.mark.parametrize("proximal_weight", [0.5, 40.0, 3000.0])
def test_an_aggregators_slope_is_the_derivative_of_its_profile(make, utility, proximal_weight):
    horizon = Horizon(10, 0.5)
    spec = make.aggregator(*make.catalogue(horizon), households=40, utility=utility)
    market, random = make.driver([spec], horizon), np.random.default_rng(3)
    for slot in range(5):
        market.ask(random.uniform(60, 100, 10 - slot), 30.0)
        market.close()
    prices, step = np.array([81.3, 9.1, 82.2, 77.7, 140.1]), 1e-5
    offer = market.ask(prices, proximal_weight)[0]
    differences = [
        (
            market.ask(prices + nudge, proximal_weight)[0]["p_kw"]
            - market.ask(prices - nudge, proximal_weight)[0]["p_kw"]
        )
        / (2 * step)
        for nudge in step * np.eye(5)
    ]
    slope = dense_slope(offer)
    assert slope == pytest.approx(np.array(differences), rel=1e-4, abs=1e-7)
    assert np.triu(slope, 1).min() < 0 or proximal_weight < 1
    assert np.linalg.eigvalsh(slope).min() > -1e-6 * slope.max()
    assert (offer["steepest"] >= slope.diagonal()).all()


@pytest.mark.parametrize("utility", ["log", "quadratic"])
def test_the_drift_is_how_the_profile_moves_after_the_anchor_does(make, utility):
    horizon = Horizon(8, 0.5)
    car = make.kind(8, energy_kwh=4.0, window_hours=(3, 4), energy_share=(0.5, 1.5), value_spread=0.3)
    market = make.driver(
        [make.aggregator(car, *make.catalogue(horizon), households=30, utility=utility)], horizon
    )
    prices = np.linspace(110, 80, 8)
    market.ask(prices, 100.0)
    before, after = (market.ask(prices, 1e5, move_anchor=True)[0] for _ in range(2))
    assert np.abs(before["drift"]).max() > 1e-3
    assert after["p_kw"] - before["p_kw"] == pytest.approx(before["drift"], rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("change", [-60.0, -0.3, 0.2, 45.0])
def test_a_suppliers_ramp_predicts_its_answer_to_other_prices(make, change):
    market = make.driver([make.substation(SLOTS), make.generator(SLOTS)], Horizon(SLOTS, 1.0))
    active = np.linspace(10, 110, SLOTS)
    before = market.ask(active, 20.0, reactive=3.0, penalty=40.0)
    after = market.ask(active + change, 20.0, reactive=3.0 + change, penalty=40.0)
    for address, offer in before.items():
        ramp = offer["unbounded"] + offer["slope"] * change
        assert after[address]["output"] == pytest.approx(ramp.clip(offer["lowest"], offer["highest"]))


@pytest.mark.parametrize("proximal_weight", [1e-6, 1.0])
def test_a_binding_cap_is_met_exactly_and_folded_into_the_ramp(make, proximal_weight):
    market = make.driver([make.generator(SLOTS, 1.3)], Horizon(SLOTS, 1.0))
    offer = market.ask(50.0, proximal_weight, penalty=np.linspace(60, 90, SLOTS))[0]
    ramp = offer["unbounded"].clip(offer["lowest"], offer["highest"])
    assert offer["output"].tolist() == ramp.tolist()
    assert market.close()[1].confidence[0] == pytest.approx(1.3, abs=1e-12)
