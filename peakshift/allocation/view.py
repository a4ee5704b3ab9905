"""How the street's limit stands, as every page, status and topic shows it."""

import math
from typing import Literal

from msgspec import Struct

from peakshift.allocation.meter import POWER_READING, StreetMeter
from peakshift.allocation.signal import MeterFault, MeterStatus
from peakshift.errors import shown
from peakshift.site.supply import Supply
from peakshift.site.wiring import MAIN, Line, Wiring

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
_FAULTS: dict[MeterFault, str] = {
    "stuck": "The street's meter is stuck: it did not move when the devices did. Check what sends it.",
    "low": "The street's meter shows less than devices are measured to draw. Check its clamps and unit.",
}
NO_LIMIT = "The street has no limit at this time."
_APART = "Not all homes can be reached to agree; check that their agents run and are linked."


class FuseView(Struct, frozen=True, kw_only=True):
    circuit: str
    line: Line
    limit_amps: float | None
    amps: float | None
    """By its meter or, where only devices hang from it, by theirs."""
    guarded: bool


class LimitView(Struct, frozen=True, kw_only=True):
    state: LimitState
    words: str
    limit_kw: float | None
    """At present. None if the contract has only a peak charge or a shared meter."""
    street_kw: float | None
    """The street's meter. None while there is no fresh reading."""
    month_peak_kw: float | None
    """This calendar month's so far, as the contract counts it."""
    fuses: list[FuseView] = []


def limit_view(
    supply: Supply,
    limit_kw: float,
    status: MeterStatus | None,
    month_peak_kw: float,
    own_meter: StreetMeter | None,
    *,
    falling_back: bool,
) -> LimitView | None:
    """`status` is None while the reader is not heard."""
    reader, wiring = supply.meter_reader, supply.wiring
    has_limit = limit_kw < math.inf or bool(wiring.circuits)
    if not (has_limit or reader):
        return None
    street_kw = status.load_kw if status else None
    state: LimitState = "planned"
    if status and status.over_limit:
        state = "broken"
    elif street_kw is not None:
        state = "guarded"
    elif has_limit and (falling_back or reader):
        state = "fallback"
    words = WORDS[state] if has_limit else NO_LIMIT
    fuses = _fuse_views(wiring, limit_kw, status)
    over = [
        f"{each.circuit} {each.line}" for each in fuses if (each.amps or 0) > (each.limit_amps or math.inf)
    ]
    if state == "broken" and over:
        words = words.replace("its limit", f"its limit on {', '.join(over)}")
    if status and status.fault:
        words += " " + _FAULTS[status.fault]
    elif state == "fallback":
        words += " " + (remedy_for_silence(reader, own_meter) if reader else _APART)
    return LimitView(
        state=state,
        words=words,
        limit_kw=limit_kw if limit_kw < math.inf else None,
        street_kw=street_kw,
        month_peak_kw=month_peak_kw if month_peak_kw > 0 else None,
        fuses=fuses,
    )


def _fuse_views(wiring: Wiring, limit_kw: float, status: MeterStatus | None) -> list[FuseView]:
    limits_a = {each.name: each.limit_amps for each in wiring.circuits}
    if limit_kw < math.inf:
        limits_a[MAIN] = round(limit_kw / wiring.kw_per_amp(wiring.phases or 3), 3)
    known = status.fuses if status and len(status.fuses) == len(wiring.fuses) else None
    return [
        FuseView(circuit=circuit, line=line, limit_amps=limits_a.get(circuit), amps=amps, guarded=guarded)
        for (circuit, line), (amps, guarded) in zip(
            wiring.fuses, known or [(None, False)] * len(wiring.fuses), strict=True
        )
    ]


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
        return f"{need}; check its [[meters]], or send it {POWER_READING} over its API or MQTT."
    return f"{need}; check what sends it."
