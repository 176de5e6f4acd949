"""What every study works with, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from feedermarket.dno.clearing import Positions
from feedermarket.errors import refuse
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.report.page import Figure, ReportSection
from feedermarket.results import Result
from feedermarket.results.summary import worst_status
from feedermarket.scenario.building import build_case
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import with_overrides
from feedermarket.scenario.schema import Scenario
from feedermarket.slot_loop import SlotLoop
from feedermarket.slot_records import SlotRecord


@dataclass(frozen=True)
class StudyResult:
    figures: dict[str, Any]
    """The study's findings in study.json."""
    tables: dict[str, pd.DataFrame]
    headlines: Sequence[Figure]
    sections: Sequence[ReportSection]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class StudyRun:
    name: str
    status: str
    slots: int
    slots_cleared: int
    may_fail: bool
    """True where the study measures whether the run clears, and so stands either way."""

    def stored(self) -> dict[str, Any]:
        """The run under the keys of study.json and runs.csv, which never change."""
        return {
            "name": self.name,
            "status": self.status,
            "slots": self.slots,
            "slots_cleared": self.slots_cleared,
            "may_fail": self.may_fail,
        }


@dataclass
class StudyContext:
    """Runs markets in this process, and keeps the status of every one."""

    scenarios: Sequence[Scenario]
    """The scenarios under study: one, except in the scaling study."""
    seed_count: int
    time_limit_s: float
    """The time that each central solve may take."""
    progress: Callable[[str, int, int], None]
    """A callback that hears what is running, how many of its parts are done, and how many it has."""
    runs: list[StudyRun] = field(default_factory=list)
    _cases: dict[int, Case] = field(default_factory=dict)
    _plain_days: dict[int, Result] = field(default_factory=dict)

    @property
    def scenario(self) -> Scenario:
        return self.scenarios[0]

    @property
    def seeds(self) -> range:
        return range(self.scenario.seed, self.scenario.seed + self.seed_count)

    def override(self, settings: Mapping[str, Any]) -> None:
        """From here on, the study is of the scenario with these keys set."""
        self.scenarios = [with_overrides(self.scenario, settings)]
        self._cases, self._plain_days = {}, {}

    def case(self, seed: int | None = None) -> Case:
        seed = self.scenario.seed if seed is None else seed
        if seed not in self._cases:
            self._cases[seed] = build_case(with_overrides(self.scenario, {"seed": seed}))
        return self._cases[seed]

    def plain_day(self, seed: int | None = None) -> Result:
        """A day with demand response and without foresight, which several studies compare against."""
        case = vary_agents(self.case(seed), demand_response=True, foresight=False)
        if case.seed not in self._plain_days:
            self._plain_days[case.seed] = self.day(f"market, seed {case.seed}", case)
        return self._plain_days[case.seed]

    def day(
        self,
        name: str,
        case: Case,
        may_fail: bool = False,
        may_violate: bool = False,
        positions: Sequence[Positions] = (),
        on_slot: Callable[[SlotRecord], None] = lambda _: None,
    ) -> Result:
        """Run a case to its end, with its taps and capacitors held at any `positions`, which are by slot.

        Under `may_violate`, a limit that cannot be met is a finding, but not converging is a fault.
        """
        slots = case.horizon.slots
        self.progress(name, 0, slots)
        market = InlineMarket(case)
        loop = SlotLoop(case, market)
        while not loop.done:
            if positions:
                market.operator.fixed_positions = positions[loop.slot]
            on_slot(loop.step())
            self.progress(name, loop.slot, slots)
        result = loop.result()
        may_fail = may_fail or (may_violate and result.status == "limits_violated")
        self.record(name, result.slots.status.tolist(), may_fail)
        return result

    def record(self, name: str, statuses: Sequence[str], may_fail: bool = False) -> None:
        self.runs.append(
            StudyRun(name, worst_status(statuses), len(statuses), statuses.count("cleared"), may_fail)
        )


def require_households(context: StudyContext, study: str) -> None:
    if not households_of(context.case()):
        problem = f"the {study} study needs households, and the scenario has none"
        raise refuse(context.scenario.origin.file, "aggregators.households", problem, "set it to from_feeder")


def vary_agents(case: Case, **settings: Any) -> Case:
    """The case with these settings changed in every agent that has them."""
    specs: tuple[Any, ...] = case.agents  # Each is a dataclass, though their base class is not.
    agents = [
        replace(spec, **{name: value for name, value in settings.items() if name in vars(spec)})
        for spec in specs
    ]
    return replace(case, agents=tuple(agents))


def vary_rules(case: Case, **settings: Any) -> Case:
    return replace(case, rules=replace(case.rules, **settings))


def bus_named(case: Case, name: str) -> int | None:
    names = case.feeder.buses.name
    return names.index(name) if name in names else case.feeder.aliases.get(name)


def agents_at(case: Case, kind: str, buses: Sequence[str]) -> list[str]:
    """The names of all agents of a kind, with those at these buses first, in their order."""
    wanted = [bus_named(case, name) for name in buses]
    addresses = np.flatnonzero([spec.kind == kind for spec in case.agents])

    def rank(address: int) -> int:
        return wanted.index(case.buses[address]) if case.buses[address] in wanted else len(wanted)

    return [case.agents[address].name for address in sorted(addresses.tolist(), key=rank)]


def households_of(case: Case) -> int:
    return sum(spec.households for spec in case.agents)
