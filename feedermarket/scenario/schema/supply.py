"""The keys of the feeder and of what supplies it: the substation, generators and batteries."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from feedermarket.dno.rules import ControlRule, Model, Rules
from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.series import HistoryFile, InlineSeries, LimitSeries, PriceSeries, Series
from feedermarket.scenario.schema.values import (
    TWO,
    WIDE,
    ConnectionName,
    FeederSource,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    Section,
    as_number,
    at_most,
    chosen_by,
    connection_key,
    form,
    key,
    one_of,
    required,
)
from feedermarket.scenario.typical_days import RenewableKind

PhaseModel = Literal["balanced", "unbalanced"]
DeviceKind = Literal["conventional", "pv", "wind", "battery", "none"]
Voltage = Annotated[Number, Field(gt=0, le=2)]
_FromFile = Literal["file"]
VoltageBand = Annotated[
    Annotated[_FromFile, one_of(_FromFile, "a pair such as [0.95, 1.05]"), form("word")]
    | Annotated[tuple[Voltage, Voltage], TWO, WIDE, form("list")],
    chosen_by(lambda value: "word" if isinstance(value, str) and value[:1].isalpha() else "list"),
]

ForecastKind = Literal["rolling", "fixed"]

_INVERTER = "Lets it sell reactive power, with p² + q² within this rating. Unset: it sells none."


class RatingSection(Section):
    """The rating of one branch, given by `branch` or by `between`."""

    branch: Name | None = key(None, "", "The branch's name.")
    between: Annotated[tuple[Name, Name], TWO] | None = key(None, "", "Its two buses, in either order.")
    rating_kva: Positive | None = key(
        None, "kVA", "Apparent power. It replaces the file's rating, and `capacity_scale` does not change it."
    )
    rating_a: Positive | None = key(
        None, "A", "Instead of `rating_kva`: the current in each conductor. Not between two voltage levels."
    )


class DeviceSection(Section):
    """Overrules what a device of the feeder's file [becomes](feeders.md#devices)."""

    name: Name = required("PV1", "", "As `feedermarket feeder` lists it. `*` stands for any text.")
    kind: Annotated[DeviceKind, one_of(DeviceKind)] | None = key(
        None, "", "`none` leaves it out. Unset: the file's."
    )
    dispatchable: Flag | None = key(
        None, "", "Whether the price chooses its output, or may curtail it. Unset: as in the file."
    )
    capacity_kwh: Positive | None = key(None, "kWh", "Of a battery. Unset: the file's.")


class FeederSection(Section):
    """The network. See [feeders](feeders.md) for the formats."""

    source: FeederSource = required(
        "ieee13", "", "A bundled name, a `.dss`, `.m` or pandapower `.json` file, or a folder of tables."
    )
    model: Annotated[Model, one_of(Model)] = key(
        Rules.model, "", "`ac` has losses and exact limits. `linear` is the paper's lossless model."
    )
    phases: Annotated[PhaseModel, one_of(PhaseModel)] = key(
        "balanced",
        "",
        "`unbalanced` clears [phase by phase](unbalanced.md), on a feeder whose phases are known.",
    )
    voltage_pu: VoltageBand | None = key(
        None,
        "p.u.",
        "The voltage band of every bus, or `file` for each bus's own limits; never widened. Unset: the "
        "file's, or 0.95 to 1.05, widened to hold the feeder's own power flow.",
    )
    controls: Annotated[ControlRule, one_of(ControlRule)] = key(
        Rules.controls,
        "",
        "`local`: regulators and capacitors follow their own settings. `coordinated`: they leave them where "
        "a step relieves a voltage limit.",
    )
    slack_voltage_pu: Annotated[Number, Field(ge=0.5, le=1.5)] | None = key(
        None, "p.u.", "The voltage at the substation. Unset: the file's."
    )
    capacity_scale: Annotated[Number, Field(ge=1e-6, le=1e6)] = key(
        1.0,
        "",
        "As if this many feeders ran in parallel: multiplies the file's admittances, shunts, capacitors, "
        "ratings, loads and generators.",
    )
    file_ratings: Flag = key(True, "", "Whether the ratings in the feeder's file limit the flows.")
    file_generators: Flag = key(
        True, "", "Whether the generators and batteries in the feeder's file enter the market."
    )
    file_profiles: Flag = key(
        True, "", "Whether those generators follow the file's own [profiles](feeders.md#profiles)."
    )
    file_substation: Flag = key(
        True, "", "Whether the file's price and limits of the supply hold where `substation` states none."
    )
    devices: tuple[DeviceSection, ...] = key((), "", "Changes to single devices of the file.")
    ratings: tuple[RatingSection, ...] = key((), "", "Ratings of single branches.")


class SubstationSection(Section):
    """The agent at the slack bus. An hour costs it `price_per_mwh * p + cost_per_mw2h * p²`, with p in MW."""

    price_per_mwh: PriceSeries = key(
        70.0,
        "currency/MWh",
        "The wholesale price, which may be negative. `typical` is the season's median German day of 2024. "
        "Unset, a price in the feeder's file comes before the default.",
    )
    export_price_per_mwh: Series | None = key(
        None, "currency/MWh", "What it pays for power that it takes back. Unset: the price above."
    )
    cost_per_mw2h: NotNegative = key(0.0, "currency/MW²h", "Makes the price rise with the import.")
    import_max_kw: LimitSeries | None = key(
        None, "kW", "The most that it supplies. Unset: the file's, or no limit."
    )
    export_max_kw: LimitSeries | None = key(
        None, "kW", "The most that it takes back. Unset: the file's, or no limit."
    )
    q_max_kvar: Number | None = key(
        None, "kvar", "The most reactive power that it supplies. Unset: the file's, or no limit."
    )
    q_min_kvar: Number | None = key(
        None, "kvar", "The least. Unset: minus `q_max_kvar`, the file's, or no limit."
    )

    @property
    def states_price(self) -> bool:
        return "price_per_mwh" in self.model_fields_set


class BlockSection(Section):
    """A range of output with one price."""

    p_kw: Positive = required(100, "kW", "Its size.")
    cost_per_mwh: Series = required(80, "currency/MWh", "Its cost, which is no less than the last block's.")


class ConventionalSection(Section):
    """An hour costs `fixed_cost_per_h + cost_per_mwh * p + cost_per_mw2h * p²`, with p in MW."""

    p_max_kw: LimitSeries | None = key(None, "kW", "The greatest output. Needed without `blocks`.")
    p_min_kw: LimitSeries = key(0.0, "kW", "The least output.")
    q_max_kvar: Series = key(0.0, "kvar", "The greatest reactive output. Set it to 0 too during an outage.")
    q_min_kvar: Series | None = key(None, "kvar", "The least reactive output. Unset: minus `q_max_kvar`.")
    cost_per_mwh: Series | None = key(None, "currency/MWh", "The linear cost. Needed without `blocks`.")
    blocks: Annotated[tuple[BlockSection, ...], at_most(limits.BLOCKS)] = key(
        (), "", "Instead of `cost_per_mwh`: blocks from no output upwards, the cheapest first."
    )
    cost_per_mw2h: NotNegative = key(0.0, "currency/MW²h", "The quadratic cost.")
    fixed_cost_per_h: NotNegative = key(0.0, "currency/h", "Counts in profit, and changes no price.")


class BandSection(Section):
    """A forecast band and the actual output, given outright."""

    lowest_kw: InlineSeries = required(0, "kW", "The lower edge of the forecast.")
    highest_kw: InlineSeries = required(0, "kW", "The upper edge.")
    actual_kw: InlineSeries = required(0, "kW", "What the weather allows. It may lie outside the band.")


class RenewableSection(Section):
    """PV or wind. Without `history` or `band`, the band is the season's bundled one, and the seed draws the
    actual output: one weather for all plants of a kind."""

    kind: Annotated[RenewableKind, one_of(RenewableKind)] | None = key(
        None, "", "Selects the bundled band. Needed without `history` or `band`."
    )
    capacity_kw: Positive = required(300, "kW", "The rated output.")
    curtail: Flag = key(True, "", "Whether it may offer less than the bottom of its band.")
    forecast: Annotated[ForecastKind, one_of(ForecastKind)] = key(
        "rolling",
        "",
        "`rolling` narrows the band by the output seen so far. `fixed` keeps the season's. A `band` given "
        "outright is always fixed.",
    )
    inverter_kva: Positive | None = key(None, "kVA", _INVERTER)
    confidence_cap: NotNegative | None = key(
        None, "slots", "The largest confidence level Δ that the generator accepts. Unset: no cap."
    )
    history: HistoryFile | None = key(None, "", "Takes the band and the actual output from measurements.")
    band: BandSection | None = key(None, "", "Gives them outright.")


class GeneratorSection(Section):
    """A generator has a conventional unit, a renewable one, or both."""

    bus: Name = required("15", "", "Its bus.")
    connection: ConnectionName | None = connection_key()
    name: Name | None = key(None, "", "Unset: `generator-BUS`, numbered if that is taken.")
    conventional: ConventionalSection | None = key(None, "", "A unit whose output can be chosen.")
    renewable: RenewableSection | None = key(None, "", "A unit whose output is uncertain.")


class StorageSection(Section):
    """A battery. See [devices](devices.md)."""

    bus: Name = required("76", "", "Its bus.")
    connection: ConnectionName | None = connection_key()
    name: Name | None = key(None, "", "Unset: `storage-BUS`, numbered if that is taken.")
    capacity_kwh: Positive = required(200, "kWh", "The energy that it can hold.")
    power_kw: Positive = required(100, "kW", "The greatest power, in either direction.")
    round_trip_efficiency: Annotated[Positive, Field(le=1)] = key(0.9, "share", "Energy out over energy in.")
    initial_kwh: NotNegative = key(0.0, "kWh", "The energy held at the start. Unset: `min_kwh`.")
    min_kwh: NotNegative = key(0.0, "kWh", "The least that it holds.")
    final_kwh: NotNegative | None = key(None, "kWh", "The least at the end. Unset: `initial_kwh`.")
    inverter_kva: Positive | None = key(None, "kVA", _INVERTER)
    wear_per_mwh: NotNegative = key(0.0, "currency/MWh", "The cost of each MWh discharged.")

    @model_validator(mode="before")
    @classmethod
    def _start_at_least_charge(cls, data: Any) -> Any:
        if isinstance(data, dict) and (as_number(data.get("min_kwh")) or 0) > 0:
            return {"initial_kwh": data["min_kwh"], **data}
        return data
