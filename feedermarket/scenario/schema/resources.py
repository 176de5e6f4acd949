"""Generators and batteries."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from feedermarket.scenario.schema import limits
from feedermarket.scenario.schema.connection import ConnectionName, connection_key
from feedermarket.scenario.schema.section import Section, key, required
from feedermarket.scenario.schema.series import HistoryFile, InlineSeries, LimitSeries, Series
from feedermarket.scenario.schema.values import (
    Flag,
    Name,
    NotNegative,
    Positive,
    as_number,
    at_most,
    one_of,
)
from feedermarket.scenario.typical_days import RenewableKind

ForecastKind = Literal["rolling", "fixed"]

_INVERTER = "Lets it sell reactive power, with p² + q² within this rating. Unset: it sells none."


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
