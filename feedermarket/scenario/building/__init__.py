"""From a scenario to a case: files read, buses found and defaults worked out."""

from feedermarket.scenario.building.assembly import build_case

__all__ = ["build_case"]
