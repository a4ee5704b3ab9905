"""One member's state machine in the street's live limit.

    the meters ──► the reader's book ──► a status, to all ──► a request, from each home with devices
                          └─────────────────────────────────► its grant, or else in time its safe share

It works beside the negotiation and needs nothing from it, so a street that cannot agree is still guarded.
Events carry the time and give back bulletins to send, as `Outgoing`s.
"""

import math
from collections.abc import Iterable, Mapping
from random import Random, SystemRandom

from msgspec.structs import replace

from peakshift.allocation.claims import Claim, Loads
from peakshift.allocation.envelopes import Envelopes
from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.lease import Lease
from peakshift.allocation.margins import StreetMargins
from peakshift.allocation.marks import CircuitMarks
from peakshift.allocation.occupancy import HomeCircuits, Vacancies
from peakshift.allocation.operator_limits import LimitRecorder, with_limit
from peakshift.allocation.pool import SafePool
from peakshift.allocation.reader import Street, StreetReader
from peakshift.allocation.relay import LiveRelay
from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.shared import HighLoad, KeptLoads, StreetBook, day_of
from peakshift.allocation.shares import LONGEST_TURN_S, RosterEntry, Share, share_of
from peakshift.allocation.signal import (
    Envelope,
    Grant,
    LeaseTimes,
    MeterState,
    MeterStatus,
    Outgoing,
    StreetSignal,
    news,
    read_news,
)
from peakshift.allocation.slots import ContractSlots
from peakshift.allocation.view import LimitView, limit_view
from peakshift.clock.trust import EARLIEST_S, Moment
from peakshift.negotiation.machine import COORDINATOR, Agreement, Timing
from peakshift.negotiation.masking.keys import KeySigner
from peakshift.site.calendar import Calendar
from peakshift.site.operator_limit import OperatorLimit, under_limits
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN


class StreetWatch:
    """Owns the `StreetBook`, the member's relay and `Lease`, and on the `meter_reader` the book.

    A driver calls `tick` by `deadline`. After each event it looks whether `changes` has moved.
    """

    def __init__(
        self,
        member: str,
        calendar: Calendar,
        supply: Supply,
        timing: Timing,
        book: StreetBook | None = None,
        rng: Random | None = None,
        signer: KeySigner | None = None,
    ) -> None:
        """`supply` is the contract on any horizon. The watch lays it on the present one itself."""
        self._member = member
        self._rng = rng or SystemRandom()
        self.book = book or StreetBook()
        if self.book.own_key is None:
            self.book.own_key = self._rng.getrandbits(48)
        self._key = self.book.own_key
        self.lease = Lease(self._key, LeaseTimes.of(timing))
        self.reader = supply.meter_reader
        self._envelopes = Envelopes(self._rng, signer if self.reader else None)
        meter_state = MeterState.UNSEEN if self.reader else MeterState.NO_METER
        self._relay = LiveRelay(self.book, calendar.rules.size, meter_state)
        self.keeper: StreetReader | None = None
        """On the reader, from its first event."""
        self.limit_recorder = LimitRecorder()
        self.has_cars = False
        """On a shared meter, they ask the book for its surplus."""
        self._lease_changes = 0
        self._lease_ends_s = math.inf
        self._status_s = self._wall_s = -math.inf
        self._lay(calendar, supply, timing)

    @classmethod
    def of(
        cls,
        member: str,
        calendar: Calendar,
        timing: Timing,
        book: StreetBook | None = None,
        after: "StreetWatch | None" = None,
        rng: Random | None = None,
        signer: KeySigner | None = None,
    ) -> "StreetWatch | None":
        """None for a street without a contract. `after` is the watch from before a reload."""
        supply = calendar.terms_at(EARLIEST_S).supply if calendar.contract else None
        if supply is None:
            return None
        if after is None or (after.reader, after._member) != (supply.meter_reader, member):
            return cls(member, calendar, supply, timing, after.book if after else book, rng, signer)
        margins = after._margins
        after._lay(calendar, supply, timing)
        after._margins.carry_on_from(margins)
        return after

    def _lay(self, calendar: Calendar, supply: Supply, timing: Timing) -> None:
        self.calendar = calendar
        self.book.take_settings(calendar.rules.revision, calendar.rules.size, self.reader)
        self.reads_meter = self.reader == ("coordinator" if self._member == COORDINATOR else self._member)
        self._supply = supply
        self._timing = timing
        self._relay.homes = homes = calendar.rules.size
        self.slots = ContractSlots(calendar)
        self.pool = SafePool(supply.wiring, self.book)
        self._margins = StreetMargins(calendar, supply, self.book)
        self._street = Street(
            supply, homes, self.slots, self._margins, self.pool, self.book, self.limit_recorder
        )
        if self.keeper:
            self.keeper.reconfigure(self._street)
        self._share: tuple[object, Share | None] = None, None
        self._slot_ends_s = -math.inf
        """On the steady clock."""

    @property
    def signal(self) -> StreetSignal:
        return self._relay.signal

    @property
    def changes(self) -> int:
        """Counts what the member must act on: allowances, a signal, shares, or statistics already due."""
        return self._relay.changes + self._lease_changes

    @property
    def has_limit(self) -> bool:
        return self._supply.has_limit or bool(self._supply.wiring.circuits)

    @property
    def dead_s(self) -> float:
        return self._timing.dead_s

    @property
    def revision(self) -> int:
        """Counts the changes to what the safe shares rest on."""
        return self._relay.revision

    def is_limited(self, at_s: float, for_s: float) -> bool:
        slots = self.slots.bounds_at(at_s), self.slots.bounds_at(at_s + for_s)
        is_ordered = any(each.overlaps(at_s, at_s + for_s) for each in self.book.limits)
        return (
            is_ordered
            or bool(self._supply.wiring.circuits)
            or any(slot.limit_kw < math.inf for slot in slots)
        )

    @property
    def needs_allowances(self) -> bool:
        status = self._relay.status
        is_bounded = self.has_limit or self.pool.operator_kw(self._wall_s) < math.inf
        is_bounded |= self.has_cars and self._supply.meter == "shared"
        return self.reader is not None and (is_bounded or (status is not None and status.bounded))

    @property
    def deadline(self) -> float:
        keeper_s = self.keeper.due_s if self.keeper else math.inf
        return min(self._slot_ends_s, self._relay.due_s, self._lease_ends_s, keeper_s)

    def allowances(self, now_s: float) -> Mapping[int, tuple[float, str]] | None:
        """By claim. None without a lease, and once the reader is no longer heard, since no cut would come."""
        return self.lease.allowances if self._relay.hears_reader and now_s < self.lease.until_s else None

    def view(self, *, falling_back: bool = False) -> LimitView | None:
        """As of the latest event."""
        slot, status = self.slots.present, self._relay.status
        view = limit_view(
            self._supply,
            slot.limit_kw,
            status if self._relay.hears_reader else None,
            max(self._margins.month_peak_kw(slot), status.month_peak_kw if status else 0.0),
            self.keeper.meter if self.keeper else None,
            falling_back=falling_back,
        )
        return view and with_limit(view, self.book.limits, self._wall_s, self.calendar.zone)

    def warning(self, *, falling_back: bool = False) -> str | None:
        view = self.view(falling_back=falling_back)
        return view.words if view and view.state in ("broken", "fallback") else None

    def basis_at(self, at_s: float) -> tuple[StreetStatistics | None, list[OperatorLimit]]:
        """All that `with_margins` goes by."""
        return self._margins.statistics_at(at_s), self.book.open_limits(at_s)

    def safe_share(self, moment: Moment) -> Share | None:
        """This home's. It holds at any time of the week, since a device may hear no more after it."""
        status = self._relay.status
        withheld_kw = (
            status.withheld_kw if status and moment.steady_s < self._status_s + LONGEST_TURN_S else 0.0
        )
        basis = self._relay.revision, day_of(moment.wall_s), withheld_kw, self.pool.operator_kw(moment.wall_s)
        if basis != self._share[0]:
            pool_kw = max(self.pool.power_kw(self.slots.tightest, moment.wall_s) - withheld_kw, 0.0)
            self._share = basis, None if pool_kw == math.inf else self.share_of(pool_kw)
        return self._share[1]

    def share_of(self, pool_kw: float) -> Share:
        """A home that has joined gets none until every home knows of it, nor one that is new on a circuit."""
        if (circuits := self.book.own_circuits) and circuits.asked:
            return Share(0.0)
        if self.book.former and self._key not in self.book.former.roster:
            return Share(0.0)
        return share_of(self._key, pool_kw, *self.book.timetable)

    def with_margins(self, terms: Terms, at_s: float) -> Terms:
        """With any operator's limit and, in a rolling street, the month's peak and the reserve."""
        if limits := self.book.open_limits(at_s):
            since_s = self.calendar.last_replan_s(at_s) if self.calendar.rolling else -math.inf
            terms = under_limits(terms, limits, since_s)
        return self._margins.added_to(terms, at_s)

    def take_limits(
        self, limits: list[OperatorLimit], moment: Moment, peer: str | None = None
    ) -> list[Outgoing]:
        """From the reader's owner, or from a peer."""
        self._wall_s = moment.wall_s
        told = self._relay.add_limits(limits, peer, moment.wall_s)
        if self.reads_meter:
            self.limit_recorder.follow(self.book.limits)
        if told:
            self._slot_ends_s = moment.steady_s
        if told and self.keeper:
            self.keeper.book.touch()
        return told

    def agreed(self, terms: Terms, agreement: Agreement, moment: Moment) -> None:
        if self.reads_meter or not self.reader:  # the others learn nothing by themselves
            self._margins.agreed(terms, agreement, moment)
        if not self.reader:  # on a fixed horizon it knows only what it draws even in its lightest slot
            other_kwh = agreement.load_kwh.min() if agreement.other_kwh is None else agreement.other_kwh.max()
            high_kw = float(other_kwh) / terms.grid.slot_hours * agreement.homes / terms.rules.size
            high = HighLoad(MAIN, day_of(moment.wall_s), math.ceil(high_kw * 10 - 1e-3) / 10)
            self._relay.add_high_loads([high], None, moment.wall_s)

    def join_roster(self, least_kw: float | None, turn_s: float, homes: int, moment: Moment) -> None:
        """Say what turn this home's devices need to run at all. None if it has none to steer.

        A change moves other homes' turns, so it waits until the `homes` that are present are all of them.
        """
        book = self.book
        known = book.roster.get(self._key)
        if known is None:
            former = book.former.roster.get(self._key) if book.former else None
            waiting = book.size > 1 and (former is None or former.waiting)
        elif homes < min(len(book.roster), book.size):
            return
        else:  # a new home's roster may still lack the very home that is missing
            has_roster = self._relay.has_heard_roster and homes > 1 and len(book.roster) == homes
            waiting = known.waiting and homes < book.size and not has_roster
        lease_s = LeaseTimes.of(self._timing).lease_s
        self._relay.join_roster(RosterEntry(self._key, 0, least_kw, turn_s, lease_s, waiting), moment)

    def place_devices(self, circuits: Iterable[str], home: str) -> None:
        """Say which circuits this home's devices hang from, and which its other load."""
        wiring, book = self._supply.wiring, self.book
        if wiring.circuits or book.own_circuits:
            loaded = {name for each in circuits for name in wiring.path(each)} - {MAIN}
            # A home that has never said counts on every circuit.
            before = book.own_circuits or HomeCircuits(book.revision, tuple(loaded))
            self._set_circuits(before.with_devices_on(loaded, book.revision))
            if not self.reader:
                book.own_secret = book.own_secret or self._rng.getrandbits(62)
                marked = loaded | {*wiring.path(home)} - {MAIN}
                self._relay.own_marks = CircuitMarks.of_home(book.own_secret, marked, book.revision)

    def tell_marks(self) -> list[Outgoing]:
        """In a street with no reader, all that it holds. They go with each offer."""
        own = self._relay.own_marks
        return self._relay.add_marks(own, None) if self._supply.wiring.circuits else []

    @property
    def has_sole_circuits(self) -> bool:
        """Only once a peer could have said otherwise, since the disk may be an old copy."""
        return bool(self.book.sole_circuits and self._supply.wiring.circuits and self._relay.has_heard_roster)

    def all_agreed(self, offered_on: HomeCircuits | None) -> None:
        """In a street with no reader, on an offer that this home made with its devices on those circuits."""
        self._relay.note_all_marks_heard()
        if offered_on and offered_on == self.book.own_circuits:
            self._set_circuits(offered_on.answered())

    def _set_circuits(self, circuits: HomeCircuits) -> None:
        self._relay.set_own_circuits(circuits)
        self.lease.state_circuits(circuits)

    def ask(
        self, claims: list[Claim], other: Loads, moment: Moment, *, has_devices: bool, generates: bool
    ) -> list[Outgoing]:
        """State the home's present. It is sent if it is news, and renewed from then on."""
        self.lease.state(claims, other, has_devices=has_devices, generates=generates)
        return self._request(moment) + self._keep_book(moment)

    def read(self, name: str, value: float | None, moment: Moment) -> list[Outgoing]:
        """Take one of `STREET_READINGS`."""
        told = self._pass_time(moment)
        if self.keeper:
            now_s = moment.steady_s
            self.keeper.take_sample(MAIN, self.keeper.meter.readings.take(name, value, now_s), now_s)
            return told + self._keep_book(moment) + self._learn_other_load(self.keeper, moment)
        return told

    def take_sample(self, measures: str, sample: CircuitSample | None, moment: Moment) -> list[Outgoing]:
        """From this member's meter on a circuit. None says that the meter does not answer."""
        return self._pass_time(moment) + self._pass_sample(self._relay.homes, measures, sample, moment)

    def tick(self, moment: Moment) -> list[Outgoing]:
        return self._pass_time(moment) + self._keep_book(moment)

    def connected(self, peer: str, moment: Moment) -> list[Outgoing]:
        return self._relay.connected(peer, moment.steady_s)

    def hear(self, peer: str, body: dict[str, object], moment: Moment) -> list[Outgoing]:
        """Raises `PeerError`."""
        relay = self._relay
        if "meter_status" in body:
            status = read_news(body, "meter_status", MeterStatus)
            if self.reader and not self.reads_meter and relay.take_status(status, peer, moment.steady_s):
                self._status_s = moment.steady_s
                return [Outgoing(body, came_from=peer), *self._request(moment)]
        elif "request" in body:
            return self._hear_request(peer, read_news(body, "request", Envelope), moment)
        elif "grant" in body:
            return self._hear_grant(read_news(body, "grant", Envelope), moment)
        elif "sample" in body:
            return self._pass_sample(
                *read_news(body, "sample", tuple[int, str, CircuitSample | None]), moment
            )
        elif "statistics" in body:
            return relay.hear_statistics(peer, body, moment)
        elif "high_loads" in body:
            return relay.add_high_loads(read_news(body, "high_loads", list[HighLoad]), peer, moment.wall_s)
        elif "limits" in body:
            return self.take_limits(read_news(body, "limits", list[OperatorLimit]), moment, peer)
        elif "kept" in body:
            told = relay.take_kept(read_news(body, "kept", KeptLoads), peer)
            if told and self.keeper:
                self.keeper.book.touch()
            return told
        elif "vacancies" in body:
            told = relay.take_vacancies(read_news(body, "vacancies", Vacancies), peer)
            if self.keeper:
                self.keeper.book.touch()
            return told
        elif "marks" in body:
            return relay.add_marks(read_news(body, "marks", CircuitMarks), peer)
        elif "former" in body:
            relay.hear_former(body)
        elif "roster" in body:
            relay.hear_roster(body, moment)
            if self.keeper:
                self.keeper.book.touch()
        return []

    def _pass_sample(
        self, hops: int, measures: str, sample: CircuitSample | None, moment: Moment
    ) -> list[Outgoing]:
        if self.keeper:
            self.keeper.take_sample(measures, sample, moment.steady_s)
            return self._keep_book(moment) + self._learn_other_load(self.keeper, moment)
        hops = min(hops, self._relay.homes) - 1
        return self._relay.to_reader(news("sample", (hops, measures, sample))) if hops >= 0 else []

    def _learn_other_load(self, keeper: StreetReader, moment: Moment) -> list[Outgoing]:
        if not self._margins.observe(keeper.other_load, keeper.book.expected, moment):
            return []
        self._relay.changes += 1
        return [Outgoing(news("statistics", self.book.statistics))]

    def _request(self, moment: Moment) -> list[Outgoing]:
        status, now_s = self._relay.status, moment.steady_s
        if status is None or not self._relay.hears_reader:
            return []
        if not (self.keeper or self._envelopes.trust(status.card, self._reader_id)):
            return []
        request = self.lease.request(status, now_s)
        if request is None:
            return []
        if self.keeper:
            self.keeper.book.pass_time(now_s)
            self.keeper.book.take(self._envelopes.ticket, request, 2 * self._relay.homes, now_s)
            return []
        envelope = self._envelopes.of_request(request, self._relay.homes)
        return self._relay.to_reader(news("request", envelope)) if envelope else []

    @property
    def _reader_id(self) -> str:
        return COORDINATOR if self.reader == "coordinator" else self.reader or ""

    def _hear_request(self, peer: str, envelope: Envelope, moment: Moment) -> list[Outgoing]:
        relay = self._relay
        if envelope.ticket == self._envelopes.ticket:
            return []
        relay.note_asker(envelope.ticket, peer)
        if self.keeper is None:
            return relay.to_reader(news("request", onward)) if (onward := self._onward(envelope)) else []
        book = self.keeper.book
        if request := self._envelopes.request_in(envelope):
            book.pass_time(moment.steady_s)
            book.take(envelope.ticket, request, 2 * relay.homes, moment.steady_s)
        # Requests come in bursts, so a change waits for the tick, which is due at once.
        return [] if book.is_due(moment.steady_s) else self._send_grants(self.keeper, moment)

    def _hear_grant(self, envelope: Envelope, moment: Moment) -> list[Outgoing]:
        if envelope.ticket != self._envelopes.ticket:
            return self._relay.to_asker(self._onward(envelope))
        if grant := self._envelopes.grant_in(envelope):
            self._take_grant(grant, moment)
        return []

    def _onward(self, envelope: Envelope) -> Envelope | None:
        hops = min(envelope.hops, self._relay.homes)
        return Envelope(envelope.ticket, hops - 1, envelope.content) if hops else None

    def _take_grant(self, grant: Grant, moment: Moment) -> None:
        circuits = self.book.own_circuits
        is_only_reader = self.book.former is None or self.book.former.reader == self.reader
        if circuits and circuits.asked and is_only_reader and self.lease.answers_circuits(grant):
            self._set_circuits(circuits.answered())
        self._lease_changes += self.lease.take(grant, moment.steady_s)
        self._lease_ends_s = self.lease.until_s if self.lease.until_s > -math.inf else math.inf

    def _keep_book(self, moment: Moment) -> list[Outgoing]:
        keeper = self.keeper
        if keeper is None or moment.steady_s < keeper.due_s:
            return self._send_grants(keeper, moment) if keeper else []
        if not self.slots.present.covers(moment.wall_s):
            return self.tick(moment)
        told = []
        keeper.trusts_roster = self._relay.has_heard_roster
        keeper.trusts_vacancies = self._relay.has_heard_vacancies
        if status := keeper.step(moment):
            status = replace(status, card=self._envelopes.card(self._member))
            self._relay.take_status(status, None, moment.steady_s)
            self._status_s = moment.steady_s
            told.append(Outgoing(news("meter_status", status)))
            self._request(moment)
            if keeper.book.is_due(moment.steady_s):
                told += self._keep_book(moment)
        if loads := keeper.take_high_loads():
            told += self._relay.add_high_loads(loads, None, moment.wall_s)
        told += self._relay.take_kept(keeper.kept, None)
        told += self._relay.take_vacancies(keeper.vacancies, None)
        return told + self._send_grants(keeper, moment)

    def _send_grants(self, keeper: StreetReader, moment: Moment) -> list[Outgoing]:
        told = []
        for ticket, grant in keeper.book.grants():
            if ticket == self._envelopes.ticket:
                self._take_grant(grant, moment)
            else:
                told += self._relay.to_asker(self._envelopes.of_grant(ticket, grant, self._relay.homes))
        return told

    def _pass_time(self, moment: Moment) -> list[Outgoing]:
        slots, now_s = self.slots, moment.steady_s
        edges_s = [at_s for each in self.book.limits for at_s in (each.from_s, each.until_s)]
        self._relay.changes += any(self._wall_s < at_s <= moment.wall_s for at_s in edges_s)
        self._wall_s = moment.wall_s
        self.lease.started(now_s)
        if self.reads_meter and self.keeper is None:
            self.keeper = StreetReader(self._street, self._timing, self._rng.getrandbits(48), now_s)
        told = []
        if not slots.present.covers(moment.wall_s):
            if self._margins.learn_from(slots.present, self.keeper.meter if self.keeper else None, moment):
                told.append(Outgoing(news("statistics", self.book.statistics)))
            slots.move_to(moment.wall_s)
            if self.keeper:
                self.keeper.begin_slot(now_s)
        next_s = min([slots.present.last_s, *(at_s for at_s in edges_s if at_s > moment.wall_s)])
        self._slot_ends_s = now_s + (next_s - moment.wall_s) + 1e-3
        if now_s >= self._lease_ends_s:
            self._lease_ends_s = math.inf
            self._lease_changes += self.lease.has_devices
        return told + self._relay.pass_time(now_s)
