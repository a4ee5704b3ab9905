"""The part of the live loop that only the member with the street's meter runs."""

import math

from peakshift.allocation.guard import Guard
from peakshift.allocation.margins import StreetMargins
from peakshift.allocation.meter import StreetMeter
from peakshift.allocation.relay import LiveRelay
from peakshift.allocation.signal import (
    LEAST_GAP_S,
    MOST_VALID_S,
    MeterState,
    MeterStatus,
    Outgoing,
    Steering,
    news,
)
from peakshift.allocation.slots import SlotBounds
from peakshift.clock.trust import Moment
from peakshift.negotiation.machine import Timing
from peakshift.site.supply import Supply

_BEATS_PER_VALIDITY = 2.5
"""So one lost status does not leave the street unseen."""


class StreetReader:
    """Owns the street's meter and its `Guard`, and decides when a status goes out.

    New steering goes at once, a new reading soon, and otherwise a heartbeat. A meter that falls silent is
    announced once, and its guard starts afresh when it is back.
    """

    def __init__(
        self, supply: Supply, homes: int, timing: Timing, margins: StreetMargins, relay: LiveRelay
    ) -> None:
        self.meter = StreetMeter(supply.wiring)
        self._homes = homes
        self._shared_meter = supply.meter == "shared"
        self._margins = margins
        self._relay = relay
        self._valid_s = min(timing.dead_s, MOST_VALID_S)
        self._beat_s = min(timing.heartbeat_s, self._valid_s / _BEATS_PER_VALIDITY)
        self._guard: Guard | None = None
        self._sent_s = -math.inf
        self._send_at_s = math.inf

    @property
    def due_s(self) -> float:
        """On the steady clock: when the next status or the guard's next step is due."""
        return min(self._send_at_s, self._guard.due_s if self._guard else math.inf)

    def carry_on_from(self, earlier: "StreetReader") -> None:
        if earlier.meter.wiring == self.meter.wiring:
            self.meter = earlier.meter

    def begin_slot(self, now_s: float) -> None:
        self.meter.begin_slot()
        if self._guard:
            self._guard.begin_slot(now_s)

    def steer(self, slot: SlotBounds, moment: Moment) -> list[Outgoing]:
        """Step the controllers, and send a status if there is news or one is due."""
        meter, now_s, last = self.meter, moment.steady_s, self._relay.status
        was_seen = self._relay.signal.meter_state is MeterState.SEEN
        if now_s >= meter.stale_at_s:
            self._guard = None
            self._send_at_s = math.inf
            return self._send(0.0, Steering(), slot, moment) if was_seen else []
        if self._guard is None:
            self._guard = Guard(meter, self._homes, shared_meter=self._shared_meter)
        meter.count_until(now_s)
        peak_kw = self._margins.free_peak_kw(slot, moment.wall_s)
        self._guard.steer(slot, peak_kw, slot.last_s - moment.wall_s, now_s)
        steering = self._guard.steering
        if last is None or not was_seen or steering != last.steering:
            self._send_at_s = now_s
        elif (meter.load_kw, meter.fuse_kw) != (last.load_kw, last.fuse_kw):
            self._send_at_s = min(self._send_at_s, self._sent_s + LEAST_GAP_S)
        if now_s < self._send_at_s:
            return []
        self._send_at_s = min(now_s + self._beat_s, meter.stale_at_s)
        return self._send(self._valid_s, steering, slot, moment)

    def _send(self, valid_s: float, steering: Steering, slot: SlotBounds, moment: Moment) -> list[Outgoing]:
        last = self._relay.status
        sent_s = moment.wall_s
        if last and 0 <= last.sent_s - sent_s <= MOST_VALID_S:  # members drop one that is not later
            sent_s = last.sent_s + 1e-3
        month_peak_kw = self._margins.month_peak_kw(slot)
        status = MeterStatus(sent_s, valid_s, self.meter.load_kw, self.meter.fuse_kw, month_peak_kw, steering)
        self._sent_s = moment.steady_s
        self._relay.take_status(status, slot.limit_kw, moment.steady_s)
        return [Outgoing(news("meter_status", status))]
