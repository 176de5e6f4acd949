"""The operator's quadratic programme, as a box-constrained saddle point with discs.

The unknowns are the multipliers y of the working rows, and the change d of each supplier's outputs
in each step. With every unknown either at a bound or at a zero of its residual:

    residual of y:   M y + G d + offset
    residual of d:   (diag(cost_slope) + H) d - Gᵀ y + offset

Only M couples the steps, so outputs are eliminated step by step. The primal-dual active set method of
Hintermüller, Ito and Kunisch (2002), from the last answer, usually ends in an iteration or two. Mehrotra's
interior-point method takes over where it does not. That is over ten times as fast as a general sparse solver,
which can use neither the last answer nor that structure: see benchmarks/qp_solvers.py.

An inverter's rating is a disc that ties three outputs of one step. Most often the inverter has all the active
power that it can get, and the reactive power that is left is a plain bound. Where that does not give the
optimum, the interior-point method takes the discs as they are (Nocedal and Wright, *Numerical Optimization*,
section 19.3), with the margins (r² − p² − q²) / 2r.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.kernels import fast_kernel, kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

ACTIVE_SET_STEPS = 12
"""The most iterations of the active set method. It can cycle, and by then an interior point is cheaper."""
INTERIOR_STEPS = 100
GAP = 1e-15
"""The mean complementarity at which the interior-point method stops, in the problem's scaled units. Reactive
power can be worth next to nothing, and at a larger gap its binding bounds are not told from the others."""
SLACK = 1e-11
"""A bound or a sign counts as met within this."""
TO_BOUNDARY = 0.995
"""The usual share of the longest step that stays inside the bounds."""
LEAST_CENTRING = 0.01
"""The gap falls by no more than this factor in an iteration, so that the discs' own error keeps up."""
ACROSS = 1e3
"""In the last solve, how much stiffer a disc's edge is across than along."""
STEEP = 0.999
"""Beyond this share of the rating, rounding in active power would decide the room for reactive power."""
CLOSE = 1e-9
"""A disc's edge counts as met within this share of its radius."""

_ACTIVE = np.array([1.0, 1.0, 0.0])
_CURVATURE = np.outer(_ACTIVE, _ACTIVE) + np.diag(1 - _ACTIVE)


class Programme(NamedTuple):
    """The programme's data. Its vectors hold the rows first, then the outputs of step 0, of step 1, and so
    on."""

    coupling: Floats
    """The matrix M, rows by rows, which is positive definite."""
    first_row: Ints
    """Where each step's rows begin. Step h has those from first_row[h] up to first_row[h + 1]."""
    output_rows: Floats
    """The matrix G, rows by the outputs of the row's own step."""
    cost_slope: Floats
    """The rise of each output's marginal cost. This vector has no entries for the rows."""
    curvature: Floats
    """The matrix H, steps by outputs by outputs, for the leading outputs alone."""
    offset: Floats
    lowest: Floats
    highest: Floats


class Discs(NamedTuple):
    """Further constraints, (p + x[first] + x[first + 1])² + (q + x[first + 2])² ≤ radius²."""

    first: Ints
    p: Floats
    q: Floats
    radius: Floats


NO_DISCS = Discs(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))


class _Factors(NamedTuple):
    free: Bools
    diagonal: Floats
    curved: Ints
    """The free outputs that have curvature in each step, with their count in the last place."""
    output_factors: Floats
    solved_rows: Floats
    """G times the inverse of each step's output matrix."""
    rows: Ints
    row_factor: Floats


@fast_kernel
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@fast_kernel
def _cholesky(a: Floats, size: int) -> None:
    for i in range(size):
        for j in range(i):
            a[i, j] = (a[i, j] - _dot(a[i], a[j], j)) / a[j, j]
        # Nearly equal rows, such as the voltages of neighbouring buses, can round a pivot below zero.
        a[i, i] = np.sqrt(max(a[i, i] - _dot(a[i], a[i], i), 1e-15 * a[i, i]))


@fast_kernel
def _substitute(lower: Floats, x: Floats) -> None:
    for i in range(len(x)):
        x[i] = (x[i] - _dot(lower[i], x, i)) / lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= lower[i, i]
        for k in range(i):
            x[k] -= lower[i, k] * x[i]


@kernel
def _solve_outputs(f: _Factors, h: int, first: int, right: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = right[k] / f.diagonal[first + k] if f.free[first + k] else 0.0
    count = f.curved[h, -1]
    if count:
        packed = right[f.curved[h, :count]]
        _substitute(f.output_factors[h], packed)
        for i in range(count):
            out[f.curved[h, i]] = packed[i]


@kernel
def factor(p: Programme, free: Bools, barrier: Floats) -> _Factors:
    row_count, outputs = p.output_rows.shape
    steps, leading, _ = p.curvature.shape
    diagonal = barrier.copy()
    rows = np.flatnonzero(free[:row_count])
    f = _Factors(
        free,
        diagonal,
        np.zeros((steps, leading + 1), np.int64),
        np.empty((steps, leading, leading)),
        np.zeros((row_count, outputs)),
        rows,
        np.empty((len(rows), len(rows))),
    )
    for h in range(steps):
        first, count = row_count + h * outputs, 0
        diagonal[first : first + outputs] += p.cost_slope[h * outputs : (h + 1) * outputs]
        for k in range(leading):
            if free[first + k]:
                f.curved[h, count] = k
                for j in range(count + 1):
                    f.output_factors[h, count, j] = p.curvature[h, k, f.curved[h, j]]
                f.output_factors[h, count, count] += diagonal[first + k]
                count += 1
        f.curved[h, -1] = count
        _cholesky(f.output_factors[h], count)
        for row in range(p.first_row[h], p.first_row[h + 1]):
            if free[row]:
                _solve_outputs(f, h, first, p.output_rows[row], f.solved_rows[row])
    h = 0
    for i in range(len(rows)):
        row = rows[i]
        while row >= p.first_row[h + 1]:
            h += 1
        for j in range(i + 1):
            f.row_factor[i, j] = p.coupling[row, rows[j]]
            if rows[j] >= p.first_row[h]:
                f.row_factor[i, j] += _dot(f.solved_rows[row], p.output_rows[rows[j]], outputs)
        f.row_factor[i, i] += barrier[row]
    _cholesky(f.row_factor, len(rows))
    return f


@kernel
def newton_step(p: Programme, f: _Factors, right: Floats) -> Floats:
    """The change of the free unknowns that changes their residuals by `right`."""
    row_count, outputs = p.output_rows.shape
    change, reduced = np.zeros(len(right)), right[:row_count].copy()
    for h in range(len(p.curvature)):
        first = row_count + h * outputs
        _solve_outputs(f, h, first, right[first : first + outputs], change[first : first + outputs])
        for row in range(p.first_row[h], p.first_row[h + 1]):
            reduced[row] -= _dot(p.output_rows[row], change[first:], outputs)
    packed = reduced[f.rows]
    _substitute(f.row_factor, packed)
    change[f.rows] = packed
    for h in range(len(p.curvature)):
        for row in range(p.first_row[h], p.first_row[h + 1]):
            for k in range(outputs):
                change[row_count + h * outputs + k] += f.solved_rows[row, k] * change[row]
    return change


@kernel
def residual(p: Programme, x: Floats) -> Floats:
    row_count, outputs = p.output_rows.shape
    steps, leading, _ = p.curvature.shape
    out = p.offset.copy()
    for h in range(steps):
        first = row_count + h * outputs
        for k in range(outputs):
            out[first + k] += p.cost_slope[h * outputs + k] * x[first + k]
        for k in range(leading):
            out[first + k] += _dot(p.curvature[h, k], x[first:], leading)
        for row in range(p.first_row[h], p.first_row[h + 1]):
            out[row] += _dot(p.coupling[row], x, row_count) + _dot(p.output_rows[row], x[first:], outputs)
            for k in range(outputs):
                out[first + k] -= p.output_rows[row, k] * x[row]
    return out


@kernel
def _active_set(p: Programme, start: Floats) -> tuple[Floats, bool]:
    """Return the active set method's answer, and whether it ended. What `start` has at a bound begins
    there."""
    x = np.minimum(np.maximum(start, p.lowest), p.highest)
    free = (x > p.lowest) & (x < p.highest)
    push = residual(p, x)
    for _ in range(ACTIVE_SET_STEPS):
        x += newton_step(p, factor(p, free, np.zeros(len(x))), -push)
        push = residual(p, x)
        outside = (x < p.lowest - SLACK) | (x > p.highest + SLACK)
        released = ~free & (((push < -SLACK) & (x < p.highest)) | ((push > SLACK) & (x > p.lowest)))
        x = np.minimum(np.maximum(x, p.lowest), p.highest)
        if not (outside.any() or released.any()):
            return x, bool(np.isfinite(push).all())
        free = (free & ~outside) | released
        push = residual(p, x)
    return x, False


def solve(programme: Programme, start: Floats) -> tuple[Floats, Floats]:
    """The answer without discs, and a copy in which whatever binds lies exactly on its bound.

    They differ only in a degenerate problem, where a steep output would magnify that rounding.
    """
    x, done = _active_set(programme, start)
    if done:
        return x, x
    inside, snapped, _ = _interior_point(programme, NO_DISCS, start)
    x, done = _active_set(programme, snapped)
    return (x, x) if done else (inside, snapped)


def precompile() -> None:
    """Load the kernels that the interior-point method calls, which an easy slot never reaches."""
    one, box = np.ones((1, 1)), np.ones(2)
    programme = Programme(one, np.arange(2), one, np.ones(1), np.ones((1, 1, 1)), box, -box, box)
    _interior_point(programme, NO_DISCS, np.zeros(2))


def solve_within(programme: Programme, discs: Discs, start: Floats) -> tuple[Floats, Floats]:
    """The answer within the discs, and a copy in which whatever binds lies exactly on its bound."""
    if not len(discs.first):
        return solve(programme, start)
    boxed = _with_headroom(programme, discs, discs.p)
    solution, snapped = solve(boxed, start)
    if _is_optimal(boxed, discs, snapped):
        return solution, snapped
    least_p = _point(discs, programme.lowest)[0]
    moving = _point(discs, programme.highest)[0] - least_p > CLOSE * discs.radius
    programme = _with_headroom(programme, discs, least_p)
    discs = Discs._make(np.compress(moving, each) for each in (discs.first, discs.p, discs.q, discs.radius))
    more = max(_blocks(programme, discs)[1].max(initial=0) + 1 - programme.curvature.shape[1], 0)
    programme = programme._replace(curvature=np.pad(programme.curvature, ((0, 0), (0, more), (0, more))))
    return _polished(programme, discs, *_interior_point(programme, discs, solution))


def _point(discs: Discs, x: Floats) -> tuple[Floats, Floats]:
    return discs.p + x[discs.first] + x[discs.first + 1], discs.q + x[discs.first + 2]


def _with_headroom(programme: Programme, discs: Discs, p: Floats) -> Programme:
    """Return the programme with each inverter's reactive power bounded by what active power `p` leaves."""
    lowest, highest, reactive = programme.lowest.copy(), programme.highest.copy(), discs.first + 2
    room = np.sqrt(np.maximum(discs.radius**2 - p**2, 0.0))
    for bound, side in ((lowest, -1), (highest, 1)):
        bound[reactive] = np.clip(
            side * room - discs.q, programme.lowest[reactive], programme.highest[reactive]
        )
    return programme._replace(lowest=lowest, highest=highest)


def _is_optimal(boxed: Programme, discs: Discs, x: Floats) -> bool:
    """Whether every circle holds, and none that binds would do better with less active power."""
    (p, q), push, active = _point(discs, x), residual(boxed, x), discs.first[:, None] + np.arange(2)
    size, wants_more = np.hypot(p, q) / discs.radius, np.abs(push[discs.first + 2])
    worth = np.where(x[active] > boxed.lowest[active], -push[active], np.inf).min(axis=1)
    trades = np.minimum(worth, 1 / SLACK) * np.abs(q) < wants_more * p
    return not np.any((size > 1 + CLOSE) | ((wants_more > SLACK) & ((size < 1 - CLOSE) | trades)))


def _interior_point(programme: Programme, discs: Discs, start: Floats) -> tuple[Floats, Floats, Floats]:
    """Mehrotra's method: the answer, a copy with what binds on its bound, and the discs' multipliers.

    The programme's curvature must reach as far as the discs' outputs.
    """
    lowest, highest, blocks = programme.lowest, programme.highest, _blocks(programme, discs)
    free, own = highest - lowest > SLACK, discs.first[:, None] + np.arange(3)
    live = np.flatnonzero(free)
    ends = [len(live), 2 * len(live)]

    margin = 0.3 * np.minimum(highest - lowest, 1.0)
    x = np.clip(start, lowest + margin, highest - margin)
    room = np.concatenate([(x - lowest)[live], (highest - x)[live], 0.3 * discs.radius])
    force = max(np.abs(residual(programme, x)[live] * margin[live]).mean(), 0.1) / room
    for _ in range(INTERIOR_STEPS):
        (p, q), gap, push = _point(discs, x), (room * force).mean(), residual(programme, x)
        normal = np.column_stack([p, p, q]) / discs.radius[:, None]
        missed = (discs.radius**2 - p**2 - q**2) / (2 * discs.radius) - room[ends[1] :]
        if gap < GAP and np.all(np.abs(missed) <= CLOSE * discs.radius):
            break
        weight, barrier, curved = force / room, np.zeros(len(x)), programme.curvature.copy()
        below, above, outward = np.split(weight, ends)
        barrier[live] = below + above
        curved[blocks] += outward[:, None, None] * normal[:, :, None] * normal[:, None]
        curved[blocks] += (force[ends[1] :] / discs.radius)[:, None, None] * _CURVATURE
        newton = programme._replace(curvature=curved)
        factors, target = factor(newton, free, barrier), np.zeros(len(room))
        for corrected in (False, True):
            right, (lower, upper, circle) = -push, np.split(target, ends)
            right[live] += lower - upper
            right[own] -= normal * (circle - outward * missed)[:, None]
            move = newton_step(newton, factors, right)
            room_step = np.concatenate([move[live], -move[live], missed - (normal * move[own]).sum(axis=1)])
            force_step = target - force - weight * room_step
            length = TO_BOUNDARY / max(-(room_step / room).min(), -(force_step / force).min(), TO_BOUNDARY)
            if not corrected:
                reached = ((room + length * room_step) * (force + length * force_step)).mean()
                aim = max(gap * max((reached / gap) ** 3, LEAST_CENTRING), GAP / 2)
                target = (aim - length * room_step * force_step) / room
        if not np.isfinite(move).all():
            break
        x, room, force = x + length * move, room + length * room_step, force + length * force_step
    at_lowest, at_highest, _ = np.split(force > room, ends)
    snapped = x.copy()
    snapped[live] = np.where(at_lowest, lowest[live], np.where(at_highest, highest[live], x[live]))
    return x, snapped, force[ends[1] :]


def _polished(
    programme: Programme, discs: Discs, x: Floats, snapped: Floats, multipliers: Floats
) -> tuple[Floats, Floats]:
    """Solve once more, since the barrier holds outputs that have next to no cost off their bounds.

    A disc whose active outputs are at their bounds is a plain bound. Any other is an augmented Lagrangian.
    """
    own, (p, q) = discs.first[:, None] + np.arange(3), _point(discs, x)
    pinned = (np.minimum(snapped - programme.lowest, programme.highest - snapped)[own[:, :2]] <= SLACK).all(
        axis=1
    )
    pinned &= p < STEEP * discs.radius
    boxed = _with_headroom(programme, discs, _point(discs, snapped)[0] * pinned)
    boxed.lowest[own[pinned, :2]] = boxed.highest[own[pinned, :2]] = snapped[own[pinned, :2]]
    normal, force = np.column_stack([p, p, q]) / discs.radius[:, None], multipliers * ~pinned
    added = (force / discs.radius)[:, None, None] * (
        _CURVATURE + ACROSS * normal[:, :, None] * normal[:, None]
    )
    curvature, offset = programme.curvature.copy(), programme.offset.copy()
    curvature[_blocks(programme, discs)] += added
    offset[own] += force[:, None] * normal - (added @ x[own][:, :, None])[:, :, 0]
    return solve(boxed._replace(curvature=curvature, offset=offset), snapped)


def _blocks(programme: Programme, discs: Discs) -> tuple[Ints, Ints, Ints]:
    """Where each circle's outputs meet in the curvature."""
    rows, outputs = programme.output_rows.shape
    step, place = np.divmod(discs.first[:, None] + np.arange(3) - rows, outputs)
    return step[:, :, None], place[:, :, None], place[:, None]
