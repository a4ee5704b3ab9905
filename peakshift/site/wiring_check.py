"""Finds a reversed clamp or swapped lines, from how a meter answers when a charger's current steps.

    a charger  ______|‾‾‾‾‾‾‾‾‾‾‾|______     each level is compared with the one before it
    the meter  ~~~~~~~~/‾~‾~‾~‾~‾~‾\\~~~~     by its median, since a meter is late and other load moves

Each way of being wrong predicts another step in the meter. One is reported if it explains at least two steps,
and far more than the wiring as described does. One charge has two: its start and its end.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from peakshift.errors import shown
from peakshift.site.wiring import Line, Wiring
from peakshift.vectors import Vector

WRONG_WIRING = "the wiring is not as described: "
"""Heads a finding among a service's warnings."""

_STEP_A = 4.0
"""Well above a charger's error, and below the least current that a car takes."""
_LEAST_LEVEL_S = 20.0
_LEVEL_S = 50.0
"""By then the median lies after the step, also on a meter that sends every 30 s."""
_KEPT_STEPS = 40
_TOLERANCE = 1 / 3
"""Of the difference that a fault makes."""
_MAJORITY = 4
_CROSSED = -0.5
"""A clamp that is paired with another line's voltage gives cos 120° of the power."""


class ChargerDraw(NamedTuple):
    lines: tuple[Line, ...]
    """The street's, in the order of its terminals."""
    terminals: int
    """How many of them carry the current."""
    amps: float


class _Step(NamedTuple):
    chargers_a: dict[str, Vector]
    """By terminal."""
    meter_a: Vector


class _Level:
    """What the meter showed while the chargers' currents held still."""

    def __init__(self, chargers_a: dict[str, Vector], now_s: float) -> None:
        self.chargers_a = chargers_a
        self.length_s = 0.0
        self._since_s = now_s
        self._readings: deque[tuple[float, Sequence[float]]] = deque()

    @property
    def meter_a(self) -> Vector:
        median_a: Vector = np.median([amps for _, amps in self._readings], axis=0)
        return median_a

    def add(self, meter_a: Sequence[float], now_s: float) -> None:
        """Only the later half counts, since a late meter still shows the level before."""
        self.length_s = now_s - self._since_s
        self._readings.append((now_s, meter_a))
        while self._readings[0][0] < now_s - min(self.length_s, _LEVEL_S) / 2:
            self._readings.popleft()


class WiringCheck:
    """Watches one circuit's meter and the chargers below it. Give it both about once a second."""

    def __init__(self, circuit: str, wiring: Wiring) -> None:
        self.circuit = circuit
        self.finding: str | None = None
        """What is wrong, a semicolon, and what to do."""
        self._lines = wiring.lines
        self._meter = f"the meter on {shown(circuit)}"
        self._connections: dict[str, tuple[Line, ...]] = {}
        self._steps: deque[_Step] = deque(maxlen=_KEPT_STEPS)
        self._before: _Level | None = None
        self._level: _Level | None = None

    def observe(self, chargers: Mapping[str, ChargerDraw], meter_a: Sequence[float], now_s: float) -> None:
        terminals = np.arange(len(self._lines))
        chargers_a: dict[str, Vector] = {
            name: np.where(terminals < each.terminals, each.amps, 0.0) for name, each in chargers.items()
        }
        self._connections |= {name: each.lines for name, each in chargers.items()}
        level = self._level
        if level is None or self._changes(level.chargers_a, chargers_a):
            self._compare()
            if level and level.length_s >= _LEAST_LEVEL_S:
                self._before = level
            level = self._level = _Level(chargers_a, now_s)
        level.add(meter_a, now_s)
        if level.length_s >= _LEVEL_S:
            self._compare()

    def interrupt(self) -> None:
        """The meter or a charger cannot be seen, so what follows cannot be compared with what was."""
        self._before = self._level = None

    def _changes(self, before: dict[str, Vector], after: dict[str, Vector]) -> dict[str, Vector]:
        nothing = np.zeros(len(self._lines))
        changes = {name: after.get(name, nothing) - before.get(name, nothing) for name in before | after}
        return {name: amps for name, amps in changes.items() if np.abs(amps).max() >= _STEP_A / 2}

    def _compare(self) -> None:
        before, after = self._before, self._level
        if before is None or after is None or after.length_s < _LEAST_LEVEL_S:
            return
        self._before = None
        meter_a = after.meter_a - before.meter_a
        if changes := self._changes(before.chargers_a, after.chargers_a):
            self._steps.append(_Step(changes, meter_a))
            self.finding = self._judge()

    def _judge(self) -> str | None:
        seen = np.array([step.meter_a for step in self._steps])
        described = self._predict(self._connections)

        def support(predicted: Vector) -> int:
            difference = np.linalg.norm(predicted - described, axis=1)
            telling = difference >= _STEP_A
            explained = telling & (np.linalg.norm(seen - predicted, axis=1) < _TOLERANCE * difference)
            refuted = telling & (np.linalg.norm(seen - described, axis=1) < _TOLERANCE * difference)
            least = max(2, _MAJORITY * refuted.sum(), telling.sum() / 3)
            return int(explained.sum()) if explained.sum() >= least else 0

        def best(faults: Iterator[tuple[Vector, str]]) -> tuple[int, str]:
            ranked = [(support(steps), -float(np.abs(seen - steps).sum()), text) for steps, text in faults]
            count, _, text = max(ranked, key=lambda each: each[:2], default=(0, 0.0, ""))
            return count, text

        of_meter, meter_fault = best(self._meter_faults(described))
        of_charger, charger_fault = best(self._charger_faults())
        if of_charger > of_meter:
            return f"{charger_fault}; correct its `lines`"
        if of_charger and of_charger == of_meter:
            return f"{charger_fault}; correct its `lines` or, if those are right, the meter's"
        return meter_fault if of_meter else None

    def _predict(self, connections: Mapping[str, tuple[Line, ...]]) -> Vector:
        """One row for each step, and one column for each line."""
        steps = np.zeros((len(self._steps), len(self._lines)))
        for row, step in zip(steps, self._steps, strict=True):
            for name, amps in step.chargers_a.items():
                for line, each_a in zip(connections[name], amps, strict=False):
                    row[self._lines.index(line)] += each_a
        return steps

    def _meter_faults(self, described: Vector) -> Iterator[tuple[Vector, str]]:
        """The simplest first, which wins where the steps so far cannot tell two apart."""
        lines, meter = self._lines, self._meter
        for signs in sorted(product((1, -1), repeat=len(lines)), key=sum, reverse=True):
            turned = " and ".join(line for line, sign in zip(lines, signs, strict=True) if sign < 0)
            fix = "turn each such clamp round" + ", or set reversed = true" * (max(signs) < 0)
            yield described * signs, f"{meter} falls on {turned} when a car starts, so it is reversed; {fix}"
        for order in permutations(range(len(lines))):
            moved = np.array(order) != np.arange(len(lines))
            shows = ", ".join(
                f"{lines[n]} as {line}" for n, line in zip(order, lines, strict=True) if lines[n] != line
            )
            yield described[:, order], f"{meter} shows {shows}, so its lines are swapped; correct its `lines`"
            yield (
                described[:, order] * np.where(moved, _CROSSED, 1.0),
                f"{meter} shows {shows} at the wrong power, so its clamps are swapped; "
                "put each clamp on the line whose voltage it is paired with",
            )

    def _charger_faults(self) -> Iterator[tuple[Vector, str]]:
        for name, described in self._connections.items():
            steps = [step.chargers_a[name] for step in self._steps if name in step.chargers_a]
            # Steps on all of its terminals alike say nothing of their order.
            used = max((np.count_nonzero(amps) for amps in steps if not amps.all()), default=0)
            for lines in permutations(self._lines, len(described)) if used else ():
                found, expected = " and ".join(lines[:used]), " and ".join(described[:used])
                yield (
                    self._predict(self._connections | {name: lines}),
                    f"{shown(name)} draws on {found} at {self._meter}, not on {expected}",
                )
