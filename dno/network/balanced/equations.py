"""The power flow equations of both models, per unit, with their derivatives.

A state has shape (buses, 2, columns) and holds θ and |v|. An injection has that shape and holds p and q.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.dno.network.block_lu import Pattern, factor, solve
from feedermarket.kernels import inlined_kernel, kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

ANGLE, MAGNITUDE = 0, 1

NEWTON_STEPS = 15
"""A flow that has a solution needs five or so from a flat start."""

STEP_TOLERANCE = 1e-9
"""In p.u. and radians. A test on the mismatch would trip over rounding in a switch's huge admittance."""

COLLAPSED_PU = 0.3
"""Below this voltage Newton's method is diverging, or has left the branch that a feeder runs on."""


class Coefficients(NamedTuple):
    start: Ints
    end: Ints
    conductance: Floats
    susceptance: Floats
    half_charging: Floats
    shift: Floats
    ratio: Floats
    """Branches by columns, with the taps."""
    shunt_draw: Floats
    shunt_supply: Floats
    """Buses by columns, with the switched capacitors."""
    watched: Ints
    """By branch, its place among those whose derivatives are kept, or -1."""


class Evaluation(NamedTuple):
    outflow: Floats
    """What each bus sends into its branches and shunts."""
    flows: Floats
    """Branches by (P and Q into the start, P and Q into the end) by columns."""
    partials: Floats
    """Watched branches by those flows by (θ and |v| of the start, and of the end) by columns."""
    jacobian: Floats
    """Of `outflow`, in blocks."""


@inlined_kernel
def _side(
    out: Floats, row: int, h: int, g: float, b: float, near: float, far: float, sine: float, versine: float
) -> None:
    """AC power into one side of a series admittance; derivatives by its angle lead, `near` and `far`."""
    # The drop is formed before it is multiplied, so that a switch's flow keeps its precision.
    along, across, cosine = near - far + far * versine, far * sine, 1.0 - versine
    active, reactive = g * along - b * across, -b * along - g * across
    active_far, reactive_far = -g * cosine - b * sine, b * cosine - g * sine
    out[row, 0, h], out[row + 1, 0, h] = near * active, near * reactive
    out[row, 1, h], out[row + 1, 1, h] = -near * far * reactive_far, near * far * active_far
    out[row, 2, h], out[row + 1, 2, h] = active + near * g, reactive - near * b
    out[row, 3, h], out[row + 1, 3, h] = near * active_far, near * reactive_far


@inlined_kernel
def _linear_side(out: Floats, row: int, h: int, g: float, b: float, drop: float, lead: float) -> None:
    """The paper's lossless form of the same."""
    out[row, 0, h], out[row + 1, 0, h] = g * drop - b * lead, -b * drop - g * lead
    out[row, 1, h], out[row + 1, 1, h] = -b, -g
    out[row, 2, h], out[row + 1, 2, h] = g, -b
    out[row, 3, h], out[row + 1, 3, h] = -g, b


@kernel
def _branch(coefficients: Coefficients, k: int, state: Floats, ac: bool, out: Floats) -> None:
    """Fill `out`, four flows by (value and four derivatives) by columns."""
    i, j = coefficients.start[k], coefficients.end[k]
    g, b, charging = coefficients.conductance[k], coefficients.susceptance[k], coefficients.half_charging[k]
    for h in range(state.shape[2]):
        turns = 1.0 / coefficients.ratio[k, h]
        near, far = state[i, MAGNITUDE, h] * turns, state[j, MAGNITUDE, h]
        lead = state[i, ANGLE, h] - state[j, ANGLE, h] - coefficients.shift[k]
        if ac:
            half = np.tan(0.5 * lead)
            sine = 2.0 * half / (1.0 + half * half)
            _side(out, 0, h, g, b, near, far, sine, half * sine)
            _side(out, 2, h, g, b, far, near, -sine, half * sine)
            out[1, 0, h] -= charging * near * near
            out[1, 2, h] -= 2.0 * charging * near
            out[3, 0, h] -= charging * far * far
            out[3, 2, h] -= 2.0 * charging * far
        else:
            _linear_side(out, 0, h, g, b, near - far, lead)
            _linear_side(out, 2, h, g, b, far - near, -lead)
        for row in (0, 1):
            by_lead, by_near, by_far = out[row, 1, h], out[row, 2, h], out[row, 3, h]
            out[row, 2, h], out[row, 3, h], out[row, 4, h] = by_near * turns, -by_lead, by_far
        for row in (2, 3):
            by_lead, by_near, by_far = out[row, 1, h], out[row, 2, h], out[row, 3, h]
            out[row, 1, h], out[row, 2, h] = -by_lead, by_far * turns
            out[row, 3, h], out[row, 4, h] = by_lead, by_near


@kernel
def evaluate(coefficients: Coefficients, pattern: Pattern, state: Floats, ac: bool, into: Evaluation) -> None:
    buses, _, columns = state.shape
    outflow, jacobian = into.outflow, into.jacobian
    jacobian[:] = 0.0
    for bus in range(buses):
        for h in range(columns):
            v = state[bus, MAGNITUDE, h]
            level, rise = (v * v, 2.0 * v) if ac else (v, 1.0)
            draw, supply = coefficients.shunt_draw[bus], coefficients.shunt_supply[bus, h]
            outflow[bus, 0, h], outflow[bus, 1, h] = draw * level, -supply * level
            jacobian[bus, 1, h], jacobian[bus, 3, h] = draw * rise, -supply * rise
    out = np.empty((4, 5, columns))
    for k in range(len(coefficients.start)):
        _branch(coefficients, k, state, ac, out)
        for flow in range(4):
            at_end, power = flow // 2, flow % 2
            bus = coefficients.end[k] if at_end else coefficients.start[k]
            mutual = pattern.backward[k] if at_end else pattern.forward[k]
            for h in range(columns):
                into.flows[k, flow, h] = out[flow, 0, h]
                outflow[bus, power, h] += out[flow, 0, h]
            for unknown in range(4):
                block = bus if unknown // 2 == at_end else mutual
                if block >= 0:
                    for h in range(columns):
                        jacobian[block, 2 * power + unknown % 2, h] += out[flow, 1 + unknown, h]
                if coefficients.watched[k] >= 0:
                    for h in range(columns):
                        into.partials[coefficients.watched[k], flow, unknown, h] = out[flow, 1 + unknown, h]


@kernel
def newton(
    coefficients: Coefficients, pattern: Pattern, injection: Floats, state: Floats, ac: bool, into: Evaluation
) -> Bools:
    """Move `state` to the power flow of each column, leave `into` factored there, and say which solved."""
    buses, _, columns = state.shape
    solved, failed = np.zeros(columns, np.bool_), np.zeros(columns, np.bool_)
    for _ in range(NEWTON_STEPS):
        evaluate(coefficients, pattern, state, ac, into)
        factor(pattern, into.jacobian)
        step = injection - into.outflow
        solve(pattern, into.jacobian, step, False)
        size, lowest = np.zeros(columns), np.ones(columns)
        for bus in range(buses):
            for h in range(columns):
                size[h] = np.maximum(size[h], abs(step[bus, ANGLE, h]) + abs(step[bus, MAGNITUDE, h]))
                lowest[h] = min(lowest[h], state[bus, MAGNITUDE, h] + step[bus, MAGNITUDE, h])
        failed |= ~np.isfinite(size) | ((lowest < COLLAPSED_PU) & ac)
        solved = (size < STEP_TOLERANCE) & ~failed
        if np.all(solved | failed):
            break
        for bus in range(buses):
            for unknown in (ANGLE, MAGNITUDE):
                for h in range(columns):
                    state[bus, unknown, h] += 0.0 if failed[h] else step[bus, unknown, h]
    return solved
