"""Batteries with inverters, and a battery's least and final charge."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from feedermarket.agents.devices.storage import InverterStorageFleet, StorageFleet
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import StorageSpec
from feedermarket.messages.horizon import Horizon
from tests.helpers.agents import stated_part

ONLY = np.array([0])
SLACK = 1e-7
BATTERY = StorageSpec("battery", capacity_kwh=90, power_kw=100, round_trip_efficiency=0.81, initial_kwh=0)


def begun(specs, horizon):
    fleet = (InverterStorageFleet if specs[0].inverter_kva else StorageFleet)(dict(enumerate(specs)), horizon)
    fleet.begin(0)
    return fleet


def ask(fleet, price, proximal_weight):
    """`price` is (2, T): active and reactive."""
    members = np.arange(len(fleet.addresses))
    active, reactive = (np.tile(np.asarray(part, float), (len(members), 1)) for part in price)
    return fleet.respond(
        members, Prices(active, reactive, 0 * active, np.full(len(members), proximal_weight)), True
    )


def powers(offer):
    return np.array([offer.p_kw[0], offer.q_kvar[0]])


def day(spec, price, proximal_weight=SLACK, slot_hours=1.0):
    """Each slot's p, q, stored energy and cycled power. With no weight, the battery hears no price."""
    price = np.asarray(price)
    fleet, rows = begun([spec], Horizon(price.shape[1], slot_hours)), []
    for slot in range(price.shape[1]):
        fleet.begin(slot)
        if proximal_weight:
            ask(fleet, price[:, slot:], proximal_weight)
        applied = fleet.close()
        rows.append([applied.p_kw, applied.q_kvar, applied.books.stored_kwh, applied.books.storage_cycled_kw])
    return np.array(rows)[:, :, 0].T


def random_battery(random, horizon):
    capacity, power = (random.choice([100, random.uniform(5, 400)]) for _ in range(2))
    rating, efficiency = power * random.choice([0.6, 1, 1.1, 3]), random.choice([1, 0.9, 0.5])
    initial = capacity * random.choice([0, 1, random.random()])
    reach = initial + 0.9 * min(power, rating) * efficiency**0.5 * horizon.slots * horizon.slot_hours
    return replace(
        StorageSpec("battery", capacity, power, efficiency, initial, random.choice([0, 10])),
        min_kwh=initial * random.choice([0, 0, 0.5, 1]),
        final_kwh=random.choice([None, 0, min(capacity, reach)]),
        inverter_kva=rating,
    )


def random_prices(random, slots):
    active = random.choice([60, 0, -40]) + 30 * random.normal(size=slots)
    return np.array([active, random.choice([0, 0.3, 20]) * random.normal(size=slots)])


def random_situation(seed):
    """A battery, a horizon, earlier and present prices, and a proximal weight."""
    random = np.random.default_rng(seed)
    horizon = Horizon(random.choice([1, 2, 5, 24]), random.choice([0.25, 1, 4]))
    earlier, price = (random_prices(random, horizon.slots) for _ in range(2))
    return random_battery(random, horizon), horizon, earlier, price, random.choice([300, 30, 1])


def anchored(spec, horizon, earlier):
    fleet = begun([spec], horizon)
    ask(fleet, earlier, 50)
    fleet.move_anchor(ONLY)
    return fleet


def ports(offer):
    """The direction of each port: ports by (p, q) by slots."""
    cos, sin = np.cos(offer.turn_rad[0]), np.sin(offer.turn_rad[0])
    return np.array([[cos, sin], [-sin, cos]])


@pytest.mark.quick(10)
@pytest.mark.parametrize("inverter", [True, False])
@pytest.mark.parametrize("seed", range(20))
def test_the_kernel_gives_the_plan_of_cvxpy(seed, inverter):
    spec, horizon, earlier, price, proximal_weight = random_situation(seed)
    spec = spec if inverter else replace(spec, inverter_kva=None)
    fast, oracle = (
        ask(anchored(replace(spec, solver=solver), horizon, earlier), price, proximal_weight)
        for solver in ("fast", "cvxpy")
    )
    assert powers(fast) == pytest.approx(powers(oracle), abs=2e-4 * spec.power_kw)
    assert fast.dual_residual == pytest.approx(oracle.dual_residual, abs=2e-4 * proximal_weight)


@pytest.mark.quick(10)
@pytest.mark.parametrize("seed", range(40))
def test_with_next_to_no_proximal_weight_profit_is_the_unanchored_optimum(seed):
    spec, horizon, earlier, price, _ = random_situation(seed)
    fleet, paid = anchored(spec, horizon, earlier), price * horizon.slot_hours / 1000
    income = (powers(ask(fleet, price, SLACK)) * paid).sum()
    convex = fleet.convex()
    profit = convex.welfare + convex.p_kw[0] @ paid[0] + convex.q_kvar[0] @ paid[1]
    best = cp.Problem(cp.Maximize(profit), convex.constraints).solve(cp.CLARABEL)
    assert fleet.planned_welfare()[0] + income == pytest.approx(best, 1e-6, 1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_the_ports_slopes_make_up_the_derivative_of_the_offer(seed):
    spec, horizon, earlier, price, proximal_weight = random_situation(seed)
    fleet, slots, step = anchored(spec, horizon, earlier), horizon.slots, 1e-7 * proximal_weight
    offer = ask(fleet, price, proximal_weight)
    nudges = step * np.eye(2 * slots).reshape(-1, 2, slots)
    moved = np.array([powers(ask(fleet, price + nudge, proximal_weight)) for nudge in nudges])
    differences = (moved - powers(offer)).reshape(2, slots, 2, slots) / step
    slopes, (rows, columns) = np.zeros((2, slots, slots)), np.triu_indices(slots)
    slopes[:, rows, columns] = slopes[:, columns, rows] = offer.slope[0]
    jacobian = np.einsum("kas,kst,kbt->asbt", ports(offer), slopes, ports(offer))
    assert jacobian == pytest.approx(
        stated_part(differences, ports(offer), fleet), abs=1e-4 * offer.steepest.max()
    )
    shares = np.linalg.eigvalsh(slopes) / offer.steepest[0]
    assert shares.min() > -1e-12 and shares.max() < 1 + 1e-12


@pytest.mark.parametrize("seed", range(60))
def test_the_drift_is_the_derivative_of_the_offer_as_the_anchor_moves_to_the_plan(seed):
    spec, horizon, earlier, price, proximal_weight = random_situation(seed)
    fleet, step = anchored(spec, horizon, earlier), 1e-6
    offer = ask(fleet, price, proximal_weight)
    fleet._anchor += step * (fleet._latest - fleet._anchor)
    differences = (powers(ask(fleet, price, proximal_weight)) - powers(offer)) / step
    drift = np.einsum("kat,kt->at", ports(offer), offer.drift[0])
    assert drift == pytest.approx(differences, abs=1e-4 * spec.power_kw)


@pytest.mark.quick(6)
@pytest.mark.parametrize("proximal_weight", [1e-7, 1e-4, 1, 1e5])
@pytest.mark.parametrize("seed", range(12))
def test_a_whole_day_keeps_its_limits_and_its_energy_to_rounding(seed, proximal_weight):
    random = np.random.default_rng(seed)
    horizon = Horizon(random.choice([24, 96]), random.choice([0.25, 1]))
    spec, price = random_battery(random, horizon), random_prices(random, horizon.slots)
    price = price.round(-1) if seed % 2 else price  # Ties leave the most to rounding.
    p_kw, q_kvar, stored_kwh, cycled_kw = day(spec, price, proximal_weight, horizon.slot_hours)
    both_kw = abs(p_kw) + 2 * cycled_kw
    assert np.hypot(both_kw, q_kvar).max() <= spec.inverter_kva + 1e-9
    assert abs(p_kw).max() <= spec.power_kw and both_kw.max() <= spec.power_kw + 1e-9
    # The books clip the energy to its bounds, so a plan that broke one would show here.
    one_way = spec.round_trip_efficiency**0.5
    flow_kw = one_way * (cycled_kw + (-p_kw).clip(0)) - (cycled_kw + p_kw.clip(0)) / one_way
    assert stored_kwh == pytest.approx(spec.initial_kwh + horizon.slot_hours * flow_kw.cumsum(), abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_with_no_reactive_price_it_is_a_plain_battery_of_the_lesser_rating(seed):
    spec, horizon, earlier, price, proximal_weight = random_situation(seed)
    earlier[1] = price[1] = 0
    plain = replace(spec, inverter_kva=None, power_kw=min(spec.power_kw, spec.inverter_kva))
    ours, theirs = (
        powers(ask(anchored(each, horizon, earlier), price, proximal_weight)) for each in (spec, plain)
    )
    assert ours == pytest.approx(theirs, abs=1e-9)


def test_grouping_and_restoring_change_no_bit():
    random, horizon = np.random.default_rng(5), Horizon(8, 1.0)
    specs = [random_battery(random, horizon) for _ in range(3)]
    together, alone = begun(specs, horizon), begun(specs[1:2], horizon)
    for slot in range(1, 8):
        price = random_prices(random, 9 - slot)
        ours, theirs = vars(ask(together, price, 5)), vars(ask(alone, price, 5))
        assert all((ours[field][1] == theirs[field][0]).all() for field in ours)
        assert together.close().q_kvar[1] == alone.close().q_kvar[0]
        alone = InverterStorageFleet({0: specs[1]}, horizon)
        alone.restore(slot, together.state()[1:2])
        together.begin(slot)
        alone.begin(slot)


def test_members_that_are_not_asked_keep_their_plans():
    fleet = begun([replace(BATTERY, inverter_kva=kva) for kva in (50, 70)], Horizon(1, 1.0))
    one = np.ones((1, 1))
    fleet.respond(np.array([1]), Prices(one, one, one, np.array([SLACK])), False)
    assert fleet.close().q_kvar == pytest.approx([0, 70])
    assert fleet.opening().rated_kw.tolist() == [[100, 50], [140, 70]]


def test_an_inverter_shares_its_circle_by_the_prices():
    full = replace(BATTERY, capacity_kwh=500, initial_kwh=500, final_kwh=0, inverter_kva=100)
    assert day(full, [[40], [-30]])[:2, 0] == pytest.approx([80, -60])
    # Where the power or the energy holds p, q takes the rest of the circle.
    assert day(replace(full, power_kw=60), [[40], [1]])[:2, 0] == pytest.approx([60, 80])
    assert day(replace(full, min_kwh=500 - 28 / 0.9), [[40], [1]])[:2, 0] == pytest.approx([28, 96])


@pytest.mark.parametrize(
    ("power_kw", "inverter_kva", "both_kw"), [(100, 100, 80), (150, 100, 80), (28, 100, 28)]
)
def test_a_battery_that_alternates_loads_its_inverter_both_ways(power_kw, inverter_kva, both_kw):
    """Each kW of c + d absorbs 0.19 / 1.81 kW, and so earns 40 per MWh against 30 for a kvar."""
    full = replace(BATTERY, power_kw=power_kw, initial_kwh=90, inverter_kva=inverter_kva)
    p_kw, q_kvar, _, cycled_kw = day(full, [[-40 * 1.81 / 0.19], [30]])[:, 0]
    assert (p_kw, cycled_kw) == pytest.approx(both_kw / 1.81 * np.array([-0.19, 0.81]))
    assert q_kvar == pytest.approx(np.sqrt(100**2 - both_kw**2))


@pytest.mark.parametrize("inverter_kva", [None, 100])
def test_a_battery_keeps_its_least_charge_and_ends_with_its_final_one(inverter_kva):
    spec = replace(BATTERY, initial_kwh=50, min_kwh=20, inverter_kva=inverter_kva)
    price = [[100, 10, 90], [0, 0, 0]]
    for final_kwh, end_kwh in [(None, 50), (70, 70), (0, 20)]:
        assert day(replace(spec, final_kwh=final_kwh), price, 1e-4)[2] == pytest.approx([20, 90, end_kwh])


@pytest.mark.parametrize("inverter_kva", [None, 100])
def test_a_battery_that_hears_no_price_charges_steadily_to_its_final_charge(inverter_kva):
    spec = replace(BATTERY, final_kwh=54, inverter_kva=inverter_kva)
    p_kw, _, stored_kwh, _ = day(spec, np.zeros((2, 3)), proximal_weight=None)
    assert p_kw == pytest.approx([-20] * 3) and stored_kwh == pytest.approx([18, 36, 54])


@pytest.mark.parametrize("final_kwh", [54, 90])
def test_a_final_charge_at_or_beyond_reach_leaves_no_room_for_reactive_power(final_kwh):
    spec = replace(BATTERY, final_kwh=final_kwh, inverter_kva=20)
    p_kw, q_kvar, stored_kwh, _ = day(spec, [[50, 60, 70], [5, 5, 5]])
    assert p_kw == pytest.approx([-20] * 3) and stored_kwh == pytest.approx([18, 36, 54])
    assert q_kvar == pytest.approx([0] * 3, abs=1e-4)
