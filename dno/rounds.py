"""The rounds of one slot: signals out, offers back, until the update says stop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedermarket.dno.clearing import Residuals, Snapshot
from feedermarket.dno.network.constraints import Kind
from feedermarket.dno.network.equations import ANGLE, MAGNITUDE
from feedermarket.dno.pricing.step import Setting
from feedermarket.dno.pricing.update import Quote, Round, Update, Verdict
from feedermarket.dno.roster import Offers, Roster
from feedermarket.dno.rules import ROUND_LIMITS
from feedermarket.dno.tracking import Tracker
from feedermarket.messages.arrays import Bools, Floats, Records
from feedermarket.messages.records import Channel, Type, blank

REPOSITIONINGS = 3
"""How often in a slot the controls may move again to mend a limit that prices could not."""

ROUGH_MISFIT = 0.03
"""The day's first positions rest on no dispatch at all, so they are set again once offers fit this well."""

HOPELESS_AFTER = 20
"""From this round on, a slot that is priced at the cap keeps its AC linearisation."""
RELEASES = 2
"""How often an equilibrium may be sought again because such a slot has recovered."""


@dataclass(frozen=True)
class Ending:
    latest: Round
    verdict: Verdict
    residuals: tuple[Residuals, ...]


def demand_kw(roster: Roster, offers: Offers) -> Floats:
    return -offers.p_kw[roster.schedulers].sum(axis=0)


def run_rounds(
    slot: int,
    setting: Setting,
    update: Update,
    tracker: Tracker,
    offers: Offers,
    channel: Channel,
    watch: Callable[[Snapshot], None] | None,
) -> Ending:
    roster, rules = setting.roster, setting.rules
    limit = rules.round_limit or ROUND_LIMITS[rules.algorithm]
    history: list[Residuals] = []
    state, hopeless, releases = tracker.network.flow.state, None, 0
    unsettled = np.zeros(roster.size, bool)
    provisional, repositionings, rescued = slot == 0, 0, np.zeros(state.shape[2], bool)
    while True:
        # An agent that missed a `settle` is told again until it answers.
        unsettled = (unsettled & (offers.missed > 0)) | update.quote.settle
        first, asked = len(history) + 1, np.ones(roster.size, bool)
        for number in range(first, limit + 1):
            signals = _signals(slot, number, roster, update.quote, tracker.penalty, offers, unsettled)
            arrived = channel.exchange(signals if number == first else signals[asked])
            offers = offers.updated(roster, asked, arrived, update.quote.price)
            if not offers.awaited.any():
                break
            # Asking again costs rounds, but keeps the market on the path that it takes without faults.
            asked = offers.missed > 0
        injection = roster.injection(offers.p_kw, offers.q_kvar)
        margins = tracker.observe(injection, hopeless)
        latest = Round(offers, margins, float(np.abs(margins.state - state).max()))
        state = margins.state
        verdict = update.judge(latest)
        for _ in range(first, number + 1):
            history.append(verdict.residuals)
            if watch is not None:
                watch(Snapshot(verdict.prices[:, 0, 0], state[:, MAGNITUDE, 0], state[:, ANGLE, 0]))

        scarce = verdict.working.scarce(state.shape[2])
        stop = verdict.stop
        if verdict.misfit <= ROUGH_MISFIT and len(history) < limit and repositionings < REPOSITIONINGS:
            scarce_voltage = _voltage_is_scarce(verdict)
            due = provisional or (scarce_voltage.any() and (stop or (scarce_voltage & ~rescued).any()))
            provisional, rescued = False, rescued | scarce_voltage
            if due and tracker.reposition(injection, demand_kw(roster, offers), rescued):
                latest = Round(offers, tracker.observe(injection), latest.voltage_change_pu)
                stop, repositionings = False, repositionings + 1
        if stop and len(history) < limit and releases < RELEASES and tracker.release(scarce):
            stop, releases = False, releases + 1
        if stop or len(history) >= limit:
            return Ending(latest, verdict, tuple(history))
        hopeless = scarce if len(history) >= HOPELESS_AFTER else None
        update.advance(latest, verdict)


def _voltage_is_scarce(verdict: Verdict) -> Bools:
    rows = verdict.working.rows[verdict.working.capped]
    voltages = np.isin(rows.kind, (Kind.UNDERVOLTAGE, Kind.OVERVOLTAGE))
    return np.bincount(rows.slot[voltages], minlength=verdict.prices.shape[2]) > 0


def _signals(
    slot: int, number: int, roster: Roster, quote: Quote, penalty: Floats, offers: Offers, settle: Bools
) -> Records:
    count = len(roster.schedulers)
    signals = blank(Type.SIGNAL, np.arange(roster.size), slot, len(quote.price), number)
    signals["heard"], signals["settle"] = offers.heard, settle
    signals["wants_slope"], signals["stiffness"] = quote.wants_slope, quote.stiffness
    signals["active"][roster.schedulers] = quote.price[:, :count].T
    signals["active"][roster.suppliers] = quote.price[:, count::2].T
    signals["reactive"][roster.suppliers] = quote.price[:, count + 1 :: 2].T
    signals["penalty"] = penalty[roster.buses]
    return signals
