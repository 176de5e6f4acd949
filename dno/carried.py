"""What the operator takes from one slot into the next. Checkpoints store it under these names."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.constraints import Rows
from feedermarket.dno.pricing.update import Update
from feedermarket.dno.pricing.working_set import WorkingSet
from feedermarket.dno.roster import Offers
from feedermarket.dno.rounds import Ending
from feedermarket.messages.arrays import Floats

_OFFER_FIELDS = ("p_kw", "q_kvar", "renewable_kw", "price")
_WORKING_FIELDS = ("multipliers", "capped", "idle")


@dataclass(frozen=True)
class Carried:
    """The last equilibrium, without its applied slot."""

    offers: Offers
    working: WorkingSet
    prices: Floats
    positions: Positions
    memory: Floats

    @staticmethod
    def after(ending: Ending, update: Update, positions: Positions) -> "Carried":
        last = ending.latest.offers
        carried = Carried(
            Offers.carried(
                last.p_kw[:, 1:], last.q_kvar[:, 1:], last.renewable_kw[:, 1:], update.quote.price[1:]
            ),
            ending.verdict.working.next_slot(),
            ending.verdict.prices[:, :, 1:],
            Positions(positions.taps[:, 1:], positions.capacitors_on[:, 1:]),
            update.memory[..., 1:],
        )
        # Laid out as a resumed day's arrays are, sums then round the same way in both.
        return Carried.from_arrays(carried.arrays())

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {
            **{name: getattr(self.offers, name) for name in _OFFER_FIELDS},
            **{f"row_{each.name}": getattr(self.working.rows, each.name) for each in fields(Rows)},
            **{name: getattr(self.working, name) for name in _WORKING_FIELDS},
            "prices": self.prices,
            "taps": self.positions.taps,
            "capacitors_on": self.positions.capacitors_on,
            "memory": self.memory,
        }

    @staticmethod
    def from_arrays(arrays: dict[str, NDArray[Any]]) -> "Carried":
        arrays = {name: np.array(values, order="C") for name, values in arrays.items()}
        rows = Rows(*(arrays[f"row_{each.name}"] for each in fields(Rows)))
        return Carried(
            Offers.carried(*(arrays[name] for name in _OFFER_FIELDS)),
            WorkingSet(rows, *(arrays[name] for name in _WORKING_FIELDS)),
            arrays["prices"],
            Positions(arrays["taps"], arrays["capacitors_on"]),
            arrays["memory"],
        )
