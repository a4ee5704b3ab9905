"""The coordinator's day: which terms to host, and its part in the live loop. It stores nothing."""

import math
from dataclasses import dataclass
from functools import partial

from peakshift.allocation.watch import StreetWatch
from peakshift.clock.debounce import Debounce
from peakshift.clock.local import ONE_DAY, local_date, midnight_s
from peakshift.clock.trust import EARLIEST_S, LATEST_S, Moment
from peakshift.home.core.commands import Announce
from peakshift.home.core.prices import PriceNews, SharePrices, enter_prices
from peakshift.negotiation.machine import COORDINATOR, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.site.calendar import Calendar
from peakshift.site.market import Market, same_terms
from peakshift.site.terms import Terms


@dataclass(frozen=True, eq=False)
class Host:
    """Leave the running negotiation, and host one on these terms."""

    terms: Terms


class HostCore:
    """Keeps a coordinator on the same terms as the homes. After a restart, they resend what they store.

    A driver calls `step` by `deadline`, and whenever the watch's `changes` has moved.
    """

    def __init__(self, calendar: Calendar, timing: Timing, keyring: Keyring | None = None) -> None:
        keyring = keyring or Keyring(COORDINATOR)
        self._watch_of = partial(StreetWatch.of, COORDINATOR, rng=keyring.rng, signer=keyring.signer)
        self.market = Market(calendar)
        self.watch = self._watch_of(calendar, timing)
        self.hosted: Terms | None = None
        self.doubts_clock = False
        self._changes = Debounce()
        self._period_s = math.inf, -math.inf
        """On the wall clock: the stretch for which the hosted terms hold, unless news comes."""
        self._period_ends_s = -math.inf
        self._basis: object = None

    @property
    def deadline(self) -> float:
        return min(self._changes.due_s, self._period_ends_s)

    def take_prices(self, news: PriceNews, moment: Moment) -> list[SharePrices]:
        """Raises `PeerError`, and then changes nothing."""
        changed, commands = enter_prices(self.market, news)
        if changed:
            self._changes.touch(moment.steady_s)
        return commands

    def reconfigure(self, calendar: Calendar, timing: Timing, hosted: Terms | None) -> None:
        """`hosted` is None if the hub must be made anew even on the same terms."""
        self.market = self.market.reconfigure(calendar)
        self.watch = self._watch_of(calendar, timing, after=self.watch)
        self.hosted = hosted
        self._period_s = math.inf, -math.inf

    def step(self, moment: Moment) -> list[Host | Announce]:
        commands: list[Host | Announce] = []
        watch, calendar, now_s = self.watch, self.market.calendar, moment.wall_s
        if watch and moment.steady_s >= watch.deadline:
            commands.append(Announce(watch.tick(moment)))
        self.doubts_clock = calendar.rolling and not (moment.replayed or EARLIEST_S <= now_s <= LATEST_S)
        if self.doubts_clock:
            self._changes.clear()
            self._period_ends_s = math.inf
            return commands
        basis = watch and watch.basis_at(now_s)
        is_current = self._period_s[0] <= now_s < self._period_s[1] and basis == self._basis
        if not is_current or moment.steady_s >= self._changes.due_s:
            self._changes.clear()
            self._basis = basis
            first_s = calendar.last_replan_s(now_s) if calendar.rolling else -math.inf
            next_day_s = midnight_s(local_date(now_s, calendar.zone) + ONE_DAY, calendar.zone)
            self._period_s = first_s, min(calendar.next_replan_s(now_s), next_day_s)
            self.market.move_to(now_s)
            terms = self.market.terms_at(now_s)
            terms = watch.with_margins(terms, now_s) if watch else terms
            if self.hosted is None or not same_terms(self.hosted, terms):
                self.hosted = terms
                commands.append(Host(terms))
        self._period_ends_s = moment.steady_s + (self._period_s[1] - now_s) + 5e-4
        return commands
