"""The settings of the market."""

from dataclasses import dataclass
from typing import Literal

Algorithm = Literal["newton", "proximal", "gradient", "gradient_as_written"]
Model = Literal["ac", "linear"]
ControlRule = Literal["coordinated", "local"]
Renewables = Literal["secure", "offered"]

ROUND_LIMITS: dict[str, int] = {
    "newton": 1000,
    "proximal": 5000,
    "gradient": 10000,
    "gradient_as_written": 2000,
}


@dataclass(frozen=True)
class Rules:
    nominal_kw: float
    """The load that tolerances refer to."""
    model: Model = "ac"
    algorithm: Algorithm = "newton"
    controls: ControlRule = "coordinated"
    renewables: Renewables = "secure"
    risk_weight: float = 5.0
    """ϑ, in currency an hour for each p.u. of voltage at risk, summed over the buses."""
    price_cap_per_mwh: float = 5000.0
    balance_tolerance: float = 1e-4
    """The imbalance that a cleared slot may have, as a share of `nominal_kw`."""
    price_tolerance: float = 3e-3
    """How far an agent may be from its best answer, as a share of the price level."""
    voltage_tolerance_pu: float = 1e-2
    """The paper's ξ: how far a voltage or an angle may move in the last round."""
    round_limit: int | None = None
    """The most rounds in a slot. None takes the algorithm's entry in `ROUND_LIMITS`."""
    polygon_sides: int = 12
    """The sides of the polygon that stands for a line's rating under `linear`: the paper's 2π/α."""
    gradient_step: float = 1.0
    """A factor on the step size of `gradient`."""
    start_seed: int | None = None
    """A seed for random opening prices in the first slot, to study convergence from other points."""
