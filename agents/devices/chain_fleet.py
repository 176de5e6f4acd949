"""The base of the fleets of batteries and of thermal devices, whose members each own some chains."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feedermarket.agents.devices.chain import Chains, answer_chains, reachable_bounds, trajectory
from feedermarket.agents.fleet import Applied, Books, ConvexAgents, Fleet, Opening, Prices, Response
from feedermarket.agents.specs import AgentSpec
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import KW_PER_MW


class ChainFleet(Fleet):
    """A fleet of chains, whose plans are (devices, controls, steps). A subclass describes the devices."""

    give_way = 0.0
    """How far into reach a bound is moved if no plan since the start of the run could have met it."""

    def __init__(
        self,
        specs: Mapping[int, AgentSpec],
        horizon: Horizon,
        owner: Ints,
        initial: Floats,
        flexible: Bools,
    ) -> None:
        """Take each device's owner (ascending), its initial state, and whether it answers prices."""
        self.addresses = np.array(sorted(specs), np.int64)
        self._uses_cvxpy = np.array([specs[address].solver == "cvxpy" for address in sorted(specs)])
        self._names = [specs[address].name for address in sorted(specs)]
        self._horizon, self._mwh_per_kw = horizon, horizon.slot_hours / KW_PER_MW
        self._owner, self._initial, self._flexible = owner, initial, flexible
        self._start()

    def _start(self) -> None:
        """Go to the start of the run, which the specs alone describe."""
        self._state = self._initial
        self._reach = np.column_stack([self._initial, self._initial])
        """The least and the greatest state that any plan could have led to. If reach were measured from the
        present state, a bound would give way anew in every slot."""
        self._latest = np.zeros((*self._describe(self._horizon.window(0)).gain.shape, 0))
        self._price = np.zeros(len(self._owner))
        """For each device, the mean price that its latest plan answered in the steps after the first."""

    @abstractmethod
    def _describe(self, window: Window) -> Chains:
        """Describe the devices from their present state, with the condition for the end of the window."""

    @abstractmethod
    def _completed(self, carried: Floats) -> Floats:
        """Extend the plans carried over for the first steps, if any, to the whole window, without prices."""

    @abstractmethod
    def _books(self, applied_kw: Floats, state: Floats) -> Books:
        """Return the books of a slot that has the controls `applied_kw` and ends in `state`."""

    @abstractmethod
    def _restoring_kwh(self) -> Floats:
        """Return the energy that each device must draw to return to the state in which the run began."""

    def begin(self, slot: int) -> None:
        self._slot, window = slot, self._horizon.window(slot)
        self._lengths = window.lengths.astype(float)
        chains = self._describe(window)
        lowest, highest, self._next_reach = reachable_bounds(chains, self._reach, self.give_way)
        self._chains = chains._replace(lowest=lowest, highest=highest)
        self._latest = self._completed(self._latest)
        self._anchor, self._anchor_price = self._latest.copy(), self._price.copy()
        self._rated_kw = self._by_member(chains.rated_kw * chains.gain.shape[1] * self._flexible)
        self._fixed_kw = self._power_kw(~self._flexible)

    def opening(self) -> Opening:
        p_kw = self._power_kw(np.ones_like(self._flexible))
        return Opening(self._rated_kw[:, None], p_kw, np.zeros_like(p_kw))

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        price, proximal_weight = np.zeros_like(self._fixed_kw), np.ones(len(self.addresses))
        price[members], proximal_weight[members] = prices.active, prices.proximal_weight
        heard = self._devices_of(members)
        self._note_prices(members, prices)
        self._latest[heard], p_kw, dual_residual, slope, drift = answer_chains(
            self._chains, self._lengths, price, proximal_weight, self._anchor, heard, wants_slope
        )
        for row in np.flatnonzero(self._uses_cvxpy[members] & (self._rated_kw[members] > 0)).tolist():
            p_kw[members[row]], dual_residual[members[row]] = self._answer_in_cvxpy(members, prices, row)
        p_kw = (p_kw + self._fixed_kw)[members]
        steepest = np.repeat((self._rated_kw / proximal_weight)[members, None], price.shape[1], axis=1)
        slopes = (steepest, slope[members], drift[members]) if wants_slope else ()
        return Response(p_kw, np.zeros_like(p_kw), dual_residual[members], *slopes)

    def move_anchor(self, members: Ints) -> None:
        devices = self._owned_by(members)
        self._anchor[devices], self._anchor_price[devices] = self._latest[devices], self._price[devices]

    def recall(self, members: Ints) -> None:
        devices = self._owned_by(members)
        self._latest[devices], self._price[devices] = self._anchor[devices], self._anchor_price[devices]

    def close(self) -> Applied:
        applied_kw = self._latest[:, :, 0]
        p_kw = self._by_member((self._chains.sign * applied_kw).sum(axis=1))
        q_kvar = self._by_member((self._chains.reactive * applied_kw).sum(axis=1))
        self._state, self._reach = self._next_state(), self._next_reach
        books = self._books(applied_kw, self._state)
        if self._slot == self._horizon.slots - 1:
            owed_kwh = self._restoring_kwh()
            value = self._by_member(-owed_kwh * self._price / KW_PER_MW)
            books = replace(books, deferred_kwh=self._by_member(owed_kwh), deferred_value=value)
        self._latest = self._latest.take(self._carried_steps(self._slot + 1), axis=2)
        return Applied(p_kw, q_kvar, books)

    def state(self) -> list[Floats]:
        devices, controls, steps = self._latest.shape
        plans = self._latest.reshape(devices, controls * steps)
        rows = np.column_stack([self._state, plans, self._price, self._reach])
        firsts = np.searchsorted(self._owner, np.arange(1, len(self.addresses)))
        return [part.ravel() for part in np.split(rows, firsts)]

    def restore(self, slot: int, states: list[Floats]) -> None:
        if slot == 0 or not len(self._owner):
            self._start()
            return
        shape = (*self._latest.shape[:2], len(self._carried_steps(slot)))
        rows = np.concatenate(states).reshape(len(self._owner), -1)
        state, plans, rest = np.split(rows, [1, 1 + shape[1] * shape[2]], axis=1)
        if not rest.size:  # The checkpoints of 1.1 and before end with the plans.
            rest = np.hstack([np.zeros_like(state), state, state])
        self._state, self._latest = state[:, 0].copy(), plans.reshape(shape).copy()
        self._price, self._reach = rest[:, 0].copy(), rest[:, 1:].copy()

    def planned_welfare(self) -> tuple[float, float]:
        cost = float(self._running_cost(self._latest).sum())
        return -cost - float(self._discomfort(trajectory(self._chains, self._latest)).sum()), cost

    def convex(self) -> ConvexAgents:
        from feedermarket.agents.devices.chain_convex import state_fleet

        return state_fleet(
            self.addresses, self._chains, self._lengths, self._flexible, self._latest, self._mwh_per_kw
        )

    def _carried_steps(self, slot: int) -> Ints:
        """For each step of a slot's window that the previous window covered, return the old step."""
        window, before = self._horizon.window(slot), self._horizon.window(slot - 1)
        return window.sources(before)[window.edges[1:] <= before.edges[-1]]

    def _note_prices(self, members: Ints, prices: Prices) -> None:
        later = slice(min(1, len(self._lengths) - 1), None)
        mean = (prices.active[:, later] * self._lengths[later]).sum(axis=1) / self._lengths[later].sum()
        devices = self._owned_by(members)
        self._price[devices] = mean[np.searchsorted(members, self._owner[devices])]

    def _answer_in_cvxpy(self, members: Ints, prices: Prices, row: int) -> tuple[Floats, float]:
        """Replace the plans of one row's member by cvxpy's, and return their kW and dual residual."""
        from feedermarket.agents.devices.chain_convex import best_plans

        devices, name = self._devices_of(members[[row]]), self._names[members[row]]
        chains, anchor = self._chains.take(devices), self._anchor[devices]
        active = prices.active[row]
        reactive = prices.reactive[row]
        proximal_weight = prices.proximal_weight[row]
        self._latest[devices] = plans = best_plans(
            chains, self._lengths, active, reactive, proximal_weight, anchor, name
        )
        moved = np.abs(plans - anchor) / chains.rated_kw[:, None, None]
        return (chains.sign[:, :, None] * plans).sum(axis=(0, 1)), proximal_weight * moved.max()

    def _next_state(self) -> Floats:
        return trajectory(self._chains, self._latest[:, :, :1].copy())[:, 0]

    def _running_cost(self, plans: Floats) -> Floats:
        """Return each device's cost, in currency, of plans for the window's first steps."""
        kw_slots = (plans * self._lengths[: plans.shape[2]]).sum(axis=2)
        return self._mwh_per_kw * (self._chains.cost * kw_slots).sum(axis=1)

    def _discomfort(self, states: Floats) -> Floats:
        """Return each device's cost, in currency, of being off its target in the window's first steps."""
        squares = (states - self._chains.target[:, None]) ** 2 * self._lengths[: states.shape[1]]
        return self._mwh_per_kw * self._chains.weight / 2 * squares.sum(axis=1)

    def _owned_by(self, members: Ints) -> Bools:
        chosen = np.zeros(len(self.addresses), bool)
        chosen[members] = True
        return chosen[self._owner]

    def _devices_of(self, members: Ints) -> Ints:
        """Return the members' devices that answer prices."""
        return np.flatnonzero(self._owned_by(members) & self._flexible)

    def _power_kw(self, devices: Bools) -> Floats:
        power_kw = (self._chains.sign[devices, :, None] * self._latest[devices]).sum(axis=1)
        return self._by_member(power_kw, devices)

    def _by_member(self, values: Floats, devices: Bools | slice = slice(None)) -> Floats:
        totals = np.zeros((len(self.addresses), *values.shape[1:]))
        np.add.at(totals, self._owner[devices], values)
        return totals
