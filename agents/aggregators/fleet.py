"""The fleets of load aggregators.

`AggregatorFleet` adds up an aggregator's parts. The first part is always an `ApplianceFleet`, or its variant
`TariffFleet`, which holds the fixed load and the appliances.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feedermarket.agents.aggregators.appliances import Appliances, Elastic, Shiftable, Steady, Sums, Uncoupled
from feedermarket.agents.aggregators.population import Population, Sleeping, totals
from feedermarket.agents.devices.thermal import ThermalFleet
from feedermarket.agents.errors import AgentError
from feedermarket.agents.fleet import Applied, Books, ConvexAgents, Fleet, Opening, Prices, Response
from feedermarket.agents.specs import AggregatorSpec, tariffs_over
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import KW_PER_MW

NONE_YET = -1
"""A slot that comes before every wake time."""

PARTS: dict[Callable[[dict[int, AggregatorSpec], Horizon], Fleet], Callable[[AggregatorSpec], bool]] = {
    ThermalFleet: lambda spec: bool(spec.thermal and spec.households),
}
"""The fleets of what households own besides appliances, each with a test of whether an aggregator has any.

A part has one port, and offers active power only. Add new parts at the end: checkpoints follow this order.
"""


class _Part(NamedTuple):
    fleet: Fleet
    owners: Ints
    """For each member of the part's fleet, its aggregator's place among all the aggregators."""

    def among(self, members: Ints) -> tuple[Ints, Ints]:
        """Return the rows of `members` that own this part, and their places in the part's fleet."""
        _, rows, own = np.intersect1d(members, self.owners, assume_unique=True, return_indices=True)
        return rows, own


class AggregatorFleet(Fleet):
    """Aggregators, each of which offers the sum of its appliances and of the `PARTS` that it owns.

    The operator knows one power factor for an aggregator, so every part's reactive power follows it.
    """

    def __init__(self, specs: Mapping[int, AggregatorSpec], horizon: Horizon) -> None:
        on_tariff = all(spec.answers_tariff for spec in specs.values())
        self._appliances = (TariffFleet if on_tariff else ApplianceFleet)(specs, horizon)
        self.addresses, self._kvar_per_kw = self._appliances.addresses, self._appliances.kvar_per_kw
        self._parts = [
            _Part(build(owners, horizon), np.searchsorted(self.addresses, sorted(owners)))
            for build, owns in PARTS.items()
            if (owners := {address: spec for address, spec in specs.items() if owns(spec)})
        ]
        self._fleets = [self._appliances, *(part.fleet for part in self._parts)]
        self.device_count = sum(fleet.device_count for fleet in self._fleets)

    def begin(self, slot: int) -> None:
        for fleet in self._fleets:
            fleet.begin(slot)

    def opening(self) -> Opening:
        whole = self._appliances.opening()
        for fleet, owners in self._parts:
            added = fleet.opening()
            whole.rated_kw[owners] += added.rated_kw
            whole.p_kw[owners] += added.p_kw
            whole.q_kvar[owners] += self._kvar_per_kw[owners, None] * added.p_kw
        return whole

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        whole = self._appliances.respond(members, prices, wants_slope)
        for part in self._parts:
            rows, own = part.among(members)
            if len(rows) == 0:
                continue
            added = part.fleet.respond(own, prices.rows(rows), wants_slope)
            assert isinstance(added, Response)
            whole.p_kw[rows] += added.p_kw
            whole.q_kvar[rows] += self._kvar_per_kw[members[rows], None] * added.p_kw
            whole.dual_residual[rows] = np.maximum(whole.dual_residual[rows], added.dual_residual)
            for field in ("steepest", "slope", "drift"):
                total, more = getattr(whole, field), getattr(added, field)
                if total is not None and more is not None:
                    total[rows] += more
        return whole

    def move_anchor(self, members: Ints) -> None:
        self._appliances.move_anchor(members)
        for part in self._parts:
            part.fleet.move_anchor(part.among(members)[1])

    def recall(self, members: Ints) -> None:
        self._appliances.recall(members)
        for part in self._parts:
            part.fleet.recall(part.among(members)[1])

    def close(self) -> Applied:
        whole = self._appliances.close()
        for fleet, owners in self._parts:
            added = fleet.close()
            whole.p_kw[owners] += added.p_kw
            whole.q_kvar[owners] += self._kvar_per_kw[owners] * added.p_kw
            whole.books.add(owners, added.books)
        return whole

    def state(self) -> list[Floats]:
        """Each part puts the length of its state, and then that state, in front of its owner's array."""
        states = self._appliances.state()
        for fleet, owners in self._parts:
            for owner, state in zip(owners, fleet.state(), strict=True):
                states[owner] = np.concatenate(([len(state)], state, states[owner]))
        return states

    def restore(self, slot: int, states: list[Floats]) -> None:
        rest, own = list(states), [list[Floats]() for _ in self._parts]
        for part, taken in zip(self._parts[::-1], own[::-1], strict=True):
            for owner in part.owners:
                end = 1 + int(rest[owner][0])
                taken.append(rest[owner][1:end])
                rest[owner] = rest[owner][end:]
        for fleet, taken in zip(self._fleets, [rest, *own], strict=True):
            fleet.restore(slot, taken)

    def planned_welfare(self) -> tuple[float, float]:
        welfare, cost = zip(*(fleet.planned_welfare() for fleet in self._fleets), strict=True)
        return sum(welfare), sum(cost)

    def convex(self) -> ConvexAgents:
        from scipy import sparse

        whole = self._appliances.convex()
        for fleet, owners in self._parts:
            added, placed = fleet.convex(), sparse.eye_array(len(self.addresses), format="csc")[:, owners]
            whole = replace(
                whole,
                p_kw=whole.p_kw + placed @ added.p_kw,
                q_kvar=whole.q_kvar + sparse.diags_array(self._kvar_per_kw) @ placed @ added.p_kw,
                welfare=whole.welfare + added.welfare,
                cost=whole.cost + added.cost,
                constraints=whole.constraints + added.constraints,
            )
        return whole


class ApplianceFleet(Fleet):
    """Aggregators' fixed load, the forecast of their sleeping appliances, and the plans of those awake.

    Use that depends on one step's price alone has no plan. Instead the fleet keeps the prices that it
    answered, and the last wake time that they cover. Appliances that woke later have seen no price, and make
    their nominal run. `close` lays out the next window, so the state holds the plans brought into it.
    """

    on_tariff = False

    def __init__(self, specs: Mapping[int, AggregatorSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.specs = [specs[address] for address in sorted(specs)]
        self.horizon = horizon
        self.population = Population(self.specs, horizon)
        self.device_count = int(self.population.stock_owned.sum())
        self._steady = Steady(self.population)
        self._sleeping = Sleeping(self.population)
        self._fixed = _FixedLoad(self.specs)

        power_factor = np.array([spec.power_factor for spec in self.specs], float)
        self.kvar_per_kw = np.sqrt(1 - power_factor**2) / power_factor
        self.responsive = np.array([spec.demand_response for spec in self.specs])
        self._foresight = np.array([spec.foresight for spec in self.specs])
        # On a tariff the earliest of tied steps fills first, and an interior-point solver cannot do that.
        by_cvxpy = [spec.solver == "cvxpy" and not self.on_tariff for spec in self.specs]
        self._by_cvxpy = np.array(by_cvxpy) & self.responsive
        self._all = np.arange(len(specs))

        self._start_at(0)
        self._plan_prices = np.zeros((len(specs), len(horizon.window(0))))
        self._plan_until = np.full(len(specs), NONE_YET)
        self._lay_out(0)

    def known_until(self, slot: int) -> Ints:
        """Return the last wake time that each member knows of in a slot."""
        if slot < 0:
            return np.full(len(self._all), NONE_YET)
        return np.where(self._foresight, self.horizon.window(slot).slots.stop - 1, slot)

    def _start_at(self, slot: int) -> None:
        """Draw anew the appliances that matter in a slot, with no energy used."""
        population = self.population
        self.shiftable, self.elastic = Shiftable(population, self.on_tariff), Elastic(population)
        rows = np.flatnonzero(~population.steady).tolist()
        self._next_day = {row: population.earliest_day(row, slot) for row in rows}
        """For each kind, the first day that has not been drawn."""
        self._draw(slot)

    def _draw(self, slot: int) -> None:
        """Draw the appliances of the days that have come into sight."""
        population, known = self.population, int(self.known_until(slot).max())
        drawn: tuple[list[Records], list[Records]] = [], []
        self._drawn_until = self.horizon.span
        for row, first in self._next_day.items():
            self._next_day[row] = stop = population.day_of(row, known) + 1
            days = [population.waking(row, day) for day in range(first, stop)]
            drawn[population.kinds.specs[row].type != 1].extend(days)
            self._drawn_until = min(self._drawn_until, population.day_edges[row][stop])
        self.shiftable.renew(drawn[0], slot)
        self.elastic.renew(drawn[1], slot)

    def _lay_out(self, slot: int, priced_until: Ints | None = None) -> None:
        self.slot, self.window = slot, self.horizon.window(slot)
        self._known_until = self.known_until(slot)
        if self._drawn_until <= self._known_until.max() < self.horizon.span:
            self._draw(slot)
        self._steps, self._today = self.population.kinds.over(self.window), self._sleeping.today(slot)
        woken = np.zeros_like(self.population.stock_owned)
        for group in (self.shiftable, self.elastic):
            group.lay_out(self._steps, self._known_until, self._today, woken, priced_until)
        self.forecast_kw = (
            self._sleeping.demand_kw(self._steps, self._today, woken) * ~self._foresight[:, None]
        )
        self.fixed_kw, self.fixed_kvar = self._fixed.over(self.window)

    def begin(self, slot: int) -> None:
        self._anchor_prices, self._anchor_until = self._plan_prices.copy(), self._plan_until.copy()

    def _injection(self, members: Ints, load_kw: Floats) -> tuple[Floats, Floats]:
        """Return the kW and kvar into the network, for as many of the first steps as `load_kw` has."""
        when = slice(load_kw.shape[1])
        reactive_kvar = self.fixed_kvar[members, when] + self.kvar_per_kw[members, None] * load_kw
        return 0.0 - (self.fixed_kw[members, when] + load_kw), 0.0 - reactive_kvar

    def _answered(self, members: Ints) -> Floats:
        """Return the prices that the latest plans answer."""
        return self._plan_prices[members]

    def _uncoupled(self, members: Ints, steps: int, wants_utility: bool = False) -> Uncoupled:
        """Add up, for the first `steps`, the appliances that are always on or are past their windows."""
        prices, until = self._answered(members), self._plan_until[members]
        first = np.ascontiguousarray(prices[:, :steps])
        sums = Uncoupled.zeros(len(members), steps, wants_utility)
        self._steady.answer(self._steps, members, first, until, sums)
        self.elastic.answer_later(members, first, until, sums)
        for row in np.flatnonzero(self._by_cvxpy[members]):
            from feedermarket.agents.aggregators.convex import later_by_cvxpy

            member = members[row]
            load_kw, utility = later_by_cvxpy(
                self.elastic, member, self.specs[member].name, prices[row], until[row]
            )
            sums.load_kw[row], sums.utility[row] = load_kw[:steps], utility[: sums.utility.shape[1]]
        return sums

    def _planned_kw(self) -> Floats:
        load_kw = self.forecast_kw + self.shiftable.planned_kw() + self.elastic.planned_kw()
        return load_kw + self._uncoupled(self._all, len(self.window)).load_kw

    def _rated_kw(self) -> Floats:
        return self.population.shiftable_rated_kw()

    def opening(self) -> Opening:
        p_kw, q_kvar = self._injection(self._all, self._planned_kw())
        return Opening(self._rated_kw()[:, None], p_kw, q_kvar, kvar_per_kw=self.kvar_per_kw)

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        priced_until = np.where(self.responsive[members], self._known_until[members], NONE_YET)
        self._plan_prices[members], self._plan_until[members] = prices.active, priced_until
        steps = len(self.window)
        sums = Sums.zeros(len(members), steps, wants_slope)
        self.shiftable.answer(members, prices.active, priced_until, prices.proximal_weight, sums)
        self.elastic.answer(members, prices.active, priced_until, sums)
        for row in np.flatnonzero(self._by_cvxpy[members]):
            from feedermarket.agents.aggregators.convex import answer_by_cvxpy

            member, signal = members[row], (prices.active[row], prices.proximal_weight[row])
            sums.load_kw[row], sums.dual_residual[row] = answer_by_cvxpy(
                self.shiftable, self.elastic, member, self.specs[member].name, *signal
            )
        load_kw, falling, _ = self._uncoupled(members, steps)
        p_kw, q_kvar = self._injection(members, self.forecast_kw[members] + sums.load_kw + load_kw)
        if not wants_slope:
            return Response(p_kw, q_kvar, sums.dual_residual)
        step = np.arange(steps)
        sums.slope[:, step * steps - step * (step - 1) // 2] += falling
        return Response(p_kw, q_kvar, sums.dual_residual, sums.steepest + falling, sums.slope, sums.drift)

    def move_anchor(self, members: Ints) -> None:
        self.shiftable.move_anchor(members)
        self.elastic.move_anchor(members)
        self._anchor_prices[members] = self._plan_prices[members]
        self._anchor_until[members] = self._plan_until[members]

    def recall(self, members: Ints) -> None:
        self.shiftable.recall(members)
        self.elastic.recall(members)
        self._plan_prices[members] = self._anchor_prices[members]
        self._plan_until[members] = self._anchor_until[members]

    def close(self) -> Applied:
        uncoupled = self._uncoupled(self._all, 1, True)
        load_kw, utility, delay_cost, unmet_kwh = np.add(self.shiftable.close(), self.elastic.close())
        p_kw, q_kvar = self._injection(self._all, load_kw[:, None] + uncoupled.load_kw)
        utility += uncoupled.utility[:, 0] * (self.horizon.slot_hours / KW_PER_MW)
        books = Books.of(
            self.addresses, utility=utility - delay_cost, delay_cost=delay_cost, unmet_kwh=unmet_kwh
        )
        if self.slot + 1 == self.horizon.slots:
            deferred = np.add(
                self.shiftable.deferred(self._plan_prices), self.elastic.deferred(self._plan_prices)
            )
            books.deferred_kwh[:], books.deferred_value[:] = deferred
        before = self.window
        self._lay_out(self.slot + 1, self._plan_until)
        self._plan_prices = self._plan_prices.take(self.window.sources(before), axis=1)
        return Applied(p_kw[:, 0], q_kvar[:, 0], books)

    def state(self) -> list[Floats]:
        """Return each member's state as a flat array, whose layout is part of the checkpoint format.

        It holds the last wake time priced, the prices, the energy used by type 1 and by type 2, the plans of
        type 1, and the plans of types 2 and 3. Checkpoints of earlier releases end before that last part.
        """
        ones = np.ones_like(self._all)
        parts = [(ones, self._plan_until.astype(float)), (ones * len(self.window), self._plan_prices.ravel())]
        for group in (self.shiftable, self.elastic):
            counts, rows = _started(group, self.slot)
            parts.append((counts, group.table["used_kwh"][rows]))
        known_until = self.known_until(self.slot - 1)
        for group, until in ((self.shiftable, known_until), (self.elastic, self._plan_until)):
            counts, cells = _planned(group, until)
            parts.append((counts, group.plan_kw[cells]))
        return _joined(parts)

    def restore(self, slot: int, states: list[Floats]) -> None:
        reader = _StateReader(states, [spec.name for spec in self.specs], slot)
        steps, ones = len(self.horizon.window(slot)), np.ones_like(self._all)
        self._plan_until = reader.read(ones).astype(np.int64)
        self._plan_prices = reader.read(ones * steps).reshape(len(states), steps)
        self._start_at(slot)
        for group in (self.shiftable, self.elastic):
            counts, rows = _started(group, slot)
            group.table["used_kwh"][rows] = reader.read(counts)
        self._lay_out(slot)
        counts, cells = _planned(self.shiftable, self.known_until(slot - 1))
        self.shiftable.plan_kw[cells] = reader.read(counts)
        if reader.finished:  # An earlier release kept types 2 and 3 as the prices alone.
            self.elastic.answer(
                self._all, self._plan_prices, self._plan_until, Sums.zeros(len(states), steps)
            )
        else:
            counts, cells = _planned(self.elastic, self._plan_until)
            self.elastic.plan_kw[cells] = reader.read(counts)
        reader.finish()
        self.shiftable.move_anchor(self._all)
        self.elastic.move_anchor(self._all)

    def planned_welfare(self) -> tuple[float, float]:
        uncoupled = self._uncoupled(self._all, len(self.window), True).utility @ self.window.hours / KW_PER_MW
        utility = self.shiftable.planned_utility() + self.elastic.planned_utility() + uncoupled
        return float(utility.sum()), 0.0

    def convex(self) -> ConvexAgents:
        import cvxpy as cp

        from feedermarket.agents.aggregators.convex import appliances_problem

        priced_until = np.where(self.responsive, self._known_until, NONE_YET)
        elastic = self.elastic, self._steady.one_by_one(self._steps, self._today)
        load_kw, utility, constraints = appliances_problem(
            self.shiftable, elastic, priced_until, self.forecast_kw
        )
        kvar_per_kw = np.repeat(self.kvar_per_kw[:, None], len(self.window), axis=1)
        return ConvexAgents(
            self.addresses,
            p_kw=-load_kw - self.fixed_kw,
            q_kvar=-cp.multiply(kvar_per_kw, load_kw) - self.fixed_kvar,
            renewable_at_risk_kw=cp.Constant(np.zeros(kvar_per_kw.shape)),
            welfare=utility,
            cost=cp.Constant(0.0),
            constraints=constraints,
        )


class TariffFleet(ApplianceFleet):
    """The appliances of aggregators whose households answer a retail tariff.

    They plan once, as a slot begins, so neither a signal nor the loss of one changes their load. The market's
    prices are kept only to value the energy that the run leaves deferred.
    """

    on_tariff = True

    def begin(self, slot: int) -> None:
        self._tariffs, self._plan_until = tariffs_over(self.specs, self.window), self._known_until.copy()
        self.shiftable.answer_tariffs(self._tariffs, self._plan_until)
        self.elastic.answer(self._all, self._tariffs, self._plan_until, Sums.zeros(*self._tariffs.shape))
        self._offer_kw, self._offer_kvar = self._injection(self._all, self._planned_kw())
        super().begin(slot)

    def _answered(self, members: Ints) -> Floats:
        return self._tariffs[members]

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        self._plan_prices[members] = prices.active
        none = Sums.zeros(len(members), len(self.window), wants_slope)
        slopes = (none.steepest, none.slope, none.drift) if wants_slope else ()
        return Response(self._offer_kw[members], self._offer_kvar[members], none.dual_residual, *slopes)

    def _rated_kw(self) -> Floats:
        return np.zeros(len(self._all))

    def move_anchor(self, members: Ints) -> None:
        self._anchor_prices[members] = self._plan_prices[members]

    def recall(self, members: Ints) -> None:
        self._plan_prices[members] = self._anchor_prices[members]

    def convex(self) -> ConvexAgents:
        """State the load as a constant, since the market cannot move it."""
        import cvxpy as cp

        return ConvexAgents(
            self.addresses,
            p_kw=cp.Constant(self._offer_kw),
            q_kvar=cp.Constant(self._offer_kvar),
            renewable_at_risk_kw=cp.Constant(np.zeros(self._offer_kw.shape)),
            welfare=cp.Constant(self.planned_welfare()[0]),
            cost=cp.Constant(0.0),
            constraints=[],
        )


class _FixedLoad:
    """The demand that ignores the price, as a number times a series. A shared series is averaged once."""

    def __init__(self, specs: Sequence[AggregatorSpec]) -> None:
        pairs = [_factors(spec.fixed_kw, spec.fixed_share) for spec in specs]
        pairs += [_factors(spec.fixed_kvar, spec.fixed_share) for spec in specs]
        self._series = list({id(series): series for _, series in pairs if series is not None}.values())
        row_of = {id(series): row for row, series in enumerate([*self._series, None])}
        self._rows = np.array([row_of[id(series)] for _, series in pairs]).reshape(2, -1)
        self._scales = np.array([scale for scale, _ in pairs]).reshape(2, -1, 1)

    def over(self, window: Window) -> Floats:
        """Return the kW and kvar in a window: (2, members, steps)."""
        slots = window.slots
        series = np.array([*(each[slots] for each in self._series), np.ones(slots.stop - slots.start)])
        return self._scales * window.means(series)[self._rows]


def _factors(load: Floats | float, share: Floats | float) -> tuple[float, Floats | None]:
    if isinstance(share, np.ndarray):
        return (1.0, load * share) if isinstance(load, np.ndarray) else (float(load), share)
    return (float(share), load) if isinstance(load, np.ndarray) else (float(load * share), None)


def _started(group: Appliances, slot: int) -> tuple[Ints, Ints]:
    """Return each member's count, and the rows, of the appliances whose used energy matters from `slot`."""
    times = group.times
    rows = np.flatnonzero((times["wake"] < slot) & (times["end"] > slot))
    rows = rows[group.kinds["type"][times["kind"][rows]] != 3]
    return np.bincount(times["member"][rows], minlength=group.members), rows


def _planned(group: Appliances, known_until: Ints) -> tuple[Ints, Bools]:
    """Return each member's count, and a mask, of the cells of the appliances priced by `known_until`."""
    member, cells = group.uses["member"].astype(np.int64), group.uses["cells"].astype(np.int64)
    known = group.uses["priced_from"] <= known_until[member]
    return totals(member, 1.0 * cells * known, group.members).astype(np.int64), np.repeat(known, cells)


def _joined(parts: Sequence[tuple[Ints, Floats]]) -> list[Floats]:
    """Join parts into an array for each member. A part is each member's count, and all their values."""
    split = [np.split(values, counts.cumsum()[:-1]) for counts, values in parts]
    return [np.concatenate(pieces) for pieces in zip(*split, strict=True)]


class _StateReader:
    """Reads the parts of the members' saved states in order, and refuses a state that does not fit."""

    def __init__(self, states: list[Floats], names: list[str], slot: int) -> None:
        self._unread, self._names, self._slot = states, names, slot

    @property
    def finished(self) -> bool:
        return not any(map(len, self._unread))

    def read(self, counts: Ints) -> Floats:
        pairs = list(zip(self._unread, counts, strict=True))
        self._refuse_unless([len(rest) >= count for rest, count in pairs])
        self._unread = [rest[count:] for rest, count in pairs]
        return np.concatenate([rest[:count] for rest, count in pairs])

    def finish(self) -> None:
        self._refuse_unless([len(rest) == 0 for rest in self._unread])

    def _refuse_unless(self, fits: list[bool]) -> None:
        if not all(fits):
            name = self._names[fits.index(False)]
            raise AgentError(
                f"Agent {name!r}: its saved state does not fit its appliances in slot {self._slot}."
            )
