"""The states of a connector, and what is done about each in which the charger departs from the order.

Such a state has a ladder: remedies from the mildest up, each after a wait. A remedy that does not apply is
skipped. A ladder is climbed once, and begins anew only when the car has charged as told or another comes.
"""

from dataclasses import dataclass
from enum import Enum, auto


class ConnectorState(Enum):
    UNKNOWN = auto()
    FAULTED = auto()
    RESERVED = auto()
    EMPTY = auto()
    ENDED = auto()
    """By a person, so it stays ended."""
    WAITING = auto()
    """A car with no session, for which no power is due."""
    PAUSED = auto()
    CHARGING = auto()
    FULL = auto()

    UNAVAILABLE = auto()
    NOT_STARTED = auto()
    """Power is due, and there is no session."""
    HELD_BACK = auto()
    """The charger offers nothing, though it is told to."""
    AT_FALLBACK = auto()
    """The car draws just the fallback, as it would if the working profile did not apply."""
    ASLEEP = auto()
    """The car has taken nothing since its pause ended."""
    OVER_LIMIT = auto()
    CANNOT_PAUSE = auto()
    """It is told nothing, and the least that it can offer is 6 A."""


class Remedy(Enum):
    START = auto()
    STOP = auto()
    """The session is started again when power is due."""
    STOP_IF_PAUSED = auto()
    STOP_TO_WAKE = auto()
    STOP_LOST_SESSION = auto()
    """A charger may hold on to a session that its status no longer shows."""
    BRIEF_PAUSE = auto()
    MAKE_OPERATIVE = auto()
    CYCLE_AVAILABILITY = auto()
    """Out of service and back, which breaks the pilot as plugging in again would."""
    RESET = auto()
    OTHER_TIMING = auto()
    """Or a new session, if a relative profile lacks the time when this one began."""
    OTHER_PURPOSE = auto()
    OTHER_UNIT = auto()
    LOWER_FALLBACK = auto()
    RESTORE_FORM = auto()
    CLEAR_SESSION_PROFILES = auto()
    """Another system's may outrank the agent's."""
    LIFT_ZERO_CEILING = auto()


@dataclass(frozen=True)
class Ladder:
    rungs: tuple[tuple[float, Remedy], ...]
    """The seconds in this state before each remedy, from the one before."""
    notice: str
    """Ends a sentence about the charger."""
    notice_after_s: float | None
    """In this state. With None, once the last remedy has had time to work."""
    repeat_s: float | None = None
    """Of the first remedy, after the last."""


_R = Remedy
LADDERS = {
    ConnectorState.UNAVAILABLE: Ladder(
        ((0, _R.MAKE_OPERATIVE), (20, _R.MAKE_OPERATIVE), (60, _R.MAKE_OPERATIVE)),
        "is set to Unavailable, and stays so when told to work; unlock it in its app, or restart it",
        notice_after_s=45,
        repeat_s=900,
    ),
    ConnectorState.NOT_STARTED: Ladder(
        (
            *((3, _R.START), (30, _R.START), (15, _R.LIFT_ZERO_CEILING), (15, _R.STOP_LOST_SESSION)),
            *((10, _R.CYCLE_AVAILABILITY), (15, _R.START), (60, _R.RESET), (90, _R.START)),
        ),
        "has a car but has not started; show it a card, or plug in again",
        notice_after_s=60,
        repeat_s=600,
    ),
    ConnectorState.HELD_BACK: Ladder(
        (
            *((20, _R.OTHER_TIMING), (20, _R.LIFT_ZERO_CEILING), (20, _R.CLEAR_SESSION_PROFILES)),
            *((0, _R.OTHER_TIMING), (20, _R.OTHER_TIMING), (20, _R.LIFT_ZERO_CEILING)),
            *((20, _R.OTHER_PURPOSE), (20, _R.RESTORE_FORM)),
            *((20, _R.LIFT_ZERO_CEILING), (180, _R.STOP_TO_WAKE)),
        ),
        "holds back the power that is planned; turn off its own schedule or app, "
        "and clear any ChargePointMaxProfile of 0 A that another system left",
        notice_after_s=60,
    ),
    ConnectorState.AT_FALLBACK: Ladder(
        (
            *((45, _R.OTHER_TIMING), (35, _R.OTHER_TIMING), (35, _R.OTHER_TIMING), (35, _R.OTHER_PURPOSE)),
            (35, _R.RESTORE_FORM),
        ),
        "gives just the safe current, though it is told more; if the car can take more, set the charger's "
        "clock and update its firmware",
        notice_after_s=None,
    ),
    ConnectorState.ASLEEP: Ladder(
        ((75, _R.BRIEF_PAUSE), (60, _R.STOP_TO_WAKE), (75, _R.STOP_TO_WAKE)),
        "offers power that the car does not take, and could not wake it; unless it is full or on its own "
        "timer, the car is asleep, so unlock it or plug in again",
        notice_after_s=None,
    ),
    ConnectorState.OVER_LIMIT: Ladder(
        (
            *((15, _R.OTHER_PURPOSE), (0, _R.CLEAR_SESSION_PROFILES), (30, _R.OTHER_TIMING)),
            *((0, _R.LOWER_FALLBACK), (30, _R.OTHER_PURPOSE), (0, _R.OTHER_UNIT), (30, _R.STOP_IF_PAUSED)),
        ),
        "takes more than it is told; turn off its own schedule or app, and update its firmware",
        notice_after_s=15,
    ),
    ConnectorState.CANNOT_PAUSE: Ladder(
        ((0, _R.STOP), (30, _R.STOP), (60, _R.STOP)),
        "cannot be paused, since it takes no limit under 6 A and keeps its session; update its firmware",
        notice_after_s=45,
    ),
}
