"""The keys of a scenario, each declared once with its unit, default and description."""

import sys

from feedermarket.scenario.schema import faults, scenario, supply
from feedermarket.scenario.schema.scenario import Scenario

__all__ = ["Scenario"]

# A pickle names the module of each class. These are the names in a Scenario that release 1.2 pickled.
_MOVED = {"findings": faults, "horizon": scenario, "market": scenario, "network": supply, "resources": supply}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
