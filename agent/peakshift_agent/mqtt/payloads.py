"""What arrives on a topic, as the wish or the reading that the owner's API takes."""

import re
from contextlib import suppress

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import decode_text, parse_json
from peakshift.home.records.readings import read_value
from peakshift_agent.mqtt.entities import PRESS, Entity
from peakshift_agent.mqtt.settings import Source

MOST_PAYLOAD_BYTES = 1 << 20
"""Room for the longest forecast."""

_WITH_UNIT = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?) ?([%°A-Za-z]{1,3})")


class FieldMissing(InputError):
    """Many devices send messages of several shapes on one topic, so this need not be a mistake."""


def read_document(payload: bytes, topic: str) -> object:
    return parse_json(_text(payload, topic).encode(), topic)


def control_document(payload: bytes, topic: str, device: str | None, entity: Entity) -> dict[str, object]:
    """What a control asks for. Raises `InputError`."""
    text = _text(payload, topic)
    wish: dict[str, object] = {"wish": entity.wish, "device": device}
    if entity.platform == "switch":
        if text.upper() not in ("ON", "OFF"):
            raise InputError(topic, f"is {shown(text)}", "send ON or OFF")
        if entity.wish == "opt_out":
            return {"wish": "opt_out" if text.upper() == "ON" else "opt_in"}
        return wish if text.upper() == "ON" else wish | {"wish": "reset", "what": entity.wish}
    if entity.platform == "button":
        if text.upper() != PRESS:
            raise InputError(topic, f"is {shown(text)}", f"send {PRESS}")
        return wish
    key = entity.wish_field or entity.key
    if entity.platform == "number":
        with suppress(ValueError):
            return wish | {key: float(text)}
    return wish | {key: text}


def sensor_document(payload: bytes, source: Source) -> dict[str, object]:
    """Raises `InputError`. The value itself is judged by whoever takes the reading."""
    text, unit = _text(payload, source.topic), source.unit
    value: object = text
    if not _says_nothing(text) and (source.path or text[0] in '{["'):
        value = _follow(read_document(payload, source.topic), source)
    if isinstance(value, dict) and "value" in value:
        value, unit = value["value"], str(value.get("unit") or unit)
    if isinstance(value, dict | list):
        raise InputError(source.topic, f"holds {shown(value)}", "name one value in it with `field`")
    if source.true_when and not _says_nothing(value):
        value = str(value).strip().lower() in source.true_when
    elif isinstance(value, str) and (found := _WITH_UNIT.fullmatch(value.strip())):
        value, unit = found.groups()
    return {"name": source.name, "value": value, "unit": unit} | (
        {} if source.device is None else {"device": source.device}
    )


def _says_nothing(value: object) -> bool:
    """Whether this is one of the words by which a sensor says that it does not know."""
    with suppress(InputError):
        return read_value(Fields({"value": value}, "value"), "running") is None
    return False


def _follow(value: object, source: Source) -> object:
    for key in source.path:
        if value is None:
            break
        if isinstance(value, list):
            value = {str(index): item for index, item in enumerate(value)}
        if not isinstance(value, dict) or key not in value:
            there = ", ".join(map(shown, list(value)[:12])) if isinstance(value, dict) else ""
            raise FieldMissing(
                source.topic, f"has no field {shown(key)}", f"correct `field`; there it has {there or 'none'}"
            )
        value = value[key]
    return value


def _text(payload: bytes, topic: str) -> str:
    if len(payload) > MOST_PAYLOAD_BYTES:
        raise InputError(topic, f"has {len(payload):,} bytes", f"send at most {MOST_PAYLOAD_BYTES:,}")
    # Firmware in some other code page must not lose a reading over a name elsewhere in its message.
    return decode_text(payload, topic, errors="replace").strip()
