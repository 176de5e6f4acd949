"""Random one-slot markets by phase, against an optimal power flow that uses OpenDSS as its flow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from opendssdirect import dss
from scipy.optimize import minimize, nnls

import feedermarket
from tests.helpers.opendss import Model, Pair, voltages_pu

WHOLESALE_PER_MWH = 50
ACTIVE = 1e-6
"""A limit with less margin than this, in p.u. or as a share of the rating, may have a multiplier."""
HELD = 300
"""The weight of stationarity against a price, in choosing among tied multipliers."""
SECONDARIES = """\
clear
new circuit.secondaries basekv=12.47 bus1=source pu=1.03 mvasc3=200 mvasc1=180
new linecode.primary nphases=3 r1=0.9 x1=0.5 r0=1.6 x0=1.4 c1=9 c0=4 units=km
new linecode.triplex nphases=2 rmatrix=[1.3|0.4 1.3] xmatrix=[0.5|0.4 0.5] cmatrix=[0|0 0] units=km
new linecode.fourwire nphases=4 units=km rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.49]
~ xmatrix=[0.78|0.70 0.78|0.68 0.70 0.78|0.70 0.68 0.70 0.79] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new line.trunk bus1=source bus2=mid linecode=primary length=6 units=km
new line.spur bus1=mid bus2=end linecode=primary length=4 units=km
new load.mill bus1=end.2.3 phases=1 conn=delta kv=12.47 kw=60 kvar=25
new xfmrcode.pole phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2]
~ xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=0.2 %imag=0.5
new transformer.pole1 xfmrcode=pole buses=[mid.1 x1.1.0 x1.0.2]
new transformer.pole2 xfmrcode=pole buses=[end.3 x2.1.0 x2.0.2]
new line.drop1 bus1=x1.1.2 bus2=house1.1.2 phases=2 linecode=triplex length=0.04 units=km
new line.drop2 bus1=x2.1.2 bus2=house2.1.2 phases=2 linecode=triplex length=0.05 units=km
new load.h1a bus1=house1.1 phases=1 kv=0.12 kw=7 kvar=2
new load.h1ab bus1=house1.1.2 phases=1 conn=delta kv=0.24 kw=16 kvar=4
new load.h2 bus1=house2.1.2 phases=2 kv=0.208 kw=12 kvar=3
new load.h2b bus1=house2.2 phases=1 kv=0.12 kw=6 kvar=2
new transformer.kiosk phases=3 buses=[end lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4
new reactor.rod bus1=lv.4 phases=1 r=2 x=0
new line.street bus1=lv.1.2.3.4 bus2=shop.1.2.3.4 phases=4 linecode=fourwire length=0.15 units=km
new line.lane bus1=shop.1.2.3.4 bus2=farm.1.2.3.4 phases=4 linecode=fourwire length=0.15 units=km
new reactor.farmrod bus1=farm.4 phases=1 r=10 x=0
new load.shopa bus1=shop.1.4 phases=1 kv=0.23 kw=14 kvar=4
new load.shopb bus1=shop.2.4 phases=1 kv=0.23 kw=20 kvar=6
new load.farma bus1=farm.1.4 phases=1 kv=0.23 kw=12 kvar=3
new load.farmc bus1=farm.3.4 phases=1 kv=0.23 kw=6 kvar=2
new load.motor bus1=farm phases=3 conn=delta kv=0.4 kw=18 kvar=9
set voltagebases=[12.47 0.4 0.208]
calcvoltagebases
"""


@dataclass(frozen=True)
class Generator:
    bus: str
    connection: str
    p_max_kw: float
    q_max_kvar: float
    cost_per_mwh: float
    cost_per_mw2h: float

    @property
    def pairs(self) -> list[Pair]:
        return [(self.bus, phase) for phase in self.connection.split("+")]


class Reference:
    """The optimal power flow. A dispatch holds the generators' p and then their q, over their limits."""

    def __init__(self, model: Model, phases: list[Pair], slack: str, generators: list[Generator]) -> None:
        self.model, self.generators = model, generators
        self.sizes = np.array([[each.p_max_kw, each.q_max_kvar] for each in generators]).T
        self.costs = np.array([[each.cost_per_mwh, each.cost_per_mw2h / 1000] for each in generators]).T
        self.meter, self.limited = model.meter(phases), np.array([bus != slack for bus, _ in phases])
        self.band = (0.0, 2.0)
        self.ratings_a: dict[str, float] = {}
        self.injections: dict[Pair, complex] = {}

    def apply(self, dispatch: np.ndarray) -> np.ndarray:
        """The cost, in thousandths for an hour, and then each limit's margin."""
        p_kw, q_kvar = dispatch.reshape(2, -1) * self.sizes
        self.injections = dict.fromkeys(self.injections, 0j)
        for each, kva in zip(self.generators, p_kw + 1j * q_kvar, strict=True):
            for pair in each.pairs:
                self.injections[pair] = self.injections.get(pair, 0j) + kva / len(each.pairs)
        for pair, kva in self.injections.items():
            self.model.inject(pair, kva)
        figures = self._figures()
        figures[0] += self.costs[0] @ p_kw + self.costs[1] @ p_kw**2
        return figures

    def _figures(self) -> np.ndarray:
        cost = WHOLESALE_PER_MWH * self.model.solve().real
        volts = voltages_pu(self.meter)[self.limited]
        spare = [1 - currents_a(line) / rating for line, rating in self.ratings_a.items()]
        return np.concatenate([[cost], volts - self.band[0], self.band[1] - volts, *spare])

    def optimum(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dispatch, its figures and their Jacobian."""
        known: dict[bytes, np.ndarray] = {}
        steps, scale = 2e-3 * np.eye(len(start)), 5 * self.sizes[0].mean()

        def at(x: np.ndarray) -> np.ndarray:
            if x.tobytes() not in known:
                known[x.tobytes()] = self.apply(x)
            return known[x.tobytes()]

        def jacobian(x: np.ndarray) -> np.ndarray:
            return np.array([at(x + step) - at(x - step) for step in steps]).T / (2 * steps[0, 0])

        best = minimize(
            lambda x: (at(x)[0] - at(start)[0]) / scale,
            start,
            jac=lambda x: jacobian(x)[0] / scale,
            bounds=[(0, 1)] * len(self.generators) + [(-1, 1)] * len(self.generators),
            constraints={"type": "ineq", "fun": lambda x: at(x)[1:], "jac": lambda x: jacobian(x)[1:]},
            method="SLSQP",
            options={"ftol": 1e-9, "maxiter": 60},
        ).x
        slopes = jacobian(best)
        return best, self.apply(best), slopes

    def sensitivities(self, pair: Pair) -> np.ndarray:
        """Of the figures to a kW and to a kvar drawn at the pair, at the dispatch last applied."""
        held, found = self.injections.get(pair, 0j), []
        size = 1.0 if self.model.base(pair) > 1000 else 0.02
        for step in (-size, size, -1j * size, 1j * size):
            self.model.inject(pair, held + step)
            found.append(self._figures())
        self.model.inject(pair, held)
        return np.array([found[0] - found[1], found[2] - found[3]]) / (2 * size)


def currents_a(line: str) -> np.ndarray:
    dss.Circuit.SetActiveElement(f"line.{line}")
    return np.array(dss.CktElement.CurrentsMagAng()[::2])


def held_fixed(master: Path) -> str:
    """A script of the master with the taps that its controls choose, and no rating that could bind."""
    Model(master)
    dss.Commands(["set controlmode=static maxcontroliter=100", "solve"])
    lines = [f'redirect "{master.resolve()}"', "set controlmode=off"]
    for _ in dss.RegControls:
        dss.Transformers.Name(dss.RegControls.Transformer())
        dss.Transformers.Wdg(winding := dss.RegControls.TapWinding())
        lines.append(f"edit transformer.{dss.Transformers.Name()} wdg={winding} tap={dss.Transformers.Tap()}")
    lines += [f"edit line.{name} normamps=1e5" for name in dss.Lines.AllNames()]
    lines += [f"edit transformer.{name} normhkva=1e6" for name in dss.Transformers.AllNames()]
    return "\n".join(lines) + "\n"


def clear(script: Path, band: tuple[float, float], generators: list[Generator]) -> feedermarket.Result:
    units = [dict(vars(each)) for each in generators]
    scenario = {
        "horizon": {"slots": 1},
        "feeder": {"source": script.name, "phases": "unbalanced", "voltage_pu": list(band)},
        "substation": {"price_per_mwh": WHOLESALE_PER_MWH},
        "aggregators": {"households": 0, "fixed_load": "nominal"},
        "generators": [
            {
                "name": f"unit{n}",
                "bus": unit.pop("bus"),
                "connection": unit.pop("connection"),
                "conventional": unit,
            }
            for n, unit in enumerate(units)
        ],
    }
    script.with_suffix(".yaml").write_text(yaml.safe_dump(scenario))
    return feedermarket.run(script.with_suffix(".yaml"), placement="inline")


def draw_generators(rng: np.random.Generator, plain: feedermarket.Result, cheap: bool) -> list[Generator]:
    """Four, at loaded buses. The first is at the one whose voltage is lowest."""
    loads = -plain.dispatch.query("kind == 'aggregator'").groupby("bus").p_kw.sum()
    prices = plain.phase_prices[plain.phase_prices.bus.isin(loads.index)]
    weakest, found = prices.bus[prices.voltage_pu.idxmin()], []
    for bus in [weakest, *rng.choice(loads.index.drop(weakest), 3, replace=False)]:
        phases = list(prices.phase[prices.bus == bus])
        across = [pair for pair in ("ab", "bc", "ca") if set(pair) <= set(phases)]
        choices = [
            "+".join(phases),
            rng.choice(phases),
            *(["+".join(across), rng.choice(across)] if across else []),
        ]
        size_kw = float(rng.uniform(0.5, 1.2) * max(loads[bus], loads.sum() / 20) * (2.5 if cheap else 1))
        cost = rng.uniform(15, 45) if cheap else rng.uniform(52, 90)
        rise = rng.uniform(5, 30) * 500 / size_kw
        found.append(Generator(str(bus), str(rng.choice(choices)), size_kw, size_kw / 5, cost, rise))
    return found


def draw_limits(rng: np.random.Generator, reference: Reference, cheap: bool) -> np.ndarray:
    """Limits that a random dispatch just meets, and that the merit order breaks. Gives that dispatch."""
    count, lines = len(reference.generators), dss.Lines.AllNames()
    feasible = np.concatenate([rng.uniform(0.3, 0.7, count), rng.uniform(-0.5, 0.8, count)])
    reference.apply(np.concatenate([np.full(count, float(cheap)), feasible[count:]]))
    merit = np.array([currents_a(line).max() for line in lines])
    reference.apply(feasible)
    held, volts = np.array([currents_a(line).max() for line in lines]), voltages_pu(reference.meter)
    relief = merit / (held + 1)
    for line in rng.permutation(np.flatnonzero(relief > 1.1))[:2]:
        reference.ratings_a[lines[line]] = round(1.03 * held[line], 3)
    volts = volts[reference.limited]
    reference.band = (round(float(volts.min()) - 2e-4, 5), round(float(volts.max()) + 2e-4, 5))
    return feasible


def compare(script: Path, plain: feedermarket.Result, seed: int) -> dict[str, Any]:
    """One case on a `held_fixed` script. `plain` is its market without generators, and names its phases."""
    rng = np.random.default_rng(seed)
    phases = list(zip(plain.phase_prices.bus, plain.phase_prices.phase, strict=True))
    slack = plain.buses.bus[plain.buses.slack].item()
    for _ in range(100):
        cheap = bool(rng.random() < 0.4)
        reference = Reference(Model(script), phases, slack, draw_generators(rng, plain, cheap))
        best, figures, jacobian = reference.optimum(draw_limits(rng, reference, cheap))
        active = 1 + np.flatnonzero(figures[1:] < ACTIVE)
        is_voltage = active <= 2 * reference.limited.sum()
        if is_voltage.any() and not is_voltage.all() and figures[1:].min() > -ACTIVE:
            break
    else:
        raise RuntimeError("No case was found in which a voltage and a current bind")
    volts = voltages_pu(reference.meter)
    pairs = list(dict.fromkeys([*phases, *reference.injections]))
    slopes = np.array([reference.sensitivities(pair) for pair in pairs])

    # Stationarity, per MWh, in the dispatches that are not at a bound, gives the multipliers.
    free = (best < 1 - 1e-6) & (best > np.repeat([0, -1], len(best) // 2) + 1e-6)
    rows = (jacobian / reference.sizes.ravel()).T[free]
    multipliers = nnls(rows[:, active], rows[:, 0])[0]
    first_prices = slopes[..., 0] - slopes[..., active] @ multipliers

    case = script.with_name(f"case{seed}.dss")
    ratings = [f"edit line.{line} normamps={amps}\n" for line, amps in reference.ratings_a.items()]
    case.write_text(script.read_text() + "".join(ratings))
    result = clear(case, reference.band, reference.generators)
    theirs = result.phase_prices[["active_per_mwh", "reactive_per_mvarh"]].to_numpy()

    # Where limits tie, as on two lines in series, many multipliers are optimal. Take those nearest to the
    # market's, among the ones that leave stationarity as it is.
    listed = slopes[: len(phases)].reshape(theirs.size, -1)
    multipliers = nnls(
        np.vstack([HELD * rows[:, active], listed[:, active]]),
        np.concatenate([HELD * rows[:, active] @ multipliers, listed[:, 0] - theirs.ravel()]),
        maxiter=1000,
    )[0]
    prices = slopes[..., 0] - slopes[..., active] @ multipliers
    by_pair, paid = dict(zip(pairs, prices, strict=True)), []
    units = result.dispatch.query("kind == 'generator'").itertuples()
    for unit, generator in zip(units, reference.generators, strict=True):
        due = np.mean([by_pair[pair] for pair in generator.pairs], axis=0) @ [unit.p_kw, unit.q_kvar]
        paid.append(abs(1000 * unit.payment - due) / max(abs(unit.p_kw) + abs(unit.q_kvar), 1e-3))
    return {
        "seed": seed,
        "status": result.status,
        "rounds": int(result.slots.rounds.item()),
        "connections": " ".join(each.connection for each in reference.generators),
        "voltages": int(is_voltage.sum()),
        "currents": int((~is_voltage).sum()),
        "dearest": np.abs(prices[:, 0]).max(),
        "stationarity": np.abs(rows[:, active] @ multipliers - rows[:, 0]).max(),
        "rated": " ".join(reference.ratings_a),
        "error_ignoring_ties": np.abs(theirs - first_prices[: len(phases)]).max(),
        "active_error": np.abs(theirs - prices[: len(phases)])[:, 0].max(),
        "reactive_error": np.abs(theirs - prices[: len(phases)])[:, 1].max(),
        "payment_error": max(paid),
        "voltage_error": np.abs(result.phase_prices.voltage_pu - volts).max(),
        "cost_error": 1000 * result.dispatch.cost.sum() / figures[0] - 1,
    }


def prepare(master: Path | None, folder: Path) -> tuple[Path, feedermarket.Result]:
    """The first two arguments of `compare`. None stands for the model of secondaries."""
    if master is None:
        master = folder / "secondaries.dss"
        master.write_text(SECONDARIES)
    script = folder / f"fixed-{master.stem}.dss"
    script.write_text(held_fixed(master))
    return script, clear(script, (0.7, 1.3), [])
