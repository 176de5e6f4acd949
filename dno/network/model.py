"""All that the rounds and the price updates know of a network model.

All that the rounds and the price updates know of a network model.

A *point* is a place where power enters the network and has a price. In a balanced model it is a bus, and
in an unbalanced one a pair of conductors. An *injection* is an array of points by (kW, kvar) by columns, and
*prices* are (λ, γ) in the same shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

CONCAVE_SHARE = 0.3
"""Where losses earn money the problem is not convex. This share of their curvature keeps steps finite."""

RETREATS = 30
RETREAT_SHARE = 0.6


def made_convex(cost: Floats) -> Floats:
    return np.maximum(cost, -CONCAVE_SHARE * cost)


@dataclass(frozen=True)
class Limits:
    point_names: tuple[str, ...]
    """Of each point's bus."""
    voltage_min_pu: Floats
    """By point. Both limits are infinite where there is none."""
    voltage_max_pu: Floats
    line_names: tuple[str, ...]
    rating_kva: Floats
    """By line: a flow that the model keeps track of. Infinite where there is none."""
    line_points: Ints
    """Two by lines: a point at each end."""
    polygon_sides: int
    """Of the polygon that stands for each rating. Zero keeps the circle."""
    point_siblings: Ints
    """By point, those of its bus's phases, each as often as the others. In a balanced model, itself alone."""
    line_siblings: Ints
    """The same for the phase conductors of one terminal."""
    substation_kva: Floats | None = None
    """Only with outer states: the most kW and kvar that it supplies, then kvar and kW that it takes."""
    point_phases: tuple[str, ...] = ()
    """This and the rest are empty in a balanced model."""
    line_phases: tuple[str, ...] = ()
    kva_per_ampere: Floats = field(default_factory=lambda: np.zeros(0))
    """By line, where it is a conductor whose current counts at its nominal voltage."""


class Quantities(NamedTuple):
    """What the constraints are stated in. The columns are the last axis."""

    balance_kva: Floats
    """(kW, kvar): supply less demand and losses."""
    voltage_pu: Floats
    """By point."""
    angle_rad: Floats
    flow_kva: Complexes
    """Lines by ends."""


class Flow(Protocol):
    """A solved power flow of several columns, with its derivatives."""

    @property
    def injection_kva(self) -> Floats:
        """Where it was solved."""

    @property
    def solved(self) -> Bools:
        """False for a column with no solution at the injections asked for. It is solved at a share of them."""

    @property
    def positions(self) -> Positions: ...

    def extrapolate(self, injection_kva: Floats) -> Quantities:
        """To first order, which is exact in a linear model."""

    def sensitivity(self, balance: Floats, voltage: Floats, flow: Complexes) -> Floats:
        """The gradient, by injection, of the quantities summed with these weights. A flow counts Re(w* S)."""

    def branch_kva(self, at: Quantities) -> Floats:
        """By branch of the feeder, in the first column."""


class Hessian(NamedTuple):
    """How prices fall with injection, at fixed multipliers. An error in it only slows the rounds."""

    shared: Callable[[Floats], Floats]
    """Multiplies a change of injection. It leaves out the branches that serve one agent alone."""
    exclusive: Floats
    """Agents by columns: the curvature of those branches, for a kW or a kvar."""
    diagonal: Floats
    """Roughly the same for the agent's whole path to the substation."""


class Network(Protocol):
    """A feeder with its agents' places, prepared for a day of power flows."""

    limits: Limits
    shares: csr_array
    """Points by agents: how each agent's power divides."""
    bus_means: csr_array
    """Buses by points: the mean over each bus's phases."""
    phase_count: int
    """The first points are the buses' phases, bus by bus. A balanced model has none."""
    substation: int
    """Its point."""
    control_range: Ints
    """The lowest and the highest position of each control, the regulators first."""
    lossless: bool
    """The equations are linear, so one flow serves all injections and losses have no curvature."""

    def flow(self, injection_kva: Floats, near: Flow) -> Flow:
        """With the controls where `near` has them."""

    def controlled_flow(
        self,
        injection_kva: Floats,
        demand_kw: Floats,
        before: Positions | None,
        span: Ints | None = None,
    ) -> Flow:
        """Once regulators and capacitors have acted, from `before` or else from neutral.

        `span` holds the lowest and the highest position that each may take in each column.
        """

    def control_responses(self, flow: Flow) -> Floats:
        """Controls by points by columns: how one step up moves each voltage, to first order."""

    def voltage_risk(self, flow: Flow) -> Floats:
        """Points by columns: how far a MW there moves the sum of all buses' voltages, in p.u."""

    def hessian(self, flow: Flow, prices: Floats, voltage_multipliers: Floats) -> Hessian:
        """Those multipliers are by point and column, and are negative at an upper limit."""

    def deliver(self, injection_kva: Floats, positions: Positions) -> Delivery:
        """What one column's power does on the real network."""


class NoPowerFlow(ArithmeticError):
    """Even without load, so the feeder's data are at fault."""


def solve_or_retreat(
    attempt: Callable[[Floats, Bools], Bools], injection_kva: Floats, safe_kva: Floats | float = 0.0
) -> tuple[Floats, Bools]:
    """The injection at which a flow was found, and the columns in which that is the one asked for.

    `attempt` is given an injection and the columns to start afresh, and says which solved. The others are
    tried again, at first as they are, since a start from an earlier flow may have been the trouble.
    Then they retreat towards `safe_kva`.
    """
    injection = injection_kva.copy()
    solved = done = attempt(injection, np.zeros(injection.shape[2], bool))
    for retreat in range(RETREATS):
        if done.all():
            return (injection, solved) if solved.all() else _climbed(attempt, injection, injection_kva)
        if retreat:
            injection[:, :, ~done] = safe_kva + RETREAT_SHARE * (injection[:, :, ~done] - safe_kva)
        done = attempt(injection, ~done)
        solved = solved if retreat else done
    raise NoPowerFlow(
        "the feeder has no power flow even without load: check the units of its impedances and shunts"
    )


def _climbed(attempt: Callable[[Floats, Bools], Bools], share: Floats, whole: Floats) -> tuple[Floats, Bools]:
    """From the flow of a share, Newton's method may reach a heavy one that it misses from no load."""
    solved = attempt(whole, np.zeros(whole.shape[2], bool))
    injection = np.where(solved, whole, share)
    attempt(injection, ~solved)
    return injection, solved


class _Tapped(Protocol):
    @property
    def lowest(self) -> int: ...

    @property
    def highest(self) -> int: ...


def control_range(regulators: Sequence[_Tapped], capacitors: int) -> Ints:
    """The lowest and the highest position of each control."""
    ranges = [(each.lowest, each.highest) for each in regulators] + [(0, 1)] * capacitors
    return np.array(ranges, np.int64).reshape(-1, 2).T


def held_inside(
    steps: Floats, voltage_pu: Floats, per_tap_pu: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The nearest steps that keep these points, by columns, within their limits, or else that centre them."""
    to_lowest, to_highest = ((limit[:, None] - voltage_pu) / per_tap_pu for limit in limits)
    # Half a tap of margin lets the offers move on after the positions are fixed.
    least = np.minimum(to_lowest, to_highest).max(axis=0, initial=-np.inf) + 0.5
    most = np.maximum(to_lowest, to_highest).min(axis=0, initial=np.inf) - 0.5
    steps, torn = np.clip(steps, np.ceil(least), np.floor(most)), np.ceil(least) > np.floor(most)
    steps[torn] = np.rint((least[torn] + most[torn]) / 2)
    return steps
