"""How a run numbers its actors, and how it hears of their loss. None of this needs Ray."""

from feedermarket.errors import RunError

DNO = -1
"""The DNO's actor among the numbers of the agents' actors."""


class ActorsLost(Exception):
    """Some actors died or did not answer. `causes` says what became of each, by its number."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes


class NoLiveNode(RunError):
    """Ray has no node left on which an actor could start."""


def hung(timeout_s: float) -> str:
    return f"gave no answer for {timeout_s:g} s"
