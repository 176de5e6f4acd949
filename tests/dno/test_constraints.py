import numpy as np
import pytest

from feedermarket.dno.network.constraints import LIMITS, Kind, Linearised, Rows
from feedermarket.dno.network.curvature import hessian, times
from feedermarket.dno.network.flow import Grid


@pytest.mark.parametrize("ac", [False, True])
def test_gradients_match_finite_differences_of_the_flow(random_feeder, loads, ac):
    feeder = random_feeder(2, loops=3)
    grid, injection = Grid(feeder), loads(feeder, [0.5, 1.2])

    def margins(at):
        return Linearised(grid.flow(at, grid.neutral(2), ac), 12).margins(at)

    here, rows = margins(injection), Rows.balances(2)
    for kind in LIMITS:
        rows += here.rows(kind, here.excess(kind).argmax(axis=0), np.arange(2))
    change = np.random.default_rng(0).normal(0, 1, injection.shape)
    measured = (margins(injection + change).of(rows) - margins(injection - change).of(rows)) / 2
    predicted = np.einsum("rbp,bpr->r", here.network.gradients(rows), change[:, :, rows.slot])
    assert predicted == pytest.approx(measured, rel=1e-4)
    assert here.network.margins(injection + change).of(rows) - here.of(rows) == pytest.approx(
        predicted, rel=1e-6
    )


def test_a_line_is_limited_by_the_tightest_side_of_its_polygon(random_feeder, loads):
    feeder = random_feeder(3)
    grid, injection = Grid(feeder), loads(feeder, [1, -1])
    margins = Linearised(grid.flow(injection, grid.neutral(2), ac=False), 8).margins(injection)
    angles = np.arange(8)[:, None, None] * np.pi / 4
    along = margins.flows_kva[:, 0] * np.cos(angles) + margins.flows_kva[:, 1] * np.sin(angles)
    ratings = feeder.branches.rating_kva[grid.watched, None]
    assert margins.excess(Kind.LINE) == pytest.approx(along.max(axis=0) / ratings - 1)


@pytest.mark.parametrize(("loops", "error"), [(0, 0.005), (2, 0.03)])
def test_loss_curvature_is_the_change_of_marginal_losses(random_feeder, loads, loops, error):
    feeder = random_feeder(5, loops=loops)
    grid, injection, rows = Grid(feeder), loads(feeder, [2.5]), Rows.balances(1)

    def prices(at):
        network = Linearised(grid.flow(at, grid.neutral(1), ac=True), 12)
        return network.prices(rows, network.gradients(rows), np.array([80.0, 5.0])), network.flow

    before, flow = prices(injection)
    injection[12, 0] += 1.0
    measured = (before - prices(injection)[0])[:, 0, 0]
    buses = np.arange(feeder.size)
    directions, unit = np.tile([1.0, 0.0], (feeder.size, 1)), np.eye(feeder.size)[None, 12:13]
    predicted = times(grid, hessian(flow, before), buses, directions, unit)[0, 0]
    assert predicted == pytest.approx(measured, abs=error * measured.max())
