"""A home's end of the live limit: what it hears of the street, joined to how it steers its devices."""

import math
from collections.abc import Mapping
from random import Random
from typing import TYPE_CHECKING

from msgspec.structs import replace

from peakshift.allocation.claims import TOTAL, Loads, row_of
from peakshift.allocation.shared import StreetBook
from peakshift.allocation.shares import Share
from peakshift.allocation.signal import LeaseTimes, MeterState, Outgoing, StreetSignal
from peakshift.allocation.view import LimitView
from peakshift.clock.trust import Moment
from peakshift.home.config import HomeConfig
from peakshift.home.control.agreed import AgreedPlan
from peakshift.home.control.ceilings import StreetCeiling
from peakshift.home.control.steering import LiveSteering
from peakshift.home.control.unmetered import UnmeteredStreet, homes_present
from peakshift.home.devices.base import RESTART_S
from peakshift.home.household import Household
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.setpoint import Setpoint
from peakshift.home.state import HouseholdState
from peakshift.model.home import Home
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.site.terms import Terms
from peakshift.site.wiring import MAIN

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch
    from peakshift.home.control.handover import Handover

_REPLAN_KWH = 1.0
"""Devices that have gone without this much are planned again before the hour."""
_REPLAN_GAP_S = 3600.0
"""Where the book shares out the room, a new plan changes little, and the whole street must make it."""
_FIRST_MARGIN_S = 1800.0
"""Under a street's limit, a home allows for losing this long until it knows better."""
_RETURN_S_PER_HOME = 15.0
_MOST_RETURN_S = 300.0
_UNLIMITED = StreetCeiling()
_HANDOVER = (
    "Not every home has the settings that name the new meter reader, so devices rise slowly, and those on "
    "circuits keep to a safe share. Bring the missing home back, or take it off the member list."
)


class LiveLoop:
    """Owns a home's `LiveSteering` and, in a street with a contract, its `StreetWatch`.

    `HomeCore` tells it of each offer and each outcome, and has it `steer` at the end of every step.
    """

    def __init__(
        self, household: Household, timing: Timing, stored: HouseholdState | None, keyring: Keyring
    ) -> None:
        self._household = household
        self._keyring = keyring
        self.watch: StreetWatch | None = None
        self.steering = LiveSteering(household, LeaseTimes.of(timing).lease_s)
        self.reconfigure(household.home_config, timing, household.state.street)
        self._last_saved_s = stored.ledger.at_s if stored and stored.in_use else math.inf
        """Until the first step on a trusted clock."""
        self._offered_on: object = None, []
        self._offered_s = -math.inf
        self._street = _UNLIMITED
        self._unmetered = UnmeteredStreet(household, stored)
        self.has_safe_share = False
        self._own_lease_s = math.inf
        """On the steady clock: the lease that the home gives its devices while it has none itself."""
        self._stamped: tuple[object, float, dict[str, Setpoint]] = None, math.inf, {}
        self._recorded: object = None
        self._handover: Handover | None = None

    @property
    def warnings(self) -> list[str]:
        street = self.watch.warning(falling_back=self._street.falling_back) if self.watch else None
        own = (
            "The home draws more than its own limit, though its devices have given way. Switch something off."
        )
        return [
            *[own] * self.steering.over_home_limit,
            *filter(None, [street]),
            *[_HANDOVER] * self._awaits_handover,
        ]

    @property
    def has_late_statistics(self) -> bool:
        """The neighbours negotiate on statistics or a limit that this home heard of after its offer."""
        return self.watch is not None and self.watch.basis_at(self._at_s) != self._offered_on

    @property
    def setpoints(self) -> dict[str, Setpoint]:
        """With the lease as it now stands, which is renewed between steps."""
        setpoints, watch, now = self.steering.setpoints, self.watch, self._household.now
        if not (watch and self.has_safe_share and (watch.reader or self._own_lease_s < math.inf)):
            return setpoints
        lease_s = self._own_lease_s if self._street.allowances is None else watch.lease.until_s
        until_s = now.wall_s + lease_s - now.steady_s
        if self._stamped[0] is not setpoints or abs(until_s - self._stamped[1]) > 0.5:
            until_s = self._stamped[1] if abs(until_s - self._stamped[1]) <= 0.5 else until_s
            from_s = until_s + watch.lease.waiver_s
            stamped = {
                name: replace(each, lease_until_s=until_s, fallback_from_s=from_s)
                for name, each in setpoints.items()
            }
            self._stamped = setpoints, until_s, stamped
        return self._stamped[2]

    def view(self) -> LimitView | None:
        return self.watch.view(falling_back=self._street.falling_back) if self.watch else None

    def reconfigure(self, home_config: HomeConfig, timing: Timing, book: StreetBook | None = None) -> None:
        self.steering.reconfigure()
        self._owes_marks = True
        if home_config.calendar.contract is None:
            self.watch = None
            return
        from peakshift.allocation.watch import StreetWatch  # only a street with a contract pays for it

        keyring, calendar = self._keyring, home_config.calendar
        self.watch = StreetWatch.of(
            home_config.id, calendar, timing, book, self.watch, keyring.rng, keyring.signer
        )
        self._household.state.street = self.watch.book if self.watch else None
        if self.watch:
            self.watch.has_cars = any(each.kind == "ev" for each in home_config.pattern.devices)
            circuits = (each.placement.circuit for each in home_config.pattern.devices)
            self.watch.place_devices(circuits, home_config.pattern.placement.circuit)
        wiring = calendar.wiring
        amps_per_kw = zip(
            wiring.fuses, wiring.amps_per_kw(home_config.pattern.placement).tolist(), strict=True
        )
        self._own_rows: Loads = {TOTAL: 1.0} | {row_of(fuse): each for fuse, each in amps_per_kw if each}
        """What each kW of the home's other load puts on each row."""

    def take_replan(self, moment: Moment) -> bool:
        """Whether a vehicle is news, or setpoints have left the plan far enough outside a fallback."""
        missed_kwh = self._household.missed_kwh
        is_due = abs(missed_kwh) >= _REPLAN_KWH and not self._street.falling_back
        if self._street.allowances is not None:
            is_due &= missed_kwh > 0 and moment.steady_s >= self._offered_s + _REPLAN_GAP_S
        is_due |= self.steering.take_new_vehicle()
        if is_due:
            self._household.missed_kwh = 0.0
        return is_due

    def take_new_record(self) -> bool:
        """Whether the roster or the high loads have changed, which a restart must not forget."""
        before, self._recorded = self._recorded, self.watch.revision if self.watch else None
        return self._recorded != before

    def before_offer(self) -> None:
        ledger = self._household.state.ledger
        if ledger.deadline_margin is None and self.watch and self.watch.has_limit:
            ledger.note_delay(_FIRST_MARGIN_S)

    def offered(self, cut_s: float, moment: Moment) -> None:
        """Until `cut_s`, on the wall clock, the offer leaves the devices' schedules as they are."""
        self._offered_s, self._owes_marks = moment.steady_s, True
        self._unmetered.offered(cut_s, self.watch.book.own_circuits if self.watch else None)
        if self.watch:
            self._offered_on = self.watch.basis_at(self._at_s)
            self.watch.join_roster(*self.steering.least_turn(self.watch.pool), 1, moment)

    def agreed(
        self,
        terms: Terms,
        agreement: Agreement | None,
        outlook: Outlook,
        home: Home,
        plan: Plan,
        moment: Moment,
    ) -> None:
        self.steering.follow(AgreedPlan.of(terms, agreement, outlook))
        watch = self.watch
        if watch and agreement and terms.supply:
            watch.agreed(terms, agreement, moment)
        if watch:
            watch.join_roster(*self.steering.least_turn(watch.pool), homes_present(outlook), moment)
        if watch and not watch.reader:
            self._unmetered.agreed(watch, terms, agreement, outlook, home, plan)

    def steer(self, moment: Moment, *, negotiating: bool, overdue: bool, changed: bool) -> list[Outgoing]:
        """`overdue`: the negotiation has given no outcome in time. `changed`: a change awaits its offer."""
        household, watch, steering = self._household, self.watch, self.steering
        if not household.awaits_clock:
            if (away_s := moment.wall_s - self._last_saved_s) > RESTART_S:
                self._power_returned(moment)
                household.state.ledger.note_delay(away_s)
            self._last_saved_s = math.inf
        if watch is None:
            self._street, self.has_safe_share = _UNLIMITED, False
            steering.steer(StreetSignal(), _UNLIMITED, None, None, asks=False)
            return []
        if changed and not watch.reader:
            self._unmetered.changed()
        told = watch.tell_marks() if self._owes_marks and not watch.reader else []
        self._owes_marks = False
        changes = None
        while changes != watch.changes:  # on the reader, the answer comes at once
            changes = watch.changes
            share = watch.safe_share(moment)
            self.has_safe_share = share is not None
            self._street, due_s = (
                self._with_reader(watch, share, moment)
                if watch.reader
                else self._with_no_reader(watch, share, moment, negotiating, overdue)
            )
            steering.steer(watch.signal, self._street, share, watch.pool, asks=watch.needs_allowances)
            steering.due_s = min(steering.due_s, due_s)
            if self._street.cars_room:
                ends_s = self._unmetered.lease_ends_s(watch, steering.uses)
                self._own_lease_s = min(self._own_lease_s, moment.steady_s + ends_s - moment.wall_s)
            if steering.claims is None or not watch.needs_allowances:
                watch.lease.withdraw()
                break
            usual = household.usual
            generates = usual.pv_kwh is not None or any(each.kind == "battery" for each in usual.devices)
            told += watch.ask(
                steering.claims, self._other(), moment, has_devices=bool(usual.devices), generates=generates
            )
        return told

    def _with_reader(
        self, watch: "StreetWatch", share: Share | None, moment: Moment
    ) -> tuple[StreetCeiling, float]:
        """Also returns when, on the wall clock, that changes by itself."""
        if not watch.needs_allowances:
            return _UNLIMITED, math.inf
        now_s, times = moment.steady_s, watch.lease.times
        has_limit = watch.is_limited(moment.wall_s, times.ended_s)
        if (allowances := watch.allowances(now_s)) is not None:
            is_unseen = has_limit and watch.signal.meter_state is not MeterState.SEEN
            if share and has_limit and self._awaits_handover:
                return self._beside_another_book(watch, allowances, share, moment, is_unseen)
            self._handover = None
            return StreetCeiling(allowances, falling_back=is_unseen), math.inf
        due_s = self._renew_own_lease(watch, share if has_limit else None, moment)
        if share is None or not has_limit:
            return _UNLIMITED, math.inf if share is None else due_s
        power_kw, until_s = share.at(moment.wall_s)
        waived_s = watch.lease.waived_until_s - now_s
        ceiling = StreetCeiling(
            None, watch.pool.as_loads(power_kw), until_s - moment.wall_s, waived_s <= 0, True
        )
        return ceiling, min(due_s, until_s, moment.wall_s + waived_s if waived_s > 0 else math.inf)

    @property
    def _awaits_handover(self) -> bool:
        watch = self.watch
        return bool(watch and watch.reader and watch.book.may_have_two_readers and watch.has_limit)

    def _beside_another_book(
        self,
        watch: "StreetWatch",
        allowances: Mapping[int, tuple[float, str]],
        share: Share,
        moment: Moment,
        is_unseen: bool,
    ) -> tuple[StreetCeiling, float]:
        from peakshift.home.control.handover import Handover  # few streets ever change their reader

        now_s = moment.steady_s
        handover = self._handover = self._handover or Handover(now_s, watch.lease.waiver_s)
        waived_s = handover.began_s + watch.lease.waiver_s - now_s
        power_kw, until_s = share.at(moment.wall_s)
        room, seen = watch.pool.as_loads(power_kw), handover.seen(self.steering.claims or [], now_s)
        for row in (TOTAL, *watch.pool.rows[MAIN]):
            room[row] += seen.get(row, 0.0)
        falling_back = is_unseen or bool(watch.calendar.wiring.circuits)
        ceiling = StreetCeiling(allowances, room, may_rise=waived_s <= 0, falling_back=falling_back)
        return ceiling, min(until_s, moment.wall_s + handover.due_s - now_s)

    def _renew_own_lease(self, watch: "StreetWatch", share: Share | None, moment: Moment) -> float:
        """It ends with the home's turn on `share`. Returns when, on the wall clock, it is due again."""
        now_s, times = moment.steady_s, watch.lease.times
        self._own_lease_s = now_s - now_s % times.renew_s + times.lease_s
        power_kw, until_s = share.at(moment.wall_s) if share else (0.0, math.inf)
        if power_kw:
            self._own_lease_s = min(self._own_lease_s, now_s + until_s - moment.wall_s)
        return moment.wall_s + times.renew_s if self._household.usual.devices else math.inf

    def _with_no_reader(
        self, watch: "StreetWatch", share: Share | None, moment: Moment, negotiating: bool, overdue: bool
    ) -> tuple[StreetCeiling, float]:
        """Also returns when, on the wall clock, that changes by itself."""
        self._own_lease_s = math.inf
        if share is None:
            return _UNLIMITED, math.inf
        ceiling, due_s = self._unmetered.ceiling(
            watch, share, self._other(), self.steering.uses, negotiating=negotiating, overdue=overdue
        )
        if watch.calendar.rules.size > 1:
            due_s = min(due_s, self._renew_own_lease(watch, share if ceiling.falling_back else None, moment))
        return ceiling, due_s

    def _other(self) -> Loads:
        """The load that the home expects now, and does not steer."""
        outlook = self._household.state.outlook
        other_kw = round(outlook.other_kw_at(self._at_s), 1) if outlook else 0.0
        return {row: other_kw * each for row, each in self._own_rows.items()} if other_kw else {}

    def _power_returned(self, moment: Moment) -> None:
        """The neighbours' power has probably returned in this same second. The order changes by the day."""
        config = self._household.home_config
        spread_s = min(_RETURN_S_PER_HOME * (config.calendar.rules.size - 1), _MOST_RETURN_S)
        place = Random(f"return {config.id} {moment.wall_s // 86400}").random()
        self.steering.returns_at_s = moment.steady_s + spread_s * place

    @property
    def _at_s(self) -> float:
        return self._household.state.ledger.at_s
