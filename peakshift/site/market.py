"""One member's copy of the community's market prices: what it fetches, hears, passes on and negotiates on."""

import math
from dataclasses import fields
from datetime import datetime, tzinfo
from weakref import WeakKeyDictionary

import numpy as np
from msgspec import Struct

from peakshift.errors import PeerError
from peakshift.grid import TimeGrid
from peakshift.site.calendar import Calendar
from peakshift.site.prices.book import CELL_S, MAX_VERSION, UNITS, PriceBook, Quotes, cells_of, read_book
from peakshift.site.prices.sources import PriceSource
from peakshift.site.prices.votes import REMEMBERED, PriceVotes, Vote, WinningPrice, read_votes, voter_of
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Terms

_SPARE_DAYS = 1
"""Around midnight, a neighbour may be a horizon ahead or behind."""
_RECENT_CELLS = 96
"""A source is judged by the latest day's worth of prices on which others agree."""


_latest: WeakKeyDictionary[Calendar, tuple[object, Terms, list[bool]]] = WeakKeyDictionary()
"""Members in one process whose horizons and books are equal hold the same terms, and all that follows."""

Rows = list[list[int]]


class StoredPrices(Struct):
    source: str = ""
    rows: Rows = []
    fetched: Rows = []
    export_rows: Rows = []
    export_fetched: Rows = []


class MarketSide:
    """One member's votes and book for the prices from one source: those of import, or those of export.

    Each member votes for what it has fetched, and the book holds the majority's prices. One whose source is
    mostly outvoted abstains where nobody else has voted, so that a wrong source does not win by being first.
    Only the book is stored, since a vote names a member.
    """

    def __init__(self, name: str, source: PriceSource, voter: int, rows: Rows, fetched: Rows) -> None:
        self.name = name
        """The table that configures it, and its key in a bulletin."""
        self.source = source
        self.book = read_book(rows)
        self.votes = PriceVotes(
            {cell: {REMEMBERED: Vote(*entry)} for cell, entry in self.book.entries.items()}
        )
        self._voter = voter
        self._ballot: dict[int, int | None] = {}
        """The price that this member has last voted for in each quarter-hour."""
        self._may_insist = True
        """Against a vote of its own from before a restart. Once a fetch, or two of one id would not stop."""
        self._fetched: Quotes = {cell: price for cell, (_, price) in read_book(fetched).entries.items()}
        self._wanted = range(0)
        self._stored: tuple[int, Rows, Rows] | None = None

    def stored_rows(self) -> tuple[Rows, Rows]:
        """Of the book, and of this member's own fetches."""
        if self._stored is None or self._stored[0] != self.book.changes:
            fetched = PriceBook({cell: (1, price) for cell, price in self._fetched.items()})
            self._stored = self.book.changes, self.book.rows(), fetched.rows()
        return self._stored[1:]

    def keep(self, wanted: range) -> None:
        if wanted == self._wanted:
            return
        is_first, self._wanted = not self._wanted, wanted
        self.votes.keep(wanted)
        self._fetched = {cell: price for cell, price in self._fetched.items() if cell in wanted}
        self._ballot = {cell: price for cell, price in self._ballot.items() if cell in wanted}
        self._stored = None
        if is_first and not self.is_overruled:  # after a restart, its last fetch stands until the next
            self._vote(insist=False)
        self._count()

    def quote(self, quotes: Quotes) -> bool:
        """Enter this member's own fetch. If that changes the votes, tell every peer."""
        self._fetched.update((cell, price) for cell, price in quotes.items() if cell in self._wanted)
        self._stored = None
        changed = self._vote(insist=True)
        self._may_insist = True
        if changed:
            self._count()
        return changed

    def _vote(self, *, insist: bool) -> bool:
        """Whether the votes have changed."""
        cast, is_outvoted = {}, self._is_outvoted()
        for cell, fetched in self._fetched.items():
            votes = self.votes.cells.get(cell, {})
            abstains = is_outvoted and all(
                voter == self._voter or vote.price is None for voter, vote in votes.items()
            )
            price, held = None if abstains else fetched, votes.get(self._voter)
            is_new = cell not in self._ballot or self._ballot[cell] != price
            if (is_new or insist) and (held is None or held.price != price):
                cast[cell] = {self._voter: Vote(min(held.version + 1, MAX_VERSION) if held else 1, price)}
                self._may_insist &= is_new or held is None
            self._ballot[cell] = price
        return self.votes.merge(PriceVotes(cast), self._wanted)

    def _is_outvoted(self) -> bool:
        against = []
        for cell in sorted(self._fetched, reverse=True):
            if (
                len(self.votes.cells.get(cell, ())) > 1
                and (winner := self._winner(cell))
                and winner.support > 1
            ):
                against.append(winner.price != self._fetched[cell])
                if len(against) == _RECENT_CELLS:
                    break
        return 2 * sum(against) > len(against)

    def _winner(self, cell: int) -> WinningPrice | None:
        return self.votes.winner(cell, round(self.source.estimate * UNITS))

    def _count(self) -> None:
        entries = {cell: found[:2] for cell in self.votes.cells if (found := self._winner(cell))}
        if entries != self.book.entries:
            self.book.entries = entries
            self.book.changes += 1

    @property
    def is_overruled(self) -> bool:
        """Whether the community has settled on another price than this member's source gives."""
        return any(
            self.book.entries.get(cell, (0, price))[1] != price for cell, price in self._fetched.items()
        )

    @property
    def title(self) -> str:
        return "market prices" if self.name == "prices" else "export prices"

    def fetch_span_s(self, grid: TimeGrid, now_s: float) -> tuple[float, float]:
        """The horizon, as far as its prices can exist. A provider is always asked for something."""
        first_s = grid.start.timestamp()
        last_s = grid.end.timestamp()
        if self.source.provider:
            last_s = min(last_s, self.source.provider.publishes_until_s(max(now_s, first_s)))
        return first_s, last_s

    def has_fetched(self, first_s: float, last_s: float) -> bool:
        return all(cell in self._fetched for cell in _cells_between(first_s, last_s))

    @property
    def is_fed_by_others(self) -> bool:
        """Whether the latest prices came from a neighbour, and not from this member's source."""
        newest = max(self.book.entries, default=None)
        return newest is not None and newest not in self._fetched

    def overdue(self, grid: TimeGrid, now_s: float, zone: tzinfo) -> str | None:
        """In words, the prices that should be known by now and are not.

        A provider's timetable is known. Of any other source only the present price can be demanded.
        """
        last_s = grid.end.timestamp()
        first_s = now_s if grid.start.timestamp() <= now_s < last_s else grid.start.timestamp()
        due_s = self.source.provider.owes_until_s(now_s) if self.source.provider else first_s + 1
        cells = _cells_between(first_s, min(due_s, last_s))
        missing = next((cell for cell in cells if cell not in self.book.entries), None)
        if missing is None:
            return None
        known = [cell for cell in self.book.entries if cell < missing]
        if not known:
            return f"no {self.title} are known for {datetime.fromtimestamp(missing * CELL_S, zone):%Y-%m-%d}"
        since = datetime.fromtimestamp((max(known) + 1) * CELL_S, zone)
        return f"the {self.title} from {since:%Y-%m-%d %H:%M} are overdue"

    def hear(self, theirs: PriceVotes) -> tuple[bool, bool]:
        """Whether our votes changed, and whether theirs lack something."""
        if changed := self.votes.merge(theirs, self._wanted):
            self._vote(insist=self._may_insist)
            self._count()
        return changed, theirs.merge(self.votes, self._wanted)


def _cells_between(first_s: float, last_s: float) -> range:
    return range(int(first_s // CELL_S), math.ceil(last_s / CELL_S))


class Market:
    """Owns one member's price books and the window of days that they cover. Only `move_to` moves that."""

    def __init__(self, calendar: Calendar, stored: StoredPrices | None = None, member: str = "") -> None:
        """`member` is the id under which it votes, by default the coordinator's."""
        self._member = member
        self.calendar = calendar
        self.grid: TimeGrid | None = None
        """The horizon that the window lies around."""
        if stored is None or stored.source != self._source:
            stored = StoredPrices()
        self._laid: tuple[object, Terms, list[bool]] | None = None
        self._imports = self._exports = None
        if calendar.prices:
            self._imports = MarketSide(
                "prices", calendar.prices, voter_of(member), stored.rows, stored.fetched
            )
        if calendar.export_prices:
            rows, fetched = stored.export_rows, stored.export_fetched
            self._exports = MarketSide(
                "export_prices", calendar.export_prices, voter_of(member), rows, fetched
            )
        self.sides = [side for side in (self._imports, self._exports) if side]
        """One for each source that the community has."""
        self.book = self._imports.book if self._imports else PriceBook()
        """The import prices."""

    @property
    def _source(self) -> str:
        """Names what the prices mean, so that none is kept or merged across a change of settings.

        The location is no part of it: members may reach the same prices by different paths.
        """
        calendar = self.calendar
        sources = [source for source in (calendar.prices, calendar.export_prices) if source]
        areas = "".join(f":{source.subscription.name}" for source in sources if source.subscription)
        return f"{calendar.rules.revision}:{calendar.currency}{areas}" if sources else ""

    def reconfigure(self, calendar: Calendar) -> "Market":
        market = Market(calendar, self.stored(), self._member)
        if market._source == self._source:
            votes = {side.name: side.votes for side in self.sides}
            for side in market.sides:
                side.votes = votes.get(side.name, side.votes)
        return market

    def stored(self) -> StoredPrices:
        stored = StoredPrices(self._source)
        if self._imports:
            stored.rows, stored.fetched = self._imports.stored_rows()
        if self._exports:
            stored.export_rows, stored.export_fetched = self._exports.stored_rows()
        return stored

    def terms_at(self, now_s: float) -> Terms:
        return self._laid_on(self.calendar.grid_at(now_s))[0]

    def estimated(self, grid: TimeGrid) -> list[bool]:
        """For each slot of a horizon, whether its import price is still a guess."""
        return list(self._laid_on(grid)[1])

    def _laid_on(self, grid: TimeGrid) -> tuple[Terms, list[bool]]:
        key = grid, [side.book.changes for side in self.sides]
        if self._laid is None or self._laid[0] != key:
            calendar, basis = self.calendar, (grid, [dict(side.book.entries) for side in self.sides])
            if calendar not in _latest or _latest[calendar][0] != basis:
                export_book = self._exports.book if self._exports else None
                terms = calendar.terms_at(grid.start.timestamp(), self.book, export_book)
                _latest[calendar] = basis, terms, calendar.estimated(grid, self.book)
            self._laid = key, *_latest[calendar][1:]
        return self._laid[1:]

    def move_to(self, now_s: float) -> None:
        """Move the window of prices that are fetched and kept to the horizon at that time."""
        self.grid = self.calendar.grid_at(now_s)
        for side in self.sides:
            side.keep(cells_of(self.grid, _SPARE_DAYS))

    def quote(self, quotes: Quotes) -> bool:
        """Enter this member's own fetch of import prices. If that changes the votes, tell every peer."""
        return self._imports is not None and self._imports.quote(quotes)

    @property
    def is_overruled(self) -> bool:
        return any(side.is_overruled for side in self.sides)

    def bulletin(self) -> dict[str, object]:
        votes = {side.name: side.votes.runs() for side in self.sides}
        return {"prices": [], **votes, "source": self._source}

    def hear(self, bulletin: dict[str, object]) -> tuple[bool, bool]:
        """Whether a vote is new, so that every peer must be told; and whether the sender lacks something.

        An answer is marked and never answered, so two members cannot keep each other talking.
        """
        sides = [side for side in self.sides if side.name in bulletin]
        if sides and not isinstance(bulletin.get("source"), str):
            raise PeerError("sent prices without their source")
        votes = [read_votes(bulletin[side.name]) for side in sides]
        if bulletin.get("source") != self._source:
            return False, False
        heard = [side.hear(theirs) for side, theirs in zip(sides, votes, strict=True)]
        sender_lacks = any(lacks for _, lacks in heard)
        return any(changed for changed, _ in heard), sender_lacks and not bulletin.get("answer")


def same_terms(first: Terms, second: Terms) -> bool:
    return first is second or (
        (first.rules, first.grid) == (second.rules, second.grid)
        and _same_values(first.tariff, second.tariff)
        and _same_values(first.supply, second.supply)
    )


def _same_values(first: Tariff | Supply | None, second: Tariff | Supply | None) -> bool:
    if first is second or first is None or second is None:
        return first is second
    pairs = ((getattr(first, each.name), getattr(second, each.name)) for each in fields(first))
    return all(one is other or np.array_equal(one, other) for one, other in pairs)
