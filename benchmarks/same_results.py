"""Show that a change alters no result: small runs, compared to the last bit with those kept before it.

    python -m benchmarks.same_results keep FOLDER      # before the change
    python -m benchmarks.same_results compare FOLDER   # after it

Each run's tables, summary and checkpoints count, apart from times. Last bits differ between machines and
versions of numpy, so nothing is stored with the project. It uses public names alone, which any commit has.
"""

import argparse
import json
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import pandas as pd

import feedermarket
from examples import custom_agent, rolling_agent

SMALL = {"horizon.slots": 4, "horizon.start": "11:00", "aggregators.households": 60}
BY_PHASE = {"feeder.phases": "unbalanced"}
ROLLING = {"horizon.slot_minutes": 30, "horizon.look_ahead_hours": 6}
BATTERY = {"bus": "675", "capacity_kwh": 400, "power_kw": 200}
BATTERIES = {"storage": [BATTERY, BATTERY | {"bus": "680", "inverter_kva": 220}]}
HEATING = {"aggregators.heat_pumps": {"ownership": 0.4}, "aggregators.outdoor_c": 2}
COOLING = {"aggregators.air_conditioners": {"ownership": 0.4}, "aggregators.outdoor_c": 33}
PV = {"generators.2": {"bus": "680", "renewable": {"kind": "pv", "capacity_kw": 2000, "inverter_kva": 1500}}}
WIND = {
    "generators.2": {"bus": "680", "renewable": {"kind": "wind", "capacity_kw": 900, "confidence_cap": 1}}
}
PEAK = {"by_hour": [50] * 11 + [-20, 40, 160] + [70] * 10}
LOAD = {"aggregators.extra": [{"bus": "675", "fixed_kw": 2500}]}
FULL_LINE = LOAD | {"feeder.ratings": [{"between": ["692", "675"], "rating_kva": 2400}]}
BAD_LINKS = {"loss": 0.2, "delay_ms": 20, "jitter_ms": 80, "outages": [{"agent": "aggregator-671"}]}

RUNS = {
    "devices": BATTERIES | HEATING | PV | {"substation.price_per_mwh": PEAK},
    "rolling": ROLLING | BATTERIES | COOLING | PV | {"substation.export_max_kw": 100},
    "by-phase": BY_PHASE | BATTERIES | PV | LOAD | {"feeder.voltage_pu": [1.0, 1.045]},
    "by-phase-rolling": BY_PHASE
    | ROLLING
    | HEATING
    | FULL_LINE
    | {"market.algorithm": "proximal", "horizon.slots": 2},
    "linear": FULL_LINE | WIND | {"feeder.model": "linear", "market.renewables": "offered"},
    "gradient": BATTERIES | {"market.algorithm": "gradient", "aggregators.utility": "quadratic"},
    "as-written": {"market.algorithm": "gradient_as_written", "market.round_limit": 20},
    "as-written-by-phase": BY_PHASE | {"market.algorithm": "gradient_as_written", "market.round_limit": 20},
    "tariff": ROLLING | HEATING | {"aggregators.tariff_per_mwh": PEAK, "aggregators.participation": 0.7},
    "links": LOAD | {"links": BAD_LINKS, "feeder.controls": "local", "feeder.voltage_pu": [1.0, 1.05]},
    "scarce": LOAD | {"substation.import_max_kw": 1500, "aggregators.demand_response": False},
    "regulators": {"feeder.source": "ieee34", "generators": [], "feeder.voltage_pu": [0.995, 1.03]},
    "cvxpy": {"market.solver": "cvxpy", "horizon.slots": 2, "storage": [BATTERY], "market.foresight": True},
    "own-agent": {},
    "own-rolling-agent": ROLLING,
}
AGENTS = {"own-agent": [custom_agent.PUMP], "own-rolling-agent": [rolling_agent.PUMP]}
TIMES = ("seconds", "sha256", "versions")


def record(name: str, folder: Path) -> None:
    """Run one case into `folder`, with a copy of the checkpoint that each slot leaves."""
    replace = Path.replace

    def keeping(draft: Path, target: Path) -> Path:
        if target.name == "state.bin":
            shutil.copy(draft, folder / f"state-{len(list(folder.glob('state-*')))}.bin")
        return replace(draft, target)

    scenario = feedermarket.load_scenario("ieee13", SMALL | RUNS[name])
    with mock.patch.object(Path, "replace", keeping):
        feedermarket.run(scenario, folder, agents=AGENTS.get(name, []), placement="inline", trace=True)


def contents(folder: Path) -> Iterator[tuple[str, object]]:
    for path in sorted(folder.iterdir()):
        if path.suffix == ".csv":
            table = pd.read_csv(path, dtype=str).drop(columns=list(TIMES), errors="ignore")
            yield path.name, table.to_csv()
        elif path.name == "summary.json":
            yield (
                path.name,
                {key: value for key, value in json.loads(path.read_text()).items() if key not in TIMES},
            )
        elif path.name == "scenario.yaml":
            yield path.name, path.read_text()
        elif path.suffix == ".bin":
            version, head, arrays = path.read_bytes()[:-4].split(b"\n", 2)
            index = json.loads(head)
            yield f"{path.name}: names", (version, index["facts"]["input"], index["arrays"])
            if any(group == "operator" for group, *_ in index["arrays"]):  # The last holds only totals.
                yield f"{path.name}: arrays", arrays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["keep", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("runs", nargs="*", help=f"some of: {', '.join(RUNS)}")
    options, differing = parser.parse_args(), 0
    logging.disable(logging.WARNING)
    for name in options.runs or RUNS:
        if options.action == "keep":
            record(name, options.folder / name)
            continue
        with tempfile.TemporaryDirectory() as scratch:
            record(name, Path(scratch))
            now, kept = dict(contents(Path(scratch))), dict(contents(options.folder / name))
        changed = sorted(part for part in now | kept if now.get(part) != kept.get(part))
        print(f"{name}: {', '.join(changed) or f'the same, in {len(kept)} parts'}", flush=True)
        differing += bool(changed)
    sys.exit(differing > 0)


if __name__ == "__main__":
    main()
