"""One member's state machine in the street's live loop.

    the meter ──► the named member ──► a status, over every link ──► each home's devices
                    │                     │
                    └─ new statistics     └─ no status in time: the fallback share

It works beside the negotiation and needs nothing from it, so a street that cannot agree is still guarded.
Events carry the time and give back bulletins to send, as `Outgoing`s.
"""

import math

from peakshift.allocation.book import StreetBook
from peakshift.allocation.forecast_errors import AgreedLoad, StreetStatistics
from peakshift.allocation.margins import StreetMargins
from peakshift.allocation.reader import StreetReader
from peakshift.allocation.relay import LiveRelay
from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.signal import MeterState, MeterStatus, Outgoing, StreetSignal, news, read_news
from peakshift.allocation.slots import ContractSlots
from peakshift.allocation.turns import Share, roster_key, share_at
from peakshift.allocation.view import WORDS, LimitState, LimitView, remedy_for_silence
from peakshift.clock.local import edges_s
from peakshift.clock.trust import EARLIEST_S, Moment
from peakshift.negotiation.machine import COORDINATOR, Agreement, Timing
from peakshift.site.calendar import Calendar
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN


class StreetWatch:
    """Owns the `StreetBook`, and takes a member's relay, margins and meter from one slot to the next.

    A driver calls `tick` by `deadline`. After each event it looks whether `changes` has moved.
    """

    def __init__(
        self, member: str, calendar: Calendar, supply: Supply, timing: Timing, book: StreetBook | None = None
    ) -> None:
        """`supply` is the contract on any horizon. The watch lays it on the present one itself."""
        self.calendar = calendar
        self.book = book or StreetBook()
        if self.book.revision != calendar.rules.revision:
            self.book.revision = calendar.rules.revision
            self.book.roster = {}
        self.reader = supply.meter_reader
        self.reads_meter = self.reader == ("coordinator" if member == COORDINATOR else member)
        homes = calendar.rules.size
        self._supply = supply
        self._key = roster_key(member)
        self._slots = ContractSlots(calendar)
        self._margins = StreetMargins(calendar, supply, self.book)
        self._relay = LiveRelay(
            self.book, self._key, homes, MeterState.UNSEEN if self.reader else MeterState.NO_METER
        )
        self._reading = StreetReader(supply, homes, timing, self._margins, self._relay)
        self._slot_ends_s = -math.inf
        """On the steady clock."""

    @classmethod
    def of(
        cls,
        member: str,
        calendar: Calendar,
        timing: Timing,
        book: StreetBook | None = None,
        after: "StreetWatch | None" = None,
    ) -> "StreetWatch | None":
        """None for a street without a contract. `after` is the watch from before a reload."""
        supply = calendar.terms_at(EARLIEST_S).supply if calendar.contract else None
        if supply is None:
            return None
        watch = cls(member, calendar, supply, timing, after.book if after else book)
        if after and after.reader == watch.reader:
            watch._carry_on_from(after)
        return watch

    def _carry_on_from(self, earlier: "StreetWatch") -> None:
        self._relay.carry_on_from(earlier._relay)
        self._reading.carry_on_from(earlier._reading)
        self._margins.estimator = earlier._margins.estimator

    @property
    def signal(self) -> StreetSignal:
        return self._relay.signal

    @property
    def changes(self) -> int:
        """Counts what the member must act on: a new signal, a new roster, or statistics already due."""
        return self._relay.changes

    @property
    def has_limit(self) -> bool:
        return self._supply.has_limit

    @property
    def deadline(self) -> float:
        return min(self._slot_ends_s, self._relay.due_s, self._reading.due_s)

    def view(self, *, falling_back: bool = False) -> LimitView | None:
        """As of the latest event."""
        signal, status, slot = self.signal, self._relay.status, self._slots.present
        limit_kw = slot.limit_kw
        has_limit = limit_kw < math.inf
        if not (has_limit or self.reader):
            return None
        state: LimitState = "planned"
        if signal.over_limit:
            state = "broken"
        elif signal.meter_state is MeterState.SEEN:
            state = "guarded"
        elif has_limit and (falling_back or signal.meter_state is MeterState.UNSEEN):
            state = "fallback"
        words = WORDS[state] if has_limit else "The street has no limit at this time."
        if state == "fallback" and self.reader:
            words += " " + remedy_for_silence(self.reader, self._reading.meter if self.reads_meter else None)
        month_peak_kw = max(self._margins.month_peak_kw(slot), status.month_peak_kw if status else 0.0)
        return LimitView(
            state=state,
            words=words,
            limit_kw=limit_kw if has_limit else None,
            street_kw=status.load_kw if status and signal.meter_state is MeterState.SEEN else None,
            month_peak_kw=month_peak_kw or None,
        )

    def warning(self, *, falling_back: bool = False) -> str | None:
        view = self.view(falling_back=falling_back)
        return view.words if view and view.state in ("broken", "fallback") else None

    def statistics_at(self, at_s: float) -> StreetStatistics | None:
        """The one that the terms at that time rest on."""
        return self._margins.statistics_at(at_s)

    def share_at(self, at_s: float, *, lasting: bool = False) -> Share | None:
        """This home's part of the fallback power. None while the street has no limit.

        A `lasting` one holds at any time of day, since it is for a device that will hear no more.
        """
        fallback_kw = self._slots.bounds_at(at_s).fallback_kw
        if lasting:
            fallback_kw = min(fallback_kw, self._slots.least_fallback_kw)
        if fallback_kw == math.inf:
            return None
        return share_at(at_s, fallback_kw, self.calendar.rules.size, self.book.roster, self._key)

    def with_margins(self, terms: Terms, at_s: float) -> Terms:
        """A rolling street's terms with its month's peak and its reserve. They change only at a replan."""
        return self._margins.added_to(terms, at_s)

    def agreed(self, terms: Terms, agreement: Agreement, moment: Moment) -> None:
        load_kw = agreement.load_kwh / terms.grid.slot_hours
        self._margins.estimator.agreed(AgreedLoad(moment.wall_s, edges_s(terms.grid), load_kw))

    def join_roster(self, least_kw: float | None, moment: Moment) -> None:
        """Say what this home's devices need to run at all. None if it has none to steer."""
        self._relay.join_roster(least_kw, moment)

    def read(self, name: str, value: float | None, moment: Moment) -> list[Outgoing]:
        """Take one of `STREET_READINGS`."""
        told = self._pass_time(moment)
        self._reading.meter.take(name, value, moment.steady_s)
        return told + self._reading.steer(self._slots.present, moment)

    def take_sample(self, measures: str, sample: CircuitSample | None, moment: Moment) -> list[Outgoing]:
        """From this member's meter on a circuit. None says that the meter does not answer."""
        told = self._pass_time(moment)
        if measures != MAIN or not self.reads_meter:
            return told
        self._reading.meter.take_sample(sample, moment.steady_s)
        return told + self._reading.steer(self._slots.present, moment)

    def tick(self, moment: Moment) -> list[Outgoing]:
        told = self._pass_time(moment)
        return told + self._reading.steer(self._slots.present, moment) if self.reads_meter else told

    def connected(self, peer: str, moment: Moment) -> list[Outgoing]:
        return self._relay.connected(peer, moment.steady_s)

    def hear(self, peer: str, body: dict[str, object], moment: Moment) -> list[Outgoing]:
        """Raises `PeerError`."""
        if "meter_status" in body:
            status = read_news(body, "meter_status", MeterStatus)
            if self.reader and not self.reads_meter and self._relay.is_news(status):
                self._relay.take_status(status, self._slots.present.limit_kw, moment.steady_s)
                return [Outgoing(body, came_from=peer)]
        elif "statistics" in body:
            return self._relay.hear_statistics(peer, body, moment)
        elif "roster" in body:
            self._relay.hear_roster(body, moment)
        return []

    def _pass_time(self, moment: Moment) -> list[Outgoing]:
        slots = self._slots
        told = []
        if not slots.present.covers(moment.wall_s):
            meter = self._reading.meter if self.reads_meter else None
            if self._margins.learn_from(slots.present, meter, moment):
                told.append(Outgoing(news("statistics", self.book.statistics)))
            slots.move_to(moment.wall_s)
            self._reading.begin_slot(moment.steady_s)
        self._slot_ends_s = moment.steady_s + (slots.present.last_s - moment.wall_s) + 1e-3
        return told + self._relay.pass_time(moment.steady_s)
