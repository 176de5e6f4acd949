"""What the aggregators' households own, when each appliance wakes, and the forecast of those still asleep.

Every draw comes from its aggregator's own seed.
"""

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
"""A slot that comes after every run."""

SATURATION_OVER_MOST = 2.0
"""The quadratic utility saturates at twice an appliance's greatest use, so it rises over the whole range."""

SLOT_DIGITS = 9
"""Durations in slots are rounded to this many decimals, so that rounding error opens no extra slot."""

KIND = np.dtype(
    [
        ("type", "i8"),
        ("nominal_kw", "f8"),  # the mean of e_nom
        ("nominal_kwh", "f8"),
        ("run_slots", "f8"),  # T_a, the length of the nominal run
        ("least_share", "f8"),  # e_min as a share of the nominal power; most_share gives e_max
        ("most_share", "f8"),
        ("rated_kw", "f8"),
        ("least_kwh", "f8"),  # E_min; most_kwh is E_max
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
        ("wake", "i4"),  # the appliance's window is the slots from `wake` up to, but not including, `end`
        ("end", "i4"),
        ("until", "i4"),  # the slot from which the appliance no longer matters, even after its window
        ("priced_from", "i8"),  # the wake time, or NEVER if the household answers no price
        ("window_slots", "f8"),  # the window's length before the run's end cuts it; it may be fractional
        ("kappa", "f8"),  # per MWh
        ("outside_kappa", "f8"),  # κ', or zero where nothing follows the window
        ("least_kwh", "f8"),  # E_min, lowered to what fits where the end of the run cuts the window
        ("used_kwh", "f8"),  # the energy used inside the window so far
        ("origin", "i8"),  # the appliance's cell for a step of the latest plan is at `origin + step`
    ]
)
"""The record of an appliance on one day on which it wakes."""


@dataclass(frozen=True)
class Steps:
    """A window, with each kind's mean nominal power and preference as (kinds, steps)."""

    window: Window
    nominal_kw: Floats
    preference: Floats


class Kinds:
    """Kinds of appliance, each paired with the name of its utility. `table` has a KIND record for each."""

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
    """The quantiles of the first day's wake time and window length: (2, appliances)."""
    takes_part: Bools


class Population:
    """The appliances that a fleet's households own. Any day can be drawn without the days before it.

    A *stock* is one member's appliances of one kind. An argument called `row` is a kind's row in `kinds`.
    """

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
        """Whether each kind is always on. Its appliances then differ only in κ, and need no plans."""
        firsts = (kind.days.first_slots if kind.days else np.zeros(1, np.int64) for _, kind in examples)
        self.day_edges = [np.append(slots[slots < horizon.span], horizon.span) for slots in firsts]
        """For each kind, the first slot of each day, and then the slot after the last day."""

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
        """Return each member's total rated power of the type 1 appliances that answer prices."""
        kinds = self.kinds.table[self.stock_kind]
        rated_kw = self._stock_taking_part * kinds["rated_kw"] * (kinds["type"] == 1)
        return totals(self.stock_member, rated_kw, self.members)

    def day_of(self, row: int, slot: int) -> int:
        """Return the kind's day that holds a slot. Slots outside the run count to the nearest day."""
        return int(self.day_edges[row][1:-1].searchsorted(slot, "right"))

    def earliest_day(self, row: int, slot: int) -> int:
        """Return the first day whose appliances of this kind can still matter in the slot."""
        hours = max(self.kinds.specs[row].window_hours[1], HOURS_A_DAY)
        slots = max(hours / self.horizon.slot_hours, self.kinds.table["run_slots"][row])
        return self.day_of(row, slot - int(slots) - 1)

    def steady_values(self, row: int) -> tuple[Ints, Floats, Bools]:
        """Return the stock and κ of each appliance of a steady kind that is on, and whether it takes part."""
        owned = self._owned[row]
        on = owned.quantiles[0] < self.kinds.specs[row].wake_probability[0]
        return owned.stock[on], owned.kappa[on], owned.takes_part[on]

    def waking(self, row: int, day: int) -> Records:
        """Draw the appliances of a kind that wake on a day. Quantiles of time suit any slot length."""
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
        # An appliance stays until its day ends, and for 24 hours at least, so that every hour has as many.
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
    """Return the sum of the values in each group, added in their order."""
    return np.bincount(group, values, groups).astype(float, copy=False)


def _is_steady(kind: ApplianceKind) -> bool:
    return kind.energy_kwh is None and not kind.wake_probability[1:].any()


def _draw_stock(spec: AggregatorSpec, kind: ApplianceKind) -> tuple[Floats, Floats, Bools]:
    """Draw each appliance's first quantiles, the logarithm of its value, and whether it takes part.

    Each kind has its own stream, so no draw changes with the mode or with the rest of the catalogue.
    """
    stream = np.random.default_rng([*spec.seed, zlib.crc32(kind.name.encode())])
    whole, chance = divmod(kind.ownership, 1)
    owned = int(whole) * spec.households + int(stream.binomial(spec.households, chance))
    quantiles, log_values = stream.random((2, owned)), kind.value_spread * stream.standard_normal(owned)
    return quantiles, log_values, spec.takes_part(kind.name, kind.ownership, owned)


def _on_day(quantiles: Floats, day: int) -> Floats:
    """Return a day's quantiles. The first day's quantiles seed SplitMix64, which can skip to any day."""
    if day == 0:
        return quantiles
    bits = quantiles.view(np.uint64) + np.uint64(day * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) * 2.0**-53


class Sleeping:
    """The forecast of the appliances that are still asleep. It sees counts, and no wake time."""

    def __init__(self, population: Population) -> None:
        self._population = population
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(~population.steady).tolist():
            alike.setdefault(population.day_edges[row].tobytes(), []).append(row)
        self._alike = list(alike.values())
        """The kinds, in groups that have the same days."""

    def today(self, slot: int) -> Ints:
        """Return the first slots of the current day and of the next: (kinds, 2)."""
        population = self._population
        edges = np.zeros((len(population.steady), 2), np.int64)
        for rows in self._alike:
            day = population.day_of(rows[0], slot)
            edges[rows] = population.day_edges[rows[0]][day : day + 2]
        return edges

    def demand_kw(self, steps: Steps, today: Ints, woken: Ints) -> Floats:
        """Return the expected demand l_asleep of sleeping appliances: (members, steps).

        `woken` is how many of each stock have woken today. For tomorrow, all of them count as asleep.
        """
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
    """Return p(h | t), the chance that an appliance asleep in `slot` wakes in each slot from then on."""
    later = wake_probability[:, slot:].copy()
    later[:, 0] = 0.0
    # The chance of being asleep is at least that of waking later, so that the total cannot pass 1.
    asleep = np.maximum(1 - wake_probability[:, : slot + 1].sum(axis=1), later.sum(axis=1))[:, None]
    return np.divide(later, asleep, out=np.zeros_like(later), where=asleep > 0)


@kernel
def _running(waking: Floats, run_slots: Floats) -> Floats:
    """Return the expected share of each slot that an appliance spends in its nominal run."""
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
    """Add each stock's expected demand to its member's. `each_kw` is (today and later, kinds, steps)."""
    for stock in range(len(member)):
        asleep, row = owned[stock] - woken[stock], kind[stock]
        for step in range(load_kw.shape[1]):
            later_kw = owned[stock] * each_kw[1, row, step]
            load_kw[member[stock], step] += asleep * each_kw[0, row, step] + later_kw
