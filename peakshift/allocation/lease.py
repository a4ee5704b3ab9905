"""A member's end of the allowance book: what it asks, and for how long it may rely on the answer."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from peakshift.allocation.claims import Claim, Loads
from peakshift.allocation.occupancy import HomeCircuits
from peakshift.allocation.signal import AllowanceRequest, Grant, LeaseTimes, MeterStatus

_EARLY = 0.9
"""Statuses come at a steady beat, so a renewal that is nearly due does not wait for the next."""


class Lease:
    """All times are on the steady clock."""

    def __init__(self, member: int, times: LeaseTimes) -> None:
        self.allowances: Mapping[int, tuple[float, str]] = {}
        self.until_s = -math.inf
        self.waived_until_s = math.inf
        """Before this the member may not rise to its safe share. Infinite until it has been `started`."""
        self.times = times
        self.waiver_s = times.waiver_s
        self._member = member
        self._own_times = times
        self._session: int | None = None
        self._serial = 0
        self._sent_s: dict[int, float] = {}
        """By number, the requests that a grant may still answer."""
        self._number = 0
        self._last_sent_s = -math.inf
        self._present: tuple[list[Claim], Loads, bool, bool] | None = None
        self._present_serial = 0
        self._is_news = False
        self._is_answered = False
        self._circuits: HomeCircuits | None = None
        self._circuits_from = 0
        """The number of the first request that has them."""

    @property
    def has_devices(self) -> bool:
        return self._present is None or self._present[2]

    def started(self, now_s: float) -> None:
        """It may have asked just before a restart, and cannot know."""
        if self.waived_until_s == math.inf:
            self.waived_until_s = now_s + self.times.waiver_s

    def withdraw(self) -> None:
        """It can no longer steer its devices, so the reader is to count what they do by themselves."""
        self._present = None

    def state(self, claims: list[Claim], other: Loads, *, has_devices: bool, generates: bool) -> None:
        """The claims must have taken the present `allowances` into account."""
        before, self._present = self._present, (claims, other, has_devices, generates)
        if self._present != before:
            self._is_answered = False
            self._is_news |= before is None or not has_devices or _essence(claims) != _essence(before[0])
        self._is_news |= has_devices and self._present_serial != self._serial
        self._present_serial = self._serial

    def state_circuits(self, circuits: HomeCircuits | None) -> None:
        if circuits != self._circuits:
            self._circuits, self._circuits_from = circuits, self._number + 1
            self._is_news, self._is_answered = True, False

    def answers_circuits(self, grant: Grant) -> bool:
        return grant.request >= self._circuits_from and grant.request in self._sent_s

    def request(self, status: MeterStatus, now_s: float) -> AllowanceRequest | None:
        """The one that is due, if any."""
        if status.session != self._session:
            self._session = status.session
            self._serial = self._present_serial = 0
            self._sent_s = {}
            self._is_news, self._is_answered = True, False
            if self.allowances:
                # The new book counts only what the claims say, so what they do not hold is given up.
                told = {claim.number: claim.told_a for claim in self._present[0]} if self._present else {}
                self.allowances = {
                    number: (min(amps, max(told.get(number, 0.0), 0.0)), row)
                    for number, (amps, row) in self.allowances.items()
                }
        if self._present is None:
            return None
        claims, other, has_devices, generates = self._present
        is_due = now_s >= self._last_sent_s + _EARLY * status.times.renew_s
        if not (self._is_news or (is_due and (has_devices or not self._is_answered))):
            return None
        self.times = LeaseTimes(min(status.times.lease_s, self._own_times.lease_s), status.times.renew_s)
        self.waiver_s = status.times.waiver_s
        self.waived_until_s = now_s + self.waiver_s
        self._is_news = False
        self._number += 1
        self._last_sent_s = now_s
        self._sent_s = {key: at_s for key, at_s in self._sent_s.items() if now_s < at_s + self.times.lease_s}
        self._sent_s[self._number] = now_s
        return AllowanceRequest(
            self._member,
            status.session,
            status.at_s,
            self._number,
            self._present_serial,
            claims,
            other,
            has_devices,
            generates,
            self._circuits,
        )

    def take(self, grant: Grant, now_s: float) -> bool:
        """Returns whether the member must act on it."""
        sent_s = self._sent_s.get(grant.request)
        if sent_s is None or grant.serial < self._serial:
            return False
        is_news = grant.serial > self._serial or now_s >= self.until_s
        until_s = sent_s + self.times.lease_s
        self.until_s = until_s if grant.serial > self._serial else max(self.until_s, until_s)
        self._serial = grant.serial
        self.allowances = grant.allowances
        self._is_answered |= grant.request == self._number
        return is_news and self.has_devices


def _essence(claims: list[Claim]) -> list[Claim]:
    """What cannot wait for the next renewal. Slack drifts all the time, and can."""
    return [
        replace(each, slack_s=0.0, head_start_s=0.0, floor_for_s=0.0, lowest_a=0.0, highest_a=0.0)
        for each in claims
    ]
