"""The operator's model of how the offers would answer other prices."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from feedermarket.kernels import fast_kernel
from feedermarket.messages.arrays import Floats, Ints


@cache
def pair_index(steps: int) -> Ints:
    """Where entry (h, k) of a symmetric matrix lies in its packed form."""
    index = np.zeros((steps, steps), np.int64)
    index[np.triu_indices(steps)] = np.arange(steps * (steps + 1) // 2)
    return np.maximum(index, index.T)


@dataclass(frozen=True)
class Turns:
    """How far the two ports of each scheduler with an inverter are turned, so that they do not interact."""

    reactive: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The reactive port of each such scheduler."""
    angle_rad: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """The angle of each turn, steps by such schedulers."""

    def turned(self, values: Floats, back: bool = False, step: Ints | slice = slice(None)) -> Floats:
        """Turn values, rows by ports, into the turned ports or `back`. `step` gives each row's step."""
        if not len(self.reactive):
            return values
        plane = values[:, self.reactive - 1] + 1j * values[:, self.reactive]
        plane *= np.exp((1j if back else -1j) * self.angle_rad[step])
        values = values.copy()
        values[:, self.reactive - 1], values[:, self.reactive] = plane.real, plane.imag
        return values


@dataclass(frozen=True)
class Slopes:
    """The schedulers' d p / d ρ: a packed symmetric matrix each, plus a diagonal. Ports are the last axis."""

    packed: Floats
    """The symmetric matrices, pairs of steps by ports. It has no rows where the diagonal is all."""
    diagonal: Floats
    root: Floats
    """A column of the square roots of the steps' lengths. Slopes are symmetric once both prices and powers
    are multiplied by it, and `packed` holds them so."""
    turns: Turns = field(default_factory=Turns)
    """The turned ports for which `packed` and `diagonal` hold."""

    def times(self, change: Floats) -> Floats:
        change = self.aligned(change)
        product = self.diagonal * change
        if len(self.packed):
            _add_product(self.packed, pair_index(len(change)), np.ascontiguousarray(change), product)
        return self.turns.turned(product / self.root, back=True)

    def aligned(self, values: Floats) -> Floats:
        """Scale and turn prices or powers, steps by ports, as `packed` relates them."""
        return self.root * self.turns.turned(values)

    def add_outer(self, vectors: Floats) -> None:
        _add_outer(self.packed, pair_index(len(vectors)), np.ascontiguousarray(vectors))

    def with_own_losses(self, curvature: Floats) -> "Slopes":
        """Return (I + J C)⁻¹ J, for these slopes J and a diagonal C that a scheduler's ports share."""
        if not (len(self.packed) and curvature.any()):
            return replace(self, diagonal=self.diagonal / (1 + self.diagonal * curvature))
        chosen, steps = np.flatnonzero(curvature.any(axis=0)), len(curvature)
        packed, diagonal = self.packed.copy(), self.diagonal.copy()
        full = packed[:, chosen].T[:, pair_index(steps)] + diagonal.T[chosen, :, None] * np.eye(steps)
        outer = np.linalg.solve(np.eye(steps) + full * curvature.T[chosen, None], full)
        rows, columns = np.triu_indices(steps)
        packed[:, chosen], diagonal[:, chosen] = outer[:, rows, columns].T, 0.0
        return replace(self, packed=packed, diagonal=diagonal)

    def own_step(self) -> Floats:
        """The answer to a step's own price, steps by ports. Two ports both get the steeper one's."""
        if not len(self.packed):
            return self.diagonal
        own, second = (
            self.diagonal + self.packed[pair_index(len(self.diagonal)).diagonal()],
            self.turns.reactive,
        )
        own[:, second] = own[:, second - 1] = np.maximum(own[:, second], own[:, second - 1])
        return own

    def coupling(self, rows: Floats, step: Ints) -> Floats:
        """Return G J Gᵀ for aligned rows G, rows by ports, each of which acts in one `step`."""
        rows = self.turns.turned(rows, step=step)
        return _couple(self.packed, self.diagonal, pair_index(len(self.diagonal)), rows, step)


@dataclass(frozen=True)
class SupplyCurves:
    """The suppliers' ramps, steps by outputs. A price change c moves one by clip(lead + slope c, down,
    up)."""

    slope: Floats
    lead: Floats
    down: Floats
    up: Floats
    inverters: Floats | None = None
    """The inverters' present outputs, steps by inverters by three. None if their circles are not modelled."""


@dataclass(frozen=True)
class ResponseModel:
    """How the operator expects all offers to move with the prices."""

    price: Floats
    """The prices from which changes count, steps by ports."""
    slopes: Slopes
    supply: SupplyCurves
    drift: Floats
    """How the schedulers would move even with no change of price, steps by ports."""
    outside_trust_region: Floats
    """The suppliers' power beyond the linearisation, which the curvature counts as a move already made."""

    def with_own_losses(self, curvature: Floats) -> "ResponseModel":
        """Return the response to the price beyond the branches that serve one scheduler alone.

        A scheduler's own price is lower than that by `curvature` times its change of power.
        """
        price, count = self.price.copy(), curvature.shape[1]
        price[:, :count] += curvature * self.drift[:, :count]
        return replace(self, price=price, slopes=self.slopes.with_own_losses(curvature))


@fast_kernel
def _add_product(packed: Floats, pair: Ints, change: Floats, product: Floats) -> None:
    for h in range(len(change)):
        for k in range(len(change)):
            for agent in range(change.shape[1]):
                product[h, agent] += packed[pair[h, k], agent] * change[k, agent]


@fast_kernel
def _add_outer(packed: Floats, pair: Ints, vectors: Floats) -> None:
    for h in range(len(vectors)):
        for k in range(h, len(vectors)):
            for agent in range(vectors.shape[1]):
                packed[pair[h, k], agent] += vectors[h, agent] * vectors[k, agent]


@fast_kernel
def _couple(packed: Floats, diagonal: Floats, pair: Ints, rows: Floats, step: Ints) -> Floats:
    count, agents = rows.shape
    coupling = np.zeros((count, count))
    weighted = np.empty(agents)
    for i in range(count):
        for j in range(i + 1):
            same = step[i] == step[j]
            if not (same or len(packed)):
                continue
            if j == 0 or step[j] != step[j - 1]:
                for agent in range(agents):
                    slope = packed[pair[step[i], step[j]], agent] if len(packed) else 0.0
                    weighted[agent] = rows[i, agent] * (slope + diagonal[step[i], agent] * same)
            total = 0.0
            for agent in range(agents):
                total += weighted[agent] * rows[j, agent]
            coupling[i, j] = coupling[j, i] = total
    return coupling
