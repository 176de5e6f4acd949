"""The price updates by name, with the ablations of `gradient` that `study algorithms` runs."""

from collections.abc import Callable
from dataclasses import replace

from feedermarket.dno.pricing.gradient import Gradient, stiffnesses
from feedermarket.dno.pricing.gradient_as_written import NO_STIFFNESS, GradientAsWritten
from feedermarket.dno.pricing.newton import Newton
from feedermarket.dno.pricing.proximal import Proximal
from feedermarket.dno.pricing.update import Market, Quote, Round, Start, Update, Verdict
from feedermarket.messages.arrays import Floats


class StepInVoltages(GradientAsWritten):
    """The paper's step in θ and |v|, with anchors, the extrapolated price and the stop at equilibrium."""

    _last_price: Floats | None = None

    def judge(self, latest: Round) -> Verdict:
        verdict = super().judge(latest)
        return replace(verdict, stop=verdict.in_equilibrium)

    def _quote(self) -> Quote:
        price, last = super()._quote().price, self._last_price
        self._last_price = price
        sent = price if last is None else 2 * price - last
        return Quote(sent, stiffnesses(self._market, self._level), settle=True)


class PlainPrice(Gradient):
    extrapolation = 0.0


class NoAnchors(Gradient):
    def _quote(self) -> Quote:
        quote = super()._quote()
        # The substation keeps its anchor: without limits, it would have no answer.
        quote.stiffness[1:] = NO_STIFFNESS * self._level
        return quote


class FixedSteps(Gradient):
    lengthening = 1.0


class VoltageStop(Gradient):
    def judge(self, latest: Round) -> Verdict:
        still = self._rounds > 0 and latest.voltage_change_pu <= self._market.rules.voltage_tolerance_pu
        return replace(super().judge(latest), stop=still)


ABLATIONS: dict[str, Callable[[Market, Start], Update]] = {
    "gradient-step-in-voltages": StepInVoltages,
    "gradient-plain-price": PlainPrice,
    "gradient-no-anchors": NoAnchors,
    "gradient-fixed-steps": FixedSteps,
    "gradient-voltage-stop": VoltageStop,
}
"""No scenario can name them."""


UPDATES: dict[str, Callable[[Market, Start], Update]] = {
    "newton": Newton,
    "proximal": Proximal,
    "gradient": Gradient,
    "gradient_as_written": GradientAsWritten,
    **ABLATIONS,
}
