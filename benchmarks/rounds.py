"""Rounds a slot over several seeds, inline: the range of the days' medians, and the worst slot.

python -m benchmarks.rounds [SEEDS] [ALGORITHM SCENARIO...]
"""

import sys
import time

import numpy as np

from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from tests.helpers.random_days import clear_day

DEVICES = [
    "aggregators.heat_pumps={ownership: 0.3}",
    "aggregators.outdoor_c=3",
    "storage=[{bus: 76, capacity_kwh: 200, power_kw: 100}, {bus: 48, capacity_kwh: 1000, power_kw: 400}]",
]
ROWS = {
    "ieee123, linear": ("ieee123", ["feeder.model=linear"]),
    "ieee123, ac": ("ieee123", []),
    "ieee123-congested, linear": ("ieee123-congested", ["feeder.model=linear"]),
    "ieee123-congested, ac": ("ieee123-congested", []),
    "ieee123 with batteries and heat pumps, ac": ("ieee123", DEVICES),
    "ieee123, ac, proximal": ("ieee123", ["market.algorithm=proximal"]),
    "ieee123-congested, ac, proximal": ("ieee123-congested", ["market.algorithm=proximal"]),
}
BINDING_PER_MWH = 0.01


def main(seeds: int, algorithm: str, names: list[str]) -> None:
    chosen = {f"{name}, {algorithm}": (name, [f"market.algorithm={algorithm}"]) for name in names}
    for label, (name, settings) in (chosen or ROWS).items():
        rounds, seconds, binding, failed, imbalance = [], [], [], 0, 0.0
        for seed in range(1, seeds + 1):
            case = build_case(load_scenario(name, [*settings, f"seed={seed}"]))
            started = time.perf_counter()
            day = list(clear_day(case))
            seconds.append(time.perf_counter() - started)
            rounds.append([len(slot.rounds) for slot in day])
            binding.append(sum(np.abs(x.components_per_mwh[2:]).max(axis=1) > BINDING_PER_MWH for x in day))
            failed += sum(slot.status != "cleared" or slot.scarce.any() for slot in day)
            imbalance = max(imbalance, *(abs(slot.imbalance_kw) / case.rules.nominal_kw for slot in day))
        medians = np.median(rounds, axis=1)
        print(
            f"{label}: median {medians.min():g}-{medians.max():g}, worst {np.max(rounds)}, "
            f"day {np.median(seconds):.2f} s, imbalance {imbalance:.1e}, uncleared or scarce slots {failed}, "
            f"fewest slots with a priced voltage and line {np.min(binding, axis=0)}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10, "".join(sys.argv[2:3]), sys.argv[3:])
