"""Aggregators against calculations by hand, and against their own bounds over whole days."""

from dataclasses import replace

import numpy as np
import pytest

from feedermarket.agents.aggregators.fleet import ApplianceFleet
from feedermarket.agents.aggregators.population import conditional_wake_probability
from feedermarket.agents.errors import AgentError
from feedermarket.agents.fleet import Prices
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import ACTIVE, NO_OFFER


def load_kw(market, prices, proximal_weight=1e-6):
    return -market.ask(prices, proximal_weight)[0]["p_kw"]


def test_type_1_fills_the_cheapest_slots_of_its_window(make):
    market = make.driver([make.aggregator(make.kind(6))])
    assert load_kw(market, [90, 50, 80, 60, 1, 1]) == pytest.approx([0, 2, 0, 1, 0, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("utility", "energy_kwh"), [("log", 2 + 300 / 120 - 1), ("quadratic", 2 + 12 * (1 - 1.2 * 10 / 12))]
)
def test_type_1_buys_energy_until_its_marginal_utility_is_the_price(make, utility, energy_kwh):
    kind = make.kind(6, energy_kwh=4.0, energy_share=(0.5, 1.5))
    market = make.driver([make.aggregator(kind, utility=utility)])
    assert load_kw(market, 100.0).sum() == pytest.approx(4.0)
    assert load_kw(market, 120.0).sum() == pytest.approx(energy_kwh, abs=1e-6)
    assert load_kw(market, 5000.0).sum() == pytest.approx(2.0)
    assert load_kw(market, -5.0).sum() == pytest.approx(6.0)


def test_the_anchor_holds_type_1_by_its_proximal_weight(make):
    market = make.driver([make.aggregator(make.kind(2, energy_kwh=2.0))])
    offer = market.ask([80.0, 70.0], 20.0)[0]
    assert -offer["p_kw"] == pytest.approx([1.5, 0.5])
    assert offer["dual_residual"] == pytest.approx(5.0)
    assert offer["steepest"] == pytest.approx([0.1, 0.1])
    assert offer["slope"] == pytest.approx([0.05, -0.05, 0.05])


def test_used_energy_counts_and_utility_is_booked_on_finishing(make):
    market = make.driver([make.aggregator(make.kind(6, energy_kwh=4.0, energy_share=(0.5, 1.25)))])
    loads, utilities = [], []
    for _ in range(6):
        market.ask(np.arange(6.0 - market.slot))
        readings, books = market.close()
        loads.append(-readings["p_kw"][0])
        utilities.append(books.utility[0])
    assert loads == pytest.approx([2, 2, 1, 0, 0, 0])
    assert utilities == pytest.approx([0, 0, 0.3 * np.log(4), 0, 0, 0])


def test_type_2_shares_its_energy_by_preference_and_runs_later_only_when_cheap(make):
    kind = make.kind(4, 2, energy_kwh=2.0, window_hours=(2, 2), preference=np.array([1.5, 1, 1, 1]))
    market = make.driver([make.aggregator(kind)])
    # κ = 300, so 450 / (1 + e0) = 300 / (1 + e1) with e0 + e1 = 2. Later, 30 / (1 + e) = 20.
    assert load_kw(market, [70, 70, 31, 20]) == pytest.approx([1.4, 0.6, 0, 0.5])
    assert load_kw(market, [70, 70, -1, 0])[2:] == pytest.approx([2, 2])


def test_type_3_follows_its_marginal_utility_and_ends_in_a_partial_slot(make):
    kind = make.kind(4, 3, window_hours=(0, 0), power_share=(0.5, 1.25))
    market = make.driver([make.aggregator(kind)])
    assert load_kw(market, 100.0) == pytest.approx([2, 1, 0, 0])
    assert load_kw(market, [125, 5000, 100, 100]) == pytest.approx([1.6, 0.5, 0, 0])
    assert load_kw(market, [100, 50, 100, 100]) == pytest.approx([2, 1.25, 0, 0])
    assert market.close()[1].utility[0] == pytest.approx(0.2 * np.log(2))


def test_a_window_cut_by_the_end_of_the_day_reports_what_did_not_fit(make):
    market = make.driver([make.aggregator(make.kind(3, wake=1, energy_kwh=7.0))])
    results = []
    for _ in range(3):
        market.ask(5000.0)
        readings, books = market.close()
        results.append((-readings["p_kw"][0], books.unmet_kwh[0]))
    assert results == [(0, 0), (2, 0), (2, 3)]


def test_fixed_load_and_power_factor(make):
    fixed = {"fixed_kw": np.array([5.0, 6.0]), "fixed_kvar": np.array([1.0, -1.0])}
    market = make.driver([make.aggregator(make.kind(2), power_factor=0.8, households=10, **fixed)])
    registration = market.registered()[0]
    assert registration["p_kw"] == pytest.approx([-25, -16])
    assert registration["q_kvar"] == pytest.approx([-16, -6.5])
    assert (registration["kvar_per_kw"], registration["rated_kw"][ACTIVE]) == pytest.approx((0.75, 20))
    assert market.host.census() == {"households": 10, "appliances": 10}


def test_the_forecast_is_the_conditional_expectation_of_nominal_runs(make):
    spec = make.aggregator(make.kind(4, wake=[0.2, 0.4, 0.1, 0.1]), households=50)
    fleet = ApplianceFleet({0: spec}, Horizon(4, 1.0))
    fleet.begin(0)
    asleep = 50 - len(fleet.shiftable.uses)
    each_kw = np.array([0, 2 * 0.4, 2 * 0.1 + 0.4, 2 * 0.1 + 0.1]) / 0.8
    assert 0 < asleep < 50
    assert fleet.forecast_kw[0] == pytest.approx(asleep * each_kw)


def test_no_probability_is_left_once_all_have_woken():
    probability = np.array([[0.7, 0.3, 0.0, 0.0], [0.1, 0.9, 1e-17, 0.0]])
    assert conditional_wake_probability(probability, 1).tolist() == [[0, 0, 0], [0, 1, 0]]


def test_the_forecast_matches_what_a_large_benchmark_goes_on_to_use(make):
    horizon = Horizon(8, 1.0)
    market = make.driver(
        [make.aggregator(*make.catalogue(horizon), households=20_000, demand_response=False)]
    )
    expected_kw = market.registered()[0]["p_kw"]
    assert [market.close(NO_OFFER)[0]["p_kw"][0] for _ in range(8)] == pytest.approx(expected_kw, rel=0.03)


def test_foresight_plans_what_happens_and_uses_nothing_before_waking(make):
    spec = make.aggregator(make.kind(6, wake=2), make.kind(6, 2, wake=3), foresight=True)
    market, prices = make.driver([spec]), np.array([-9.0, -9, 80, 70, 60, 5])
    planned_kw = load_kw(market, prices)
    used_kw = [-market.close()[0]["p_kw"][0]] + [-market.close(NO_OFFER)[0]["p_kw"][0] for _ in range(5)]
    assert planned_kw[:3].tolist() == [0, 0, 0]
    assert used_kw == pytest.approx(planned_kw, abs=1e-12)


def day_totals(make, horizon, **changes):
    """Energy and utility of a day at prices that change by the hour."""
    spec = make.aggregator(*make.catalogue(horizon), households=1000, **changes)
    market, totals = make.driver([spec], horizon), np.zeros(2)
    prices = 70 + 20 * np.sin((np.arange(horizon.slots) * horizon.slot_hours).astype(int))
    for slot in range(horizon.slots):
        market.ask(prices[slot:])
        readings, books = market.close()
        totals += -readings["p_kw"][0] * horizon.slot_hours, books.utility[0]
    return totals


@pytest.mark.parametrize("changes", [{}, {"utility": "quadratic"}, {"demand_response": False}])
def test_quarter_hours_agree_with_hours_in_energy_and_money(make, changes):
    assert day_totals(make, Horizon(96, 0.25), **changes) == pytest.approx(
        day_totals(make, Horizon(24, 1.0), **changes), rel=0.02
    )


def test_draws_depend_on_neither_slot_length_nor_mode_nor_other_kinds(make):
    def cars(horizon, kinds, **changes):
        spec = make.aggregator(*make.catalogue(horizon)[:kinds], households=100, **changes)
        table = ApplianceFleet({0: spec}, horizon).population.waking(0, 0)
        return np.array(
            [
                np.floor(table["wake"] * horizon.slot_hours),
                table["window_slots"] * horizon.slot_hours,
                table["kappa"],
            ]
        )

    hourly = cars(Horizon(24, 1.0), 5)
    assert hourly.shape[1] > 40
    assert cars(Horizon(96, 0.25), 1, foresight=True, demand_response=False) == pytest.approx(hourly)


@pytest.mark.parametrize("seed", range(8))
def test_every_appliance_ends_the_day_within_its_bounds(make, seed):
    """Under wild prices, ties, the smallest proximal weight, silent slots and the benchmark alike."""
    random = np.random.default_rng(seed)
    horizon = Horizon(16, [1.0, 0.25, 0.5][seed % 3])
    kinds, member = make.catalogue(horizon), np.array([0])
    modes = [{}, {"utility": "quadratic"}, {"foresight": True}, {"demand_response": False}]
    fleet = ApplianceFleet(
        {0: make.aggregator(*kinds, households=150, seed=(seed,), **modes[seed % 4])}, horizon
    )
    shiftable, elastic = fleet.shiftable, fleet.elastic
    power_kw = np.zeros((len(shiftable.table) + len(elastic.table), 16))
    for slot in range(16):
        fleet.begin(slot)
        for _ in range(random.integers(4)):
            levels = random.choice([-30.0, 0.0, 70.0, 70.0, 70.0, 5000.0], (1, 16 - slot))
            active = levels + random.normal(size=levels.shape) * random.choice([0, 1e-13, 1e-6, 20])
            fleet.move_anchor(member)
            fleet.respond(
                member, Prices(active, active, active, random.choice([1e-7, 1e-5, 1.0, 1e5], 1)), True
            )
        for group, first in ((shiftable, 0), (elastic, len(shiftable.table))):
            running = group.uses[group.uses["step"] == 0]
            power_kw[first + running["row"], slot] = group.plan_kw[running["cell"]]
        assert -fleet.close().p_kw[0] >= power_kw[:, slot].sum()

    for appliance, used_kw in zip(np.concatenate([shiftable.table, elastic.table]), power_kw, strict=True):
        kind, age = kinds[appliance["kind"]], np.arange(16) - appliance["wake"]
        run_slots = (
            16 if kind.energy_kwh is None else kind.energy_kwh / kind.nominal_kw[0] / horizon.slot_hours
        )
        run_kw = kind.nominal_kw * np.clip(run_slots - age, 0, 1) * (age >= 0)
        share = np.clip(appliance["window_slots"] - age, 0, 1) * (age >= 0)
        later_kw = kind.nominal_kw.max() * (kind.type != 1) * (age >= 0)
        assert (used_kw >= kind.power_share[0] * run_kw - 1e-9).all()
        assert (
            used_kw <= kind.power_share[1] * np.where(share > 0, share * kind.nominal_kw, later_kw) + 1e-9
        ).all()
        if kind.type != 3:
            least_kwh, most_kwh = np.multiply(kind.energy_share, kind.energy_kwh)
            fits_kwh = run_kw.sum() * horizon.slot_hours
            assert (
                min(least_kwh, fits_kwh) - 1e-9
                <= used_kw[share > 0].sum() * horizon.slot_hours
                <= most_kwh + 1e-9
            )


def test_the_benchmark_ignores_prices_and_never_beats_demand_response(make):
    horizon = Horizon(12, 1.0)
    spec = make.aggregator(*make.catalogue(horizon), households=30, foresight=True)
    market = make.driver([spec, replace(spec, demand_response=False)])
    nominal_kw, prices = market.registered()[1]["p_kw"], np.linspace(120, 40, 12)
    profit = np.zeros(2)
    for slot in range(12):
        assert market.ask(prices[slot:])[1]["p_kw"] == pytest.approx(nominal_kw[slot:])
        readings, books = market.close()
        profit += books.utility + readings["p_kw"] * prices[slot] / 1000
    assert profit[0] > profit[1] + 1


@pytest.mark.parametrize(
    "change",
    [{"power_share": (0.0, 0.9)}, {"energy_share": (1.1, 1.2)}, {"value_per_mwh": 0.0}, {"energy_kwh": None}],
)
def test_a_kind_without_a_feasible_nominal_run_is_refused_by_name(make, change):
    with pytest.raises(AgentError, match=r"Agent 'homes' .* appliance 'kettle'"):
        make.driver([make.aggregator(make.kind(4, name="kettle", **change))])
