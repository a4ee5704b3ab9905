"""What a meter measured at one time, as a signed current on every line of its circuit.

Meters give less than that. Most give currents with no sign, some leave out a line, and some give only power.
A current counts as export only as far as a power proves it, since export makes room on a fuse.
"""

import math
from collections.abc import Mapping, Sequence

from msgspec import Struct

from peakshift.site.wiring import Line, Wiring

_HIGHEST_VOLTAGE = 1.1
"""Of the nominal one (EN 50160)."""


class CircuitSample(Struct, frozen=True, tag=True):
    measures: str
    """A circuit's name, or "home"."""
    power_kw: float
    """Negative for export."""
    amps: tuple[float, ...]
    """On each of the wiring's `lines`, negative for export."""
    estimated: tuple[Line, ...] = ()
    """The lines that the meter says nothing of. Their currents follow from the rest."""
    has_sign: bool = True
    """If not, the meter gave only the currents' sizes. They count as import, and `power_kw` may be export."""
    age_s: float = 0.0
    """Of its oldest part, when it was handed on."""


def make_sample(
    measures: str,
    wiring: Wiring,
    power_kw: float | None,
    currents_a: Mapping[Line, float],
    lines_kw: Mapping[Line, float] | None = None,
    *,
    signed: bool = False,
) -> CircuitSample | None:
    """From whatever a meter gave, or None if that is too little. `signed` currents have their own sign."""
    lines_kw = lines_kw or {}
    lines = wiring.lines
    line_kw_per_amp = wiring.kw_per_amp(wiring.phases or 3) / len(lines)
    amps = {line: lines_kw[line] / line_kw_per_amp for line in lines if line in lines_kw}
    for line in lines:
        if line in currents_a and line in lines_kw:
            # Reactive current makes no room, and a meter that gives whole amperes has rounded them down.
            size_a = max(abs(currents_a[line]), amps[line] / _HIGHEST_VOLTAGE)
            amps[line] = size_a if amps[line] >= 0 else max(-size_a, amps[line])
        elif line in currents_a:
            amps[line] = currents_a[line]
    missing = tuple(line for line in lines if line not in amps)
    if power_kw is None and all(line in lines_kw for line in lines):
        power_kw = sum(lines_kw[line] for line in lines)
    has_sign = signed or power_kw is not None or (bool(amps) and amps.keys() <= lines_kw.keys())
    if power_kw is None:
        if not amps or (wiring.phases and len(missing) > len(amps)):
            return None
        amps |= dict.fromkeys(missing, _guess_without_power(wiring, list(amps.values())))
        power_kw = sum(amps.values()) * line_kw_per_amp
    else:
        total_a = power_kw / line_kw_per_amp
        amps |= dict.fromkeys(missing, _guess_from_power(wiring, list(amps.values()), total_a, len(missing)))
        if not signed:
            amps |= _proven_exports(amps, total_a, [line for line in lines if line not in lines_kw])
        # Some meters give the currents less often than the power, or give zero for those that they lack.
        short_a = min(total_a / _HIGHEST_VOLTAGE, total_a * _HIGHEST_VOLTAGE) - sum(amps.values())
        amps = {line: amps[line] + max(short_a, 0.0) / len(lines) for line in lines}
    return CircuitSample(measures, power_kw, tuple(amps[line] for line in lines), missing, has_sign)


def is_settled(estimated: Sequence[Line], wiring: Wiring) -> bool:
    """Whether the currents on these lines follow from the power and the other lines, and are no guess."""
    return not estimated or wiring.phases == 1 or (wiring.three_wire and len(estimated) == 1)


def _proven_exports(amps: dict[Line, float], total_a: float, unsigned: list[Line]) -> dict[Line, float]:
    """A line exports if the others could not carry the street's whole export without it."""
    sizes_a = sum(map(abs, amps.values()))
    return {
        line: -abs(amps[line])
        for line in unsigned
        if total_a < -(sizes_a - abs(amps[line])) * _HIGHEST_VOLTAGE
    }


def _guess_from_power(wiring: Wiring, known_a: list[float], total_a: float, missing: int) -> float:
    """The current on a line that is not measured. `total_a` is what all lines would add up to if even."""
    even_a = total_a / len(wiring.lines)
    if not missing or total_a <= 0:
        return even_a
    if wiring.three_wire and len(known_a) == 2:
        # Resistive loads a, b and c between the lines: I1² = a² + ac + c², and so on, and P = U·(a + b + c).
        one, other = known_a
        loads_a = total_a / math.sqrt(3)
        difference_a = (one**2 - other**2) / loads_a
        between_a = math.sqrt(max(2 * (one**2 + other**2) - loads_a**2 - difference_a**2, 0.0) / 3)
        third_a = math.sqrt(3 * (loads_a - between_a) ** 2 + difference_a**2) / 2
        return min(third_a, abs(one) + abs(other))
    # Reactive current on the measured lines makes the remainder too small, hence the floor.
    return max((total_a - sum(known_a)) / missing, even_a)


def _guess_without_power(wiring: Wiring, known_a: list[float]) -> float:
    if wiring.phases is None:  # nobody has said that the line exists
        return 0.0
    if wiring.three_wire and len(known_a) == 2:
        one, other = known_a
        return math.sqrt(one**2 + one * other + other**2)  # the most that resistive loads can put on it
    return max(known_a)
