"""What a look-ahead of 24 hours, and its graded steps, cost in welfare over a week of IEEE 13.

python -m benchmarks.look_ahead
"""

from dataclasses import replace
from typing import Any

from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.messages.horizon import Horizon
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import load_scenario
from feedermarket.slot_loop import SlotLoop

DEVICES = {
    "aggregators": {"heat_pumps": {"ownership": 0.1}, "outdoor_c": 5, "households": 30},
    "storage": [{"bus": "675", "capacity_kwh": 200, "power_kw": 100, "initial_kwh": 100}],
}


def week(**horizon: Any) -> Case:
    return build_case(
        load_scenario("ieee13", DEVICES | {"horizon": {"days": 7, "look_ahead_hours": 24} | horizon})
    )


def welfare_and_cost(case: Case) -> tuple[float, float]:
    """With what is deferred past the end."""
    loop, utility, cost = SlotLoop(case, InlineMarket(case)), 0.0, 0.0
    while not loop.done:
        record = loop.step()
        assert record.clearing.status == "cleared"
        dispatch = loop.rows.pop()["dispatch"]
        utility, cost = utility + dispatch["utility"].sum(), cost + dispatch["cost"].sum()
    return utility - cost + record.books.deferred_value.sum(), cost


def main() -> None:
    hourly = week()
    # The same agents, since a run with no look-ahead draws other appliances after its first day.
    to_the_end = replace(hourly, horizon=Horizon(hourly.horizon.slots, hourly.horizon.slot_hours))
    pairs = {
        "24 hours ahead against to the end": (hourly, to_the_end),
        "graded against even steps": (week(slot_minutes=15), week(slot_minutes=15, graded_steps=False)),
    }
    for label, cases in pairs.items():
        (welfare, _), (base, cost) = map(welfare_and_cost, cases)
        shares = f"{(welfare - base) / abs(base):+.3%} of welfare, {(welfare - base) / cost:+.3%} of cost"
        print(f"{label}: {welfare:.2f} and {base:.2f}, {shares}", flush=True)


if __name__ == "__main__":
    main()
