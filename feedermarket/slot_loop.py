"""The one loop over a run's slots, which `run`, `verify` and the studies all drive."""

from feedermarket.hosting.process_settings import interrupts
from feedermarket.results import Result, assemble
from feedermarket.results.rows import SlotRows, slot_rows
from feedermarket.scenario.case import Case
from feedermarket.slot_records import Backend, SlotRecord

TRACE_ROWS = "trace"
"""The name of a slot's trace among its rows."""


class SlotLoop:
    """A run between two slots: its market, and the rows of the slots that are finished.

    `slot`, `rows` and the market's `state()` are all that a run carries. To take it up again, open a market
    from that state, and give it to a new loop with the slot and the rows.
    """

    def __init__(
        self, case: Case, market: Backend, slot: int = 0, rows: list[SlotRows] | None = None
    ) -> None:
        self._case, self._market = case, market
        self.slot = slot
        """The next slot to run, which is also the number that are finished."""
        self.rows = [] if rows is None else rows
        """Each finished slot's rows. A caller may take them away, as a run does that writes its tables."""

    @property
    def done(self) -> bool:
        return self.slot == self._case.horizon.slots

    def step(self) -> SlotRecord:
        """Clear and settle the next slot, and keep its rows."""
        if interrupts:
            raise KeyboardInterrupt
        record = self._market.run_slot(self.slot)
        trace = record.traffic.trace
        self.rows.append(slot_rows(self._case, record) | ({} if trace is None else {TRACE_ROWS: trace}))
        self.slot += 1
        return record

    def result(self, scenario_yaml: str = "") -> Result:
        """The result of a finished run, in memory. It needs the rows of every slot."""
        return assemble(self._case, scenario_yaml, self.rows, self._market.facts())
