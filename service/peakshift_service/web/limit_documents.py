"""What `/api/limits` takes and gives."""

from datetime import datetime

import msgspec
from msgspec import Struct


class LimitRequest(Struct, kw_only=True):
    limit_kw: float
    until: datetime
    start: datetime | None = msgspec.field(default=None, name="from")
    devices_only: bool = False


class LimitReport(LimitRequest, kw_only=True):
    received: datetime
    kept: bool | None
    """No minute that was measured was over the limit. Null while none was measured."""
    highest_kw: float | None
    minutes_measured: int
    minutes_over: int
    minutes_not_measured: int


class LimitReports(Struct):
    limits: list[LimitReport]
    """Newest first."""
