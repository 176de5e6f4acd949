"""Time the whole command, from Python's start to its end, side by side for several installs.

    python benchmarks/whole_run.py OLD/bin/python NEW/bin/python [--scenario ieee123] [--warm 5] [--cold 1]

Install each with plain `pip install`, so that all have their bytecode. They take turns. A cold run has an
empty cache of kernels, as the first after installing has. Ratios are of medians, to the first install's.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path


def seconds(python: str, scenario: str, cache: Path) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": ""}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [os.path.abspath(python), "-m", "feedermarket", "run", scenario]
        subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pythons", nargs="+", help="the Python of each install")
    parser.add_argument("--scenario", default="ieee123", help="a bundled name, or an absolute path")
    parser.add_argument("--warm", type=int, default=5, help="runs of each install")
    parser.add_argument("--cold", type=int, default=1, help="runs of each install, at least one")
    arguments = parser.parse_args()
    cold = range(max(arguments.cold, 1))
    with tempfile.TemporaryDirectory() as caches:
        for kind, turns in (("cold", cold), ("warm", [0] * arguments.warm)):
            times: dict[str, list[float]] = {}
            for turn in turns:
                for number, python in enumerate(arguments.pythons):
                    cache = Path(caches, f"{number}-{turn}")
                    times.setdefault(python, []).append(seconds(python, arguments.scenario, cache))
            for python, each in times.items():
                median = statistics.median(each)
                ratio = median / statistics.median(times[arguments.pythons[0]])
                print(f"{kind}  {median:5.1f} s ({min(each):.1f} to {max(each):.1f})  {ratio:.2f}  {python}")


if __name__ == "__main__":
    main()
