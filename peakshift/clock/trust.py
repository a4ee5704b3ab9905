"""Whether the wall clock is good enough to switch devices by."""

from msgspec import Struct

EARLIEST_S = 1_735_689_600.0
"""The start of 2025. A board with no battery for its clock boots in 1970, or on its firmware's birthday."""
LATEST_S = 7_258_118_400.0
"""The start of 2200."""
JUMP_S = 30.0
SETTLE_S = 30.0
"""Time services often step a clock more than once."""


class Moment(Struct, frozen=True, gc=False):
    """One look at the machine's clocks."""

    wall_s: float
    steady_s: float
    """On a clock that never steps."""
    synchronised: bool | None = None
    """What the machine's time service says. None if there is none to ask."""
    replayed: bool = False
    """A recording's time, which may lie in any year."""

    @property
    def offset_s(self) -> float:
        """It stays the same until the wall clock steps."""
        return self.wall_s - self.steady_s


class ClockTrust:
    def __init__(self, last_seen_s: float, vouched: bool) -> None:
        """`last_seen_s` is the last trusted time before this start; `vouched` is `trust_clock`."""
        self._last_seen_s = last_seen_s
        self.vouched = vouched
        self._offset_s: float | None = None
        self._settled_s = float("-inf")
        self._was_set = False
        self.doubt: str | None = "the clock has not been read yet"

    def has_jumped(self, moment: Moment) -> bool:
        return self._offset_s is not None and abs(moment.offset_s - self._offset_s) > JUMP_S

    def observe(self, moment: Moment) -> bool:
        """Update `doubt`, and say whether the clock has just jumped."""
        jumped = self.has_jumped(moment)
        self._offset_s = moment.offset_s
        if jumped:
            self._settled_s = moment.steady_s + SETTLE_S
            self._last_seen_s = 0.0  # someone has set the clock, so the stored time may be the wrong one
        # A clock that was set once stays good for days, so losing the internet later raises no doubt.
        self._was_set = self._was_set or bool(moment.synchronised)
        self.doubt = self._doubt(moment)
        return jumped

    def _doubt(self, moment: Moment) -> str | None:
        if not (moment.replayed or EARLIEST_S <= moment.wall_s <= LATEST_S):
            return "the clock shows a year that cannot be right; set it"
        if moment.steady_s < self._settled_s:
            return "the clock has just jumped"
        if self._was_set or self.vouched or moment.replayed:
            return None
        if moment.synchronised is False:
            return "the time service has not set the clock yet; if it is right, set trust_clock = true"
        if moment.wall_s < self._last_seen_s - JUMP_S:
            return "the clock is behind the time last saved; if it is right, set trust_clock = true"
        return None
