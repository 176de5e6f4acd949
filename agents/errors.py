"""The error of a failed agent. It is apart so that the command line can import it without numpy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

NAMES_SHOWN = 3


class AgentError(RuntimeError):
    """An agent failed. The message names the agent and the cause."""


@contextmanager
def blamed_on(names: Sequence[str]) -> Iterator[None]:
    """Turn a failure in this block into an AgentError that names the agents.

    Agents that one compiled call serves are named together.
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
