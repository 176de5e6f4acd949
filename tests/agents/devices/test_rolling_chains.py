"""Batteries and houses over windows of unequal steps, which roll."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from feedermarket.agents.devices.storage import InverterStorageFleet, StorageFleet
from feedermarket.agents.devices.thermal import GIVE_WAY_C, ThermalFleet
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import AggregatorSpec, StorageSpec, ThermalKind
from feedermarket.messages.horizon import Horizon
from tests.helpers.agents import stated_part

ONLY = np.array([0])
SLACK = 1e-5
KINDS = ["battery", "inverter", "houses"]
BATTERY = StorageSpec("battery", capacity_kwh=200, power_kw=50, round_trip_efficiency=0.81, initial_kwh=100)


def quarters(slots, ahead_hours=24):
    return Horizon(slots, 0.25, round(4 * ahead_hours), 4)


def houses(outdoor_c, households=1, seed=1, **changes):
    kind = ThermalKind("pump", "heating", 1, 3, 3, 5, 6, 0, (19, 23), 0.01, np.asarray(outdoor_c, float))
    zeros = np.zeros(len(outdoor_c))
    return AggregatorSpec("homes", (seed,), households, (), (replace(kind, **changes),), 1, zeros, zeros)


def built(specs, horizon):
    if isinstance(specs[0], AggregatorSpec):
        return ThermalFleet(dict(enumerate(specs)), horizon)
    return (InverterStorageFleet if specs[0].inverter_kva else StorageFleet)(dict(enumerate(specs)), horizon)


def ask(fleet, price, proximal_weight):
    """`price` is (2, T): active and reactive."""
    members = np.arange(len(fleet.addresses))
    active, reactive = (np.tile(part, (len(members), 1)) for part in price)
    return fleet.respond(
        members, Prices(active, reactive, 0 * active, np.full(len(members), proximal_weight)), True
    )


def powers(offer):
    return np.array([offer.p_kw[0], offer.q_kvar[0]])


def daily(horizon, mean, swing, peak_hour=18):
    return mean + swing * np.cos(2 * np.pi * (np.arange(horizon.span) * horizon.slot_hours - peak_hour) / 24)


def roll(spec, horizon, active, hears=lambda slot: True):
    """The power that is applied, and the books by field, when prices are known and do not move."""
    fleet, applied = built([spec], horizon), []
    for slot in range(horizon.slots):
        fleet.begin(slot)
        if hears(slot):
            ask(fleet, horizon.window(slot).of(np.array([active, 0 * active])), SLACK)
        applied.append(fleet.close())
    books = {
        name: np.array([vars(each.books)[name][0] for each in applied]) for name in vars(applied[0].books)
    }
    return np.array([each.p_kw[0] for each in applied]), books


def random_spec(random, kind, horizon):
    if kind == "houses":
        return houses(
            random.uniform(-30, 45) + random.normal(0, 8, horizon.span),
            households=3,
            seed=random.integers(1000),
            mode=random.choice(["heating", "cooling"]),
            capacity_kwh_per_c=random.choice([0.3, 4, 20]),
            spread=0.3,
            discomfort_per_c2h=random.choice([0, 0.001, 0.05]),
        )
    capacity, power = random.uniform(20, 400), random.uniform(20, 200)
    initial = capacity * random.choice([0, 1, random.random()])
    return replace(
        StorageSpec(
            "battery", capacity, power, random.choice([1, 0.9, 0.5]), initial, random.choice([0, 10])
        ),
        min_kwh=initial * random.choice([0, 0.5]),
        final_kwh=random.choice([None, 0, capacity]),
        inverter_kva=power * random.choice([0.6, 1.1]) if kind == "inverter" else None,
    )


def random_prices(random, window):
    return np.array([[random.choice([60, 0])], [0]]) + [[30], [10]] * random.normal(size=(2, len(window)))


def situation(kind, seed):
    """A device in its third slot, whose anchor is its answer to other prices."""
    random = np.random.default_rng(seed)
    horizon = quarters(random.choice([14, 100]), 8)
    spec, window = random_spec(random, kind, horizon), horizon.window(2)
    earlier = [random_prices(random, horizon.window(slot)) for slot in range(3)]

    def make(solver="fast"):
        fleet = built([spec], horizon)
        for slot, price in enumerate(earlier):
            fleet.begin(slot)
            ask(fleet, price, 50)
            fleet.move_anchor(ONLY) if slot == 2 else fleet.close()
        fleet._uses_cvxpy[:] = solver == "cvxpy"
        return fleet

    return make, random_prices(random, window), random.choice([30, 1]), window


def ports(offer):
    """The direction of each port, as ports by (p, q) by steps."""
    if offer.turn_rad is None:
        return np.array([[np.ones_like(offer.p_kw[0]), np.zeros_like(offer.p_kw[0])]])
    cos, sin = np.cos(offer.turn_rad[0]), np.sin(offer.turn_rad[0])
    return np.array([[cos, sin], [-sin, cos]])


@pytest.mark.quick(8)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(10))
def test_plans_and_welfare_are_those_of_cvxpy(kind, seed):
    make, price, proximal_weight, window = situation(kind, seed)
    fleet = make()
    fast, oracle = ask(fleet, price, proximal_weight), ask(make("cvxpy"), price, proximal_weight)
    assert powers(fast) == pytest.approx(powers(oracle), abs=2e-4 * fast.steepest.max() * proximal_weight)
    paid, convex = price * window.hours / 1000, fleet.convex()
    income = (powers(ask(fleet, price, SLACK)) * paid).sum()
    profit = convex.welfare + convex.p_kw[0] @ paid[0] + convex.q_kvar[0] @ paid[1]
    best = cp.Problem(cp.Maximize(profit), convex.constraints).solve(cp.CLARABEL)
    assert fleet.planned_welfare()[0] + income == pytest.approx(best, 1e-6, 1e-5)


@pytest.mark.quick(30)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(30))
def test_slope_and_drift_are_derivatives_of_the_offer(kind, seed):
    make, price, proximal_weight, window = situation(kind, seed)
    fleet, steps, step = make(), len(window), 1e-6 * proximal_weight
    offer = ask(fleet, price, proximal_weight)
    along, steepest = ports(offer), offer.steepest.max()
    slopes, (rows, columns) = np.zeros((len(along), steps, steps)), np.triu_indices(steps)
    slopes[:, rows, columns] = slopes[:, columns, rows] = offer.slope[0]
    slopes *= np.sqrt(window.hours / window.hours[:, None])
    nudges = step * np.eye(2 * steps).reshape(-1, 2, steps)
    moved = np.array([powers(ask(fleet, price + nudge, proximal_weight)) for nudge in nudges])
    differences = (moved - powers(offer)).reshape(2, steps, 2, steps) / step
    if kind == "inverter":
        differences = stated_part(differences, along, fleet)
    assert np.einsum("kas,kst,kbt->btas", along, slopes, along) == pytest.approx(
        differences, abs=1e-4 * steepest
    )

    ask(fleet, price, proximal_weight)
    fleet._anchor += 1e-6 * (fleet._latest - fleet._anchor)
    differences = (powers(ask(fleet, price, proximal_weight)) - powers(offer)) / 1e-6
    drift = np.einsum("kat,kt->at", along, offer.drift.reshape(-1, steps))
    assert drift == pytest.approx(differences, abs=1e-4 * steepest * proximal_weight)


@pytest.mark.parametrize("kind", KINDS)
def test_grouping_and_restoring_change_no_bit(kind):
    random, horizon = np.random.default_rng(5), quarters(10, 6)
    specs = [random_spec(random, kind, horizon) for _ in range(3)]
    together, alone = built(specs, horizon), built(specs[1:2], horizon)
    for slot in range(horizon.slots):
        together.begin(slot)
        alone.begin(slot)
        if slot % 3 != 0:
            price = random_prices(random, horizon.window(slot))
            ours, theirs = vars(ask(together, price, 5)), vars(ask(alone, price, 5))
            assert all((ours[name][1] == theirs[name][0]).all() for name in ours if ours[name] is not None)
        ours, theirs = vars(together.close().books), vars(alone.close().books)
        np.testing.assert_array_equal(
            *([books[name][row] for name in list(ours)[1:]] for books, row in ((ours, 1), (theirs, 0)))
        )
        alone = built(specs[1:2], horizon)
        alone.restore(slot + 1, together.state()[1:2])


@pytest.mark.parametrize("kind", KINDS)
def test_a_silent_device_follows_its_plan(kind):
    make, price, proximal_weight, window = situation(kind, 3)
    fleet = make()
    planned = powers(ask(fleet, price, proximal_weight))
    for step in range(4):
        applied = fleet.close()
        assert [applied.p_kw[0], applied.q_kvar[0]] == pytest.approx(planned[:, step], abs=1e-9)
        fleet.begin(window.edges[step + 1])


@pytest.mark.quick(4)
@pytest.mark.parametrize("ahead_hours", [0.25, 1.5, 24])
@pytest.mark.parametrize("seed", range(8))
def test_a_battery_that_falls_silent_creates_no_energy(seed, ahead_hours):
    random, horizon = np.random.default_rng(seed), quarters(203, ahead_hours)
    spec = random_spec(random, KINDS[seed % 2], horizon)
    hears = (np.arange(horizon.slots) < 30) | (random.random(horizon.slots) < 0.3 * (seed > 3))
    p_kw, books = roll(spec, horizon, random.normal(60, 30, horizon.span), hears.__getitem__)
    one_way, cycled_kw = spec.round_trip_efficiency**0.5, books["storage_cycled_kw"]
    flow_kw = one_way * (cycled_kw + (-p_kw).clip(0)) - (cycled_kw + p_kw.clip(0)) / one_way
    assert books["stored_kwh"] == pytest.approx(spec.initial_kwh + flow_kw.cumsum() / 4, abs=1e-4)
    assert books["stored_kwh"][-1] >= (spec.final_kwh or 0)


def test_a_house_that_falls_silent_stays_comfortable():
    horizon = quarters(300)
    spec = houses(daily(horizon, 0, 10), discomfort_per_c2h=0, capacity_kwh_per_c=1)
    _, books = roll(spec, horizon, daily(horizon, 60, 50), lambda slot: slot < 5)
    assert books["indoor_c"].min() == pytest.approx(19) and not books["comfort_miss_c"].any()
    assert books["indoor_c"][-100:] == pytest.approx(21, abs=0.1)


@pytest.mark.parametrize("kind", ["battery", "houses"])
def test_a_week_of_windows_is_as_good_as_planning_to_its_end(kind):
    rolling = Horizon(168, 1.0, 24)
    active = daily(rolling, 70, 30) + np.random.default_rng(0).normal(0, 10, rolling.span)
    spec = replace(BATTERY, final_kwh=100) if kind == "battery" else houses(daily(rolling, 0, 4, 14))
    welfare = []
    for horizon in (rolling, Horizon(168, 1.0)):
        p_kw, books = roll(spec, horizon, active)
        welfare.append(p_kw @ active[:168] / 1000 + (books["utility"] + books["deferred_value"]).sum())
    assert welfare[0] == pytest.approx(welfare[1], rel=0.005)


def test_a_final_charge_given_outright_holds_at_the_end_of_the_run():
    horizon = quarters(4 * 21 + 2)
    active = daily(horizon, 70, 50)
    assert roll(BATTERY, horizon, active)[1]["stored_kwh"][-1] == pytest.approx(0, abs=1e-4)
    assert roll(replace(BATTERY, final_kwh=80), horizon, active)[1]["stored_kwh"][-1] == pytest.approx(80)


@pytest.mark.parametrize(("now", "kwh"), [(100, 50 / 0.81), (1, -50 * 0.81)])
def test_the_last_slot_books_what_would_restore_the_charge(now, kwh):
    _, books = roll(BATTERY, Horizon(1, 1.0, 4), np.array([now, 40, 50, 60.0]))
    assert books["deferred_kwh"] == pytest.approx([kwh])
    assert books["deferred_value"] == pytest.approx([-kwh * 50 / 1000])


@pytest.mark.parametrize(("mode", "outdoor_c", "way"), [("heating", 0, 1), ("cooling", 35, -1)])
def test_a_house_ends_as_it_began_or_owes_the_difference(mode, outdoor_c, way):
    spec, active = houses([outdoor_c] * 40, mode=mode, discomfort_per_c2h=0), np.full(40, 50.0)
    _, books = roll(spec, Horizon(12, 1.0), active)
    assert books["indoor_c"][[6, -1]] == pytest.approx([21 - 2 * way, 21], abs=1e-4)
    assert books["deferred_kwh"] == pytest.approx(0, abs=1e-4)
    _, books = roll(spec, Horizon(12, 1.0, 24), active)
    assert books["deferred_kwh"] == pytest.approx([0] * 11 + [2 * 6 / 3], abs=1e-4)
    assert books["deferred_value"][-1] == pytest.approx(-4 * 50 / 1000, abs=1e-4)


def test_a_weak_device_need_only_match_a_thermostat():
    spec, active = houses([5] * 10 + [-35] * 2, discomfort_per_c2h=0), np.full(12, 500.0)
    ours, thermostat = (
        roll(replace(spec, demand_response=flexible), Horizon(12, 1.0), active)[1]["indoor_c"][-1]
        for flexible in (True, False)
    )
    assert 19 < ours < thermostat < 21 and thermostat - ours < 0.5


def test_a_band_out_of_reach_gives_way_once_and_not_in_every_slot():
    horizon = quarters(96)
    _, books = roll(houses(np.full(horizon.span, -40)), horizon, np.full(horizon.span, 5000.0))
    assert books["indoor_c"][-1] == pytest.approx(5 + 16 * np.exp(-24 / 30) - GIVE_WAY_C, abs=1e-5)


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
def test_a_heat_pump_rests_through_a_summer(solver):
    horizon = Horizon(20, 8.0, 3)
    outdoor_c = daily(horizon, 0, 5) + np.where(abs(np.arange(horizon.span) - 7) < 6, 30, 5)
    p_kw, books = roll(replace(houses(outdoor_c), solver=solver), horizon, daily(horizon, 60, 20))
    assert p_kw[2:13] == pytest.approx(0, abs=0.05) and books["indoor_c"].max() > 28
    assert books["indoor_c"].min() >= 19 - 1e-6 and p_kw[-3:].mean() < -0.5


def test_the_benchmark_holds_the_middle_of_the_band():
    horizon = quarters(30)
    outdoor_c = daily(horizon, 0, 8)
    p_kw, _ = roll(replace(houses(outdoor_c), demand_response=False), horizon, daily(horizon, 60, 50))
    assert p_kw == pytest.approx((outdoor_c[:30] - 21) / 15)


def test_a_checkpoint_that_ends_with_the_plans_is_restored():
    fleet = built([BATTERY], Horizon(3, 1.0))
    fleet.restore(1, [np.array([150, 0, 0, 10, 20.0])])
    fleet.begin(1)
    assert fleet.close().books.stored_kwh == pytest.approx([150 - 10 / 0.9])


def test_a_year_holds_no_more_than_its_window():
    horizon = Horizon(105_120, 1 / 12, 288, 12)
    fleet = built([houses(np.zeros(horizon.span), households=50)], horizon)
    fleet.begin(0)
    fleet.close()
    assert max(column.size for column in fleet._chains) <= 50 * 48 and fleet.state()[0].size <= 50 * 52
