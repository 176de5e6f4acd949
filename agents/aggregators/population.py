"""What households own, and when it wakes."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedermarket.agents.aggregators.utility import LOG, marginal
from feedermarket.agents.specs import AggregatorSpec, ApplianceKind
from feedermarket.kernels import kernel
from feedermarket.messages.arrays import Bools, Floats, Ints, Records
from feedermarket.messages.horizon import Horizon, Window
from feedermarket.messages.units import HOURS_A_DAY

NEVER = 2**30
"""A slot after every run."""

SATURATION_OVER_MOST = 2.0
"""The quadratic utility saturates at twice an appliance's most, so it is strictly concave up to there."""

SLOT_DIGITS = 9
"""Durations in slots are rounded to this many decimals, so that rounding error opens no extra slot."""

KIND = np.dtype(
    [
        ("type", "i8"),
        ("nominal_kw", "f8"),  # the mean
        ("nominal_kwh", "f8"),
        ("run_slots", "f8"),  # T_a
        ("least_share", "f8"),  # e_min and e_max over the nominal power
        ("most_share", "f8"),
        ("rated_kw", "f8"),
        ("least_kwh", "f8"),  # E_min and E_max
        ("most_kwh", "f8"),
        ("saturation", "f8"),
        ("median_kappa", "f8"),  # per MWh
        ("delay_cost", "f8"),  # per MWh and slot
    ]
)

APPLIANCE = np.dtype(
    [
        ("member", "i4"),
        ("kind", "i4"),
        ("stock", "i4"),
        ("wake", "i4"),  # the window is the slots from `wake` up to, and without, `end`
        ("end", "i4"),
        ("until", "i4"),  # the slot from which it no longer matters, even after its window
        ("priced_from", "i8"),  # its wake time, or NEVER if its household answers no price
        ("window_slots", "f8"),  # before the end of the run cuts it; its last slot may be partial
        ("kappa", "f8"),  # per MWh
        ("outside_kappa", "f8"),  # κ', or zero where nothing follows the window
        ("least_kwh", "f8"),  # E_min, lowered to what fits where the end of the run cuts the window
        ("used_kwh", "f8"),  # inside the window, so far
        ("origin", "i8"),  # its cell for a step of the latest window is at `origin + step`
    ]
)
"""An appliance on one day on which it wakes."""


@dataclass(frozen=True)
class Steps:
    """A window, with each kind's means over its steps."""

    window: Window
    nominal_kw: Floats
    preference: Floats


class Kinds:
    """Kinds that are each paired with the name of a utility function. `table` has a row for each."""

    def __init__(self, kinds: Sequence[tuple[ApplianceKind, str]], horizon: Horizon) -> None:
        self.specs = [kind for kind, _ in kinds]
        self.table = np.array([_row(kind, utility, horizon) for kind, utility in kinds], KIND)

    def over(self, window: Window) -> Steps:
        slots = window.slots
        series = np.ones((2, len(self.specs), slots.stop - slots.start))
        for row, kind in enumerate(self.specs):
            series[0, row] = kind.nominal_kw[slots]
            if kind.type == 2:
                series[1, row] = kind.preference[slots]
        return Steps(window, *window.means(series))


def _row(kind: ApplianceKind, utility: str, horizon: Horizon) -> tuple[float, ...]:
    _check(kind)
    nominal_kw = kind.days.mean_kw if kind.days else float(np.mean(kind.nominal_kw))
    least_share, most_share = kind.power_share
    rated_kw = most_share * (kind.days.peak_kw if kind.days else float(np.max(kind.nominal_kw)))
    if kind.energy_kwh is None:
        energy_kwh, run_slots = 0.0, float(NEVER)
    else:
        energy_kwh = kind.energy_kwh
        run_slots = max(round(energy_kwh / nominal_kw / horizon.slot_hours, SLOT_DIGITS), 10.0**-SLOT_DIGITS)
    least_kwh, most_kwh = (0.0, np.inf) if kind.type == 3 else np.multiply(kind.energy_share, energy_kwh)
    if kind.type == 1:
        nominal_use, most_use = energy_kwh - least_kwh, most_kwh
    else:
        nominal_use, most_use = (1 - least_share) * nominal_kw, rated_kw
    saturation = LOG if utility == "log" else SATURATION_OVER_MOST * most_use
    kappa = kind.value_per_mwh / marginal(nominal_use, saturation)
    bounds = least_share, most_share, rated_kw, least_kwh, most_kwh
    delay_cost = kind.delay_cost_per_mwh_h * horizon.slot_hours
    return kind.type, nominal_kw, energy_kwh, run_slots, *bounds, saturation, kappa, delay_cost


def _check(kind: ApplianceKind) -> None:
    shares = [kind.power_share] if kind.type == 3 else [kind.power_share, kind.energy_share]
    if not all(0 <= least <= 1 <= most for least, most in shares):
        raise ValueError(f"the bounds of appliance {kind.name!r} must admit its nominal run")
    if kind.delay_cost_per_mwh_h < 0 or (kind.delay_cost_per_mwh_h > 0 and kind.type != 1):
        raise ValueError(f"the delay cost of appliance {kind.name!r} must be 0, or above it for type 1")
    positive = [float(np.mean(kind.nominal_kw)), kind.value_per_mwh]
    if kind.type != 3 or kind.energy_kwh is not None:
        positive.append(kind.energy_kwh or 0.0)
    if kind.type == 2:
        positive.append(float(np.min(kind.preference)))
    if not all(value > 0 for value in positive):
        raise ValueError(
            f"the power, energy, value and preference of appliance {kind.name!r} must be above 0"
        )


@dataclass(frozen=True)
class _Owned:
    """All the appliances of one kind, in order of stock."""

    stock: Ints
    kappa: Floats
    quantiles: Floats
    """(2, appliances): of the wake time and the window's length on the first day."""
    takes_part: Bools


class Population:
    """A *stock* is one member's appliances of one kind. Any day can be drawn without those before it."""

    def __init__(self, specs: Sequence[AggregatorSpec], horizon: Horizon) -> None:
        self.members = len(specs)
        self.horizon = horizon
        stocks = [(member, spec, kind) for member, spec in enumerate(specs) for kind in spec.appliances]
        alike: dict[tuple[int, str, str], list[int]] = {}
        for stock, (_, spec, kind) in enumerate(stocks):
            alike.setdefault((id(kind), spec.utility, spec.solver), []).append(stock)
        examples = [stocks[chosen[0]][1:] for chosen in alike.values()]
        self.kinds = Kinds([(kind, spec.utility) for spec, kind in examples], horizon)
        self.steady = np.array([spec.solver == "fast" and _is_steady(kind) for spec, kind in examples], bool)
        """By kind: whether its appliances differ only in κ, and are summed without a plan for each."""
        firsts = (kind.days.first_slots if kind.days else np.zeros(1, np.int64) for _, kind in examples)
        self.day_edges = [np.append(slots[slots < horizon.span], horizon.span) for slots in firsts]
        """By kind: the first slot of each day, and last the slot after them."""

        self.stock_member = np.array([member for member, _, _ in stocks], np.int64)
        self.stock_kind, self.stock_owned, self._stock_taking_part = np.zeros((3, len(stocks)), np.int64)
        self._owned = []
        for row, chosen in enumerate(alike.values()):
            drawn = (_draw_stock(*stocks[stock][1:]) for stock in chosen)
            quantiles, log_values, taking_part = zip(*drawn, strict=True)
            self._stock_taking_part[chosen] = list(map(np.count_nonzero, taking_part))
            self.stock_kind[chosen], self.stock_owned[chosen] = row, list(map(len, log_values))
            kappa = self.kinds.table["median_kappa"][row] * np.exp(np.concatenate(log_values))
            owner = np.repeat(chosen, self.stock_owned[chosen])
            self._owned.append(
                _Owned(owner, kappa, np.concatenate(quantiles, axis=1), np.concatenate(taking_part))
            )

    def shiftable_rated_kw(self) -> Floats:
        kinds = self.kinds.table[self.stock_kind]
        rated_kw = self._stock_taking_part * kinds["rated_kw"] * (kinds["type"] == 1)
        return totals(self.stock_member, rated_kw, self.members)

    def day_of(self, row: int, slot: int) -> int:
        """The day of a kind that a slot is in. Before the run it is the first, and after it the last."""
        return int(self.day_edges[row][1:-1].searchsorted(slot, "right"))

    def earliest_day(self, row: int, slot: int) -> int:
        """No appliance of a kind that woke before this day matters in the slot."""
        hours = max(self.kinds.specs[row].window_hours[1], HOURS_A_DAY)
        slots = max(hours / self.horizon.slot_hours, self.kinds.table["run_slots"][row])
        return self.day_of(row, slot - int(slots) - 1)

    def steady_values(self, row: int) -> tuple[Ints, Floats, Bools]:
        """The stock and κ of those of a steady kind that are on, and whether they answer prices."""
        owned = self._owned[row]
        on = owned.quantiles[0] < self.kinds.specs[row].wake_probability[0]
        return owned.stock[on], owned.kappa[on], owned.takes_part[on]

    def waking(self, row: int, day: int) -> Records:
        """Those of a kind that wake on a day. Times are drawn as quantiles, which suit any slot length."""
        kind, figures, owned = self.kinds.specs[row], self.kinds.table[row], self._owned[row]
        hours, (first, stop) = self.horizon.slot_hours, self.day_edges[row][day : day + 2]
        cut = self.horizon.slots if self.horizon.look_ahead_slots is None else NEVER
        wake_quantile, window_quantile = _on_day(owned.quantiles, day)
        wake = first + np.searchsorted(np.cumsum(kind.wake_probability[first:stop]), wake_quantile, "right")
        wakes = np.flatnonzero(wake < stop)
        wake, stock, kappa = wake[wakes], owned.stock[wakes], owned.kappa[wakes]
        shortest, longest = kind.window_hours
        window_hours = shortest + (longest - shortest) * window_quantile[wakes]
        window_slots = np.maximum((window_hours / hours).round(SLOT_DIGITS), figures["run_slots"])
        end = np.minimum(wake + np.ceil(window_slots), cut)
        # Its own day counts it as awake, and it stays for a day so that no hour has fewer than another.
        until = np.maximum(wake + round(HOURS_A_DAY / hours), stop) if kind.days else cut
        until = np.clip(until, end, cut)

        drawn = np.zeros(len(wake), APPLIANCE)
        drawn["member"], drawn["kind"], drawn["stock"] = self.stock_member[stock], row, stock
        drawn["wake"], drawn["end"], drawn["until"] = wake, end, until
        drawn["window_slots"], drawn["kappa"] = window_slots, kappa
        drawn["priced_from"] = np.where(owned.takes_part[wakes], wake, NEVER)
        if kind.type != 1:
            drawn["outside_kappa"] = kind.outside_share * kappa * (end < until) * owned.takes_part[wakes]
        drawn["least_kwh"] = np.minimum(figures["least_kwh"], (cut - wake) * hours * figures["nominal_kw"])
        return drawn


def totals(group: Ints, values: Floats, groups: int) -> Floats:
    """The sum of the values in each group, added in their order."""
    return np.bincount(group, values, groups).astype(float, copy=False)


def _is_steady(kind: ApplianceKind) -> bool:
    return kind.energy_kwh is None and not kind.wake_probability[1:].any()


def _draw_stock(spec: AggregatorSpec, kind: ApplianceKind) -> tuple[Floats, Floats, Bools]:
    """For each appliance: the first day's quantiles, the logarithm of its value, and whether it takes part.

    Each kind has its own stream, so no draw changes with the mode or the rest of the catalogue.
    """
    stream = np.random.default_rng([*spec.seed, zlib.crc32(kind.name.encode())])
    whole, chance = divmod(kind.ownership, 1)
    owned = int(whole) * spec.households + int(stream.binomial(spec.households, chance))
    quantiles, log_values = stream.random((2, owned)), kind.value_spread * stream.standard_normal(owned)
    return quantiles, log_values, spec.takes_part(kind.name, kind.ownership, owned)


def _on_day(quantiles: Floats, day: int) -> Floats:
    """Each of the first day's seeds a SplitMix64 generator, whose n-th number needs none before it."""
    if day == 0:
        return quantiles
    bits = quantiles.view(np.uint64) + np.uint64(day * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) * 2.0**-53


class Sleeping:
    def __init__(self, population: Population) -> None:
        self._population = population
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(~population.steady).tolist():
            alike.setdefault(population.day_edges[row].tobytes(), []).append(row)
        self._alike = list(alike.values())
        """Kinds that have the same days."""

    def today(self, slot: int) -> Ints:
        """By kind, the first slot of the current day and that of the next."""
        population = self._population
        edges = np.zeros((len(population.steady), 2), np.int64)
        for rows in self._alike:
            day = population.day_of(rows[0], slot)
            edges[rows] = population.day_edges[rows[0]][day : day + 2]
        return edges

    def demand_kw(self, steps: Steps, today: Ints, woken: Ints) -> Floats:
        """l_asleep of each member, given how many of each stock have woken today. All sleep tomorrow."""
        population, window = self._population, steps.window
        kinds, slot, end = population.kinds, window.slots.start, window.slots.stop
        waking = np.zeros((2, len(kinds.specs), end - slot))
        for rows in self._alike if end > slot else ():
            first, stop = today[rows[0]].tolist()
            chance = np.array([kinds.specs[row].wake_probability[first:end] for row in rows], float)
            waking[0, rows, : stop - slot] = conditional_wake_probability(
                chance[:, : stop - first], slot - first
            )
            waking[1, rows, stop - slot :] = chance[:, stop - first :]
        each_kw = window.means(_running(waking, kinds.table["run_slots"].copy())) * steps.nominal_kw
        demand_kw = np.zeros((population.members, len(window)))
        _add_stocks(
            population.stock_member, population.stock_kind, population.stock_owned, woken, each_kw, demand_kw
        )
        return demand_kw


def conditional_wake_probability(wake_probability: Floats, slot: int) -> Floats:
    """p(h | t) from the current slot of a day on, for an appliance that is still asleep in it."""
    later = wake_probability[:, slot:].copy()
    later[:, 0] = 0.0
    # Never less than what is still to come, so that the total cannot pass 1.
    asleep = np.maximum(1 - wake_probability[:, : slot + 1].sum(axis=1), later.sum(axis=1))[:, None]
    return np.divide(later, asleep, out=np.zeros_like(later), where=asleep > 0)


@kernel
def _running(waking: Floats, run_slots: Floats) -> Floats:
    """The expected share of each slot that is spent in a nominal run."""
    running = np.zeros(waking.shape)
    days, kinds, slots = waking.shape
    for day in range(days):
        for kind in range(kinds):
            for wake in range(slots):
                chance = waking[day, kind, wake]
                if chance > 0:
                    for age in range(min(int(run_slots[kind]) + 1, slots - wake)):
                        running[day, kind, wake + age] += chance * min(run_slots[kind] - age, 1.0)
    return running


@kernel
def _add_stocks(member: Ints, kind: Ints, owned: Ints, woken: Ints, each_kw: Floats, load_kw: Floats) -> None:
    for stock in range(len(member)):
        asleep, row = owned[stock] - woken[stock], kind[stock]
        for step in range(load_kw.shape[1]):
            later_kw = owned[stock] * each_kw[1, row, step]
            load_kw[member[stock], step] += asleep * each_kw[0, row, step] + later_kw
