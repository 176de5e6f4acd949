"""What `run` prints: its progress, and the summary at its end."""

import math
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from rich.filesize import decimal
from rich.progress import Progress

from feedermarket.commands import stderr
from feedermarket.messages.units import HOURS_A_DAY
from feedermarket.results import Result
from feedermarket.results.alerts import alerts, outside_detail
from feedermarket.results.phrases import counted, moment
from feedermarket.results.result import is_unbalanced
from feedermarket.scenario.case import Case
from feedermarket.store.run_folder import REPORT_FILE

_SECONDS_BETWEEN_LINES = 60.0


_SHOWN_LINES = 8
"""The most lines that an alert prints, so that the summary fits on a screen."""

_PARTIES = {
    "substation": "the substation",
    "generator": "generators",
    "aggregator": "aggregators",
    "storage": "storage",
    "custom": "your own agents",
}


class RunProgress:
    """A bar on a terminal, and elsewhere a line now and then. Call it with the number of finished slots."""

    def __init__(self, bar: Progress, case: Case) -> None:
        self._bar, self._case = bar, case
        self._task = bar.add_task("Starting", total=case.horizon.slots)
        self._first_slot: int | None = None
        self._opened = self._last_line = 0.0

    def __call__(self, done: int) -> None:
        now, case, slots = time.monotonic(), self._case, self._case.horizon.slots
        doing = "Writing the report"
        if done < slots:
            doing = f"Clearing {moment(case.timestamp(done), case.time_label(done))}"
        if self._first_slot is None:  # Neither the start nor resumed slots say how fast the run goes.
            self._first_slot, self._opened, self._last_line = done, now, now
            self._bar.reset(self._task, completed=done)
        self._bar.update(self._task, completed=done, description=doing)
        if (
            self._bar.disable
            and self._first_slot < done < slots
            and now - self._last_line >= _SECONDS_BETWEEN_LINES
        ):
            left = timedelta(seconds=round((now - self._opened) * (slots - done) / (done - self._first_slot)))
            stderr.print(f"{doing}: {done:,} of {slots:,} slots finished, {left} left")
            self._last_line = now


def closing_summary(result: Result, folder: Path) -> str:
    lines = [_first_line(result)]
    lines += [f"  {label:<10}{text}" for label, text in _figures(result)]
    lines += _alerts(result)
    lines.append(f"Results are in {folder}. Open {folder / REPORT_FILE} to explore them.")
    return "\n".join(lines)


def _first_line(result: Result) -> str:
    summary, outside, detail = result.summary, result.slots.delivered_outside.sum(), outside_detail(result)
    cleared = f"{summary['slots_cleared']:,} of {counted(summary['slots'], 'slot')} cleared"
    line = f"{summary['name']}: {cleared}, {outside:,} delivered outside a limit"
    return f"{line} ({detail})" if detail else line


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    summary = result.summary
    rounds, messages, seconds = summary["rounds"], summary["messages"], summary["seconds"]
    voltage, energy = summary["voltage_pu"], summary["energy_kwh"]
    price = summary["phase_price_per_mwh" if is_unbalanced(result) else "price_per_mwh"]
    lowest, mean, highest = (
        math.nan if price[name] is None else price[name] for name in ("min", "mean", "max")
    )
    sizes = ", ".join(f"{summary[name]:,} {name}" for name in ("buses", "agents", "households", "appliances"))
    kind, extent = ("unbalanced ", " over all phases") if is_unbalanced(result) else ("", "")
    first, last = result.slots.iloc[0], result.slots.iloc[-1]
    if first.timestamp or summary["slots"] * summary["slot_hours"] > HOURS_A_DAY:
        starts = (moment(slot.timestamp, slot.time) for slot in (first, last))
        yield "Dates", f"{' to '.join(starts)}, in slots of {summary['slot_hours'] * 60:g} minutes"
    yield "Market", f"{sizes}; {kind}{summary['model']} model, {summary['algorithm']}"
    yield "Prices", f"{lowest:,.2f} to {highest:,.2f} per MWh{extent}, mean {mean:,.2f}"
    if is_unbalanced(result) and math.isfinite(unbalance := result.slots.unbalance_max_percent.max()):
        extent += f", unbalance up to {unbalance:.2f}%"
    yield "Voltages", f"{voltage['min']:.4f} to {voltage['max']:.4f} p.u.{extent}"
    flows = [
        f"{abs(energy[kind]):,.0f} kWh {'from' if energy[kind] > 0 else 'to'} {party}"
        for kind, party in _PARTIES.items()
        if round(energy[kind])
    ]
    yield "Energy", ", ".join([*flows, f"{energy['losses']:,.0f} kWh lost"])
    if deferred := round(energy.get("deferred") or 0):
        what = "left to be bought after the run" if deferred > 0 else "bought ahead for after the run"
        yield "Deferred", f"{abs(deferred):,} kWh {what}"
    if summary["money"].get("margin"):
        bills, margin = summary["money"]["bills"], summary["money"]["margin"]
        outcome = f"{'kept' if margin > 0 else 'lost'} {abs(margin):,.2f}"
        yield "Tariff", f"customers paid {bills:,.2f}; aggregators paid {bills - margin:,.2f} and {outcome}"
    yield (
        "Rounds",
        f"{rounds['median']:g} a slot (median), {rounds['max']:,} at most, {rounds['total']:,} in all",
    )
    traffic = [f"{messages['count']:,} ({decimal(messages['bytes'])})"]
    traffic += [f"{messages[fate]:,} {fate}" for fate in ("lost", "late", "repeated") if messages[fate]]
    if messages["field_seconds"]:
        traffic.append(f"{messages['field_seconds']:,.1f} s in the field")
    yield "Messages", ", ".join(traffic)
    hosting = summary["placement"]
    if summary["actors"]:
        hosting += f", {summary['actors']} actors on {counted(summary['nodes'], 'node')}"
    if summary["restarts"]:
        hosting += f", {counted(summary['restarts'], 'restart')}"
    yield "Time", f"{seconds['startup']:.1f} s to start, {seconds['market']:.1f} s for the market ({hosting})"


def _alerts(result: Result) -> Iterator[str]:
    """The lines of the alerts. Notes are left out, since a run prints them as it starts."""
    for alert in alerts(result):
        if alert.level != "note":
            yield alert.title + ("." if ":" in alert.title else ":")
            yield from (f"  {line}" for line in alert.lines[:_SHOWN_LINES])
            if (more := len(alert.lines) - _SHOWN_LINES) > 0:
                yield f"  {more:,} more are in the report and the tables."
