"""The algorithms on the run's first slot, the only one that all of them enter in the same state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from feedermarket.central.problem import CentralSolution, solve_central
from feedermarket.central.verify import LEAST_PRICE_PER_MWH, price_error, welfare_gap
from feedermarket.dno.clearing import Positions, Snapshot
from feedermarket.dno.pricing.catalogue import ABLATIONS
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.messages.arrays import Floats
from feedermarket.report.charts import Axis, Chart, colour_at, line
from feedermarket.report.page import Figure, ReportSection, Sheet
from feedermarket.results.phrases import counted
from feedermarket.scenario.building.network import scaled
from feedermarket.scenario.case import Case
from feedermarket.slot_records import SlotRecord
from feedermarket.studies.context import StudyContext, StudyResult, bus_named, households_of, vary_rules

ALGORITHMS = ("newton", "proximal", "gradient")
FLAWED = ("gradient_as_written", *ABLATIONS)
"""The algorithms whose failure is a finding. Each has one start, and at most `FLAWED_ROUNDS` rounds."""
FLAWED_ROUNDS = 500
MOST_HOUSEHOLDS = 2000
"""About what the central solve takes in a minute. A larger scenario is scaled down to this."""
RANDOM_STARTS = 4

_PAPER_LINES = (("14", "11"), ("70", "71"), ("34", "13"), ("72", "76"))
_PAPER_BUSES = ("19", "38", "76", "30")
_ROUND = Axis("Round (count)", "log")
_ROUNDS_DRAWN = 300
_LEAST_DRAWN = 1e-10
"""A log axis has no zero."""
_HEADINGS = {
    "algorithm": "Algorithm",
    "start": "Start",
    "status": "Status",
    "rounds": "Rounds",
    "messages": "Messages",
    "bytes": "Bytes",
    "imbalance_kw": "Imbalance (kW)",
    "imbalance_kvar": "Imbalance (kvar)",
    "price_error": "Price error (share)",
    "welfare_gap": "Welfare gap (share)",
    "controls_differing": "Control positions that differ",
}


@dataclass(frozen=True)
class Attempt:
    """One algorithm's first slot. Start 0 is the market's own opening prices, and the others are random."""

    algorithm: str
    start: int
    record: SlotRecord
    snapshots: Sequence[Snapshot]
    welfare_gap: float
    price_error: float


def study(context: StudyContext) -> StudyResult:
    case, notes = context.case(), []
    if (households := households_of(case)) > MOST_HOUSEHOLDS:
        case = scaled_copy(case, MOST_HOUSEHOLDS / households)
        notes.append(
            f"The algorithms are compared on a copy with {households_of(case):,} of the {households:,} "
            "households, so that the central problem can be solved. It has the same buses and agents, with "
            "every power and admittance scaled alike."
        )
    attempts, central = _attempts(context, case)
    if central.optimum is None:
        reference, against = attempts[0].snapshots[-1].active_per_mwh, "the last prices of newton"
        notes.append(f"{central.note} Distances are measured from {against} instead.")
    else:
        reference, against = central.optimum.active_per_mwh[:, 0], "the central solution"
        notes += filter(None, [central.note])

    summary = pd.DataFrame([_outcome(attempt, attempts[0].record.clearing.positions) for attempt in attempts])
    if summary.controls_differing.any():
        notes.append(
            "The reference has the taps and capacitors of newton's start 0. An attempt that set some of them "
            "otherwise cleared another network, and its errors include that difference."
        )
    rounds = pd.concat([_path(attempt, reference, case) for attempt in attempts], ignore_index=True)
    own_start = summary[summary.start == 0]
    lead = (
        f"The first slot, with {counted(households_of(case), 'household')}, against {against}. Start 0 is "
        "each algorithm's own opening, and the others are random prices. gradient is the paper's "
        "Algorithm 1 with its repairs, and gradient_as_written has none. Each other form of it lacks the "
        f"one repair that its name tells, and is stopped after {FLAWED_ROUNDS:,} rounds."
    )
    caption = "Imbalance, price error and welfare gap are the last round's, over the whole plan."
    return StudyResult(
        figures={
            "households": households_of(case),
            "scaled_down": households > MOST_HOUSEHOLDS,
            "central": {"status": central.status, "seconds": central.seconds},
            "attempts": summary.to_dict("records"),
        },
        tables={"summary": summary, "rounds": rounds},
        headlines=[
            Figure(
                f"Rounds under {row.algorithm}",
                f"{row.rounds:,}",
                "",
                f"first slot: {row.status.replace('_', ' ')}",
            )
            for row in own_start[own_start.algorithm.isin(ALGORITHMS)].itertuples()
        ],
        sections=[
            ReportSection(
                "Algorithms",
                [
                    *_charts(_thinned(rounds)),
                    Sheet("Every attempt", summary.rename(columns=_HEADINGS), caption),
                ],
                lead,
            )
        ],
        notes=notes,
    )


def _attempts(context: StudyContext, case: Case) -> tuple[list[Attempt], CentralSolution]:
    attempts, central = [], None
    for algorithm in (*ALGORITHMS, *FLAWED):
        limit: int | None
        if algorithm in FLAWED:
            starts, limit = 1, FLAWED_ROUNDS
        else:  # A round limit in the scenario was chosen for the scenario's own algorithm.
            starts = 1 + RANDOM_STARTS
            limit = case.rules.round_limit if algorithm == case.rules.algorithm else None
        for start in range(starts):
            context.progress(algorithm, start, starts)
            varied = vary_rules(case, algorithm=algorithm, round_limit=limit, start_seed=start or None)
            market, snapshots = InlineMarket(varied), list[Snapshot]()
            clearing = market.clear(0, snapshots.append)
            central = central or solve_central(
                varied, market.host, 0, clearing.positions, context.time_limit_s, near=clearing
            )
            gap = error = np.nan
            if central.optimum is not None:
                gap = welfare_gap(varied, market.host, clearing, central.optimum)
                error = price_error(clearing, central.optimum)
            attempts.append(Attempt(algorithm, start, market.close(clearing), snapshots, gap, error))
            context.record(f"{algorithm}, start {start}", [clearing.status], may_fail=algorithm in FLAWED)
        context.progress(algorithm, starts, starts)
    assert central is not None
    return attempts, central


def _outcome(attempt: Attempt, reference: Positions) -> dict[str, object]:
    clearing, traffic = attempt.record.clearing, attempt.record.traffic
    return {
        "algorithm": attempt.algorithm,
        "start": attempt.start,
        "status": clearing.status,
        "rounds": len(clearing.rounds),
        "messages": traffic.messages.sum(),
        "bytes": traffic.bytes.sum(),
        "imbalance_kw": clearing.rounds[-1].imbalance_kw,
        "imbalance_kvar": clearing.rounds[-1].imbalance_kvar,
        "price_error": attempt.price_error,
        "welfare_gap": attempt.welfare_gap,
        "controls_differing": np.count_nonzero(clearing.positions.taps != reference.taps)
        + np.count_nonzero(clearing.positions.capacitors_on != reference.capacitors_on),
    }


def _path(attempt: Attempt, reference_per_mwh: Floats, case: Case) -> pd.DataFrame:
    traffic, snapshots = attempt.record.traffic, attempt.snapshots
    level = max(np.nanmean(np.abs(reference_per_mwh)), LEAST_PRICE_PER_MWH)
    names = case.feeder.buses.name
    lines, buses = _watched(case)
    return pd.DataFrame(
        {
            "algorithm": attempt.algorithm,
            "start": attempt.start,
            "round": np.arange(1, len(snapshots) + 1),
            "messages": traffic.messages.cumsum(),
            "bytes": traffic.bytes.cumsum(),
            "price_error": [
                np.nanmax(np.abs(each.active_per_mwh - reference_per_mwh)) / level for each in snapshots
            ],
            "imbalance_kw": [each.imbalance_kw for each in attempt.record.clearing.rounds],
            **{
                f"angle_deg {names[a]} - {names[b]}": np.degrees(
                    [s.angle_rad[a] - s.angle_rad[b] for s in snapshots]
                )
                for a, b in lines
            },
            **{f"voltage_pu {names[bus]}": [each.voltage_pu[bus] for each in snapshots] for bus in buses},
        }
    )


def _watched(case: Case) -> tuple[list[tuple[int, int]], list[int]]:
    """The paper's lines and buses where the feeder has them, else the longest lines that end at an agent."""
    found = {name: bus_named(case, name) for name in (*sum(_PAPER_LINES, ()), *_PAPER_BUSES)}
    at = {name: bus for name, bus in found.items() if bus is not None}
    if len(at) == len(found):
        return [(at[a], at[b]) for a, b in _PAPER_LINES], [at[name] for name in _PAPER_BUSES]
    branches = case.feeder.branches
    feeding = np.flatnonzero(np.isin(branches.end, case.buses))
    chosen = feeding[np.argsort(-np.abs(branches.x_pu[feeding]))[: len(_PAPER_LINES)]]
    return [(branches.start[k], branches.end[k]) for k in chosen], [branches.end[k] for k in chosen]


def _thinned(rounds: pd.DataFrame) -> pd.DataFrame:
    """The rounds to draw, the last among them. Late ones would crowd together on a log axis."""
    drawn = np.geomspace(1, rounds["round"].max(), _ROUNDS_DRAWN).round()
    last = rounds.groupby(["algorithm", "start"])["round"].transform("max")
    return rounds[rounds["round"].isin(drawn) | (rounds["round"] == last)]


def _charts(rounds: pd.DataFrame) -> list[Chart]:
    is_ablation = rounds.algorithm.isin(ABLATIONS)
    races = {f"Start {start}": attempts for start, attempts in rounds[~is_ablation].groupby("start")}
    races["Without a repair"] = rounds[is_ablation | (rounds.algorithm == "gradient") & (rounds.start == 0)]

    def race(title: str, x: str, x_axis: Axis, y: str, y_title: str, caption: str = "") -> Chart:
        views = {
            view: [
                line(algorithm, rows[x], rows[y].clip(lower=_LEAST_DRAWN), colour_at(rank))
                for rank, (algorithm, rows) in enumerate(attempts.groupby("algorithm", sort=False))
            ]
            for view, attempts in races.items()
        }
        return Chart(title, x_axis, Axis(y_title, "log"), views, caption)

    def from_every_start(prefix: str, subject: str) -> Mapping[str, list[dict]]:
        return {
            f"{algorithm}, {subject} {column.removeprefix(prefix)}": [
                line(f"Start {start}", rows["round"], rows[column], colour_at(start))
                for start, rows in attempts.groupby("start")
            ]
            for algorithm, attempts in rounds.groupby("algorithm", sort=False)
            for column in rounds.columns
            if column.startswith(prefix)
        }

    error = "Price error (share of the mean price)"
    worst = "The worst bus, in the slot that is applied. A bus with phases counts with their mean."
    charts = [
        race("Price error against rounds", "round", _ROUND, "price_error", error, worst),
        race(
            "Imbalance against rounds",
            "round",
            _ROUND,
            "imbalance_kw",
            "Imbalance (kW)",
            "The worst step of the plan.",
        ),
        race(
            "Price error against messages",
            "messages",
            Axis("Messages so far (count)", "log"),
            "price_error",
            error,
        ),
        race("Price error against bytes", "bytes", Axis("Sent so far (bytes)", "log"), "price_error", error),
        Chart(
            "Angles from every start",
            _ROUND,
            Axis("Angle difference (degrees)"),
            from_every_start("angle_deg ", "buses"),
        ),
        Chart(
            "Voltages from every start",
            _ROUND,
            Axis("Voltage (p.u.)"),
            from_every_start("voltage_pu ", "bus"),
        ),
    ]
    return [chart for chart in charts if chart.views]


def scaled_copy(case: Case, share: float) -> Case:
    """A case with every power, admittance and count of households times `share`, and like prices."""
    rules = case.rules
    return replace(
        case,
        feeder=scaled(case.feeder, share),
        rules=replace(rules, nominal_kw=rules.nominal_kw * share, risk_weight=rules.risk_weight * share),
        agents=tuple(spec.scaled(share) for spec in case.agents),
    )
