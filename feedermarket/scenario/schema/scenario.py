"""The whole scenario, with its horizon, the rules of its market and the meaning of its version."""

import datetime
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from feedermarket.agents.specs import Solver
from feedermarket.dno.rules import ROUND_LIMITS, Algorithm, Renewables, Rules
from feedermarket.errors import InputError
from feedermarket.formats.series.slots import SeasonChoice, instant_in
from feedermarket.formats.series.time_columns import YEARS
from feedermarket.formats.series.timestamps import DAY_S, find_zone
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.units import MINUTES_A_DAY
from feedermarket.messages.wire import LinkSettings
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.demand import AggregatorsSection
from feedermarket.scenario.schema.faults import Key, Origin
from feedermarket.scenario.schema.supply import (
    FeederSection,
    ForecastKind,
    GeneratorSection,
    RenewableSection,
    StorageSection,
    SubstationSection,
)
from feedermarket.scenario.schema.values import (
    Clock,
    Count,
    Date,
    Flag,
    Name,
    NotNegative,
    Positive,
    Section,
    Seed,
    Whole,
    as_number,
    key,
    one_of,
    required,
    wrong,
)

_EACH = "*"
"""Stands for every item of a list."""


def _known_zone(name: str) -> str:
    try:
        find_zone(name, "", "timezone")
    except InputError as error:
        raise wrong(error.faults[0].problem, error.faults[0].fix) from None
    return name


def _known_year(date: datetime.date) -> datetime.date:
    if date.year not in YEARS:
        raise wrong(f"the year {date.year} is out of range", f"write one from {YEARS[0]} to {YEARS[-1]}")
    return date


class HorizonSection(Section):
    """The run, in equal slots. See [long runs](#long-runs-and-the-calendar)."""

    slots: Annotated[Whole, Field(ge=1, le=limits.SLOTS)] = key(24, "", "The number of slots.")
    days: Annotated[Whole, Field(ge=1, le=limits.DAYS)] | None = key(
        None, "", "Instead of `slots`: days by the clock, from `start` to `start`."
    )
    slot_minutes: Annotated[Whole, Field(ge=1, le=MINUTES_A_DAY)] = key(60, "min", "The length of a slot.")
    start: Clock = key("06:00", "", "When slot 0 starts. A morning start lets cars charge overnight.")
    date: Annotated[Date, AfterValidator(_known_year)] | None = key(
        None, "", "The day on which slot 0 starts. Seasons and files follow it."
    )
    timezone: Annotated[Name, AfterValidator(_known_zone)] | None = key(
        None, "", "The zone of the clock, such as Europe/Berlin or UTC-5. Unset: that of the files, or UTC."
    )
    look_ahead_hours: Annotated[Positive, Field(le=limits.HOURS)] | None = key(
        None, "h", "How far each slot plans ahead, past the end of the run too. Unset: to the end of the run."
    )
    graded_steps: Flag = key(
        True,
        "",
        "With a look-ahead: whether short slots are planned in hours after the next full hour but one.",
    )

    @model_validator(mode="after")
    def _count_slots(self) -> Self:
        """`slots` always holds the count. It stays unset, which tells that `days` gave it."""
        if self.days is not None and "slots" not in self.model_fields_set:
            length_s, start_s = self.days * DAY_S, 60 * self.start_minute
            if self.date and (zone := self.zone):
                length_s = instant_in(zone, self.date, start_s + length_s) - instant_in(
                    zone, self.date, start_s
                )
            self.__dict__["slots"] = max(math.ceil(length_s / (60 * self.slot_minutes)), 1)
        return self

    @model_serializer(mode="wrap")
    def _without_counted_slots(self, dump: SerializerFunctionWrapHandler) -> Any:
        """The count would be stale once the dump is loaded with another `slot_minutes` or `date`."""
        return {name: value for name, value in dump(self).items() if name != "slots" or self.days is None}

    @property
    def start_minute(self) -> int:
        return 60 * int(self.start[:2]) + int(self.start[3:])

    @property
    def hours(self) -> float:
        return self.slots * self.slot_minutes / 60

    @property
    def zone(self) -> datetime.tzinfo | None:
        return find_zone(self.timezone, "", "timezone") if self.timezone else None

    @property
    def steps(self) -> int:
        """The most steps that a window has."""
        horizon = self.planned()
        return max(len(horizon.window(slot)) for slot in range(horizon.long_step_slots))

    def planned(self) -> Horizon:
        if self.look_ahead_hours is None:
            return Horizon(self.slots, self.slot_minutes / 60)
        ahead = math.ceil(round(60 * self.look_ahead_hours / self.slot_minutes, 9))
        long = max(60 // self.slot_minutes, 1) if self.graded_steps else 1
        first = math.ceil(-self.start_minute % 60 / self.slot_minutes)
        return Horizon(self.slots, self.slot_minutes / 60, max(ahead, 1), long, first)


class MarketSection(Section):
    """How each slot is cleared. The defaults need no tuning."""

    algorithm: Annotated[Algorithm, one_of(Algorithm)] = key(
        Rules.algorithm,
        "",
        "`newton`: offers hold profiles and slopes. `proximal`: profiles only. `gradient`: the paper's "
        "Algorithm 1, repaired. `gradient_as_written`: its literal form, which clears no slot.",
    )
    renewables: Annotated[Renewables, one_of(Renewables)] = key(
        Rules.renewables,
        "",
        "`secure`: prices are those of the expected output, and the limits hold from the bottom of the bands "
        "to the offers. `offered`: both go by the offers, as in the paper.",
    )
    risk_weight: NotNegative = key(
        Rules.risk_weight,
        "currency/h per p.u.",
        "ϑ, the weight of the voltage that renewable offers put at risk, summed over the buses.",
    )
    price_cap_per_mwh: Annotated[Positive, Field(le=1e9)] = key(
        Rules.price_cap_per_mwh,
        "currency/MWh",
        "Where prices stop when a limit cannot be met. Every price and cost must lie below it.",
    )
    balance_tolerance: Annotated[Positive, Field(lt=1)] = key(
        Rules.balance_tolerance, "share", "The imbalance of a cleared slot, as a share of nominal load."
    )
    price_tolerance: Annotated[Positive, Field(lt=1)] = key(
        Rules.price_tolerance,
        "share",
        "How far an agent may be from its best answer, as a share of the price level.",
    )
    voltage_tolerance_pu: Annotated[Positive, Field(lt=1)] = key(
        Rules.voltage_tolerance_pu, "p.u.", "ξ, how far a voltage or an angle may move in the last round."
    )
    round_limit: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = key(
        None,
        "",
        "The most rounds in a slot. Unset: "
        + ", ".join(f"{rounds} under `{name}`" for name, rounds in ROUND_LIMITS.items())
        + ".",
    )
    polygon_sides: Annotated[Whole, Field(ge=4, le=360)] = key(
        Rules.polygon_sides, "", "The sides of the polygon that stands for a rating. For `linear` only."
    )
    gradient_step: Positive = key(
        Rules.gradient_step, "", "Multiplies the step size. For `gradient` and `gradient_as_written`."
    )
    solver: Annotated[Solver, one_of(Solver)] = key(
        "fast", "", "How agents solve their own problems: in closed form, or far more slowly with cvxpy."
    )
    foresight: Flag = key(
        False, "", "Complete information: agents know every wake time and renewable output in advance."
    )


class OutageSection(Section):
    """An agent that neither hears nor answers for some slots."""

    agent: Name = required("aggregator-17", "", "Its name, as `feedermarket check --agents` lists it.")
    first_slot: Count = key(0, "", "The first slot of the outage.")
    last_slot: Count | None = key(None, "", "The last slot of the outage. Unset: the run's last.")


class LinksSection(Section):
    """Faults of the links between the operator and the agents, on a simulated clock."""

    loss: Annotated[NotNegative, Field(lt=1)] = key(
        LinkSettings.loss, "share", "The chance that a message is lost."
    )
    delay_ms: NotNegative = key(LinkSettings.delay_ms, "ms", "The least time that a message takes, one way.")
    jitter_ms: NotNegative = key(LinkSettings.jitter_ms, "ms", "The mean of an exponential delay on top.")
    retry_ms: Positive = key(
        LinkSettings.retry_ms, "ms", "The operator repeats a signal that has had no answer for this long."
    )
    deadline_ms: Positive = key(LinkSettings.deadline_ms, "ms", "A round ends then, whoever has answered.")
    seed: Seed | None = key(None, "", "Seeds losses and delays. Unset: the scenario's seed.")
    outages: tuple[OutageSection, ...] = key((), "", "Agents that fall silent.")


class RenewableDefaults(NamedTuple):
    curtail: bool
    forecast: ForecastKind


_FIRST_RENEWABLES = RenewableDefaults(curtail=False, forecast="fixed")
_VERSION_1: dict[str, Any] = {
    "feeder": {"controls": "local", "file_profiles": False, "file_substation": False},
    "market": {"renewables": "offered"},
    "generators": {_EACH: {"renewable": _FIRST_RENEWABLES._asdict()}},
}


def renewable_defaults(version: int) -> RenewableDefaults:
    if version == 1:
        return _FIRST_RENEWABLES
    return RenewableDefaults(
        *(RenewableSection.model_fields[name].default for name in _FIRST_RENEWABLES._fields)
    )


def _migrated(data: Any) -> Any:
    """A scenario's raw data with its version's defaults filled in. Faulty parts are left to be reported."""
    if not isinstance(data, dict) or as_number(data.get("version")) != 1:
        return data
    market = {} if data.get("market") is None else data["market"]
    return _filled({**data, "market": market}, _VERSION_1)


def _filled(data: Any, defaults: Mapping[str, Any]) -> Any:
    if _EACH in defaults:
        return [_filled(item, defaults[_EACH]) for item in data] if isinstance(data, list | tuple) else data
    if not isinstance(data, dict | Section):
        return data
    given = data if isinstance(data, dict) else {name: getattr(data, name) for name in data.model_fields_set}
    update = {}
    for name, default in defaults.items():
        if not isinstance(default, dict):
            update[name] = given.get(name, default)
        elif name in given:
            update[name] = _filled(given[name], default)
    return data | update if isinstance(data, dict) else data.model_copy(update=update)


def version_1_defaults(section: Section) -> Iterator[tuple[Key, Any, bool]]:
    """Each key of a scenario whose default depends on the version, its default in version 1, and whether
    it is set."""
    return _places(section, _VERSION_1, ())


def _places(holder: Any, defaults: Mapping[str, Any], outer: Key) -> Iterator[tuple[Key, Any, bool]]:
    for name, default in defaults.items():
        if name == _EACH:
            for index, item in enumerate(holder):
                yield from _places(item, default, (*outer, index))
        elif not isinstance(default, dict):
            yield (*outer, name), default, name in holder.model_fields_set
        elif (inner := getattr(holder, name)) is not None:
            yield from _places(inner, default, (*outer, name))


class Scenario(Section):
    """A run of the market on one feeder."""

    version: Annotated[Whole, Field(ge=1, le=limits.FORMAT_VERSION)] = key(
        limits.FORMAT_VERSION,
        "",
        "The [version](#versions) of this format. It sets the defaults of six keys.",
    )
    name: Name | None = key(None, "", "Names the run. Unset: the scenario's file name.")
    seed: Seed = key(1, "", "Seeds every random draw. The same seed repeats a run exactly.")
    season: Annotated[SeasonChoice, one_of(SeasonChoice)] = key(
        "spring",
        "",
        "Selects the appliances in use, the bundled bands of wind and sun, and `typical` prices. With "
        "`horizon.date`, the default is `calendar`.",
    )
    horizon: HorizonSection = key(HorizonSection(), "", "The slots, the calendar and the look-ahead.")
    feeder: FeederSection = required({"source": "ieee13"}, "", "The network.")
    substation: SubstationSection = key(SubstationSection(), "", "The wholesale supply.")
    aggregators: AggregatorsSection = key(AggregatorsSection(), "", "The demand.")
    generators: tuple[GeneratorSection, ...] = key((), "", "Conventional and renewable generators.")
    storage: tuple[StorageSection, ...] = key((), "", "Batteries.")
    market: MarketSection = key(MarketSection(), "", "The algorithm and its tolerances.")
    links: LinksSection = key(LinksSection(), "", "Lost and late messages.")

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, data: Any) -> Any:
        return _migrated(data)

    @model_validator(mode="after")
    def _follow_calendar(self) -> Self:
        """`season` stays unset, so that it follows an override of the date."""
        if self.horizon.date and "season" not in self.model_fields_set:
            self.__dict__["season"] = "calendar"
        return self

    @property
    def renewable_defaults(self) -> RenewableDefaults:
        """The settings of units that have no keys of their own: the PV and wind of a feeder's file."""
        return renewable_defaults(self.version)

    @property
    def origin(self) -> Origin:
        """The file that this came from, and the line of each key."""
        return self._origin


def listed_devices(scenario: Scenario) -> dict[Key, tuple[Any, ...]]:
    """The scenario's lists of devices, by key. Each entry is one agent, with a `name` and a `connection`."""
    return {("generators",): scenario.generators, ("storage",): scenario.storage}
