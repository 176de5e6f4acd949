"""The interface of a fleet: many agents of one kind, held as arrays so that one call serves them all.

Each member has two plans for the slot's window. Its *latest plan* is its answer to the last prices. Its
*anchor* is an earlier plan, towards which the proximal weight pulls each answer.

A member's results depend on its own data alone, to the last bit, whichever other members the fleet has. An
argument called `members` holds ascending indices into the fleet.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Protocol

import numpy as np

from feedermarket.messages.arrays import Floats, Ints

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True)
class Books:
    """The agents' private accounts of one slot, which go to the results and never to the operator.

    Each array has an element for each agent. An entry that does not apply to an agent is zero.
    """

    address: Ints
    utility: Floats
    """The utility, in currency. A type 1 appliance's is booked in the slot in which it finishes."""
    cost: Floats
    renewable_offer_kw: Floats
    renewable_lowest_kw: Floats
    renewable_highest_kw: Floats
    renewable_actual_kw: Floats
    """The renewable output that the weather allowed."""
    renewable_delivered_kw: Floats
    """The lesser of the offer and the actual output."""
    confidence: Floats
    """The smallest confidence level Δ that admits the renewable offer over the window."""
    stored_kwh: Floats
    """A battery's charge at the end of the slot."""
    storage_cycled_kw: Floats
    """The power with which a battery charged and discharged at once."""
    indoor_c: Floats
    """The mean temperature of the agent's houses, or NaN if it has no thermal devices."""
    unmet_kwh: Floats
    """The energy by which the appliances that finished in this slot fell short of E_min."""
    comfort_miss_c: Floats
    delay_cost: Floats
    """The cost of waiting to type 1 appliances, in currency. `utility` is net of it."""
    deferred_kwh: Floats
    """The energy left to buy after this slot, for appliances that wait and to restore charge and heat. Only
    the run's last slot has to state it."""
    deferred_value: Floats
    """The utility still to be booked for `deferred_kwh` less its cost at the planned prices, in currency."""

    @classmethod
    def of(cls, address: Ints, **entries: Floats) -> "Books":
        """Make books with the given entries, and blanks for the others."""
        blanks = {field.name: np.zeros(len(address)) for field in fields(cls) if field.name != "address"}
        blanks["indoor_c"][:] = np.nan
        return cls(address, **(blanks | entries))

    def add(self, rows: Ints, part: "Books") -> None:
        """Add, in place, the books of some devices that belong to the agents in `rows`."""
        for name, entries in vars(part).items():
            if name != "address":
                # Temperatures do not add up. Only one part of an agent has houses, and fmax skips a NaN.
                combine = np.fmax if name in ("indoor_c", "comfort_miss_c") else np.add
                getattr(self, name)[rows] = combine(getattr(self, name)[rows], entries)

    @classmethod
    def join(cls, parts: Sequence["Books"]) -> "Books":
        """Join the books of different agents, in address order."""
        columns = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)
        }
        order = np.argsort(columns["address"])
        return cls(**{name: column[order] for name, column in columns.items()})


@dataclass(frozen=True)
class Prices:
    """The signals to the members that are asked, with a row for each.

    `active` (ρ), `reactive` (ϱ) and `penalty` (β) are (members, steps), per MWh or Mvarh. `proximal_weight`
    is one number above zero for each member. A device whose power x is away from its anchor loses
    `proximal_weight / (2 rated_kw) * (x - anchor)²` in each slot, in price x kW.
    """

    active: Floats
    reactive: Floats
    penalty: Floats
    proximal_weight: Floats

    def rows(self, chosen: Ints) -> "Prices":
        return Prices(
            self.active[chosen], self.reactive[chosen], self.penalty[chosen], self.proximal_weight[chosen]
        )


@dataclass(frozen=True)
class Response:
    """The offers of schedulers, which are agents whose steps depend on each other, such as aggregators.

    Each array has a row for each member that was asked. Powers are (members, steps), and positive into the
    network. Slopes are in kW for each unit of price, and are None unless they were asked for.
    """

    p_kw: Floats
    q_kvar: Floats
    dual_residual: Floats
    """The largest `proximal_weight * |x - anchor| / rated_kw` over a member's anchored devices and steps."""
    steepest: Floats | None = None
    """The diagonal slope that a member would have if no anchored device were at a bound: (members, steps)."""
    slope: Floats | None = None
    """The matrix d p_kw[h] / d ρ[k] times √(hours[h] / hours[k]), packed by `upper_triangle`. That factor
    makes it symmetric and positive semidefinite."""
    drift: Floats | None = None
    """The first-order change in `p_kw` at the same prices after a `move_anchor`: (members, steps)."""
    turn_rad: Floats | None = None
    """The angle of the two ports of a scheduler that also moves reactive power: (members, steps).

    In each step the ports point along (cos, sin) and (-sin, cos) in the (p, q) plane, so that neither answers
    the other's price. `steepest`, `slope` and `drift` are then (members, 2, ...).
    """


@dataclass(frozen=True)
class Outputs:
    """The offers of suppliers, with the fields of the OUTPUTS message."""

    output: Floats
    dual_residual: Floats
    slope: Floats | None = None
    unbounded: Floats | None = None
    lowest: Floats | None = None
    highest: Floats | None = None


@dataclass(frozen=True)
class Opening:
    """The members' registrations, with the fields of that message. `rated_kw` is (members, ports)."""

    rated_kw: Floats
    p_kw: Floats
    q_kvar: Floats
    kvar_per_kw: Floats | float = 0.0
    price_hint: Floats | float = 0.0
    supplier: bool = False
    inverter_kva: Floats | float = np.inf
    role: Ints | None = None
    """The role of each output of a supplier. A scheduler has None: its first port is active, and any second
    one is reactive."""


@dataclass(frozen=True)
class Applied:
    """Each member's meter reading for the slot, and its private books."""

    p_kw: Floats
    q_kvar: Floats
    books: Books


@dataclass(frozen=True)
class ConvexAgents:
    """The members' problem over the window in cvxpy, without prices. Powers are (members, steps).

    If an address appears in more than one problem, its power is their sum.
    """

    addresses: Ints
    p_kw: "cp.Expression"
    q_kvar: "cp.Expression"
    renewable_at_risk_kw: "cp.Expression"
    """The part of the renewable offer that lies above the bottom of its band."""
    welfare: "cp.Expression"
    """The members' total utility less their cost, in currency."""
    cost: "cp.Expression"
    constraints: "list[cp.Constraint]"


class Fleet(Protocol):
    """What a host asks of a fleet, which `AgentSpec.build_fleet` makes. Members are in address order."""

    addresses: Ints
    device_count: int = 0
    """How many appliances and other devices the members' households own."""

    def begin(self, slot: int) -> None:
        """Start a slot, once. The plan brought into it becomes both the anchor and the latest plan."""

    def opening(self) -> Opening:
        """Return what the members register. The host asks after `begin`, and before any price."""

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response | Outputs:
        """Make each member's best answer its latest plan. It depends on the anchor and the prices alone."""

    def move_anchor(self, members: Ints) -> None:
        """Move the members' anchors to their latest plans."""

    def recall(self, members: Ints) -> None:
        """Return the members' latest plans to their anchors."""

    def close(self) -> Applied:
        """Apply the first step of every latest plan, and bring the other steps into the next slot."""

    def state(self) -> list[Floats]:
        """Return, after `close`, a flat array for each member with all that its spec does not give."""

    def restore(self, slot: int, states: list[Floats]) -> None:
        """Return to the point at which `state` was taken. The host then calls `begin(slot)`."""

    def planned_welfare(self) -> tuple[float, float]:
        """Return the values that `ConvexAgents.welfare` and `cost` have at the latest plans."""

    def convex(self) -> ConvexAgents:
        """State the current slot's problem, with no anchor. A fast fleet imports cvxpy only here."""


def upper_triangle(matrices: Floats) -> Floats:
    """Pack symmetric matrices (..., steps, steps) row by row, as messages carry them."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]
