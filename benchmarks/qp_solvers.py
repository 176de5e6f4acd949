"""Time the price step's own QP solver against PIQP, on the programmes of a day's first slots.

pip install piqp && python -m benchmarks.qp_solvers [SCENARIO...]
"""

import sys
import time
from itertools import islice
from unittest import mock

import numpy as np
import piqp
from scipy import sparse

from feedermarket.dno.pricing import qp
from feedermarket.messages.arrays import Floats
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from tests.helpers.random_days import clear_day

SLOTS = 2


def by_piqp(programme: qp.Programme) -> tuple[Floats, float]:
    """The multipliers y, and PIQP's seconds. Its unknowns are y, d, and each row's surplus and deficit."""
    count, outputs = programme.output_rows.shape
    rows = sparse.block_diag(np.split(programme.output_rows, programme.first_row[1:-1]))
    padded = [np.pad(each, (0, outputs - len(each))) for each in programme.curvature]
    hessian = sparse.block_diag(padded) + sparse.diags_array(programme.cost_slope)
    quadratic = sparse.csc_matrix(
        sparse.block_diag([programme.coupling, hessian, np.zeros((2 * count,) * 2)])
    )
    equations = sparse.csc_matrix(sparse.hstack([programme.coupling, rows, -np.eye(count), np.eye(count)]))
    quadratic.eliminate_zeros()
    equations.eliminate_zeros()
    (least, down), (most, up) = (np.split(each, [count]) for each in (programme.lowest, programme.highest))
    linear, free = (
        np.concatenate([np.zeros(count), programme.offset[count:], -least, most]),
        np.full(count, np.inf),
    )
    lowest, highest = (
        np.concatenate([-free, down, np.zeros(2 * count)]),
        np.concatenate([free, up, free, free]),
    )

    started, solver = time.perf_counter(), piqp.SparseSolver()
    solver.setup(quadratic, linear, equations, -programme.offset[:count], x_l=lowest, x_u=highest)
    solver.solve()
    return np.array(solver.result.x[:count]), time.perf_counter() - started


def main(names: list[str]) -> None:
    for name in names:
        with mock.patch.object(qp, "solve", wraps=qp.solve) as spy:
            list(islice(clear_day(build_case(load_scenario(name))), SLOTS))
        calls = [call.args for call in spy.call_args_list]
        started = time.perf_counter()
        ours = [qp.solve(*call)[0] for call in calls]
        own_ms = 1e3 * (time.perf_counter() - started) / len(calls)
        theirs, seconds = zip(*(by_piqp(programme) for programme, _ in calls), strict=True)
        error = np.median([np.abs(y - x[: len(y)]).max() for x, y in zip(ours, theirs, strict=True)])
        print(f"{name}: ours {own_ms:.2f} ms, PIQP {1e3 * np.mean(seconds):.1f} ms, differing by {error:.0e}")


if __name__ == "__main__":
    main(sys.argv[1:] or ["ieee13", "ieee123", "ieee123-congested"])
