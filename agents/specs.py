"""Each agent's own part of a scenario, as plain data from which it builds its fleet.

Arrays over time hold one value for each slot of the horizon's `span`. A spec imports its fleet only when it
builds it, so that reading a scenario loads neither numba nor cvxpy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar
from zlib import crc32

import numpy as np

from feedermarket.agents.fleet import Fleet
from feedermarket.agents.forecast import Forecast
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.horizon import Horizon, Window

Solver = Literal["fast", "cvxpy"]
_Data = TypeVar("_Data", bound=Any)


class AgentSpec(ABC):
    """What the rest of the program asks of any agent. Each kind of agent is a frozen dataclass of this.

    A kind that has one of these attributes as a required field declares it with `field()`, so as not to
    inherit the default.
    """

    kind: ClassVar[str]
    """The word for this kind of agent in the results."""
    name: str
    solver: Solver = "fast"
    households: int = 0
    renewable: "Renewable | None" = None

    @abstractmethod
    def build_fleet(self, members: dict[int, Self], horizon: Horizon) -> Fleet:
        """Build one fleet for `members`, which are keyed by address and all have this spec's `fleet_key`."""

    @property
    def fleet_key(self) -> Hashable:
        """A value that is equal for the agents that one fleet can serve together."""
        return self.kind

    @property
    def supply_kw(self) -> float:
        """The most active power that the agent can supply. It sizes a market that has no demand."""
        return 0.0

    @abstractmethod
    def scaled(self, share: float) -> Self:
        """Return the same agent at `share` times its size, with the same marginal costs."""

    def miniature(self) -> Self | None:
        """Return a small agent that calls the same kernels, or None if there is nothing to precompile."""
        return self


@dataclass(frozen=True)
class Days:
    """The figures that keep a kind of appliance the same from day to day, however long the run is."""

    first_slots: Ints
    """The first slot of each day, starting with zero. An appliance may wake once in each day."""
    mean_kw: float
    """The mean of e_nom over a whole day of the season. `peak_kw` is its greatest value in that day."""
    peak_kw: float


@dataclass(frozen=True)
class ApplianceKind:
    """A row of the catalogue of appliances. Shares are of the nominal power or energy.

    Type 1 values only its total energy. Type 2 values its power in each slot, and has bounds on its energy.
    Type 3 values its power in each slot, and has no such bounds.
    """

    name: str
    type: Literal[1, 2, 3]
    ownership: float
    """The mean number of these appliances in a household."""
    wake_probability: Floats
    """The chance p(h) of waking in each slot. Once a day's sum reaches 1, none is left to wake that day."""
    nominal_kw: Floats
    """The nominal power e_nom(h). It varies over the day only for type 3 that follows a load shape."""
    energy_kwh: float | None
    """The nominal energy E_nom of one use. Type 3 may have None, and then stays on once it wakes."""
    window_hours: tuple[float, float]
    """The range from which each appliance draws the length of its own window, which is at least its run."""
    power_share: tuple[float, float]
    """The least and the most power, e_min(h) and e_max(h), inside the appliance's window."""
    energy_share: tuple[float, float]
    """The least and the most energy, E_min and E_max, of types 1 and 2."""
    value_per_mwh: float
    """The median marginal utility at nominal use, which fixes the scale κ of the utility."""
    value_spread: float
    """The standard deviation of log κ between appliances."""
    preference: Floats
    """The factor κ(h)/κ by which type 2 prefers each slot. It is above zero."""
    outside_share: float
    """The factor κ'/κ by which types 2 and 3 value use after their window. It is above zero."""
    days: Days | None = None
    """The kind's days. With None, the whole run is one day."""
    delay_cost_per_mwh_h: float = 0.0
    """What type 1 loses on a MWh for each hour by which that energy is behind the nominal run."""


@dataclass(frozen=True)
class ThermalKind:
    """A kind of heat pump or air conditioner, each in a house with one thermal resistance and capacity."""

    name: str
    mode: Literal["heating", "cooling"]
    ownership: float
    power_kw: float
    cop: float
    resistance_c_per_kw: float
    capacity_kwh_per_c: float
    spread: float
    """The share by which resistance and capacity may vary between houses, either way."""
    comfort_c: tuple[float, float]
    discomfort_per_c2h: float
    """The cost, in currency an hour, of each squared degree from the middle of the comfort band."""
    outdoor_c: Floats


@dataclass(frozen=True)
class AggregatorSpec(AgentSpec):
    """A load aggregator: its households with their devices, and a fixed load."""

    kind: ClassVar[str] = "aggregator"
    name: str
    seed: tuple[int, ...]
    households: int = field()
    appliances: tuple[ApplianceKind, ...]
    thermal: tuple[ThermalKind, ...]
    power_factor: float
    fixed_kw: Floats | float
    """The demand that ignores the price, before it is multiplied by `fixed_share`. Positive is drawn."""
    fixed_kvar: Floats | float
    utility: Literal["log", "quadratic"] = "log"
    demand_response: bool = True
    """Whether appliances answer prices. In the paper's benchmark they run at nominal power on waking."""
    foresight: bool = False
    """Whether the aggregator knows every wake time in the window."""
    solver: Solver = "fast"
    fixed_share: Floats | float = 1.0
    """The shape of the fixed load. Aggregators share one array, so a long run needs none for each."""
    tariff_per_mwh: Floats | float | None = None
    """The price that customers pay for active energy, and plan against. None means the nodal price."""
    participation: float = 1.0
    """The share of households that answer prices. The others behave as in the benchmark."""

    def build_fleet(self, members: dict[int, Self], horizon: Horizon) -> Fleet:
        from feedermarket.agents.aggregators.fleet import AggregatorFleet

        return AggregatorFleet(members, horizon)

    @property
    def fleet_key(self) -> Hashable:
        return self.kind, self.answers_tariff

    def scaled(self, share: float) -> Self:
        households = max(round(self.households * share), min(self.households, 1))
        return replace(_times(self, share, "fixed_kw", "fixed_kvar"), households=households)

    def miniature(self) -> Self:
        return replace(self, households=min(self.households, 1))

    @property
    def answers_tariff(self) -> bool:
        """Whether the households plan against the retail tariff instead of the market's prices."""
        return self.tariff_per_mwh is not None and self.demand_response

    def takes_part(self, kind: str, ownership: float, count: int) -> Bools:
        """Draw, for each of the `count` devices of the named kind, whether its household answers prices.

        Every household has the whole part of `ownership`, and some have one more. The number of households
        that take part is rounded up or down at random, so it has no bias, and a greater share keeps the
        households of a smaller one. These draws have their own streams, so they change no other draw.
        """
        if self.participation >= 1:
            return np.ones(count, bool)
        seed, everyone = [*self.seed, crc32(b"participation")], np.arange(self.households)
        taking_part = int(self.participation * self.households + np.random.default_rng(seed).random())
        with_one_more = np.random.default_rng([*seed, crc32(kind.encode())]).permutation(everyone)
        return np.append(np.tile(everyone, int(ownership)), with_one_more)[:count] < taking_part


@dataclass(frozen=True)
class Block:
    """A range of output with its own linear cost. It begins where the previous block ends."""

    up_to_kw: float
    cost_per_mwh: Floats


@dataclass(frozen=True)
class Conventional:
    """A dispatchable unit. An hour at p MW costs `fixed_cost_per_h + cost_per_mwh p + cost_per_mw2h p²`."""

    p_min_kw: Floats | float
    p_max_kw: Floats | float
    q_min_kvar: Floats | float
    q_max_kvar: Floats | float
    cost_per_mwh: Floats
    cost_per_mw2h: float = 0.0
    fixed_cost_per_h: float = 0.0
    blocks: tuple[Block, ...] = ()
    """The cheaper ranges of output, in ascending order. `cost_per_mwh` holds above the last of them."""
    kvar_per_kw: float = 0.0
    """The reactive power that comes with each kW. Such a unit has no reactive range or renewable part."""
    opening_kva: tuple[float, float] = (0.0, 0.0)
    """The kW and kvar that the unit plans before it has heard a price, as far as its limits allow."""

    def scaled(self, share: float) -> Self:
        """Return the same unit at `share` times its size, with the same marginal costs."""
        blocks = tuple(_times(each, share, "up_to_kw") for each in self.blocks)
        p_kw, q_kvar = self.opening_kva
        unit = replace(self, blocks=blocks, opening_kva=(p_kw * share, q_kvar * share))
        unit = _times(unit, share, "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "fixed_cost_per_h")
        return _times(unit, 1 / share, "cost_per_mw2h")


@dataclass(frozen=True)
class Renewable:
    """A solar or wind unit, whose output is expected in the band from `lowest_kw` to `highest_kw`."""

    capacity_kw: float
    lowest_kw: Floats
    highest_kw: Floats
    actual_kw: Floats
    """The output that the weather allows. A slot's value is revealed after that slot clears."""
    confidence_cap: float | None = None
    """The largest confidence level Δ that the generator accepts, in slots."""
    curtail: bool = False
    """Whether the unit may offer less than the bottom of its band."""
    inverter_kva: float | None = None
    forecast: Forecast | None = None
    """A forecast in shares of capacity. It replaces `lowest_kw` and `highest_kw`, which are the season's."""


class OutputCounts(NamedTuple):
    """How many outputs each part of a supplier has. All members of a fleet have the same counts."""

    conventional_p: int
    conventional_q: int
    renewable_p: int
    """A renewable unit has two: a firm output up to the bottom of its band, and a risky one above it."""
    inverter_q: int


class SupplierSpec(AgentSpec):
    """A generator or the substation. Suppliers with the same outputs share a fleet."""

    foresight: bool = False
    plans_on_expected: bool = False

    @property
    @abstractmethod
    def unit(self) -> Conventional | None:
        """The limits and costs of the supplier's dispatchable power, if it has any."""

    @property
    @abstractmethod
    def part_ratings_kw(self) -> list[float]:
        """The rated power to which the proximal weight refers, for each field of `OutputCounts`."""

    def price_hint(self, window: Window) -> Floats | float:
        """Return the price per MWh that the supplier registers for each step of the first window."""
        return 0.0

    def build_fleet(self, members: dict[int, Self], horizon: Horizon) -> Fleet:
        from feedermarket.agents.suppliers.fleet import SupplierFleet

        return SupplierFleet(members, horizon)

    @property
    def fleet_key(self) -> OutputCounts:
        unit, plant = self.unit, self.renewable
        return OutputCounts(
            len(unit.blocks) + 1 if unit else 0,
            int(unit is not None and bool(np.any(unit.q_min_kvar) or np.any(unit.q_max_kvar))),
            2 if plant else 0,
            int(plant is not None and plant.inverter_kva is not None),
        )


@dataclass(frozen=True)
class GeneratorSpec(SupplierSpec):
    """A generator with a conventional unit, a renewable unit, or both."""

    kind: ClassVar[str] = "generator"
    name: str
    conventional: Conventional | None
    renewable: Renewable | None = field()
    foresight: bool = False
    """Whether the renewable band is narrowed to the actual output."""
    solver: Solver = "fast"
    plans_on_expected: bool = False
    """Whether renewable offers after the window's first step are limited to the expected output."""

    @property
    def unit(self) -> Conventional | None:
        return self.conventional

    @property
    def part_ratings_kw(self) -> list[float]:
        unit, plant = self.conventional, self.renewable
        limits = (
            [(unit.p_min_kw, unit.p_max_kw), (unit.q_min_kvar, unit.q_max_kvar)] if unit else [(0, 0)] * 2
        )
        conventional = [float(max(np.abs(limit).max() for limit in pair)) for pair in limits]
        # An inverter's outputs share one rating, which makes its best answer a projection on its circle.
        return [*conventional, *[plant.capacity_kw if plant else 0.0] * 2]

    @property
    def supply_kw(self) -> float:
        conventional_kw = float(np.max(self.conventional.p_max_kw)) if self.conventional else 0.0
        return conventional_kw + (self.renewable.capacity_kw if self.renewable else 0.0)

    def scaled(self, share: float) -> Self:
        sizes = "capacity_kw", "lowest_kw", "highest_kw", "actual_kw", "inverter_kva"
        return replace(
            self,
            conventional=self.conventional and self.conventional.scaled(share),
            renewable=self.renewable and _times(self.renewable, share, *sizes),
        )


@dataclass(frozen=True)
class SubstationSpec(SupplierSpec):
    """The feeder's connection to the grid."""

    kind: ClassVar[str] = "substation"
    name: str
    supply: Conventional
    """The limits and the costs of power from the grid. The limits may be infinite."""
    rated_kw: float
    """The power to which the proximal weight refers."""

    @property
    def unit(self) -> Conventional:
        return self.supply

    @property
    def part_ratings_kw(self) -> list[float]:
        return [self.rated_kw] * 4

    def price_hint(self, window: Window) -> Floats:
        return window.of(self.supply.cost_per_mwh)

    @property
    def supply_kw(self) -> float:
        return self.rated_kw

    def scaled(self, share: float) -> Self:
        return replace(self, supply=self.supply.scaled(share), rated_kw=self.rated_kw * share)


@dataclass(frozen=True)
class StorageSpec(AgentSpec):
    """A battery. With an `inverter_kva`, it also sells reactive power."""

    kind: ClassVar[str] = "storage"
    name: str
    capacity_kwh: float
    power_kw: float
    round_trip_efficiency: float
    initial_kwh: float
    wear_per_mwh: float = 0.0
    """The cost of each MWh discharged."""
    solver: Solver = "fast"
    min_kwh: float = 0.0
    final_kwh: float | None = None
    """The least charge at the end of the run and of every window. With None, only windows have such a bound,
    and it is the initial charge."""
    inverter_kva: float | None = None

    def build_fleet(self, members: dict[int, Self], horizon: Horizon) -> Fleet:
        from feedermarket.agents.devices.storage import InverterStorageFleet, StorageFleet

        return (StorageFleet if self.inverter_kva is None else InverterStorageFleet)(members, horizon)

    @property
    def fleet_key(self) -> Hashable:
        return self.kind, self.inverter_kva is None

    @property
    def supply_kw(self) -> float:
        return self.power_kw

    def scaled(self, share: float) -> Self:
        sizes = "capacity_kwh", "power_kw", "initial_kwh", "min_kwh", "final_kwh", "inverter_kva"
        return _times(self, share, *sizes)


@dataclass(frozen=True)
class CustomSpec(AgentSpec):
    """A user's own agent, made from a `CustomAgent` or a `RollingAgent`."""

    kind: ClassVar[str] = "custom"
    solver = "cvxpy"
    name: str
    rated_kw: float
    problem: Callable[..., Any]
    """The user's function, which states the agent's problem in cvxpy."""
    connection: str | None = None
    initial_state: tuple[float, ...] | None = None
    """The first state of a `RollingAgent`. A `CustomAgent` has None."""

    def build_fleet(self, members: dict[int, Self], horizon: Horizon) -> Fleet:
        from feedermarket.agents.devices.custom import CustomFleet

        return CustomFleet(members, horizon)

    @property
    def supply_kw(self) -> float:
        return self.rated_kw

    def scaled(self, share: float) -> Self:
        raise TypeError(f"the problem of agent {self.name!r} is the user's own, and cannot be scaled")

    def miniature(self) -> None:
        return None


def tariffs_over(specs: Sequence[AggregatorSpec], window: Window) -> Floats:
    """Return the tariffs per MWh, (aggregators, steps), with zeros for an aggregator that has none."""
    tariffs, means = np.zeros((len(specs), len(window))), dict[int, Floats]()
    for row, spec in enumerate(specs):
        tariff = spec.tariff_per_mwh
        if isinstance(tariff, np.ndarray):
            if id(tariff) not in means:
                means[id(tariff)] = window.of(tariff)
            tariffs[row] = means[id(tariff)]
        elif tariff is not None:
            tariffs[row] = tariff
    return tariffs


def _times(part: _Data, factor: float, *names: str) -> _Data:
    """Return a copy of a dataclass in which the named fields, unless None, are multiplied by `factor`."""
    given = [name for name in names if getattr(part, name) is not None]
    return replace(part, **{name: getattr(part, name) * factor for name in given})
