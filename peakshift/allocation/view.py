"""How the street's limit stands, as every page, status and topic shows it."""

from typing import Literal

from msgspec import Struct

from peakshift.allocation.meter import POWER_READING, StreetMeter
from peakshift.errors import shown

LimitState = Literal["guarded", "planned", "fallback", "broken"]

WORDS: dict[LimitState, str] = {
    "guarded": "The street's meter is being read, and devices give way when the street nears its limit.",
    "planned": "No member reads the street's meter, so the limit is planned for but not guarded.",
    "fallback": (
        "The street cannot be seen, so devices keep to a small safe share and may take turns. "
        "If that lasts, a car may be ready later than its plan says."
    ),
    "broken": "The street is over its limit. Devices are giving way; switch off what can wait.",
}


class LimitView(Struct, frozen=True, kw_only=True):
    state: LimitState
    words: str
    limit_kw: float | None
    """At present. None if the contract has only a peak charge or a shared meter."""
    street_kw: float | None
    """The street's meter. None while there is no fresh reading."""
    month_peak_kw: float | None
    """The highest slot that the street's meter has shown in this calendar month."""


def reader_label(reader: str) -> str:
    """A contract's `meter_reader`, in a sentence."""
    return "the coordinator" if reader == "coordinator" else f"home {shown(reader)}"


def remedy_for_silence(reader: str, own_meter: StreetMeter | None) -> str:
    """What ends a fallback. Only the member that reads the meter has an `own_meter`, and knows more."""
    if own_meter is None:
        return f"No reading has come from {reader_label(reader)}; check that it runs and can read the meter."
    names = " and ".join(own_meter.readings.awaited)
    need = f"This member needs a reading of {names or 'the meter'} at least once a minute"
    if not names:
        return f"{need}; send it {POWER_READING}, over its API or MQTT."
    return f"{need}; check what sends it."
