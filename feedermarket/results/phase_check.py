"""A run's power on each phase of its feeder, with regulators and capacitors where the run had them.

The check of a balanced run and the study of phases both replay through here.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from feedermarket.dno.clearing import Delivery, Positions
from feedermarket.dno.network.circuit import EARTH, CapacitorSwitch, Connection
from feedermarket.dno.network.feeder import BASE_KVA, Feeder
from feedermarket.dno.network.unbalanced.admittance import Admittance, Phases
from feedermarket.dno.network.unbalanced.network import UnbalancedNetwork
from feedermarket.formats.feeders.equivalent.outline import homes, outline
from feedermarket.messages.arrays import Bools, Floats, Ints
from feedermarket.messages.wire import Columns
from feedermarket.results.rows import phase_figures
from feedermarket.results.tables import SLOTS
from feedermarket.scenario.building.network import load_sites
from feedermarket.scenario.case import Case

_NO_FLOW = (ArithmeticError, RuntimeError)
"""The errors of a circuit with no power flow, which must not stop the run."""


class PhaseReplay:
    """A circuit with agents at given buses and connections. `feeder` has exactly the circuit's buses."""

    def __init__(self, feeder: Feeder, buses: Ints, connections: Sequence[Connection]) -> None:
        self.network = UnbalancedNetwork(feeder, buses, connections)

    def flow(self, power_kva: Floats, positions: Positions) -> Delivery:
        """Solve one slot with the controls held. `power_kva` is (places, 2), in kW and kvar."""
        power_kva = np.vstack([np.zeros(2), power_kva[1:]])  # The substation covers whatever the flow needs.
        injection = (self.network.shares @ power_kva)[:, :, None]
        return self.network.deliver(injection, positions)

    def figures(self, flow: Delivery, branches: Bools | slice = slice(None)) -> dict[str, Any]:
        """The `phase_` columns of slots.csv for a slot, from the limited phases and these branches."""
        limits = self.network.limits
        limited = np.flatnonzero(np.isfinite(limits.voltage_min_pu))
        band = limits.voltage_min_pu[limited], limits.voltage_max_pu[limited]
        return phase_figures(flow.phase_voltage_pu[limited], *band, flow.loading[branches], flow.unbalance)


class PhaseCheck:
    """The check of a balanced run's delivered power against the limits of each phase.

    Such a run gave no agent a connection, so its power is spread as the file's loads are. Only the run's own
    buses and branches have limits.
    """

    def __init__(self, case: Case) -> None:
        self._replay: PhaseReplay | None = None
        with suppress(*_NO_FLOW):
            feeder = _with_own_limits(case.feeder)
            buses, connections, self._spread = _spread_over_phases(case, feeder)
            self._own = np.isin(feeder.branches.name, case.feeder.branches.name)
            self._controls = CircuitPositions(case.feeder, feeder, homes(case.feeder))
            self._replay = PhaseReplay(feeder, buses, connections)

    def columns(self, p_kw: Floats, q_kvar: Floats, positions: Ints) -> Columns:
        """The `phase_` columns of slots.csv. Power is (agents, slots), and positions (controls, slots)."""
        slots = [
            self._figures(np.column_stack([p, q]), position)
            for p, q, position in zip(p_kw.T, q_kvar.T, positions.T, strict=True)
        ]
        return {
            column.name: np.array([each.get(column.name, *column.blanks(1)) for each in slots])
            for column in SLOTS.columns
            if any(column.name in each for each in slots)
        }

    def _figures(self, power_kva: Floats, positions: Ints) -> dict[str, Any]:
        if self._replay is not None:
            with suppress(*_NO_FLOW):
                flow = self._replay.flow(self._spread @ power_kva, self._controls.at(positions[:, None]))
                if flow.solved:
                    return self._replay.figures(flow, self._own)
        return {"phases_unsolved": True}


class CircuitPositions:
    """Where a circuit's controls stand for the positions of its balanced model.

    `outlined` has the circuit's buses, and `home` gives for each the bus of `balanced` that stands for it.
    """

    def __init__(self, balanced: Feeder, outlined: Feeder, home: Ints) -> None:
        assert outlined.circuit is not None
        self._step = np.array([each.step for each in outlined.circuit.tap_changers])
        self._regulators = len(balanced.regulators)
        self._start, self._rise, self._power = _turns(balanced, outlined, home)
        self._margin_kvar, self._switched_kvar = _capacitor_steps(balanced, outlined, home)

    def at(self, positions: Ints) -> Positions:
        """The circuit's positions, from the balanced model's regulators and then capacitors, by slots.

        A tap is a fraction where the balanced model's ratio lies between two of the circuit's.
        """
        taps, on = np.split(positions, [self._regulators])
        turns = self._start[:, None] * (1 + self._rise @ taps) ** self._power[:, None]
        closed = self._margin_kvar[:, None] + self._switched_kvar @ on > 0
        return Positions((turns - 1) / self._step[:, None], closed)


def _turns(balanced: Feeder, outlined: Feeder, home: Ints) -> tuple[Floats, Floats, Floats]:
    """Each tap changer's turns, over those at its position 0, as start * (1 + rise @ taps) ** power.

    All units of a bank follow its one balanced regulator. A bank that has none keeps its branch's ratio.
    """
    circuit, branches = outlined.circuit, balanced.branches
    assert circuit is not None
    changers, bus, element = circuit.tap_changers, circuit.conductor_buses, circuit.conductors.element
    start, power = np.ones((2, len(changers)))
    rise = np.zeros((len(changers), len(balanced.regulators)))
    for row, changer in enumerate(changers):
        tapped = home[bus[list(changer.conductors)].max()]
        ends = set(home[bus[(element == element[changer.conductors[0]]) & (bus != EARTH)]].tolist())
        for column, regulator in enumerate(balanced.regulators):
            near, far = branches.start[regulator.branch], branches.end[regulator.branch]
            bank = [each for each in changers if each.name in regulator.name.split("+")]
            if changer in bank or (not bank and ends == {near, far}):
                power[row] = 1 if tapped == far else -1  # More turns on the primary lower the voltage.
                # The balanced position 0 is at rated turns, unless both count their taps alike.
                alike = (regulator.lowest, regulator.highest) == (changer.lowest, changer.highest)
                start[row] = 1.0 if alike else 1 / changer.middle_tap
                extremes = (1 + changer.step * np.array([changer.lowest, changer.highest])) / start[row]
                taps = max(each.highest - each.lowest for each in [changer, *bank])
                rise[row, column] = np.ptp(extremes ** power[row]) / max(taps, 1)
                break
        else:
            held = _gain(balanced, np.arange(balanced.size), ends, tapped)
            held /= _gain(outlined, home, ends, tapped)
            start[row] = held if np.isfinite(held) else 1.0
    return start, rise, power


def _gain(feeder: Feeder, home: Ints, ends: set[int], towards: int) -> float:
    """The no-load voltage at one of two home buses over that at the other. NaN if no branch joins them."""
    branches = feeder.branches
    start, end = home[branches.start], home[branches.end]
    joins = np.isin(start, list(ends)) & np.isin(end, list(ends)) & (start != end) & (len(ends) == 2)
    gains = np.where(end == towards, 1 / branches.ratio, branches.ratio)[joins]
    return float(gains.mean()) if len(gains) else np.nan


def _capacitor_steps(balanced: Feeder, outlined: Feeder, home: Ints) -> tuple[Floats, Floats]:
    """Each capacitor switch's margin and switched kvar. It is closed while margin + switched @ on > 0.

    The balanced model may switch several steps as one, and holds those that never open in its bus's shunt.
    """
    circuit, branches = outlined.circuit, outlined.branches
    assert circuit is not None
    switches, bus = circuit.capacitor_switches, circuit.conductor_buses
    margin, switched = np.zeros(len(switches)), np.zeros((len(switches), len(balanced.capacitors)))
    if not switches:
        return margin, switched
    lumped_kvar = BASE_KVA * branches.charging_pu * (home[branches.start] == home[branches.end])
    always_kvar = balanced.buses.shunt_kvar.copy()
    np.subtract.at(always_kvar, home, outlined.buses.shunt_kvar)
    np.subtract.at(always_kvar, home[branches.start], lumped_kvar)
    admittance = Admittance(circuit)
    element = circuit.conductors.element[[one.conductors[0] for one in switches]]
    banks = [np.flatnonzero(element == each) for each in np.unique(element)]
    for rows in sorted(banks, key=lambda rows: -np.mean([switches[row].starts_on for row in rows])):
        steps = [switches[row] for row in rows]
        at = home[bus[list(steps[0].conductors)].max()]
        names = {name for each in steps for name in (each.name, each.name.partition(" step ")[0])}
        own = np.array([each.kvar * (each.name in names and each.bus == at) for each in balanced.capacitors])
        kvar = np.array([_step_kvar(admittance, each) for each in steps])
        fixed = np.clip(always_kvar[at], 0, max(kvar.sum() - own.sum(), 0))
        always_kvar[at] -= fixed
        margin[rows], switched[rows] = fixed - (kvar.cumsum() - kvar / 2), own
    return margin, switched


def _step_kvar(admittance: Admittance, switch: CapacitorSwitch) -> float:
    own = list(switch.conductors)
    voltage = admittance.no_load_pu[admittance.node[own]]
    voltage = voltage / (np.abs(voltage).max() or 1.0)
    return float(BASE_KVA * np.vdot(voltage, admittance.primitive[own][:, own] @ voltage).imag)


def _with_own_limits(balanced: Feeder) -> Feeder:
    feeder = outline(balanced)
    own = np.isin(feeder.buses.name, list(balanced.bus_numbers())) & (homes(balanced) != balanced.slack)
    lowest = np.where(own, feeder.buses.voltage_min_pu, -np.inf)
    highest = np.where(own, feeder.buses.voltage_max_pu, np.inf)
    return feeder.with_voltage_limits(lowest, highest)


def _spread_over_phases(case: Case, feeder: Feeder) -> tuple[np.ndarray, list[Connection], csr_array]:
    """Places on the circuit, as buses and connections, and each one's share of each agent's power.

    An aggregator's power follows the file's loads that its bus stands for. A generator of the file keeps its
    connection. Any other agent, an extra aggregator too, is on all the phases of its bus.
    """
    assert feeder.circuit is not None
    phases, home = Phases(Admittance(feeder.circuit)), homes(case.feeder)
    sites, stated = load_sites(feeder, phases), dict(feeder.circuit.generator_connections)
    size = np.where(sites.load_kw != 0, np.abs(sites.load_kw), 1e-9 * np.abs(sites.load_kvar))
    loads_of: dict[int, list[int]] = {}
    for site in np.flatnonzero(size).tolist():
        loads_of.setdefault(home[sites.bus[site]], []).append(site)
    number, of_file = feeder.bus_numbers(), {(each.name, each.bus) for each in case.feeder.generators}
    places: list[tuple[int, Connection, int, float]] = [(feeder.slack, (), 0, 0.0)]
    for address, (agent, bus) in enumerate(zip(case.agents[1:], case.buses[1:].tolist(), strict=True), 1):
        follows_loads = agent.kind == "aggregator" and agent.name not in case.extra_aggregators
        if follows_loads and (loads := loads_of.get(bus)):
            shares = size[loads] / size[loads].sum()
            places += [
                (sites.bus[site], sites.connection[site], address, share)
                for site, share in zip(loads, shares, strict=True)
            ]
        else:
            at = number.get(case.feeder.buses.name[bus], feeder.slack)
            own = stated.get(agent.name) if (agent.name, bus) in of_file else None
            places.append((at, own or phases.of_bus[at] or phases.of_bus[feeder.slack], address, 1.0))
    buses, connections, addresses, shares = zip(*places, strict=True)
    spread = csr_array((shares, (np.arange(len(places)), addresses)), shape=(len(places), len(case.agents)))
    return np.array(buses), list(connections), spread
