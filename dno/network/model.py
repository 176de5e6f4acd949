"""What the rounds and the price updates know of a network model, and the rules that both models share.

A *point* is a place where power enters the network and has a price. In a balanced model it is a bus, and in
an unbalanced one it is a pair of conductors. A *line* is a flow that the model keeps track of. There is a
*column* for each step of the window, and in a secure market for the high and the low state (see
`dno/states.py`). An *injection* has shape (points, 2, columns) and holds kW and kvar. *Prices* have the same
shape and hold λ and γ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.messages.arrays import Bools, Complexes, Floats, Ints

CONCAVE_SHARE = 0.3
"""The share of the losses' curvature that is kept, with its sign turned, where losses earn money. The problem
is not convex there, and this keeps the price steps finite."""

RETREATS = 30
"""The most attempts to find a power flow after the first has failed."""
RETREAT_SHARE = 0.6
"""The share of an injection's distance from the safe one that each retreat keeps."""


def made_convex(cost: Floats) -> Floats:
    """The cost of losses, with a small positive value in place of each negative one."""
    return np.maximum(cost, -CONCAVE_SHARE * cost)


@dataclass(frozen=True)
class Limits:
    """The limits on a network's voltages, lines and substation, with the names for reporting them."""

    point_names: tuple[str, ...]
    """The name of each point's bus."""
    voltage_min_pu: Floats
    """Each point's lower voltage limit. Both limits are infinite at a point that has none."""
    voltage_max_pu: Floats
    line_names: tuple[str, ...]
    rating_kva: Floats
    """Each line's rating, which is infinite if it has none."""
    line_points: Ints
    """A point at each end of each line, with shape (2, lines)."""
    polygon_sides: int
    """The number of sides of the polygon that stands for each rating's circle. Zero keeps the circle."""
    point_siblings: Ints
    """A row for each point that lists the phases of its bus, each equally often. In a balanced model the row
    holds only the point itself."""
    line_siblings: Ints
    """A row for each line that lists the phase conductors of its terminal, each equally often."""
    substation_kva: Floats | None = None
    """The most kW and kvar that the substation supplies, and then the most kvar and kW that it takes. It is
    None unless the market has outer states."""
    point_phases: tuple[str, ...] = ()
    """The name of each point's phase. It is empty in a balanced model."""
    line_phases: tuple[str, ...] = ()
    """The name of each line's phase. It is empty in a balanced model."""
    kva_per_ampere: Floats = field(default_factory=lambda: np.zeros(0))
    """The kVA of one ampere in each line, at nominal voltage. It is empty in a balanced model."""


class Quantities(NamedTuple):
    """The quantities in which the constraints are stated."""

    balance_kva: Floats
    """Supply less demand and losses, in kW and kvar, with shape (2, columns)."""
    voltage_pu: Floats
    """The voltage magnitudes, with shape (points, columns)."""
    angle_rad: Floats
    flow_kva: Complexes
    """The complex flows, with shape (lines, ends, columns)."""


class Flow(Protocol):
    """A solved power flow for each column, with its derivatives."""

    @property
    def injection_kva(self) -> Floats:
        """The injection at which the flow was solved."""

    @property
    def solved(self) -> Bools:
        """Whether each column has a flow at the injection asked for, and not only at a share of it."""

    @property
    def positions(self) -> Positions: ...

    def extrapolate(self, injection_kva: Floats) -> Quantities:
        """The quantities at another injection, to first order. They are exact in a linear model."""

    def sensitivity(self, balance: Floats, voltage: Floats, flow: Complexes) -> Floats:
        """The gradient of a weighted sum of the quantities, in the shape of an injection.

        Each weight has the shape of its quantity. A flow S with the weight w counts as Re(conj(w) S).
        """

    def branch_kva(self, at: Quantities) -> Floats:
        """The apparent power in each of the feeder's branches, in the first column."""


class Hessian(NamedTuple):
    """How prices fall as the injection rises, at fixed multipliers. An error in it only slows the rounds."""

    shared: Callable[[Floats], Floats]
    """The product with a change of injection, without the branches that serve one agent alone."""
    exclusive: Floats
    """The curvature of the branches that serve each agent alone, per kW or kvar, as (agents, columns)."""
    diagonal: Floats
    """The approximate curvature of each agent's whole path to the substation, as (agents, columns)."""


class Network(Protocol):
    """A feeder and the places of its agents, prepared for the power flows of a run."""

    limits: Limits
    shares: csr_array
    """The share of each agent's power that enters at each point, with shape (points, agents)."""
    bus_means: csr_array
    """The matrix that takes the mean over each bus's phases, with shape (buses, points)."""
    phase_count: int
    """The number of points that are phases. They come first, bus by bus. A balanced model has none."""
    substation: int
    """The substation's point."""
    control_range: Ints
    """The lowest and the highest position of each control, as (2, controls), with the regulators first."""
    lossless: bool
    """Whether the equations are linear, so that one flow serves all injections and has no curvature."""

    def flow(self, injection_kva: Floats, near: Flow) -> Flow:
        """The power flow of an injection, with the controls at their positions in the flow `near`."""

    def controlled_flow(
        self,
        injection_kva: Floats,
        demand_kw: Floats,
        before: Positions | None,
        span: Ints | None = None,
    ) -> Flow:
        """The power flow once regulators and capacitors have acted, from `before` or else from neutral.

        `span` holds the lowest and the highest position that each may take, as (2, controls, columns).
        """

    def control_responses(self, flow: Flow) -> Floats:
        """How one position up moves each voltage to first order, in p.u., as (controls, points, columns)."""

    def voltage_risk(self, flow: Flow) -> Floats:
        """How far a MW at each point moves the sum of all buses' voltages, in p.u., as (points, columns)."""

    def hessian(self, flow: Flow, prices: Floats, voltage_multipliers: Floats) -> Hessian:
        """The curvature of the priced network at a flow.

        `voltage_multipliers` has shape (points, columns), and is negative at an upper limit.
        """

    def deliver(self, injection_kva: Floats, positions: Positions) -> Delivery:
        """The AC power flow that one slot's injection causes on the real network."""


class NoPowerFlow(ArithmeticError):
    """The feeder has no power flow even without load, so its data are at fault."""


def solve_or_retreat(
    attempt: Callable[[Floats, Bools], Bools], injection_kva: Floats, safe_kva: Floats | float = 0.0
) -> tuple[Floats, Bools]:
    """Find a power flow for every column, at a lighter injection where the one asked for has none.

    `attempt` takes an injection and the columns to start afresh, and returns which columns it solved. A
    column that fails is first tried again unchanged, since a start from an earlier flow may have been the
    trouble. After that its injection retreats towards `safe_kva`. The result is the injection that was
    solved, and whether each column's is the one asked for.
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
    """Try the `whole` injection again from the flow of a `share`, which is a better start than no load."""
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
    """The lowest and the highest position of each control, as (2, controls), with the regulators first."""
    ranges = [(each.lowest, each.highest) for each in regulators] + [(0, 1)] * capacitors
    return np.array(ranges, np.int64).reshape(-1, 2).T


def held_inside(
    steps: Floats, voltage_pu: Floats, per_tap_pu: Floats, limits: tuple[Floats, Floats]
) -> Floats:
    """The tap changes nearest to `steps` that keep a regulator's points within their voltage limits.

    `voltage_pu` and `per_tap_pu` have shape (points, columns). In a column where no change keeps all points
    within their limits, the result centres them.
    """
    to_lowest, to_highest = ((limit[:, None] - voltage_pu) / per_tap_pu for limit in limits)
    # Half a tap of margin lets the offers move on after the positions are fixed.
    least = np.minimum(to_lowest, to_highest).max(axis=0, initial=-np.inf) + 0.5
    most = np.maximum(to_lowest, to_highest).min(axis=0, initial=np.inf) - 0.5
    steps, torn = np.clip(steps, np.ceil(least), np.floor(most)), np.ceil(least) > np.floor(most)
    steps[torn] = np.rint((least[torn] + most[torn]) / 2)
    return steps
