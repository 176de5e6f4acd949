"""The distribution network operator: it clears slot after slot, each warmed by the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.dno.carried import Carried
from feedermarket.dno.clearing import Clearing, Delivery, Positions, Snapshot, Status
from feedermarket.dno.components import price_components
from feedermarket.dno.network.constraints import Kind, Linearised, Rows
from feedermarket.dno.network.equations import MAGNITUDE
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.flow import Grid
from feedermarket.dno.pricing.gradient import Gradient
from feedermarket.dno.pricing.loss_model import LossModel
from feedermarket.dno.pricing.newton import Newton
from feedermarket.dno.pricing.proximal import Proximal
from feedermarket.dno.pricing.step import Setting
from feedermarket.dno.pricing.update import Update, price_level
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import Offers, Roster
from feedermarket.dno.rounds import Ending, demand_kw, run_rounds
from feedermarket.dno.rules import Rules
from feedermarket.dno.tracking import Tracker
from feedermarket.dno.violations import find_violations
from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.records import Channel, Type, blank


class Operator:
    def __init__(self, feeder: Feeder, rules: Rules, buses: Ints, registrations: list[Records]) -> None:
        self._rules, self._grid = rules, Grid(feeder)
        self._roster = Roster(feeder.size, buses, registrations)
        self._losses = LossModel(self._grid, self._roster) if rules.model == "ac" else None
        self._carried: Carried | None = None

    def clear(self, slot: int, channel: Channel, watch: Callable[[Snapshot], None] | None = None) -> Clearing:
        roster, carried = self._roster, self._carried
        offers = self._opening_offers() if carried is None else carried.offers
        injection = roster.injection(offers.p_kw, offers.q_kvar)
        positions = None if carried is None else carried.positions
        tracker = Tracker(self._grid, self._rules, injection, demand_kw(roster, offers), positions)
        setting, update = self._start(tracker.network, offers)
        ending = run_rounds(slot, setting, update, tracker, offers, channel, watch)

        clearing = self._conclude(slot, tracker, ending)
        self._carried = Carried.after(ending, update, clearing.positions)
        return clearing

    def deliver(self, clearing: Clearing, readings: Records) -> Delivery:
        """What the meters' power does on the real network. The first agent is the substation."""
        p_kw, q_kvar = readings["p_kw"][:, None].copy(), readings["q_kvar"][:, None].copy()
        p_kw[0] = q_kvar[0] = 0.0
        injection = self._roster.injection(p_kw, q_kvar)
        positions = Positions(clearing.positions.taps[:, :1], clearing.positions.capacitors_on[:, :1])
        flow = self._grid.flow(injection, positions, ac=True)
        solved = bool(flow.solved[0])
        if not solved:
            flow = self._grid.flow(injection, positions, ac=False)
        losses = flow.losses_kva[:, 0]
        covered = losses - injection[:, :, 0].sum(axis=0)
        return Delivery(
            solved, flow.voltage_pu[:, 0], flow.flow_kva[:, 0], *map(float, (losses[0], *covered))
        )

    def state(self) -> dict[str, NDArray[Any]]:
        """All that the next slot needs, as named arrays."""
        return {} if self._carried is None else self._carried.arrays()

    def restore(self, state: dict[str, NDArray[Any]]) -> None:
        self._carried = Carried.from_arrays(state) if state else None

    def _start(self, network: Linearised, offers: Offers) -> tuple[Setting, Update]:
        carried, rules = self._carried, self._rules
        if carried is None:
            working, prices = self._opening_prices(network)
            price, memory = self._roster.port_prices(prices), None
        else:
            working, prices, price, memory = (
                carried.working,
                carried.prices,
                carried.offers.price,
                carried.memory,
            )
        if rules.algorithm == "gradient":
            wholesale = self._roster.records["price_hint"][0]
            if carried is None and rules.start_seed is None:
                prices = np.zeros(prices.shape)
            setting = Setting(self._roster, rules, price_level(np.abs(wholesale), rules))
            return setting, Gradient(setting, network.flow, prices, memory)
        setting = Setting(self._roster, rules, price_level(np.abs(prices[:, 0]).mean(axis=0), rules))
        if rules.algorithm == "proximal":
            return setting, Proximal(setting, working, replace(offers, price=price), self._losses)
        return setting, Newton(setting, working, price, self._losses, warm=carried is not None)

    def _opening_offers(self) -> Offers:
        records = self._roster.records
        p_kw, q_kvar = records["p_kw"].copy(), records["q_kvar"].copy()
        price = np.zeros((p_kw.shape[1], len(self._roster.port_bus)))
        return Offers.carried(p_kw, q_kvar, np.zeros(p_kw.shape), price)

    def _opening_prices(self, network: Linearised) -> tuple[WorkingSet, Floats]:
        """The wholesale price, carried over the feeder."""
        wholesale = self._roster.records["price_hint"][0]
        if self._rules.start_seed is not None:
            wholesale = wholesale * np.random.default_rng(self._rules.start_seed).uniform(
                0, 2, len(wholesale)
            )
        rows = Rows.balances(len(wholesale))
        multipliers = wholesale[rows.slot] * (rows.kind == Kind.ACTIVE_BALANCE)
        return WorkingSet.of(rows, multipliers), network.prices(rows, network.gradients(rows), multipliers)

    def _conclude(self, slot: int, tracker: Tracker, ending: Ending) -> Clearing:
        rules, latest, verdict = self._rules, ending.latest, ending.verdict
        offers, cap, buses = latest.offers, rules.price_cap_per_mwh, self._roster.buses
        flow = tracker.final_flow(latest.margins.injection_kva)
        margins = Linearised(flow, rules.polygon_sides).margins(latest.margins.injection_kva)
        silent = int((~offers.responsive).sum())
        violations = (
            find_violations(slot, margins, verdict.working, rules, silent) if verdict.in_equilibrium else ()
        )
        balanced = np.abs(margins.balance[:, 0]).max() <= rules.balance_tolerance * rules.nominal_kw
        status: Status = "not_converged"
        if verdict.in_equilibrium and (violations or balanced) and not offers.awaited.any():
            status = "limits_violated" if violations else "cleared"

        prices = np.clip(verdict.prices, -cap, cap)
        components = price_components(latest.margins.network, verdict.working, verdict.prices, cap)
        awards = blank(Type.AWARD, np.arange(len(buses)), slot, prices.shape[2], offers.heard)
        awards["active"], awards["reactive"] = prices[buses, :, 0].T
        awards["penalty"] = tracker.penalty[buses, 0]
        return Clearing(
            slot=slot,
            status=status,
            rounds=ending.residuals,
            violations=violations,
            scarce=verdict.working.scarce(prices.shape[2]) | ~flow.solved | latest.margins.network.kept,
            positions=flow.positions,
            active_per_mwh=prices[:, 0],
            reactive_per_mvarh=prices[:, 1],
            components_per_mwh=components[:, :, 0],
            components_per_mvarh=components[:, :, 1],
            penalty_per_mwh=tracker.penalty,
            p_kw=offers.p_kw,
            q_kvar=offers.q_kvar,
            renewable_kw=offers.renewable_kw,
            silent=offers.missed > 0,
            awards=awards,
            voltage_pu=margins.state[:, MAGNITUDE],
            flow_kva=margins.flow_kva(0),
            losses_kw=float(latest.margins.injection_kva[:, 0, 0].sum() - margins.balance[0, 0]),
            imbalance_kw=float(margins.balance[0, 0]),
            imbalance_kvar=float(margins.balance[1, 0]),
        )
