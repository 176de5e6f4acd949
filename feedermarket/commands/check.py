"""`feedermarket check`"""

from collections import Counter
from typing import Annotated

import typer

from feedermarket.commands import JsonOption, ScenarioArgument, SetOption, print_json, print_notes, stdout


def check_command(
    scenario: ScenarioArgument,
    overrides: SetOption = None,
    agents: Annotated[
        bool,
        typer.Option("--agents", help="List every agent with its kind, bus and, if unbalanced, connection."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Report every fault of a scenario and of the files that it names, without running it."""
    from feedermarket.agents.specs import AggregatorSpec
    from feedermarket.formats.feeders.devices import device_records
    from feedermarket.scenario.building import build_case
    from feedermarket.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides or ())
    case = build_case(loaded)
    feeder, horizon = case.feeder, loaded.horizon
    rows = [
        {"name": agent.name, "kind": agent.kind, "bus": feeder.buses.name[bus]}
        | ({"connection": case.phases.connection_name(case.connections[address])} if case.phases else {})
        for address, (agent, bus) in enumerate(zip(case.agents, case.buses, strict=True))
    ]
    if as_json:
        print_json({"agents": rows, "devices": device_records(feeder), "notes": case.notes})
        return
    kinds = ", ".join(
        f"{kind} {count:,}" for kind, count in Counter(each.kind for each in case.agents).items()
    )
    households = sum(each.households for each in case.agents if isinstance(each, AggregatorSpec))
    band = f"{feeder.buses.voltage_min_pu.min():g} to {feeder.buses.voltage_max_pu.max():g} p.u."
    size, model, phases = f"{feeder.size:,} buses", str(case.rules.model), case.phases
    if phases:
        size, model = f"{size} with {sum(map(len, phases.of_bus)):,} phases", f"unbalanced {model}"
    stdout.print(f"{case.name}: no faults.")
    stdout.print(f"  Feeder      {feeder.name}, {size}, {case.rules.nominal_kw:,.0f} kW, {band}")
    start = case.timestamp(0) or horizon.start
    stdout.print(f"  Slots       {horizon.slots:,} of {horizon.slot_minutes} min from {start}")
    if horizon.look_ahead_hours is not None:
        stdout.print(f"  Look-ahead  {horizon.look_ahead_hours:g} h, in at most {horizon.steps} steps")
    stdout.print(f"  Agents      {kinds}")
    stdout.print(f"  Households  {households:,}")
    stdout.print(f"  Market      {case.rules.algorithm} on the {model} model")
    print_notes(case.notes)
    for row in rows if agents else ():
        print(*row.values(), sep="\t")
