"""`feedermarket check`"""

from collections import Counter
from typing import Annotated

import typer

from feedermarket.commands import ScenarioArgument, SetOption, print_notes, stdout


def command(
    scenario: ScenarioArgument,
    overrides: SetOption = None,
    agents: Annotated[bool, typer.Option("--agents", help="List every agent with its kind and bus.")] = False,
) -> None:
    """Report every fault of a scenario and of the files that it names, without running it."""
    from feedermarket.agents.specs import AggregatorSpec
    from feedermarket.scenario.building import build_case
    from feedermarket.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides or ())
    case = build_case(loaded)
    feeder, horizon = case.feeder, loaded.horizon
    kinds = ", ".join(
        f"{kind} {count:,}" for kind, count in Counter(each.kind for each in case.agents).items()
    )
    households = sum(each.households for each in case.agents if isinstance(each, AggregatorSpec))
    band = f"{feeder.buses.voltage_min_pu.min():g} to {feeder.buses.voltage_max_pu.max():g} p.u."
    stdout.print(f"{case.name}: no faults.")
    stdout.print(
        f"  Feeder      {feeder.name}, {feeder.size:,} buses, {case.rules.nominal_kw:,.0f} kW, {band}"
    )
    stdout.print(f"  Slots       {horizon.slots} of {horizon.slot_minutes} min from {horizon.start}")
    stdout.print(f"  Agents      {kinds}")
    stdout.print(f"  Households  {households:,}")
    stdout.print(f"  Market      {case.rules.algorithm} on the {case.rules.model} model")
    print_notes(case.notes)
    if agents:
        for agent, bus in zip(case.agents, case.buses, strict=True):
            print(f"{agent.name}\t{agent.kind}\t{feeder.buses.name[bus]}")
