"""The suppliers' answers to prices. Arrays of outputs are (members, outputs, steps), as in messages.

Each output's best value is a clipped linear function of its price. Only a cap on the confidence level or the
rating of an inverter ties outputs together, and a kernel below handles each.
"""

from collections.abc import Mapping

import numpy as np

from feedermarket.agents.fleet import Applied, Books, ConvexAgents, Fleet, Opening, Outputs, Prices
from feedermarket.agents.specs import SupplierSpec
from feedermarket.agents.suppliers.units import CONVENTIONAL_P, RENEWABLE_P, Units
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.units import KW_PER_MW

_HALVINGS = 64
"""The number of bisections, which is enough to reach rounding error."""

_INVERTER = slice(-3, None)
"""The outputs behind an inverter: firm power, risky power and reactive power."""


@kernel
def _level(
    unbounded: Floats, lowest: Floats, highest: Floats, width: Floats, slots: Floats, lift: float
) -> float:
    """Return the confidence level Δ of the offer clip(unbounded + lift / width)."""
    level = 0.0
    for cell in np.flatnonzero(width > 0):
        offer = min(max(unbounded[cell] + lift / width[cell], lowest[cell]), highest[cell])
        level += slots[cell] * (highest[cell] - offer) / width[cell]
    return level


@kernel
def _lift(
    unbounded: Floats, lowest: Floats, highest: Floats, width: Floats, slots: Floats, cap: float
) -> float:
    """Return the lift at which Δ equals the cap. Δ falls as the lift grows, linearly between corners."""
    below, above, below_level, above_level = -np.inf, np.inf, np.inf, 0.0
    for cell in np.flatnonzero(width > 0):
        for bound in (lowest[cell], highest[cell]):
            corner = (bound - unbounded[cell]) * width[cell]
            if below < corner < above:
                level = _level(unbounded, lowest, highest, width, slots, corner)
                if level > cap:
                    below, below_level = corner, level
                else:
                    above, above_level = corner, level
    if below == -np.inf or above == np.inf:
        return above if below == -np.inf else below
    return below + (above - below) * (below_level - cap) / (below_level - above_level)


@kernel
def _lift_to_caps(
    unbounded: Floats, lowest: Floats, highest: Floats, width: Floats, slots: Floats, caps: Floats
) -> None:
    """Add to `unbounded` the multiplier of each cap that binds, so that clipping gives the best offer.

    The confidence level Δ is the sum over slots of what an offer holds back, in widths of its band. Arrays
    are (members, cells), and a cell is the firm or the risky output in one step, which is `slots` long. A
    step whose band has no width adds nothing to Δ.
    """
    for row in range(len(caps)):
        if _level(unbounded[row], lowest[row], highest[row], width[row], slots, 0.0) > caps[row]:
            # At a small proximal weight the first lift is huge, and the second corrects its rounding error.
            for _ in range(2):
                lift = _lift(unbounded[row], lowest[row], highest[row], width[row], slots, caps[row])
                for cell in np.flatnonzero(width[row] > 0):
                    unbounded[row, cell] += lift / width[row, cell]


@kernel
def _within_rating(unbounded: Floats, lowest: Floats, highest: Floats, rating_kva: Floats) -> Floats:
    """Return the best outputs of renewable units behind inverters: (members, 3, steps).

    They are the point nearest to `unbounded` at which firm and risky power are within their bounds, and (firm
    + risky)² + q² ≤ S². Bisection finds how far the circle's multiplier pushes both powers down.
    """
    best = np.empty_like(unbounded)
    for row in range(len(best)):
        for step in range(best.shape[2]):
            wanted, low, high = unbounded[row, :, step], lowest[row, :, step], highest[row, :, step]
            push, too_little, enough = 0.0, 0.0, max(wanted[0] - low[0], wanted[1] - low[1], 0.0)
            for _ in range(_HALVINGS):
                firm = min(max(wanted[0] - push, low[0]), high[0])
                risky = min(max(wanted[1] - push, low[1]), high[1])
                headroom = np.sqrt(max(rating_kva[row] ** 2 - (firm + risky) ** 2, 0.0))
                if abs(wanted[2]) * (firm + risky) > headroom * (firm + risky + push):
                    too_little = push
                elif push == 0:
                    break
                else:
                    enough = push
                push = (too_little + enough) / 2
            best[row, 0, step], best[row, 1, step] = firm, risky
            best[row, 2, step] = min(max(wanted[2], -headroom), headroom)
    return best


class SupplierFleet(Fleet):
    """Generators and perhaps the substation, all with the same `OutputCounts`."""

    def __init__(self, specs: Mapping[int, SupplierSpec], horizon: Horizon) -> None:
        self._units = units = Units(specs, horizon)
        self.addresses = units.addresses
        self._by_cvxpy = np.array([spec.solver == "cvxpy" for spec in units.specs])
        outlook = units.outlook(0)
        plan = np.clip(units.outputs(units.opening_kva[:, :, None], outlook), outlook.lowest, outlook.highest)
        plan[:, units.renewable] = outlook.highest[:, units.renewable]
        self._brought = units.parts(plan)
        """The plan brought into the slot. It is kept by part, since a forecast moves the outputs' edges."""

    def begin(self, slot: int) -> None:
        self.slot, self._outlook = slot, self._units.outlook(slot)
        self.anchor = self._units.outputs(self._brought, self._outlook)
        sure = self._units.part == CONVENTIONAL_P  # A step that is new or finer may have other limits.
        self.anchor[:, sure] = self.anchor.clip(self._outlook.lowest, self._outlook.highest)[:, sure]
        self._plan = self.anchor.copy()

    def opening(self) -> Opening:
        parts, units = self._brought, self._units
        hint: Floats = np.zeros_like(parts[:, 0])
        for row, spec in enumerate(units.specs):
            hint[row] = spec.price_hint(self._outlook.window)
        return Opening(
            units.rated_kw,
            *units.injection(parts),
            kvar_per_kw=units.kvar_per_kw,
            price_hint=hint,
            supplier=True,
            role=units.role,
            inverter_kva=units.inverter_kva,
        )

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Outputs:
        units, outlook, anchor = self._units, self._outlook, self.anchor[members]
        lowest, highest = outlook.lowest[members], outlook.highest[members]
        by_role = np.stack([prices.active, prices.reactive, prices.active - prices.penalty], axis=1)
        rise_per_kw = 2 * units.cost_per_mw2h[members, :, None] / KW_PER_MW
        margin = by_role[:, units.role] - outlook.cost_per_mwh[members] - rise_per_kw * anchor
        reach = (units.rated_kw[members] / prices.proximal_weight[:, None])[:, :, None]
        slope = reach / (1 + rise_per_kw * reach)
        unbounded = anchor + slope * margin
        lifted = self._lifted_to_caps(members, unbounded, lowest, highest)
        output = np.clip(lifted, lowest, highest)
        if units.counts.inverter_q:
            ramps = (each[:, _INVERTER].copy() for each in (unbounded, lowest, highest))
            output[:, _INVERTER] = _within_rating(*ramps, units.inverter_kva[members])
        for row in np.flatnonzero(self._by_cvxpy[members]):
            from feedermarket.agents.suppliers.convex import answer_by_cvxpy

            output[row] = answer_by_cvxpy(
                units, outlook, members[row], anchor[row], prices.rows(np.array([row]))
            )
        self._plan[members] = output

        moved_kw = np.abs(output - anchor).max(axis=2, keepdims=True)
        dual_residual = np.divide(moved_kw, reach, out=np.zeros_like(reach), where=reach > 0).max(axis=(1, 2))
        if wants_slope:
            # A cap that binds is a floor under each renewable output, as far as one step's price can tell.
            return Outputs(
                output, dual_residual, slope, unbounded, np.where(lifted > unbounded, output, lowest), highest
            )
        return Outputs(output, dual_residual)

    def _lifted_to_caps(self, members: Ints, unbounded: Floats, lowest: Floats, highest: Floats) -> Floats:
        lifted = unbounded.copy()
        if np.isfinite(caps := self._units.confidence_cap[members]).any():
            both = self._units.renewable
            cells = [each[:, both].reshape(len(caps), -1).copy() for each in (unbounded, lowest, highest)]
            _lift_to_caps(
                *cells, np.tile(highest[:, both[1]], 2), np.tile(1.0 * self._outlook.window.lengths, 2), caps
            )
            lifted[:, both] = cells[0].reshape(len(caps), 2, -1)
        return lifted

    def move_anchor(self, members: Ints) -> None:
        self.anchor[members] = self._plan[members]

    def recall(self, members: Ints) -> None:
        self._plan[members] = self.anchor[members]

    def _planned_cost(self) -> Floats:
        """Return the cost of the latest plans, in currency: (members, steps)."""
        units, outlook = self._units, self._outlook
        p_mw = units.outputs(units.parts(self._plan), outlook) / KW_PER_MW
        variable = ((outlook.cost_per_mwh + units.cost_per_mw2h[:, :, None] * p_mw) * p_mw).sum(axis=1)
        return outlook.window.hours * (units.fixed_cost_per_h[:, None] + variable)

    def close(self) -> Applied:
        parts = self._units.parts(self._plan)
        applied, renewable = parts[:, :, 0].copy(), self._renewable_books(parts[:, RENEWABLE_P])
        applied[:, RENEWABLE_P] = renewable.get("renewable_delivered_kw", 0.0)
        books = Books.of(self.addresses, cost=self._planned_cost()[:, 0], **renewable)
        self._brought = parts.take(
            self._units.horizon.window(self.slot + 1).sources(self._outlook.window), axis=2
        )
        p_kw, q_kvar = self._units.injection(applied[:, :, None])
        return Applied(p_kw[:, 0], q_kvar[:, 0], books)

    def _renewable_books(self, offer_kw: Floats) -> dict[str, Floats]:
        units = self._units
        if not units.counts.renewable_p:
            return {}
        plants = [spec.renewable for spec in units.specs]
        actual_kw = np.array([plant.actual_kw[self.slot] for plant in plants if plant], float)
        bottom_kw, width_kw = (
            each[:, units.renewable[1]] for each in (self._outlook.start, self._outlook.highest)
        )
        held_back = np.divide(bottom_kw + width_kw - offer_kw, width_kw, out=0 * width_kw, where=width_kw > 0)
        return {
            "renewable_offer_kw": offer_kw[:, 0],
            "renewable_lowest_kw": bottom_kw[:, 0],
            "renewable_highest_kw": bottom_kw[:, 0] + width_kw[:, 0],
            "renewable_actual_kw": actual_kw,
            "renewable_delivered_kw": np.minimum(offer_kw[:, 0], actual_kw),
            "confidence": (held_back.clip(0, 1) * self._outlook.window.lengths).sum(axis=1),
        }

    def state(self) -> list[Floats]:
        return [parts[: 3 + self._units.counts.inverter_q].flatten() for parts in self._brought]

    def restore(self, slot: int, states: list[Floats]) -> None:
        stored = np.array(states).reshape(len(states), 3 + self._units.counts.inverter_q, -1)
        self._brought = np.pad(stored, ((0, 0), (0, 4 - stored.shape[1]), (0, 0)))

    def planned_welfare(self) -> tuple[float, float]:
        cost = float(self._planned_cost().sum())
        return -cost, cost

    def convex(self) -> ConvexAgents:
        from feedermarket.agents.suppliers.convex import suppliers_problem

        return suppliers_problem(self._units, self._outlook)
