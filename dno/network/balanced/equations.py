"""Kernels for the AC and the linear power flow equations, per unit, with their derivatives.

A *state* has shape (buses, 2, columns) and holds θ and |v|. An injection has the same shape and holds p and
q. The index h counts the columns.
"""

from typing import NamedTuple

import numpy as np

from feedermarket.dno.network.block_lu import Pattern, factor, solve
from feedermarket.kernels import inlined_kernel, kernel
from feedermarket.messages.arrays import Bools, Floats, Ints

ANGLE, MAGNITUDE = 0, 1

NEWTON_STEPS = 15
"""The most steps of Newton's method. A flow that has a solution needs about five from a flat start."""

STEP_TOLERANCE = 1e-9
"""The size of step, in p.u. and radians, at which Newton's method stops. A test on the mismatch would fail on
the rounding in a switch's huge admittance."""

COLLAPSED_PU = 0.3
"""The voltage below which Newton's method is diverging, or has left the solutions that a feeder runs on."""


class Coefficients(NamedTuple):
    """The per-unit data of the branches and shunts, with the controls at given positions."""

    start: Ints
    end: Ints
    conductance: Floats
    susceptance: Floats
    half_charging: Floats
    shift: Floats
    ratio: Floats
    """Each branch's ratio, taps included, with shape (branches, columns)."""
    shunt_draw: Floats
    shunt_supply: Floats
    """The shunts' reactive power at 1 p.u., switched capacitors included, with shape (buses, columns)."""
    watched: Ints
    """Each branch's place among the branches whose derivatives are kept, or -1."""


class Evaluation(NamedTuple):
    """The power flow equations and their derivatives at one state."""

    outflow: Floats
    """The p and q that each bus sends into its branches and shunts, with shape (buses, 2, columns)."""
    flows: Floats
    """P and Q into each branch's start, and then into its end, with shape (branches, 4, columns)."""
    partials: Floats
    """The derivatives of each watched branch's four flows by θ and |v| at its start and then at its end, with
    shape (watched branches, 4, 4, columns)."""
    jacobian: Floats
    """The Jacobian of `outflow` by the state, in the blocks of a `Pattern`."""


@inlined_kernel
def _side(
    out: Floats, row: int, h: int, g: float, b: float, near: float, far: float, sine: float, versine: float
) -> None:
    """Write the AC power into one side of a series admittance to `out`, at `row` for P and the next for Q.

    Each value is followed by its derivatives by the angle's lead and by the voltages `near` and `far`.
    """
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
    """Write the power into one side of a series admittance as `_side` does, in the paper's lossless form."""
    out[row, 0, h], out[row + 1, 0, h] = g * drop - b * lead, -b * drop - g * lead
    out[row, 1, h], out[row + 1, 1, h] = -b, -g
    out[row, 2, h], out[row + 1, 2, h] = g, -b
    out[row, 3, h], out[row + 1, 3, h] = -g, b


@kernel
def _branch(coefficients: Coefficients, k: int, state: Floats, ac: bool, out: Floats) -> None:
    """Write the four flows of branch k to `out`, as (4, 5, columns): each value and its four derivatives."""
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
    """Fill `into` with the AC or the linear equations at `state`."""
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
    """Move `state` to each column's power flow, leave `into` factored there, and return which were solved."""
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
