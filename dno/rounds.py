"""The rounds of one slot."""

from collections.abc import Callable
from dataclasses import dataclass

from feedermarket.dno.clearing import Residuals, Snapshot
from feedermarket.dno.control_timing import ControlTiming
from feedermarket.dno.polling import Poll
from feedermarket.dno.pricing.update import Round, Update, Verdict
from feedermarket.dno.tracking import Tracker


@dataclass(frozen=True)
class Ending:
    latest: Round
    verdict: Verdict
    residuals: tuple[Residuals, ...]
    """Of each round."""


def run_rounds(
    poll: Poll,
    tracker: Tracker,
    controls: ControlTiming,
    update: Update,
    watch: Callable[[Snapshot], None] | None,
) -> Ending:
    residuals: list[Residuals] = []
    while True:
        offers = poll.ask(update.quote, tracker.penalty)
        latest = tracker.observe(offers)
        verdict = update.judge(latest)

        for _ in range(len(residuals), poll.rounds):  # A round and its retries share their figures.
            residuals.append(verdict.residuals)
            if watch is not None:
                at = latest.margins.at
                watch(Snapshot(verdict.prices[:, 0, 0], at.voltage_pu[:, 0], at.angle_rad[:, 0]))
        if poll.exhausted:
            break

        if controls.act(offers, verdict):
            latest = tracker.observe(offers)
        elif verdict.stop and not tracker.frozen.thaw(verdict.scarce):
            break
        tracker.frozen.review(verdict.scarce, poll.rounds)
        update.advance(latest, verdict)
    return Ending(latest, verdict, tuple(residuals))
