"""What the balanced model hides: the same agents cleared on it, and phase by phase."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.agents.suppliers.units import cost_per_h
from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.unbalanced.branches import conductor_branches
from feedermarket.dno.states import EXPECTED_SHARE
from feedermarket.errors import refuse
from feedermarket.formats.feeders.equivalent.outline import homes
from feedermarket.messages.arrays import Floats, Ints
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
from feedermarket.results import Result
from feedermarket.results.delivered import phase_outside
from feedermarket.results.phase_check import CircuitPositions, PhaseReplay
from feedermarket.results.phrases import counted, number
from feedermarket.results.settlement import PRICE_PARTS
from feedermarket.scenario.building.naming import AgentList
from feedermarket.scenario.building.network import load_feeder, with_ratings
from feedermarket.scenario.case import Case
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Faults
from feedermarket.slot_records import SlotRecord
from feedermarket.studies.accounts import ROUNDING, accounts, welfare
from feedermarket.studies.context import StudyContext, StudyResult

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


@dataclass(frozen=True)
class BalancedTwin:
    case: Case
    home: Ints
    """By bus of the unbalanced case: the bus that stands for it here."""


def balanced_twin(scenario: Scenario, unbalanced: Case) -> BalancedTwin:
    """The very same agents and limits as an unbalanced case, on the balanced model of its feeder.

    Building the scenario as balanced would draw other households, and might widen the band otherwise.
    """
    section, faults = scenario.feeder.model_copy(update={"phases": "balanced"}), Faults(scenario.origin)
    feeder = load_feeder(section, None, faults)
    if feeder is None:
        raise faults.error()
    home = homes(feeder)
    # A rating on a branch that the balanced model lacks is no fault here, but one of the things it hides.
    feeder = with_ratings(feeder, section, AgentList(feeder, None, faults), faults)
    exact = unbalanced.feeder
    number = exact.bus_numbers()
    same = np.array([number.get(name, exact.slack) for name in feeder.buses.name])
    feeder = feeder.with_voltage_limits(exact.buses.voltage_min_pu[same], exact.buses.voltage_max_pu[same])
    places = np.append(feeder.slack, home[unbalanced.buses[1:]])
    feeder = replace(feeder, circuit=None)
    case = replace(unbalanced, feeder=feeder, buses=places, phases=None, connections=())
    return BalancedTwin(case, home)


@dataclass(frozen=True)
class Replay:
    """A finished run's power on an unbalanced network, with each agent on its own connection.

    Limits are judged on the cleared power, so that no renewable shortfall counts against a model.
    """

    slots: pd.DataFrame
    """The `phase_` columns of slots.csv, with `solved` and the delivered `losses_kw`."""
    phase_bus: Ints
    voltage_pu: Floats
    """Each phase's voltage in p.u., shape (slots, phases)."""
    loading: Floats
    """Each branch's current over its rating, shape (slots, branches)."""
    welfare: float
    """The welfare of the delivered power, with the substation covering this network's losses."""


def positions_of(day: Result) -> list[Positions]:
    """The positions in controls.csv, by slot."""
    slots, controls = len(day.slots), day.controls
    taps, switches = (
        controls.position[controls.kind == kind].to_numpy().reshape(slots, -1, 1)
        for kind in ("regulator", "capacitor")
    )
    return [Positions(taps[slot], switches[slot] > 0) for slot in range(slots)]


def replay(case: Case, day: Result, positions: list[Positions]) -> Replay:
    """Replay a run of the agents of `case`, with its circuit's controls at `positions`, by slot."""
    circuit = PhaseReplay(case.feeder, case.buses, case.connections)
    figures, flows, total = [], [], welfare(day)
    for slot, rows in day.dispatch.groupby("slot"):
        cleared, delivered = (
            circuit.flow(rows[[f"{stage}p_kw", f"{stage}q_kvar"]].to_numpy(), positions[slot])
            for stage in ("", "delivered_")
        )
        cost = case.horizon.slot_hours * cost_per_h(case.substation.supply, slot, delivered.substation_kw)
        total += rows.cost.iloc[0] - cost
        figures.append(
            {
                "slot": slot,
                "solved": cleared.solved and delivered.solved,
                **circuit.figures(cleared),
                "losses_kw": delivered.losses_kw,
            }
        )
        flows.append(cleared)
    return Replay(
        pd.DataFrame(figures),
        circuit.network.points.bus[: circuit.network.phase_count],
        np.array([flow.phase_voltage_pu for flow in flows]),
        np.array([flow.loading for flow in flows]),
        total,
    )


def _with_limits_widened(case: Case, to_hold: Replay) -> Case:
    """Each bus's band and each branch's rating grow just enough for the replayed day to keep them."""
    feeder, circuit = case.feeder, case.feeder.circuit
    assert circuit is not None
    lowest, highest = feeder.buses.voltage_min_pu.copy(), feeder.buses.voltage_max_pu.copy()
    np.minimum.at(lowest, to_hold.phase_bus, to_hold.voltage_pu.min(axis=0))
    np.maximum.at(highest, to_hold.phase_bus, to_hold.voltage_pu.max(axis=0))
    # The last entry is for conductors of no branch.
    overload = np.append(np.fmax.reduce(to_hold.loading, axis=0, initial=1.0), 1.0)
    rating_a = circuit.conductors.rating_a * overload[conductor_branches(feeder)]
    feeder = replace(
        feeder.with_voltage_limits(lowest, highest),
        circuit=replace(circuit, conductors=replace(circuit.conductors, rating_a=rating_a)),
    )
    return replace(case, feeder=feeder)


@dataclass(frozen=True)
class PhaseComparison:
    """One seed's run on the balanced model and phase by phase."""

    balanced: Result
    unbalanced: Result
    prices: pd.DataFrame
    """Each phase's prices, beside those of its balanced bus."""
    replays: dict[str, Replay]
    """The replays `balanced`, `unbalanced` and `same_taps`: the balanced run at the other's taps."""
    held_welfare: float
    """The welfare of the market by phase at the balanced day's taps, within limits that day keeps."""
    widened_welfare: float
    """The welfare of the market by phase at its own taps, within limits that the balanced day keeps."""


def compare(context: StudyContext, seed: int) -> PhaseComparison:
    case = context.case(seed)
    twin = balanced_twin(context.scenario, case)
    controls = CircuitPositions(twin.case.feeder, case.feeder, twin.home)
    windows, risky_kw = list[Positions](), list[Floats]()

    def keep(record: SlotRecord) -> None:
        windows.append(controls.at(record.clearing.positions.stacked()))
        risky_kw.append(record.clearing.risky_kw[:, 0].copy())

    balanced = context.day(f"balanced, seed {seed}", twin.case, may_violate=True, on_slot=keep)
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
    loose, widened = reduce(_with_limits_widened, states, case), unbalanced
    if any(map(_slots_outside, states)):
        widened = context.day(f"unbalanced with widened limits, seed {seed}", loose, may_violate=True)
    held = widened
    if len(unbalanced.controls):
        name = f"unbalanced at the balanced run's taps, seed {seed}"
        held = context.day(name, loose, may_violate=True, positions=windows)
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


def _price_gaps(prices: pd.DataFrame) -> pd.DataFrame:
    """The absolute distances of a phase's prices from the balanced ones, for each row of `prices`."""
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
    for name, gap in _price_gaps(compared.prices).items():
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


def _agent_accounts(compared: PhaseComparison) -> pd.DataFrame:
    dispatch, columns = compared.unbalanced.dispatch, ["energy_kwh", "payment", "profit"]
    who = dispatch.loc[dispatch.slot == 0, ["agent", "kind", "bus", "connection"]]
    balanced = accounts(compared.balanced)[columns].add_prefix("balanced_")
    return pd.concat([who, accounts(compared.unbalanced)[columns], balanced], axis=1)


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
    agents = _agent_accounts(first)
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
    bus = prices.bus[_price_gaps(prices).price_error.idxmax()]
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
