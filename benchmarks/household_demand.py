"""What households of the bundled catalogue use in a day: at flat prices, after a small change of price, and
beside BDEW's standard load profile H25.

pip install demandlib==0.2.2  # Only for the last table.
python -m benchmarks.household_demand
"""

from importlib.util import find_spec

import numpy as np
import pandas as pd

from feedermarket import load_scenario
from feedermarket.formats.series.slots import Season, SlotClock
from feedermarket.scenario.building.household import appliance_kinds, expected_demand_kw
from feedermarket.scenario.households.catalogue import load_catalogue
from tests.helpers.households import CLOCK, load_kw

PRICES_PER_MWH = (0, 30, 70, 150, 300, 1000)
CHANGES = ((13, 89), (13, 81), (19, 91))
"""An hour, and its price in a day at 90 per MWh."""
MONTHS: dict[Season, tuple[int, ...]] = {"spring": (3, 4, 5), "summer": (6, 7, 8), "winter": (12, 1, 2)}


def at_flat_prices() -> None:
    print("season", "nominal_kwh", "peak_kw", "peak_hour", *PRICES_PER_MWH, sep="\t")
    for season in MONTHS:
        nominal_kw = expected_demand_kw(appliance_kinds(load_catalogue(season).appliances, CLOCK), CLOCK)
        nominal = f"{nominal_kw.sum():.1f}", f"{nominal_kw.max():.2f}", CLOCK.edges_h[nominal_kw.argmax()]
        used = (load_kw(season, np.full(CLOCK.slots, price)).sum() for price in PRICES_PER_MWH)
        print(season, *nominal, *(f"{kwh:.1f}" for kwh in used), sep="\t")


def after_small_changes() -> None:
    week = load_scenario("ieee123-week").aggregators
    delays = {name: kind.model_dump(exclude_none=True) for name, kind in week.appliances.items()}
    print("\ndelay_costs", "participation", *(f"{price} at {hour}:00" for hour, price in CHANGES), sep="\t")
    for households in ((None, 1.0), (None, week.participation), (delays, 1.0), (delays, week.participation)):
        level_kw, rises = load_kw("spring", np.full(CLOCK.slots, 90.0), *households), []
        for hour, price in CHANGES:
            then = CLOCK.edges_h[:-1] == hour
            changed_kw = load_kw("spring", np.where(then, price, 90.0), *households)
            rises.append(f"{(changed_kw / level_kw)[then].item() - 1:+.0%}")
        print(households[0] is not None, households[1], *rises, sep="\t")


def beside_h25() -> None:
    """Both are the season's mean day by clock hour, over its own mean."""
    from demandlib.bdew import H25

    year_kw = pd.Series(H25(pd.date_range("2025-01-01", "2026-01-01", freq="15min", inclusive="left")))
    two_days = SlotClock(0, 48, 60)  # The second has the runs that pass midnight.
    print("\nseason", "profile", "peak_hour", "peak", "lowest", "0-6", "6-12", "12-17", "17-24", sep="\t")
    for season, months in MONTHS.items():
        ours = expected_demand_kw(appliance_kinds(load_catalogue(season).appliances, two_days), two_days)[24:]
        in_season = year_kw[year_kw.index.month.isin(months)]
        theirs = in_season.groupby(in_season.index.hour).mean().to_numpy()
        ours, theirs = ours / ours.mean(), theirs / theirs.mean()
        for name, shape in (("ours", ours), ("H25", theirs)):
            shares = (f"{share:.0%}" for share in np.add.reduceat(shape, [0, 6, 12, 17]) / 24)
            print(season, name, shape.argmax(), f"{shape.max():.2f}", f"{shape.min():.2f}", *shares, sep="\t")
        gap = ours - theirs
        worst = np.abs(gap).argmax()
        print(
            f"\tcorrelation {np.corrcoef(ours, theirs)[0, 1]:.2f}; {np.abs(gap).mean() / 2:.1%} of energy "
            f"is in other hours; worst at {worst}:00, by {gap[worst]:+.2f} of the mean"
        )


if __name__ == "__main__":
    at_flat_prices()
    after_small_changes()
    if find_spec("demandlib"):
        beside_h25()
    else:
        print("\nInstall demandlib to compare the daily shape with H25.")
