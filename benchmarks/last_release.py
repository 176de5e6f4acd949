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
from contextlib import suppress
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


def run_here(scenario: str, slots: int, *settings: str) -> Run:
    """One run by this interpreter's feedermarket, through names that every release has."""
    import feedermarket

    loaded = feedermarket.load_scenario(scenario, settings)
    if 0 < slots < loaded.horizon.slots:
        in_days = ["horizon.days=null"] * bool(getattr(loaded.horizon, "days", None))
        with suppress(feedermarket.InputError):  # Its series may fit only the whole run.
            loaded = feedermarket.load_scenario(scenario, [*settings, *in_days, f"horizon.slots={slots}"])
    started = time.perf_counter()
    result = feedermarket.run(loaded, placement="inline")
    seconds, prices = time.perf_counter() - started, result.prices
    places = prices.slot.astype(str) + " " + prices.bus.astype(str)
    return {
        "seconds": seconds,
        "status": result.status,
        "cleared": [status == "cleared" for status in result.slots.status],
        "rounds": float(result.slots.rounds.median()),
        "prices": dict(zip(places, prices.active_per_mwh, strict=True)),
    }


def work(scenarios: list[str], slots: int) -> None:
    """Print a line of JSON for each scenario, after small runs that load the compiled kernels."""
    run_here("ieee13", 2)
    with suppress(Exception):  # Release 1.0 knows no phases.
        run_here("ieee13", 2, "feeder.phases=unbalanced")
    for scenario in scenarios:
        try:
            run = run_here(scenario, slots)
        except Exception as error:
            print(f"{sys.executable} fails on {scenario}: {error}", file=sys.stderr)
            run = {"status": "failed", "cleared": []}
        print(json.dumps(run))


def run_with(python: str, scenarios: list[str], slots: int, folder: Path, path: str = "") -> list[Run]:
    """The runs of another interpreter, which starts in `folder` and imports from `path` first."""
    command = [python, str(Path(__file__).resolve()), *scenarios, f"--slots={slots}", "--worker"]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    return [json.loads(line) for line in printed.splitlines()]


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
        work(options.scenarios, options.slots)
        return 0
    bundled = [] if options.only_feeders else sorted(path.stem for path in ROOT.glob("scenarios/*.yaml"))
    cases = {
        name: os.path.abspath(name) if os.path.isfile(name) else name for name in options.scenarios or bundled
    }
    feeders = sorted(filter(is_feeder, options.feeders.rglob("*"))) if options.feeders else []
    if options.feeders and not feeders:
        parser.error(f"there is no feeder in {options.feeders}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for number, feeder in enumerate(feeders):
            (scenario := folder / f"{number}-{feeder.stem}.yaml").write_text(
                json.dumps({"feeder": {"source": str(feeder.resolve())}})
            )
            cases[str(feeder.relative_to(options.feeders))] = str(scenario)
        python = (
            os.path.abspath(options.python) if options.python else install(options.commit, folder / "release")
        )
        old = run_with(python, [*cases.values()], options.slots, folder)
        new = run_with(sys.executable, [*cases.values()], options.slots, folder, str(ROOT))
    print("| Release / this tree | Status | Price change per MWh: mean, most | Median rounds | Seconds |")
    print("| --- | --- | --- | --- | --- |", *map(row, cases, old, new), sep="\n")
    return int(any(map(is_worse, old, new)))


if __name__ == "__main__":
    sys.exit(main())
