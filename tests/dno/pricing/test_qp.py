import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

from feedermarket.dno.pricing import qp


@pytest.mark.parametrize("seed", range(12))
def test_the_programme_matches_cvxpy(seed):
    rng = np.random.default_rng(seed)
    slots, outputs, leading = 3, 6, 3 * (seed % 3)
    slot = np.sort(np.concatenate([np.arange(slots), rng.integers(0, slots, 6)]))
    count = len(slot)
    root, bends = rng.normal(size=(count, 4)), rng.normal(size=(slots, leading, 2))
    programme = qp.Programme(
        coupling=root @ root.T + 1e-2 * np.eye(count),
        first_row=np.searchsorted(slot, np.arange(slots + 1)),
        output_rows=rng.normal(size=(count, outputs)),
        cost_slope=10 ** rng.uniform(-4, 0, slots * outputs),
        curvature=bends @ bends.transpose(0, 2, 1),
        offset=rng.normal(size=count + slots * outputs),
        lowest=np.concatenate([rng.choice([0.0, -2.0], count), -rng.choice([0.0, 0.4], slots * outputs)]),
        highest=np.concatenate([np.full(count, 2.0), rng.choice([0.0, 0.7], slots * outputs)]),
    )
    answer, _ = qp.solve(programme, np.zeros(len(programme.offset)))

    # The primal form: rows are soft, at the price of their multipliers' bounds.
    rows = block_diag(*(programme.output_rows[slot == h] for h in range(slots)))
    curvature = block_diag(*(np.pad(each, (0, outputs - leading)) for each in programme.curvature))
    hessian = curvature + np.diag(programme.cost_slope)
    (y_low, low), (y_high, high) = (np.split(each, [count]) for each in (programme.lowest, programme.highest))
    y, d = cp.Variable(count), cp.Variable(slots * outputs)
    margin = programme.coupling @ y + rows @ d + programme.offset[:count]
    cost = (cp.quad_form(d, hessian) + cp.quad_form(y, programme.coupling)) / 2 + programme.offset[count:] @ d
    cost += cp.sum(cp.maximum(-cp.multiply(y_low, margin), -cp.multiply(y_high, margin)))
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(cost), [d >= low, d <= high]).solve(cp.CLARABEL, **tight)
    assert answer == pytest.approx(np.concatenate([y.value, d.value]), abs=1e-4)
