"""The slots of one planning horizon."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np

from peakshift.fields import Fields
from peakshift.vectors import MAX_SLOTS, Vector

MINUTES_PER_DAY = 24 * 60


@dataclass(frozen=True)
class TimeGrid:
    """Slots of equal real length, so a clock change adds or removes slots and never stretches one."""

    start: datetime
    slot_minutes: float
    slots: int

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @cached_property
    def end(self) -> datetime:
        return self.time_at(self.slots)

    @cached_property
    def edges_s(self) -> Vector:
        """The start of every slot, and the end of the last. All callers get the same, so it is read-only."""
        edges = self.start.timestamp() + np.arange(self.slots + 1, dtype=np.float64) * (
            self.slot_minutes * 60
        )
        edges.flags.writeable = False
        return edges

    def time_at(self, position: float) -> datetime:
        """The instant that lies `position` slots after the start, in the start's time zone."""
        moment = self.start.astimezone(UTC) + timedelta(minutes=position * self.slot_minutes)
        return moment.astimezone(self.start.tzinfo)

    def position(self, moment: datetime) -> float:
        """How many slots after the start an instant lies."""
        return (moment.timestamp() - self.start.timestamp()) / 60 / self.slot_minutes

    def cover(self, first: float, last: float) -> Vector:
        """The share of each slot that lies between two positions."""
        edges = np.arange(self.slots, dtype=np.float64)
        shares: Vector = np.clip(np.minimum(edges + 1, last) - np.maximum(edges, first), 0, 1)
        return shares


def read_grid(fields: Fields, slots: int | None = None) -> TimeGrid:
    """Read `start`, `slot_minutes` and `slots`. The count defaults to the given one, or else to one day."""
    slot_minutes = fields.number("slot_minutes", least=0.01, most=7 * MINUTES_PER_DAY)
    default = slots or max(1, round(MINUTES_PER_DAY / slot_minutes))
    return TimeGrid(
        fields.time("start"), slot_minutes, fields.integer("slots", default, least=1, most=MAX_SLOTS)
    )
