"""Every result table and column, declared once. Writing, loading and the docs all follow this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from feedermarket.messages.wire import Columns

if TYPE_CHECKING:
    from pandas import DataFrame


FORMAT_VERSION = 3

Holds = Literal["int", "float", "bool", "text"]
_DTYPES = {"int": np.int64, "float": np.float64, "bool": np.bool_, "text": object}


@dataclass(frozen=True)
class Column:
    name: str
    holds: Holds
    meaning: str

    def blanks(self, count: int) -> list[Any]:
        """The values for rows that were stored before the column existed."""
        return [{"int": 0, "float": math.nan, "bool": False, "text": ""}[self.holds]] * count


@dataclass(frozen=True)
class Table:
    name: str
    row: str
    """What one row stands for."""
    columns: tuple[Column, ...]
    since: int = 1
    """The format version that brought the table."""

    @property
    def file(self) -> str:
        return f"{self.name}.csv"


def typed_columns(table: Table, columns: Mapping[str, Any]) -> Columns:
    """The table's columns in their declared order and types. Those that are missing are blank."""

    def typed(values: Any, holds: str) -> Any:
        array: Any = np.asarray(values, _DTYPES[holds])
        return array + 0.0 if holds == "float" else array  # Adding zero turns -0.0 into 0.0.

    count = max((len(columns[name]) for name in columns), default=0)
    return {
        each.name: typed(columns[each.name] if each.name in columns else each.blanks(count), each.holds)
        for each in table.columns
    }


def frame_of(table: Table, columns: Mapping[str, Any]) -> "DataFrame":
    import pandas as pd  # Actors import this package for its rows, and should not pay for pandas.

    return pd.DataFrame(typed_columns(table, columns))


def _count(name: str, meaning: str) -> Column:
    return Column(name, "int", meaning)


def _number(name: str, meaning: str) -> Column:
    return Column(name, "float", meaning)


def _flag(name: str, meaning: str) -> Column:
    return Column(name, "bool", meaning)


def _text(name: str, meaning: str) -> Column:
    return Column(name, "text", meaning)


_SLOT = _count("slot", "The slot, from 0")
_BUS = _text("bus", "The bus's name")
_BRANCH = _text("branch", "The line's or transformer's name")
_AGENT = _text("agent", "The agent's name")
_KIND = _text("kind", "`substation`, `aggregator`, `generator`, `storage`, or `custom` for your own agent")
_TRAFFIC = (
    _count("messages", "Signals and offers sent, with retries"),
    _count("bytes", "Their encoded size"),
    _number("field_seconds", "How long they would have taken over the scenario's links"),
)
_MONEY = (
    _number("payment", "λp + γq on delivered power: positive is received, negative is paid"),
    _number("utility", "The value of the energy; a type 1 appliance books it as it finishes"),
    _number("cost", "Fuel or wear; for the substation, the wholesale cost of what it delivered"),
    _number("penalty", "β times the renewable shortfall, paid to the operator"),
    _number("profit", "payment + utility - cost - penalty"),
)
_RETAIL = (
    _number("bill", "What an aggregator's customers paid it: the tariff on active energy, or else -payment"),
    _number("margin", "bill + payment: the part of `profit` that the aggregator keeps; 0 with no tariff"),
)

SLOTS = Table(
    "slots",
    "slot",
    (
        _SLOT,
        _text("status", "`cleared`, `limits_violated` or `not_converged`"),
        _count("rounds", "Rounds, with trial steps"),
        *_TRAFFIC[:2],
        _number("seconds", "Wall-clock time"),
        _number("imbalance_kw", "Cleared supply less demand and losses"),
        _number("voltage_min_pu", "The lowest voltage in the market's network model"),
        _number("voltage_max_pu", "The highest"),
        _text("time", "The slot's start, as HH:MM; from 24 hours after slot 0, as `HH:MM day 2` and so on"),
        _number("imbalance_kvar", "The reactive imbalance"),
        _number("losses_kw", "Losses in the market's network model; shunts alone under `linear`"),
        _flag("ac_solved", "False: the delivered power has no AC flow; `ac_` columns are of a part of it"),
        _number("ac_voltage_min_pu", "The lowest voltage in the AC flow of what was delivered"),
        _number("ac_voltage_max_pu", "The highest"),
        _number("ac_loading_max_percent", "The highest loading in that flow; empty if no branch is rated"),
        _number("ac_losses_kw", "Its losses, in branches and shunts"),
        _count("ac_buses_outside", "Buses more than 1e-4 p.u. outside their band in that flow"),
        _count("ac_branches_overloaded", "Branches more than 0.1% over their rating in that flow"),
        _count("silent_agents", "Agents that did not answer the last signal"),
        _TRAFFIC[2],
        _count("ray_calls", "Calls between Ray actors; one may carry many messages"),
        _number("phase_voltage_min_pu", "The lowest limited phase as delivered; empty if phases are unknown"),
        _number("phase_voltage_max_pu", "The highest"),
        _number("phase_loading_max_percent", "The fullest conductor's current over its rating"),
        _count("phases_outside", "Phases more than 1e-4 p.u. outside their band"),
        _count("phase_branches_overloaded", "Branches with a conductor more than 0.1% over its rating"),
        _number("phase_excess_pu", "How far the worst phase is outside its band; 0 if none is"),
        _number("unbalance_max_percent", "The highest voltage unbalance factor"),
        _flag("phases_unsolved", "The phases have no power flow at the delivered power"),
        _number("substation_excess_kw", "Delivered power beyond its limits; 0 within the balance tolerance"),
        _number("substation_excess_kvar", "The same for reactive power"),
        _flag("delivered_outside", "The delivered power broke a limit or has no flow, on any known phase"),
        _flag("controls_hunting", "A regulator or capacitor found no rest, and was held"),
        _text("timestamp", "The slot's start in ISO 8601 with its offset; empty where the run has no date"),
    ),
)
ROUNDS = Table(
    "rounds",
    "round of a slot. Residuals are the worst over its window",
    (
        _SLOT,
        _count("round", "The round, from 1"),
        _number("imbalance_kw", "The active imbalance"),
        _number("imbalance_kvar", "The reactive imbalance"),
        _number("limit_error_kw", "The power that would have to move to meet a priced or broken limit"),
        _number("distance_per_mwh", "How far the agents' plans are from their anchors"),
        _number("price_error_per_mwh", "Under `ac`, prices against the marginal values at the offers' flow"),
        _number("voltage_change_pu", "The largest move of a voltage or an angle since the round before"),
        *_TRAFFIC,
    ),
)
PRICES = Table(
    "prices",
    "bus in a slot. In an unbalanced run it holds the mean over the bus's phases",
    (
        _SLOT,
        _BUS,
        _number("active_per_mwh", "λ, the sum of the four parts below"),
        _number("reactive_per_mvarh", "γ"),
        _number("voltage_pu", "The voltage in the market's network model"),
        _number("energy_per_mwh", "The part of λ that all buses share"),
        _number("loss_per_mwh", "The part due to marginal losses"),
        _number("voltage_per_mwh", "The part due to voltage limits"),
        _number("congestion_per_mwh", "The part due to branch ratings"),
        _number("ac_voltage_pu", "The voltage in the AC flow of what was delivered"),
    ),
)
PHASE_PRICES = Table(
    "phase_prices",
    "phase of a bus in a slot of an unbalanced run",
    (*PRICES.columns, _text("phase", "`a`, `b` or `c`; or `ab`, `bc` or `ca` where the bus has no earth")),
    since=2,
)
UNBALANCE = Table(
    "unbalance",
    "three-phase bus in a slot of an unbalanced run",
    (
        _SLOT,
        _BUS,
        _number("unbalance_percent", "The delivered voltage's negative sequence over its positive one"),
    ),
    since=2,
)
DISPATCH = Table(
    "dispatch",
    "agent in a slot",
    (
        _SLOT,
        _AGENT,
        _KIND,
        _BUS,
        _number(
            "p_kw", "The cleared power. Under `secure`, a renewable offer counts as what is expected of it"
        ),
        _number("q_kvar", "Its reactive power"),
        _number("delivered_p_kw", "What the meter showed; the substation covers shortfalls and AC losses"),
        _number("delivered_q_kvar", "Its reactive power"),
        _flag("silent", "The agent did not answer the last signal, and followed an earlier plan"),
        *_MONEY,
        _text("connection", "Its pairs, such as `a` or `ab+bc+ca`; empty in a balanced run"),
    ),
)
SETTLEMENT = Table(
    "settlement",
    "agent, summed over the run",
    (
        _AGENT,
        _KIND,
        _BUS,
        _number("energy_kwh", "Net energy delivered into the network"),
        _number("reactive_kvarh", "Net reactive energy"),
        *_MONEY,
        _number("deferred_kwh", "Left to be bought after the run: for waiting appliances, charge and heat"),
        _number("deferred_value", "The utility still to be booked for that, less its cost at planned prices"),
        *_RETAIL,
    ),
)
SURPLUS = Table(
    "surplus",
    "slot of the operator's account",
    (
        _SLOT,
        _number("collected", "What agents paid, with penalties"),
        _number("paid_out", "What agents received"),
        _number("surplus", "collected - paid_out, and also the sum of the five sources below"),
        _number(
            "energy", "From the energy part of prices: the cost of buying the losses, as a rule negative"
        ),
        _number("loss", "From the loss part"),
        _number("voltage", "From the voltage part"),
        _number("congestion", "From the congestion part"),
        _number("penalties", "From renewable shortfalls"),
    ),
)
VIOLATIONS = Table(
    "violations",
    "limit that a slot could not meet, even at the price cap",
    (
        _SLOT,
        _text(
            "kind", "`undervoltage`, `overvoltage`, `line`, `shortage`, `surplus`, `reactive` or `collapse`"
        ),
        _text("element", "The bus or branch"),
        _number("amount", "By how much"),
        _text("unit", "The unit of `amount`"),
        _text("message", "What failed, and what would help"),
        _text("phase", "In an unbalanced run, of the voltage or the conductor; `n` is a neutral"),
    ),
)
FLOWS = Table(
    "flows",
    "branch in a slot",
    (
        _SLOT,
        _BRANCH,
        _number("flow_kva", "Apparent power in the market's network model"),
        _number("ac_flow_kva", "In the AC flow of what was delivered"),
        _number(
            "ac_loading_percent", "That flow over the rating, or the fullest conductor's; empty if unrated"
        ),
    ),
)
CONTROLS = Table(
    "controls",
    "regulator or switched capacitor in a slot",
    (
        _SLOT,
        _text("device", "Its name"),
        _text("kind", "`regulator` or `capacitor`"),
        _count("position", "The tap; for a capacitor, 1 is on"),
    ),
)
RENEWABLES = Table(
    "renewables",
    "PV or wind unit in a slot",
    (
        _SLOT,
        _AGENT,
        _BUS,
        _number("lowest_kw", "The bottom of its uncertainty band"),
        _number("highest_kw", "The top"),
        _number("offer_kw", "The cleared offer"),
        _number("actual_kw", "What the weather allowed"),
        _number("delivered_kw", "The lesser of offer and actual"),
        _number("shortfall_kw", "offer - delivered"),
        _number("confidence", "Δ: the least confidence level that admits its plan for the slot's window"),
        _number("penalty_per_mwh", "β at its bus, the sum of the two parts below"),
        _number("curtailed_kw", "actual - delivered: what the weather allowed above the offer"),
        _number("risk_per_mwh", "The paper's part of β, from `market.risk_weight`"),
        _number(
            "security_per_mwh",
            "The part of β from limits that bind at the offers or at the bottom of the bands",
        ),
    ),
)
STORAGE = Table(
    "storage",
    "battery in a slot",
    (
        _SLOT,
        _AGENT,
        _BUS,
        _number("p_kw", "Positive discharges"),
        _number("stored_kwh", "The charge at the end of the slot"),
        _number("cycled_kw", "Mean power both charged and discharged, in turn; negative prices reward it"),
    ),
)
HOUSEHOLDS = Table(
    "households",
    "aggregator in a slot",
    (
        _SLOT,
        _AGENT,
        _BUS,
        _number("unmet_kwh", "Appliances' least energy that was lost to the run's end"),
        _number("indoor_c", "The mean indoor temperature; empty without heat pumps or air conditioners"),
        _number("comfort_miss_c", "How far the worst house was outside its comfort band"),
        _number("delay_cost", "What waiting cost type 1 appliances; `utility` is already net of it"),
        _number("tariff_per_mwh", "The retail tariff; empty where nodal prices are passed on"),
        *_RETAIL,
    ),
)
MESSAGES = Table(
    "messages",
    "phase, round, direction and kind of agent in a slot",
    (
        _SLOT,
        _text("phase", "`setup`, `rounds` or `settlement`"),
        _count("round", "The round; 0 outside the rounds"),
        _text("direction", "`to_agent` or `to_operator`"),
        _KIND,
        _count("sent", "Messages sent, with retries"),
        _count("delivered", "First copies that arrived in time"),
        _count("lost", "Those that never arrived"),
        _count("late", "Those that arrived after the round had ended"),
        _count("repeated", "Those that arrived behind another copy. The four fates add up to `sent`"),
        _count("bytes", "The encoded size of all that were sent"),
    ),
)
BUSES = Table(
    "buses",
    "bus",
    (
        _BUS,
        _flag("slack", "The substation's bus"),
        _number("base_kv", "Its base voltage"),
        _number("voltage_min_pu", "Its lower limit; empty at the slack bus"),
        _number("voltage_max_pu", "Its upper limit"),
        _number("x", "Its first coordinate; empty where the source gives none"),
        _number("y", "The second coordinate"),
    ),
)
BRANCHES = Table(
    "branches",
    "closed line or transformer",
    (
        _BRANCH,
        _text("from_bus", "Its first bus"),
        _text("to_bus", "Its second bus"),
        _number("rating_kva", "Its rating; empty where there is none"),
        _flag("rating_is_current", "The rating limits current, and is the kVA that this carries at 1 p.u."),
    ),
)

TABLES = (
    SLOTS,
    ROUNDS,
    PRICES,
    DISPATCH,
    SETTLEMENT,
    SURPLUS,
    VIOLATIONS,
    FLOWS,
    CONTROLS,
    RENEWABLES,
    STORAGE,
    HOUSEHOLDS,
    MESSAGES,
    BUSES,
    BRANCHES,
    PHASE_PRICES,
    UNBALANCE,
)
SLOT_TABLES = tuple(table for table in TABLES if _SLOT in table.columns)
"""The tables that have rows for each slot."""


def reference() -> str:
    """The Markdown tables that end docs/reference/results.md."""
    return "\n".join(["## Tables\n", *map(_section, TABLES)])


def _section(table: Table) -> str:
    rows = "".join(f"| `{column.name}` | {column.meaning} |\n" for column in table.columns)
    return f"### {table.file}\n\nA row for each {table.row}.\n\n| Column | Meaning |\n| --- | --- |\n{rows}"
