"""One seed's day on the balanced model and phase by phase, and the measures of their difference."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.dno.clearing import Clearing, Positions
from feedermarket.dno.states import EXPECTED_SHARE
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.messages.arrays import Floats
from feedermarket.results import Result
from feedermarket.results.delivered import phase_outside
from feedermarket.results.phase_check import CircuitControls
from feedermarket.results.settlement import PRICE_PARTS
from feedermarket.studies.accounts import accounts, welfare
from feedermarket.studies.balanced_twin import BalancedTwin, balanced_twin
from feedermarket.studies.context import StudyContext
from feedermarket.studies.percentages import ROUNDING
from feedermarket.studies.replay import Replay, positions_of, replay, with_limits_widened


@dataclass(frozen=True)
class PhaseComparison:
    """Of one seed."""

    balanced: Result
    unbalanced: Result
    prices: pd.DataFrame
    """Each phase's prices, beside those of its balanced bus."""
    replays: dict[str, Replay]
    """`balanced`; `same_taps`, which is that day at the unbalanced one's taps; and `unbalanced`."""
    held_welfare: float
    """The welfare of the market by phase at the balanced day's taps, within limits that this day keeps."""
    widened_welfare: float
    """The welfare of the market by phase at its own taps, within the same limits."""


def compare(context: StudyContext, seed: int) -> PhaseComparison:
    case = context.case(seed)
    twin = balanced_twin(context.scenario, case)
    controls = CircuitControls(twin.case.feeder, case.feeder, twin.home)
    windows, risky_kw = list[Positions](), list[Floats]()

    def recording(market: InlineMarket, slot: int) -> Clearing:
        clearing = market.clear(slot)
        windows.append(controls.at(clearing.positions.stacked()))
        risky_kw.append(clearing.risky_kw[:, 0].copy())
        return clearing

    def holding(market: InlineMarket, slot: int) -> Clearing:
        market.operator.fixed_positions = windows[slot]
        return market.clear(slot)

    balanced = context.day(f"balanced, seed {seed}", twin.case, may_violate=True, clear=recording)
    unbalanced = context.day(f"unbalanced, seed {seed}", case, may_violate=True)
    own_taps = [controls.at(each.stacked()) for each in positions_of(balanced)]
    replays = {
        "balanced": replay(case, balanced, own_taps),
        "same_taps": replay(case, balanced, positions_of(unbalanced)),
        "unbalanced": replay(case, unbalanced, positions_of(unbalanced)),
    }
    states = [replays["balanced"]]
    if case.rules.renewables == "secure" and np.any(risky_kw):
        for share in 0.0, 1.0:  # The market by phase must also hold the low and the high state.
            change_kw = np.concatenate(risky_kw) * (share / EXPECTED_SHARE - 1)
            outer = balanced.dispatch.assign(p_kw=balanced.dispatch.p_kw + change_kw)
            states.append(replay(case, replace(balanced, dispatch=outer), own_taps))
    loose, widened = reduce(with_limits_widened, states, case), unbalanced
    if any(map(_slots_outside, states)):
        widened = context.day(f"unbalanced with widened limits, seed {seed}", loose, may_violate=True)
    held = widened
    if len(unbalanced.controls):
        name = f"unbalanced at the balanced run's taps, seed {seed}"
        held = context.day(name, loose, may_violate=True, clear=holding)
    prices = _paired_prices(twin, balanced, unbalanced)
    return PhaseComparison(balanced, unbalanced, prices, replays, welfare(held), welfare(widened))


def _slots_outside(replayed: Replay) -> int:
    slots = replayed.slots
    return int(phase_outside(slots.assign(phases_unsolved=~slots.solved)).sum())


def _paired_prices(twin: BalancedTwin, balanced: Result, unbalanced: Result) -> pd.DataFrame:
    columns = ["active_per_mwh", "reactive_per_mvarh", *(f"{part}_per_mwh" for part in PRICE_PARTS)]
    phases = unbalanced.phase_prices[["slot", "bus", "phase", *columns]]
    home = twin.home[pd.Index(unbalanced.buses.bus).get_indexer(phases.bus)]
    at_home = balanced.prices[columns].iloc[phases.slot.to_numpy() * len(balanced.buses) + home]
    return pd.concat([phases, at_home.add_prefix("balanced_").reset_index(drop=True)], axis=1)


def price_gaps(prices: pd.DataFrame) -> pd.DataFrame:
    """Absolute distances, for each row of `prices`."""
    bus_mean = prices.groupby(["slot", "bus"]).active_per_mwh.transform("mean")
    gaps = {
        "price_error": prices.active_per_mwh - prices.balanced_active_per_mwh,
        "phase_spread": prices.active_per_mwh - bus_mean,
        "mean_shift": bus_mean - prices.balanced_active_per_mwh,
        **{
            f"{part}_error": prices[f"{part}_per_mwh"] - prices[f"balanced_{part}_per_mwh"]
            for part in PRICE_PARTS
        },
        "reactive_error": prices.reactive_per_mvarh - prices.balanced_reactive_per_mvarh,
    }
    return pd.DataFrame(gaps).abs()


def measures(compared: PhaseComparison) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, replayed in compared.replays.items():
        slots = replayed.slots
        found |= {
            f"{name}_slots_outside": _slots_outside(replayed),
            f"{name}_slots_unsolved": (~slots.solved).sum(),
            f"{name}_excess_pu": slots.phase_excess_pu.max(),
            f"{name}_loading_percent": slots.phase_loading_max_percent.max(),
            f"{name}_unbalance_percent": slots.unbalance_max_percent.max(),
            f"{name}_losses_kwh": slots.losses_kw.sum() * compared.balanced.summary["slot_hours"],
        }
    for name, gap in price_gaps(compared.prices).items():
        unit = "per_mvarh" if name == "reactive_error" else "per_mwh"
        found |= {f"{name}_mean_{unit}": gap.mean(), f"{name}_max_{unit}": gap.max()}
    claimed, exact = welfare(compared.balanced), welfare(compared.unbalanced)
    replayed_welfare = compared.replays["balanced"].welfare
    slots, dispatch = compared.balanced.slots, compared.balanced.dispatch
    paid = dispatch.payment[dispatch.slot.isin(slots.slot[slots.status == "cleared"])].clip(upper=0)
    undecided = -ROUNDING * paid.sum()

    def difference(one: float, other: float) -> float:
        return 0.0 if abs(one - other) < undecided else one - other

    return found | {
        "welfare_claimed": claimed,
        "hidden_losses": difference(claimed, replayed_welfare),
        "welfare_replayed": replayed_welfare,
        "gain_at_equal_limits": difference(compared.held_welfare, replayed_welfare),
        "gain_from_own_taps": difference(compared.widened_welfare, compared.held_welfare),
        "cost_of_limits": difference(compared.widened_welfare, exact),
        "welfare_unbalanced": exact,
        "tap_effect": difference(compared.replays["same_taps"].welfare, replayed_welfare),
    }


def agent_accounts(compared: PhaseComparison) -> pd.DataFrame:
    dispatch, columns = compared.unbalanced.dispatch, ["energy_kwh", "payment", "profit"]
    who = dispatch.loc[dispatch.slot == 0, ["agent", "kind", "bus", "connection"]]
    balanced = accounts(compared.balanced)[columns].add_prefix("balanced_")
    return pd.concat([who, accounts(compared.unbalanced)[columns], balanced], axis=1)
