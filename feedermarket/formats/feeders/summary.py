"""A feeder and its nominal power flow, for people and for scripts."""

from collections.abc import Iterator

import numpy as np

from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.nominal import NominalFlow
from feedermarket.formats.feeders.agreement import by_name, losses_kw
from feedermarket.formats.feeders.devices import device_lines
from feedermarket.formats.feeders.imported import listed


def figures(feeder: Feeder, flow: NominalFlow) -> dict[str, object]:
    return {
        "load_kw": float(feeder.buses.load_kw.sum()),
        "losses_kw": losses_kw(feeder, flow),
        "voltage_pu": by_name(feeder, flow.voltage_pu),
    }


def describe(feeder: Feeder, flow: NominalFlow) -> Iterator[str]:
    buses, branches = feeder.buses, feeder.branches
    loops = len(branches.name) - feeder.size + 1
    levels = listed(f"{kv:.4g}" for kv in np.unique(buses.base_kv)[::-1])
    rows = {
        "Buses": f"{feeder.size:,} at {levels} kV, {np.isfinite(buses.x).sum():,} with coordinates",
        "Branches": f"{len(branches.name):,}, {np.isfinite(branches.rating_kva).sum():,} with a rating; "
        + (f"loops: {loops:,}" if loops else "radial"),
        "Source": f"bus {buses.name[feeder.slack]} at {feeder.slack_voltage_pu:.4f} p.u.",
        "Load": f"{buses.load_kw.sum():,.1f} kW and {buses.load_kvar.sum():,.1f} kvar "
        f"at {np.count_nonzero(buses.load_kw):,} buses",
        "Shunts": f"{buses.shunt_kvar.sum():z,.1f} kvar fixed, "
        f"{sum(one.kvar for one in feeder.capacitors):,.1f} kvar switched",
        "Regulators": listed(one.name for one in feeder.regulators) or "none",
        "Phases": "known; see --phases unbalanced" if feeder.circuit else "not known",
    }
    yield f"Feeder {feeder.name}"
    yield from aligned(rows)
    yield from device_lines(feeder)
    if not flow.solved:
        return
    own_kw = losses_kw(feeder, flow)
    low, high = flow.voltage_pu.argmin(), flow.voltage_pu.argmax()
    rows = {
        "Supply": f"{flow.source_kw:,.1f} kW and {flow.source_kvar:,.1f} kvar",
        "Losses": f"{own_kw:,.2f} kW"
        + f", and {flow.losses_kw - own_kw:,.2f} kW in the source's impedance" * (own_kw != flow.losses_kw),
        "Voltage": f"{flow.voltage_pu[low]:.4f} p.u. at bus {buses.name[low]} "
        f"to {flow.voltage_pu[high]:.4f} at bus {buses.name[high]}",
    }
    if over := overloads(feeder, flow):
        rows["Overloaded"] = listed(over)
    yield "Balanced AC power flow at nominal load"
    yield from aligned(rows)


def overloads(feeder: Feeder, flow: NominalFlow) -> list[str]:
    """The branches beyond their ratings, the fullest first, each with its loading."""
    names, loading = feeder.branches.name, flow.loading
    return [f"{names[at]} ({loading[at]:.0%})" for at in np.argsort(-loading) if loading[at] > 1]


def aligned(rows: dict[str, str]) -> Iterator[str]:
    return (f"  {label:<12}{text}" for label, text in rows.items())
