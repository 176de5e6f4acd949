"""Users' own agents, against hand calculations."""

import cvxpy as cp
import numpy as np
import pytest

from feedermarket.agents.devices.custom import CustomFleet
from feedermarket.agents.devices.custom_agent import CustomAgent, CustomAgentError
from feedermarket.agents.fleet import Prices
from feedermarket.agents.specs import CustomSpec
from feedermarket.messages.horizon import Horizon

ONLY = np.array([0])


def begun(problem, slots=4, slot_hours=0.5):
    fleet = CustomFleet({0: CustomSpec("mine", 100, problem)}, Horizon(slots, slot_hours))
    fleet.begin(0)
    return fleet


def ask(fleet, active, proximal_weight):
    active = np.array([active], float)
    return fleet.respond(ONLY, Prices(active, 0 * active, 0 * active, np.array([proximal_weight])), True)


def charger(p_kw, slot, applied_kw, slot_hours):
    """It must draw 100 kWh by the end of the day."""
    return 0, [p_kw <= 0, slot_hours * (applied_kw.sum() + cp.sum(p_kw)) == -100]


def test_a_quadratic_cost_gives_its_own_plan_slope_and_books():
    fleet = begun(lambda p_kw, slot, applied_kw, hours: (-hours * 5e-4 * cp.square(p_kw), []))
    # The marginal cost is 1 per MWh for each kW, and the anchor adds 25/100.
    offer = ask(fleet, [50, -25, 0, 500], proximal_weight=25)
    assert offer.p_kw[0] == pytest.approx([40, -20, 0, 100], abs=1e-4)
    assert offer.slope[0] == pytest.approx(np.diag([0.8, 0.8, 0.8, 0])[np.triu_indices(4)], abs=1e-4)
    assert offer.dual_residual == pytest.approx([25])
    assert offer.drift[0] == pytest.approx([8, -4, 0, 0], abs=1e-2)
    assert fleet.close().books.utility == pytest.approx([-0.5 * 5e-4 * 40**2], abs=1e-5)


@pytest.mark.parametrize("proximal_weight", [30, 0.1])
def test_an_energy_total_couples_the_slots_in_the_slope(proximal_weight):
    offer = ask(begun(charger), [60, 60 + proximal_weight / 10, 60, 500], proximal_weight)
    expected = np.zeros((4, 4))
    expected[:3, :3] = np.eye(3) - 1 / 3
    assert offer.slope[0] * proximal_weight / 100 == pytest.approx(expected[np.triu_indices(4)], abs=1e-3)


def test_a_logarithm_and_own_variables_are_solved_accurately():
    def heater(p_kw, slot, applied_kw, slot_hours):
        used_kw = cp.Variable(p_kw.size, nonneg=True)
        return slot_hours * 3 * cp.log1p(used_kw / 10), [used_kw == -p_kw]

    fleet = begun(heater)
    for _ in range(4):
        offer = ask(fleet, [50, 100, 150, 400], proximal_weight=1)
        fleet.move_anchor(ONLY)
    # The marginal utility is 3000 / (10 + x) per MWh.
    assert offer.p_kw[0] == pytest.approx([-50, -20, -10, 0], abs=1e-3)
    expected = np.diag([*(1 / (3000 / np.array([60, 30, 20]) ** 2 + 0.01)), 0])
    assert offer.slope[0] == pytest.approx(expected[np.triu_indices(4)], rel=0.02, abs=1e-3)


def test_a_square_root_may_be_held_at_zero():
    fleet = begun(lambda p_kw, *_: (cp.sqrt(-p_kw), [p_kw[0] == 0]))
    ask(fleet, [50] * 4, proximal_weight=1)
    assert fleet.close().books.utility == pytest.approx([0], abs=1e-3)


def test_what_was_applied_is_remembered_across_a_restore():
    fleet = begun(charger)
    ask(fleet, [10, 50, 20, 90], proximal_weight=1e-5)
    assert fleet.close().p_kw == pytest.approx([-100], abs=1e-4)
    restored = CustomFleet({0: CustomSpec("mine", 100, charger)}, Horizon(4, 0.5))
    restored.restore(1, fleet.state())
    offers = []
    for each in (fleet, restored):
        each.begin(1)
        offers.append(ask(each, [50, 20, 10], proximal_weight=1e-5))
    assert offers[0].p_kw[0] == pytest.approx([0, 0, -100], abs=1e-4)
    assert (offers[0].p_kw == offers[1].p_kw).all() and (offers[0].slope == offers[1].slope).all()


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda p, *_: (cp.square(p), []), "not concave"),
        (lambda p, *_: (0, [p <= 0, cp.square(p) >= 1]), "constraint 2 is not a convex"),
        (lambda p, *_: (0, [True]), "constraint 1 is not a convex"),
        (lambda p, *_: (0, [p >= 101]), "no plan within ±100 kW"),
        (lambda p, *_: (cp.Variable(4), []), "unbounded"),
        (lambda p, *_: (0, [p == 50 * cp.Variable(4, boolean=True)]), "integer or boolean"),
        (lambda p, *_: (cp.sum(p), []), "with 4 elements"),
        (lambda p, *_: cp.Problem(cp.Maximize(0)), "returned Problem"),
        (lambda p, *_: (0, [p <= cp.Parameter()]), "parameters has no value"),
        (lambda p, *_: (0, [p <= np.nan]), "NaN"),
        (lambda p, *_: 1 / 0, "ZeroDivisionError"),
        (lambda p: (0, []), "positional argument"),
    ],
)
def test_a_bad_problem_is_refused_by_name(problem, words):
    with pytest.raises(CustomAgentError, match=f"Agent 'mine', slot 0: .*{words}.* Fix: "):
        begun(problem)


@pytest.mark.parametrize("change", [{"name": ""}, {"rated_kw": 0}, {"rated_kw": np.nan}, {"problem": None}])
def test_a_bad_description_is_refused(change):
    with pytest.raises(CustomAgentError, match=next(iter(change))):
        CustomAgent(**{"name": "mine", "bus": "1", "rated_kw": 1, "problem": charger} | change)
