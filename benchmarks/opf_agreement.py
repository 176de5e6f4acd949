"""The market's prices and voltages under `ac`, against PYPOWER's AC optimal power flow.

    python -m benchmarks.opf_agreement FOLDER [--trials 35] [--seed 0]

FOLDER holds MATPOWER feeders. One that has open ties is also tried with them closed. Each trial draws
generators, costs, a voltage band and line ratings for one slot at the feeder's own loads.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.helpers.pypower_opf import (
    compare,
    with_ties_closed,
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=35)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    arguments = parser.parse_args()
    if not (sources := sorted(arguments.folder.glob("*.m"))):
        parser.error(f"{arguments.folder} holds no .m file")
    results = []
    with tempfile.TemporaryDirectory() as folder:
        sources += [closed for source in sources for closed in with_ties_closed(source, Path(folder))]
        print(
            "seed feeder           status          rounds   active reactive  voltage  binding: voltage, line"
        )
        for seed in range(arguments.seed, arguments.seed + arguments.trials):
            source = sources[seed % len(sources)]
            print(f"{seed:4} {source.stem:16}", end=" ")
            if (result := compare(source, seed)) is None:
                print("PYPOWER did not converge")
                continue
            results.append(result)
            print(
                f"{result.status:15} {result.rounds:6} {result.active_per_mwh:8.1e} "
                f"{result.reactive_per_mvarh:8.1e} {result.voltage_pu:8.1e}  "
                f"{result.binding_voltages}, {result.binding_ratings}"
            )
    passed = sum(result.within_bounds for result in results)
    binding = sum(bool(result.binding_voltages or result.binding_ratings) for result in results)
    print(f"{passed} of {len(results)} trials are within bounds; a limit binds in {binding}.")
    for field in ("active_per_mwh", "reactive_per_mvarh", "voltage_pu", "rounds"):
        print(f"Worst {field}: {max((getattr(result, field) for result in results), default=np.nan):.3g}")
    return 0 if results and passed == len(results) else 1


if __name__ == "__main__":
    sys.exit(main())
