import numpy as np
import pytest

from feedermarket.dno.network.balanced.network import BalancedNetwork
from feedermarket.dno.network.constraints import Kind, Linearisation, Rows

AT_SOURCE = np.array([0])


def margins_at(network, injection):
    flow = network.controlled_flow(injection, np.zeros(injection.shape[2]), None)
    return Linearisation(flow, network.limits).margins(injection)


@pytest.mark.parametrize("ac", [False, True])
def test_gradients_match_finite_differences_of_the_flow(random_feeder, loads, ac):
    feeder = random_feeder(2, loops=3)
    network, injection = BalancedNetwork(feeder, AT_SOURCE, ac, 12), loads(feeder, [0.5, 1.2])
    here, rows = margins_at(network, injection), Rows.balances(2)
    for kind in (Kind.UNDERVOLTAGE, Kind.OVERVOLTAGE, Kind.LINE):
        rows += here.rows(kind, here.excess(kind).argmax(axis=0), np.arange(2))
    change = np.random.default_rng(0).normal(0, 1, injection.shape)
    above, below = (margins_at(network, injection + each).of(rows) for each in (change, -change))
    predicted = np.einsum("rbp,bpr->r", here.linearisation.gradients(rows), change[:, :, rows.column])
    assert predicted == pytest.approx((above - below) / 2, rel=1e-4)
    assert here.linearisation.margins(injection + change).of(rows) - here.of(rows) == pytest.approx(
        predicted, rel=1e-6
    )


def test_a_line_is_limited_by_the_tightest_side_of_its_polygon(random_feeder, loads):
    feeder = random_feeder(3)
    network = BalancedNetwork(feeder, AT_SOURCE, False, 8)
    margins = margins_at(network, loads(feeder, [1, -1]))
    angles, flow = np.arange(8)[:, None, None] * np.pi / 4, margins.at.flow_kva[:, 0]
    along = flow.real * np.cos(angles) + flow.imag * np.sin(angles)
    ratings = network.limits.rating_kva[:, None]
    assert margins.excess(Kind.LINE) == pytest.approx(along.max(axis=0) / ratings - 1)


@pytest.mark.parametrize(("loops", "error"), [(0, 0.005), (2, 0.03)])
def test_loss_curvature_is_the_change_of_marginal_losses(random_feeder, loads, loops, error):
    feeder = random_feeder(5, loops=loops)
    network, injection, rows = (
        BalancedNetwork(feeder, AT_SOURCE, True, 12),
        loads(feeder, [2.5]),
        Rows.balances(1),
    )

    def prices(at):
        around = margins_at(network, at).linearisation
        return around.prices(rows, around.gradients(rows), np.array([80.0, 5.0])), around.flow

    (before, flow), unit = prices(injection), np.zeros(injection.shape)
    unit[12, 0] = 1.0
    measured = (before - prices(injection + unit)[0])[:, 0, 0]
    predicted = network.hessian(flow, before, np.zeros((feeder.size, 1))).shared(unit)[:, 0, 0]
    assert predicted == pytest.approx(measured, abs=error * measured.max())


def test_a_rated_current_is_extrapolated_to_first_order(random_feeder, loads):
    feeder = random_feeder(2, loops=3)
    network, injection = BalancedNetwork(feeder, AT_SOURCE, True, 12), loads(feeder, [0.5, 1.2])
    assert (feeder.branches.rating_is_current & np.isfinite(feeder.branches.rating_kva)).any()
    here = margins_at(network, injection).linearisation
    weights = np.random.default_rng(0).normal(size=(len(network.limits.rating_kva), 2, 2, 2)) @ [1, 1j]
    change = np.random.default_rng(1).normal(0, 1, injection.shape)
    above, below = (margins_at(network, injection + each).at.flow_kva for each in (change, -change))
    moved = here.margins(injection + change).at.flow_kva - here.own_margins.at.flow_kva
    assert moved == pytest.approx((above - below) / 2, abs=1e-5)
    gradient = here.flow.sensitivity(np.zeros((2, 2)), np.zeros((feeder.size, 2)), weights)
    assert (gradient * change).sum() == pytest.approx((weights.conj() * moved).real.sum())
