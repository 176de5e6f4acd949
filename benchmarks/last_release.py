"""This tree beside the last release: status, prices, rounds and time, inline.

python benchmarks/last_release.py [SCENARIO...] [--feeders FOLDER] [--slots N] [--commit C | --python PYTHON]

It exits with 1 if the release clears a slot, or finishes a run, and this tree does not.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "dc289c9"
MARKS = {
    ".m": rb"baseMVA",
    ".dss": rb"(?im)^\s*new\s+(object\s*=\s*)?\W?circuit\.",
    ".json": rb"pandapowerNet",
}
"""What a file that is a whole feeder holds."""
Run = dict[str, Any]


def install(commit: str, folder: Path) -> str:
    """The interpreter of a new environment that holds the commit."""
    python, source = folder / ("Scripts" if os.name == "nt" else "bin") / "python", folder / "source.tar"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(["git", "-C", ROOT, "archive", "--prefix=source/", "-o", source, commit], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", f"{source}[pandapower]"], check=True)
    return str(python)


def is_feeder(path: Path) -> bool:
    """Whether it is a MATPOWER case, an OpenDSS master file, a pandapower network or a folder of tables."""
    if path.is_dir():
        return (path / "buses.csv").is_file() and not (path.parent / "buses.csv").is_file()
    return bool((mark := MARKS.get(path.suffix.lower())) and re.search(mark, path.read_bytes()))


def run_here(scenario: str, slots: int) -> Run:
    """One run by this interpreter's feedermarket, through names that every release has."""
    import feedermarket

    loaded = feedermarket.load_scenario(scenario)
    if 0 < slots < loaded.horizon.slots:
        in_days = ["horizon.days=null"] * bool(getattr(loaded.horizon, "days", None))
        try:
            loaded = feedermarket.load_scenario(scenario, [*in_days, f"horizon.slots={slots}"])
        except feedermarket.InputError as error:
            print(f"{scenario} runs in full: {error}", file=sys.stderr)
    started = time.perf_counter()
    result = feedermarket.run(loaded, placement="inline")
    prices = result.prices
    return {
        "seconds": time.perf_counter() - started,
        "status": result.status,
        "cleared": [status == "cleared" for status in result.slots.status],
        "rounds": float(result.slots.rounds.median()),
        "prices": dict(
            zip(prices.slot.astype(str) + " " + prices.bus.astype(str), prices.active_per_mwh, strict=True)
        ),
    }


def run_with(python: str, scenario: str, slots: int, folder: Path, path: str = "") -> Run:
    """In a fresh process outside the clone, which imports from `path` first. A failure has only a status."""
    command = [python, Path(__file__).resolve(), scenario, f"--slots={slots}", "--worker"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    if done.returncode:
        print(f"{scenario} under {python}: {done.stderr.strip().rpartition(os.linesep)[2]}", file=sys.stderr)
        return {"status": "failed", "cleared": []}
    return dict(json.loads(done.stdout.splitlines()[-1]))


def is_worse(old: Run, new: Run) -> bool:
    if new["status"] == "failed":
        return bool(old["status"] != "failed")
    return any(was and not now for was, now in zip(old["cleared"], new["cleared"], strict=False))


def row(name: str, old: Run, new: Run) -> str:
    def both(key: str, form: str) -> str:
        return " / ".join(format(run[key], form) if key in run else "-" for run in (old, new))

    before, after = old.get("prices", {}), new.get("prices", {})
    changes = [abs(after[at] - before[at]) for at in before.keys() & after.keys()]
    prices = f"{sum(changes) / len(changes):.3f}, {max(changes):.3f}" if changes else "-"
    status = both("status", "") + " WORSE" * is_worse(old, new)
    return f"| {name} | {status} | {prices} | {both('rounds', 'g')} | {both('seconds', '.1f')} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help="bundled names or files (default: all that are bundled)")
    parser.add_argument("--feeders", type=Path, help="also run every feeder in this folder, with defaults")
    parser.add_argument("--only-feeders", action="store_true", help="leave out the bundled scenarios")
    parser.add_argument("--slots", type=int, default=0, help="run at most this many")
    parser.add_argument("--commit", default=LAST_RELEASE, help="the release to install")
    parser.add_argument("--python", help="an interpreter that already has the release")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        print(json.dumps(run_here(options.scenarios[0], options.slots)))
        return 0
    bundled = [] if options.only_feeders else sorted(path.stem for path in ROOT.glob("scenarios/*.yaml"))
    cases = {
        name: os.path.abspath(name) if os.path.isfile(name) else name for name in options.scenarios or bundled
    }
    feeders = sorted(filter(is_feeder, options.feeders.rglob("*"))) if options.feeders else []
    if options.feeders and not feeders:
        parser.error(f"there is no feeder in {options.feeders}")
    with tempfile.TemporaryDirectory() as temporary:
        folder, worse = Path(temporary), False
        for number, feeder in enumerate(feeders):
            (scenario := folder / f"{number}-{feeder.stem}.yaml").write_text(
                json.dumps({"feeder": {"source": str(feeder.resolve())}})
            )
            cases[str(feeder.relative_to(options.feeders))] = str(scenario)
        python = (
            os.path.abspath(options.python) if options.python else install(options.commit, folder / "release")
        )
        sides = (python, ""), (sys.executable, str(ROOT))
        for each, path in sides:  # The first run of an install compiles its kernels.
            if run_with(each, "ieee13", 1, folder, path)["status"] == "failed":
                return 2
        print("| Release / this tree | Status | Price change per MWh: mean, most | Median rounds | Seconds |")
        print("| --- | --- | --- | --- | --- |")
        for name, scenario in cases.items():
            old, new = (run_with(each, scenario, options.slots, folder, path) for each, path in sides)
            print(row(name, old, new), flush=True)
            worse |= is_worse(old, new)
    return int(worse)


if __name__ == "__main__":
    sys.exit(main())
