"""The price updates by name, with the ablations of `gradient` that `study algorithms` runs."""

from collections.abc import Callable
from dataclasses import replace

from feedermarket.dno.pricing.gradient import Gradient, proximal_weights
from feedermarket.dno.pricing.gradient_as_written import TUNING, GradientAsWritten
from feedermarket.dno.pricing.newton import Newton
from feedermarket.dno.pricing.proximal import Proximal
from feedermarket.dno.pricing.update import KktCheck, MarketData, PriceSignal, Round, Start, Update
from feedermarket.messages.arrays import Floats


class StepInVoltages(GradientAsWritten):
    """The paper's step in θ and |v|, with anchors, the extrapolated price and the stop at equilibrium."""

    _last_price: Floats | None = None

    def check_kkt(self, latest: Round) -> KktCheck:
        kkt = super().check_kkt(latest)
        return replace(kkt, stop=kkt.in_equilibrium)

    def _signal(self) -> PriceSignal:
        price, last = super()._signal().price, self._last_price
        self._last_price = price
        sent = price if last is None else 2 * price - last
        return PriceSignal(sent, proximal_weights(self._market, self._level), move_anchor=True)


class PlainPrice(Gradient):
    extrapolation = 0.0


class NoAnchors(Gradient):
    def _signal(self) -> PriceSignal:
        signal = super()._signal()
        # The substation keeps its anchor: without limits, it would have no answer.
        signal.proximal_weight[1:] = TUNING.no_weight * self._level
        return signal


class FixedSteps(Gradient):
    lengthening = 1.0


class VoltageStop(Gradient):
    def check_kkt(self, latest: Round) -> KktCheck:
        still = self._rounds > 0 and latest.voltage_change_pu <= self._market.rules.voltage_tolerance_pu
        return replace(super().check_kkt(latest), stop=still)


ABLATIONS: dict[str, Callable[[MarketData, Start], Update]] = {
    "gradient-step-in-voltages": StepInVoltages,
    "gradient-plain-price": PlainPrice,
    "gradient-no-anchors": NoAnchors,
    "gradient-fixed-steps": FixedSteps,
    "gradient-voltage-stop": VoltageStop,
}
"""`gradient` with one of its repairs left out, to show what each is for. No scenario can name these."""


UPDATES: dict[str, Callable[[MarketData, Start], Update]] = {
    "newton": Newton,
    "proximal": Proximal,
    "gradient": Gradient,
    "gradient_as_written": GradientAsWritten,
    **ABLATIONS,
}
