"""Batteries. The controls are the charging and the discharging power, and the state is the stored energy."""

import numpy as np

from feedermarket.agents.books import Books
from feedermarket.agents.devices.chain import Chains
from feedermarket.agents.devices.chain_fleet import ChainFleet
from feedermarket.agents.specs import Horizon, StorageSpec
from feedermarket.messages.arrays import Floats


class StorageFleet(ChainFleet):
    def __init__(self, specs: dict[int, StorageSpec], horizon: Horizon) -> None:
        batteries = [specs[address] for address in sorted(specs)]
        self._lossy = np.array([battery.round_trip_efficiency < 1 for battery in batteries])
        idle = np.zeros((len(batteries), 2, horizon.slots))
        super().__init__(specs, horizon, battery_chains(batteries, horizon), idle, np.ones(len(idle), bool))

    def _next_state(self) -> Floats:
        # Every plan is feasible, so this removes rounding alone.
        return super()._next_state().clip(self._chains.lowest[:, 0], self._chains.highest[:, 0])

    def _books(self, applied_kw: Floats, state: Floats) -> Books:
        return Books.of(
            self.addresses,
            cost=self._running_cost(applied_kw[:, :, None]),
            stored_kwh=state,
            # Without losses, charging and discharging at once is the same as doing the difference.
            storage_cycled_kw=applied_kw.min(axis=1) * self._lossy,
        )


def battery_chains(batteries: list[StorageSpec], horizon: Horizon) -> Chains:
    """The round trip's loss falls equally on charging and discharging. Power is measured at the network."""
    capacity_kwh, power_kw, efficiency, initial_kwh, wear_per_mwh = (
        np.array([getattr(battery, field) for battery in batteries], float)
        for field in ("capacity_kwh", "power_kw", "round_trip_efficiency", "initial_kwh", "wear_per_mwh")
    )
    count, one_way = len(batteries), np.sqrt(efficiency)
    lowest = np.zeros((count, horizon.slots))
    lowest[:, -1] = initial_kwh
    return Chains(
        owner=np.arange(count),
        rated_kw=power_kw,
        sign=np.tile([-1.0, 1.0], (count, 1)),
        gain=horizon.slot_hours * np.column_stack([one_way, -1 / one_way]),
        cost=np.column_stack([np.zeros(count), wear_per_mwh]),
        least_kw=np.zeros((count, 2)),
        most_kw=np.column_stack([power_kw, power_kw]),
        retention=np.ones(count),
        weight=np.zeros(count),
        target=np.zeros(count),
        state=initial_kwh,
        inflow=np.zeros_like(lowest),
        lowest=lowest,
        highest=np.repeat(capacity_kwh[:, None], horizon.slots, axis=1),
    )
