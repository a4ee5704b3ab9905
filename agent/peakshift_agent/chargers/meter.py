"""A connector's power, currents and counter, checked against each other.

Each tells the same flow, so one that is wrong shows. What a car can draw decides between them: a counter
that rises a thousand times too slowly has the wrong unit, and one that rises as a car would outranks a
power of zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from peakshift_agent.chargers.samples import MeterSample
from peakshift_agent.outlets import Outlet

IDLE_KW = 0.2

_CAR_KW = 1.0, 100.0
"""The least and the most that a charging car can be drawing."""
_WINDOW_S = 25.0
"""A counter's rate is taken over at least this long, since the times of its readings are rough."""
_STUCK_KWH = 1.5
"""Some counters move only in whole kWh."""


@dataclass
class _Window:
    """The time since one reading of the counter, and what the other values said in it."""

    start_kwh: float
    """As the charger wrote it."""
    begins_at_step: bool
    """If not, a coarse counter may have been about to move."""
    length_s: float = 0.0
    least_kwh: float = 0.0
    most_kwh: float = 0.0
    highest_kw: float = 0.0


class ConnectorMeter:
    """What the car really draws. None is "not known"."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self.power_kw: float | None = None
        self.currents_a: tuple[float, float, float] | None = None
        """On the charger's terminals."""
        self.counter_kwh: float | None = None
        """The last reading that the other values did not contradict."""
        self.measured_s = -math.inf
        self._scale = 1.0
        self._scale_is_proven = False
        self._power_is_wrong = False
        self._written_kwh: float | None = None
        self._said_kw = 0.0, 0.0
        """The range of the last sample's power."""
        self._stamp_s: float | None = None
        self._window: _Window | None = None
        self._rate_kw: float | None = None
        self._rate_until_s = -math.inf

    def problems(self) -> Iterator[str]:
        if self._scale != 1:
            real, named = ("kWh", "Wh") if self._scale > 1 else ("Wh", "kWh")
            yield f"counts energy in {real} and calls it {named}, which is corrected; update its firmware"
        if self._power_is_wrong:
            yield "reports less power than its energy counter shows, so that is used; update its firmware"
        if self._window and self._window.least_kwh > _STUCK_KWH:
            yield "has an energy counter that stands still while it reports power; have its meter checked"

    def register_kwh_per_unit(self, value: float) -> float:
        """For a `meterStop` of the present, which should be in Wh. Some chargers give it in kWh."""
        is_in_kwh = self.counter_kwh is not None and value > 0 and 0.5 < value / self.counter_kwh < 2
        return 1.0 if is_in_kwh else 1e-3

    def corrected_kwh(self, sample: MeterSample) -> float | None:
        return None if sample.counter_kwh is None else sample.counter_kwh * self._scale

    def catch_up(self, counter_kwh: float, now_s: float) -> bool:
        """Take a reading that is no news of the present flow, if it continues the same counter."""
        most_kwh = _CAR_KW[1] * (now_s - self.measured_s) / 3600 + 1
        if self.counter_kwh is not None and not 0 < counter_kwh - self.counter_kwh <= most_kwh:
            return False
        self.counter_kwh = counter_kwh
        return True

    def stop(self) -> None:
        """The charger says that nothing flows. Many send no more samples then."""
        self._said_kw = 0.0, 0.0
        self._rate_until_s = -math.inf
        if self.power_kw is not None:
            self.power_kw = 0.0
        if self.currents_a is not None:
            self.currents_a = 0.0, 0.0, 0.0

    def forget(self) -> None:
        self.power_kw = self.currents_a = self._window = None

    def take(self, sample: MeterSample, now_s: float, *, is_charging: bool, is_suspended: bool) -> None:
        """The last two are what the charger's status says."""
        by_currents_kw = self._from_currents_kw(sample)
        said = [kw for kw in (sample.power_kw, by_currents_kw) if kw is not None]
        is_comparable = sample.counter_kwh is not None and self._written_kwh is not None
        stands = is_comparable and sample.counter_kwh == self._written_kwh
        if is_suspended and stands:  # some chargers repeat their last power and currents
            self.stop()
            self.measured_s = now_s
            return
        power_kw = sample.power_kw if sample.power_kw is not None else by_currents_kw
        if by_currents_kw and is_charging and not stands and by_currents_kw > 2 * (power_kw or 0) + IDLE_KW:
            power_kw = by_currents_kw
        if not said and sample.counter_kwh is None:
            return
        said_kw = (power_kw, power_kw) if power_kw is not None else _CAR_KW if is_charging else (0.0, 0.0)
        self._count(sample, said_kw, now_s, is_charging=is_charging)
        self.measured_s = now_s
        if power_kw is None or (self._power_is_wrong and power_kw != by_currents_kw) or power_kw < IDLE_KW:
            by_counter_kw = self._rate_kw if now_s <= self._rate_until_s else 0.0
            if power_kw is None:
                power_kw = None if is_charging and not by_counter_kw else by_counter_kw
            elif self._power_is_wrong:
                power_kw = by_counter_kw
        self.power_kw = power_kw
        # Currents that leave much of the power unexplained lack a terminal, and would hide its load.
        is_whole = (power_kw or 0.0) <= 1.3 * (by_currents_kw or 0.0) + IDLE_KW
        self.currents_a = sample.currents_a if is_whole else None

    def _from_currents_kw(self, sample: MeterSample) -> float | None:
        wiring = self._outlet.wiring
        if sample.currents_a is None:
            each_a = sample.unplaced_a
            # With no terminal named, it may be that of one phase or of each, so a power outranks it.
            is_needed = each_a is not None and (sample.power_kw or 0.0) < IDLE_KW
            return (
                each_a * wiring.kw_per_amp(self._outlet.phases) if each_a is not None and is_needed else None
            )
        highest_a = max(sample.currents_a)
        if wiring.three_wire and min(sample.currents_a) <= highest_a / 2:
            return highest_a * wiring.kw_per_amp(1)  # one current, out on one line and back on another
        return sum(sample.currents_a) * wiring.kw_per_amp(3) / 3

    def _count(
        self, sample: MeterSample, said_kw: tuple[float, float], now_s: float, *, is_charging: bool
    ) -> None:
        window, written_kwh = self._window, sample.counter_kwh
        # By the charger's own stamps, since samples may arrive in bursts.
        stamped_s = sample.stamp_s - self._stamp_s if sample.stamp_s and self._stamp_s else 0.0
        passed_s = stamped_s if stamped_s > 0 else now_s - self.measured_s
        self._stamp_s = sample.stamp_s
        if window:
            hours = passed_s / 3600
            window.length_s += passed_s
            window.least_kwh += min(said_kw[0], self._said_kw[0]) * hours
            window.most_kwh += max(said_kw[1], self._said_kw[1]) * hours
            window.highest_kw = max(window.highest_kw, sample.power_kw or 0.0)
        self._said_kw = said_kw
        if written_kwh is None or (window and written_kwh == self._written_kwh):
            return
        self._written_kwh = written_kwh
        has_stepped = window is not None and written_kwh > window.start_kwh
        if window and has_stepped:
            self._find_scale(written_kwh - window.start_kwh, window)
            rise_kwh = (written_kwh - window.start_kwh) * self._scale
            if rise_kwh >= window.least_kwh / 4 or self._scale_is_proven:
                self.counter_kwh = written_kwh * self._scale
            if window.begins_at_step and window.length_s < _WINDOW_S:
                return
            if window.begins_at_step:
                self._take_rate(
                    rise_kwh, window, now_s, checks_power=is_charging and sample.power_kw is not None
                )
        else:
            self.counter_kwh = written_kwh * self._scale
        self._window = _Window(written_kwh, has_stepped, highest_kw=sample.power_kw or 0.0)

    def _find_scale(self, written_rise_kwh: float, window: _Window) -> None:
        hours = window.length_s / 3600
        if self._scale_is_proven or window.least_kwh <= _CAR_KW[0] / 2 * hours or hours <= 0:
            return
        for scale in (1.0, 1e3, 1e-3):
            if window.least_kwh / 2 <= written_rise_kwh * scale <= 2 * window.most_kwh:
                self._scale = scale
                self._scale_is_proven = window.begins_at_step
                return

    def _take_rate(self, rise_kwh: float, window: _Window, now_s: float, *, checks_power: bool) -> None:
        rate_kw = rise_kwh * 3600 / window.length_s
        if rate_kw > _CAR_KW[1]:
            return
        self._rate_kw = rate_kw
        self._rate_until_s = now_s + 2 * window.length_s
        if checks_power and rate_kw >= _CAR_KW[0]:
            self._power_is_wrong = 2 * window.highest_kw < rate_kw
