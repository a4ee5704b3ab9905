"""OCPP-J's frames, read as real chargers write them.

A call about a session that gets an error is sent again and again, and holds up all that follow it. So a call
is refused only if a field that the agent needs is missing or makes no sense.
"""

import json
import math
from typing import NamedTuple

from peakshift_agent.chargers.orders import Payload
from peakshift_agent.chargers.station import ACTIONS

CALL, RESULT, ERROR = 2, 3, 4

_MOST_ID_CHARS = 128
_NEEDED: dict[str, dict[str, type]] = {
    "Authorize": {"idTag": str},
    "StartTransaction": {"connectorId": int, "idTag": str, "meterStart": float, "timestamp": str},
    "StopTransaction": {"transactionId": int, "meterStop": float, "timestamp": str},
    "StatusNotification": {"connectorId": int, "status": str},
    "MeterValues": {"connectorId": int, "meterValue": list},
}


class OcppFrame(NamedTuple):
    kind: int
    call_id: str | int
    action: object
    payload: object


class CallRefusedError(Exception):
    """Its arguments are OCPP's code for the error, and a description."""


def read_frame(text: str) -> OcppFrame | None:
    """None for what is no frame of a known type, which is to be ignored (OCPP-J 1.6, section 4.1.3)."""
    try:
        parts = json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return None
    match parts:
        case [2 | 3 | 4 as kind, str() | int() as call_id, *rest] if len(str(call_id)) <= _MOST_ID_CHARS:
            first, second = (*rest, None, None)[:2]
            return (
                OcppFrame(CALL, call_id, first, second)
                if kind == CALL
                else OcppFrame(int(kind), call_id, None, first)
            )
    return None


def read_call(action: object, payload: object) -> tuple[str, Payload]:
    """With the fields that the action needs, in their types. Raises `CallRefusedError`."""
    if not isinstance(action, str) or action not in ACTIONS:
        raise CallRefusedError("NotImplemented", "This action is not known here.")
    if not isinstance(payload, dict | None):
        raise CallRefusedError("TypeConstraintViolation", "The payload is not an object.")
    call = {key: value for key, value in (payload or {}).items() if value is not None}
    for key, kind in _NEEDED.get(action, {}).items():
        if key not in call:
            raise CallRefusedError("ProtocolError", f"{key} is missing.")
        call[key] = _as(kind, call[key])
        if call[key] is None:
            raise CallRefusedError("TypeConstraintViolation", f"{key} has the wrong type.")
    if action == "MeterValues":
        call["transactionId"] = _as(int, call.get("transactionId")) or 0
        call["meterValue"] = [
            entry
            for entry in call["meterValue"]
            if isinstance(entry, dict) and isinstance(entry.get("sampledValue"), list)
        ]
    return action, call


def _as(kind: type, value: object) -> object:
    """Numbers come as text, and cards' ids as numbers."""
    if kind is list or not isinstance(value, str | int | float):
        return value if kind is list and isinstance(value, list) else None
    if kind is str:
        return str(value)
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() else number if kind is float else None
