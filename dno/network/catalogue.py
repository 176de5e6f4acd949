"""The network model that a case asks for."""

from collections.abc import Sequence

from feedermarket.dno.network.balanced.network import BalancedNetwork
from feedermarket.dno.network.circuit import Connection
from feedermarket.dno.network.feeder import Feeder
from feedermarket.dno.network.model import Network
from feedermarket.dno.network.unbalanced.network import UnbalancedNetwork
from feedermarket.dno.rules import Rules
from feedermarket.messages.arrays import Ints


def build_network(feeder: Feeder, rules: Rules, buses: Ints, connections: Sequence[Connection]) -> Network:
    """`buses` and `connections` are by agent. Only an unbalanced case has connections."""
    if connections:
        return UnbalancedNetwork(feeder, buses, connections)
    return BalancedNetwork(feeder, buses, rules.model == "ac", rules.polygon_sides)
