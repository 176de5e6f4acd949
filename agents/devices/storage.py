"""Batteries. The controls are the charging and the discharging power, and the state is the stored energy."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feedermarket.agents.devices.chain import Chains, trajectory
from feedermarket.agents.devices.chain_fleet import ChainFleet
from feedermarket.agents.devices.inverter_chain import answer_inverters
from feedermarket.agents.fleet import Books, Opening, Prices, Response
from feedermarket.agents.specs import StorageSpec
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.horizon import Horizon, Window

CONTROLS_BY_PORT = np.array([2.0, 1.0])
"""The number of controls behind the active and the reactive port. Charging and discharging both move p."""


class StorageFleet(ChainFleet):
    """Batteries that sell active power only. Each member is one battery."""

    def __init__(self, specs: Mapping[int, StorageSpec], horizon: Horizon) -> None:
        self._batteries = batteries = [specs[address] for address in sorted(specs)]
        initial_kwh, min_kwh = self._column("initial_kwh"), self._column("min_kwh")
        final_kwh = self._column("final_kwh")
        self._final_is_given = ~np.isnan(final_kwh)
        self._final_kwh = np.maximum(min_kwh, np.where(self._final_is_given, final_kwh, initial_kwh))
        self._one_way = np.sqrt(self._column("round_trip_efficiency"))
        super().__init__(
            specs, horizon, np.arange(len(batteries)), initial_kwh, np.ones(len(batteries), bool)
        )

    def _column(self, field: str) -> Floats:
        """Return a field of every battery's spec, with NaN where it is None."""
        return np.array([getattr(battery, field) for battery in self._batteries], float)

    def _describe(self, window: Window) -> Chains:
        """Describe the batteries. Power is measured at the network, and both ways lose the same share."""
        count, power_kw = len(self._owner), self._column("power_kw")
        ones = np.ones((count, len(window)))
        return Chains(
            owner=self._owner,
            rated_kw=power_kw,
            sign=np.tile([-1.0, 1.0], (count, 1)),
            gain=window.slot_hours * np.column_stack([self._one_way, -1 / self._one_way]),
            cost=np.column_stack([np.zeros(count), self._column("wear_per_mwh")]),
            least_kw=np.zeros((count, 2)),
            most_kw=np.column_stack([power_kw, power_kw]),
            weight=np.zeros(count),
            target=np.zeros(count),
            state=self._state,
            retention=ones,
            stretch=ones * window.lengths,
            inflow=np.zeros_like(ones),
            lowest=np.where(
                self._final_is_due(window), self._final_kwh[:, None], self._column("min_kwh")[:, None]
            ),
            highest=ones * self._column("capacity_kwh")[:, None],
        )

    def _final_is_due(self, window: Window) -> Bools:
        """Return whether the final charge is due after each step: (batteries, steps).

        It is due at the end of the window and, if the spec gives it, at the end of the run. If the run ends
        inside a step, the charge is due at both ends of that step, and so all through it.
        """
        edges, end = window.edges, self._horizon.slots
        around_end = (edges[:-1] < end) & (end < np.append(edges[2:], edges[-1] + 1))
        return (edges[1:] == edges[-1]) | (self._final_is_given[:, None] & around_end)

    def _completed(self, carried: Floats) -> Floats:
        """Let new steps rest, or charge at the steady rate that reaches the final charge when it is due."""
        chains, known = self._chains, carried.shape[2]
        lengths = self._lengths[known:]
        if not len(lengths):
            return carried
        stored_kwh = trajectory(chains, carried)[:, -1] if known else chains.state
        lacking_kwh, ends = np.maximum(self._final_kwh - stored_kwh, 0), lengths.cumsum()
        gain, most_kw = chains.gain[:, 0], chains.most_kw[:, 0]
        due = self._final_is_due(self._horizon.window(self._slot))[:, known:].argmax(axis=1)
        slots = np.maximum(ends[due], lacking_kwh / (gain * most_kw))
        charging = ((slots[:, None] - (ends - lengths)) / lengths).clip(0, 1)
        added = np.zeros((*chains.gain.shape, len(lengths)))
        added[:, 0] = np.minimum(lacking_kwh / (slots * gain), most_kw)[:, None] * charging
        return np.concatenate([carried, added], axis=2)

    def _next_state(self) -> Floats:
        # Every plan is feasible, so the clip removes only rounding error.
        return super()._next_state().clip(self._chains.lowest[:, 0], self._chains.highest[:, 0])

    def _books(self, applied_kw: Floats, state: Floats) -> Books:
        return Books.of(
            self.addresses,
            cost=self._running_cost(applied_kw[:, :, None]),
            stored_kwh=state,
            # Without losses, charging and discharging at once is the same as doing the difference.
            storage_cycled_kw=applied_kw[:, :2].min(axis=1) * (self._one_way < 1),
        )

    def _restoring_kwh(self) -> Floats:
        lacking_kwh = self._initial - self._state
        return np.where(lacking_kwh > 0, lacking_kwh / self._one_way, lacking_kwh * self._one_way)


class InverterStorageFleet(StorageFleet):
    """Batteries with an `inverter_kva`. Reactive power is their third control, and stores nothing."""

    def _describe(self, window: Window) -> Chains:
        plain, rating_kva = super()._describe(window), self._column("inverter_kva")
        power_kw, zeros = np.minimum(plain.rated_kw, rating_kva), np.zeros(len(rating_kva))
        return plain._replace(
            rated_kw=power_kw,
            sign=np.column_stack([plain.sign, zeros]),
            gain=np.column_stack([plain.gain, zeros]),
            cost=np.column_stack([plain.cost, zeros]),
            least_kw=np.column_stack([plain.least_kw, -rating_kva]),
            most_kw=np.column_stack([power_kw, power_kw, rating_kva]),
        )

    def opening(self) -> Opening:
        return replace(super().opening(), rated_kw=np.outer(self._chains.rated_kw, CONTROLS_BY_PORT))

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        self._note_prices(members, prices)
        # The arrays always have one layout and type, so that the kernel is compiled once.
        signal = (
            np.array(part, float, order="C")
            for part in (prices.active, prices.reactive, prices.proximal_weight)
        )
        self._latest[members], dual_residual, slope, drift, turn_rad = answer_inverters(
            self._chains, self._lengths, *signal, self._anchor, self._devices_of(members), wants_slope
        )
        for row in np.flatnonzero(self._uses_cvxpy[members]).tolist():
            _, dual_residual[row] = self._answer_in_cvxpy(members, prices, row)
        charge, discharge, q_kvar = self._latest[members].swapaxes(0, 1)
        steepest = np.outer(self._chains.rated_kw[members] / prices.proximal_weight, CONTROLS_BY_PORT)
        steepest = np.repeat(steepest[:, :, None], q_kvar.shape[1], axis=2)
        slopes = (steepest, slope, drift, turn_rad) if wants_slope else ()
        return Response(discharge - charge, q_kvar, dual_residual, *slopes)
