"""Taking back a step of the clock.

Nobody can tell at once whether a step is a correction or a fault, so the household believes it: deadlines
pass, wishes end and days close. If the clock then returns to where it would have been, none of that happened.
A second household starts from the state before the step, lives through the real events at their true times,
and hands over its state. Steps are part of the stored state, so they outlast a restart and a changed file.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import msgspec
from msgspec.structs import replace

from peakshift.clock.trust import JUMP_S, Moment
from peakshift.clock.wall import DAY_S
from peakshift.errors import InputError
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily
from peakshift.home.devices.job import Startable
from peakshift.home.inputs.readings import DeviceReading, Report
from peakshift.home.inputs.wishes import Wish, read_wish
from peakshift.home.records.schedule import Span, splice, within
from peakshift.home.state import ClockStep, HouseholdState
from peakshift.site.market import StoredPrices

_MOST_STEPS = 5
_MOST_WISHES = 500
_FINAL_AFTER_S = DAY_S


class _Living(Protocol):
    """As much of a `Household` as it takes to live through a time again."""

    home_config: HomeConfig
    state: HouseholdState

    def pass_time(self, moment: Moment) -> object: ...
    def wish(self, wish: Wish) -> object: ...
    def sense(self, report: Report) -> object: ...


_Twin = TypeVar("_Twin", bound=_Living)


def begin_step(state: HouseholdState, before: Moment) -> None:
    """Keep the state as it is, since the clock has just left the course that it had at `before`."""
    if not any(_is_undone(step, before) for step in state.clock_steps):
        own = replace(state, clock_steps=[], clock_seen=None, prices=StoredPrices(), street=None)
        step = ClockStep(before=copy.deepcopy(own), offset_s=before.offset_s)
        state.clock_steps = [*state.clock_steps, step][-_MOST_STEPS:]


def earliest_time_s(state: HouseholdState) -> float:
    """A clock that is behind this at a start is wrong, whichever of the steps were faults."""
    seen = state.clock_seen
    true_s = [seen.steady_s + step.offset_s for step in state.clock_steps] if seen else []
    return min([state.ledger.at_s, *true_s])


def resume_steps(state: HouseholdState, moment: Moment) -> None:
    """At the first trusted moment after a start, find out what the clock did while nobody looked."""
    seen = state.clock_seen
    if seen is None:
        return
    if moment.steady_s >= seen.steady_s:  # the machine has stayed up, and so has its steady clock
        if abs(moment.offset_s - seen.offset_s) > JUMP_S:
            begin_step(state, seen)
        return
    for step in state.clock_steps:
        # An outage of unknown length can only explain a later time, so an earlier one is the clock's return.
        error_s = _error_s(step, seen)
        has_returned = -error_s - JUMP_S <= moment.wall_s - seen.wall_s < -JUMP_S
        step.offset_s = moment.offset_s - (0.0 if has_returned else error_s)


def end_old_steps(state: HouseholdState, moment: Moment) -> None:
    """A step that has stood for a day was a correction."""
    state.clock_steps = [
        step
        for step in state.clock_steps
        if moment.steady_s + step.offset_s <= step.before.ledger.at_s + _FINAL_AFTER_S
        and len(step.wishes) <= _MOST_WISHES
    ]


def note_wish(state: HouseholdState, wish: Wish, at_s: float, moment: Moment) -> None:
    for step in state.clock_steps:
        document = {key: value for key, value in msgspec.to_builtins(wish).items() if value is not None}
        step.wishes.append((at_s - _error_s(step, moment), document))


def note_report(state: HouseholdState, report: Report, moment: Moment) -> None:
    """Of each sensor only the latest reading is kept."""
    for step in state.clock_steps:
        others = [it for it in step.reports if (it[1].device, it[1].name) != (report.device, report.name)]
        step.reports = [*others, (state.ledger.at_s - _error_s(step, moment), report)]


def note_drawn(state: HouseholdState, since_s: float, moment: Moment, *, watched: bool) -> None:
    """The ledger has moved on. Time that was not `watched` counts only if no step lies within it."""
    ledger = state.ledger
    for step in state.clock_steps:
        error_s = _error_s(step, moment)
        first_s, last_s = since_s - error_s, ledger.at_s - error_s
        if not (watched or (step.last_s is not None and abs(first_s - step.last_s) <= JUMP_S)):
            first_s = last_s
        step.first_s = step.first_s or first_s
        step.last_s = last_s
        for name, schedule in ledger.schedules.items():
            spans = [
                Span(span.start_s - error_s, span.end_s - error_s, span.power_kw)
                for span in within(schedule, first_s + error_s, ledger.at_s)
            ]
            step.drawn[name] = splice(step.drawn.get(name, []), first_s, last_s, spans)


def rename_in_steps(state: HouseholdState, old: str, new: str) -> None:
    for step in state.clock_steps:
        step.before.rename(old, new)
        step.drawn = {new if name == old else name: spans for name, spans in step.drawn.items()}
        step.wishes = [(s, it | {"device": new} if it.get("device") == old else it) for s, it in step.wishes]
        step.reports = [
            (at_s, replace(it, device=new) if isinstance(it, DeviceReading) and it.device == old else it)
            for at_s, it in step.reports
        ]


def take_back(
    state: HouseholdState, moment: Moment, start: Callable[[HouseholdState], _Twin]
) -> _Twin | None:
    """If the clock is back where it was before a step, a household that the step never reached."""
    steps = state.clock_steps
    index = next((index for index, step in enumerate(steps) if _is_undone(step, moment)), None)
    if index is None:
        return None
    step = steps[index]
    twin = start(step.before)
    events: list[tuple[float, Report | dict[str, Any] | None]] = [*step.wishes, *step.reports]
    if step.first_s is not None and step.last_s is not None:
        events = [(step.first_s, None), *events, (step.last_s, None)]
    for at_s, event in sorted(events, key=lambda each: each[0]):
        at_s = max(min(at_s, moment.wall_s), twin.state.ledger.at_s)
        _book(step, twin, at_s)
        twin.pass_time(Moment(at_s, at_s, replayed=True))
        with suppress(InputError):  # it made sense only on the wrong clock, or with an earlier file
            if isinstance(event, dict):
                twin.wish(read_wish(event, twin.home_config))
            elif event is not None:
                twin.sense(event)
    twin.state.clock_steps = steps[:index]
    return twin


def _book(step: ClockStep, twin: _Living, to_s: float) -> None:
    """Put what the devices did until then in place of their plans. Starts are among the wishes."""
    ledger = twin.state.ledger
    ledger.deviations = {}
    first_s, last_s = max(ledger.at_s, step.first_s or math.inf), min(to_s, step.last_s or -math.inf)
    devices = map(daily, twin.home_config.pattern.devices)
    startable = {each.name: each for each in devices if isinstance(each, Startable)}
    for device in startable.values():
        device.resume(ledger, to_s)
    for name in (ledger.schedules.keys() | step.drawn.keys()) - startable.keys() if first_s < last_s else ():
        ledger.schedules[name] = splice(ledger.schedule(name), first_s, last_s, step.drawn.get(name, []))


def _is_undone(step: ClockStep, moment: Moment) -> bool:
    return abs(_error_s(step, moment)) <= JUMP_S


def _error_s(step: ClockStep, moment: Moment) -> float:
    return moment.offset_s - step.offset_s
