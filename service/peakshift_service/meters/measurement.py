"""What every kind of meter gives, and how that becomes a sample of its circuit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from peakshift.allocation.samples import CircuitSample, make_sample
from peakshift.site.wiring import MOST_AMPS, Line, Wiring
from peakshift_service.configuration.meters import MeterConfig

POLL_S = 1.0
ANSWER_S = 5.0

_MOST_WATTS = 1e8


class MeterError(Exception):
    """A meter gave no measurement. The words stay the same while the cause does, and hold no password."""

    def __init__(self, problem: str, fix: str) -> None:
        super().__init__(f"{problem}; {fix}")


def unreachable(meter: MeterConfig) -> MeterError:
    if not isinstance(meter.place, str):
        return MeterError("cannot be reached", "check its power, the network and `url`")
    return MeterError(
        "cannot be reached",
        "check the cable and `device`, and that this user is in the port's group and has it alone. "
        "Under systemd, add deploy/systemd/serial-port.conf to the unit",
    )


class Measurement(NamedTuple):
    """In watts and amperes, by the meter's own terminals. None is what the meter did not give."""

    total_w: float | None
    currents_a: Sequence[float | None]
    powers_w: Sequence[float | None]

    def as_sample(self, meter: MeterConfig, wiring: Wiring) -> CircuitSample:
        """Raises `MeterError`."""
        sign = -1.0 if meter.reversed else 1.0

        def by_line(values: Sequence[float | None], most: float, factor: float) -> dict[Line, float]:
            pairs = zip(meter.lines, values, strict=False)
            return {line: value * factor for line, value in pairs if value is not None and abs(value) < most}

        lines_kw = by_line(self.powers_w, _MOST_WATTS, sign / 1000)
        total_w = math.nan if self.total_w is None else self.total_w
        power_kw = sign * total_w / 1000 if abs(total_w) < _MOST_WATTS else None
        if power_kw is None and len(lines_kw) == len(meter.lines):
            power_kw = sum(lines_kw.values())
        # With no neutral a line has no power of its own, and some meters give zero for what they lack.
        if wiring.three_wire or (power_kw and not any(lines_kw.values())):
            lines_kw = {}
        currents_a = {line: abs(amps) for line, amps in by_line(self.currents_a, MOST_AMPS, 1.0).items()}
        sample = make_sample(meter.measures, wiring, power_kw, currents_a, lines_kw)
        if sample is None or not sample.has_sign:
            raise MeterError(
                "gives too few of its powers and currents", "check its wires and its own settings"
            )
        return sample
