"""Batteries and thermal devices against cvxpy, finite differences and hand calculations."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from feedermarket.agents.devices.storage import StorageFleet
from feedermarket.agents.devices.thermal import GIVE_WAY_C, ThermalFleet
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import AggregatorSpec, StorageSpec, ThermalKind
from feedermarket.messages.horizon import Horizon

ONLY = np.array([0])
SLACK = 1e-5  # A proximal weight that leaves a device all but free of its anchor.
BATTERY = StorageSpec("battery", capacity_kwh=90, power_kw=100, round_trip_efficiency=0.81, initial_kwh=0)


def prices(active, proximal_weight, members=1):
    active = np.tile(np.asarray(active, float), (members, 1))
    return Prices(active, 0 * active, 0 * active, np.full(members, proximal_weight))


def houses(outdoor_c, households=1, seed=1, **changes):
    kind = ThermalKind("pump", "heating", 1, 3, 3, 5, 4, 0, (19, 23), 0.01, np.asarray(outdoor_c, float))
    zeros = np.zeros(len(outdoor_c))
    return AggregatorSpec("homes", (seed,), households, (), (replace(kind, **changes),), 1, zeros, zeros)


def begun(specs, horizon):
    kind = StorageFleet if isinstance(specs[0], StorageSpec) else ThermalFleet
    fleet = kind(dict(enumerate(specs)), horizon)
    fleet.begin(0)
    return fleet


def day(spec, active, slot_hours=1.0):
    """What is applied in each slot, when the prices are known and do not move."""
    fleet, applied = begun([spec], Horizon(len(active), slot_hours)), []
    for slot in range(len(active)):
        if slot:
            fleet.begin(slot)
        fleet.respond(ONLY, prices(active[slot:], SLACK), False)
        applied.append(fleet.close())
    return np.array([each.p_kw[0] for each in applied]), [each.books for each in applied]


def random_spec(random, slots, battery):
    if battery:
        capacity = random.choice([100, random.uniform(5, 500)])
        power, efficiency = random.choice([100, random.uniform(5, 300)]), random.choice([1, 0.9, 0.5])
        initial = capacity * random.choice([0, 1, random.random()])
        return StorageSpec("battery", capacity, power, efficiency, initial, random.choice([0, 10]))
    return houses(
        random.uniform(-30, 45) + random.normal(0, 8, slots),
        households=3,
        seed=random.integers(1000),
        mode=random.choice(["heating", "cooling"]),
        capacity_kwh_per_c=random.choice([0.3, 4, 20]),
        spread=0.3,
        discomfort_per_c2h=random.choice([0, 0.001, 0.05]),
    )


def random_situation(seed):
    """A device whose anchor is its answer to other prices."""
    random = np.random.default_rng(seed)
    horizon = Horizon(random.choice([1, 2, 5, 24]), random.choice([0.25, 1, 4]))
    spec = random_spec(random, horizon.slots, battery=seed % 2)
    earlier, active = random.choice([60, 0, -40]) + 30 * random.normal(size=(2, horizon.slots))

    def fleet(solver):
        made = begun([replace(spec, solver=solver)], horizon)
        made.respond(ONLY, prices(earlier, 50), False)
        made.move_anchor(ONLY)
        return made

    return fleet, active, random.choice([30, 1]), horizon


@pytest.mark.quick(10)
@pytest.mark.parametrize("seed", range(40))
def test_the_kernel_gives_the_plan_of_cvxpy(seed):
    fleet, active, proximal_weight, _ = random_situation(seed)
    fast, oracle = (
        fleet(solver).respond(ONLY, prices(active, proximal_weight), True) for solver in ("fast", "cvxpy")
    )
    rated_kw = fast.steepest[0, 0] * proximal_weight
    assert fast.p_kw == pytest.approx(oracle.p_kw, abs=2e-4 * rated_kw)
    assert fast.dual_residual == pytest.approx(oracle.dual_residual, abs=2e-4 * proximal_weight)


@pytest.mark.quick(10)
@pytest.mark.parametrize("seed", range(40))
def test_with_next_to_no_proximal_weight_profit_is_the_unanchored_optimum(seed):
    make, active, _, horizon = random_situation(seed)
    fleet, paid = make("fast"), active * horizon.slot_hours / 1000
    p_kw = fleet.respond(ONLY, prices(active, 6e-6), False).p_kw[0]
    convex = fleet.convex()
    best = cp.Problem(cp.Maximize(convex.welfare + convex.p_kw[0] @ paid), convex.constraints)
    assert fleet.planned_welfare()[0] + p_kw @ paid == pytest.approx(best.solve(cp.CLARABEL), 1e-6, 1e-5)


@pytest.mark.quick(30)
@pytest.mark.parametrize("seed", range(100))
def test_the_slope_is_the_derivative_of_the_offer(seed):
    make, active, proximal_weight, horizon = random_situation(seed)
    fleet, step = make("fast"), 1e-6 * proximal_weight
    offer = fleet.respond(ONLY, prices(active, proximal_weight), True)
    moved = [
        fleet.respond(ONLY, prices(active + step * e, proximal_weight), False) for e in np.eye(horizon.slots)
    ]
    differences = np.array([(each.p_kw[0] - offer.p_kw[0]) / step for each in moved])
    steepest = offer.steepest[0, 0]
    assert offer.slope[0] == pytest.approx(differences[np.triu_indices(horizon.slots)], abs=1e-4 * steepest)
    assert np.linalg.norm(differences, 2) <= steepest * 1.001


@pytest.mark.parametrize("seed", range(40))
def test_the_drift_is_the_derivative_of_the_offer_as_the_anchor_moves_to_the_plan(seed):
    make, active, proximal_weight, _ = random_situation(seed)
    fleet, step = make("fast"), 1e-6
    offer = fleet.respond(ONLY, prices(active, proximal_weight), True)
    fleet._anchor += step * (fleet._latest - fleet._anchor)
    moved = fleet.respond(ONLY, prices(active, proximal_weight), False)
    rated_kw = offer.steepest[0, 0] * proximal_weight
    assert offer.drift == pytest.approx((moved.p_kw - offer.p_kw) / step, abs=1e-4 * rated_kw)


@pytest.mark.parametrize("battery", [True, False])
def test_grouping_and_restoring_change_no_bit(battery):
    random, horizon = np.random.default_rng(5), Horizon(8, 1.0)
    specs = [random_spec(random, 8, battery) for _ in range(3)]
    together, alone = begun(specs, horizon), begun(specs[1:2], horizon)
    for slot in range(1, 8):
        active = random.normal(60, 30, 9 - slot)
        ours = together.respond(np.arange(3), prices(active, 5, members=3), True)
        theirs = alone.respond(ONLY, prices(active, 5), True)
        assert (ours.p_kw[1] == theirs.p_kw[0]).all() and (ours.slope[1] == theirs.slope[0]).all()
        assert together.close().p_kw[1] == alone.close().p_kw[0]
        alone = type(alone)({0: specs[1]}, horizon)
        alone.restore(slot, together.state()[1:2])
        together.begin(slot)
        alone.begin(slot)


def test_recall_returns_to_the_anchor():
    fleet = begun([BATTERY], Horizon(2, 1.0))
    fleet.respond(ONLY, prices([10, 100], SLACK), False)
    fleet.move_anchor(ONLY)
    fleet.respond(ONLY, prices([100, 10], SLACK), False)
    fleet.recall(ONLY)
    assert fleet.close().p_kw == pytest.approx([-100])


def test_a_battery_buys_low_and_sells_what_the_round_trip_leaves():
    p_kw, books = day(replace(BATTERY, wear_per_mwh=20), [10, 50, 100])
    assert p_kw == pytest.approx([-100, 0, 81], abs=1e-5)
    assert [each.stored_kwh[0] for each in books] == pytest.approx([90, 90, 0], abs=1e-5)
    assert books[2].cost == pytest.approx([20 * 0.081])


def test_a_battery_rests_when_the_spread_does_not_pay_for_losses_and_wear():
    assert day(BATTERY, [82, 100])[0] == pytest.approx([0, 0], abs=1e-5)
    assert day(replace(BATTERY, wear_per_mwh=40), [50, 100])[0] == pytest.approx([0, 0], abs=1e-5)


def test_a_battery_ends_the_day_no_lower_than_it_began():
    p_kw, books = day(replace(BATTERY, initial_kwh=45), [100, 10], slot_hours=0.5)
    assert p_kw == pytest.approx([81, -100], abs=1e-5)
    assert books[-1].stored_kwh[0] >= 45


def test_a_full_battery_burns_energy_at_a_negative_price_and_says_so():
    full = replace(BATTERY, initial_kwh=90)
    p_kw, books = day(full, [-50])
    # It alternates: c + d = 100 kW, and d = 0.81 c keeps it full.
    assert p_kw == pytest.approx([-19 / 1.81], abs=1e-5)
    assert books[0].storage_cycled_kw == pytest.approx([81 / 1.81])
    # Wear above 50 (1/0.81 - 1) = 11.7 per MWh stops it.
    assert day(replace(full, wear_per_mwh=12), [-50])[1][0].storage_cycled_kw == pytest.approx([0], abs=1e-5)


@pytest.mark.parametrize(("mode", "outdoor_c", "heat"), [("heating", 0, 3), ("cooling", 35, -3)])
@pytest.mark.parametrize("slot_hours", [0.25, 3])
def test_the_temperature_follows_the_differential_equation(mode, outdoor_c, heat, slot_hours):
    p_kw, books = day(houses([outdoor_c] * 4, mode=mode), [20, 200, 60, 90], slot_hours)
    indoor_c = [21.0]
    for drawn_kw, booked in zip(-p_kw, books, strict=True):
        flow = solve_ivp(
            lambda _, inside, kw=drawn_kw: ((outdoor_c - inside) / 5 + heat * kw) / 4,
            (0, slot_hours),
            indoor_c,
            rtol=1e-10,
        )
        indoor_c = flow.y[:, -1]
        assert booked.indoor_c == pytest.approx(indoor_c, abs=1e-5)
        assert booked.utility == pytest.approx(-0.01 * slot_hours * (indoor_c - 21) ** 2, abs=1e-6)
        assert booked.comfort_miss_c[0] == 0


def test_a_house_preheats_to_the_top_of_its_band_before_a_dear_slot():
    _, books = day(houses([0, 0, 0], discomfort_per_c2h=0, power_kw=10), [10, 500, 500], slot_hours=3)
    assert [books[0].indoor_c[0], books[2].indoor_c[0]] == pytest.approx([23, 21], abs=1e-5)


def test_a_band_out_of_reach_gives_way_and_the_miss_is_reported():
    p_kw, books = day(houses([-40] * 12), [5000] * 12)
    at_full_power_c = 5 + 16 * np.exp(-12 / 20)  # Towards -40 + 3 kW x COP 3 x 5 °C/kW, with RC = 20 h.
    assert books[-1].comfort_miss_c == pytest.approx([19 - at_full_power_c + GIVE_WAY_C], abs=1e-5)
    assert p_kw[:-1] == pytest.approx(-3, abs=0.1)


def test_the_benchmark_is_a_thermostat_that_ignores_prices():
    spec = replace(houses([6, 6, 30]), demand_response=False)
    assert day(spec, [10, 900, -50])[0] == pytest.approx([-1, -1, 0])  # 15 °C / (5 °C/kW x COP 3)
    fleet = begun([spec], Horizon(3, 1.0))
    assert not fleet.respond(ONLY, prices([10, 900, -50], 1), True).slope.any()
    assert fleet.convex().p_kw.value[0] == pytest.approx([-1, -1, 0])
    assert fleet.convex().welfare.value == pytest.approx(fleet.planned_welfare()[0])


def test_an_aggregator_may_own_no_device():
    fleet = begun([houses([0, 0], ownership=0)], Horizon(2, 1.0))
    assert not fleet.respond(ONLY, prices([10, 20], 1), True).p_kw.any()
    assert not fleet.convex().p_kw.value.any()
    assert np.isnan(fleet.close().books.indoor_c[0])
    fleet.restore(1, fleet.state())


def test_a_house_that_keeps_no_heat_is_solved_over_many_slots():
    p_kw, _ = day(houses([6] * 96, capacity_kwh_per_c=1e-4, discomfort_per_c2h=0), [50] * 96)
    assert p_kw[:-1] == pytest.approx(-13 / 15, abs=1e-5)
