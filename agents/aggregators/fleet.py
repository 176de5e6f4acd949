"""Load aggregators: fixed load, the forecast of sleeping appliances, and the plans of those awake."""

import numpy as np

from feedermarket.agents.aggregators import saved
from feedermarket.agents.aggregators.appliances import Elastic, Shiftable, Sums, Uncoupled
from feedermarket.agents.aggregators.fixed_load import FixedLoad
from feedermarket.agents.aggregators.population import Population
from feedermarket.agents.aggregators.sleeping import Sleeping
from feedermarket.agents.aggregators.steady import Steady
from feedermarket.agents.books import Books
from feedermarket.agents.fleet import Applied, ConvexAgents, Opening, Prices, Response
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.units import KW_PER_MW

NONE_YET = -1
"""A slot before every wake time."""


class AggregatorFleet:
    """Use that depends on one step's price alone is kept as the prices that it answers.

    With them goes the last wake time that they cover. Appliances that woke later have seen no price, and
    make their nominal run. `close` lays out the next window, so the state is that of the plans brought in.
    """

    on_tariff = False

    def __init__(self, specs: dict[int, AggregatorSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.specs = [specs[address] for address in sorted(specs)]
        self.horizon = horizon
        self.population = Population(self.specs, horizon)
        self.device_count = int(self.population.stock_owned.sum())
        self._steady = Steady(self.population)
        self._sleeping = Sleeping(self.population)
        self._fixed = FixedLoad(self.specs)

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
        """The last wake time that each member knows of in a slot."""
        if slot < 0:
            return np.full(len(self._all), NONE_YET)
        return np.where(self._foresight, self.horizon.window(slot).slots.stop - 1, slot)

    def _start_at(self, slot: int) -> None:
        """Draw the appliances that matter in a slot anew, with no energy used."""
        population = self.population
        self.shiftable, self.elastic = Shiftable(population, self.on_tariff), Elastic(population)
        rows = np.flatnonzero(~population.steady).tolist()
        self._next_day = {row: population.earliest_day(row, slot) for row in rows}
        """By kind, the first day that has not been drawn."""
        self._draw(slot)

    def _draw(self, slot: int) -> None:
        """Draw the days that have come into sight."""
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
        """Active and reactive power into the network, in the window's first steps."""
        when = slice(load_kw.shape[1])
        reactive_kvar = self.fixed_kvar[members, when] + self.kvar_per_kw[members, None] * load_kw
        return 0.0 - (self.fixed_kw[members, when] + load_kw), 0.0 - reactive_kvar

    def _answered(self, members: Ints) -> Floats:
        """The prices that the latest plans answer."""
        return self._plan_prices[members]

    def _uncoupled(self, members: Ints, steps: int, wants_utility: bool = False) -> Uncoupled:
        """The latest plans' first steps, for what is always on and what is used after its window."""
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
        ones = np.ones_like(self._all)
        parts = [(ones, self._plan_until.astype(float)), (ones * len(self.window), self._plan_prices.ravel())]
        for group in (self.shiftable, self.elastic):
            counts, rows = saved.started(group, self.slot)
            parts.append((counts, group.table["used_kwh"][rows]))
        known_until = self.known_until(self.slot - 1)
        for group, until in ((self.shiftable, known_until), (self.elastic, self._plan_until)):
            counts, cells = saved.planned(group, until)
            parts.append((counts, group.plan_kw[cells]))
        return saved.joined(parts)

    def restore(self, slot: int, states: list[Floats]) -> None:
        reader = saved.Reader(states, [spec.name for spec in self.specs], slot)
        steps, ones = len(self.horizon.window(slot)), np.ones_like(self._all)
        self._plan_until = reader.read(ones).astype(np.int64)
        self._plan_prices = reader.read(ones * steps).reshape(len(states), steps)
        self._start_at(slot)
        for group in (self.shiftable, self.elastic):
            counts, rows = saved.started(group, slot)
            group.table["used_kwh"][rows] = reader.read(counts)
        self._lay_out(slot)
        counts, cells = saved.planned(self.shiftable, self.known_until(slot - 1))
        self.shiftable.plan_kw[cells] = reader.read(counts)
        if reader.finished:  # An earlier release kept types 2 and 3 as the prices alone.
            self.elastic.answer(
                self._all, self._plan_prices, self._plan_until, Sums.zeros(len(states), steps)
            )
        else:
            counts, cells = saved.planned(self.elastic, self._plan_until)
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
