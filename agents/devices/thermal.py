"""Heat pumps and air conditioners. The control is the electric power, and the state the indoor temperature.

A house obeys C dθ/dt = (θ_out - θ)/R ± COP x. With x and θ_out constant in a step of length Δt, exactly

    θ' = a θ + (1 - a) (θ_out ± R COP x),   a = exp(-Δt / RC).

θ moves one way within a step, so a band that holds at both its ends holds all through it.
"""

from typing import NamedTuple
from zlib import crc32

import numpy as np

from feedermarket.agents.devices.chain import Chains, answer_chains
from feedermarket.agents.devices.chain_fleet import ChainFleet
from feedermarket.agents.fleet import Books
from feedermarket.agents.specs import AggregatorSpec, ThermalKind, tariffs_over
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import KW_PER_MW

LEAST_RETENTION = 1e-12
"""The least `a`. The kernel divides by it, even for a house that forgets its temperature within a step."""

GIVE_WAY_C = 0.05
"""A comfort band that is out of reach is moved this far past the nearest reachable temperature.

With no margin, a house would have to heat all day at any price to be a millionth of a degree warmer at night.
"""

COMFORT_ROUNDING_C = 1e-6
"""A temperature this near to its comfort band counts as inside it."""

TIE_WEIGHT = 1e-7
"""The proximal weight on a tariff, as a share of its highest price. It breaks ties towards a thermostat."""


class _Houses(NamedTuple):
    """Houses that have one thermal device each. Every array has an element for each house."""

    owner: Ints
    power_kw: Floats
    heat_per_kw: Floats
    """The coefficient of performance, made negative for cooling."""
    resistance_c_per_kw: Floats
    capacity_kwh_per_c: Floats
    retention: Floats
    """The share `a` of the gap to the outdoor temperature that is left after one slot."""
    discomfort_per_c2h: Floats
    coolest_c: Floats
    warmest_c: Floats
    takes_part: Bools


class ThermalFleet(ChainFleet):
    """The thermal devices of some aggregators. It is one of the parts of an `AggregatorFleet`."""

    give_way = GIVE_WAY_C

    def __init__(self, specs: dict[int, AggregatorSpec], horizon: Horizon) -> None:
        aggregators = [specs[address] for address in sorted(specs)]
        kinds = [
            (member, kind) for member, aggregator in enumerate(aggregators) for kind in aggregator.thermal
        ]
        parts = [
            _draw_houses(member, aggregators[member], kind, horizon.slot_hours) for member, kind in kinds
        ]
        self._houses = houses = _Houses._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
        self._outdoor_c = [kind.outdoor_c for _, kind in kinds]
        self._counts = [len(part.owner) for part in parts]
        self.device_count = len(houses.owner)
        self._aggregators = aggregators
        answers = np.array([each.demand_response for each in aggregators])[houses.owner] & houses.takes_part
        on_tariff = answers & np.array([each.answers_tariff for each in aggregators])[houses.owner]
        self._on_tariff, flexible = np.flatnonzero(on_tariff), answers & ~on_tariff
        super().__init__(specs, horizon, houses.owner, (houses.coolest_c + houses.warmest_c) / 2, flexible)

    def _describe(self, window: Window) -> Chains:
        houses, count, longest = self._houses, self.device_count, window.lengths.max()
        # The powers are running products, since the last bit of `**` may depend on the shape of its array.
        powers = np.column_stack([np.ones(count), *[houses.retention] * longest]).cumprod(axis=1)
        stretch = powers.cumsum(axis=1).take(window.lengths - 1, axis=1)
        retention = np.maximum(powers.take(window.lengths, axis=1), LEAST_RETENTION)
        outdoor_c = window.means(np.array([series[window.slots] for series in self._outdoor_c], float))
        chains = Chains(
            owner=houses.owner,
            rated_kw=houses.power_kw,
            sign=np.full((count, 1), -1.0),
            gain=((1 - houses.retention) * houses.resistance_c_per_kw * houses.heat_per_kw)[:, None],
            cost=np.zeros((count, 1)),
            least_kw=np.zeros((count, 1)),
            most_kw=houses.power_kw[:, None],
            weight=2 * KW_PER_MW * houses.discomfort_per_c2h,
            target=self._initial,
            state=self._state,
            retention=retention,
            stretch=stretch,
            inflow=(1 - retention) * outdoor_c.repeat(self._counts, axis=0),
            lowest=houses.coolest_c[:, None].repeat(len(window), axis=1),
            highest=houses.warmest_c[:, None].repeat(len(window), axis=1),
        )
        _bound_the_end(chains)
        return chains

    def _completed(self, carried: Floats) -> Floats:
        """Complete the plans by thermostat. A house on a tariff makes its final plan here instead."""
        plans = _thermostat(self._chains, carried, carried.shape[2] * self._flexible)[0]
        if len(self._on_tariff):
            tariffs = tariffs_over(self._aggregators, self._horizon.window(self._slot))
            proximal_weight = TIE_WEIGHT * np.abs(tariffs).max(axis=1, initial=1.0)
            plans[self._on_tariff] = answer_chains(
                self._chains, self._lengths, tariffs, proximal_weight, plans, self._on_tariff, False
            )[0]
        return plans

    def _books(self, applied_kw: Floats, state: Floats) -> Books:
        houses = self._by_member(np.ones(len(state)))
        outside_c = np.maximum(self._houses.coolest_c - state, state - self._houses.warmest_c)
        worst_c = np.zeros(len(self.addresses))
        np.maximum.at(worst_c, self._owner, np.where(outside_c > COMFORT_ROUNDING_C, outside_c, 0))
        return Books.of(
            self.addresses,
            utility=-self._by_member(self._discomfort(state[:, None])),
            indoor_c=self._by_member(state) / np.where(houses > 0, houses, np.nan),
            comfort_miss_c=worst_c,
        )

    def _restoring_kwh(self) -> Floats:
        houses = self._houses
        kwh_per_c = houses.capacity_kwh_per_c / houses.heat_per_kw
        # No device takes a house beyond its band. Anything more is due to the weather, and earns no credit.
        full_kwh = abs(kwh_per_c) * (houses.warmest_c - self._initial)
        return np.maximum(kwh_per_c * (self._initial - self._state), -full_kwh)


def _draw_houses(member: int, aggregator: AggregatorSpec, kind: ThermalKind, slot_hours: float) -> _Houses:
    """Draw an aggregator's houses that have one kind of device."""
    random = np.random.default_rng([*aggregator.seed, crc32(b"thermal"), crc32(kind.name.encode())])
    each, chance = divmod(kind.ownership, 1)
    count = int(each) * aggregator.households + random.binomial(aggregator.households, chance)
    spreads = 1 + kind.spread * random.uniform(-1, 1, (2, count))
    resistance, capacity = kind.resistance_c_per_kw * spreads[0], kind.capacity_kwh_per_c * spreads[1]
    return _Houses(
        owner=np.full(count, member),
        power_kw=np.full(count, kind.power_kw, float),
        heat_per_kw=np.full(count, kind.cop if kind.mode == "heating" else -kind.cop, float),
        resistance_c_per_kw=resistance,
        capacity_kwh_per_c=capacity,
        retention=np.maximum(np.exp(-slot_hours / (resistance * capacity)), LEAST_RETENTION),
        discomfort_per_c2h=np.full(count, kind.discomfort_per_c2h, float),
        coolest_c=np.full(count, kind.comfort_c[0], float),
        warmest_c=np.full(count, kind.comfort_c[1], float),
        takes_part=aggregator.takes_part(kind.name, kind.ownership, count),
    )


def _bound_the_end(houses: Chains) -> None:
    """Make a heated house end the window no colder than the middle of its band, and a cooled one no warmer.

    If a thermostat would fall short of the middle, the temperature that it reaches is enough. Asking for more
    would make a weak device run all day at any price.
    """
    count, way = len(houses.owner), np.sign(houses.gain[:, 0])
    end_c = _thermostat(houses, np.zeros((count, 1, 0)), np.zeros(count, np.int64))[1]
    short = way * (houses.target - end_c) > COMFORT_ROUNDING_C
    bound_c = np.where(short, end_c - way * GIVE_WAY_C, houses.target)
    np.maximum(houses.lowest[:, -1], bound_c, out=houses.lowest[:, -1], where=way > 0)
    np.minimum(houses.highest[:, -1], bound_c, out=houses.highest[:, -1], where=way < 0)


@kernel
def _thermostat(houses: Chains, carried: Floats, known: Ints) -> tuple[Floats, Floats]:
    """Return plans that end each step nearest to the middle of the band, and their last temperatures.

    Each house first follows `carried` for its `known` steps. After the first step, those plans yield to the
    bounds, since they may have been made for the mean weather of a longer step.
    """
    count, steps = houses.inflow.shape
    plans, indoor_c = np.empty((count, 1, steps)), houses.state.copy()
    for house in range(count):
        for step in range(steps):
            idle_c = houses.retention[house, step] * indoor_c[house] + houses.inflow[house, step]
            gain = houses.gain[house, 0] * houses.stretch[house, step]
            power_kw = (houses.target[house] - idle_c) / gain
            if step < known[house]:
                power_kw = carried[house, 0, step]
            if 0 < step < known[house]:
                one = (houses.lowest[house, step] - idle_c) / gain
                other = (houses.highest[house, step] - idle_c) / gain
                power_kw = min(max(power_kw, min(one, other)), max(one, other))
            plans[house, 0, step] = min(max(power_kw, 0.0), houses.most_kw[house, 0])
            indoor_c[house] = idle_c + gain * plans[house, 0, step]
    return plans, indoor_c
