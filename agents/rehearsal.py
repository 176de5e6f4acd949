"""A slot in miniature, which calls every kernel that some agents will need. Its figures mean nothing."""

from collections.abc import Hashable, Iterable
from dataclasses import is_dataclass, replace

from feedermarket.agents.host import Host
from feedermarket.agents.specs import AgentSpec, AggregatorSpec, CustomSpec
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import Type, blank, encode


def precompile_agents(specs: Iterable[AgentSpec], horizon: Horizon) -> None:
    """Load or compile the kernels of these agents, and of no others. A user's own function is not called."""
    unlike = {_outline(spec): spec for spec in specs if not isinstance(spec, CustomSpec)}
    if not unlike:
        return
    host = Host(dict(enumerate(map(_shrunk, unlike.values()))), horizon)
    steps = len(horizon.window(0))
    signals = blank(Type.SIGNAL, host.addresses, 0, steps, 1)
    signals["active"], signals["proximal_weight"], signals["wants_slope"] = 1.0, 1.0, True
    host.answer(encode(signals))
    host.close(encode(blank(Type.AWARD, host.addresses, 0, steps, 1)))


def _outline(value: object) -> Hashable:
    """What decides which code an agent runs: its type, its switches, and which of its parts it has."""
    if is_dataclass(value):
        return type(value).__name__, *(_outline(part) for name, part in vars(value).items() if name != "name")
    if isinstance(value, int | tuple):
        return bool(value)
    return value if isinstance(value, str) else value is None


def _shrunk(spec: AgentSpec) -> AgentSpec:
    return replace(spec, households=min(spec.households, 1)) if isinstance(spec, AggregatorSpec) else spec
