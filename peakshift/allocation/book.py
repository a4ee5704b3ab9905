"""What all members keep and pass on for the live loop: the street's statistics, and the fallback roster."""

from msgspec import Struct
from msgspec.structs import astuple

from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.turns import RosterEntry
from peakshift.site.peak import PeakRecord

_MOST_STATISTICS = 4
_FURTHEST_S = 2 * 86400.0
"""An entry that is dated further ahead comes from a wrong clock, and would never be replaced."""


class StreetBook(Struct):
    """Merging in any order gives the same book, so members that are linked at all come to agree."""

    revision: int = 0
    """Of the settings. The roster starts afresh under each, which is how a home that has left drops out."""
    statistics: list[StreetStatistics] = []
    roster: dict[int, RosterEntry] = {}

    @property
    def peaks(self) -> PeakRecord:
        return self.statistics[-1].peaks if self.statistics else ()

    def statistics_at(self, at_s: float) -> StreetStatistics | None:
        return next((stats for stats in reversed(self.statistics) if stats.from_s <= at_s), None)

    def add_statistics(self, statistics: list[StreetStatistics], now_s: float) -> list[StreetStatistics]:
        """Returns those that were new. Of two for one instant the later issued stands."""
        by_start = {stats.from_s: stats for stats in self.statistics}
        for stats in statistics:
            known = by_start.get(stats.from_s)
            if stats.from_s < now_s + _FURTHEST_S and (known is None or astuple(stats) > astuple(known)):
                by_start[stats.from_s] = stats
        before = self.statistics
        self.statistics = [by_start[from_s] for from_s in sorted(by_start)[-_MOST_STATISTICS:]]
        return [stats for stats in self.statistics if stats not in before]

    def add_to_roster(self, roster: list[RosterEntry], most: int, now_s: float) -> list[RosterEntry]:
        """Returns those that were new."""
        added = []
        for entry in roster:
            known = self.roster.get(entry.key)
            is_news = len(self.roster) < most if known is None else entry.since_s > known.since_s
            if is_news and entry.since_s < now_s + _FURTHEST_S:
                self.roster[entry.key] = entry
                added.append(entry)
        return added
