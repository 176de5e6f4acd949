"""Taking out the nodes that no source reaches, which would make the admittance matrix singular."""

import numpy as np

from feedermarket.dno.network.circuit import EARTH
from feedermarket.formats.feeders.opendss.multiphase.wiring import WiredElement
from feedermarket.formats.feeders.opendss.neutrals import OPEN_SIEMENS, node_groups
from feedermarket.messages.arrays import Bools, Ints

_ROUNDING = 1e-12
"""An admittance below this share of an element's largest is lost in rounding."""


def drop_unreached(parts: dict[str, WiredElement], returns: Bools) -> Bools:
    """Change the parts to do without those nodes, and say which nodes stay.

    A node stays if a current can pass from a source to it. So does an earthed wire that runs beside such a
    one, or that has one of the `returns`, at which loads give their current back.
    """
    size, links, couplings, fed = len(returns), [], [], []
    for name, part in parts.items():
        part.siemens[np.abs(part.siemens) < OPEN_SIEMENS] = 0
        row, column = part.siemens.nonzero()
        couplings.append(part.nodes[np.stack([row, column])])
        links.append(couplings[-1][:, _conducts(name, len(part.nodes), row, column)])
        if name.startswith("vsource."):
            fed += part.nodes[row].tolist()
    fed = [node for node in fed if node != EARTH]
    start, end = np.hstack(links)
    wire, coupled = node_groups(size, start, end), node_groups(size, *np.hstack(couplings))
    earthed = start[(end == EARTH) & (start != EARTH)]
    excited = np.isin(coupled, coupled[fed]) | np.isin(coupled, coupled[returns])
    kept = np.isin(wire, wire[fed]) | (np.isin(wire, wire[earthed]) & excited)

    gone = np.append(~kept, False)
    for part in parts.values():
        if (floating := gone[part.nodes]).any():
            open_conductors(part, floating)
    return kept


def _conducts(name: str, size: int, row: Ints, column: Ints) -> Bools:
    """A line's other entries only induce a voltage."""
    return np.abs(row - column) == size // 2 if name.startswith("line.") else row != column


def open_conductors(part: WiredElement, floating: Bools) -> None:
    """Kron's reduction: no current enters these conductors."""
    matrix = part.siemens
    noise = _ROUNDING * np.abs(matrix).max()
    induced = np.linalg.lstsq(matrix[floating][:, floating], matrix[floating], rcond=_ROUNDING)[0]
    matrix -= matrix[:, floating] @ induced
    matrix[floating] = matrix[:, floating] = 0
    matrix[np.abs(matrix) < noise] = 0
    part.nodes = np.where(floating, EARTH, part.nodes)
    part.rating_a[floating] = np.inf
