"""Aggregators, their households and the devices in them."""

from typing import Annotated, Any, Literal

from pydantic import Field

from feedermarket.formats.series.slots import Season
from feedermarket.scenario.households.catalogue import HELP
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.series import (
    Hourly,
    InlineSeries,
    LoadSeries,
    Series,
    StartLogFile,
    TableFile,
)
from feedermarket.scenario.schema.values import (
    ORDERED,
    TWO,
    WIDE,
    ConnectionName,
    Count,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    Section,
    Share,
    Whole,
    as_number,
    at_most,
    chosen_by,
    connection_key,
    form,
    key,
    one_of,
    required,
)

_FromFeeder = Literal["from_feeder"]
_BusChoice = Literal["loaded", "all"]
_Utility = Literal["log", "quadratic"]


def _form(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "list"
    return "word" if as_number(value) is None else "number"


_HouseholdCount = Annotated[Count, Field(le=limits.HOUSEHOLDS)]
_OneCount = Annotated[_HouseholdCount, form("number")]
_CountRange = Annotated[tuple[_HouseholdCount, _HouseholdCount], TWO, ORDERED, form("list")]
Households = Annotated[
    Annotated[_FromFeeder, one_of(_FromFeeder, "a count, or a range such as [100, 500]"), form("word")]
    | _OneCount
    | _CountRange,
    chosen_by(_form),
]
BusChoice = Annotated[
    Annotated[
        _BusChoice,
        one_of(_BusChoice, 'a list such as ["17"]; for a number of buses, set count'),
        form("word"),
    ]
    | Annotated[tuple[Name, ...], at_most(limits.AGENTS), form("list")],
    chosen_by(lambda value: "list" if _form(value) == "list" else "word"),
]
PowerFactor = Annotated[Number, Field(ge=0.1, le=1)]
Range = Annotated[tuple[NotNegative, NotNegative], TWO, ORDERED]


class ApplianceSection(Section):
    """Changes to one kind of the catalogue, or a new kind. Unset keys keep the catalogue's values. A new kind
    needs `type`, `energy_kwh` and `power_kw`. See [households](households.md)."""

    type: Annotated[Whole, Field(ge=1, le=3)] | None = key(None, "", HELP["type"])
    ownership: NotNegative | None = key(None, "", HELP["ownership"])
    power_kw: Positive | None = key(None, "kW", HELP["power_kw"])
    energy_kwh: Positive | None = key(None, "kWh", HELP["energy_kwh"])
    uses_per_day: NotNegative | None = key(None, "", HELP["uses_per_day"])
    all_day: Flag | None = key(None, "", HELP["all_day"])
    hourly_shares: Hourly | None = key(None, "", HELP["hourly_shares"])
    start_log: StartLogFile | None = key(None, "", "Estimates `hourly_shares` from a log of start times.")
    window_hours: Range | None = key(None, "h", HELP["window_hours"])
    power_share: Range | None = key(None, "share", HELP["power_share"])
    energy_share: Range | None = key(None, "share", HELP["energy_share"])
    value_per_mwh: Positive | None = key(None, "currency/MWh", HELP["value_per_mwh"])
    value_spread: NotNegative | None = key(None, "", HELP["value_spread"])
    outside_share: Positive | None = key(None, "share", HELP["outside_share"])
    delay_cost_per_mwh_h: NotNegative | None = key(None, "currency/MWh/h", HELP["delay_cost_per_mwh_h"])
    seasons: tuple[Annotated[Season, one_of(Season)], ...] | None = key(None, "", HELP["seasons"])


Comfort = Annotated[tuple[Number, Number], TWO, WIDE]
_COMFORT = "The band in which the indoor temperature is kept."


class HeatPumpsSection(Section):
    """Each heats a house that has one thermal resistance and one capacity. They replace the catalogue's
    `heat_pump`. See [devices](devices.md)."""

    ownership: Annotated[Positive, Field(le=1)] = key(0.2, "share", "The households that have one.")
    power_kw: Positive = key(3.0, "kW", "Its greatest electric power.")
    cop: Positive = key(3.0, "", "The heat moved for each unit of electricity.")
    resistance_c_per_kw: Positive = key(5.0, "°C/kW", "The house's thermal resistance.")
    capacity_kwh_per_c: Positive = key(6.0, "kWh/°C", "The house's thermal capacity.")
    spread: Annotated[NotNegative, Field(lt=1)] = key(
        0.2, "share", "Resistance and capacity vary between houses by up to this."
    )
    discomfort_per_c2h: NotNegative = key(
        0.01, "currency/°C²h", "The cost of each squared degree from the middle of the band."
    )
    comfort_c: Comfort = key((19.0, 23.0), "°C", _COMFORT)


class AirConditionersSection(HeatPumpsSection):
    """They cool instead, and replace the catalogue's `air_conditioner`."""

    comfort_c: Comfort = key((22.0, 26.0), "°C", _COMFORT)


class ExtraAggregatorSection(Section):
    """One more aggregator, with the same kinds of appliance. A bus may have several."""

    bus: Name = required("17", "", "Its bus.")
    connection: ConnectionName | None = connection_key()
    name: Name | None = key(None, "", "Unset: `aggregator-BUS`, numbered if that is taken.")
    households: Annotated[
        _OneCount | _CountRange, chosen_by(lambda value: "list" if _form(value) == "list" else "number")
    ] = key(0, "", "A count, or a range to draw it from.")
    power_factor: PowerFactor | None = key(None, "", "Unset: as the other aggregators.")
    demand_response: Flag | None = key(None, "", "Unset: as the other aggregators.")
    fixed_kw: InlineSeries = key(0.0, "kW", "Demand that ignores the price. Positive is drawn.")
    fixed_kvar: InlineSeries = key(0.0, "kvar", "Its reactive part. Positive is drawn.")
    fixed_shape: Series = key(1.0, "share", "Multiplies both. A file in kW is divided by its peak.")


class AggregatorsSection(Section):
    """Aggregators buy for their households. By default there is one at each bus with a load."""

    buses: BusChoice = key(
        "loaded", "", "The buses that get an aggregator. `[]` leaves only those of `extra`."
    )
    count: Annotated[Whole, Field(ge=1, le=limits.AGENTS)] | None = key(
        None, "", "Keeps this many of those buses: the most loaded, then others evenly along the file."
    )
    households: Households = key(
        "from_feeder",
        "",
        "For each aggregator: a count, a range to draw it from, or as many as bring the bus's expected peak "
        "up to its load in the feeder's file.",
    )
    fixed_load: LoadSeries = key(
        "none",
        "share",
        "Demand that ignores the price, at every loaded bus: `nominal` is the file's kW and kvar in every "
        "slot, and a series multiplies them. `file` follows each load's own [profile](feeders.md#profiles).",
    )
    power_factor: PowerFactor | None = key(
        None, "", "Of households, lagging. Unset: that of the bus's own load, kept between 0.8 and 1."
    )
    ev_share: Share | None = key(
        None, "share", "The households with an electric car. Unset: the catalogue's."
    )
    catalogue: TableFile | None = key(None, "", "A table of appliance kinds, in place of the bundled one.")
    appliances: Annotated[dict[str, ApplianceSection], at_most(limits.APPLIANCE_KINDS)] = key(
        {}, "", "Changed or added kinds, by name."
    )
    utility: Annotated[_Utility, one_of(_Utility)] = key(
        "log", "", "The shape of utility: log(1 + x), or a saturating quadratic."
    )
    demand_response: Flag = key(
        True, "", "False is the paper's benchmark: appliances run at nominal power on waking."
    )
    participation: Share = key(
        1.0, "share", "The households that answer prices. The others behave as in that benchmark."
    )
    tariff_per_mwh: Series | None = key(
        None,
        "currency/MWh",
        "A retail tariff, which households answer and all demand pays. Aggregators still pay nodal prices, "
        "and bear the difference. Unset: nodal prices are passed on.",
    )
    heat_pumps: HeatPumpsSection | None = key(
        None, "", "Heating with a thermal model. `{}` takes the defaults."
    )
    air_conditioners: AirConditionersSection | None = key(None, "", "Cooling with a thermal model.")
    outdoor_c: Series | None = key(None, "°C", "The outdoor temperature, which those two need.")
    extra: tuple[ExtraAggregatorSection, ...] = key((), "", "Single aggregators, beside the others.")
