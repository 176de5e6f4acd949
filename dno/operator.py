"""The distribution network operator: it clears slot after slot, each from the last one's equilibrium."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from feedermarket.dno.clearing import Clearing, Delivery, Nodal, Positions, Snapshot, Status, Violation
from feedermarket.dno.network.constraints import Kind, Linearisation, Rows
from feedermarket.dno.network.model import Network
from feedermarket.dno.offers import Offers, PortMap
from feedermarket.dno.pricing.catalogue import UPDATES
from feedermarket.dno.pricing.update import KktCheck, MarketData, Start, Update
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.rounds.controls import Controls, ControlState
from feedermarket.dno.rounds.loop import Ending, Lineariser, Poll, run_rounds
from feedermarket.dno.rounds.violations import find_violations
from feedermarket.dno.rules import ROUND_LIMITS, Rules
from feedermarket.messages.arrays import Floats, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import Channel, Type, blank


class Operator:
    """Clears slots by messages to the agents, of which it knows only their registrations and offers."""

    def __init__(
        self,
        network: Network,
        rules: Rules,
        horizon: Horizon,
        substation_kva: Floats,
        registrations: list[Records],
    ) -> None:
        port_map = PortMap(network.shares, registrations, rules.renewables == "secure")
        self._market = MarketData(rules, network, port_map, horizon, substation_kva)
        self._state: dict[str, NDArray[Any]] = {}
        """The last equilibrium. A slot always starts from these arrays, so a resumed run rounds alike."""
        self.fixed_positions: Positions | None = None
        """Positions, if any, at which the controls stand in the next window's steps without acting."""

    def clear(self, slot: int, channel: Channel, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        """Run the rounds of a slot. `watch` is shown the applied slot after each round."""
        market, rules, port_map = self._market, self._market.rules, self._market.port_map
        start = _from_arrays(port_map, self._state) if self._state else None
        offers = start.offers if start else _opening_offers(port_map)
        controls = Controls(market, offers, start, self.fixed_positions)
        lineariser = Lineariser(market, slot, offers, controls.flow)
        start = start or _cold_start(market, offers, lineariser.linearisation)
        update = UPDATES[rules.algorithm](market, start)
        poll = Poll(slot, port_map, channel, offers, rules.round_limit or ROUND_LIMITS[rules.algorithm])

        def watch_buses(at_points: Snapshot) -> None:
            assert watch is not None
            watch(Snapshot(*(market.network.bus_means @ each for each in vars(at_points).values())))

        ending = run_rounds(poll, lineariser, controls, update, watch and watch_buses)
        self._state = _next_state(market, ending, update)
        return self._conclude(slot, lineariser, ending, controls.state is ControlState.HUNTING)

    def deliver(self, clearing: Clearing, readings: Records) -> Delivery:
        """Solve the AC flow of the meters' readings, with the substation covering the difference."""
        p_kw, q_kvar = readings["p_kw"][:, None].copy(), readings["q_kvar"][:, None].copy()
        p_kw[0] = q_kvar[0] = 0.0
        positions = Positions(clearing.positions.taps[:, :1], clearing.positions.capacitors_on[:, :1])
        return self._market.network.deliver(self._market.port_map.injection(p_kw, q_kvar), positions)

    def state(self) -> dict[str, NDArray[Any]]:
        """All that the next slot needs, as named arrays."""
        return self._state

    def restore(self, state: dict[str, NDArray[Any]]) -> None:
        self._state = state

    def _conclude(self, slot: int, lineariser: Lineariser, ending: Ending, hunting: bool) -> Clearing:
        rules, network, port_map = self._market.rules, self._market.network, self._market.port_map
        latest, kkt, cap = ending.latest, ending.kkt, rules.price_cap_per_mwh
        offers, injection = latest.offers, latest.margins.injection_kva
        # The offers' own flow, since a frozen slot was priced on an older one.
        flow = (
            network.flow(injection, lineariser.flow)
            if network.lossless or latest.outside_trust_region.any()
            else lineariser.flow
        )
        margins = Linearisation(flow, lineariser.linearisation.limits).margins(injection)
        shown = margins.linearisation.own_margins.at  # Beyond a collapse, extrapolation means nothing.
        voltage_pu = port_map.states.steps(shown.voltage_pu).clip(0, 2)
        imbalance_kw, imbalance_kvar = margins.at.balance_kva[:, 0].tolist()

        violations: tuple[Violation, ...] = ()
        if kkt.in_equilibrium:
            violations = find_violations(slot, network, margins, kkt.working, rules, offers)
        balanced = max(abs(imbalance_kw), abs(imbalance_kvar)) <= rules.balance_tolerance * rules.nominal_kw
        status: Status = "not_converged"
        if kkt.in_equilibrium and (violations or balanced) and not offers.awaited.any():
            status = "limits_violated" if violations else "cleared"

        prices = np.clip(kkt.nodal, -cap, cap)
        security = port_map.states.security(kkt.prices[:, 0], cap)
        penalty = lineariser.penalty.copy()
        penalty[:, 0] += security
        components = _price_components(latest.margins.linearisation, kkt, network.substation, cap)
        parts = components[:, :, 0], components[:, :, 1]
        nodal = Nodal(prices[:, 0], prices[:, 1], *parts, penalty, security, voltage_pu)
        at_agents = nodal.means(csr_array(network.shares.T))
        awards = blank(Type.AWARD, np.arange(port_map.size), slot, prices.shape[2], offers.heard)
        awards["active"] = at_agents.active_per_mwh[:, 0]
        awards["reactive"] = at_agents.reactive_per_mvarh[:, 0]
        awards["penalty"] = at_agents.penalty_per_mwh[:, 0]
        return Clearing(
            **vars(nodal.means(network.bus_means)),
            at_phases=nodal.means(eye_array(network.phase_count, len(prices), format="csr")),
            at_agents=at_agents,
            slot=slot,
            status=status,
            rounds=ending.residuals,
            violations=violations,
            scarce=port_map.states.summed(kkt.scarce | ~flow.solved | latest.frozen),
            positions=flow.positions.at(port_map.states.steps(flow.positions.stacked())),
            hunting=hunting,
            p_kw=offers.expected_kw(port_map),
            q_kvar=offers.q_kvar,
            risky_kw=port_map.states.expected(offers.risky_kw),
            silent=offers.missed > 0,
            awards=awards,
            flow_kva=flow.branch_kva(shown),
            losses_kw=float(injection[:, 0, 0].sum() - imbalance_kw),
            imbalance_kw=imbalance_kw,
            imbalance_kvar=imbalance_kvar,
        )


def _price_components(linearisation: Linearisation, kkt: KktCheck, substation: int, cap: float) -> Floats:
    """Split the applied slot's capped prices: (energy, loss, voltage, congestion) by points by (λ, γ).

    Energy is the price at the substation, and loss is what the two balances add to that elsewhere.
    """
    applied = kkt.working[kkt.working.rows.step == 0]
    weighted = applied.multipliers[:, None, None] * linearisation.gradients(applied.rows)
    voltage, congestion = (
        weighted[rows].sum(axis=0) for rows in (applied.rows.is_voltage, applied.rows.is_line)
    )

    uncapped = kkt.nodal[:, :, 0]
    capped = np.clip(uncapped, -cap, cap)
    energy = np.broadcast_to(capped[substation], capped.shape)
    # Where the cap cuts a price, every part but energy gives way in proportion.
    cut = (capped != uncapped) & (uncapped != energy)
    share = np.divide(capped - energy, uncapped - energy, out=np.ones(capped.shape), where=cut)
    voltage, congestion = share * voltage, share * congestion
    return np.stack([energy, capped - energy - voltage - congestion, voltage, congestion])


def _opening_offers(port_map: PortMap) -> Offers:
    """The plans that the agents registered."""
    p_kw, q_kvar = (each.copy() for each in port_map.opening_kva)
    return Offers.opening(p_kw, q_kvar, np.zeros(p_kw.shape), np.zeros((p_kw.shape[1], port_map.ports)))


def _cold_start(market: MarketData, offers: Offers, linearisation: Linearisation) -> Start:
    """Start the run's first slot at the wholesale price, carried over the feeder."""
    wholesale = market.port_map.wholesale_per_mwh
    if (seed := market.rules.start_seed) is not None:
        wholesale = wholesale * np.random.default_rng(seed).uniform(0, 2, len(wholesale))
    rows = Rows.balances(len(wholesale))
    multipliers = wholesale[rows.column] * (rows.kind == Kind.ACTIVE_BALANCE)
    prices = linearisation.prices(rows, linearisation.gradients(rows), multipliers)
    offers = replace(offers, price=market.port_map.port_prices(prices))
    positions = linearisation.flow.positions
    by_step = positions.at(market.port_map.states.steps(positions.stacked()))
    return Start(offers, WorkingSet.of(rows, multipliers), prices, by_step, None)


def _next_state(market: MarketData, ending: Ending, update: Update) -> dict[str, NDArray[Any]]:
    """Carry an equilibrium into the next window, each step from the one in which it begins."""
    last, positions, before = ending.latest.offers, ending.latest.positions, ending.latest.window
    window = market.horizon.window(before.slots.start + 1)
    steps = window.sources(before)
    start = Start(
        Offers.opening(
            last.p_kw[:, steps], last.q_kvar[:, steps], last.risky_kw[:, steps], update.signal.price[steps]
        ),
        ending.kkt.working.carried(steps),
        ending.kkt.prices[:, :, steps],
        positions.at(positions.stacked()[:, steps]),
        update.memory[..., steps] if update.memory.size else update.memory,
    )
    return _to_arrays(start)


def _to_arrays(start: Start) -> dict[str, NDArray[Any]]:
    """Return a start as arrays, under the names by which checkpoints store them."""
    assert start.memory is not None, "a cold start is never stored"
    offers, rows = start.offers, start.working.rows
    return {
        "p_kw": offers.p_kw,
        "q_kvar": offers.q_kvar,
        "risky_kw": offers.risky_kw,
        "price": offers.price,
        "row_slot": rows.column,
        "row_kind": rows.kind,
        "row_element": rows.element,
        "row_side": rows.side,
        "row_angle": rows.angle,
        "multipliers": start.working.multipliers,
        "capped": start.working.capped,
        "prices": start.prices,
        "taps": start.positions.taps,
        "capacitors_on": start.positions.capacitors_on,
        "memory": start.memory,
    }


def _from_arrays(port_map: PortMap, arrays: dict[str, NDArray[Any]]) -> Start:
    if "risky_kw" not in arrays:  # Before format 3, no market was secure and the ports had another order.
        arrays = arrays | {"risky_kw": 0 * arrays["p_kw"], "price": port_map.port_prices(arrays["prices"])}
    arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
    rows = Rows(*(arrays[f"row_{name}"] for name in ("slot", "kind", "element", "side", "angle")))
    steps = len(arrays["price"])  # Format 3 stored one more column, which held nothing new.
    prices, memory = port_map.states.widened(arrays["prices"][..., :steps]), arrays["memory"][..., :steps]
    prices[..., port_map.states.outer] = 0.0  # They have no multipliers yet.
    return Start(
        Offers.opening(arrays["p_kw"], arrays["q_kvar"], arrays["risky_kw"], arrays["price"]),
        WorkingSet(rows, arrays["multipliers"], arrays["capped"]),
        prices,
        Positions(arrays["taps"], arrays["capacitors_on"]),
        np.ascontiguousarray(port_map.states.widened(memory)) if memory.size else memory,
    )
