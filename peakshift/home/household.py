"""What has happened in one home and what its devices do next, kept in step with the clock."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import Flag, auto

from msgspec.structs import replace

from peakshift.clock.trust import EARLIEST_S, JUMP_S, LATEST_S, ClockTrust, Moment
from peakshift.errors import InputError
from peakshift.home import clock_step
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily
from peakshift.home.forecasting.weather import take_forecast
from peakshift.home.inputs.granting import grant
from peakshift.home.inputs.readings import DeviceReading, Forecast, HomeReading, Report
from peakshift.home.inputs.sensing import sense, sensor_warnings
from peakshift.home.inputs.wishes import StartWish, Wish
from peakshift.home.ledger import COMMIT_S, Ledger
from peakshift.home.metering import enter_powers
from peakshift.home.planning.expected import Expectation
from peakshift.home.planning.offer import Offer, carry_flexible, follow, make_offer, whole_offer
from peakshift.home.planning.outlook import Outlook
from peakshift.home.planning.shortfalls import with_shortfalls
from peakshift.home.records.day import DayRecord, LateCount
from peakshift.home.records.horizon_span import HorizonSpan
from peakshift.home.records.schedule import Span
from peakshift.home.records.setpoint import Setpoint
from peakshift.home.records.view import Basis, OwnerView
from peakshift.home.renaming import identities, new_names
from peakshift.home.state import HouseholdState, state_for
from peakshift.home.views.describe import describe
from peakshift.home.views.ended_days import close_days, late_count
from peakshift.home.views.history import days_of
from peakshift.home.views.measured_past import estimated_slots, put_measured_in_outlook
from peakshift.model.plans import Plan

_IN_USE_S = 600.0
"""A fixed horizon whose plan has been in force this long has a past."""
_SAME_MOMENT_S = 0.25
"""One event often brings two steps, and fitting a garage's schedules is too much work to do twice."""
_BY_SLACK = ("street_limit", "spare_capacity")
"""The book serves least slack first, so time lost in this way is no reason to finish earlier."""


class Need(Flag):
    """What a change to the household asks of the core that owns it."""

    NOTHING = 0
    REPLAN = auto()
    """The plan in force is out of date. A new one can wait until a burst of changes has ended."""
    NEW_OFFER = auto()
    """What was offered to the neighbours no longer means anything: the horizon or the clock has moved."""
    SAVE_LATER = auto()
    SAVE_SOON = auto()


class Household:
    """Owns the stored state of one home, and applies time, wishes, readings and agreed plans to it.

    Its schedules can always be followed, with or without a new plan. It knows nothing of negotiators or
    disks: `HomeCore` calls it, and each call that changes something returns the `Need` that follows.
    """

    def __init__(
        self, home_config: HomeConfig, stored: HouseholdState | None = None, trust_clock: bool = False
    ) -> None:
        self.home_config = home_config
        self.state = state_for(home_config, stored)
        self._take_devices()
        self.now = Moment(EARLIEST_S, 0.0)
        self.usual = home_config.on(home_config.calendar.grid_at(self.state.ledger.at_s))
        """The home's load and its devices' limits on the current horizon."""
        self._span = HorizonSpan(self.usual.grid)
        self._expectation = Expectation(home_config)
        last_seen_s = clock_step.earliest_time_s(self.state) if home_config.calendar.rolling else 0.0
        self._trust = ClockTrust(last_seen_s, trust_clock)
        self._has_trusted = False
        """Whether the clock has been trusted since the start. Until then its steps say nothing."""
        self._missed_time = True
        """Whether time has passed that this object did not see go by."""
        self._first_followed_s = math.inf
        self._made_up_s = -math.inf
        self._fits_put_off: int | None = None
        self._drift: dict[tuple[str, str], float] = {}
        """By device and reading, how far things have drifted since the last offer. 1 is worth a plan."""
        self._untimed: dict[tuple[str | None, str], Report] = {}
        """Readings that wait for a trusted clock, since a retained message comes only once."""
        self.missed_kwh = 0.0
        """Since the last offer: how much less than planned the devices were commanded to draw."""
        self._delay_s = 0.0
        """Likewise, the time at full power that would make up for it."""
        self._queued: set[str] = set()
        """The devices whose place in the allowance book's order moves them off their plans."""

    @property
    def has_state(self) -> bool:
        """Whether there is anything that the file and a new negotiation would not give again."""
        return self.state.in_use and self.state.ledger.at_s != EARLIEST_S

    @property
    def awaits_clock(self) -> bool:
        """A fixed horizon with no past yet needs no clock to be planned."""
        has_begun = self.state.ledger.at_s > self._span.first_s
        has_past = self.home_config.calendar.rolling or has_begun
        return self._trust.doubt is not None and has_past and self.state.in_use

    @property
    def is_live(self) -> bool:
        """Whether the present lies inside the horizon, so that devices act on the plan."""
        return not self._trust.doubt and self._span.covers(self.now.wall_s)

    @property
    def has_plan_now(self) -> bool:
        """Whether devices can be commanded. After a long stop, the stored plan has run out."""
        outlook = self.state.outlook
        return self.is_live and outlook is not None and outlook.start_s <= self.now.wall_s < outlook.end_s

    @property
    def started_runs(self) -> frozenset[tuple[str, float | None]]:
        """Each run that must never begin again, by its device and its start."""
        return frozenset((job.device, job.start_s) for job in self.state.ledger.jobs if job.started)

    @property
    def save_interval_s(self) -> float:
        return self.state.ledger.save_interval_s(self.usual) if self.is_live else math.inf

    @property
    def slot(self) -> int:
        """The present slot of `usual`, or the nearest."""
        return self._span.slot_at(self.state.ledger.at_s)

    @property
    def slot_end_s(self) -> float:
        return self._span.slot_end_after(self.state.ledger.at_s)

    @property
    def next_event_s(self) -> float:
        """On the wall clock: when a slot ends, a power changes, or a job or a wish begins or ends."""
        now_s = self.now.wall_s
        slot_end_s = self._span.slot_end_after(now_s)
        return min(slot_end_s if slot_end_s > now_s else math.inf, self.state.ledger.next_event_s(now_s))

    @property
    def warnings(self) -> list[str]:
        doubt = [f"no device is switched, because {self._trust.doubt}"] if self.awaits_clock else []
        ledger = self.state.ledger
        zone = self.home_config.calendar.zone
        of_devices = [words for each in self.usual.devices for words in daily(each).warnings(ledger, zone)]
        notices = [notice.words for notice in ledger.notices if notice.until_s > ledger.at_s]
        return doubt + sensor_warnings(ledger) + of_devices + notices

    def view(self, basis: Basis, setpoints: Mapping[str, Setpoint], *, replanning: bool) -> OwnerView:
        return describe(
            self.state,
            self.home_config,
            self.usual,
            setpoints,
            now_s=min(max(self.now.wall_s, 0.0), LATEST_S),
            trusted=self._trust.doubt is None,
            replanning=replanning,
            basis=basis,
            warnings=self.warnings,
        )

    def open_days(self, basis: Basis) -> list[DayRecord]:
        """The days that wait for the history, and those of the current horizon as they now stand."""
        fixed = self.home_config.calendar.fixed
        over = fixed is not None and self.state.ledger.at_s >= fixed.end.timestamp()
        view = self.view(basis, {}, replanning=False)
        return self.state.ended_days + days_of(view, estimated_slots(self.state, view), final=over)

    def take_ended_days(self) -> list[DayRecord | LateCount]:
        """With their corrections. There are none while a step of the clock may yet be taken back."""
        state = self.state
        if state.clock_steps:
            return []
        found: list[DayRecord | LateCount] = [*state.ended_days, *state.late_counts]
        state.ended_days, state.late_counts = [], []
        return found

    def reconfigure(self, home_config: HomeConfig, trust_clock: bool) -> None:
        """Take a changed file. What has happened stays."""
        self.home_config = home_config
        self.state = state_for(home_config, self.state)
        self._take_devices()
        self._expectation = Expectation(home_config)
        self._trust.vouched = trust_clock
        self._refresh()

    def _take_devices(self) -> None:
        state, devices = self.state, identities(self.home_config)
        for old, new in new_names(state.devices, devices).items():
            state.rename(old, new)
            clock_step.rename_in_steps(state, old, new)
        state.devices = devices
        state.ledger.retire_devices(self.home_config)

    def wish(self, wish: Wish) -> Need:
        """Raises `InputError`, and then changes nothing."""
        fixed = self.home_config.calendar.fixed
        ledger = self.state.ledger
        if self.awaits_clock:
            raise InputError("wish", f"cannot be timed, because {self._trust.doubt}", "try again in a minute")
        if fixed and ledger.at_s >= fixed.end.timestamp():
            raise InputError("wish", "comes after this agent's one horizon has ended", "give it a new start")
        adjustments = ledger.adjustments
        grant(wish, ledger, self.home_config)
        if ledger.adjustments is not adjustments:
            self._refresh()
        self._fit_to_jobs()
        self.run_unplanned_if_opted_out()
        clock_step.note_wish(self.state, wish, ledger.at_s, self.now)
        return Need.REPLAN | Need.SAVE_SOON

    def sense(self, report: Report) -> Need:
        """Raises `InputError` for a forecast that is out of date, and then changes nothing."""
        if self.awaits_clock:
            self._untimed[report.device, report.name] = report
            return Need.NOTHING
        clock_step.note_report(self.state, report, self.now)
        return self._take(report)

    def sense_together(self, reports: Iterable[Report]) -> Need:
        """The schedules are fitted once for all, which in a garage is most of the work."""
        need = Need.NOTHING
        self._fits_put_off = 0
        try:
            for report in reports:
                need |= self.sense(report)
            if self._fits_put_off:
                self._fit_to_jobs()
        finally:
            self._fits_put_off = None
        return need

    def _take(self, report: Report) -> Need:
        if isinstance(report, Forecast):
            is_news = take_forecast(self.state.usage, report.name, report.value, self.state.ledger.at_s)
            return Need.SAVE_LATER | Need.REPLAN if is_news else Need.SAVE_LATER
        if report.device is None:
            self._enter_powers()
        elif not any(
            each.name == report.device and report.name in daily(each).readings for each in self.usual.devices
        ):
            return Need.NOTHING  # the file has changed since it was read
        past = self._past_to_correct(report)
        drift = sense(report, self.state.ledger, self.state.usage, self.usual, self.home_config)
        if past and (count := late_count(self.state.ledger, past.device, past.first_s, past.last_s)) != past:
            self.state.late_counts.append(count)
        if report.device is None or not drift:
            return Need.SAVE_LATER
        key = report.device, report.name
        self._drift[key] = self._drift.get(key, 0.0) + drift
        self.state.in_use = True
        if self.state.ledger.jobs_of(report.device):
            if self._fits_put_off is None:
                self._fit_to_jobs()
            else:
                self._fits_put_off += 1
        need = Need.SAVE_SOON if math.isinf(drift) else Need.SAVE_LATER
        return need | Need.REPLAN if abs(self._drift[key]) >= 1 else need

    def _past_to_correct(self, report: DeviceReading | HomeReading) -> LateCount | None:
        """What the history holds for a counter that last moved before the horizon."""
        ledger, horizon_s = self.state.ledger, self._span.first_s
        before = ledger.reading(report.device, report.name) if report.name == "session_kwh" else None
        if not (before and before.device and (before.since_s or math.inf) < horizon_s):
            return None
        return late_count(ledger, before.device, ledger.known_from_s(before.device, horizon_s), horizon_s)

    def pass_time(self, moment: Moment) -> Need:
        """Bring the ledger up to the present."""
        need = Need.NOTHING
        if self._trust.has_jumped(moment) and self.state.in_use and not self._trust.doubt:
            self.now = replace(moment, wall_s=moment.steady_s + self.now.offset_s)
            need |= self._catch_up()
            clock_step.begin_step(self.state, self.now)
        if self._trust.observe(moment) and self.state.in_use:
            need |= Need.NEW_OFFER
            self._missed_time = True
        if not (self._has_trusted or self._trust.doubt):
            self._has_trusted = True
            clock_step.resume_steps(self.state, moment)
        if self._has_trusted:
            if self.state.clock_steps:
                need |= self._review_clock_steps(moment)
            self.state.clock_seen = moment if self.state.in_use else None
        self.now = moment
        if self.awaits_clock:
            self._missed_time = True
            return need
        need |= self._catch_up()
        while self._untimed:
            with suppress(InputError):  # a forecast that has waited too long
                need |= self.sense(self._untimed.pop(next(iter(self._untimed))))
        return need

    def _review_clock_steps(self, moment: Moment) -> Need:
        clock_step.end_old_steps(self.state, moment)
        twin = clock_step.take_back(self.state, moment, lambda state: Household(self.home_config, state))
        if twin is None:
            return Need.NOTHING
        self.state = twin.state
        self._missed_time = True
        self._refresh()
        return Need.NEW_OFFER | Need.SAVE_SOON

    def _catch_up(self) -> Need:
        need = Need.NOTHING
        ledger = self.state.ledger
        seen_s = ledger.at_s
        runs_before = self.started_runs
        missed_kwh = self._move_ledger()
        run_started = len(self.started_runs) > len(runs_before)
        if self.state.clock_steps:
            for device, start_s in () if self._missed_time else self.started_runs - runs_before:
                clock_step.note_wish(self.state, StartWish(device), start_s or ledger.at_s, self.now)
            clock_step.note_drawn(self.state, seen_s, self.now, watched=not self._missed_time)
        if ledger.opted_out_until_s and ledger.opted_out_until_s <= ledger.at_s:
            ledger.opted_out_until_s = None
            need |= Need.REPLAN
        if seen_s == EARLIEST_S and self.home_config.calendar.rolling:
            self.state.joined_s = ledger.at_s
        if ledger.close_jobs(self.usual, self.home_config.calendar, seen_s):
            self._fit_to_jobs()
            need |= Need.REPLAN | Need.SAVE_SOON
        if ledger.end_adjustments():
            need |= Need.REPLAN
        if self._has_new_horizon(seen_s):
            self._roll(seen_s)
            need |= Need.NEW_OFFER | Need.SAVE_SOON
        elif self._missed_time:
            self._refresh()
        elif any(seen_s < job.opens_s and ledger.is_away(job) for job in ledger.jobs):
            self._fit_to_jobs()  # a car has not come home at its usual time
            need |= Need.REPLAN
        self._missed_time = False
        self._make_up_for(missed_kwh)
        if self.home_config.calendar.fixed:
            need |= self._live_through(seen_s, run_started)
        return need

    def make_offer(self, lead_s: float) -> Offer:
        """What to negotiate. The plan in force stays so for `lead_s`, and the new one knows it."""
        self._refresh()
        self._drift.clear()
        self.missed_kwh = self._delay_s = 0.0
        state = self.state
        if not state.in_use:
            return whole_offer(self.usual, state.ledger)
        # With no plan in force there is nothing to keep to, so the new one may start at once.
        cut_s = state.ledger.at_s + (lead_s if self.is_live and state.outlook else 0.0)
        self.run_unplanned_if_opted_out()
        cut_s = max(cut_s, state.ledger.opted_out_until_s or cut_s)
        cut_s = min(cut_s, self._span.last_s)
        return make_offer(self.usual, state.ledger, cut_s, self.home_config.calendar.rolling)

    def follow(self, plan: Plan, offer: Offer, outlook: Outlook) -> float:
        """Put a plan in force. Returns the most energy that a job lacks because the plan came late."""
        state = self.state
        is_partial = bool(outlook.limit_kw) and outlook.homes < self.home_config.calendar.rules.size
        outlook = with_shortfalls(outlook, state.outlook, plan, offer, state.ledger, is_partial=is_partial)
        state.outlook = outlook.after(state.outlook, state.ledger.at_s)
        put_measured_in_outlook(state, self.usual)
        return follow(plan, offer, self.usual, state.ledger)

    def follow_whole(self, plan: Plan, outlook: Outlook) -> Offer:
        """Put a fixed horizon with no past in force from its start. Returns the offer that it now answers."""
        state = self.state
        state.ledger = Ledger(self._span.first_s, readings=state.ledger.readings)
        state.ledger.add_recurring_jobs(self.home_config)
        offer = whole_offer(self.usual, state.ledger)
        self.follow(plan, offer, outlook)
        self._move_ledger()
        followed_s = max(self.now.wall_s, state.ledger.at_s)
        self._first_followed_s = min(self._first_followed_s, followed_s)
        return offer

    def run_unplanned_if_opted_out(self) -> None:
        """Devices run as they would with no planning. The neighbours still learn of the load, as fixed."""
        ledger = self.state.ledger
        if ledger.opted_out_until_s:
            offer = make_offer(self.usual, ledger, ledger.at_s, self.home_config.calendar.rolling)
            follow(offer.home.model().start(), offer, self.usual, ledger)

    def command(self, setpoints: Mapping[str, Setpoint]) -> None:
        """Note the setpoints that are issued now. The ledger books them as their time passes."""
        ledger = self.state.ledger
        self._queued = {name for name, each in setpoints.items() if each.reason in _BY_SLACK}
        ledger.deviations = {
            name: Span(ledger.at_s, each.valid_until_s, each.power_kw)
            for name, each in setpoints.items()
            if each.reason and each.power_kw is not None
        }

    def fit_schedules(self) -> None:
        """A device has drawn more or less than planned, or starts later, so the rest of its job changes."""
        self.state.in_use = True
        self.state.ledger.fit_schedules_to_jobs(self.usual)

    def _make_up_for(self, missed_kwh: dict[str, float]) -> None:
        devices = [daily(each) for each in self.usual.devices if each.name in missed_kwh]
        if rates_kw := {each.name: kw for each in devices if (kw := each.catch_up_kw)}:
            self.missed_kwh += sum(missed_kwh[name] for name in rates_kw)
            lost_s = (
                missed_kwh[name] / kw * 3600 for name, kw in rates_kw.items() if name not in self._queued
            )
            self._delay_s += max(lost_s, default=0.0)
            self.state.ledger.note_delay(self._delay_s)
            if abs(self.state.ledger.at_s - self._made_up_s) >= _SAME_MOMENT_S:
                self._made_up_s = self.state.ledger.at_s
                self.fit_schedules()

    def _has_new_horizon(self, seen_s: float) -> bool:
        at_s = self.state.ledger.at_s
        # Horizons begin at midnight, and every zone's midnight is on a quarter-hour.
        if not self._missed_time and at_s // 900 == seen_s // 900:
            return False
        return self.home_config.calendar.grid_at(at_s) != self.usual.grid

    def _enter_powers(self) -> None:
        state = self.state
        enter_powers(state.ledger, state.usage, self.usual.grid, self._expectation.assumed_solar_kwh)

    def _move_ledger(self) -> dict[str, float]:
        """Returns the kWh that setpoints withheld from each device's plan meanwhile."""
        state = self.state
        ledger = state.ledger
        to_s = self.now.wall_s
        if fixed := self.home_config.calendar.fixed:
            first_s = fixed.start.timestamp()
            last_s = fixed.end.timestamp()
            # Until a plan has been in force inside the horizon, all of it is still to come.
            begun = not self._trust.doubt and state.outlook and (to_s < last_s or ledger.at_s > first_s)
            to_s = min(max(to_s, first_s), last_s) if begun else first_s
        missed_kwh = ledger.book_deviations(to_s)
        if to_s < ledger.at_s:
            if self._missed_time and to_s < ledger.at_s - JUMP_S:  # a smaller step is simply waited out
                ledger.rewind(to_s)
                if (state.joined_s or math.inf) < to_s < self._span.first_s:
                    state.reopened_s = self.home_config.calendar.grid_at(to_s).start.timestamp()
                state.joined_s = state.joined_s and min(state.joined_s, to_s)
        elif self._missed_time and state.in_use and to_s > ledger.at_s:
            ledger.resume(self.usual, to_s)
            return {}  # the outage is counted as a whole
        else:
            ledger.advance(self.usual, to_s, COMMIT_S if self.is_live else -math.inf)
        return missed_kwh

    def _live_through(self, seen_s: float, run_started: bool) -> Need:
        """A fixed horizon gains a past once devices have acted on it, and enters the history at its end."""
        state = self.state
        since_s = self._first_followed_s
        need = Need.NOTHING
        acted_on = (run_started and since_s < seen_s) or state.ledger.at_s >= since_s + _IN_USE_S
        if acted_on and self.is_live and not state.in_use:
            state.in_use = True
            need = Need.SAVE_SOON
        if state.in_use and state.outlook and seen_s < self._span.last_s <= state.ledger.at_s:
            state.ended_days = self.open_days(state.outlook.basis)
        return need

    def _roll(self, seen_s: float) -> None:
        """Close the days that this agent lived through, and move on to the new horizon."""
        state = self.state
        old_start_s = self._span.first_s
        start_s = self.home_config.calendar.grid_at(state.ledger.at_s).start.timestamp()
        self._enter_powers()
        put_measured_in_outlook(state, self.usual)
        if state.outlook:
            view = self.view(state.outlook.basis, {}, replanning=False)
            close_days(state, self.home_config, view, old_start_s, min(start_s, seen_s))
            state.outlook = state.outlook.since(start_s)
        carry_flexible(state.ledger, old_start_s, start_s)
        state.usage.forget(state.ledger.at_s)
        self._refresh()

    def _refresh(self) -> None:
        """Lay the home's configuration on the current horizon again, with all that has been measured."""
        state = self.state
        self._enter_powers()
        grid = self.home_config.calendar.grid_at(state.ledger.at_s)
        self.usual = self._expectation.home(grid, state.ledger, state.usage)
        self._span = HorizonSpan(self.usual.grid)
        state.ledger.forget(self.usual)
        state.ledger.add_recurring_jobs(self.home_config)
        if state.outlook:
            state.ledger.fit_schedules_to_jobs(self.usual)

    def _fit_to_jobs(self) -> None:
        """The owner or a sensor has changed a job, so from now on the past has to be respected."""
        self.state.in_use = True
        self.state.ledger.add_recurring_jobs(self.home_config)
        self.state.ledger.fit_schedules_to_jobs(self.usual)
