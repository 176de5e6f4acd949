"""Households that answer a tariff, mind waiting, or answer nothing."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from feedermarket.agents.aggregators.fleet import PARTS
from feedermarket.agents.devices.thermal import ThermalFleet
from feedermarket.agents.fleet import Prices
from feedermarket.agents.host import Host
from feedermarket.agents.specs import AggregatorSpec, ThermalKind
from feedermarket.messages.horizon import Horizon

EVEN, GRADED = Horizon(12, 0.5), Horizon(12, 0.5, 8, 2, 1)
"""Many windows pass the second one's look-ahead."""
HORIZONS = pytest.mark.parametrize("horizon", [EVEN, GRADED], ids=["even", "graded"])


def homes(*kinds, households=1, thermal=(), **changes):
    return AggregatorSpec("homes", (1,), households, kinds, thermal, 1.0, 0.0, 0.0, **changes)


def village(make, horizon, discomfort=0.01, **changes):
    """Every type, of which type 1 minds waiting, and heat pumps."""
    kinds = make.catalogue(Horizon(horizon.span, horizon.slot_hours))
    kinds = [replace(kind, delay_cost_per_mwh_h=7.0 * (kind.type == 1)) for kind in kinds]
    outdoor_c = np.linspace(0, 6, horizon.span)
    pumps = ThermalKind("pump", "heating", 0.5, 3.0, 3.0, 5.0, 6.0, 0.2, (19.0, 23.0), discomfort, outdoor_c)
    return homes(*kinds, **({"households": 12, "thermal": (pumps,)} | changes))


def fleet_of(spec, horizon):
    return Host({0: spec}, horizon).fleets[0]


def ask(fleet, prices, proximal_weight=1e-5):
    prices = np.array([prices], float)
    return fleet.respond(np.arange(1), Prices(prices, prices, prices, np.array([proximal_weight])), True)


def day(spec, horizon, prices=None, proximal_weight=1e-5):
    """Each slot's load and books. With no prices, no signal arrives."""
    fleet, applied = fleet_of(spec, horizon), []
    for slot in range(horizon.slots):
        if slot:
            fleet.begin(slot)
        if prices is not None:
            ask(fleet, horizon.window(slot).of(np.ones(horizon.span) * prices), proximal_weight)
        applied.append(fleet.close())
    return -np.concatenate([each.p_kw for each in applied]), [each.books for each in applied]


def total(books, field):
    return sum(getattr(each, field)[0] for each in books)


def wild(horizon, seed=0):
    return np.random.default_rng(seed).uniform(-20, 220, horizon.span)


@pytest.mark.parametrize("horizon", [Horizon(8, 0.5), Horizon(8, 0.5, 1), Horizon(8, 0.5, 6, 3)])
@pytest.mark.parametrize(("tariff", "load_kw"), [(10.1, [2, 2, 2, 1.2]), (900.1, [2, 1])])
def test_on_a_flat_tariff_type_1_runs_on_waking(make, horizon, tariff, load_kw):
    car = make.kind(horizon.span, wake=1, energy_share=(0.5, 1.2))
    spec = homes(car, tariff_per_mwh=np.full(horizon.span, tariff))
    assert day(spec, horizon, wild(horizon))[0] == approx([0, *load_kw, 0, 0, 0, 0, 0][:8])


@HORIZONS
@pytest.mark.parametrize("discomfort", [0.0, 0.01])
def test_nothing_that_the_market_sends_changes_the_load_on_a_tariff(make, horizon, discomfort):
    spec = village(make, horizon, discomfort, tariff_per_mwh=wild(horizon).round(-2), participation=0.8)
    in_silence, books = day(spec, horizon)
    for solver, proximal_weight in (("fast", 1e-5), ("cvxpy", 1e3)):
        load_kw, _ = day(replace(spec, solver=solver), horizon, wild(horizon, 1), proximal_weight)
        assert load_kw == approx(in_silence, abs=1e-12)
    assert total(books, "comfort_miss_c") == 0
    offer = ask(fleet := fleet_of(spec, horizon), horizon.window(0).of(wild(horizon)))
    assert not any(each.any() for each in (offer.slope, offer.steepest, offer.drift, offer.dual_residual))
    assert not fleet.opening().rated_kw.any()


@HORIZONS
@pytest.mark.parametrize("utility", ["log", "quadratic"])
def test_plans_are_the_optimum_of_the_convex_problem(make, horizon, utility):
    """At a tariff, and at the same prices from the market."""
    tariff = wild(horizon)
    spec = village(make, horizon, utility=utility, participation=0.7, foresight=utility == "log")
    nodal, retail = fleet_of(spec, horizon), fleet_of(replace(spec, tariff_per_mwh=tariff), horizon)
    for slot in range(5):
        ask(nodal, horizon.window(slot).of(tariff))
        for fleet in (nodal, retail):
            fleet.close()
            fleet.begin(slot + 1)
    window, problem = horizon.window(5), nodal.convex()
    income = cp.sum(problem.p_kw @ (window.of(tariff) * window.hours)) / 1000
    best = cp.Problem(cp.Maximize(problem.welfare + income), problem.constraints)
    best.solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    for fleet in (nodal, retail):
        assert ask(fleet, window.of(tariff)).p_kw == approx(problem.p_kw.value, abs=5e-3)
        assert fleet.planned_welfare()[0] == approx(problem.welfare.value, abs=1e-4)


def test_the_cvxpy_solver_knows_of_delay_and_participation(make):
    spec = village(make, EVEN, participation=0.6, foresight=True)
    fast, slow = (
        ask(fleet_of(replace(spec, solver=each), EVEN), wild(EVEN), 3.0) for each in ("fast", "cvxpy")
    )
    assert fast.p_kw == approx(slow.p_kw, abs=2e-3)


@HORIZONS
def test_a_restored_fleet_on_a_tariff_goes_on_as_it_would_have(make, horizon):
    spec = village(make, horizon, tariff_per_mwh=wild(horizon), participation=0.7)
    fleet, powers = fleet_of(spec, horizon), []
    for slot in range(1, horizon.slots + 1):
        powers.append(-fleet.close().p_kw[0])
        if slot < horizon.slots:
            state, fleet = fleet.state(), fleet_of(spec, horizon)
            fleet.restore(slot, state)
            fleet.begin(slot)
    assert powers == day(spec, horizon)[0].tolist()


@pytest.mark.parametrize("on_tariff", [False, True])
@pytest.mark.parametrize("slots_an_hour", [1, 4])
@pytest.mark.parametrize(("saving", "waits"), [(29.0, False), (31.0, True)])
def test_an_appliance_waits_if_that_saves_more_than_it_costs(make, on_tariff, slots_an_hour, saving, waits):
    """A run of one slot, with a dip three hours after it wakes, at 10 per MWh and hour."""
    horizon = Horizon(5 * slots_an_hour, 1 / slots_an_hour)
    kind = make.kind(horizon.slots, energy_kwh=2 * horizon.slot_hours, delay_cost_per_mwh_h=10.0)
    prices = 90 - saving * np.eye(horizon.slots)[3 * slots_an_hour]
    load_kw, books = day(homes(kind, tariff_per_mwh=prices if on_tariff else None), horizon, prices)
    assert load_kw == approx(2 * np.eye(horizon.slots)[3 * slots_an_hour * waits])
    assert (
        total(books, "delay_cost") == -total(books, "utility") == approx(waits * 30 * kind.energy_kwh / 1000)
    )


@pytest.mark.parametrize(
    ("prices", "changes", "load_kw", "kwh_hours"),
    [
        ([50, 50, 50, 50, 50], {}, [2, 2, 1, 0, 0], 0),
        ([99, 50, 50, 50, 50], {}, [0, 2, 2, 1, 0], 5),
        ([900] * 5, {"energy_share": (0.2, 1.0)}, [1, 0, 0, 0, 0], 1 * 2 + 2 * 1),
        ([50] * 5, {"power_share": (0.0, 3.0)}, [5, 0, 0, 0, 0], -(2 * 1 + 1 * 2)),
    ],
    ids=["nominal", "an hour late", "cut short", "faster"],
)
def test_delay_is_the_energy_behind_the_nominal_run(make, prices, changes, load_kw, kwh_hours):
    kind = make.kind(5, energy_kwh=5.0, window_hours=(5, 5), delay_cost_per_mwh_h=4.0, **changes)
    used_kw, books = day(homes(kind), Horizon(5, 1.0), prices)
    assert used_kw == approx(load_kw)
    assert total(books, "delay_cost") == approx(4 * kwh_hours / 1000)


@HORIZONS
def test_those_that_do_not_take_part_are_the_benchmark(make, horizon):
    spec = village(make, horizon)
    free = tuple(replace(kind, delay_cost_per_mwh_h=0.0) for kind in spec.appliances)
    benchmark_kw, benchmark = day(replace(spec, appliances=free, demand_response=False), horizon, 70.0)
    for changes in ({"participation": 0.0}, {"demand_response": False, "tariff_per_mwh": -5.0}):
        load_kw, books = day(replace(spec, **changes), horizon, 70.0)
        assert load_kw == approx(benchmark_kw)
        for field in ("utility", "deferred_kwh", "deferred_value"):
            assert total(books, field) == approx(total(benchmark, field))


def test_a_household_takes_part_with_all_that_it_owns_or_not_at_all(make):
    took_part = []
    for seed in range(30):
        spec = replace(village(make, EVEN, households=1, tariff_per_mwh=wild(EVEN)), seed=(seed,))
        none, some, every = (day(replace(spec, participation=share), EVEN)[0] for share in (0.0, 0.3, 1.0))
        took_part.append(some == approx(every))
        assert took_part[-1] != (some == approx(none))
    assert 4 <= sum(took_part) <= 14


@pytest.mark.parametrize("share", [0.1, 0.25, 0.9])
def test_that_share_of_households_moves(make, share):
    spec = homes(make.kind(4, energy_kwh=2.0), households=20, participation=share)
    assert day(spec, Horizon(4, 1.0), [90, 90, 50, 90])[0] == approx([40 * (1 - share), 0, 40 * share, 0])


def test_a_further_part_adds_its_load_its_books_and_its_state(make, monkeypatch):
    spec, prices = village(make, GRADED), wild(GRADED)
    (bare_kw, bare), (heated_kw, heated) = (
        day(each, GRADED, prices) for each in (replace(spec, thermal=()), spec)
    )
    monkeypatch.setitem(PARTS, lambda specs, horizon: ThermalFleet(specs, horizon), lambda spec: True)
    twice_kw, twice = day(spec, GRADED, prices)
    assert twice_kw == approx(2 * heated_kw - bare_kw)
    assert total(twice, "utility") == approx(2 * total(heated, "utility") - total(bare, "utility"))

    fleet, copy = fleet_of(spec, GRADED), fleet_of(spec, GRADED)
    ask(fleet, GRADED.window(0).of(prices))
    fleet.close()
    copy.restore(1, fleet.state())
    for each in (fleet, copy):
        each.begin(1)
    assert copy.close().p_kw == fleet.close().p_kw
