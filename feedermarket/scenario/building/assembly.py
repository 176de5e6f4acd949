"""Puts a case together, and finds the faults that show only against the feeder and the files."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial

import numpy as np
from pydantic_core import PydanticCustomError

from feedermarket.agents.devices.custom_agent import too_long_for
from feedermarket.agents.specs import (
    AgentSpec,
    AggregatorSpec,
    CustomSpec,
    GeneratorSpec,
    StorageSpec,
    SubstationSpec,
)
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.dno.rules import Rules
from feedermarket.kernels import announced
from feedermarket.messages.arrays import Floats
from feedermarket.messages.wire import LinkSettings, Outage
from feedermarket.scenario.building.day_series import RunInputs
from feedermarket.scenario.building.demand import BUSES, HOUSEHOLDS, add_aggregators, check_sizes, peak_sag_pu
from feedermarket.scenario.building.file_devices import (
    add_file_devices,
    with_chosen_devices,
    with_profiles_on_slots,
)
from feedermarket.scenario.building.household import (
    Household,
    note_end_effect,
    note_odd_prices,
    typical_household,
)
from feedermarket.scenario.building.naming import SUBSTATION, AgentList, Directory
from feedermarket.scenario.building.network import (
    SOURCE,
    check_own_flow,
    is_bundled,
    load_feeder,
    with_ratings,
    with_voltage_band,
)
from feedermarket.scenario.building.supply import (
    CLOSED_SUBSTATION_NOTE,
    add_generators,
    add_storage,
    trades,
    wholesale_supply,
)
from feedermarket.scenario.case import Case
from feedermarket.scenario.schema import Scenario, limits
from feedermarket.scenario.schema.consistency import LOOK_AHEAD
from feedermarket.scenario.schema.faults import Faults, Key
from feedermarket.scenario.schema.scenario import listed_devices
from feedermarket.scenario.schema.values import read_connection

LEAST_NOMINAL_KW = 1.0
"""Tolerances are shares of the nominal load, so it cannot be zero."""


def build_case(
    scenario: Scenario, extra_agents: Sequence[tuple[str, CustomSpec]] = (), feeder: object | None = None
) -> Case:
    """All that a run of the market needs, or an `InputError` with every fault.

    `extra_agents` pairs a bus name with a user's own agent. `feeder`, a pandapower network, takes the place
    of `feeder.source`.
    """
    faults = Faults(scenario.origin)
    with announced("the power flow"):
        case = assemble(scenario, faults, extra_agents, feeder)
    if case is None:
        raise faults.error()
    return case


def assemble(
    scenario: Scenario,
    faults: Faults,
    extra_agents: Sequence[tuple[str, CustomSpec]] = (),
    network: object | None = None,
) -> Case | None:
    """The case, or None if `faults` ends up holding a fault."""
    run = RunInputs(scenario, faults)
    listed = sum(map(len, listed_devices(scenario).values())) + len(scenario.aggregators.extra)
    if not _agents_fit(run, listed):
        return None
    feeder = load_feeder(scenario.feeder, network, faults)
    supply, feeder = wholesale_supply(run, feeder, partial(_demand_range, run, extra_agents))
    if feeder:
        feeder = with_chosen_devices(feeder, scenario.feeder, faults)
        feeder = with_profiles_on_slots(feeder, run)
    circuit = feeder.circuit if feeder and scenario.feeder.phases == "unbalanced" else None
    phases = Phases(Admittance(circuit)) if circuit else None
    agents = AgentList(feeder, phases, faults)
    feeder = feeder and with_ratings(feeder, scenario.feeder, agents, faults)
    if feeder and not phases and not is_bundled(scenario.feeder, network):
        check_own_flow(feeder, scenario.feeder, faults)
    household = typical_household(run)
    _reserve_names(scenario, extra_agents, agents)
    extra_aggregators = add_aggregators(run, agents, household)
    add_file_devices(run, agents, supply.cost_per_mwh)
    add_generators(run, agents)
    add_storage(run, agents)
    for index, (bus, agent) in enumerate(extra_agents):
        _add_own_agent(agent, str(bus), ("agents", index), agents)
        if fault := too_long_for(agent, run.horizon):
            faults.add(("agents", index), *fault)
    _agents_fit(run, len(agents.specs))
    _check_households(run, agents.specs, household)
    links = _links(scenario, [SUBSTATION, *(agent.name for agent in agents.specs)], faults)
    if feeder is None or faults.found:
        return None
    nominal_kw = _nominal_kw(feeder, agents.specs, household)
    check_sizes(scenario, feeder, agents, nominal_kw)
    sag_pu = peak_sag_pu(feeder, _sized_households(scenario, agents, feeder.size), household)
    feeder = with_voltage_band(feeder, scenario.feeder, sag_pu, faults)
    if faults.found:
        return None
    if feeder.circuit and feeder.circuit.capacitor_switches and not phases:
        faults.notes.append(
            "In a balanced run, switched capacitors follow the feeder's total demand, and not what their "
            "controls sense. Set feeder.phases: unbalanced to follow the controls."
        )
    if not trades(supply):
        faults.notes.append(CLOSED_SUBSTATION_NOTE)
    note_odd_prices(supply.cost_per_mwh if trades(supply) else None, agents.specs, faults)
    note_end_effect(run, agents.specs, household)
    return Case(
        name=scenario.name or feeder.name,
        seed=scenario.seed,
        horizon=run.horizon,
        start_minute=run.clock.start_minute,
        feeder=feeder,
        rules=_rules(scenario, nominal_kw),
        agents=(SubstationSpec(SUBSTATION, supply, nominal_kw), *agents.specs),
        buses=np.array([feeder.slack, *agents.buses], np.int64),
        links=links,
        notes=tuple(dict.fromkeys(faults.notes)),
        phases=phases,
        connections=(phases.of_bus[feeder.slack], *agents.connections) if phases else (),
        local_time=run.clock.local,
        extra_aggregators=extra_aggregators,
    )


def _demand_range(run: RunInputs, extra_agents: Sequence[tuple[str, CustomSpec]], feeder: Feeder) -> Floats:
    """The least and the most that the scenario's agents can draw in any slot, each as (kW, kvar).

    What generators and batteries supply is left out. The agents are a trial, whose faults and notes are lost.
    """
    trial = RunInputs(run.scenario, deepcopy(run.faults))
    agents = AgentList(with_profiles_on_slots(feeder, trial), None, trial.faults)
    household = typical_household(trial)
    add_aggregators(trial, agents, household)
    add_generators(trial, agents)
    add_storage(trial, agents)
    fixed = np.zeros((2, trial.clock.slots))
    rated_kw = sum(agent.rated_kw for _, agent in extra_agents)
    least, most = np.full(2, -rated_kw, float), np.full(2, rated_kw, float)
    for agent in agents.specs:
        if isinstance(agent, AggregatorSpec):
            fixed[0] += agent.fixed_kw * agent.fixed_share
            fixed[1] += agent.fixed_kvar * agent.fixed_share
            households = agent.households * np.array([1, np.tan(np.arccos(agent.power_factor))])
            least += households * household.least_peak_kw
            most += households * household.peak_kw
        elif isinstance(agent, StorageSpec):
            most += agent.power_kw, agent.inverter_kva or 0.0
        elif isinstance(agent, GeneratorSpec):
            most[1] -= np.min(agent.conventional.q_min_kvar, initial=0.0) if agent.conventional else 0.0
            most[1] += (agent.renewable.inverter_kva or 0.0) if agent.renewable else 0.0
    return np.array([least + fixed.min(axis=1), most + fixed.max(axis=1)])


def _add_own_agent(agent: CustomSpec, bus_name: str, key: Key, agents: AgentList) -> None:
    bus, connection = agents.bus(bus_name, (*key, "bus")) or 0, None
    if agent.connection is not None and agents.phases is None:
        fix = "remove it, or set feeder.phases to unbalanced"
        agents.faults.add((*key, "connection"), "this has no effect in a balanced run", fix, [SOURCE])
    elif agent.connection is not None:
        try:
            connection = read_connection(agent.connection)
        except PydanticCustomError as error:
            agents.faults.add((*key, "connection"), error.message(), (error.context or {})["fix"])
    agents.add(agent, bus, agents.connection(bus, connection, key))


def _sized_households(scenario: Scenario, agents: AgentList, buses: int) -> Floats:
    """Households by bus, if sized from the feeder. A user's own count may be meant to strain it."""
    counts = np.zeros(buses)
    if scenario.aggregators.households == "from_feeder":
        for agent, bus, connection in zip(agents.specs, agents.buses, agents.connections, strict=True):
            # On one phase of three, a household sags it three times as much, and a third of them are on each.
            weight = len(agents.phases.of_bus[bus]) / len(connection) if agents.phases else 1
            counts[bus] += weight * agent.households
    return counts


def _reserve_names(
    scenario: Scenario, extra_agents: Sequence[tuple[str, CustomSpec]], agents: AgentList
) -> None:
    names: dict[Key, list[str | None]] = {
        ("aggregators", "extra"): [each.name for each in scenario.aggregators.extra],
        **{key: [each.name for each in group] for key, group in listed_devices(scenario).items()},
        ("agents",): [agent.name for _, agent in extra_agents],
    }
    for key, group in names.items():
        for index, name in enumerate(group):
            if name is not None:
                agents.reserve(name, (*key, index, "name"))


def _agents_fit(run: RunInputs, count: int) -> bool:
    most = limits.AGENTS
    if run.scenario.market.algorithm == "newton":
        most = min(most, limits.SLOPE_ENTRIES // run.scenario.horizon.steps**2)
    if count > most:
        steps, fewer = _window_in_words(run)
        problem = f"there would be {count:,} agents or more, and the limit with {steps} is {most:,}"
        fix = f"use fewer agents, as with aggregators.count, or {fewer}"
        key = ("horizon", "slots") if run.horizon.look_ahead_slots is None else LOOK_AHEAD
        run.faults.add(key, problem, fix, [("market", "algorithm")])
    return count <= most and _series_fit(run, count)


def _series_fit(run: RunInputs, count: int) -> bool:
    slots = run.horizon.slots
    if count > (most := limits.AGENT_SLOTS // slots):
        problem = f"there would be {count:,} agents or more, and the limit with {slots:,} slots is {most:,}"
        fix = "use fewer agents, fewer days, or longer slots"
        run.faults.add(("horizon",), problem, fix)
    return count <= most


def _window_in_words(run: RunInputs) -> tuple[str, str]:
    """The size of a window in words, and how to lessen it."""
    steps = run.scenario.horizon.steps
    if run.horizon.look_ahead_slots is None:
        return f"{steps} slots", "fewer slots, or set horizon.look_ahead_hours"
    return f"{steps} steps in a window", "a shorter horizon.look_ahead_hours"


def _check_households(run: RunInputs, agents: list[AgentSpec], household: Household) -> None:
    steps, fewer = _window_in_words(run)
    households = sum(agent.households for agent in agents)
    owned = sum(kind.ownership for kind in household.appliances) + len(household.thermal)
    most = min(limits.HOUSEHOLDS, int(limits.APPLIANCE_STEPS / (run.scenario.horizon.steps * max(owned, 1))))
    if households > most:
        problem = (
            f"there would be {households:,} households, and the limit is {most:,} with {steps} and "
            f"{owned:.0f} appliances in each home"
        )
        fix = f"lower the count, or use fewer aggregators or {fewer}"
        if run.scenario.aggregators.households == "from_feeder":
            fix = "check the unit of the feeder's loads, or set aggregators.fixed_load to nominal"
        run.faults.add(HOUSEHOLDS, problem, fix, [BUSES, ("horizon",), ("feeder", "capacity_scale")])


def _nominal_kw(feeder: Feeder, agents: list[AgentSpec], household: Household) -> float:
    """The feeder's own load; failing that the expected peak demand, or else what the agents can supply."""
    demand_kw, supply_kw = np.zeros(household.demand_kw.size), 0.0
    for agent in agents:
        if isinstance(agent, AggregatorSpec):
            fixed_kw, share = (
                np.atleast_1d(each)[: demand_kw.size] for each in (agent.fixed_kw, agent.fixed_share)
            )
            demand_kw += agent.households * household.demand_kw + np.abs(fixed_kw * share)
        supply_kw += agent.supply_kw
    load_kw = np.maximum(feeder.buses.load_kw, 0).sum()
    load_kw -= sum(one.p_min_kw for one in feeder.generators if one.kind == "load" and one.p_min_kw > -np.inf)
    return float(load_kw or demand_kw.max() or supply_kw or LEAST_NOMINAL_KW)


def _rules(scenario: Scenario, nominal_kw: float) -> Rules:
    market = scenario.market
    return Rules(
        nominal_kw=nominal_kw,
        model=scenario.feeder.model,
        controls=scenario.feeder.controls,
        algorithm=market.algorithm,
        renewables=market.renewables,
        risk_weight=market.risk_weight,
        price_cap_per_mwh=market.price_cap_per_mwh,
        balance_tolerance=market.balance_tolerance,
        price_tolerance=market.price_tolerance,
        voltage_tolerance_pu=market.voltage_tolerance_pu,
        round_limit=market.round_limit,
        polygon_sides=market.polygon_sides,
        gradient_step=market.gradient_step,
    )


def _links(scenario: Scenario, names: list[str], faults: Faults) -> LinkSettings:
    links = scenario.links
    directory = Directory("agent", {name: address for address, name in enumerate(names)}, faults)
    named_by: list[Key] = [SOURCE, ("aggregators",), *listed_devices(scenario)]
    outages = tuple(
        Outage(
            directory.find(outage.agent, ("links", "outages", index, "agent"), named_by) or 0,
            outage.first_slot,
            scenario.horizon.slots - 1 if outage.last_slot is None else outage.last_slot,
        )
        for index, outage in enumerate(links.outages)
    )
    seed = scenario.seed if links.seed is None else links.seed
    return LinkSettings(
        seed=seed,
        outages=outages,
        loss=links.loss,
        delay_ms=links.delay_ms,
        jitter_ms=links.jitter_ms,
        retry_ms=links.retry_ms,
        deadline_ms=links.deadline_ms,
    )
