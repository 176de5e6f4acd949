"""One slot of IEEE 123 beside distopf's linearised three-phase OPF, each judged by OpenDSS.

    python -m benchmarks.distopf_comparison IEEE123Master.dss PYTHON

PYTHON is the interpreter of another environment, with `pip install distopf`. Both import one script with
fixed taps and constant-power loads, and choose the reactive power of the same generators for least loss.
"""

import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import feedermarket
from benchmarks.phase_replay import shares
from tests.helpers.opendss import Model, Pair, voltages_pu
from tests.helpers.phase_opf import held_fixed

UNITS = [(bus, phase) for bus in ("48", "65", "76", "108") for phase in "abc"]
P_KW, Q_MAX_KVAR, BAND = 50, 100, [0.95, 1.06]
DISTOPF = """
import json, pathlib, sys, time
import distopf, pandas
script, units, p, q, band = json.loads(sys.argv[1])
for _ in range(2):
    started = time.perf_counter()
    case = distopf.create_case(pathlib.Path(script))
    ids = dict(zip(case.bus_data.name.astype(str), case.bus_data.id))
    each = {"p_{}": p, "q_{}": 0.0, "s_{}_max": 10 * q, "q_{}_max": q, "q_{}_min": -q}
    row = {key.format(phase): value for key, value in each.items() for phase in "abc"}
    row |= {"phases": "abc", "control_variable": "Q", "gen_shape": "", "s_base": 1e6}
    case.gen_data = pandas.DataFrame([{"id": ids[bus], "name": bus, **row} for bus in units])
    case.bus_data["v_min"], case.bus_data["v_max"] = band
    read = time.perf_counter()
    result = case.run_opf(objective="loss", control_variable="Q", wrapper="matrix")
    seconds = [time.perf_counter() - started, time.perf_counter() - read]
print(json.dumps([seconds, result.voltages.to_csv(), result.reactive_power_generation.to_csv()]))
"""


def judge(script: Path, injections: dict[Pair, complex], claimed: dict[Pair, float]) -> str:
    model = Model(script)
    for pair, kva in injections.items():
        model.inject(pair, kva)
    source_kw = model.solve().real
    errors = np.abs(voltages_pu(model.meter(list(claimed))) - list(claimed.values()))
    return f"voltage error {errors.max():.1e} p.u. (mean {errors.mean():.1e}), import {source_kw:.2f} kW"


def by_phase(table: str) -> dict[Pair, float]:
    cells = pd.read_csv(io.StringIO(table), dtype={"name": str}).set_index("name")[list("abc")]
    return cells.stack().dropna().to_dict()


def main(master: Path, python: str, folder: Path) -> None:
    script, path = folder / "feeder.dss", folder / "scenario.yaml"
    script.write_text(held_fixed(master) + "batchedit load..* model=1\n")
    unit = {"p_min_kw": P_KW, "p_max_kw": P_KW, "q_max_kvar": Q_MAX_KVAR, "cost_per_mwh": 0}
    scenario = {
        "horizon": {"slots": 1},
        "feeder": {"source": script.name, "phases": "unbalanced", "voltage_pu": BAND},
        "aggregators": {"households": 0, "fixed_load": "nominal"},
        "generators": [{"bus": bus, "connection": phase, "conventional": dict(unit)} for bus, phase in UNITS],
    }
    path.write_text(yaml.safe_dump(scenario))
    for _ in range(2):
        started = time.perf_counter()
        result = feedermarket.run(path, placement="inline")
        seconds = time.perf_counter() - started
    injections = shares(result.dispatch.query("kind == 'generator'"), "")
    claimed = result.phase_prices.set_index(["bus", "phase"]).voltage_pu.to_dict()
    print(f"feedermarket: {seconds:.2f} s, {result.slots.seconds.item():.2f} s to clear")
    print(judge(script, injections, claimed))

    arguments = [str(script), sorted({bus for bus, _ in UNITS}), P_KW / 1000, Q_MAX_KVAR / 1000, BAND]
    command = [python, "-c", DISTOPF, json.dumps(arguments)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, cwd=folder).stdout
    (seconds, solving), volts, mvar = json.loads(printed.splitlines()[-1])
    injections = {pair: complex(P_KW, 1000 * q) for pair, q in by_phase(mvar).items()}
    print(f"distopf: {seconds:.2f} s, {solving:.2f} s to solve")
    print(judge(script, injections, {pair: pu for pair, pu in by_phase(volts).items() if pair in claimed}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), sys.argv[2], Path(temporary))
