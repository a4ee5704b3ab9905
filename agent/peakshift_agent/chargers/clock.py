"""A charger's own clock, which may be wrong by hours or by decades."""

from datetime import UTC, datetime
from typing import NamedTuple

from peakshift.clock.trust import Moment

TOLERANCE_S = 10.0
"""A message that took this long to arrive is still news."""
PACE_S = 5.0
"""Two messages this far apart show whether their times advance as real time does."""

_PACE_ERROR_S = 2.0
_LATEST_YEAR = 9000


def read_time(text: object) -> float | None:
    """Seconds since 1970, or None for anything but an ISO time. One without an offset is taken as UTC."""
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        return None
    if not 1900 <= moment.year <= _LATEST_YEAR:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def write_time(at_s: float) -> str:
    return f"{datetime.fromtimestamp(max(at_s, 0.0), UTC):%Y-%m-%dT%H:%M:%SZ}"


class ChargerTime(NamedTuple):
    """The present, by the agent's clocks and by a charger's.

    Stamps that differ from our time may show a wrong clock, or a right one that writes local time and names
    no zone or the wrong one. So the charger may read a profile by either time.
    """

    steady_s: float
    wall_s: float
    early_s: float
    late_s: float
    is_right: bool


class ChargerClock:
    """Learns how far a charger's clock is from ours, and so which of its messages are old.

    A time in the past can be a slow clock, or a message that was queued while the link was down. A queue
    empties faster than time passes, so the clock is believed only when it keeps pace, or when it stamps a
    measurement that we asked for.
    """

    def __init__(self) -> None:
        self.ahead_s = 0.0
        self._doubted: tuple[float, float] | None = None
        """How far ahead the first of a row of alike old-looking messages was, and when it came."""

    def observe(self, stamp_s: float | None, wall_s: float, *, asked_for: bool = False) -> bool:
        """Returns whether the message is news. One with no readable time is."""
        if stamp_s is None:
            return True
        ahead_s = stamp_s - wall_s
        was_set_right = abs(ahead_s) <= TOLERANCE_S
        if asked_for or was_set_right or ahead_s >= self.ahead_s - TOLERANCE_S:
            return self._believe(ahead_s)
        if self._doubted is None or abs(ahead_s - self._doubted[0]) > _PACE_ERROR_S:
            self._doubted = ahead_s, wall_s
        elif wall_s - self._doubted[1] >= PACE_S:
            return self._believe(ahead_s)
        return False

    @property
    def in_doubt(self) -> bool:
        return self._doubted is not None

    def read(self, moment: Moment) -> ChargerTime:
        is_right = abs(self.ahead_s) <= TOLERANCE_S and not self.in_doubt
        early_s, late_s = sorted((moment.wall_s, moment.wall_s + self.ahead_s))
        return ChargerTime(moment.steady_s, moment.wall_s, early_s, late_s, is_right)

    def _believe(self, ahead_s: float) -> bool:
        self.ahead_s = ahead_s
        self._doubted = None
        return True
