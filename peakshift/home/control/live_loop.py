"""A home's end of the live loop: what it hears of the street, joined to how it steers its devices."""

import math
from typing import TYPE_CHECKING

from peakshift.allocation.book import StreetBook
from peakshift.allocation.forecast_errors import StreetStatistics
from peakshift.allocation.signal import StreetSignal
from peakshift.allocation.turns import Share
from peakshift.allocation.view import LimitView
from peakshift.clock.trust import Moment
from peakshift.home.config import HomeConfig
from peakshift.home.control.agreed import AgreedPlan
from peakshift.home.control.steering import LiveSteering
from peakshift.home.devices.base import RESTART_S
from peakshift.home.household import Household
from peakshift.home.planning.outlook import Outlook
from peakshift.home.state import HouseholdState
from peakshift.negotiation.machine import Agreement, Timing
from peakshift.site.terms import Terms

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch

_REPLAN_KWH = 1.0
"""Devices that have gone without this much are planned again before the hour."""
_FIRST_MARGIN_S = 1800.0
"""Under a street's limit, a home allows for losing this long until it knows better."""


class LiveLoop:
    """Owns a home's `LiveSteering` and, in a street with a contract, its `StreetWatch`.

    `HomeCore` tells it of each offer and each outcome, and has it `steer` at the end of every step.
    """

    def __init__(self, household: Household, timing: Timing, stored: HouseholdState | None) -> None:
        self._household = household
        self.watch: StreetWatch | None = None
        self.reconfigure(household.home_config, timing, household.state.street)
        self.steering = LiveSteering(household)
        self._last_saved_s = stored.ledger.at_s if stored and stored.in_use else math.inf
        """Until the first step on a trusted clock."""
        self._offered_on: StreetStatistics | None = None

    @property
    def warnings(self) -> list[str]:
        street = self.watch.warning(falling_back=self.steering.ceilings.falling_back) if self.watch else None
        return [*self.steering.ceilings.warnings, *filter(None, [street])]

    @property
    def has_late_statistics(self) -> bool:
        """The neighbours negotiate on statistics that this home has heard of only since its offer."""
        return self.watch is not None and self.watch.statistics_at(self._at_s) is not self._offered_on

    def view(self) -> LimitView | None:
        return self.watch.view(falling_back=self.steering.ceilings.falling_back) if self.watch else None

    @property
    def lasting_share(self) -> Share | None:
        """What the home may draw once its agent is dead. None if the street has no limit."""
        return self.watch.share_at(self._household.now.wall_s, lasting=True) if self.watch else None

    def reconfigure(self, home_config: HomeConfig, timing: Timing, book: StreetBook | None = None) -> None:
        if home_config.calendar.contract is None:
            self.watch = None
            return
        from peakshift.allocation.watch import StreetWatch  # only a street with a contract pays for it

        self.watch = StreetWatch.of(home_config.id, home_config.calendar, timing, book, after=self.watch)
        self._household.state.street = self.watch.book if self.watch else None

    def take_replan(self) -> bool:
        """Whether setpoints have left the plan far enough for a new one. In fallback none would help."""
        is_due = abs(self._household.missed_kwh) >= _REPLAN_KWH and not self.steering.ceilings.falling_back
        if is_due:
            self._household.missed_kwh = 0.0
        return is_due

    def before_offer(self) -> None:
        ledger = self._household.state.ledger
        if ledger.deadline_margin is None and self.watch and self.watch.has_limit:
            ledger.note_delay(_FIRST_MARGIN_S)

    def offered(self, moment: Moment) -> None:
        if self.watch:
            self._offered_on = self.watch.statistics_at(self._at_s)
            self.watch.join_roster(self.steering.least_kw, moment)

    def agreed(self, terms: Terms, agreement: Agreement | None, outlook: Outlook, moment: Moment) -> None:
        self.steering.agreed = AgreedPlan.of(terms, agreement, outlook)
        if self.watch and agreement:
            self.watch.agreed(terms, agreement, moment)

    def steer(self, moment: Moment, *, overdue: bool) -> None:
        """`overdue` says that the negotiation has given no outcome in time."""
        state = self._household.state
        if not self._household.awaits_clock:
            if (away_s := moment.wall_s - self._last_saved_s) > RESTART_S:
                self.steering.ceilings.power_returned()
                state.ledger.note_delay(away_s)
            self._last_saved_s = math.inf
        cut_off = overdue or (state.outlook is not None and state.outlook.basis in ("kept", "alone"))
        watch = self.watch
        signal = watch.signal if watch else StreetSignal()
        needs_share = self.steering.ceilings.needs_share(signal, cut_off=cut_off)
        share = watch.share_at(self._at_s) if watch and needs_share else None
        self.steering.steer(signal, share, self.lasting_share, cut_off=cut_off)

    @property
    def _at_s(self) -> float:
        return self._household.state.ledger.at_s
