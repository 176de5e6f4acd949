"""Failures inside agents."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

NAMES_SHOWN = 3


class AgentError(RuntimeError):
    """An agent failed. The text names it, and the cause."""


@contextmanager
def blamed_on(names: Sequence[str]) -> Iterator[None]:
    """Report a failure as that of the named agents, unless it is an AgentError already.

    Agents that are served by one compiled call are named together.
    """
    try:
        yield
    except (AgentError, MemoryError):
        raise
    except Exception as error:
        shown = ", ".join(map(repr, names[:NAMES_SHOWN]))
        more = f" or one of {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
        who = f"Agent {shown}" if len(names) == 1 else f"One of the agents {shown}{more}"
        raise AgentError(f"{who} failed with {type(error).__name__}: {error}") from error
