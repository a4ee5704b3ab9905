"""The steps that prove one connector, as a state machine. It gives orders to the agent's own `Station`."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Literal

from peakshift.clock.trust import Moment
from peakshift_agent.chargers.forms import Form
from peakshift_agent.chargers.orders import LEAST_A, NOTHING, ChargeLimit, ChargeOrder
from peakshift_agent.chargers.station import Station
from peakshift_agent.outlets import Outlet

STEP_S = 270.0
"""Time for most of the remedies that the agent would try."""
PAUSE_S = 30.0
LEASE_S = 30.0
FOLLOW_S = 40.0
HIGH_A = 13

_SLOW_CAR_S = 60.0
_SAME_A = 1.0

Verdict = Literal["pass", "FAIL", "not shown"]
_Steps = Generator[None, None, None]


@dataclass(frozen=True)
class StepResult:
    step: str
    verdict: Verdict
    detail: str


class ChargerTrial:
    """Call `advance` every second or so, and give the station `order`, until `is_over`."""

    def __init__(self, station: Station, outlet: Outlet, most_a: int, lines: tuple[str, ...]) -> None:
        self.station = station
        self.outlet = outlet
        self.results: list[StepResult] = []
        self.notices: dict[str, None] = {}
        """Each that was given at any time, in order."""
        self.forms: set[Form] = set()
        """Those in which a step was passed."""
        self.lost_session_in_pause = self.is_over = False
        self._connector = station.connectors[outlet.connector]
        self._steering = station.steerings[outlet.connector]
        self._lines = lines
        self._high_a = max(min(HIGH_A, most_a), LEAST_A)
        self._low_a = (self._high_a + LEAST_A) // 2
        self._full_a: float | None = None
        """What the car drew when it was offered the most."""
        self._terminals_a: tuple[float, ...] | None = None
        self.order = ChargeOrder(self._limit(self._high_a), self._limit(LEAST_A))
        self._steps = self._run()

    def advance(self, moment: Moment) -> None:
        self._moment = moment
        self.notices |= dict.fromkeys(self.station.problems(self.outlet.connector, moment.steady_s))
        try:
            next(self._steps)
        except StopIteration:
            self.is_over = True

    def _run(self) -> _Steps:
        yield from self._start()
        if self.results[-1].verdict != "pass":
            return
        first_kwh = self._connector.meter.counter_kwh
        yield from self._lower()
        yield from self._pause()
        yield from self._resume()
        self._judge_readings(first_kwh)
        self._judge_lines()
        yield from self._fall_back()

    def _start(self) -> _Steps:
        took_s = yield from self._until(lambda: self._connector.is_drawing)
        if took_s is None:
            is_empty = self._connector.vehicle is None
            self._note("start", "FAIL", "it shows no car" if is_empty else "the car took no power")
            return
        yield from self._until(lambda: (self._drawn_a or 0) > self._high_a - _SAME_A, 2 * _SLOW_CAR_S)
        yield from self._until(lambda: self._connector.meter.currents_a is not None, PAUSE_S)
        self._full_a, self._terminals_a = self._drawn_a, self._connector.meter.currents_a
        self._note("start", "pass", f"charging after {took_s:.0f} s, {self._drawing(self._high_a)}")

    def _lower(self) -> _Steps:
        self.order = replace(self.order, power=self._limit(self._low_a))
        if not self._can_show(self._low_a):
            self._note("limit", "not shown", "no reading showed the car above the lower limit")
            return
        took_s = yield from self._until(lambda: self._is_at(self._low_a))
        self._judge("limit", took_s, self._drawing(self._low_a))

    def _pause(self) -> _Steps:
        self.order = replace(self.order, power=NOTHING)
        took_s = yield from self._until(lambda: not self._connector.is_drawing)
        is_broken = took_s is not None and (
            yield from self._until(lambda: self._connector.is_drawing, PAUSE_S)
        )
        self.lost_session_in_pause = not self._connector.in_session
        self._judge("pause", None if is_broken else took_s, self._drawing(0))

    def _resume(self) -> _Steps:
        self.order = replace(self.order, power=self._limit(self._high_a))
        took_s = yield from self._until(self._is_high, STEP_S + 2 * _SLOW_CAR_S)
        self._judge("resume", took_s, self._drawing(self._high_a))

    def _fall_back(self) -> _Steps:
        if not (self._is_high() and self._can_show(LEAST_A)):
            self._note("fallback", "not shown", "no reading showed the car above the fallback")
            return
        self.order = replace(self.order, lease_until_s=self._moment.wall_s + LEASE_S)
        ends_s = self._moment.steady_s + LEASE_S
        yield from self._until(lambda: self._moment.steady_s >= ends_s - LEASE_S / 3)
        self.order = replace(self.order, power=None)
        yield from self._until(lambda: self._moment.steady_s >= ends_s)
        took_s = yield from self._until(lambda: self._is_at(LEAST_A), FOLLOW_S)
        if took_s is None:
            self._note("fallback", "FAIL", f"{FOLLOW_S:.0f} s after its lease, {self._drawing(LEAST_A)}")
        else:
            self._note("fallback", "pass", f"by itself, {self._drawing(LEAST_A)}")

    def _judge_readings(self, first_kwh: float | None) -> None:
        meter = self._connector.meter
        has_counted = meter.counter_kwh is not None and meter.counter_kwh != first_kwh
        found = {"power": bool(meter.power_kw), "a rising counter": has_counted, "currents": meter.currents_a}
        detail = ", ".join(
            name if value else f"NO {name.removeprefix('a ')}" for name, value in found.items()
        )
        self._note("readings", "pass" if meter.power_kw and has_counted else "FAIL", detail)

    def _judge_lines(self) -> None:
        if self._terminals_a is None:
            self._note("lines", "not shown", "it gives no current for each terminal, so a car counts on all")
            return
        used = [number for number, each_a in enumerate(self._terminals_a) if each_a > _SAME_A]
        detail = "terminals " + ", ".join(f"{n + 1} ({self._terminals_a[n]:.1f} A)" for n in used)
        if max(used, default=0) >= self.outlet.wiring.terminals(self.outlet.phases):
            self._note(
                "lines", "FAIL", f"{detail}, but the file has phases = {self.outlet.phases}; correct that"
            )
            return
        named = [self._lines[number] for number in used if number < len(self._lines)]
        detail += f", which the file puts on {', '.join(named)}" if named else "; the file gives no `lines`"
        rotation = self.station.phase_rotation
        self._note("lines", "pass", f"{detail}; its own setting is {rotation[:40]}" if rotation else detail)

    def _until(
        self, holds: Callable[[], bool], patience_s: float = STEP_S
    ) -> Generator[None, None, float | None]:
        """Returns how long it took, or None."""
        began_s = self._moment.steady_s
        while self._moment.steady_s - began_s < patience_s:
            yield
            if holds():
                return self._moment.steady_s - began_s
        return None

    @property
    def _drawn_a(self) -> float | None:
        return self.station.feedback(self.outlet.connector, self._moment).drawn_a

    def _per_offered_a(self) -> float:
        """With no currents, a car on fewer phases than its charger shows only a share of its limit."""
        if self._terminals_a is not None or not self._full_a:
            return 1.0
        return max(round(self._full_a / self._high_a * self.outlet.phases), 1) / self.outlet.phases

    def _can_show(self, current_a: int) -> bool:
        return (self._full_a or 0.0) / self._per_offered_a() > current_a + _SAME_A

    def _is_at(self, current_a: int) -> bool:
        drawn_a = math.inf if self._drawn_a is None else self._drawn_a / self._per_offered_a()
        return current_a - 2 * _SAME_A < drawn_a <= current_a + _SAME_A

    def _is_high(self) -> bool:
        is_back = not self._full_a or (self._drawn_a or 0.0) > self._full_a - _SAME_A
        return self._connector.is_drawing and is_back

    def _drawing(self, told_a: int) -> str:
        drawn = "an unknown current" if self._drawn_a is None else f"{self._drawn_a:.1f} A"
        return f"draws {drawn} of {told_a} A"

    def _judge(self, step: str, took_s: float | None, detail: str) -> None:
        self._note(
            step,
            "FAIL" if took_s is None else "pass",
            f"after {took_s:.0f} s, {detail}" if took_s is not None else detail,
        )

    def _note(self, step: str, verdict: Verdict, detail: str) -> None:
        self.results.append(StepResult(step, verdict, detail))
        if verdict == "pass" and step != "start" and (form := self._steering.keeper.form):
            self.forms.add(form)

    def _limit(self, current_a: int) -> ChargeLimit:
        return ChargeLimit.at(self.outlet, current_a)
