"""What a home draws beside its devices, from a meter that shows their changes late."""

import math
from collections import deque

from peakshift.allocation.balance import SETTLE_S


class HomeMeter:
    """Tells a reading that already includes a device's last change from one that may not."""

    def __init__(self) -> None:
        self.other_kw: float | None = None
        """The meter less the devices."""
        self._devices_kw = 0.0
        self._earlier: deque[tuple[float, float]] = deque(maxlen=16)
        """Until when the devices drew what, for their latest changes."""
        self._unsettled: tuple[float, float] | None = None

    @property
    def due_s(self) -> float:
        """When a reading that came soon after a change can be taken at its word."""
        return math.inf if self._unsettled is None else self._earlier[-1][0] + SETTLE_S

    def told(self, devices_kw: float, at_s: float) -> None:
        if abs(devices_kw - self._devices_kw) > 1e-6:
            self._earlier.append((at_s, self._devices_kw))
            self._devices_kw = devices_kw
            self._unsettled = None

    def read(self, meter_kw: float | None, unordered_kw: float, at_s: float) -> None:
        """`unordered_kw` is what devices with a meter of their own draw beyond what they are told."""
        self._unsettled = None
        if meter_kw is None:
            self.other_kw = None
            return
        lately_kw = [kw for until_s, kw in self._earlier if until_s <= at_s < until_s + SETTLE_S]
        # Whichever power it saw, the rest of the home lies between these.
        possible_kw = [self._devices_kw + unordered_kw, *lately_kw, *[self._devices_kw] * bool(lately_kw)]
        least_kw = meter_kw - max(possible_kw)
        most_kw = meter_kw - min(possible_kw)
        self.other_kw = least_kw if self.other_kw is None else min(max(self.other_kw, least_kw), most_kw)
        if lately_kw:
            self._unsettled = meter_kw, unordered_kw

    def pass_time(self, at_s: float) -> None:
        if self._unsettled and at_s >= self.due_s:
            self.read(*self._unsettled, at_s)
