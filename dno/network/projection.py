"""The projection of Algorithm 1: the nearest state within the limits, by Dykstra's method."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Complexes, Floats, Ints

SWEEPS, TOLERANCE = 200, 1e-9


@dataclass(frozen=True)
class Polygons:
    """One slot's limits. Each keeps `matrix @ state + offset` inside a regular polygon about zero.

    A rating is a polygon in the complex plane. A voltage band is one of two sides, about its middle.
    """

    matrix: csr_array
    """Limits by the slot's state, flattened."""
    offset: Complexes
    radius: Floats
    """From the centre to a side."""
    sides: Ints

    @staticmethod
    def ratings(matrix: csr_array, offset: Complexes, rating: Floats, sides: int) -> "Polygons":
        return Polygons(matrix, offset, rating, np.full(len(rating), sides))

    @staticmethod
    def bands(matrix: csr_array, offset: Floats, lowest: Floats, highest: Floats) -> "Polygons":
        middle = (lowest + highest) / 2
        return Polygons(
            matrix, np.asarray(offset - middle, complex), highest - middle, np.full(len(middle), 2)
        )

    def __add__(self, other: "Polygons") -> "Polygons":
        return Polygons(
            csr_array(vstack([self.matrix, other.matrix])),
            np.append(self.offset, other.offset),
            np.append(self.radius, other.radius),
            np.append(self.sides, other.sides),
        )


def project(state: Floats, steps: Floats, by_slot: list[Polygons]) -> Floats:
    """In the metric of these steps, which hold for all slots. An entry whose step is zero stays."""
    state, steps = state.copy(), np.broadcast_to(steps, (*state.shape[:2], 1)).flatten()
    for slot, limits in enumerate(by_slot):
        moved, matrix = state[:, :, slot].flatten(), limits.matrix
        rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(complex)
        _dykstra(moved, steps, *rows, limits.offset, limits.radius, limits.sides)
        state[:, :, slot] = moved.reshape(-1, 2)
    return state


@kernel
def _dykstra(
    state: Floats,
    steps: Floats,
    starts: Ints,
    columns: Ints,
    values: Complexes,
    offset: Complexes,
    radius: Floats,
    sides: Ints,
) -> None:
    pushed = np.zeros(sides.sum())
    for _ in range(SWEEPS):
        largest, face = 0.0, 0
        for row in range(len(sides)):
            turn, facing = np.exp(-2j * np.pi / sides[row]), 1.0 + 0j
            for _side in range(sides[row]):
                excess, norm = (facing * offset[row]).real - radius[row], 0.0
                for entry in range(starts[row], starts[row + 1]):
                    slope = (facing * values[entry]).real
                    excess += slope * state[columns[entry]]
                    norm += slope**2 * steps[columns[entry]]
                if norm > 0 and (excess > 0 or pushed[face] > 0):
                    push = max(excess / norm, -pushed[face])
                    pushed[face] += push
                    for entry in range(starts[row], starts[row + 1]):
                        state[columns[entry]] -= push * steps[columns[entry]] * (facing * values[entry]).real
                    largest = max(largest, abs(push * norm) / radius[row])
                face, facing = face + 1, facing * turn
        if largest < TOLERANCE:
            break
