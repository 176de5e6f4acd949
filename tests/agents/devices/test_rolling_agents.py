"""Users' own agents in a run with a look-ahead."""

import cvxpy as cp
import numpy as np
import pytest

from feedermarket import RollingAgent
from feedermarket.agents.devices.custom import CustomFleet, Rolling
from feedermarket.agents.devices.custom_agent import CustomAgentError
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import CustomSpec
from feedermarket.messages.horizon import Horizon

ONLY = np.array([0])
HALVES = Horizon(11, 0.5, 8, 2)
"""Its first window has four steps of one slot, and two of two."""


def tank(p_kw, state, start_hours, step_hours):
    level = state[0] + cp.cumsum(cp.multiply(step_hours, -p_kw - np.where(start_hours % 3 < 1, 60, 30)))
    wear = 1e-4 * cp.multiply(step_hours, cp.square(p_kw))
    return -wear, [p_kw <= 0, level >= 0, level <= 100, level[-1] >= 50], [level[0]]


def charger(p_kw, slot, applied_kw, slot_hours):
    """It must draw 220 kWh in the run."""
    assert (p_kw.size, len(applied_kw), slot_hours) == (HALVES.slots - slot, slot, 0.5)
    wear = 1e-4 * slot_hours * cp.square(p_kw)
    return -wear, [p_kw <= 0, slot_hours * (applied_kw.sum() + cp.sum(p_kw)) == -220]


TANK, CHARGER = CustomSpec("mine", 100, tank, None, (50.0,)), CustomSpec("mine", 100, charger)


def begun(spec, horizon=HALVES):
    fleet = CustomFleet({0: spec}, horizon)
    fleet.begin(0)
    return fleet


def ask(fleet, active, proximal_weight, wants_slope=False):
    active = np.array([active], float)
    return fleet.respond(
        ONLY, Prices(active, 0 * active, 0 * active, np.array([proximal_weight])), wants_slope
    )


@pytest.mark.parametrize("spec", [TANK, CHARGER])
def test_slope_drift_and_welfare_follow_the_hours_of_the_steps(spec):
    fleet, hours, active = begun(spec), HALVES.window(0).hours, np.array([50, 55, 45, 52, 48, 56.0])
    offer = ask(fleet, active, 30, wants_slope=True)
    moved = np.array([ask(fleet, active + 0.01 * nudge, 30).p_kw[0] for nudge in np.eye(6)])
    slope = (moved - offer.p_kw).T / 0.01 * np.sqrt(hours[:, None] / hours)
    assert offer.slope[0] == pytest.approx(slope[np.triu_indices(6)], abs=1e-3)
    ask(fleet, active, 30)
    fleet.move_anchor(ONLY)
    assert offer.drift == pytest.approx(ask(fleet, active, 30).p_kw - offer.p_kw, abs=1e-2)

    paid, convex = active * hours / 1000, fleet.convex()
    income = ask(fleet, active, 1e-5).p_kw[0] @ paid
    best = cp.Problem(cp.Maximize(convex.welfare + convex.p_kw[0] @ paid), convex.constraints)
    assert fleet.planned_welfare()[0] + income == pytest.approx(best.solve(cp.CLARABEL), abs=1e-4)


@pytest.mark.parametrize("spec", [TANK, CHARGER])
def test_restoring_changes_no_bit(spec):
    fleet, random = begun(spec), np.random.default_rng(0)
    for slot in range(1, 4):
        fleet.close()
        restored = CustomFleet({0: spec}, HALVES)
        restored.restore(slot, fleet.state())
        active = random.normal(50, 10, len(HALVES.window(slot)))
        for each in (fleet, restored):
            each.begin(slot)
        assert (ask(fleet, active, 5).p_kw == ask(restored, active, 5).p_kw).all()


def test_a_custom_agent_holds_its_plan_beyond_the_window_and_has_no_power_beyond_the_run():
    fleet, drawn_kwh = begun(CHARGER), 0.0
    for slot in range(HALVES.slots):
        fleet.begin(slot)
        window = HALVES.window(slot)
        offer_kw = ask(fleet, 50 + 5 * (window.edges[:-1] % 3), 1e-3).p_kw[0]
        unpriced_kwh = 20 * max(HALVES.slots - window.edges[-1], 0)
        assert drawn_kwh - offer_kw @ window.hours + unpriced_kwh == pytest.approx(220, abs=1e-3)
        assert offer_kw[window.edges[:-1] >= HALVES.slots] == pytest.approx(0, abs=1e-6)
        drawn_kwh -= 0.5 * fleet.close().p_kw[0]
    assert drawn_kwh == pytest.approx(220)


def test_a_held_plan_yields_when_the_problem_changes():
    fleet = begun(CustomSpec("mine", 100, lambda p_kw, slot, *_: (0, [p_kw == -10 * slot])))
    fleet.close()
    fleet.begin(1)
    assert ask(fleet, np.full(len(HALVES.window(1)), 50), 1).p_kw[0, 0] == pytest.approx(-10)


def test_a_silent_rolling_agent_follows_its_plan_and_then_keeps_its_limits():
    horizon = Horizon(16, 0.5, 8, 2)
    fleet, level, applied_kw = begun(TANK, horizon), 50.0, []
    planned_kw = ask(fleet, [10, 90, 20, 90, 90, 10], 1e-3).p_kw[0].repeat(horizon.window(0).lengths)
    for slot in range(horizon.slots):
        if slot:
            fleet.begin(slot)
        applied = fleet.close()
        applied_kw.append(applied.p_kw[0])
        level += 0.5 * (-applied.p_kw[0] - (60 if slot % 6 < 2 else 30))
        assert fleet.state()[0][0] == pytest.approx(level, abs=1e-6) and -1e-6 <= level <= 100 + 1e-6
        assert applied.books.utility == pytest.approx(-0.5e-4 * applied.p_kw**2, abs=1e-6)
        assert len(fleet.state()[0]) <= 8
    assert applied_kw[:8] == pytest.approx(planned_kw, abs=1e-5)


def test_a_rolling_agent_needs_no_state_and_no_look_ahead():
    spec = CustomSpec("mine", 100, lambda p_kw, _, start, hours: (0, [p_kw == -start], []), None, ())
    fleet = begun(spec, Horizon(2, 0.5))
    fleet.close()
    fleet.begin(1)
    assert fleet.close().p_kw == pytest.approx([-0.5])


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda p, *_: (0, []), r"return \(utility, \[constraints\], next_state\)"),
        (lambda p, *_: (0, [], p), "next state has 6 elements, and its initial_state has 1"),
        (lambda p, *_: (0, [], ["full"]), "next state is not made of numbers"),
        (lambda p, *_: (0, [], [cp.Variable()]), "next state has no finite value"),
        (lambda p, *_: (0, [p >= 101], [0]), "what `state` holds"),
    ],
)
def test_a_bad_problem_is_refused_by_name(problem, words):
    with pytest.raises(CustomAgentError, match=f"Agent 'mine', slot 0: .*{words}"):
        begun(CustomSpec("mine", 100, problem, None, (0.0,)))


@pytest.mark.parametrize("state", [5, [np.nan], "full", None, [[1, 2]]])
def test_a_bad_initial_state_is_refused(state):
    with pytest.raises(CustomAgentError, match="initial_state must be a list of finite numbers"):
        RollingAgent("mine", "1", 1, tank, state)


@pytest.mark.parametrize("spare_kwh", [-1e-8, -1e-9, 0, 1e-9])
def test_an_agent_with_just_enough_in_store_to_rest_enters_the_slot(spare_kwh):
    """Holding that plan has large costs that add up to nothing, which Clarabel's absolute gap cannot meet."""
    rated_kw = 10.67

    def store(p_kw, state, start_hours, step_hours):
        level = state[0] + cp.cumsum(cp.multiply(step_hours, -p_kw - rated_kw / 2))
        wear = 0.01 / rated_kw * cp.multiply(step_hours, cp.square(p_kw))
        return -wear, [p_kw <= 0, level >= 0, level <= rated_kw, level[-1] >= rated_kw / 2], [level[0]]

    member = Rolling(CustomSpec("mine", rated_kw, store, None, (0.0,)), Horizon(4, 1 / 3))
    member.restore(3, np.array([rated_kw * 2 / 3 + spare_kwh, 0]))
    assert member.begin(3)[1].p_kw == pytest.approx([0], abs=1e-6)
