"""Each agent's own part of a scenario.

Each agent's own part of a scenario, from which it builds its private data.

Arrays over time hold one value for each slot of the horizon's `span`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal
from zlib import crc32

import numpy as np

from feedermarket.agents.forecast import Forecast
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.horizon import Window

Solver = Literal["fast", "cvxpy"]


@dataclass(frozen=True)
class Days:
    """What makes a kind the same from day to day, however long the run."""

    first_slots: Ints
    """Of each day, from zero. An appliance may wake once in each."""
    mean_kw: float
    """The mean and the greatest e_nom of a whole day in its season."""
    peak_kw: float


@dataclass(frozen=True)
class ApplianceKind:
    """A row of the catalogue. Shares are of the nominal power or energy."""

    name: str
    type: Literal[1, 2, 3]
    ownership: float
    """The mean number in a household."""
    wake_probability: Floats
    """p(h). Once a day's sum reaches 1, no appliance is left to wake in it."""
    nominal_kw: Floats
    """e_nom(h). It varies over the day only for a type 3 kind that follows a load shape."""
    energy_kwh: float | None
    """E_nom of one use. None, for type 3 only, stays on once it wakes."""
    window_hours: tuple[float, float]
    """Each appliance draws its window's length from this range; never less than its run time."""
    power_share: tuple[float, float]
    """e_min(h) and e_max(h) inside the window."""
    energy_share: tuple[float, float]
    """E_min and E_max, for types 1 and 2."""
    value_per_mwh: float
    """The median marginal utility at nominal use, which fixes κ."""
    value_spread: float
    """The standard deviation of log κ between appliances."""
    preference: Floats
    """κ(h)/κ for type 2, above zero."""
    outside_share: float
    """κ'/κ for types 2 and 3, above zero."""
    days: Days | None = None
    """None takes the whole run as one day."""
    delay_cost_per_mwh_h: float = 0.0
    """For type 1: what a MWh costs for each hour that it is behind the nominal run."""


@dataclass(frozen=True)
class ThermalKind:
    """Heat pumps or air conditioners, each in a house with one thermal resistance and capacity."""

    name: str
    mode: Literal["heating", "cooling"]
    ownership: float
    power_kw: float
    cop: float
    resistance_c_per_kw: float
    capacity_kwh_per_c: float
    spread: float
    """Resistance and capacity vary between houses by up to this share."""
    comfort_c: tuple[float, float]
    discomfort_per_c2h: float
    """Currency an hour for each squared degree from the middle of the comfort band."""
    outdoor_c: Floats


@dataclass(frozen=True)
class AggregatorSpec:
    kind: ClassVar[str] = "aggregator"
    name: str
    seed: tuple[int, ...]
    households: int
    appliances: tuple[ApplianceKind, ...]
    thermal: tuple[ThermalKind, ...]
    power_factor: float
    fixed_kw: Floats | float
    """Times `fixed_share`, the demand that ignores the price; positive is drawn."""
    fixed_kvar: Floats | float
    utility: Literal["log", "quadratic"] = "log"
    demand_response: bool = True
    """False is the paper's benchmark: appliances run at nominal power on waking."""
    foresight: bool = False
    """True knows every wake time in the window."""
    solver: Solver = "fast"
    fixed_share: Floats | float = 1.0
    """A load shape. Aggregators share one array, so that a long run holds none for each."""
    tariff_per_mwh: Floats | float | None = None
    """What its customers pay for active energy, and its households answer. None is the nodal price."""
    participation: float = 1.0
    """The share of households that answer prices. The others behave as in the benchmark."""


@dataclass(frozen=True)
class Block:
    """A range of output with its own linear cost. It begins where the one before it ends."""

    up_to_kw: float
    cost_per_mwh: Floats


@dataclass(frozen=True)
class Conventional:
    """Costs `fixed_cost_per_h + cost_per_mwh * p + cost_per_mw2h * p²` an hour, with p in MW."""

    p_min_kw: Floats | float
    p_max_kw: Floats | float
    q_min_kvar: Floats | float
    q_max_kvar: Floats | float
    cost_per_mwh: Floats
    cost_per_mw2h: float = 0.0
    fixed_cost_per_h: float = 0.0
    blocks: tuple[Block, ...] = ()
    """Cheaper ranges, in ascending order. `cost_per_mwh` then holds above the last."""
    kvar_per_kw: float = 0.0
    """Reactive power that comes with the active. Such a unit has no reactive range and no renewable part."""
    opening_kva: tuple[float, float] = (0.0, 0.0)
    """The kW and kvar that it plans before it has heard a price, as far as its limits allow."""


@dataclass(frozen=True)
class Renewable:
    capacity_kw: float
    lowest_kw: Floats
    highest_kw: Floats
    actual_kw: Floats
    """What the weather allows. A slot's value is revealed after that slot clears."""
    confidence_cap: float | None = None
    """The largest Δ that the generator accepts, in slots."""
    curtail: bool = False
    """Whether it may offer less than the bottom of its band."""
    inverter_kva: float | None = None
    forecast: Forecast | None = None
    """In shares of capacity. It takes the place of the band above, which then is the season's."""


@dataclass(frozen=True)
class GeneratorSpec:
    kind: ClassVar[str] = "generator"
    name: str
    conventional: Conventional | None
    renewable: Renewable | None
    foresight: bool = False
    """True narrows the band to the actual output."""
    solver: Solver = "fast"
    plans_on_expected: bool = False
    """True offers no more than the expected renewable output in the slots after the one that is applied."""


@dataclass(frozen=True)
class SubstationSpec:
    kind: ClassVar[str] = "substation"
    name: str
    supply: Conventional
    """Its limits may be infinite."""
    rated_kw: float
    """The power that stiffness refers to."""


@dataclass(frozen=True)
class StorageSpec:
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
    """The least charge at the end of the run and of every window. None is the initial one, and binds
    windows alone."""
    inverter_kva: float | None = None


@dataclass(frozen=True)
class CustomSpec:
    kind: ClassVar[str] = "custom"
    name: str
    rated_kw: float
    problem: Callable[..., Any]
    """States the user's problem in cvxpy for the rest of the run, or with an initial state for the window."""
    connection: str | None = None
    initial_state: tuple[float, ...] | None = None
    """Only of a `RollingAgent`."""


AgentSpec = AggregatorSpec | GeneratorSpec | SubstationSpec | StorageSpec | CustomSpec


def answers_tariff(spec: AggregatorSpec) -> bool:
    return spec.tariff_per_mwh is not None and spec.demand_response


def tariffs_over(specs: Sequence[AggregatorSpec], window: Window) -> Floats:
    """Aggregators by steps, with zeros where there is no tariff. A shared series is averaged once."""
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


def takes_part(spec: AggregatorSpec, kind: str, ownership: float, count: int) -> Bools:
    """For each of an aggregator's `count` devices of a kind, whether its household does.

    Every household has the whole part of `ownership`, and some have one more. The number that take part is
    rounded up or down at random, so it has no bias, and a greater share keeps those of a smaller one.
    """
    if spec.participation >= 1:
        return np.ones(count, bool)
    seed, everyone = [*spec.seed, crc32(b"participation")], np.arange(spec.households)
    taking_part = int(spec.participation * spec.households + np.random.default_rng(seed).random())
    with_one_more = np.random.default_rng([*seed, crc32(kind.encode())]).permutation(everyone)
    return np.append(np.tile(everyone, int(ownership)), with_one_more)[:count] < taking_part
