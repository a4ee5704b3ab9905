"""One home's state machine: when to negotiate, when to follow the outcome, and when to save.

                 ┌───────────────── a new horizon, a jump of the clock, a changed file ──┐
                 ▼                                                                       │
    ──────► NO_OFFER ──── offer ────► NEGOTIATING ──── an outcome ────► FOLLOWING ───────┤
                 ▲                     │    ▲                               │            │
      the clock  │         10 minutes  │    └── a wish, a reading, prices, ─┘            │
      is trusted │                     ▼        the hour, or a neighbour                 │
          AWAITING_CLOCK            OVERDUE ──── an outcome ────► FOLLOWING ─────────────┘

Events carry the time, and give back `Command`s. The real agent and the simulator's virtual one are both thin
drivers of this class. Only `_negotiate` starts a negotiation, and a property or `view` changes nothing.

Whatever the stage, each step ends with the `LiveLoop`, which issues the devices' `setpoints`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from random import Random
from typing import TYPE_CHECKING

from msgspec.structs import replace

from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.view import LimitView
from peakshift.clock.debounce import Debounce
from peakshift.clock.trust import Moment
from peakshift.home.config import HomeConfig
from peakshift.home.core.commands import (
    Announce,
    Archive,
    Command,
    Recount,
    SaveHousehold,
    SaveMemory,
    Urgency,
)
from peakshift.home.core.negotiations import Negotiations
from peakshift.home.core.prices import PriceNews, enter_prices
from peakshift.home.core.saves import SaveSchedule
from peakshift.home.household import Household, Need
from peakshift.home.inputs.readings import AnyReading, DeviceReading, HomeReading
from peakshift.home.inputs.street_readings import StreetMeterReading
from peakshift.home.inputs.wishes import Wish
from peakshift.home.planning.offer import Offer, make_offer
from peakshift.home.planning.outlook import make_outlook
from peakshift.home.records.day import DayRecord
from peakshift.home.records.setpoint import ChargerFeedback, Setpoint
from peakshift.home.records.view import Basis, OwnerView
from peakshift.home.state import HouseholdState, encode
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import DEFAULT_TIMING, Peers, Timing
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.memory import Memory
from peakshift.negotiation.negotiator import Negotiator
from peakshift.site.market import Market, same_terms
from peakshift.site.terms import Terms
from peakshift.site.wiring import HOME
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.allocation.watch import StreetWatch
    from peakshift.home.control.live_loop import LiveLoop
    from peakshift.home.planning.whole_slots import WholeSlots

LEAD_S = 60.0
"""The time allowed for a negotiation. The old plan stays in force that long, and the new one knows it."""
_MOST_LEAD_S = 960.0
_PATIENCE_S = 600.0
"""After this long without an outcome, the negotiator's own followable plan is put in force."""
_LATE_KWH = 0.05
_CLOCK_RETRY_S = 5.0


class Stage(Enum):
    AWAITING_CLOCK = auto()
    """The wall clock is in doubt, so nothing is planned or switched."""
    NO_OFFER = auto()
    """Nothing has been offered for this horizon. The next step does so."""
    NEGOTIATING = auto()
    """The earlier plan stays in force meanwhile."""
    OVERDUE = auto()
    """No outcome came in time, so the negotiator's own plan is in force until one does."""
    FOLLOWING = auto()
    """The outcome of the latest negotiation is in force."""


@dataclass(frozen=True, eq=False)
class HomeSettings:
    """All that a core takes from its home's file."""

    home_config: HomeConfig
    peers: Peers
    timing: Timing = DEFAULT_TIMING
    trust_clock: bool = False
    link_timing: Timing | None = None
    """The negotiation's, if it is not the `timing` that leases go by."""


class HomeCore:
    """Owns a home's `Household`, `Market`, `Negotiations`, `LiveLoop` and `SaveSchedule`.

    A driver moves the attached negotiator's bytes. When that one's state or agreement changes it calls
    `negotiator_changed`, and `step` soon after; it also calls `step` by `deadline`. It passes the
    live loop's bulletins to `watch`, and calls `step` by that one's deadline and when its `changes` move.
    """

    def __init__(
        self,
        settings: HomeSettings,
        stored: HouseholdState | None = None,
        memory: Memory | None = None,
        *,
        rng: Random | None = None,
        on_step: Callable[[Vector], None] | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        """`stored` and `memory` are what was saved. `rng`, `on_step` and `keyring` go to each negotiator."""
        self.settings = settings
        self.household = Household(settings.home_config, stored, settings.trust_clock)
        self.market = Market(
            settings.home_config.calendar, stored.prices if stored else None, settings.home_config.id
        )
        self.stage = Stage.NO_OFFER
        self.offer: Offer | None = None
        """The latest one."""
        self._whole_slots: WholeSlots | None = None
        """What is negotiated in its place, where the limit rests on plans."""
        self._keyring = keyring or Keyring(settings.home_config.id, rng)
        self._live = self._new_live_loop(stored)
        self._negotiations = Negotiations(memory, rng, on_step, self._keyring)
        self._saves = SaveSchedule(self.household)
        self._changes = Debounce()
        self._lead_s = LEAD_S
        self._overdue_at_s = math.inf
        self._replan_at_s = math.inf
        """On the wall clock, unlike `_overdue_at_s`."""

    @property
    def negotiator(self) -> Negotiator | None:
        return self._negotiations.running

    @property
    def watch(self) -> "StreetWatch | None":
        """None for a street without a contract."""
        return self._live.watch if self._live else None

    @property
    def awaits_outcome(self) -> bool:
        """Whether a step would find nothing to do about the negotiator, whatever state that has come to."""
        return self.stage is Stage.NEGOTIATING and not (self._negotiations.has_ended or self._changes.waiting)

    @property
    def deadline(self) -> float:
        """On the steady clock: when a device's power next changes, or something else falls due."""
        now = self.household.now
        if self.stage is Stage.AWAITING_CLOCK:
            return now.steady_s + _CLOCK_RETRY_S
        if self.stage is Stage.NO_OFFER:
            return now.steady_s
        event_s = min(self.household.next_event_s, self._live.steering.due_s if self._live else math.inf)
        if self._replan_at_s > now.wall_s:
            event_s = min(event_s, self._replan_at_s)
        # A hair late, so that rounding between the two clocks cannot wake it just too early.
        event_due_s = now.steady_s + (event_s - now.wall_s) + 1e-3
        timers_s = (self._changes.due_s, self._overdue_at_s, self._saves.due_s)
        return min([event_due_s, *(at_s for at_s in timers_s if at_s > now.steady_s)])

    @property
    def warnings(self) -> list[str]:
        return [*self.household.warnings, *(self._live.warnings if self._live else ())]

    @property
    def setpoints(self) -> dict[str, Setpoint]:
        """By device, as of the latest step. A run starts only once its start is on disk."""
        setpoints = self._live.setpoints if self._live else {}
        return setpoints | {
            name: replace(setpoints[name], power_kw=0.0, reason="saving_start")
            for name in self._saves.held_back
            if name in setpoints and setpoints[name].power_kw
        }

    def view(self) -> OwnerView:
        """As of the latest event."""
        setpoints = self.setpoints
        view = self.household.view(
            self._basis, setpoints, replanning=self._changes.waiting or not self._has_outcome
        )
        devices = view.devices
        if setpoints and self._live and self._live.has_safe_share:
            # An appliance shows none: its zero forbids a start, and must not be taken to cut a run short.
            devices = [
                each if "run" in each.wishes else replace(each, fallback_kw=setpoints[each.name].fallback_kw)
                for each in devices
            ]
        warnings = list(dict.fromkeys([*view.warnings, *self.warnings]))
        return replace(view, devices=devices, warnings=warnings, limit=self.limit_view())

    def drawn_plan(self, negotiator: Negotiator) -> Plan:
        """Its plan, without the room that devices hold for the rest of a slot in which they run."""
        whole_slots = self._whole_slots if negotiator is self.negotiator else None
        return whole_slots.as_drawn(negotiator.plan) if whole_slots else negotiator.plan

    def limit_view(self) -> LimitView | None:
        return self._live.view() if self._live else None

    def open_days(self) -> list[DayRecord]:
        return self.household.open_days(self._basis)

    def encode(self) -> bytes:
        street = self.watch.book if self.watch else None
        return encode(replace(self.household.state, prices=self.market.stored(), street=street))

    def step(self, moment: Moment) -> list[Command]:
        commands: list[Command] = []
        if self.watch and moment.steady_s >= self.watch.deadline:
            commands.append(Announce(self.watch.tick(moment)))
        self._pass_time(moment)
        live = self._live
        if live and live.take_replan(moment):
            self._changes.touch(moment.steady_s)
        if self.stage is not Stage.AWAITING_CLOCK:
            self._watch_negotiator(moment)
            changes_due = moment.steady_s >= self._changes.due_s and not self._holds_changes(moment)
            replan_due = changes_due or moment.wall_s >= self._replan_at_s
            if self.stage is Stage.NO_OFFER or replan_due or (live and live.has_late_statistics):
                commands.append(self._negotiate(moment))
        if live:
            if outgoing := live.steer(
                moment,
                negotiating=self.stage is Stage.NEGOTIATING,
                overdue=self.stage is Stage.OVERDUE,
                changed=self._changes.waiting,
            ):
                commands.append(Announce(outgoing))
            if live.take_new_record():
                self._saves.request(Urgency.SOON)
        return commands + self._storing(moment)

    def wish(self, wish: Wish, moment: Moment) -> list[Command]:
        """Raises `InputError`, and then only time has passed."""
        self._pass_time(moment)
        self._meet(self.household.wish(wish), moment)
        self._saves.request(Urgency.AT_ONCE)  # what the owner has been told is done survives a power cut
        return self.step(moment)

    def report(self, reading: AnyReading, moment: Moment) -> list[Command]:
        """Raises `InputError` for a forecast that is out of date, and then only time has passed."""
        if isinstance(reading, StreetMeterReading):
            outgoing = self.watch.read(reading.name, reading.value, moment) if self.watch else []
            return [Announce(outgoing), *self.step(moment)]
        self._pass_time(moment)
        self._meet(self.household.sense(reading), moment)
        return self.step(moment)

    def take_feedback(self, feedback: ChargerFeedback, moment: Moment) -> list[Command]:
        if self._live:
            self._live.steering.take_feedback(feedback, moment)
        return self.step(moment)

    def take_from_chargers(
        self, readings: list[DeviceReading], feedback: list[ChargerFeedback], moment: Moment
    ) -> None:
        """All that a garage has to tell at one time. A `step` must follow."""
        if readings:
            self._pass_time(moment)
            self._meet(self.household.sense_together(readings), moment)
        for each in feedback:
            if self._live:
                self._live.steering.take_feedback(each, moment)

    def take_sample(self, measures: str, sample: CircuitSample | None, moment: Moment) -> list[Command]:
        """From one of this member's meters. None says that it has fallen silent."""
        if measures == HOME:
            return self.report(HomeReading("meter_kw", sample.power_kw if sample else None), moment)
        outgoing = self.watch.take_sample(measures, sample, moment) if self.watch else []
        return [Announce(outgoing), *self.step(moment)]

    def take_prices(self, news: PriceNews, moment: Moment) -> list[Command]:
        """Raises `PeerError`, and then changes nothing."""
        changed, commands = enter_prices(self.market, news)
        if not changed:
            return [*commands]
        self._pass_time(moment)
        if self.negotiator and not same_terms(self.negotiator.terms, self._terms()):
            self._changes.touch(moment.steady_s)
        self._saves.request(Urgency.SOON)
        return [*commands, *self.step(moment)]

    def reconfigure(self, settings: HomeSettings, moment: Moment) -> list[Command]:
        """Take a changed file. What has happened stays."""
        self._pass_time(moment)  # the devices of the earlier file have run until now
        self.settings = settings
        self.market = self.market.reconfigure(settings.home_config.calendar)
        self.household.reconfigure(settings.home_config, settings.trust_clock)
        if self._live:
            self._live.reconfigure(settings.home_config, settings.timing)
        else:
            self._live = self._new_live_loop(None)
        self.stage = Stage.NO_OFFER
        return self.step(moment)

    def negotiator_changed(self) -> list[Command]:
        """The memory is taken now: by the time that it is written, the next negotiation may have begun."""
        memory = self._negotiations.take_memory()
        return [] if memory is None else [SaveMemory(memory)]

    def saved(self, command: SaveHousehold) -> None:
        self._saves.confirm(command)

    def stop(self, moment: Moment) -> list[Command]:
        self._pass_time(moment)
        self._saves.request(Urgency.SOON)
        return self._storing(moment)

    @property
    def _has_outcome(self) -> bool:
        return self.stage in (Stage.FOLLOWING, Stage.OVERDUE)

    @property
    def _basis(self) -> Basis:
        state = self.household.state
        if state.ledger.opted_out_until_s:
            return "opted out"
        if state.outlook is None:
            return "none"
        return state.outlook.basis if self._has_outcome else "kept"

    def _holds_changes(self, moment: Moment) -> bool:
        """The running negotiation is finished first, and its outcome followed, before the next offer."""
        running = self.negotiator
        return (
            self.stage is Stage.NEGOTIATING
            and running is not None
            and running.holds_changes(moment.steady_s)
            and same_terms(running.terms, self._terms())
        )

    def _terms(self) -> Terms:
        at_s = self.household.state.ledger.at_s
        terms = self.market.terms_at(at_s)
        return self.watch.with_margins(terms, at_s) if self.watch else terms

    def _new_live_loop(self, stored: HouseholdState | None) -> "LiveLoop | None":
        """None for a home with nothing to steer and no limit to watch, which is spared the imports."""
        config = self.settings.home_config
        if not (
            config.pattern.devices or config.calendar.contract or config.pattern.import_limit_kw < math.inf
        ):
            return None
        from peakshift.home.control.live_loop import LiveLoop

        return LiveLoop(self.household, self.settings.timing, stored, self._keyring)

    def _pass_time(self, moment: Moment) -> None:
        self._meet(self.household.pass_time(moment), moment)
        if self.household.awaits_clock:
            self.stage = Stage.AWAITING_CLOCK
        elif self.stage is Stage.AWAITING_CLOCK:
            self.stage = Stage.NO_OFFER

    def _meet(self, need: Need, moment: Moment) -> None:
        if need is Need.NOTHING:
            return
        if Need.REPLAN in need:
            self._changes.touch(moment.steady_s)
        if Need.NEW_OFFER in need:
            self.stage = Stage.NO_OFFER
        if Need.SAVE_LATER in need:
            self._saves.request(Urgency.LATER)
        if Need.SAVE_SOON in need:
            self._saves.request(Urgency.SOON)

    def _storing(self, moment: Moment) -> list[Command]:
        commands: list[Command] = [
            Archive(each) if isinstance(each, DayRecord) else Recount(each)
            for each in self.household.take_ended_days()
        ]
        if save := self._saves.take(moment.steady_s):
            commands.append(save)
        return commands

    def _enter(self, stage: Stage, moment: Moment) -> None:
        self.stage = stage
        self._overdue_at_s = math.inf if stage is Stage.FOLLOWING else moment.steady_s + _PATIENCE_S

    def _watch_negotiator(self, moment: Moment) -> None:
        negotiator, offer = self.negotiator, self.offer
        if self.stage is Stage.NO_OFFER or negotiator is None or offer is None:
            return
        if self._negotiations.has_ended:
            self._enter(Stage.FOLLOWING, moment)
            self._follow(negotiator, offer, moment)
        elif moment.steady_s >= self._overdue_at_s:
            self._enter(Stage.OVERDUE, moment)
            self._follow(negotiator, offer, moment)
        elif self.stage is Stage.FOLLOWING:
            # A neighbour has begun a negotiation.
            has_past = self.household.is_live and self.household.state.in_use
            is_stale = has_past and offer.stale_s < moment.wall_s + LEAD_S / 2
            self._enter(Stage.NO_OFFER if is_stale else Stage.NEGOTIATING, moment)

    def _negotiate(self, moment: Moment) -> Command:
        settings = self.settings
        if self._live:
            self._live.before_offer()
        self.offer = self.household.make_offer(self._lead_s)
        at_s = self.household.state.ledger.at_s
        self.market.move_to(at_s)
        terms = self._terms()
        home, self._whole_slots = self.offer.home, None
        if terms.supply and terms.supply.rests_on_plans and home.devices and home.not_before:
            from peakshift.home.planning.whole_slots import WholeSlots  # few streets have no meter

            household, calendar = self.household, settings.home_config.calendar
            if (ledger := household.state.ledger).deviations:  # or a held car's last minute gets no room
                cut_s = self.offer.cut_s
                self.offer = make_offer(household.usual, ledger, cut_s, calendar.rolling, as_commanded=True)
            self._whole_slots = WholeSlots(self.offer, 60 * calendar.replan_minutes)
            home, self.offer = self._whole_slots.home, self._whole_slots.offer
        if self._live:
            self._live.offered(self.offer.cut_s, moment)
        self._enter(Stage.NEGOTIATING, moment)
        # A street with a contract has new margins at each replan, so none can be skipped.
        self._replan_at_s = settings.home_config.calendar.next_replan_s(
            at_s + (0.0 if self.watch else LEAD_S)
        )
        self._changes.clear()
        timing = settings.link_timing or settings.timing
        return self._negotiations.offer(home, terms, settings.peers, timing, moment.steady_s)

    def _follow(self, negotiator: Negotiator, offer: Offer, moment: Moment) -> None:
        outcome = self._negotiations.take_outcome()
        if outcome is None:
            return
        basis, agreement = outcome
        household, terms, plan = self.household, negotiator.terms, negotiator.plan
        estimated = self.market.estimated(terms.grid)
        told_home, told, drawn = offer.home, plan, plan
        if self._whole_slots:
            told_home, plan = self._whole_slots.home, self._whole_slots.to_follow(told)
            drawn = self._whole_slots.as_drawn(told)
        outlook = make_outlook(drawn, offer, terms, agreement, basis, estimated, moment.wall_s)
        if self._live:
            self._live.agreed(terms, agreement, outlook, told_home, told, moment)
        if not household.state.in_use:
            self.offer = household.follow_whole(plan, outlook)
            return
        lacked_kwh = household.follow(plan, offer, outlook)
        self._adapt_lead(moment, late=household.state.ledger.at_s > offer.cut_s and lacked_kwh > _LATE_KWH)
        if self._changes.waiting:  # the owner may have opted out since this offer was made
            household.run_unplanned_if_opted_out()
        self._saves.request(Urgency.SOON)
        self._pass_time(moment)

    def _adapt_lead(self, moment: Moment, *, late: bool) -> None:
        """A plan that came too late to be followed is negotiated again, with more time allowed."""
        if not late:
            self._lead_s = max(LEAD_S, self._lead_s / 2)
        elif self._lead_s < _MOST_LEAD_S and not self._changes.waiting:
            self._lead_s *= 2
            self._changes.touch(moment.steady_s)
