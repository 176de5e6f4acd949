"""From a YAML file and overrides to a scenario, and back."""

from scenarios.loading.load import bundled_scenarios, load_scenario, with_overrides
from scenarios.loading.writing import scenario_yaml

__all__ = ["bundled_scenarios", "load_scenario", "scenario_yaml", "with_overrides"]
