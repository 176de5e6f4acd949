"""The keys of a scenario, each declared once with its unit, default and description."""

from feedermarket.scenario.schema.scenario import Scenario

__all__ = ["Scenario"]
