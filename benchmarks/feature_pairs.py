"""Run random combinations of features on tiny feeders, and print each law that one breaks.

python -m benchmarks.feature_pairs [--cases 300] [--seed 0] [--out DIR]

The cases take the seeds from `--seed` upwards. `--out` keeps each one's scenario, feeder and results in a new
folder there. The exit code is 1 if a law is broken.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.helpers.features import random_combination
from tests.helpers.laws import Breach, check


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    endings: Counter[str] = Counter()
    broken: dict[str, list[int]] = {}
    for seed in range(options.seed, options.seed + options.cases):
        combination = random_combination(seed)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                day, breaches = check(combination, (options.out or Path(scratch)) / str(seed))
                endings.update(day.slots.status)
            except Exception as error:  # One crash must not hide the other cases.
                breaches = [Breach("runs", f"{type(error).__name__}: {error}")]
        for law in dict(breaches):
            broken.setdefault(law, []).append(seed)
        if breaches:
            print(f"Seed {seed}: {combination}")
            print(*(f"  {law}: {detail}" for law, detail in breaches), sep="\n")
            print(f"  python -m benchmarks.feature_pairs --cases 1 --seed {seed} --out DIR", flush=True)
    print(f"{options.cases} cases, with slots {dict(endings)}")
    for law, seeds in broken.items():
        print(f"{law}: broken in {len(seeds)}, seeds {seeds}")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
