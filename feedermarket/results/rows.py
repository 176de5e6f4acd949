"""The rows that one slot adds to the result tables, as plain arrays that a checkpoint can store.

The `bus`, `agent` and `branch` columns hold indices here. Names, the slot number, and an agent's
kind and bus are added when the slots are assembled.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from feedermarket.agents.specs import AggregatorSpec
from feedermarket.agents.suppliers.units import cost_per_h
from feedermarket.dno.clearing import Clearing, Nodal
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.wire import Columns
from feedermarket.results import settlement
from feedermarket.scenario.case import Case

if TYPE_CHECKING:
    from feedermarket.slot_records import SlotRecord

SlotRows = dict[str, Columns]

# A limit that binds is met only to the market's tolerance, and should not be counted as broken.
VOLTAGE_MARGIN_PU = 1e-4
_LOADING_MARGIN_PERCENT = 0.1

DEFERRED = ("deferred_kwh", "deferred_value")
"""The columns of the settlement that the run's last slot states."""


def slot_rows(case: Case, record: "SlotRecord") -> SlotRows:
    dispatch, surplus = _settle(case, record)
    clearing, delivery, rounds = record.clearing, record.delivery, _rounds(record)
    return {
        "slots": _one_row(_slot(case, record, rounds)),
        "rounds": rounds,
        "prices": _prices(np.arange(case.feeder.size), clearing, delivery.voltage_pu),
        "dispatch": dispatch,
        "surplus": _one_row(surplus),
        "violations": _violations(clearing),
        "flows": _flows(record),
        "controls": _controls(case, clearing),
        "renewables": _renewables(case, record),
        "storage": _storage(case, record),
        "households": _households(case, record, dispatch),
        "messages": dict(record.traffic.accounts),
        **(_by_phase(case.phases, record) if case.phases else {}),
        **(_deferred(record) if clearing.slot == case.horizon.slots - 1 else {}),
    }


def _deferred(record: "SlotRecord") -> SlotRows:
    return {"settlement": {name: getattr(record.books, name).copy() for name in DEFERRED}}


def _one_row(values: dict[str, Any]) -> Columns:
    return {name: np.array([value]) for name, value in values.items()}


def _addresses(case: Case, kind: str) -> Ints:
    return np.flatnonzero([spec.kind == kind for spec in case.agents])


def phase_figures(
    voltage_pu: Floats, lowest: Floats, highest: Floats, loading: Floats, unbalance: Floats
) -> dict[str, Any]:
    """The `phase_` columns of one slot, from the phases that have limits."""
    return {
        "phase_voltage_min_pu": np.fmin.reduce(voltage_pu, initial=np.nan),
        "phase_voltage_max_pu": np.fmax.reduce(voltage_pu, initial=np.nan),
        "phase_loading_max_percent": 100 * np.fmax.reduce(loading, initial=np.nan),
        "phases_outside": _outside(voltage_pu, lowest, highest).sum(),
        "phase_branches_overloaded": _overloaded(loading),
        "phase_excess_pu": np.fmax.reduce(np.maximum(lowest - voltage_pu, voltage_pu - highest), initial=0.0),
        "unbalance_max_percent": 100 * np.fmax.reduce(unbalance, initial=np.nan),
    }


def _outside(voltage_pu: Floats, lowest: Floats, highest: Floats) -> Bools:
    return np.maximum(lowest - voltage_pu, voltage_pu - highest) > VOLTAGE_MARGIN_PU


def _overloaded(loading: Floats) -> int:
    return int((100 * loading > 100 + _LOADING_MARGIN_PERCENT).sum())


def _slot(case: Case, record: "SlotRecord", rounds: Columns) -> dict[str, Any]:
    clearing, delivery, buses = record.clearing, record.delivery, case.feeder.buses
    bus = np.arange(case.feeder.size)
    cleared_pu = clearing.voltage_pu[:, 0]
    delivered_pu = delivery.voltage_pu
    if case.phases:
        bus = case.phases.buses()
        cleared_pu = clearing.at_phases.voltage_pu[:, 0]
        delivered_pu = delivery.phase_voltage_pu
    limited = bus != case.feeder.slack
    band = delivered_pu[limited], buses.voltage_min_pu[bus[limited]], buses.voltage_max_pu[bus[limited]]
    return {
        **(phase_figures(*band, delivery.loading, delivery.unbalance) if case.phases else {}),
        "status": clearing.status,
        "rounds": len(clearing.rounds),
        "messages": rounds["messages"].sum(),
        "bytes": rounds["bytes"].sum(),
        "seconds": record.seconds,
        "imbalance_kw": clearing.imbalance_kw,
        "voltage_min_pu": cleared_pu.min(),
        "voltage_max_pu": cleared_pu.max(),
        "time": case.time_label(clearing.slot),
        "timestamp": case.timestamp(clearing.slot),
        "imbalance_kvar": clearing.imbalance_kvar,
        "losses_kw": clearing.losses_kw,
        "ac_solved": delivery.solved,
        "phases_unsolved": bool(case.phases) and not delivery.solved,
        "ac_voltage_min_pu": delivered_pu.min(),
        "ac_voltage_max_pu": delivered_pu.max(),
        "ac_loading_max_percent": 100 * np.fmax.reduce(delivery.loading, initial=np.nan),
        "ac_losses_kw": delivery.losses_kw,
        "ac_buses_outside": len(np.unique(bus[limited][_outside(*band)])),
        "ac_branches_overloaded": _overloaded(delivery.loading),
        "silent_agents": clearing.silent.sum(),
        "field_seconds": rounds["field_seconds"].sum(),
        "ray_calls": record.ray_calls,
        "controls_hunting": clearing.hunting,
    }


def _rounds(record: "SlotRecord") -> Columns:
    rounds, traffic = record.clearing.rounds, record.traffic
    return {
        "round": np.arange(1, len(rounds) + 1),
        "imbalance_kw": np.array([each.imbalance_kw for each in rounds], float),
        "imbalance_kvar": np.array([each.imbalance_kvar for each in rounds], float),
        "limit_error_kw": np.array([each.limit_error_kw for each in rounds], float),
        "distance_per_mwh": np.array([each.dual_residual_per_mwh for each in rounds], float),
        "price_error_per_mwh": np.array([each.price_error_per_mwh for each in rounds], float),
        "voltage_change_pu": np.array([each.voltage_change_pu for each in rounds], float),
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "field_seconds": traffic.field_seconds,
    }


def _by_phase(phases: Phases, record: "SlotRecord") -> SlotRows:
    delivery = record.delivery
    prices = _prices(phases.buses(), record.clearing.at_phases, delivery.phase_voltage_pu)
    three_phase = np.flatnonzero(np.isfinite(delivery.unbalance))
    return {
        "phase_prices": prices,
        "unbalance": {"bus": three_phase, "unbalance_percent": 100 * delivery.unbalance[three_phase]},
    }


def _prices(buses: Ints, clearing: Nodal, delivered_pu: Floats) -> Columns:
    parts = zip(settlement.PRICE_PARTS, clearing.components_per_mwh, strict=True)
    # Copies, so that rows do not keep every slot's whole window in memory.
    return {
        "bus": buses,
        "active_per_mwh": clearing.active_per_mwh[:, 0].copy(),
        "reactive_per_mvarh": clearing.reactive_per_mvarh[:, 0].copy(),
        "voltage_pu": clearing.voltage_pu[:, 0].copy(),
        **{f"{part}_per_mwh": values.copy() for part, values in parts},
        "ac_voltage_pu": delivered_pu.copy(),
    }


def _shortfall_kw(record: "SlotRecord") -> Floats:
    return record.books.renewable_offer_kw - record.books.renewable_delivered_kw


def _settle(case: Case, record: "SlotRecord") -> tuple[Columns, dict[str, float]]:
    clearing, paid, hours = record.clearing, record.clearing.at_agents, case.horizon.slot_hours
    p_kw, q_kvar = record.readings["p_kw"].copy(), record.readings["q_kvar"].copy()
    p_kw[0], q_kvar[0] = record.delivery.substation_kw, record.delivery.substation_kvar
    cost = record.books.cost.copy()
    cost[0] = hours * cost_per_h(case.substation.supply, clearing.slot, p_kw[0])

    payment = settlement.payments(
        paid.active_per_mwh[:, 0], paid.reactive_per_mvarh[:, 0], p_kw, q_kvar, hours
    )
    payment_by_part = settlement.payments(
        paid.components_per_mwh, paid.components_per_mvarh, p_kw, q_kvar, hours
    )
    penalty = settlement.worth(paid.penalty_per_mwh[:, 0], _shortfall_kw(record), hours)
    dispatch = {
        "agent": np.arange(len(p_kw)),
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
    types = {"kind": str, "element": str, "amount": float, "unit": str, "message": str, "phase": str}
    return {
        name: np.array([getattr(violation, name) for violation in clearing.violations], dtype)
        for name, dtype in types.items()
    }


def _flows(record: "SlotRecord") -> Columns:
    ac_flow_kva = record.delivery.flow_kva
    return {
        "branch": np.arange(len(ac_flow_kva)),
        "flow_kva": record.clearing.flow_kva.copy(),
        "ac_flow_kva": ac_flow_kva.copy(),
        "ac_loading_percent": 100 * record.delivery.loading,
    }


def _controls(case: Case, clearing: Clearing) -> Columns:
    feeder, positions = case.feeder, clearing.positions
    circuit = feeder.circuit if case.phases else None
    regulators = [each.name for each in (circuit.tap_changers if circuit else feeder.regulators)]
    capacitors = [each.name for each in (circuit.capacitor_switches if circuit else feeder.capacitors)]
    return {
        "device": np.array(regulators + capacitors, str),
        "kind": np.array(["regulator"] * len(regulators) + ["capacitor"] * len(capacitors), str),
        "position": np.concatenate([positions.taps[:, 0], positions.capacitors_on[:, 0]]).astype(np.int64),
    }


def _renewables(case: Case, record: "SlotRecord") -> Columns:
    units = np.flatnonzero([spec.renewable is not None for spec in case.agents])
    books, paid = record.books, record.clearing.at_agents
    return {
        "agent": units,
        "lowest_kw": books.renewable_lowest_kw[units],
        "highest_kw": books.renewable_highest_kw[units],
        "offer_kw": books.renewable_offer_kw[units],
        "actual_kw": books.renewable_actual_kw[units],
        "delivered_kw": books.renewable_delivered_kw[units],
        "shortfall_kw": _shortfall_kw(record)[units],
        "confidence": books.confidence[units],
        "penalty_per_mwh": paid.penalty_per_mwh[units, 0],
        "risk_per_mwh": (paid.penalty_per_mwh[:, 0] - paid.security_per_mwh)[units],
        "security_per_mwh": paid.security_per_mwh[units],
    }


def _storage(case: Case, record: "SlotRecord") -> Columns:
    batteries = _addresses(case, "storage")
    return {
        "agent": batteries,
        "p_kw": record.readings["p_kw"][batteries],
        "stored_kwh": record.books.stored_kwh[batteries],
        "cycled_kw": record.books.storage_cycled_kw[batteries],
    }


def _tariff(spec: AggregatorSpec, slot: int) -> float:
    tariff = spec.tariff_per_mwh
    return np.nan if tariff is None else tariff[slot] if isinstance(tariff, np.ndarray) else tariff


def _households(case: Case, record: "SlotRecord", dispatch: Columns) -> Columns:
    aggregators, slot = _addresses(case, "aggregator"), record.clearing.slot
    tariff = np.array(
        [_tariff(spec, slot) for spec in case.agents if isinstance(spec, AggregatorSpec)], float
    )
    p_kw, payment = dispatch["delivered_p_kw"][aggregators], dispatch["payment"][aggregators]
    bill = settlement.bills(tariff, p_kw, payment, case.horizon.slot_hours)
    return {
        "agent": aggregators,
        "unmet_kwh": record.books.unmet_kwh[aggregators],
        "indoor_c": record.books.indoor_c[aggregators],
        "comfort_miss_c": record.books.comfort_miss_c[aggregators],
        "delay_cost": record.books.delay_cost[aggregators],
        "tariff_per_mwh": tariff,
        "bill": bill,
        "margin": bill + payment,
    }
