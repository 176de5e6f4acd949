"""What the balanced model hides: the same agents cleared on it, and phase by phase."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from feedermarket.errors import refuse
from feedermarket.report.charts import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    TIME,
    Axis,
    Chart,
    band,
    bars,
    in_phase_order,
    limit,
    line,
    phase_colour,
)
from feedermarket.report.page import Figure, ReportSection, Sheet
from feedermarket.results.phrases import counted, number
from feedermarket.results.settlement import PRICE_PARTS
from feedermarket.studies.context import StudyContext, StudyResult
from feedermarket.studies.phase_comparison import (
    PhaseComparison,
    agent_accounts,
    compare,
    measures,
    price_gaps,
)

_DISPATCHES = {
    "balanced": ("Balanced", RED),
    "same_taps": ("Balanced, at the unbalanced run's taps", ORANGE),
    "unbalanced": ("Unbalanced", BLUE),
}
_LIMIT_MEASURES = {
    "slots_outside": "Slots with a phase outside a limit",
    "excess_pu": "Furthest outside the band (p.u.)",
    "loading_percent": "Fullest conductor (%)",
    "unbalance_percent": "Highest unbalance (%)",
    "losses_kwh": "Losses (kWh)",
}
_PRICE_MEASURES = {
    "price_error": "A phase's price from the balanced one",
    "phase_spread": "A phase's price from its bus's mean",
    "mean_shift": "A bus's mean from the balanced price",
    **{f"{part}_error": f"The {part} part from the balanced one" for part in PRICE_PARTS},
    "reactive_error": "A phase's reactive price from the balanced one (per Mvarh)",
}
_WELFARE_MEASURES = {
    "welfare_claimed": "Balanced, by its own account",
    "hidden_losses": "Less the cost of the losses that it does not see",
    "welfare_replayed": "Balanced, on the phases, with whatever limits it breaks",
    "gain_at_equal_limits": "Plus the gain from prices by phase, at the balanced run's taps and limits",
    "gain_from_own_taps": "Plus the gain from letting each phase's controls act",
    "cost_of_limits": "Less the cost of keeping the true limits",
    "welfare_unbalanced": "Unbalanced",
    "tap_effect": "For scale: what the unbalanced run's taps would add to the balanced run",
}


def prepare(context: StudyContext) -> None:
    """Refuse a feeder without phases, and make the context's cases unbalanced."""
    if (feeder := context.case().feeder).circuit is None:
        problem = f"the phases study needs the feeder's phases, and {feeder.no_circuit.problem}"
        raise refuse(context.scenario.origin.file, "feeder.source", problem, feeder.no_circuit.fix)
    if context.case().phases is None:
        context.override({"feeder.phases": "unbalanced", "feeder.model": "ac", "market.polygon_sides": None})
        context.case()


def study(context: StudyContext) -> StudyResult:
    # Only the first seed's days are kept, since those of a large feeder would fill the memory.
    first = compare(context, context.seeds[0])
    rows = [measures(first), *(measures(compare(context, seed)) for seed in context.seeds[1:])]
    by_seed = pd.DataFrame(rows, pd.Index(context.seeds, name="seed"), dtype=float)
    summary = pd.DataFrame({"mean": by_seed.mean(), "spread": by_seed.std()})
    agents = agent_accounts(first)
    slots = pd.concat([each.slots.assign(dispatch=name) for name, each in first.replays.items()])
    return StudyResult(
        figures=summary.to_dict("index"),
        tables={
            "summary": summary.reset_index(names="measure"),
            "seeds": by_seed.reset_index(),
            "slots": slots,
            "prices": first.prices,
            "agents": agents,
        },
        headlines=list(_headlines(summary, len(first.balanced.slots))),
        sections=[_limits(first, summary), _prices(first, summary, agents), _welfare(summary)],
        notes=list(_notes(by_seed, context)),
    )


def _headlines(summary: pd.DataFrame, slots: int) -> Iterator[Figure]:
    mean = summary["mean"]

    def money(label: str, name: str, detail: str) -> Figure:
        spread = f"± {number(summary.spread[name], 2)}" if np.isfinite(summary.spread[name]) else ""
        return Figure(label, number(mean[name]), spread, detail)

    reach = f"voltages by up to {mean.balanced_excess_pu:.4f} p.u."
    if np.isfinite(mean.balanced_loading_percent):
        reach += f", currents to {mean.balanced_loading_percent:.0f}%"
    yield Figure(
        "Balanced slots that break a phase's limit",
        f"{round(mean.balanced_slots_outside, 1):g} of {slots}",
        "",
        f"{reach}; {round(mean.unbalanced_slots_outside, 1):g} when cleared by phase",
    )
    yield Figure(
        "Worst error of a balanced price",
        number(mean.price_error_max_per_mwh),
        "per MWh",
        f"mean {number(mean.price_error_mean_per_mwh, 2)}",
    )
    yield money(
        "Welfare gained by pricing phases", "gain_at_equal_limits", "over the run, at equal limits and taps"
    )
    yield money("Cost of keeping the limits", "cost_of_limits", "which the balanced run does not pay")


def _notes(by_seed: pd.DataFrame, context: StudyContext) -> Iterator[str]:
    yield (
        "Both models clear the very same agents, with the same limits and AC losses. The balanced one has "
        f"each agent on its bus. Figures are means over {counted(len(by_seed), 'seed')}, and charts show "
        f"seed {context.seeds[0]}."
    )
    if by_seed.unbalanced_slots_outside.any():
        yield (
            "The market by phase cannot keep every limit either. Prices there reach the cap, and the cost of "
            "keeping the limits is that of coming as near as it can."
        )
    if by_seed.balanced_slots_unsolved.any():
        yield (
            "In some slots the balanced dispatch has no power flow on the phases. They count as outside a "
            "limit, and their voltages and losses come from a linear model."
        )


def _limits(first: PhaseComparison, summary: pd.DataFrame) -> ReportSection:
    times = first.balanced.slots.time.tolist()

    def chart(title: str, axis: str, column: str) -> Chart:
        traces = [
            line(label, times, first.replays[name].slots[column], colour)
            for name, (label, colour) in _DISPATCHES.items()
        ]
        rating = [limit("Rating", times, 100)] if column == "phase_loading_max_percent" else []
        return Chart(title, TIME, Axis(axis, options={"rangemode": "tozero"}), [*traces, *rating])

    charts = [chart("The phase furthest outside its band", "Distance (p.u.)", "phase_excess_pu")]
    if first.replays["balanced"].slots.phase_loading_max_percent.notna().any():
        charts.append(chart("The fullest conductor", "Current (% of rating)", "phase_loading_max_percent"))
    else:
        charts.append(chart("Losses", "Losses (kW)", "losses_kw"))
    rows = [
        {
            "Dispatch": label,
            **{text: summary["mean"][f"{name}_{key}"] for key, text in _LIMIT_MEASURES.items()},
        }
        for name, (label, _) in _DISPATCHES.items()
    ]
    lead = (
        "Each run's cleared power, on the unbalanced network with every agent on its own connection, and "
        "regulators and capacitors where that run had them. What remains at the unbalanced run's taps is due "
        "to the dispatch alone."
    )
    return ReportSection("Limits", [*charts, Sheet("The run on the phases", pd.DataFrame(rows))], lead)


def _prices(first: PhaseComparison, summary: pd.DataFrame, agents: pd.DataFrame) -> ReportSection:
    times, prices = first.balanced.slots.time.tolist(), first.prices
    error = (prices.active_per_mwh - prices.balanced_active_per_mwh).groupby(prices.slot)
    bus = prices.bus[price_gaps(prices).price_error.idxmax()]
    at_bus = prices[prices.bus == bus]
    worst = [
        line(f"Phase {phase}", times, at_bus.active_per_mwh[at_bus.phase == phase], phase_colour(phase))
        for phase in in_phase_order(at_bus.phase)
    ]
    worst.append(line("Balanced", times, at_bus.groupby("slot").balanced_active_per_mwh.first(), INK, "dash"))
    blocks: list[Chart | Sheet] = [
        Chart(
            "Each phase's price less the balanced one",
            TIME,
            Axis("Difference (per MWh)"),
            [
                *band("All phases", times, error.min(), error.max(), BLUE),
                line("Mean", times, error.mean(), BLUE),
            ],
        ),
        Chart(f"The worst bus, {bus}", TIME, Axis("Price (per MWh)"), worst),
    ]
    if len(homes := agents[agents.kind == "aggregator"]):
        bills = -homes.groupby("connection")[["balanced_payment", "payment"]].sum()
        traces = [
            bars("Balanced", bills.index, bills.balanced_payment, GREY),
            bars("Unbalanced", bills.index, bills.payment, BLUE),
        ]
        blocks.append(
            Chart(
                "Aggregators' bills",
                Axis("Connection (phases)", "category"),
                Axis("Bill for the run (currency)"),
                traces,
            )
        )
    rows = [
        (label, *summary["mean"].filter(regex=f"^{name}_(mean|max)_"))
        for name, label in _PRICE_MEASURES.items()
    ]
    frame = pd.DataFrame(rows, columns=["Distance (per MWh)", "Mean", "Worst"])
    blocks.append(Sheet("Over all phases and slots", frame, wide=False))
    lead = (
        "No single price at a bus can follow the distance of a phase from its bus's mean. The shift of that "
        "mean also holds the effect of other taps, and of other limits binding. On a lateral with one "
        "phase, the mean is that phase."
    )
    return ReportSection("Prices", blocks, lead)


def _welfare(summary: pd.DataFrame) -> ReportSection:
    frame = summary.loc[list(_WELFARE_MEASURES)].rename(index=_WELFARE_MEASURES)
    frame = frame.set_axis(["Currency", "±"], axis=1).dropna(axis=1).reset_index(names="Welfare")
    lead = (
        "A dispatch that breaks limits is cheaper than one that keeps them, so the two runs' welfare cannot "
        "be compared directly. Two more runs clear by phase, with each bus's band and each branch's rating "
        "widened just enough to hold the balanced run: one at its taps, and one with the controls acting. A "
        "difference within the market's tolerances is given as zero."
    )
    caption = "± is the standard deviation over the seeds. Both models have the same draws under a seed."
    return ReportSection("Welfare", [Sheet("From one to the other", frame, caption, decimals=2)], lead)
