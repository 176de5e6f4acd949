"""Clear seeded random days, from slack to impossible, and count how their slots end.

python -m benchmarks.random_scenarios [--first 0] [--count 200] [--algorithm newton] [--unbalanced] [--ac]

It also counts the cleared slots of secure `ac` days whose delivered power breaks a limit, though every
renewable unit gave at least the bottom of its band. `--ac` makes every day such a day.
"""

import argparse
from collections import Counter

import numpy as np

from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.results.rows import slot_rows
from feedermarket.scenario.case import Case
from feedermarket.slot_loop import SlotLoop
from feedermarket.slot_records import SlotRecord
from tests.helpers.random_days import random_case, random_unbalanced_case


def delivered_excess(case: Case, record: SlotRecord) -> str:
    """What a secure slot's delivered power broke with every renewable unit inside its band, or nothing."""
    books, row = record.books, {name: column[0] for name, column in slot_rows(case, record)["slots"].items()}
    covered = case.rules.renewables == "secure" and case.rules.model == "ac" and row["status"] == "cleared"
    if not covered or (books.renewable_actual_kw < books.renewable_lowest_kw).any():
        return "not covered"
    supply, slot = case.substation.supply, record.clearing.slot
    p_kw = np.array([-1, 1]) * record.delivery.substation_kw
    beyond_kw = (p_kw - [-np.take(supply.p_min_kw, slot), np.take(supply.p_max_kw, slot)]).max()
    broken = {
        f"{row['ac_buses_outside']} buses": row["ac_buses_outside"],
        f"a branch at {row['ac_loading_max_percent']:.2f}%": row["ac_branches_overloaded"],
        f"the substation by {beyond_kw:.3g} kW": beyond_kw
        > case.rules.balance_tolerance * case.rules.nominal_kw,
    }
    return ", ".join(what for what, count in broken.items() if count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--algorithm", default="newton")
    parser.add_argument("--unbalanced", action="store_true")
    parser.add_argument("--ac", action="store_true")
    options = parser.parse_args()
    overrides = {"market.algorithm": options.algorithm}
    if options.ac:
        overrides |= {"feeder.model": "ac", "market.renewables": "secure"}
    endings: Counter[str] = Counter()
    rounds = []
    for seed in range(options.first, options.first + options.count):
        case = (random_unbalanced_case if options.unbalanced else random_case)(seed, **overrides)
        loop, day, counts = SlotLoop(case, InlineMarket(case)), Counter[str](), []
        while not loop.done:
            record = loop.step()
            counts.append(len(record.clearing.rounds))
            day.update([record.clearing.status, *["hunting"] * record.clearing.hunting])
            if (excess := delivered_excess(case, record)) != "not covered":
                day["delivered outside" if excess else "delivered inside"] += 1
                if excess:
                    print(f"  slot {record.clearing.slot} delivered outside: {excess}")
        endings += day
        rounds += counts
        print(seed, case.feeder.name, case.rules.model, dict(day), "worst", max(counts), flush=True)
    print(
        dict(endings),
        "rounds: median",
        np.median(rounds),
        "99%",
        np.quantile(rounds, 0.99),
        "worst",
        max(rounds),
    )


if __name__ == "__main__":
    main()
