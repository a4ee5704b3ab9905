"""What a trial found, as a table for a bug report. It holds no password, card, id, serial or address."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from peakshift_agent.chargers.clock import TOLERANCE_S
from peakshift_agent.chargers.forms import Purpose, Shape, TimeBase
from peakshift_agent.chargers.ladders import ConnectorState, Remedy
from peakshift_agent.chargers.orders import LEAST_A
from peakshift_service.logs import printable
from peakshift_tools.charger_check.trial import ChargerTrial, StepResult

_SLOW_S = 5.0
_PRIVATE = re.compile(
    r"(?<=the card )\S.*(?=; )|(?<=the id )\S.*(?=, and no)|(?<=device at )[^,]+|(?<=address = )\S+"
)
_BY_STATE = {
    ConnectorState.UNAVAILABLE: "was left Unavailable",
    ConnectorState.HELD_BACK: "offered nothing though it had accepted a limit",
    ConnectorState.AT_FALLBACK: "accepted a limit, and kept to its fallback",
    ConnectorState.ASLEEP: "has a car that sleeps in a pause, and had to be woken",
    ConnectorState.OVER_LIMIT: "accepted a limit, and gave more",
    ConnectorState.CANNOT_PAUSE: "gives 6 A at the least, so a pause ends the session",
}
_BY_CHOICE: dict[object, str] = {
    Purpose.STACKED: "follows no TxProfile, so it gets a second default",
    Purpose.MERGED: "follows only one profile",
    TimeBase.SESSION: "is steered with Relative profiles",
    TimeBase.RECEIPT: "is steered with Relative profiles, which it counts from their receipt",
    Shape.PERIODS: "takes no validTo or duration",
    Shape.SINGLE: "takes only one period",
    Shape.MINIMAL: "takes only the plainest profile",
    1: "refuses 0 A, and pauses at 1 A",
    LEAST_A: "refuses any limit under 6 A",
}


def habits(trial: ChargerTrial, seen: Counter[str], slowest_s: float) -> Iterator[str]:
    """Each ends a sentence about the charger. `seen` and `slowest_s` are its link's."""
    station = trial.station
    steering = station.steerings[trial.outlet.connector]
    states = {state for state, _ in steering.needed}
    yield from (text for state, text in _BY_STATE.items() if state in states)
    if steering.remedies.has_lifted_ceiling:
        yield "held a ChargePointMaxProfile of 0 A, which was cleared"
    if trial.lost_session_in_pause and ConnectorState.CANNOT_PAUSE not in states:
        yield "ends the session when it is told 0 A"
    if (ConnectorState.NOT_STARTED, Remedy.CYCLE_AVAILABILITY) in steering.needed:
        yield "would not start again until it was taken out of service and back"
    choices = {choice for form in trial.forms for choice in form}
    yield from (text for choice, text in _BY_CHOICE.items() if choice in choices)
    if abs(ahead_s := station.clock.ahead_s) > TOLERANCE_S:
        size = f"{abs(ahead_s) / 3600:.1f} h" if abs(ahead_s) > 1000 else f"{abs(ahead_s):.0f} s"
        yield f"stamps messages {size} {'ahead' if ahead_s > 0 else 'behind'}: a wrong clock, or local time"
    yield from sorted(station.liberties)
    if seen["ping"] > 1 and not seen["pong"]:
        yield "answers no pings"
    if slowest_s > _SLOW_S:
        yield f"took {slowest_s:.0f} s to answer"
    if seen["unanswered"]:
        yield "left a call unanswered"
    if seen["nonsense"]:
        yield "sent a frame that is broken JSON, or of an unknown type"
    yield from trial.notices


def table(identity: dict[str, object], results: Iterable[StepResult], found: Iterable[str]) -> str:
    keys = ("chargePointVendor", "chargePointModel", "firmwareVersion")
    model = ", ".join(str(identity[key])[:50] for key in keys if key in identity)
    rows = [
        ("check", "result", "detail"),
        ("---", "---", "---"),
        ("charger", "", model or "it did not say what it is"),
        *((each.step, each.verdict, each.detail) for each in results),
        *(("habit", "", f"It {text}") for text in found),
    ]
    return "\n".join(f"| {step:<8} | {verdict:<9} | {_cell(detail)} |" for step, verdict, detail in rows)


def _cell(text: str) -> str:
    return printable(_PRIVATE.sub("(hidden)", text)).replace("|", "\\|")
