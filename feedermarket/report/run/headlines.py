"""What a reader must see first: the run's size and its main figures."""

from collections.abc import Callable

from feedermarket.messages.units import KW_PER_MW
from feedermarket.report.page import Figure, number
from feedermarket.report.run.by_slot import delivered_kw
from feedermarket.results import Result
from feedermarket.results.breaches import outside_detail
from feedermarket.results.by_phase import is_unbalanced, nodal_prices
from feedermarket.results.phrases import counted


def subtitle(result: Result) -> str:
    summary = result.summary
    model = "AC" if summary["model"] == "ac" else summary["model"]
    return " · ".join(
        [
            counted(summary["buses"], "bus", "buses"),
            counted(summary["agents"], "agent"),
            counted(summary.get("households", 0), "household"),
            f"{counted(summary['slots'], 'slot')} of {summary['slot_hours'] * 60:g} min",
            f"{'unbalanced ' if is_unbalanced(result) else ''}{model} network model",
            f"{summary['algorithm']} algorithm",
            f"seed {summary['seed']}",
        ]
    )


def figures(result: Result, moment: Callable[[int], str] | None = None) -> list[Figure]:
    """`moment` names a slot where its `time` would not do."""
    summary, slots, prices = result.summary, result.slots, nodal_prices(result).active_per_mwh
    demand_kw = -delivered_kw(result, "aggregator")
    demand_mwh = demand_kw.sum() * summary["slot_hours"] / KW_PER_MW
    busiest = slots.slot.iloc[demand_kw.argmax()]
    peak = f"peak {number(demand_kw.max())} kW at {moment(busiest) if moment else slots.time[busiest]}"
    voltages = f"{slots.ac_voltage_min_pu.min():.3f}–{slots.ac_voltage_max_pu.max():.3f}"
    network = f"losses {number(slots.ac_losses_kw.sum() * summary['slot_hours'])} kWh"
    if len(result.unbalance):
        network += f", unbalance up to {slots.unbalance_max_percent.max():.1f}%"
    unbalanced = is_unbalanced(result)
    timing = f"{number(slots.seconds.sum(), 2)} s in all, {summary.get('placement', 'inline')}"
    megabytes = number(slots["bytes"].sum() / 1e6)
    return [
        Figure("Slots cleared", f"{summary['slots_cleared']:,} of {summary['slots']:,}", "", timing),
        Figure(
            "Delivered outside a limit",
            f"{slots.delivered_outside.sum():,} of {summary['slots']:,}",
            "slots",
            outside_detail(result) or "voltages, lines and the substation",
        ),
        Figure(
            "Mean price",
            number(prices.mean()),
            "per MWh",
            f"{number(prices.min())} to {number(prices.max())}" + (" over all phases" if unbalanced else ""),
        ),
        Figure("Demand", number(demand_mwh), "MWh", peak),
        Figure("Delivered phase voltages" if unbalanced else "Delivered voltage", voltages, "p.u.", network),
        Figure(
            "Rounds a slot",
            f"{slots.rounds.median():,g}",
            "median",
            f"worst {slots.rounds.max():,}",
        ),
        Figure("Messages", f"{slots.messages.sum():,}", "", f"{megabytes} MB"),
    ]
