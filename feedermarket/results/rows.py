"""The rows that one slot adds to the result tables, as plain arrays that a checkpoint can store.

The `bus`, `agent` and `branch` columns hold indices here. Names, the slot number, and an agent's
kind and bus are added when the day is assembled.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket.agents.specs import GeneratorSpec, SubstationSpec
from feedermarket.dno.clearing import Clearing, Residuals
from feedermarket.messages.accounts import Columns
from feedermarket.messages.arrays import Floats, Ints
from feedermarket.messages.units import MINUTES_A_DAY
from feedermarket.results import settlement
from feedermarket.scenario.case import Case

if TYPE_CHECKING:
    from feedermarket.slot_records import SlotRecord

SlotRows = dict[str, Columns]

# A limit that binds is met only to the market's tolerance, and should not be counted as broken.
VOLTAGE_MARGIN_PU = 1e-4
LOADING_MARGIN_PERCENT = 0.1


def slot_rows(case: Case, record: "SlotRecord") -> SlotRows:
    dispatch, surplus = _settle(case, record)
    flows, rounds = _flows(case, record), _rounds(record)
    return {
        "slots": _one_row(_slot(case, record, rounds, flows["ac_loading_percent"])),
        "rounds": rounds,
        "prices": _prices(record),
        "dispatch": dispatch,
        "surplus": _one_row(surplus),
        "violations": _violations(record.clearing),
        "flows": flows,
        "controls": _controls(case, record.clearing),
        "renewables": _renewables(case, record),
        "storage": _storage(case, record),
        "households": _households(case, record),
        "messages": dict(record.traffic.accounts),
    }


def clock_time(case: Case, slot: int) -> str:
    """No two slots share one, since a chart would draw them as one slot."""
    days, elapsed = divmod(round(slot * case.horizon.slot_hours * 60), MINUTES_A_DAY)
    hour, minute = divmod((case.start_minute + elapsed) % MINUTES_A_DAY, 60)
    return f"{hour:02d}:{minute:02d}" + (f" day {days + 1}" if days else "")


def _one_row(values: dict[str, Any]) -> Columns:
    return {name: np.array([value]) for name, value in values.items()}


def _addresses(case: Case, kind: str) -> Ints:
    return np.flatnonzero([spec.kind == kind for spec in case.agents])


def _slot(case: Case, record: "SlotRecord", rounds: Columns, loading_percent: Floats) -> dict[str, Any]:
    clearing, delivery, buses = record.clearing, record.delivery, case.feeder.buses
    beyond_pu = np.maximum(
        buses.voltage_min_pu - delivery.voltage_pu, delivery.voltage_pu - buses.voltage_max_pu
    )
    return {
        "status": clearing.status,
        "rounds": len(clearing.rounds),
        "messages": rounds["messages"].sum(),
        "bytes": rounds["bytes"].sum(),
        "seconds": record.seconds,
        "imbalance_kw": clearing.imbalance_kw,
        "voltage_min_pu": clearing.voltage_pu[:, 0].min(),
        "voltage_max_pu": clearing.voltage_pu[:, 0].max(),
        "time": clock_time(case, clearing.slot),
        "imbalance_kvar": clearing.imbalance_kvar,
        "losses_kw": clearing.losses_kw,
        "ac_solved": delivery.solved,
        "ac_voltage_min_pu": delivery.voltage_pu.min(),
        "ac_voltage_max_pu": delivery.voltage_pu.max(),
        "ac_loading_max_percent": np.fmax.reduce(loading_percent, initial=np.nan),
        "ac_losses_kw": delivery.losses_kw,
        "ac_buses_outside": (np.delete(beyond_pu, case.feeder.slack) > VOLTAGE_MARGIN_PU).sum(),
        "ac_branches_overloaded": (loading_percent > 100 + LOADING_MARGIN_PERCENT).sum(),
        "silent_agents": clearing.silent.sum(),
        "field_seconds": rounds["field_seconds"].sum(),
        "ray_calls": record.ray_calls,
    }


def _rounds(record: "SlotRecord") -> Columns:
    rounds, traffic = record.clearing.rounds, record.traffic
    return {
        "round": np.arange(1, len(rounds) + 1),
        **{f.name: np.array([getattr(each, f.name) for each in rounds], float) for f in fields(Residuals)},
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "field_seconds": traffic.field_seconds,
    }


def _prices(record: "SlotRecord") -> Columns:
    clearing = record.clearing
    parts = zip(settlement.PRICE_PARTS, clearing.components_per_mwh, strict=True)
    # Copies, so that a day of rows does not keep every slot's whole horizon in memory.
    return {
        "bus": np.arange(len(clearing.active_per_mwh)),
        "active_per_mwh": clearing.active_per_mwh[:, 0].copy(),
        "reactive_per_mvarh": clearing.reactive_per_mvarh[:, 0].copy(),
        "voltage_pu": clearing.voltage_pu[:, 0].copy(),
        **{f"{part}_per_mwh": values.copy() for part, values in parts},
        "ac_voltage_pu": record.delivery.voltage_pu.copy(),
    }


def _shortfall_kw(record: "SlotRecord") -> Floats:
    return record.books.renewable_offer_kw - record.books.renewable_delivered_kw


def _settle(case: Case, record: "SlotRecord") -> tuple[Columns, dict[str, float]]:
    clearing, buses, hours = record.clearing, case.buses, case.horizon.slot_hours
    p_kw, q_kvar = record.readings["p_kw"].copy(), record.readings["q_kvar"].copy()
    p_kw[0], q_kvar[0] = record.delivery.substation_kw, record.delivery.substation_kvar
    substation = case.agents[0]
    assert isinstance(substation, SubstationSpec)
    cost = record.books.cost.copy()
    cost[0] = settlement.wholesale_cost(substation.supply, clearing.slot, p_kw[0], hours)

    payment = settlement.payments(
        clearing.active_per_mwh[buses, 0], clearing.reactive_per_mvarh[buses, 0], p_kw, q_kvar, hours
    )
    payment_by_part = settlement.payments(
        clearing.components_per_mwh[:, buses], clearing.components_per_mvarh[:, buses], p_kw, q_kvar, hours
    )
    penalty = settlement.worth(clearing.penalty_per_mwh[buses, 0], _shortfall_kw(record), hours)
    dispatch = {
        "agent": np.arange(len(buses)),
        "p_kw": clearing.p_kw[:, 0].copy(),
        "q_kvar": clearing.q_kvar[:, 0].copy(),
        "delivered_p_kw": p_kw,
        "delivered_q_kvar": q_kvar,
        "silent": clearing.silent.copy(),
        "payment": payment,
        "utility": record.books.utility.copy(),
        "cost": cost,
        "penalty": penalty,
        "profit": payment + record.books.utility - cost - penalty,
    }
    return dispatch, settlement.operator_account(payment, penalty, payment_by_part)


def _violations(clearing: Clearing) -> Columns:
    types = {"kind": str, "element": str, "amount": float, "unit": str, "message": str}
    return {
        name: np.array([getattr(violation, name) for violation in clearing.violations], dtype)
        for name, dtype in types.items()
    }


def _flows(case: Case, record: "SlotRecord") -> Columns:
    rating_kva, ac_flow_kva = case.feeder.branches.rating_kva, record.delivery.flow_kva
    return {
        "branch": np.arange(len(rating_kva)),
        "flow_kva": record.clearing.flow_kva.copy(),
        "ac_flow_kva": ac_flow_kva.copy(),
        "ac_loading_percent": np.where(np.isfinite(rating_kva), 100 * ac_flow_kva / rating_kva, np.nan),
    }


def _controls(case: Case, clearing: Clearing) -> Columns:
    regulators, capacitors, positions = case.feeder.regulators, case.feeder.capacitors, clearing.positions
    return {
        "device": np.array(
            [device.name for device in regulators] + [device.name for device in capacitors], str
        ),
        "kind": np.array(["regulator"] * len(regulators) + ["capacitor"] * len(capacitors), str),
        "position": np.concatenate([positions.taps[:, 0], positions.capacitors_on[:, 0]]).astype(np.int64),
    }


def _renewables(case: Case, record: "SlotRecord") -> Columns:
    units = np.flatnonzero(
        [isinstance(spec, GeneratorSpec) and spec.renewable is not None for spec in case.agents]
    )
    books = record.books
    return {
        "agent": units,
        "lowest_kw": books.renewable_lowest_kw[units],
        "highest_kw": books.renewable_highest_kw[units],
        "offer_kw": books.renewable_offer_kw[units],
        "actual_kw": books.renewable_actual_kw[units],
        "delivered_kw": books.renewable_delivered_kw[units],
        "shortfall_kw": _shortfall_kw(record)[units],
        "confidence": books.confidence[units],
        "penalty_per_mwh": record.clearing.penalty_per_mwh[case.buses[units], 0],
    }


def _storage(case: Case, record: "SlotRecord") -> Columns:
    batteries = _addresses(case, "storage")
    return {
        "agent": batteries,
        "p_kw": record.readings["p_kw"][batteries],
        "stored_kwh": record.books.stored_kwh[batteries],
        "cycled_kw": record.books.storage_cycled_kw[batteries],
    }


def _households(case: Case, record: "SlotRecord") -> Columns:
    aggregators = _addresses(case, "aggregator")
    return {
        "agent": aggregators,
        "unmet_kwh": record.books.unmet_kwh[aggregators],
        "indoor_c": record.books.indoor_c[aggregators],
        "comfort_miss_c": record.books.comfort_miss_c[aggregators],
    }
