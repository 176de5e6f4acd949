"""How a run numbers its actors, and how it hears of their loss. None of this needs Ray."""

DNO = -1
"""The DNO's actor among the numbers of the agents' actors."""


class ActorsLost(Exception):
    """Some actors died or did not answer. `causes` says what became of each, by its number."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes


def hung(timeout_s: float) -> str:
    return f"gave no answer for {timeout_s:g} s"
