"""A horizon and its slots as instants on the wall clock."""

from peakshift.grid import TimeGrid


class HorizonSpan:
    """Works out a grid's ends once, since a household asks for them at every step."""

    def __init__(self, grid: TimeGrid) -> None:
        self._grid = grid
        self.first_s = grid.start.timestamp()
        self.last_s = grid.end.timestamp()

    def covers(self, at_s: float) -> bool:
        return self.first_s <= at_s < self.last_s

    def slot_at(self, at_s: float) -> int:
        """Outside the horizon, the nearest slot."""
        position = (at_s - self.first_s) / 60 / self._grid.slot_minutes
        return min(max(int(position), 0), self._grid.slots - 1)

    def slot_end_after(self, at_s: float) -> float:
        """Before the horizon its start, and after it its end."""
        slot_s = self._grid.slot_minutes * 60
        return min(self.first_s + max((at_s - self.first_s) // slot_s + 1, 0) * slot_s, self.last_s)
