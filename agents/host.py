"""A host holds some of the market's agents, and passes packets of messages to and from their fleets."""

from collections.abc import Hashable, Iterable
from dataclasses import is_dataclass
from typing import NamedTuple

import numpy as np

from feedermarket.agents.errors import blamed_on
from feedermarket.agents.fleet import Books, ConvexAgents, Fleet, Outputs, Prices
from feedermarket.agents.specs import AgentSpec
from feedermarket.messages.arrays import Floats, Ints, Records
from feedermarket.messages.horizon import Horizon
from feedermarket.messages.records import NO_OFFER, Type, blank, decode, encode


class _Mailboxes:
    """The mailboxes of one fleet through one slot. They make lost, repeated and stale signals harmless.

    The operator can name only three of an agent's plans: its answer to the last signal that arrived, its last
    offer that the operator heard, and its anchor. The second is computed again from its signal, which is safe
    because the anchor cannot move between an offer and the order to move the anchor to that offer.
    """

    def __init__(self, fleet: Fleet, slot: int, steps: int, width: int) -> None:
        self._fleet, self._slot, self._steps, self._width = fleet, slot, steps, width
        self._latest = blank(Type.SIGNAL, fleet.addresses, slot, steps)
        self._heard = self._latest.copy()
        self._anchor_round = np.full(len(fleet.addresses), NO_OFFER)

    def answer(self, members: Ints, signals: Records) -> list[Records]:
        """Return the offers for one signal to each of `members`. A stale signal gets no offer."""
        fresh = signals["round"] >= self._latest["round"][members]
        if not fresh.all():
            members, signals = members[fresh], signals[fresh]
        heard = signals["heard"]
        confirmed = members[heard == self._latest["round"][members]]
        _whole(self._heard)[confirmed] = _whole(self._latest)[confirmed]

        moving = signals["move_anchor"] & (heard > self._anchor_round[members])
        if moving.any():
            self.return_to(members[moving], heard[moving])
            self._fleet.move_anchor(members[moving])
            self._anchor_round[members[moving]] = heard[moving]

        _whole(self._latest)[members] = _whole(signals)
        offers = []
        for wants_slope in (False, True):
            asked = signals["wants_slope"] == wants_slope
            if asked.any():
                offers.append(self._offer(members[asked], signals.compress(asked), wants_slope))
        return offers

    def return_to(self, members: Ints, rounds: Ints) -> None:
        """Make each member's plan of the given round its latest plan."""
        moved_on = rounds != self._latest["round"][members]
        members, rounds = members[moved_on], rounds[moved_on]
        anchored = rounds == self._anchor_round[members]
        unknown = ~anchored & (rounds != self._heard["round"][members])
        if unknown.any():
            address, number = self._fleet.addresses[members[unknown][0]], rounds[unknown][0]
            raise ValueError(f"agent {address} holds no plan of round {number} in slot {self._slot}")
        if anchored.any():
            self._fleet.recall(members[anchored])
        if not anchored.all():
            replayed = members[~anchored]
            self._fleet.respond(replayed, _prices(self._heard[replayed]), False)

    def _offer(self, members: Ints, signals: Records, wants_slope: bool) -> Records:
        response = self._fleet.respond(members, _prices(signals), wants_slope)
        if isinstance(response, Outputs):
            kind = Type.OUTPUTS_WITH_SLOPE if wants_slope else Type.OUTPUTS
        else:
            kind = Type.PROFILE_WITH_SLOPE if wants_slope else Type.PROFILE
        offers = blank(kind, signals["address"], self._slot, self._steps, signals["round"], self._width)
        for field, values in vars(response).items():
            if values is not None and field in (offers.dtype.names or ()):
                offers[field] = values
        return offers


def _whole(records: Records) -> Records:
    """View records as opaque bytes, which numpy copies at once and not field by field."""
    return records.view(f"V{records.itemsize}")


def _prices(signals: Records) -> Prices:
    return Prices(*(signals[field].copy() for field in ("active", "reactive", "penalty", "proximal_weight")))


class _Seat(NamedTuple):
    """A fleet on a host, with its members' names and the number of ports that each has."""

    fleet: Fleet
    names: list[str]
    rows: Ints
    """The places of the fleet's members among the host's addresses."""
    width: int


class Host:
    """Some agents, reached by address. No result depends on which agents share a host."""

    def __init__(self, specs: dict[int, AgentSpec], horizon: Horizon) -> None:
        self.addresses = np.array(sorted(specs), np.int64)
        self.horizon = horizon
        self._seats: list[_Seat] = []
        openings = []
        groups: dict[Hashable, dict[int, AgentSpec]] = {}
        for address in sorted(specs):
            groups.setdefault(specs[address].fleet_key, {})[address] = specs[address]
        for chosen in groups.values():
            names = [spec.name for spec in chosen.values()]
            with blamed_on(names):
                fleet = chosen[min(chosen)].build_fleet(chosen, horizon)
                fleet.begin(0)
                openings.append(opening := _registration(fleet))
            rows = np.searchsorted(self.addresses, fleet.addresses)
            self._seats.append(_Seat(fleet, names, rows, int(opening["width"][0])))
        self._registration = [encode(opening) for opening in openings]
        self._households = sum(spec.households for spec in specs.values())
        self._slot = 0
        self._mailboxes = self._new_mailboxes()
        """The mailboxes of each seat. The list is empty between slots."""
        self._closed: tuple[bytes, Books] | None = None

    @property
    def fleets(self) -> list[Fleet]:
        return [seat.fleet for seat in self._seats]

    def census(self) -> dict[str, int]:
        """Count the households, and the appliances and other devices that they own."""
        return {"households": self._households, "appliances": sum(each.device_count for each in self.fleets)}

    def register(self) -> list[bytes]:
        """Return a REGISTRATION packet for each fleet. They always describe the start of the run."""
        return self._registration

    def begin(self, slot: int) -> None:
        """Start the next slot, unless it has started already."""
        if slot != self._slot or slot >= self.horizon.slots:
            raise ValueError(
                f"slot {slot} cannot begin when {self._slot} of {self.horizon.slots} have closed"
            )
        if not self._mailboxes:
            for seat in self._seats:
                with blamed_on(seat.names):
                    seat.fleet.begin(slot)
            self._mailboxes = self._new_mailboxes()

    def _new_mailboxes(self) -> list[_Mailboxes]:
        steps = len(self.horizon.window(self._slot))
        return [_Mailboxes(seat.fleet, self._slot, steps, seat.width) for seat in self._seats]

    def answer(self, signals: bytes) -> list[bytes]:
        """Answer a packet of signals, with a packet for each fleet and type of offer.

        A repeated signal gets the same offer again. A signal of an older round or a closed slot gets none.
        """
        if not signals:
            return []
        records = _newest(decode(signals))
        slot = int(records["slot"][0])
        if slot < self._slot:
            return []
        self.begin(slot)
        packets: list[bytes] = []
        for seat, boxes, members, mine in self._deal(records):
            with blamed_on(seat.names):
                packets += map(encode, boxes.answer(members, mine))
        return packets

    def _deal(self, records: Records) -> list[tuple[_Seat, _Mailboxes, Ints, Records]]:
        """List the fleets that the records address, each with those members and their messages."""
        addresses, dealt = records["address"].astype(np.int64), []
        for seat, boxes in zip(self._seats, self._mailboxes, strict=True):
            members = np.searchsorted(seat.fleet.addresses, addresses)
            mine = seat.fleet.addresses.take(members, mode="clip") == addresses
            if mine.any():
                dealt.append((seat, boxes, members[mine], records.compress(mine)))
        if sum(len(members) for _, _, members, _ in dealt) < len(records):
            raise ValueError(f"agent {np.setdiff1d(addresses, self.addresses)[0]} does not live on this host")
        return dealt

    def close(self, awards: bytes) -> tuple[bytes, Books]:
        """End the slot with an award for every agent, and return the READING packet and the private books.

        Repeating the last slot's awards returns the same result again.
        """
        records = _newest(decode(awards))
        slot = int(records["slot"][0])
        if slot == self._slot - 1 and self._closed is not None:
            return self._closed
        if not np.array_equal(records["address"], self.addresses):
            raise ValueError(f"slot {slot} needs an award for each agent of this host, and for no other")
        self.begin(slot)
        readings = blank(Type.READING, self.addresses, slot, len(self.horizon.window(slot)), records["round"])
        books = []
        for (fleet, names, rows, _), boxes, members, mine in self._deal(records):
            with blamed_on(names):
                boxes.return_to(members, mine["round"])
                applied = fleet.close()
            readings["p_kw"][rows], readings["q_kvar"][rows] = applied.p_kw, applied.q_kvar
            books.append(applied.books)
        self._slot, self._mailboxes = slot + 1, []
        self._closed = encode(readings), Books.join(books)
        return self._closed

    def state(self) -> dict[int, Floats]:
        """Return, by address, all that the specs do not give. Call it between slots."""
        states: dict[int, Floats] = {}
        for fleet in self.fleets:
            states.update(zip(fleet.addresses.tolist(), fleet.state(), strict=True))
        return dict(sorted(states.items()))

    def restore(self, slot: int, state: dict[int, Floats]) -> None:
        """Return, from any point of the run, to the `state` that was taken before `slot`."""
        for fleet, names, *_ in self._seats:
            with blamed_on(names):
                fleet.restore(slot, [np.array(state[address], float) for address in fleet.addresses.tolist()])
        self._slot, self._mailboxes, self._closed = slot, [], None

    def convex_problems(self) -> list[ConvexAgents]:
        """State each fleet's problem for the current slot in cvxpy."""
        self.begin(self._slot)
        return [fleet.convex() for fleet in self.fleets]

    def planned_welfare(self) -> tuple[float, float]:
        """Return the welfare and the supply cost of the latest plans over the window, in currency."""
        self.begin(self._slot)
        parts = [fleet.planned_welfare() for fleet in self.fleets]
        return sum(welfare for welfare, _ in parts), sum(cost for _, cost in parts)


def _registration(fleet: Fleet) -> Records:
    opening = fleet.opening()
    width = opening.rated_kw.shape[1]
    records = blank(Type.REGISTRATION, fleet.addresses, 0, opening.p_kw.shape[1], width=width)
    for field, values in vars(opening).items():
        records[field] = np.arange(width) if values is None else values
    return records


def _newest(records: Records) -> Records:
    """Keep each agent's message of the highest round, in address order."""
    addresses = records["address"]
    if (addresses[1:] > addresses[:-1]).all():
        return records
    order = np.lexsort((records["round"], addresses))
    return records.take(order[np.append(addresses[order][1:] != addresses[order][:-1], True)])


def precompile_agents(specs: Iterable[AgentSpec], horizon: Horizon) -> None:
    """Load or compile the kernels of these agents, and of no others, by running one slot in miniature.

    The figures of that slot mean nothing. A user's own function is not called.
    """
    unlike = {_outline(spec): spec for spec in specs}
    small = [each for spec in unlike.values() if (each := spec.miniature())]
    if not small:
        return
    host = Host(dict(enumerate(small)), horizon)
    steps = len(horizon.window(0))
    signals = blank(Type.SIGNAL, host.addresses, 0, steps, 1)
    signals["active"], signals["proximal_weight"], signals["wants_slope"] = 1.0, 1.0, True
    host.answer(encode(signals))
    host.close(encode(blank(Type.AWARD, host.addresses, 0, steps, 1)))


def _outline(value: object) -> Hashable:
    """Reduce a spec to what decides which code it runs: its type, its switches, and which parts it has."""
    if is_dataclass(value):
        return type(value).__name__, *(_outline(part) for name, part in vars(value).items() if name != "name")
    if isinstance(value, int | tuple):
        return bool(value)
    return value if isinstance(value, str) else value is None
