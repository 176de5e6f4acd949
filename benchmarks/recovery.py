"""Kill parts of a run, and compare its prices with those of a run that was left alone.

    python -m benchmarks.recovery [SCENARIO] [--kills 20] [--seed 0]

An agents' actor, the DNO's actor and a whole worker node are each killed once in mid-slot. Then the main
process is killed at random moments, and the run is resumed. All Ray nodes are on loopback.
"""

import argparse
import os
import random
import secrets
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

import feedermarket
from feedermarket.hosting.local_node import start_node
from tests.helpers.processes import descendants, kill, running, survivors, wait_for_slot

PRICE_TOLERANCE_PER_MWH = 1e-6
GRACE_S = 10.0
"""How long Ray's processes may outlive a main process that was killed."""


def finish(run: psutil.Popen, out: Path) -> feedermarket.Result:
    said = run.communicate()[0]
    if run.returncode not in (0, 3):
        raise RuntimeError(f"the run ended with status {run.returncode}:\n{said}")
    return feedermarket.load_result(out)


def compare(what: str, result: feedermarket.Result, clean: feedermarket.Result, left: int = 0) -> bool:
    error = (result.prices.active_per_mwh - clean.prices.active_per_mwh).abs().max()
    same_messages = result.messages.equals(clean.messages)
    print(
        f"{what:<32} price error {error:.1e}, {'same' if same_messages else 'OTHER'} messages, "
        f"{result.summary['restarts']} restarts, resumed at slot {result.summary['resumed_at_slot']}, "
        f"{left} processes left",
        flush=True,
    )
    return bool(error <= PRICE_TOLERANCE_PER_MWH and same_messages and not left)


def kill_actors(scenario: str, folder: Path, clean: feedermarket.Result) -> Iterator[bool]:
    for title in ("ray::AgentActor", "ray::DNOActor"):
        out = folder / title.removeprefix("ray::")
        with running(scenario, out, "--placement", "pooled") as run:
            wait_for_slot(run, out, 0)
            victim = descendants(run.pid, title)[0]
            wait_for_slot(run, out, len(clean.slots) // 3)
            victim.kill()
            result = finish(run, out)
        yield compare(f"{title} killed", result, clean) and result.summary["restarts"] > 0


def kill_node(scenario: str, folder: Path, clean: feedermarket.Result) -> bool:
    out = folder / "node"
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex())
    with (
        start_node(cores=1) as head,
        start_node(head.address, cores=1) as worker,
        running(scenario, out, "--placement", "pooled", "--address", head.address) as run,
    ):
        wait_for_slot(run, out, len(clean.slots) // 3)
        kill(descendants(worker.keeper_pid))
        result = finish(run, out)
    return compare("worker node killed", result, clean) and result.summary["restarts"] > 0


def kill_main(scenario: str, out: Path, clean: feedermarket.Result, after_s: float) -> bool:
    with running(scenario, out, "--placement", "pooled") as run:
        time.sleep(after_s)
        rays = descendants(run.pid)
        run.kill()
    left = survivors(rays, GRACE_S)
    kill(left)
    with running(scenario, out, "--placement", "pooled", "--resume") as run:
        return compare(f"main process killed at {after_s:.1f} s", finish(run, out), clean, len(left))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenario", nargs="?", default="ieee123")
    parser.add_argument("--kills", type=int, default=20, help="of the main process")
    parser.add_argument("--seed", type=int, default=0, help="of their moments")
    arguments = parser.parse_args()
    scenario, moments = arguments.scenario, random.Random(arguments.seed)
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), time.perf_counter()
        with running(scenario, folder / "clean", "--placement", "pooled") as run:
            run.wait()
            whole_s = time.perf_counter() - start
            clean = finish(run, folder / "clean")
        seconds = clean.summary["seconds"]
        print(
            f"Left alone: {whole_s:.1f} s in all, {seconds['startup']:.1f} s to start, "
            f"{seconds['market']:.1f} s for the market, {seconds['checkpoints']:.2f} s for checkpoints"
        )
        passed = [*kill_actors(scenario, folder, clean), kill_node(scenario, folder, clean)]
        for number in range(arguments.kills):
            passed.append(kill_main(scenario, folder / str(number), clean, moments.uniform(0, whole_s)))
    print(f"{sum(passed)} of {len(passed)} runs recovered.")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
