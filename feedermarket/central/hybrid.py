"""Each element's equations in hybrid form, which keeps every coefficient near 1 or below.

A closed switch has an admittance of 1e8. So the currents through an element become unknowns, and its
primitive matrix is inverted on their conductors alone. A line then reads v₁ = v₂ + Z i₁ and i₂ = -i₁ + Y v₂.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from feedermarket.central.wiring import Wiring
from feedermarket.messages.arrays import Bools, Complexes, Floats

SHUNT_SHARE = 1e-3
"""What is left of an element below this share of its largest admittance is its charging or its core."""

LEAST_INVERTED_PU, MOST_KEPT_PU = 1e-3, 10.0
"""Whatever that share, a smaller admittance is never inverted, and a larger one always is."""


@dataclass(frozen=True)
class Hybrid:
    """Each matrix is conductors by conductors."""

    inverted: Bools
    """By conductor: its current is an unknown."""
    matrix: sparse.csr_array
    """From the inverted conductors' currents and the others' voltages, to their voltages and currents."""
    resistance: sparse.csr_array
    """Between the inverted conductors of all but the sources. This and the next are positive semidefinite."""
    reactance: sparse.csr_array


def hybrid_form(wiring: Wiring) -> Hybrid:
    starts = np.flatnonzero(np.diff(wiring.element, prepend=-1, append=-1))
    wired, inverted, blocks = wiring.to_nodes.sum(axis=1) > 0, [], []
    for first, last in pairwise(starts):
        block, own = _exchanged(wiring.primitive[first:last, first:last].toarray(), wired[first:last])
        impedance = block * np.outer(own, own) * ~wiring.is_source[first]
        inverted.append(own)
        blocks.append((block, _semidefinite(impedance.real), _semidefinite(impedance.imag)))
    matrices = [sparse.csr_array(sparse.block_diag(each)) for each in zip(*blocks, strict=True)]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return Hybrid(np.concatenate(inverted), *matrices)


def _exchanged(block: Complexes, wired: Bools) -> tuple[Complexes, Bools]:
    """Exchange voltage and current at one conductor after another, the stiffest first."""
    inverted = np.zeros(len(block), bool)
    least = np.clip(
        SHUNT_SHARE * np.abs(block.diagonal()[wired]).max(initial=0), LEAST_INVERTED_PU, MOST_KEPT_PU
    )
    while (sizes := np.abs(block.diagonal()) * (wired & ~inverted)).max() > least:
        pivot = sizes.argmax()
        admittance = block[pivot, pivot]
        row, column = block[pivot] / admittance, block[:, pivot]
        block = block - np.outer(column, row)
        block[pivot], block[:, pivot] = -row, column / admittance
        block[pivot, pivot], inverted[pivot] = 1 / admittance, True
    return block, inverted


def _semidefinite(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
