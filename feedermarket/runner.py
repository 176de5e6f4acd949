"""A whole run: open the market, run the slots that are left, keep each one, and assemble the result."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

from feedermarket.agents.errors import AgentError
from feedermarket.errors import RunError
from feedermarket.hosting.cluster import this_machine
from feedermarket.hosting.ray_market import Layout, RayMarket, check_portable, lay_out
from feedermarket.hosting.session import Session
from feedermarket.kernels import prepare_numba
from feedermarket.options import RunOptions
from feedermarket.results import Result, assemble, load_result
from feedermarket.scenario.case import Case
from feedermarket.scenario.loading import scenario_yaml
from feedermarket.scenario.schema import Scenario
from feedermarket.slot_loop import SlotLoop
from feedermarket.slot_records import Backend, RunState
from feedermarket.store.checkpoint import Progress
from feedermarket.store.run_store import Store, open_store

_log = logging.getLogger(__name__)


def run_case(
    case: Case,
    scenario: Scenario,
    options: RunOptions,
    session: Session | None,
    on_slots: Callable[[int], None] = lambda _: None,
    resume_note: str = "",
) -> Result:
    """Run a case to its end. `session` is from `ray_session`, for the same options.

    `on_slots` hears how many slots are finished: when the market opens, and after each slot. `resume_note`
    is from `resumption`, and is told once the checkpoint has been accepted.
    """
    if resume_note:
        case = replace(case, notes=(resume_note, *case.notes))
    with contextlib.ExitStack() as stack:
        store, progress = None, Progress()
        if options.out is not None:
            store = stack.enter_context(open_store(options.out, case, scenario, options))
            if store.finished:
                return load_result(options.out)
            progress = store.progress
            options = replace(options, trace=options.trace or store.traced)
        for note in filter(None, [resume_note, *progress.facts.get("notes", ())]):
            _log.warning("%s", note)
        if progress.slots < case.horizon.slots:
            try:
                _run_and_keep(case, options, session, progress, store, on_slots)
            except AgentError as error:
                raise RunError(f"In slot {progress.slots}: {error}") from error
            except RunError as error:
                if store is None and progress.slots:
                    finished = f"{progress.slots} of {case.horizon.slots} slots"
                    error.args = (f"{error}\nStopped after {finished}. None is saved, as `out` is None.",)
                raise
        elif store is not None:
            store.begin()
        if store is None:
            return assemble(case, scenario_yaml(scenario), progress.rows, progress.facts)
        return store.finish()


def _run_and_keep(
    case: Case,
    options: RunOptions,
    session: Session | None,
    progress: Progress,
    store: Store | None,
    on_slots: Callable[[int], None],
) -> None:
    """Open the market, and step it to the end. After each slot, bring `progress` and the store up to date."""
    first_slot = progress.slots
    earlier_restarts = progress.facts.get("restarts", 0)
    seconds = dict.fromkeys(("startup", "market", "checkpoints", "tables"), 0.0)
    seconds |= progress.facts.get("seconds", {})
    start = time.perf_counter()
    market, layout = open_market(case, options, session, progress.state)
    seconds["startup"] += time.perf_counter() - start
    if store is not None:
        store.begin()
    if session is not None:
        # This process now mostly waits, so it has time to load what it needs for the results.
        threading.Thread(target=_prepare_results, args=[case, store is not None]).start()
    on_slots(first_slot)
    loop = SlotLoop(case, market, first_slot, progress.rows)
    while not loop.done:
        start = time.perf_counter()
        loop.step()
        progress.slots = loop.slot
        seconds["market"] += time.perf_counter() - start
        progress.facts = {
            "placement": layout.placement,
            "placement_reason": layout.reason,
            **market.facts(),
            "resumed_at_slot": first_slot or None,
            "seconds": seconds,
            "notes": progress.facts.get("notes", []),
        }
        progress.facts["restarts"] += earlier_restarts
        if store is not None:
            start = time.perf_counter()
            store.write_tables()
            seconds["tables"] += time.perf_counter() - start
            start = time.perf_counter()
            progress.state = None if loop.done else market.state()
            store.save()
            seconds["checkpoints"] += time.perf_counter() - start
        on_slots(loop.slot)


def open_market(
    case: Case, options: RunOptions, session: Session | None, state: RunState | None
) -> tuple[Backend, Layout]:
    """A market that is ready for the slot of `state`, or for the first."""
    if session is None:
        # In a run on Ray only the actors need these modules, so they are imported here.
        from feedermarket.hosting.inline_market import InlineMarket, precompile

        precompile(case)
        return InlineMarket(case, options.trace, state), Layout("inline", "as asked")

    check_portable(case.agents)
    if session.private:  # Here a refusal need not wait for Ray.
        layout = lay_out(case.agents, options.placement, [this_machine()], options.actors)
        driver = session.connect()
        nodes = driver.nodes()
    else:
        driver = session.connect()
        nodes = driver.nodes()
        layout = lay_out(case.agents, options.placement, nodes, options.actors)
        driver.check_versions(nodes)
    _log.info(
        "Placement: %s (%s). Actors: %d for the agents, 1 for the DNO.",
        layout.placement,
        layout.reason,
        len(layout.groups),
    )
    market = RayMarket(driver, case, layout.groups, nodes, options, state)
    market.start()
    return market, layout


def _prepare_results(case: Case, writes_report: bool) -> None:
    import_module("feedermarket.report" if writes_report else "pandas")
    if case.feeder.circuit and not case.phases:  # The check of the phases runs this process's only kernels.
        prepare_numba()
