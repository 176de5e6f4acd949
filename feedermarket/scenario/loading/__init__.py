"""From a YAML file and overrides to a scenario, and back."""

from feedermarket.scenario.loading.load import bundled_scenarios, load_scenario, scenario_yaml, with_overrides

__all__ = ["bundled_scenarios", "load_scenario", "scenario_yaml", "with_overrides"]
