"""The chains' problem in cvxpy, for the central solution, for `solver: cvxpy` and for the tests."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
from scipy import sparse

from feedermarket.agents.convex import maximise
from feedermarket.agents.devices.chain import Chains, reachable_bounds, trajectory
from feedermarket.agents.fleet import ConvexAgents
from feedermarket.messages.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class _Statement:
    """Some chains in cvxpy. Powers are (devices, steps), and costs are in price x kW x slots."""

    shares: list[cp.Variable]
    """A variable for each control, as a share of the rated power."""
    p_kw: cp.Expression
    q_kvar: cp.Expression
    running_cost: cp.Expression
    discomfort: cp.Expression
    constraints: list[cp.Constraint]


def _state(chains: Chains, lengths: Floats) -> _Statement:
    """State the chains, in units of each one's rated power and of the state that this adds in one slot."""
    shape, rated_kw = chains.inflow.shape, chains.rated_kw[:, None]
    shares = [cp.Variable(shape) for _ in chains.gain.T]

    def weighted(weights: Floats | Bools) -> cp.Expression:
        per_share = weights * rated_kw
        return reduce(add, (cp.multiply(per_share[:, [index]], share) for index, share in enumerate(shares)))

    unit, target = np.abs(chains.gain[:, :1]) * rated_kw, chains.target[:, None]
    retention, offset = chains.retention, cp.Variable(shape)
    first = np.outer(chains.state - chains.target, np.arange(shape[1]) == 0) / unit
    before = offset @ sparse.eye_array(shape[1], k=1) + first
    inflow = cp.multiply(chains.stretch, weighted(chains.gain / unit))
    inflow += (chains.inflow - (1 - retention) * target) / unit
    # The kernels give way by themselves where a bound is out of reach from the present state.
    lowest, highest, _ = reachable_bounds(chains, np.column_stack([chains.state, chains.state]), 0.0)
    constraints = [
        offset == cp.multiply(retention, before) + inflow,
        offset >= (lowest - target) / unit,
        offset <= (highest - target) / unit,
    ]
    least, most = chains.least_kw / rated_kw, chains.most_kw / rated_kw
    q_kvar: cp.Expression = cp.Constant(np.zeros(shape))
    p_kw, bounded = weighted(chains.sign), shares
    if chains.reactive.any():
        q_kvar, bounded = weighted(chains.reactive), shares[:-1]
        sides = weighted(~chains.reactive), q_kvar
        powers = cp.vstack([cp.vec(side / chains.most_kw[:, -1:], order="C") for side in sides])
        constraints.append(cp.SOC(cp.Constant(np.ones(p_kw.size)), powers))
    for index, share in enumerate(bounded):
        constraints.append(share >= least[:, [index]])
    # A battery's charging and discharging share one rating.
    constraints.append(reduce(add, bounded) <= most[:, :1])
    weight = chains.weight * unit[:, 0] ** 2 / 2
    discomfort = weight @ cp.square(offset) @ lengths if weight.any() else cp.Constant(0.0)
    return _Statement(shares, p_kw, q_kvar, cp.sum(weighted(chains.cost) @ lengths), discomfort, constraints)


def best_plans(
    chains: Chains,
    lengths: Floats,
    active: Floats,
    reactive: Floats,
    proximal_weight: float,
    anchor: Floats,
    name: str,
) -> Floats:
    """Return the named agent's best plans, (devices, controls, steps), as the kernels would."""
    devices, rated_kw = _state(chains, lengths), chains.rated_kw[:, None]
    pull = sum(
        proximal_weight * chains.rated_kw / 2 @ cp.square(share - anchor[:, index] / rated_kw) @ lengths
        for index, share in enumerate(devices.shares)
    )
    income = cp.sum(devices.p_kw @ (lengths * active) + devices.q_kvar @ (lengths * reactive))
    cost = devices.running_cost + devices.discomfort + pull - income
    maximise(-cost / chains.rated_kw.mean(), devices.constraints, name)
    plans = np.stack([rated_kw * np.asarray(share.value) for share in devices.shares], axis=1)
    return plans.clip(chains.least_kw[:, :, None], chains.most_kw[:, :, None])


def state_fleet(
    addresses: Ints, chains: Chains, lengths: Floats, flexible: Bools, plans: Floats, mwh_per_kw: float
) -> ConvexAgents:
    """State a fleet's problem. A device that is not flexible follows `plans`, and has no running cost."""
    owns = sparse.eye_array(len(addresses), format="csc")[:, chains.owner]
    fixed, fixed_plans = chains.take(~flexible), plans[~flexible]
    p_kw = cp.Constant(owns[:, ~flexible] @ (fixed.sign[:, :, None] * fixed_plans).sum(axis=1))
    offsets = trajectory(fixed, fixed_plans) - fixed.target[:, None]
    discomfort = cp.Constant(fixed.weight / 2 @ offsets**2 @ lengths)
    cost: cp.Expression = cp.Constant(0.0)
    q_kvar = zeros = cp.Constant(np.zeros(p_kw.shape))
    constraints = []
    if flexible.any():
        devices = _state(chains.take(flexible), lengths)
        p_kw += owns[:, flexible] @ devices.p_kw
        q_kvar += owns[:, flexible] @ devices.q_kvar
        discomfort += devices.discomfort
        cost, constraints = devices.running_cost, devices.constraints
    welfare = -mwh_per_kw * (cost + discomfort)
    return ConvexAgents(addresses, p_kw, q_kvar, zeros, welfare, mwh_per_kw * cost, constraints)
