"""What every fleet of agents must do.

A fleet: many agents of one kind, held as arrays so that one call serves them all.

Each member has two plans for the slot's `Window`: its *anchor*, and its *latest* plan. A member's
results depend on its own data alone, to the last bit, whichever other members the fleet has.
`members` are ascending indices into the fleet. Arrays over time cover the window's T steps.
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
    """One slot, with an element for each agent. What does not apply to an agent is zero."""

    address: Ints
    utility: Floats
    """In currency. A type 1 appliance's utility is booked in the slot in which it finishes."""
    cost: Floats
    renewable_offer_kw: Floats
    renewable_lowest_kw: Floats
    renewable_highest_kw: Floats
    renewable_actual_kw: Floats
    """What the weather allowed."""
    renewable_delivered_kw: Floats
    """The lesser of the offer and the actual output."""
    confidence: Floats
    """The smallest Δ that admits the renewable offer over the window."""
    stored_kwh: Floats
    """At the end of the slot."""
    storage_cycled_kw: Floats
    """Power that was charged and discharged at once."""
    indoor_c: Floats
    """The mean over the agent's houses; NaN with no thermal devices."""
    unmet_kwh: Floats
    """Energy short of E_min in appliances that finished in this slot."""
    comfort_miss_c: Floats
    delay_cost: Floats
    """What waiting cost type 1 appliances. `utility` is net of it."""
    deferred_kwh: Floats
    """Energy left to be bought after this slot: for appliances that wait, and to restore charge and heat.
    Only the run's last slot need state it, like the next."""
    deferred_value: Floats
    """In currency: the utility still to be booked for that energy, less its cost at the planned prices."""

    @classmethod
    def of(cls, address: Ints, **entries: Floats) -> "Books":
        """Books with the given entries, and blanks for the rest."""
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
        """The books of different agents as one, in address order."""
        columns = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)
        }
        order = np.argsort(columns["address"])
        return cls(**{name: column[order] for name, column in columns.items()})


@dataclass(frozen=True)
class Prices:
    """One row for each member that is asked: ρ, ϱ and β as (members, T), and a stiffness above zero.

    A device that is anchored loses `stiffness / (2 rated_kw) * (x - anchor)²`, in price x kW, at all times.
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
    """A scheduler's offers, one row for each member that was asked. Slopes are None unless wanted."""

    p_kw: Floats
    q_kvar: Floats
    dual_residual: Floats
    """The largest `stiffness * |x - anchor| / rated_kw` over the member's anchored devices and slots."""
    steepest: Floats | None = None
    """(members, T): the diagonal slope if no anchored device were at a bound."""
    slope: Floats | None = None
    """d p_kw[h] / d ρ[k] times √(hours[h] / hours[k]), which makes it symmetric and positive semidefinite,
    as `upper_triangle` packs it."""
    drift: Floats | None = None
    """(members, T): how p_kw would move, to first order, at the same prices after a `move_anchor`."""
    turn_rad: Floats | None = None
    """(members, T), only from a scheduler that also moves reactive power. It has two ports, and so the three
    fields above are (members, 2, ...). In each step the ports point along (cos, sin) and (-sin, cos) of this
    angle in the (p, q) plane, chosen so that neither answers the other's price."""


@dataclass(frozen=True)
class Outputs:
    """A supplier's offers, with the fields of the message of the same name."""

    output: Floats
    dual_residual: Floats
    slope: Floats | None = None
    unbounded: Floats | None = None
    lowest: Floats | None = None
    highest: Floats | None = None


@dataclass(frozen=True)
class Opening:
    """What each member registers, with the fields of that message. `rated_kw` is members by width."""

    rated_kw: Floats
    p_kw: Floats
    q_kvar: Floats
    kvar_per_kw: Floats | float = 0.0
    price_hint: Floats | float = 0.0
    supplier: bool = False
    inverter_kva: Floats | float = np.inf
    role: Ints | None = None
    """None for a scheduler, whose ports are an active one and perhaps a reactive one."""


@dataclass(frozen=True)
class Applied:
    """Each member's meter reading for the slot, and its private books."""

    p_kw: Floats
    q_kvar: Floats
    books: Books


@dataclass(frozen=True)
class ConvexAgents:
    """The members' problem over the window, without prices. Powers are (members, T).

    An address may appear in more than one problem: its power is then their sum.
    """

    addresses: Ints
    p_kw: "cp.Expression"
    q_kvar: "cp.Expression"
    renewable_at_risk_kw: "cp.Expression"
    """The renewable offer above the bottom of its band."""
    welfare: "cp.Expression"
    """Utility less cost, in currency."""
    cost: "cp.Expression"
    constraints: "list[cp.Constraint]"


class Fleet(Protocol):
    """What a host asks of a fleet, which `AgentSpec.build_fleet` makes. Members are in address order."""

    addresses: Ints
    device_count: int = 0
    """How many appliances and other devices the members' households own."""

    def begin(self, slot: int) -> None:
        """Start a slot, once. Anchor and latest plan are both the plan that was brought into it."""

    def opening(self) -> Opening:
        """What the members register. Asked after `begin`, before any price."""

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response | Outputs:
        """Make the best answer the latest plan. It depends on the anchor and the prices alone."""

    def move_anchor(self, members: Ints) -> None:
        """Move the anchor to the latest plan."""

    def recall(self, members: Ints) -> None:
        """Make the anchor the latest plan again."""

    def close(self) -> Applied:
        """Apply the first slot of every latest plan. The rest of it is brought into the next slot."""

    def state(self) -> list[Floats]:
        """For each member, all that its spec does not give, as a flat array. Taken after `close`."""

    def restore(self, slot: int, states: list[Floats]) -> None:
        """Return to where `state` was taken. `begin(slot)` follows."""

    def planned_welfare(self) -> tuple[float, float]:
        """The values of `ConvexAgents.welfare` and `cost` at the latest plans."""

    def convex(self) -> ConvexAgents:
        """The current slot's problem, with no anchor. Only this call may import cvxpy on the fast path."""


def upper_triangle(matrices: Floats) -> Floats:
    """Symmetric matrices (..., T, T) packed in the order of the wire."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]
