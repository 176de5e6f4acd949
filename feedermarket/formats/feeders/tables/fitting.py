"""From a primitive admittance back to a line's, a transformer's or a capacitor's own data.

Each fit is built again and compared, so an element that is only nearly of its kind gets none.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from feedermarket.formats.feeders.tables import models
from feedermarket.formats.feeders.tables.models import GROUND, PHASES, LineCode, TransformerCode, Winding
from feedermarket.messages.arrays import Complexes, Floats

_NOISE = 2e-15
"""What rounding leaves in a sum of admittances, as a share of the largest."""
_ALIKE = 1e-10
"""Admittances that differ by this share move no voltage by 1e-10 p.u."""
_ALIKE_SHUNTS = 1e-7
"""The share by which charging and leaks may differ. They move voltages a thousand times less."""
_ALIKE_SOURCES = 5e-10
"""OpenDSS turns degrees into radians with ten digits, so its sources are balanced only to this."""
_DIGITS = 12
_LENGTH_DIGITS = 10
_SINGULAR = 1e9
_ANY_KVA = 1000.0
"""The kVA on which a transformer without a leak is stated, since only the leak tells its own."""


def _shortest(value: float, error: float) -> float:
    """The number with the fewest digits that is this near."""
    rounded = [0.0, *(float(f"{value:.{digits}g}") for digits in range(1, _DIGITS + 1))]
    return next((each for each in rounded if abs(each - value) <= error), rounded[-1])


def _all_shortest(values: Floats, error: float) -> Floats:
    return np.array([_shortest(value, error) for value in values.ravel().tolist()]).reshape(values.shape)


def _near_kvs(nominal_kv: float) -> list[float]:
    """A nameplate's kV is lost in its admittance, but is most likely a round number near the bus's."""
    rounded = (float(f"{nominal_kv:.{digits}g}") for digits in (4, 3, 2, 5, 6, 7))
    return [kv for kv in dict.fromkeys(rounded) if models.fits(kv, nominal_kv)]


def _length(values: Sequence[float | None]) -> int:
    return sum(len(f"{value or 0:.{_DIGITS}g}") for value in values)


class LineCodes:
    """Lines whose matrices are multiples of each other share a code. The first is one unit long."""

    def __init__(self) -> None:
        self.codes: list[LineCode] = []
        self._by_shape: dict[bytes, list[int]] = {}

    def fit(self, admittance: Complexes) -> tuple[int, float] | None:
        """The code and the length. Longer lines should come first, since they show their charging best."""
        size, series = len(admittance) // 2, -admittance[: len(admittance) // 2, len(admittance) // 2 :]
        if not (largest := np.abs(series).max()):
            return None
        known = self._by_shape.setdefault((np.round(series / largest, 6) + 0).tobytes(), [])
        for index in known:
            code = self.codes[index]
            length = float(np.abs(code.admittance(1.0)[:size, size:]).max() / largest)
            if _same_line(code.admittance(length), admittance):
                return index, float(f"{length:.{_LENGTH_DIGITS}g}")
        if np.linalg.cond(series) > _SINGULAR:
            return None
        impedance, charging = np.linalg.inv(series), 2e6 * (admittance[:size, :size] - series).imag
        impedance = _symmetric(impedance)
        charging = _all_shortest(_symmetric(charging).real, 5e5 * _NOISE * largest)
        # Rounding is too coarse where the zero sequence is thousands of times the positive.
        error = _ALIKE / 100 * np.abs(impedance).max()
        rounded = _all_shortest(impedance.real, error) + 1j * _all_shortest(impedance.imag, error)
        fits = (LineCode(each, charging) for each in (rounded, impedance))
        if (
            fit := next((each for each in fits if _same_line(each.admittance(1.0), admittance)), None)
        ) is None:
            return None
        known.append(len(self.codes))
        self.codes.append(fit)
        return known[-1], 1.0


def _symmetric(matrix: ArrayLike) -> Complexes:
    return np.asarray((matrix + np.transpose(matrix)) / 2, complex)


def _same_line(built: Complexes, given: Complexes) -> bool:
    size, largest, error = len(given) // 2, np.abs(given).max(), built - given
    shunt, shunt_error = (np.abs(each[:, :size] + each[:, size:]).max() for each in (given, error))
    return bool(
        np.abs(error).max() <= _ALIKE * largest and shunt_error <= _ALIKE_SHUNTS * shunt + _NOISE * largest
    )


def fit_transformer(
    numbers: Sequence[int], sides: Sequence[int], admittance: Complexes, base_kv: Sequence[float]
) -> tuple[TransformerCode, tuple[Winding, ...]] | None:
    """A transformer's nameplate and windings. `sides` is 0 or 1 by conductor, and anything on earth."""
    for windings in _arrangements(tuple(numbers)):
        own_sides = [min(index, 1) for index, each in enumerate(windings) for _ in each.nodes]
        if [node for each in windings for node in each.nodes] != list(numbers) or any(
            number != GROUND and side != own
            for number, side, own in zip(numbers, sides, own_sides, strict=True)
        ):
            continue
        coupling, leak = _coupling(windings, admittance)
        if (
            np.abs(models.coupled(windings, coupling) + np.diag(leak) - admittance).max()
            > _ALIKE * np.abs(admittance).max()
        ):
            continue
        nominal = models.nominal_kvs(windings, base_kv)
        with np.errstate(all="ignore"):
            codes = [_nameplate(windings, coupling, leak, admittance, kv) for kv in _near_kvs(nominal[0])]
        for code in sorted(filter(None, codes), key=lambda code: _length(astuple(code))):
            if models.fits(code.to_kv, nominal[1]) and _same_transformer(code, windings, admittance):
                return code, windings
    return None


def _arrangements(numbers: tuple[int, ...]) -> Iterator[tuple[Winding, ...]]:
    if (
        len(numbers) == 6
        and numbers[3] == numbers[4]
        and len(set(numbers[2:])) == 3
        and numbers[0] != numbers[1]
    ):
        yield models.winding(((numbers[0], numbers[1]),)), *models.halves((*numbers[2:4], numbers[5]))
    size = len(numbers) // 2
    yield from product(_windings(numbers[:size]), _windings(numbers[size:]))


def _windings(nodes: tuple[int, ...]) -> Iterator[Winding]:
    """The windings that these nodes could make: wye, then delta both ways round."""
    phases = len(nodes) - 1
    returns = [[phases] * phases]
    if phases in (2, 3):
        returns += [[(phase + turn) % 3 for phase in range(phases)] for turn in (1, -1)]
    for ends in returns:
        pairs = tuple((nodes[phase], nodes[end]) for phase, end in enumerate(ends))
        if pairs and len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) == phases:
            yield models.winding(pairs)


def _coupling(windings: Sequence[Winding], admittance: Complexes) -> tuple[Complexes, Complexes]:
    """The admittances between the coils on one core, and each conductor's to earth."""
    own = [list(models.conductors_of(windings, index)) for index in range(len(windings))]
    leak = np.concatenate([admittance[each][:, each].sum(axis=1) for each in own])
    rest, coupling = admittance - np.diag(leak), np.empty((len(own), len(own)), complex)
    for (row, one), (column, other) in product(enumerate(windings), repeat=2):
        pattern = one.incidence().T @ other.incidence()
        coupling[row, column] = (rest[own[row]][:, own[column]] * pattern).sum() / (pattern**2).sum()
    return coupling, leak


def _nameplate(
    windings: Sequence[Winding], coupling: Complexes, leak: Complexes, admittance: Complexes, from_kv: float
) -> TransformerCode | None:
    coils, secondaries = len(windings[0].coils), len(windings) - 1
    from_volts = 1000 * from_kv / windings[0].kv_over_coil
    # The core is on the second winding, so the first one's row gives the ratio at no load.
    turns = -from_volts * (coupling[0, 0] / coupling[0, 1:].sum()).real
    to_volts, kva, leaks, noise = turns, _ANY_KVA, [], []
    for index in (0, 1):
        own = list(models.conductors_of(windings, index))
        leaks.append(-2e6 * leak[own[0]].imag / models.leak_counts(windings[index])[0])
        noise.append(2e6 * _NOISE * np.abs(admittance[own[0], own]).max())
    if leaking := bool(np.all(np.greater(leaks, noise))):
        kva = leaks[0] * from_volts**2 * coils / 1000
        kva = _shortest(kva, kva * noise[0] / leaks[0])
        to_volts = math.sqrt(1000 * kva / coils / leaks[1])
    to_kv = to_volts * windings[1].kv_over_coil * secondaries / 1000
    error = sum(np.divide(noise, leaks)) if leaking else _ALIKE / 100
    untapped = abs(turns / to_volts - 1) <= error
    to_kv = (
        _shortest(to_kv * turns / to_volts, to_kv * _ALIKE / 100)
        if untapped
        else _shortest(to_kv, to_kv * error)
    )
    tap = turns * windings[1].kv_over_coil * secondaries / 1000 / to_kv

    volts = np.array([from_volts, *[turns] * secondaries])
    per_unit = coupling * np.outer(volts, volts) * coils / (1000 * kva)
    core = per_unit[1].sum()
    per_unit[1, 1] -= core
    if not np.isfinite(per_unit).all() or np.linalg.cond(per_unit[1:, 1:]) > _SINGULAR or abs(tap - 1) > 0.5:
        return None
    impedance = 100 * np.linalg.inv(per_unit[1:, 1:])
    whole = impedance.mean()
    error = abs(impedance[0, 0]) * _ALIKE / 100
    core_error = 400 * _NOISE * np.abs(per_unit).max()
    code = TransformerCode(
        from_kv,
        to_kv,
        kva,
        _shortest(whole.real, error),
        _shortest(whole.imag, error),
        1.0 if untapped else _shortest(tap, _ALIKE / 100),
        _shortest(100 * core.real, core_error),
        _shortest(-100 * core.imag, core_error),
        leak_ppm=float(leaking),
    )
    half = impedance[0, 0] - impedance[0, -1]
    usual = complex(models.HALF_R_SHARE * code.r_percent, models.HALF_X_SHARE * code.x_percent)
    if secondaries == 1 or abs(half - usual) <= 4 * error:
        return code
    return replace(
        code, half_r_percent=_shortest(half.real, error), half_x_percent=_shortest(half.imag, error)
    )


def _same_transformer(code: TransformerCode, windings: tuple[Winding, ...], given: Complexes) -> bool:
    """What a conductor on earth passes to earth changes no voltage."""
    error = models.transformer_admittance(code, windings) - given
    wired = np.array([node != GROUND for each in windings for node in each.nodes])
    scale = np.sqrt(np.abs(given.diagonal()))
    if (np.abs(error) > _ALIKE * np.outer(scale, scale))[wired][:, wired].any():
        return False
    for index in range(len(windings)):
        own = list(models.conductors_of(windings, index))
        leak, leak_error = (np.abs(each[own][:, own].sum(axis=1)) for each in (given, error))
        allowed = _ALIKE_SHUNTS * leak + 8 * _NOISE * scale[own].max() ** 2
        if (leak_error > allowed)[wired[own]].any():
            return False
    return True


def fit_shunt(
    numbers: Sequence[int], admittance: Complexes, base_kv: float
) -> tuple[Winding, float, complex] | None:
    """A shunt's connection, its kV and the kVA that it draws, where that is the same for each pair."""
    nodes = sorted(set(numbers) - {GROUND}, key=lambda number: (number not in PHASES, number))
    incidence = np.equal.outer(numbers, nodes) * 1.0
    between = incidence.T @ admittance @ incidence
    least = _ALIKE * np.abs(between).max(initial=0)
    sizes = {(node, GROUND): size for node, size in zip(nodes, between.sum(axis=1), strict=True)}
    sizes |= {
        (nodes[row], nodes[column]): -between[row, column]
        for row, column in zip(*np.triu_indices(len(nodes), 1), strict=True)
    }
    sizes = {(3, 1) if pair == (1, 3) else pair: size for pair, size in sizes.items() if abs(size) > least}
    if not sizes or np.abs(between - between.T).max() > least:
        return None
    siemens = np.mean(list(sizes.values()))
    if max(abs(size - siemens) for size in sizes.values()) > least:
        return None
    bank = models.winding(tuple(sorted(sizes)))
    fits = []
    for kv in _near_kvs(bank.nominal_kv(base_kv)):
        kva = np.conj(siemens) * len(sizes) * (kv / bank.kv_over_coil) ** 2 * 1000
        fits.append(
            (kv, _shortest(kva.real, abs(kva) * _ALIKE / 100), _shortest(kva.imag, abs(kva) * _ALIKE / 100))
        )
    kv, kw, kvar = min(fits, key=_length)
    return bank, kv, complex(kw, kvar)


def fit_source(
    numbers: Sequence[int], admittance: Complexes, volts: Sequence[complex], base_kv: float
) -> tuple[float, float, Complexes] | None:
    """A source's voltage per unit, angle and impedance, where it is balanced and its star point earthed."""
    size, codes = len(numbers) // 2, LineCodes()
    nodes = numbers[:size]
    if not set(nodes) <= set(PHASES) or len(set(nodes)) < size or any(numbers[size:]) or any(volts[size:]):
        return None
    if len(numbers) % 2 or codes.fit(admittance) is None or codes.codes[0].susceptance_us.any():
        return None
    phasors = np.array(volts[:size]) / models.source_volts(1.0, 0.0, base_kv, nodes)
    voltage_pu = _shortest(float(abs(phasors.mean())), _ALIKE_SOURCES / 2)
    angle_deg = _shortest(float(np.angle(phasors.mean(), deg=True)), math.degrees(_ALIKE_SOURCES / 2))
    error = np.abs(phasors - voltage_pu * np.exp(1j * math.radians(angle_deg))).max()
    return (
        None
        if error > _ALIKE_SOURCES or abs(voltage_pu - 1) > 0.5
        else (voltage_pu, angle_deg, codes.codes[0].impedance_ohm)
    )
