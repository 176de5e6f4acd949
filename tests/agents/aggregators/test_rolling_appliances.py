"""Aggregators that plan over a rolling window of graded steps."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from feedermarket.agents.aggregators.fleet import ApplianceFleet
from feedermarket.agents.errors import AgentError
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import AggregatorSpec, Days
from feedermarket.messages.horizon import Horizon

GRADED = Horizon(60, 0.5, 8, 2, 1)
"""Thirty hours, with a look-ahead of four that many windows pass."""
MODES = [{}, {"utility": "quadratic"}, {"foresight": True}, {"demand_response": False}]


def homes(*kinds, households=1, **changes):
    return AggregatorSpec("homes", (1,), households, kinds, (), 1.0, 0.0, 0.0, **changes)


def daily_kinds(make, horizon):
    """The test catalogue of one day, repeated."""
    day = round(24 / horizon.slot_hours)
    kinds = []
    for kind in make.catalogue(Horizon(day, horizon.slot_hours)):
        once = kind.energy_kwh is None
        series = {name: np.resize(getattr(kind, name), horizon.span) for name in ("nominal_kw", "preference")}
        wake = np.eye(1, horizon.span)[0] if once else np.resize(kind.wake_probability, horizon.span)
        first_slots = np.arange(0, 1 if once else horizon.span, day)
        days = Days(first_slots, kind.nominal_kw.mean(), kind.nominal_kw.max())
        kinds.append(replace(kind, wake_probability=wake, days=days, **series))
    return kinds


def fleet_of(horizon, *specs):
    fleet = ApplianceFleet(dict(enumerate(specs)), horizon)
    fleet.begin(0)
    return fleet


def ask(fleet, prices, proximal_weight=1e-6):
    members = np.arange(len(fleet.specs))
    active = np.ones((len(members), len(fleet.window))) * prices
    return fleet.respond(
        members, Prices(active, active, active, np.full(len(members), proximal_weight)), True
    )


def advance(fleet):
    applied = fleet.close()
    fleet.begin(fleet.slot)
    return applied


def wild_prices(fleet, number=0):
    random = np.random.default_rng([fleet.slot, number])
    return random.choice([-20, 5, 70, 70, 90, 300], len(fleet.window)) + random.normal(size=len(fleet.window))


def run(fleet, until):
    """The power in each slot, every third of which passes in silence."""
    powers = []
    while fleet.slot < until:
        if fleet.slot % 3 != 2:
            ask(fleet, wild_prices(fleet), 20.0)
        powers.append(advance(fleet).p_kw)
    return np.array(powers)


def test_type_1_counts_a_long_step_by_its_hours(make):
    horizon = Horizon(2, 0.5, 8, 2)
    fleet = fleet_of(horizon, homes(make.kind(horizon.span)))
    assert fleet.window.hours.tolist() == [0.5, 0.5, 0.5, 0.5, 1, 1]
    assert -ask(fleet, [90, 50, 80, 85, 60, 55]).p_kw[0] == pytest.approx([0, 2, 0, 0, 0, 2])
    assert -ask(fleet, [90, 50, 80, 85, 40, 55]).p_kw[0] == pytest.approx([0, 2, 0, 0, 2, 0])
    assert -ask(fleet, [90, 50, 80, 45, 60, 55]).p_kw[0] == pytest.approx([0, 2, 0, 2, 0, 1])


def test_bounds_are_means_over_a_step_in_which_a_window_ends(make):
    horizon = Horizon(2, 0.5, 8, 2)
    fleet = fleet_of(horizon, homes(make.kind(horizon.span, window_hours=(2.25, 2.25))))
    assert -ask(fleet, [90, 50, 80, 85, 40, 1]).p_kw[0] == pytest.approx([0, 2, 2, 1, 0.5, 0])


@pytest.mark.parametrize("type", [1, 2])
def test_a_window_that_passes_the_look_ahead_keeps_its_share_for_later(make, type):
    horizon = Horizon(12, 1.0, 4)
    kind = make.kind(horizon.span, type, energy_kwh=6.0, window_hours=(12, 12))
    fleet = fleet_of(horizon, homes(kind))
    assert -ask(fleet, 70.0).p_kw.sum() == pytest.approx(6 * 4 / 12)
    used_kw = []
    for slot in range(12):
        ask(fleet, 900 - 200.0 * np.minimum(slot + np.arange(4), 4) - (slot + np.arange(4)))
        used_kw.append(-advance(fleet).p_kw[0])
    assert sum(used_kw) == pytest.approx(6)
    assert used_kw[0] == pytest.approx(0)
    assert type == 2 or used_kw[-3:] == pytest.approx([2, 2, 2])


@pytest.mark.parametrize("mode", MODES[:3])
def test_answers_and_books_agree_with_cvxpy(make, mode):
    spec = homes(*daily_kinds(make, GRADED), households=10, **mode)
    both = fleet_of(GRADED, spec, replace(spec, solver="cvxpy"))
    for _ in range(13):
        advance(both)
    for _ in range(3):
        offers = ask(both, wild_prices(both), 30.0)
        assert offers.p_kw[0] == pytest.approx(offers.p_kw[1], abs=3e-3)
        assert offers.dual_residual[0] == pytest.approx(offers.dual_residual[1], abs=0.05)
        applied = advance(both)
        assert applied.p_kw == pytest.approx(offers.p_kw[:, 0], abs=1e-12)
        assert applied.books.utility[0] == pytest.approx(applied.books.utility[1], abs=1e-3)


@pytest.mark.parametrize("slot", [0, 21, 50])
def test_the_convex_problem_has_the_welfare_of_the_best_answers(make, slot):
    fleet = fleet_of(GRADED, *(homes(*daily_kinds(make, GRADED), households=8, **mode) for mode in MODES))
    run(fleet, slot)
    prices = wild_prices(fleet, 1)
    offers, problem = ask(fleet, prices, 1e-9), fleet.convex()
    income = cp.sum(problem.p_kw @ (prices * fleet.window.hours)) / 1000
    cp.Problem(cp.Maximize(problem.welfare + income), problem.constraints).solve(
        cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11
    )
    assert problem.welfare.value == pytest.approx(fleet.planned_welfare()[0], abs=2e-3)
    assert problem.p_kw.value == pytest.approx(offers.p_kw, abs=0.01)


@pytest.mark.parametrize("utility", ["log", "quadratic"])
@pytest.mark.parametrize("proximal_weight", [0.5, 40.0, 3000.0])
def test_the_slope_is_the_derivative_scaled_to_be_symmetric(make, utility, proximal_weight):
    horizon = Horizon(60, 0.25, 24, 4, 1)
    fleet = fleet_of(horizon, homes(*daily_kinds(make, horizon), households=150, utility=utility))
    run(fleet, 31)
    steps, root = len(fleet.window), np.sqrt(fleet.window.hours)
    prices = np.random.default_rng(1).uniform(75, 90, steps)
    prices[[1, -2]] = 9.1, 9.3
    offer = ask(fleet, prices, proximal_weight)
    columns = [
        (ask(fleet, prices + nudge, proximal_weight).p_kw - ask(fleet, prices - nudge, proximal_weight).p_kw)[
            0
        ]
        / 2e-5
        for nudge in 1e-5 * np.eye(steps)
    ]
    scaled = np.transpose(columns) * np.outer(root, 1 / root)
    assert offer.slope[0] == pytest.approx(scaled[np.triu_indices(steps)], rel=1e-4, abs=1e-6)
    assert scaled == pytest.approx(scaled.T, rel=1e-4, abs=1e-6)
    assert (offer.steepest[0] >= scaled.diagonal() - 1e-6).all()


def test_the_drift_is_how_the_profile_moves_after_the_anchor_does(make):
    fleet = fleet_of(GRADED, homes(*daily_kinds(make, GRADED), households=100))
    run(fleet, 20)
    prices, offers = np.linspace(110, 80, len(fleet.window)), []
    for proximal_weight in (100.0, 1e5, 1e5):
        fleet.move_anchor(np.arange(1))
        offers.append(ask(fleet, prices, proximal_weight))
    assert np.abs(offers[1].drift).max() > 1e-3
    assert offers[2].p_kw - offers[1].p_kw == pytest.approx(offers[1].drift, rel=1e-3, abs=1e-7)


def test_an_answer_does_not_depend_on_those_before_it(make):
    fleet = fleet_of(GRADED, homes(*daily_kinds(make, GRADED), households=300))
    run(fleet, 20)
    first = ask(fleet, wild_prices(fleet), 5.0)
    for number in range(1, 6):
        ask(fleet, wild_prices(fleet, number) * 0.1 * number, 5.0)
        again = ask(fleet, wild_prices(fleet), 5.0)
        assert all(np.array_equal(vars(first)[name], value) for name, value in vars(again).items())


def test_a_silent_agent_follows_its_offer_while_the_steps_are_refined(make):
    horizon = Horizon(60, 0.25, 12, 4, 1)
    fleet = fleet_of(horizon, homes(*daily_kinds(make, horizon), households=100, foresight=True))
    run(fleet, 30)
    singles = int((fleet.window.lengths == 1).sum())
    offered_kw = ask(fleet, wild_prices(fleet), 10.0).p_kw[0, :singles]
    assert [advance(fleet).p_kw[0] for _ in range(singles)] == pytest.approx(offered_kw, abs=1e-10)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("horizon", [GRADED, Horizon(150, 0.25, 1, 4), Horizon(40, 1.0, 24)])
def test_every_appliance_ends_its_window_within_its_bounds(make, horizon, mode):
    fleet = fleet_of(horizon, homes(*daily_kinds(make, horizon), households=60, **mode))
    random, ended = np.random.default_rng(0), 0
    for slot in range(horizon.slots - 1):
        for number in range(random.choice([0, 0, 1, 2])):
            fleet.move_anchor(np.arange(1))
            ask(fleet, wild_prices(fleet, number), random.choice([1e-7, 1.0, 1e5]))
        for group in (fleet.shiftable, fleet.elastic):
            assert (group.plan_kw >= group.cells["least_kw"] - 1e-9).all()
            assert (group.plan_kw <= group.cells["most_kw"] + 1e-9).all()
        tables = fleet.shiftable.table, fleet.elastic.table
        assert not advance(fleet).books.unmet_kwh.any()
        for table in tables:
            done = table[table["end"] == slot + 1]
            kinds = fleet.population.kinds.table[done["kind"]]
            assert (done["used_kwh"] >= kinds["least_kwh"] - 1e-9).all()
            assert (done["used_kwh"] <= kinds["most_kwh"] + 1e-9).all()
            ended += len(done)
    assert ended > 200


def test_the_benchmark_uses_the_same_whatever_the_window(make):
    horizons = GRADED, Horizon(60, 0.5, 1), Horizon(60, 0.5, 48, 2)
    spec = homes(*daily_kinds(make, horizons[-1]), households=50, demand_response=False)
    first, *others = (run(fleet_of(horizon, spec), 60) for horizon in horizons)
    assert all(other == pytest.approx(first, abs=1e-10) for other in others)


def test_the_forecast_covers_tomorrow(make):
    horizon = Horizon(80, 0.5, 48, 2)
    fleet = fleet_of(horizon, homes(*daily_kinds(make, horizon), households=20_000, demand_response=False))
    run(fleet, 30)
    window, expected_kw = fleet.window, ask(fleet, 70.0).p_kw[0]
    assert window.means(run(fleet, window.slots.stop)[:, 0]) == pytest.approx(expected_kw, rel=0.04)


def test_days_differ_but_what_is_owned_and_held_does_not_grow(make):
    horizon = Horizon(24 * 30, 1.0, 24)
    fleet = fleet_of(horizon, homes(*daily_kinds(make, horizon), households=200))
    first, later = (fleet.population.waking(0, day) for day in (0, 17))
    both, in_first, in_later = np.intersect1d(first["kappa"], later["kappa"], return_indices=True)
    assert len(both) > 0.8 * len(first)
    assert abs(np.corrcoef(first["wake"][in_first], later["wake"][in_later])[0, 1]) < 0.3
    sizes = []
    for day in (3, 29):
        run(fleet, 24 * day + 5)
        sizes.append((len(fleet.shiftable.table), len(fleet.elastic.table), len(fleet.state()[0])))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.25)


def test_a_member_depends_on_neither_its_fleet_nor_the_length_of_the_run(make):
    longer = replace(GRADED, slots=200)
    specs = [homes(*daily_kinds(make, longer), households=30, **mode) for mode in MODES]
    together = run(fleet_of(longer, *specs), 60)
    for member, mode in enumerate(MODES):
        alone = fleet_of(GRADED, homes(*daily_kinds(make, GRADED), households=30, **mode))
        assert np.array_equal(run(alone, 60)[:, 0], together[:, member])


@pytest.mark.quick(2)
@pytest.mark.parametrize("slot", [1, 47, 48, 146, 149])
def test_a_restored_fleet_goes_on_to_the_last_bit(make, slot):
    horizon = replace(GRADED, slots=200)
    specs = [homes(*daily_kinds(make, horizon), households=30, **mode) for mode in MODES]
    fleet, restored = fleet_of(horizon, *specs), fleet_of(horizon, *specs)
    run(fleet, slot)
    states = fleet.state()
    with pytest.raises(AgentError, match="does not fit"):
        restored.restore(slot, [np.append(state, 0.0) for state in states])
    restored.restore(slot, states)
    restored.begin(slot)
    assert np.array_equal(run(restored, 200), run(fleet, 200))


def test_what_waits_at_the_end_of_the_run_is_stated(make):
    horizon = Horizon(2, 1.0, 4)
    car = make.kind(horizon.span, energy_kwh=4.0, energy_share=(0.5, 1.0), window_hours=(5, 5))
    spec = homes(car)
    fleet = fleet_of(horizon, spec, replace(spec, demand_response=False))
    for prices in ([90, 80, 70, 60], [80, 70, 60, 50]):
        ask(fleet, prices)
        books = advance(fleet).books
    # κ is 300. One has used nothing, and the other is full and has booked its utility.
    assert books.deferred_kwh == pytest.approx([4, 0])
    assert books.deferred_value == pytest.approx([0.3 * np.log(3) - (2 * 60 + 2 * 50) / 1000, 0])
    assert books.utility == pytest.approx([0, 0.3 * np.log(3)])


def test_what_is_deferred_is_what_a_longer_run_goes_on_to_book(make):
    short, long = Horizon(3, 0.5, 16, 2), Horizon(16, 0.5, 16, 2)
    kinds = [make.kind(long.span, type, energy_share=(0.5, 1.2), value_spread=0.3) for type in (1, 2)]
    prices, totals = np.repeat(100 - 5.0 * np.arange(long.span), 2), []
    for horizon in (short, long):
        fleet, total = fleet_of(horizon, homes(*kinds, households=5)), np.zeros(2)
        for slot in range(horizon.slots):
            ask(fleet, fleet.window.of(np.maximum(prices, 60)))
            applied = advance(fleet)
            books, energy_kwh = applied.books, -0.5 * applied.p_kw[0]
            value = books.utility[0] - energy_kwh * max(prices[slot], 60) / 1000
            total += energy_kwh + books.deferred_kwh[0], value + books.deferred_value[0]
        totals.append(total)
    assert totals[0] == pytest.approx(totals[1], rel=1e-5)


def test_fixed_loads_share_a_shape(make):
    horizon = Horizon(2, 0.5, 6, 2)
    shape = np.arange(horizon.span, dtype=float)
    specs = [replace(homes(), fixed_kw=kw, fixed_kvar=2.0, fixed_share=shape) for kw in (1.0, 3.0, shape)]
    offers = ask(fleet_of(horizon, *specs), 70.0)
    assert -offers.p_kw[:, -1] == pytest.approx([4.5, 13.5, 20.5])
    assert -offers.q_kvar[0] == pytest.approx([0, 2, 4, 6, 9])
