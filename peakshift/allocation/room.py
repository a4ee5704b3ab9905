"""The load that nobody steers on one circuit: its meter, less what the devices draw.

Meter and devices both report late, and not in step. So a reading only bounds the other load, and the
estimate moves no further than those bounds force it to. A device's own change is then never taken for
other load, which is what makes a controller hunt.
"""

import math
from collections import deque
from itertools import pairwise

from peakshift.allocation.book import DeviceDraws
from peakshift.allocation.claims import TOTAL, Loads, row_of
from peakshift.allocation.meter import STALE_S
from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.signal import MeterFault
from peakshift.site.wiring import MAIN, Fuse, Wiring

_LATE_S = 20.0
"""A new reading shows what devices were reported to draw at some time in so many seconds before."""
_MEMORY_S = 60.0
"""Room is left for the highest other load of this long, since kettles and cookers come back."""
_SLOWEST_PERIOD_S = 35.0
"""Assumed until a meter has shown its own. A value that is repeated within it may be the same reading."""

_MARGIN = 0.01
_MARGIN_PER_S = 0.0015
_MOST_MARGIN = 0.1
"""A meter that is read seldom shows a sudden load late, so more of the fuse is left free under it."""
_OVERCUT = 0.16
_QUICK_PERIOD_S = 15.0
"""Under a slower meter, an overload is cut to this share under the limit, since more may have come unseen."""

_DOUBT_S = 45.0
_DISTRUST_S = 600.0
_NOTABLE_KW = 1.0
_NOTABLE_SHARE = 0.1


class CircuitMeter:
    """Times are on the steady clock."""

    def __init__(self, circuit: str, wiring: Wiring) -> None:
        self._wiring = wiring
        self._circuit = circuit
        self._lines = [(line, row_of(Fuse(circuit, line))) for line in wiring.lines] if wiring.phases else []
        self.rows = [row for _, row in self._lines] + [TOTAL] * (circuit == MAIN)
        self.shown: Loads = {}
        """The latest reading."""
        self.other: Loads = {}
        self.proven: Loads = {}
        """The other load that there was even if every device took all that it was allowed."""
        self.fault: MeterFault | None = None
        self.stale_at_s = -math.inf
        self._earlier: list[tuple[float, Loads]] = []
        """Until when each earlier estimate still counts."""
        self._draws: deque[tuple[float, DeviceDraws]] = deque()
        """From when the devices drew what."""
        self._changes_s: deque[float] = deque([-math.inf], maxlen=4)
        self._period_s: float | None = None
        self._weighed: DeviceDraws | None = None
        self._baseline: DeviceDraws | None = None
        self._doubt_since_s = math.inf
        self._distrust_until_s = -math.inf
        self._has_exported = False

    def is_seen(self, now_s: float) -> bool:
        return now_s < self.stale_at_s and self.fault is None

    @property
    def due_s(self) -> float:
        """When the room next grows by itself."""
        return min((until_s for until_s, _ in self._earlier), default=math.inf)

    def highest(self, now_s: float) -> Loads:
        self._earlier = [each for each in self._earlier if each[0] > now_s]
        return {row: max([now, *(each[row] for _, each in self._earlier)]) for row, now in self.other.items()}

    def margin(self, limit: float, other: float) -> float:
        """Where there is little other load, little can come suddenly."""
        slow = _MARGIN_PER_S * (self._period_s or 0.0)
        return max(_MARGIN * limit, min(min(slow, _MOST_MARGIN) * limit, other))

    def note(self, draws: DeviceDraws, now_s: float) -> None:
        if not self._draws or self._draws[-1][1] is not draws:
            self._draws.append((now_s, draws))
        if now_s < self._changes_s[-1] + _LATE_S:
            self._baseline = draws
        while len(self._draws) > 1 and self._draws[1][0] <= now_s - _LATE_S:
            self._draws.popleft()

    def take(self, sample: CircuitSample | None, limits: Loads, now_s: float, *, generates: bool) -> bool:
        """Call `note` first. Returns whether the room may have changed."""
        was_seen = self.is_seen(now_s)
        self.stale_at_s = now_s + STALE_S if sample else -math.inf
        if sample is None:
            return was_seen
        shown = {row: amps for (_, row), amps in zip(self._lines, sample.amps, strict=False)}
        if self._circuit == MAIN:
            shown[TOTAL] = sample.power_kw
        self._has_exported |= min(shown.values()) < 0
        draws = self._draws[-1][1]
        is_new = shown != self.shown
        if is_new:
            self.shown = shown
            self._note_change(now_s)
        self._check(draws, now_s, is_new=is_new, generates=generates or self._has_exported)
        if not self.is_seen(now_s):
            return was_seen
        if not was_seen:
            self.other, self._earlier = {}, []
        elif not is_new:
            may_be_old = now_s < self._changes_s[-1] + (self._period_s or _SLOWEST_PERIOD_S) * 1.2
            if may_be_old or draws is self._weighed:
                return False
        self._weighed = draws if len(self._draws) == 1 else None
        return (
            self._estimate(sample, limits, now_s, generates=generates or self._has_exported) or not was_seen
        )

    def _note_change(self, now_s: float) -> None:
        """A meter that reports only changes has no period, however far apart those are."""
        self._changes_s.append(now_s)
        gaps_s = [later - earlier for earlier, later in pairwise(self._changes_s)]
        if len(gaps_s) > 1 and max(gaps_s[-2:]) < min(1.15 * min(gaps_s[-2:]) + 1, STALE_S):
            self._period_s = min(gaps_s[-2:])
        elif self._period_s and not self._period_s / 2 < gaps_s[-1] < STALE_S:
            self._period_s = None

    def _estimate(self, sample: CircuitSample, limits: Loads, now_s: float, *, generates: bool) -> bool:
        lately = [draws for _, draws in self._draws]
        ends_s = [*(from_s for from_s, _ in self._draws), math.inf][1:]
        just_now = [draws for draws, end_s in zip(lately, ends_s, strict=True) if end_s > now_s - _LATE_S / 2]
        other: Loads = {}
        for row, shown in self.shown.items():
            # In a real overload, a device that may just have risen gets no benefit of the doubt.
            is_over = shown > limits.get(row, math.inf)
            drawn = [each.likely for each in just_now] if is_over else [each.high for each in lately]
            least = shown - max(each.get(row, 0.0) for each in drawn)
            most = shown - min(each.low.get(row, 0.0) for each in lately)
            other[row] = min(max(self.other.get(row, most), least), most)
            self.proven[row] = shown - max(each.most.get(row, 0.0) for each in lately)
        if TOTAL in other and len(sample.estimated) == len(sample.amps):
            # Only the power was measured. The devices' lines are known, so only the rest counts as even.
            kw_per_amp = self._wiring.kw_per_amp(self._wiring.phases or 3)
            for _, row in self._lines:
                other[row], self.proven[row] = other[TOTAL] / kw_per_amp, self.proven[TOTAL] / kw_per_amp
        if not generates:  # a device that takes less than it is told makes no room
            other = {row: max(value, 0.0) for row, value in other.items()}
        over = [row for row, shown in self.shown.items() if shown > limits.get(row, math.inf)]
        if over and (self._period_s or 0.0) > _QUICK_PERIOD_S:
            feared = dict(other)
            for row in over:
                extra = min(_OVERCUT * limits[row], max(other[row], 0.0))
                feared[row] += max(extra - self.margin(limits[row], other[row]), 0.0)
            self._earlier.append((now_s + (self._period_s or 0.0) * 1.2, feared))
        elif other == self.other:
            return False
        if any(other[row] < value for row, value in self.other.items()):
            self._earlier.append((now_s + _MEMORY_S, self.other))
        self.other = other
        return True

    def _check(self, draws: DeviceDraws, now_s: float, *, is_new: bool, generates: bool) -> None:
        """A meter that does not show what the devices are measured to draw is wrong."""
        if self._baseline is None or now_s < self._changes_s[-1] + _LATE_S:
            self._baseline = draws
        if self.fault:
            is_forgiven = self.fault == "stuck" or generates or now_s >= self._distrust_until_s
            if is_new and is_forgiven:
                self.fault, self._doubt_since_s = None, math.inf
            return
        doubt: MeterFault | None = None
        known_kw = draws.measured.get(TOTAL, 0.0)
        lacking_kw = known_kw - self.shown.get(TOTAL, math.inf)
        if self._baseline is not draws and self._has_missed(self._baseline, draws):
            doubt = "stuck"
        elif not generates and lacking_kw > max(_NOTABLE_KW, _NOTABLE_SHARE * known_kw):
            doubt = "low"
        self._doubt_since_s = min(self._doubt_since_s, now_s) if doubt else math.inf
        if now_s >= self._doubt_since_s + max(_DOUBT_S, 1.5 * (self._period_s or 0.0)):
            self.fault = "stuck" if self._changes_s[-1] <= self._doubt_since_s else doubt
            self._distrust_until_s = now_s + _DISTRUST_S

    def _has_missed(self, before: DeviceDraws, now: DeviceDraws) -> bool:
        """A battery may have made up for a change, and a late report is of a change that it has shown."""
        pairs = (before.measured, now.measured), (before.reported, now.reported), (before.most, now.most)
        for row in self.rows:
            notable = _NOTABLE_KW if row == TOTAL else _NOTABLE_KW / self._wiring.kw_per_amp(1)
            if all(abs(one.get(row, 0.0) - other.get(row, 0.0)) > notable for one, other in pairs):
                return True
        return False
