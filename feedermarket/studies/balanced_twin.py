"""The very same agents and limits as an unbalanced case, on the balanced model of its feeder."""

from dataclasses import dataclass, replace

import numpy as np

from feedermarket.formats.feeders.outline import homes
from feedermarket.messages.arrays import Ints
from feedermarket.scenario.building.naming import Roster
from feedermarket.scenario.building.network import load_feeder, with_ratings
from feedermarket.scenario.case import Case
from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.faults import Findings


@dataclass(frozen=True)
class BalancedTwin:
    case: Case
    home: Ints
    """By bus of the unbalanced case: the bus that stands for it here."""


def balanced_twin(scenario: Scenario, unbalanced: Case) -> BalancedTwin:
    """Building the scenario as balanced would draw other households, and might widen the band otherwise."""
    section, findings = scenario.feeder.model_copy(update={"phases": "balanced"}), Findings(scenario.origin)
    feeder = load_feeder(section, None, findings)
    if feeder is None:
        raise findings.error()
    home = homes(feeder)
    # A rating on a branch that the balanced model lacks is no fault here, but one of the things it hides.
    feeder = with_ratings(feeder, section, Roster(feeder, None, findings), findings)
    exact = unbalanced.feeder
    number = exact.bus_numbers()
    same = np.array([number.get(name, exact.slack) for name in feeder.buses.name])
    feeder = feeder.with_voltage_limits(exact.buses.voltage_min_pu[same], exact.buses.voltage_max_pu[same])
    places = np.append(feeder.slack, home[unbalanced.buses[1:]])
    feeder = replace(feeder, circuit=None)
    case = replace(unbalanced, feeder=feeder, buses=places, phases=None, connections=())
    return BalancedTwin(case, home)
