"""Taking back a step of the clock.

Nobody can tell at once whether a step is a correction or a fault, so the household believes it: deadlines
pass, wishes end and days close. If the clock then returns to where it would have been, none of that happened.
The household goes back to its state before the step, and lives through the real events at their true times.
"""

import copy
import math

from peakshift.clock.trust import JUMP_S, Moment
from peakshift.clock.wall import DAY_S
from peakshift.home.devices import daily
from peakshift.home.devices.job import Startable
from peakshift.home.inputs.readings import DeviceReading, Forecast, HomeReading
from peakshift.home.inputs.wishes import Wish
from peakshift.home.ledger import Ledger
from peakshift.home.records.schedule import PowerSchedule, Span, splice, within
from peakshift.home.state import HouseholdState
from peakshift.model.home import Home

Report = DeviceReading | HomeReading | Forecast
_MOST_EVENTS = 500
_FINAL_AFTER_S = DAY_S


class ClockStep:
    """The state before a step, and what has happened since, on the clock from before it."""

    def __init__(self, state: HouseholdState, before: Moment) -> None:
        self.state = copy.deepcopy(state)
        self._before = before
        self._events: list[tuple[float, Wish | Report]] = []
        self._drawn: dict[str, PowerSchedule] = {}
        self._first_s = math.inf
        self._last_s = -math.inf

    def is_final(self, moment: Moment) -> bool:
        return moment.steady_s > self._before.steady_s + _FINAL_AFTER_S or len(self._events) > _MOST_EVENTS

    def is_undone(self, moment: Moment) -> bool:
        return abs(self._error_s(moment)) <= JUMP_S

    def note(self, event: Wish | Report, at_s: float, moment: Moment) -> None:
        """Of each sensor only the latest reading is kept."""
        if isinstance(event, Report):
            self._events = [
                (earlier_s, each)
                for earlier_s, each in self._events
                if not (isinstance(each, Report) and (each.device, each.name) == (event.device, event.name))
            ]
        self._events.append((at_s - self._error_s(moment), event))

    def note_drawn(self, ledger: Ledger, since_s: float, moment: Moment) -> None:
        error_s = self._error_s(moment)
        first_s, last_s = since_s - error_s, ledger.at_s - error_s
        self._first_s = min(self._first_s, first_s)
        self._last_s = max(self._last_s, last_s)
        for name, schedule in ledger.schedules.items():
            spans = [
                Span(span.start_s - error_s, span.end_s - error_s, span.power_kw)
                for span in within(schedule, since_s, ledger.at_s)
            ]
            self._drawn[name] = splice(self._drawn.get(name, []), first_s, last_s, spans)

    def events(self) -> list[tuple[float, Wish | Report | None]]:
        """In order. None stands for the last instant at which the household saw time pass."""
        timed: list[tuple[float, Wish | Report | None]] = [*self._events, (self._last_s, None)]
        return sorted(timed, key=lambda each: each[0])

    def book(self, ledger: Ledger, home: Home, to_s: float) -> None:
        """Put what the devices did until then in place of their plans. Starts are among the events."""
        ledger.deviations = {}
        first_s, last_s = max(ledger.at_s, self._first_s), min(to_s, self._last_s)
        for device in map(daily, home.devices):
            if isinstance(device, Startable):
                device.resume(ledger, to_s)
            elif first_s < last_s:
                drawn = self._drawn.get(device.name, [])
                ledger.schedules[device.name] = splice(ledger.schedule(device.name), first_s, last_s, drawn)

    def _error_s(self, moment: Moment) -> float:
        return moment.offset_s - self._before.offset_s
