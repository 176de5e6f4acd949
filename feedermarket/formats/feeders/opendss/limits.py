"""The time and memory that OpenDSS may take. They grow with the size of the model's files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Allowance:
    least: float
    per_megabyte: float
    most: float

    def after(self, bytes_read: int) -> float:
        return min(self.least + self.per_megabyte * bytes_read / 2**20, self.most)


PROCESSOR_SECONDS = Allowance(least=20, per_megabyte=30, most=1800)
MEMORY_GB = Allowance(least=1, per_megabyte=0.1, most=16)
CLOCK_OVER_PROCESSOR = 10
"""A busy machine must not fail a sound model, so the clock only ends a child that waits for ever."""
