"""The problem of `chain.py` in cvxpy: for the central solve, for `solver: cvxpy`, and as the test oracle."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
from scipy import sparse

from agents.convex.solving import maximise
from agents.devices.chain import Chains
from agents.devices.chain_fleet import reachable_bounds, trajectory
from agents.fleet import ConvexAgents
from messages.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class _Statement:
    """Powers are devices by slots. Costs are totals, in kW times a price per MWh."""

    controls: list[cp.Variable]
    p_kw: cp.Expression
    running_cost: cp.Expression
    discomfort: cp.Expression
    constraints: list[cp.Constraint]


def _state(chains: Chains) -> _Statement:
    shape = chains.drift.shape
    controls = [cp.Variable(shape) for _ in chains.gain.T]

    def weighted(weights: Floats) -> cp.Expression:
        return reduce(add, (cp.multiply(weights[:, [index]], each) for index, each in enumerate(controls)))

    offset = cp.Variable(shape)
    state = offset + chains.target[:, None]
    before = state @ sparse.eye_array(shape[1], k=1) + np.outer(chains.state, np.arange(shape[1]) == 0)
    lowest, highest = reachable_bounds(chains)  # Rounding may have left one just out of reach.
    constraints = [
        state == cp.multiply(chains.retention[:, None], before) + weighted(chains.gain) + chains.drift,
        state >= lowest,
        state <= highest,
    ]
    for index, control in enumerate(controls):
        constraints += [control >= chains.least_kw[:, [index]], control <= chains.most_kw[:, [index]]]
    discomfort = cp.sum(chains.weight / 2 @ cp.square(offset)) if chains.weight.any() else cp.Constant(0.0)
    return _Statement(controls, weighted(chains.sign), cp.sum(weighted(chains.cost)), discomfort, constraints)


def best_plans(chains: Chains, price: Floats, stiffness: float, anchor: Floats, name: str) -> Floats:
    """The plans of `answer_chains`, for the devices of the agent of that name."""
    devices = _state(chains)
    pull = sum(
        cp.sum(stiffness / (2 * chains.rated_kw) @ cp.square(control - anchor[:, index]))
        for index, control in enumerate(devices.controls)
    )
    cost = devices.running_cost + devices.discomfort + pull - cp.sum(devices.p_kw @ price)
    maximise(-cost / chains.rated_kw.mean(), devices.constraints, name)
    plans = np.stack([np.asarray(control.value) for control in devices.controls], axis=1)
    return plans.clip(chains.least_kw[:, :, None], chains.most_kw[:, :, None])


def state_fleet(
    addresses: Ints, chains: Chains, flexible: Bools, plans: Floats, mwh_per_kw: float
) -> ConvexAgents:
    """Devices that are not flexible follow `plans`, and have no running cost."""
    owns = sparse.eye_array(len(addresses), format="csc")[:, chains.owner]
    fixed, fixed_plans = chains.take(~flexible), plans[~flexible]
    p_kw = cp.Constant(owns[:, ~flexible] @ (fixed.sign[:, :, None] * fixed_plans).sum(axis=1))
    offsets = trajectory(fixed, fixed_plans) - fixed.target[:, None]
    discomfort = cp.Constant((fixed.weight / 2 @ offsets**2).sum())
    cost: cp.Expression = cp.Constant(0.0)
    constraints = []
    if flexible.any():
        devices = _state(chains.take(flexible))
        p_kw += owns[:, flexible] @ devices.p_kw
        discomfort += devices.discomfort
        cost, constraints = devices.running_cost, devices.constraints
    zeros = cp.Constant(np.zeros(p_kw.shape))
    welfare = -mwh_per_kw * (cost + discomfort)
    return ConvexAgents(addresses, p_kw, zeros, zeros, welfare, mwh_per_kw * cost, constraints)
