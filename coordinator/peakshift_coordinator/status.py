"""The coordinator's status: totals only. A total over one home would be that home's plan, so it is null."""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from peakshift.grid import TimeGrid
from peakshift.model.game import Checkpoint
from peakshift_service.status import StatusDocument


class TotalChecked(Struct):
    round: float
    gap: float
    load_kwh: list[float] | None


class CoordinatorStatus(StatusDocument):
    """A total over a single home is null."""

    id: None
    connected: int
    start: str | None
    slot_minutes: float | None
    gap: float | None
    load_kwh: list[float] | None
    checks: list[TotalChecked]


def coordinator_status(
    status: StatusDocument, checks: Iterable[Checkpoint], grid: TimeGrid | None, connected: int
) -> CoordinatorStatus:
    if status.agreement is not None and status.agreement.homes < 2:
        status = replace(status, agreement=replace(status.agreement, load_kwh=None))
    totals = [_total(check) for check in checks]
    return CoordinatorStatus(
        **{name: getattr(status, name) for name in StatusDocument.__struct_fields__},
        id=None,
        connected=connected,
        start=grid.start.isoformat() if grid else None,
        slot_minutes=grid.slot_minutes if grid else None,
        gap=totals[-1].gap if totals else None,
        load_kwh=totals[-1].load_kwh if totals else None,
        checks=totals,
    )


def _total(check: Checkpoint) -> TotalChecked:
    load_kwh = check.load_kwh.tolist() if check.homes > 1 else None
    return TotalChecked(round=float(check.round), gap=float(check.gap), load_kwh=load_kwh)
