"""Batteries that also sell reactive power. It is their third control, and stores nothing."""

from dataclasses import replace

import numpy as np

from feedermarket.agents.devices.chain import Chains
from feedermarket.agents.devices.inverter_chain import answer_inverters
from feedermarket.agents.devices.storage import StorageFleet
from feedermarket.agents.fleet import Opening, Prices, Response
from feedermarket.messages.arrays import Ints
from feedermarket.messages.horizon import Window

CONTROLS_BY_PORT = np.array([2.0, 1.0])
"""Charging and discharging both move p."""


class InverterStorageFleet(StorageFleet):
    """Every member has an `inverter_kva`."""

    def _describe(self, window: Window) -> Chains:
        plain, rating_kva = super()._describe(window), self._column("inverter_kva")
        power_kw, zeros = np.minimum(plain.rated_kw, rating_kva), np.zeros(len(rating_kva))
        return plain._replace(
            rated_kw=power_kw,
            sign=np.column_stack([plain.sign, zeros]),
            gain=np.column_stack([plain.gain, zeros]),
            cost=np.column_stack([plain.cost, zeros]),
            least_kw=np.column_stack([plain.least_kw, -rating_kva]),
            most_kw=np.column_stack([power_kw, power_kw, rating_kva]),
        )

    def opening(self) -> Opening:
        return replace(super().opening(), rated_kw=np.outer(self._chains.rated_kw, CONTROLS_BY_PORT))

    def respond(self, members: Ints, prices: Prices, wants_slope: bool) -> Response:
        self._note_prices(members, prices)
        # One layout and type of array, so that the kernel is compiled once.
        signal = (
            np.array(part, float, order="C")
            for part in (prices.active, prices.reactive, prices.proximal_weight)
        )
        self._latest[members], dual_residual, slope, drift, turn_rad = answer_inverters(
            self._chains, self._lengths, *signal, self._anchor, self._devices_of(members), wants_slope
        )
        for row in np.flatnonzero(self._uses_cvxpy[members]).tolist():
            _, dual_residual[row] = self._answer_in_cvxpy(members, prices, row)
        charge, discharge, q_kvar = self._latest[members].swapaxes(0, 1)
        steepest = np.outer(self._chains.rated_kw[members] / prices.proximal_weight, CONTROLS_BY_PORT)
        steepest = np.repeat(steepest[:, :, None], q_kvar.shape[1], axis=2)
        slopes = (steepest, slope, drift, turn_rad) if wants_slope else ()
        return Response(discharge - charge, q_kvar, dual_residual, *slopes)
