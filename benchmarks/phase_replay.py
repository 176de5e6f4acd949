"""Replay a saved unbalanced run in OpenDSS, and compare its tables with what OpenDSS finds.

    python -m benchmarks.phase_replay RUN_DIR MASTER.dss ["OPENDSS COMMAND"]...

The commands repeat what the scenario changes, such as "vsource.source.pu=1.02". OpenDSS compiles the master
by itself here, so pass only files that you trust.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

import feedermarket
from tests.helpers.opendss import Model, Pair, voltages_pu


def shares(agents: pd.DataFrame, prefix: str) -> dict[Pair, complex]:
    found: dict[Pair, complex] = defaultdict(complex)
    for agent in agents.to_dict("records"):
        phases = agent["connection"].split("+")
        for phase in phases:
            found[agent["bus"], phase] += complex(agent[f"{prefix}p_kw"], agent[f"{prefix}q_kvar"]) / len(
                phases
            )
    return found


def set_controls(controls: pd.DataFrame) -> None:
    banks = defaultdict(list)
    for control in controls.itertuples():
        if control.kind == "regulator":
            dss.RegControls.Name(control.device)
            dss.RegControls.TapNumber(int(control.position))
        else:
            banks[control.device.partition(" step ")[0]].append(int(control.position))
    for name, states in banks.items():
        dss.Commands([f"edit capacitor.{name} states={states}", f"close capacitor.{name} 1"])


def branch_figures(branch: str) -> tuple[float, float]:
    """The apparent power at the fuller end, summed over its conductors, and a line's loading in percent."""
    kva: dict[str, complex] = defaultdict(complex)
    for element in branch.split("+"):  # A bank of transformers is one branch.
        dss.Circuit.SetActiveElement(element)
        buses = dss.CktElement.BusNames()
        powers = np.array(dss.CktElement.Powers()).view(complex).reshape(len(buses), -1)
        for bus, power in zip(buses, powers.sum(axis=1), strict=True):
            kva[bus.partition(".")[0]] += power
    loading = 100 * max(dss.CktElement.CurrentsMagAng()[::2]) / dss.CktElement.NormalAmps()
    return max(map(abs, kva.values())), loading if branch.startswith("line.") else np.nan


def unbalance_percent(bus: str) -> float:
    dss.Circuit.SetActiveBus(bus)
    _, positive, negative = dss.Bus.SeqVoltages()
    return 100 * negative / positive


def account_errors(result: feedermarket.Result) -> dict[str, float]:
    """Only the agents whose pairs are all in phase_prices.csv can be checked against it."""
    rows = result.dispatch.assign(phase=result.dispatch.connection.str.split("+")).explode("phase")
    rows = rows.merge(result.phase_prices, how="left", on=["slot", "bus", "phase"])
    due = rows.active_per_mwh * rows.delivered_p_kw + rows.reactive_per_mvarh * rows.delivered_q_kvar
    error = rows.payment - due * result.summary["slot_hours"] / 1000
    surplus, sums = result.surplus.set_index("slot"), result.dispatch.groupby("slot")
    sources = surplus[["energy", "loss", "voltage", "congestion", "penalties"]].sum(axis=1)
    errors = error.groupby([rows.kind, rows.slot, rows.agent]).agg(lambda each: each.to_numpy().mean()).abs()
    return {
        "payment": errors.drop("substation").max(),
        "substation's payment, at the mean of its phases": errors["substation"].max(),
        "surplus against payments": (surplus.surplus + sums.payment.sum() - sums.penalty.sum()).abs().max(),
        "surplus against its sources": (surplus.surplus - sources).abs().max(),
    }


def replay(result: feedermarket.Result, model: Model) -> dict[str, float]:
    """The worst difference from OpenDSS of each figure, and how far a phase is outside its band.

    NaN means that there was nothing to compare.
    """
    dss.Commands([f"batchedit {kind}..* enabled=no" for kind in ("load", "generator", "pvsystem", "storage")])
    worst: dict[str, float] = defaultdict(lambda: np.nan)

    def note(name: str, error: np.ndarray | pd.Series | float) -> None:
        worst[name] = np.fmax.reduce(np.abs(np.ravel(error), dtype=float), initial=worst[name])

    for slot in result.slots.itertuples():
        dispatch, prices, flows, controls, unbalance = (
            getattr(result, name).query(f"slot == {slot.slot}")
            for name in ("dispatch", "phase_prices", "flows", "controls", "unbalance")
        )
        substation = dispatch[dispatch.kind == "substation"].iloc[0]
        band = result.buses.set_index("bus").loc[prices.bus]
        limited = band.voltage_min_pu.notna().to_numpy()
        set_controls(controls)
        for power, ac in (("", ""), ("delivered_", "ac_")):
            injections = shares(dispatch[dispatch.kind != "substation"], power)
            for pair, kva in injections.items():
                model.inject(pair, kva)
            source = model.solve()
            volts = voltages_pu(model.meter(list(zip(prices.bus, prices.phase, strict=True))))
            kva, loading = np.array([branch_figures(branch) for branch in flows.branch]).T
            outside = np.fmax(band.voltage_min_pu - volts, volts - band.voltage_max_pu).clip(lower=0)
            note(f"{power or 'cleared '}outside the band, p.u.".replace("_", " "), outside)
            note(f"{ac}voltage_pu", prices[f"{ac}voltage_pu"] - volts)
            note(f"{ac}voltage_min_pu", getattr(slot, f"{ac}voltage_min_pu") - volts.min())
            note(f"{ac}voltage_max_pu", getattr(slot, f"{ac}voltage_max_pu") - volts.max())
            note(f"{ac}losses_kw", getattr(slot, f"{ac}losses_kw") - (source + sum(injections.values())).real)
            note(f"substation's {power}p_kw", substation[f"{power}p_kw"] - source.real)
            note(f"substation's {power}q_kvar", substation[f"{power}q_kvar"] - source.imag)
            note(f"{ac}flow_kva", flows[f"{ac}flow_kva"] - kva)
        factors = np.array([unbalance_percent(bus) for bus in unbalance.bus])
        note("ac_loading_percent of lines", flows.ac_loading_percent - loading)
        note("unbalance_percent", unbalance.unbalance_percent - factors)
        note("unbalance_max_percent", slot.unbalance_max_percent - factors.max())
        note("phase_voltage_min_pu", slot.phase_voltage_min_pu - volts[limited].min())
        note("phase_voltage_max_pu", slot.phase_voltage_max_pu - volts[limited].max())
        note("phases_outside", slot.phases_outside - (outside > 1e-4).sum())
    return worst | account_errors(result)


if __name__ == "__main__":
    run = feedermarket.load_result(sys.argv[1])
    print(run.status)
    for figure, difference in replay(run, Model(Path(sys.argv[2]), sys.argv[3:])).items():
        print(f"| {figure} | {difference:.1e} |")
