"""A scenario with its files read and its defaults worked out: all that a run of the market needs."""

from dataclasses import dataclass, field

from feedermarket.agents.specs import AgentSpec, SubstationSpec
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.unbalanced.admittance import Phases
from feedermarket.dno.rules import Rules
from feedermarket.formats.series.slots import LocalTime
from feedermarket.messages.arrays import Ints
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.units import MINUTES_A_DAY
from feedermarket.messages.wire import LinkSettings


@dataclass(frozen=True)
class Case:
    name: str
    seed: int
    horizon: Horizon
    start_minute: int
    """The first slot's start, in minutes after midnight."""
    feeder: Feeder
    """The scaled feeder, with the scenario's ratings, and with voltage limits at every bus."""
    rules: Rules
    agents: tuple[AgentSpec, ...]
    """An agent's address is its index here. The substation is first, and names are unique."""
    buses: Ints
    """Each agent's bus."""
    links: LinkSettings
    notes: tuple[str, ...] = ()
    """What was assumed on the user's behalf, such as a widened voltage band."""
    phases: Phases | None = None
    """The phases of an unbalanced case, whose feeder then has exactly the buses of its circuit."""
    connections: tuple[Connection, ...] = ()
    """Each agent's connection, in an unbalanced case."""
    local_time: LocalTime = field(default_factory=LocalTime)
    extra_aggregators: frozenset[str] = frozenset()
    """The names of the aggregators that stand for no load of the feeder's file."""

    def time_label(self, slot: int) -> str:
        """The slot's start on the local clock. No two slots share one, as a chart would draw them as one."""
        elapsed_s = self._elapsed_s(slot)
        days, minutes = divmod((elapsed_s + self.local_time.shift_s(elapsed_s)) // 60, MINUTES_A_DAY)
        hour, minute = divmod((self.start_minute + minutes) % MINUTES_A_DAY, 60)
        label = f"{hour:02d}:{minute:02d}" + (f" day {days + 1}" if days > 0 else "")
        return f"{label} again" if self.local_time.repeats(elapsed_s) else label

    def timestamp(self, slot: int) -> str:
        """The slot's start in ISO 8601, with its offset if the zone is known. Empty without a date."""
        moment = self.local_time.moment(60 * self.start_minute, self._elapsed_s(slot))
        return moment.isoformat() if moment else ""

    def _elapsed_s(self, slot: int) -> int:
        return 60 * round(slot * self.horizon.slot_hours * 60)

    @property
    def substation(self) -> SubstationSpec:
        assert isinstance(self.agents[0], SubstationSpec)
        return self.agents[0]
