"""The linear equations and the projection of Algorithm 1, in both network models."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from feedermarket.dno.pricing.gradient_as_written import Polygons, linear_equations, project
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.hosting.operator_host import build_network
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario

SIDES = 12
RATED = {"ieee13": ["632", "633"], "ieee37": ["702", "703"]}


def case_of(name, phases, **settings):
    day = {"feeder.phases": phases, "horizon.slots": 2, "aggregators.households": 1}
    return build_case(load_scenario(name, day | settings))


@pytest.fixture(
    scope="module", params=[("ieee13", "balanced"), ("ieee13", "unbalanced"), ("ieee37", "unbalanced")]
)
def linearised(request):
    """A network, its flow at no load, and its equations there."""
    case = case_of(
        *request.param, **{"feeder.ratings": [{"between": RATED[request.param[0]], "rating_kva": 300}]}
    )
    network = build_network(case.feeder, case.rules, case.buses, case.connections)
    flow = network.controlled_flow(np.zeros((network.shares.shape[0], 2, 2)), np.zeros(2), None)
    return network, flow, linear_equations(network, flow.positions, SIDES)


def test_the_steps_are_the_gradients_of_one_lagrangian(linearised):
    _, flow, equations = linearised
    rng, flat = np.random.default_rng(0), equations.flat_state
    multipliers, injection = rng.normal(size=flat.shape), rng.normal(size=flow.injection_kva.shape)
    change = rng.normal(size=flat.shape) * np.isfinite(equations.step_bound)

    def gain(state, injection_kva):
        moved = equations.mismatch(state, injection_kva) - equations.mismatch(flat, 0 * injection)
        return np.vdot(multipliers, moved)

    assert gain(flat + change, 0 * injection) == pytest.approx(
        -np.vdot(equations.transposed(multipliers), change)
    )
    assert gain(flat, 1000 * injection) == pytest.approx(np.vdot(equations.prices(multipliers), injection))


def test_a_slot_opens_with_the_prices_that_the_last_one_left(linearised):
    *_, equations = linearised
    prices = equations.prices(np.random.default_rng(0).normal(50, 10, equations.flat_state.shape))
    assert equations.prices(equations.multipliers(prices)) == pytest.approx(prices, abs=1e-5)


def test_the_limits_are_on_the_voltages_and_flows_of_the_state_that_balances(linearised):
    network, flow, equations = linearised
    injection = -2.0 * np.ones(flow.injection_kva.shape)
    flat, free = equations.flat_state, np.isfinite(equations.step_bound).ravel()
    units = np.eye(2 * len(flat)).reshape(-1, len(flat), 2, 1)[free.repeat(2)]
    start = equations.mismatch(flat, injection)
    matrix = np.array(
        [(start - equations.mismatch(flat + unit, injection))[free, :, 0].ravel() for unit in units]
    )
    state = flat[:, :, 0].copy()
    state[free] += np.linalg.solve(matrix.T, start[free, :, 0].ravel()).reshape(-1, 2)

    limits, polygons, exact = network.limits, equations.limits[0], flow.extrapolate(injection)
    values = polygons.matrix @ state.ravel() + polygons.offset
    rated, limited = np.isfinite(limits.rating_kva), np.isfinite(limits.voltage_max_pu)
    flows_kva = 1000 * np.abs(values[polygons.sides == SIDES])
    assert flows_kva == pytest.approx(np.abs(exact.flow_kva[rated, 0, 0]), rel=0.05, abs=0.1)
    room = (polygons.radius - values.real)[polygons.sides == 2]
    assert room == pytest.approx((limits.voltage_max_pu - exact.voltage_pu[:, 0])[limited], abs=2e-3)


def test_the_projection_finds_the_nearest_corner_in_the_metric_of_the_steps():
    square = Polygons.ratings(csr_array([[1, 1j, -1, 0]]), np.zeros(1, complex), np.ones(1), 4)
    band = Polygons.bands(csr_array([[0, 0, 0, 1.0]]), np.zeros(1), np.array([0.9]), np.array([1.1]))
    state, steps = np.array([[5.0, -3], [0, 0.5]])[:, :, None], np.array([3.0, 1])[:, None, None]
    assert project(state, steps, [square + band])[:, :, 0] == pytest.approx(np.array([[2, -1], [1, 0.9]]))


def test_algorithm_1_stops_early_on_an_unbalanced_feeder_and_resumes_to_the_last_bit():
    case = case_of("ieee37", "unbalanced", **{"market.algorithm": "gradient_as_written"})
    original, copy = InlineMarket(case), InlineMarket(case)
    original.close(first := original.clear(0))
    assert first.status == "not_converged" and len(first.rounds) < 10 and abs(first.imbalance_kw) > 100
    copy.operator.restore(original.operator.state())
    copy.host.restore(1, original.host.state())
    assert np.array_equal(copy.clear(1).at_phases.active_per_mwh, original.clear(1).at_phases.active_per_mwh)
