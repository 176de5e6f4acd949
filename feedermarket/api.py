"""Run a scenario from Python."""

import os
from collections.abc import Iterable
from pathlib import Path

from feedermarket.agents.devices.custom_agent import CustomAgent, RollingAgent, spec_of
from feedermarket.errors import refuse
from feedermarket.hosting.session import ray_session
from feedermarket.options import DEFAULT_TIMEOUT_S, Placement, RunOptions, flags_as_keywords
from feedermarket.results import Result
from feedermarket.runner import run_case
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import load_scenario
from feedermarket.scenario.schema import Scenario
from feedermarket.store.checkpoint import resumption


@flags_as_keywords()
def run(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    agents: Iterable[CustomAgent | RollingAgent] = (),
    feeder: object | None = None,
    placement: Placement = "auto",
    address: str | None = None,
    actors: int | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    resume: bool = False,
    overwrite: bool = False,
    trace: bool = False,
) -> Result:
    """Clear a day of the market. A day with a slot that did not clear still returns: see `Result.status`.

    Args:
        scenario: From `load_scenario`, or the path or bundled name to give to it.
        out: A folder for the results, the report and a checkpoint after each slot. None writes nothing.
        agents: Your own agents. A resumed run needs them again.
        feeder: A pandapower network, to stand in for the scenario's `feeder.source`.
        placement: An actor for each agent (`dedicated`), about one for each core (`pooled`), or no Ray
            (`inline`). `auto` picks one of the first two.
        address: HOST:PORT of a Ray cluster, or `auto`. None uses the Ray that this process is connected
            to, or else starts one on loopback for the length of the run.
        actors: How many actors the pooled agents share.
        timeout_s: How long an actor may take over one round before it is replaced.
        resume: Go on from the checkpoint in `out`. If an upgrade has since changed the bundled scenario, or
            the meaning of a file with no `version`, the stored settings apply, and a note says so.
        overwrite: Replace the run that is in `out`.
        trace: Write a row for every message to `trace.csv` in `out`.

    Raises:
        InputError: The scenario, an option or the checkpoint is at fault.
        RunError: An agent, Ray or the disk failed. The finished slots stay in `out`, and its
            `slots_saved` counts them.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise refuse("--out", "", f"{out!r} is not a path", "give a folder's path, or None")
    folder = None if out is None else Path(out).expanduser()
    options = RunOptions(folder, placement, address, actors, timeout_s, resume, overwrite, trace)
    own_agents = [(str(agent.bus), spec_of(agent)) for agent in _checked(agents)]
    with ray_session(placement, address) as session:
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(scenario)
        scenario, note = resumption(scenario, folder if resume else None)
        case = build_case(scenario, own_agents, feeder)
        return run_case(case, scenario, options, session, resume_note=note)


def _checked(agents: Iterable[CustomAgent | RollingAgent]) -> list[CustomAgent | RollingAgent]:
    fix = "give a list of feedermarket.CustomAgent or RollingAgent; all other agents come from the scenario"
    if not isinstance(agents, Iterable):
        raise refuse("agents", "", f"it is of type {type(agents).__name__}, and not a list", fix)
    listed = list(agents)
    for number, agent in enumerate(listed):
        if not isinstance(agent, CustomAgent | RollingAgent):
            raise refuse(f"agents[{number}]", "", f"it is of type {type(agent).__name__}", fix)
    return listed
