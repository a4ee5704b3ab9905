"""The street's contract, slot by slot on the wall clock."""

import math
from dataclasses import dataclass
from functools import cached_property

from peakshift.clock.local import edges_s
from peakshift.clock.trust import EARLIEST_S, LATEST_S
from peakshift.site.calendar import Calendar


@dataclass(frozen=True)
class SlotBounds:
    """The contract in one slot, which lies between two instants on the wall clock."""

    first_s: float
    last_s: float
    limit_kw: float
    export_limit_kw: float
    fallback_kw: float

    def covers(self, at_s: float) -> bool:
        return self.first_s <= at_s < self.last_s


class ContractSlots:
    """Knows the present slot, and finds the bounds of any other. The calendar must have a contract."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._horizon = calendar.terms_at(EARLIEST_S)
        """Any terms that cover the present. Their prices are not used."""
        self.present = SlotBounds(math.inf, -math.inf, math.inf, math.inf, math.inf)
        """Until the first `move_to`, it covers no instant and limits nothing."""
        self._latest = self.present
        """The last one that was looked up, which is usually the next."""

    @cached_property
    def tightest(self) -> SlotBounds:
        """The least bounds at any time of the week."""
        calendar = self._calendar
        week = [calendar.terms_at(grid.start.timestamp()).supply for grid in calendar.sample_grids()]
        series = [(each.limit_kw, each.export_limit_kw, each.fallback_kw) for each in week if each]
        least = (min(float(each.min()) for each in kind) for kind in zip(*series, strict=True))
        return SlotBounds(-math.inf, math.inf, *least)

    def move_to(self, at_s: float) -> None:
        self.present = self.bounds_at(at_s)

    def bounds_at(self, at_s: float) -> SlotBounds:
        """Outside a fixed horizon, its nearest slot's bounds hold for a minute at a time."""
        if self.present.covers(at_s):
            return self.present
        if not self._latest.covers(at_s):
            self._latest = self._look_up(at_s)
        return self._latest

    def _look_up(self, at_s: float) -> SlotBounds:
        grid = self._horizon.grid
        if not (self._calendar.fixed or grid.start.timestamp() <= at_s < grid.end.timestamp()):
            self._horizon = self._calendar.terms_at(min(max(at_s, 0.0), LATEST_S))
        terms = self._horizon
        assert terms.supply is not None
        edges = edges_s(terms.grid)
        slot = int(edges.searchsorted(at_s, "right")) - 1
        first_s, last_s = edges[slot : slot + 2] if 0 <= slot < terms.grid.slots else (at_s, at_s + 60)
        slot = min(max(slot, 0), terms.grid.slots - 1)
        series = terms.supply.limit_kw, terms.supply.export_limit_kw, terms.supply.fallback_kw
        return SlotBounds(float(first_s), float(last_s), *(float(each[slot]) for each in series))
