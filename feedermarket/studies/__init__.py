"""Studies: many runs of one scenario, compared. The command line reads their names and defaults here."""

from typing import Literal

StudyName = Literal[
    "paper", "demand-response", "risk", "foresight", "algorithms", "links", "scaling", "phases", "tariffs"
]

PAPER_TOPICS = ("demand-response", "risk", "foresight", "algorithms")
SEEDED_TOPICS = frozenset({"demand-response", "foresight", "phases", "tariffs"})
CENTRAL_TOPICS = frozenset({"algorithms", "scaling"})

SCALING_SCENARIOS = ("ieee13", "ieee34", "ieee37", "ieee123", "feeder1500", "ieee8500")

DEFAULT_SEEDS = 5
TARIFF_SEEDS = 3
"""The tariffs study has fewer seeds, since each takes five runs."""
DEFAULT_TIME_LIMIT_S = 300


def topics_of(name: StudyName) -> tuple[str, ...]:
    return PAPER_TOPICS if name == "paper" else (name,)
