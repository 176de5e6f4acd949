"""Random one-slot markets, phase by phase, against an optimal power flow that uses OpenDSS as its flow.

    python -m benchmarks.phase_opf_agreement [--cases 30] MASTER.dss...

The cases take turns between a small model of secondaries and the masters. In each, a voltage and a
conductor's current bind. SLSQP solves the reference on central differences of OpenDSS's solutions, and its
prices are central differences of the Lagrangian. OpenDSS compiles each master by itself here, so pass only
files that you trust.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from tests.helpers.phase_opf import (
    compare,
    prepare,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("masters", nargs="*", type=Path)
    parser.add_argument("--cases", type=int, default=30)
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        models = [prepare(master, Path(folder)) for master in [None, *arguments.masters]]
        for seed in range(arguments.cases):
            script, plain = models[seed % len(models)]
            rows.append({"model": script.stem.removeprefix("fixed-"), **compare(script, plain, seed)})
            if seed == 0:
                print(*rows[0], sep=" | ")
            cells = [f"{cell:.3g}" if isinstance(cell, float) else cell for cell in rows[-1].values()]
            print(*cells, sep=" | ", flush=True)
    errors = pd.DataFrame(rows).set_index("model").filter(regex="error|stationarity|rounds")
    print(errors.abs().groupby("model").max().to_string())


if __name__ == "__main__":
    main()
