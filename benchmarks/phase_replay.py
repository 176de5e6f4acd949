"""Replay a saved unbalanced run in OpenDSS, and compare its tables with what OpenDSS finds.

    python benchmarks/phase_replay.py RUN_DIR MASTER.dss ["OPENDSS COMMAND"]...

The commands repeat what the scenario changes, such as "vsource.source.pu=1.02". OpenDSS compiles the master
by itself here, so pass only files that you trust.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss

import feedermarket

Pair = tuple[str, str]
"""A bus, and a phase such as `a` or `bc`."""
NEUTRAL = 4


class Model:
    """A model in OpenDSS, with its controls off and its loads at constant power. One exists at a time."""

    def __init__(self, master: Path, commands: Iterable[str] = ()) -> None:
        dss.Basic.AllowChangeDir(False)
        dss.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{master.resolve()}"', *commands])
        dss.Command("batchedit load..* model=1 vminpu=0.2 vlowpu=0.1 vmaxpu=3")
        dss.Commands(["set controlmode=off maxiterations=500 tolerance=1e-10", "solve"])
        self.base_volts = {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            self.base_volts[bus] = 1000 * dss.Bus.kVBase()
        self._nodes = set(dss.Circuit.AllNodeNames())
        self._loads: dict[Pair, str] = {}

    def ends(self, pair: Pair) -> list[int]:
        numbers = ["abc".index(letter) + 1 for letter in pair[1]]
        return [*numbers, NEUTRAL if f"{pair[0]}.{NEUTRAL}" in self._nodes else 0][:2]

    def base(self, pair: Pair) -> float:
        return self.base_volts[pair[0]] * (1 if len(pair[1]) == 1 else 3**0.5)

    def inject(self, pair: Pair, kva: complex) -> None:
        if pair not in self._loads:
            self._loads[pair] = f"load.injection{len(self._loads)}"
            nodes = "{}.{}.{}".format(pair[0], *self.ends(pair))
            dss.Command(
                f"new {self._loads[pair]} phases=1 bus1={nodes} kv={self.base(pair) / 1000} "
                "model=1 vminpu=0.2 vlowpu=0.1 vmaxpu=3 status=fixed"
            )
        dss.Command(f"edit {self._loads[pair]} kw={-kva.real:.15g} kvar={-kva.imag:.15g}")

    def solve(self) -> complex:
        """The power that the source gives at its bus, in kVA."""
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError("OpenDSS did not converge")
        return -complex(*dss.Circuit.TotalPower())

    def meter(self, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
        """The pairs' places among the nodes, where -1 is earth, and their base voltages."""
        places = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        ends = [[places[f"{pair[0]}.{node}"] if node else -1 for node in self.ends(pair)] for pair in pairs]
        return np.array(ends), np.array([self.base(pair) for pair in pairs])


def voltages_pu(meter: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    ends, bases = meter
    volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
    return np.abs(volts[ends[:, 0]] - volts[ends[:, 1]]) / bases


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
