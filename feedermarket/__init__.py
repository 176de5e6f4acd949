"""Real-time nodal electricity markets on distribution feeders.

result = feedermarket.run(feedermarket.load_scenario("ieee123"))
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feedermarket.agents.devices.custom_agent import CustomAgent, RollingAgent
    from feedermarket.api import run
    from feedermarket.errors import InputError, RunError
    from feedermarket.results import Result, load_result
    from feedermarket.scenario.loading import load_scenario
    from feedermarket.scenario.schema import Scenario

__version__ = "1.3.0"

__all__ = [
    "CustomAgent",
    "InputError",
    "Result",
    "RollingAgent",
    "RunError",
    "Scenario",
    "load_result",
    "load_scenario",
    "run",
]

# Every actor imports this package, so each name is loaded on first use.
_MODULES = {
    "CustomAgent": "feedermarket.agents.devices.custom_agent",
    "InputError": "feedermarket.errors",
    "Result": "feedermarket.results",
    "RollingAgent": "feedermarket.agents.devices.custom_agent",
    "RunError": "feedermarket.errors",
    "Scenario": "feedermarket.scenario.schema",
    "load_result": "feedermarket.results",
    "load_scenario": "feedermarket.scenario.loading",
    "run": "feedermarket.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
