"""From the street's meter and a slot's bounds to how hard all devices must give way."""

import math

from peakshift.allocation.control import SETTLE_S, Balance, LimitController
from peakshift.allocation.forecast_errors import GUARD_MARGIN
from peakshift.allocation.meter import StreetMeter
from peakshift.allocation.signal import MOST_IMPORT_LEVEL, Steering
from peakshift.allocation.slots import SlotBounds

_MOST_SOFT_LEVEL = 4.0
_LEAST_LEFT_S = 120.0
_CATCH_UP = 0.25
"""How far the aim may leave its bound to make up for the slot's earlier minutes, as a share of it."""


class Guard:
    """Owns the controllers, and steps each once the meter has had time to show its last step."""

    def __init__(self, meter: StreetMeter, homes: int, *, shared_meter: bool) -> None:
        self._meter = meter
        self._homes = homes
        self._import = LimitController(MOST_IMPORT_LEVEL)
        self._peak = LimitController(_MOST_SOFT_LEVEL)
        self._export = LimitController(_MOST_SOFT_LEVEL)
        self._balance = Balance(homes, -math.inf) if shared_meter else None
        self.due_s = math.inf
        """On the steady clock: when a reading that came too soon after a step is acted on."""

    @property
    def steering(self) -> Steering:
        balance = self._balance.level if self._balance else 0.0
        return Steering(self._import.level, self._peak.level, self._export.level, balance)

    def begin_slot(self, now_s: float) -> None:
        """Plans change now, so the correction to the last slot's plans no longer applies."""
        if self._balance:
            self._balance = Balance(self._homes, now_s)

    def steer(self, bounds: SlotBounds, peak_kw: float, left_s: float, now_s: float) -> None:
        """`peak_kw` is the slot's average that costs nothing more, and `left_s` what is left of the slot."""
        meter = self._meter
        self.due_s = math.inf
        aim_kw = bounds.limit_kw * (1 - GUARD_MARGIN)
        if aim_kw < math.inf and self._is_ready(self._import, now_s):
            self._import.step(meter.fuse_kw, min(aim_kw, self._budget_kw(aim_kw, left_s)), now_s)
        elif aim_kw == math.inf:
            self._import.level = 0.0
        if peak_kw < math.inf and self._is_ready(self._peak, now_s):
            self._peak.step(meter.load_kw, self._budget_kw(peak_kw * (1 - GUARD_MARGIN), left_s), now_s)
        if bounds.export_limit_kw < math.inf and self._is_ready(self._export, now_s):
            self._export.step(-meter.load_kw, bounds.export_limit_kw * (1 - GUARD_MARGIN), now_s)
        elif bounds.export_limit_kw == math.inf:
            self._export.level = 0.0
        if self._balance and self._is_ready(self._balance, now_s):
            self._balance.step(meter.load_kw, now_s)

    def _budget_kw(self, average_kw: float, left_s: float) -> float:
        """The power from now on that keeps the slot's average."""
        meter = self._meter
        spare_kw = (average_kw * meter.slot_seen_s - meter.slot_kwh * 3600) / max(left_s, _LEAST_LEFT_S)
        most_kw = _CATCH_UP * average_kw
        return average_kw + min(max(spare_kw, -most_kw), most_kw)

    def _is_ready(self, controller: LimitController | Balance, now_s: float) -> bool:
        if self._meter.read_s <= controller.stepped_s:
            return False
        settled_s = controller.stepped_s + SETTLE_S
        if now_s < settled_s:
            self.due_s = min(self.due_s, settled_s)
        return now_s >= settled_s
