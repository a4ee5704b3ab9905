"""What Home Assistant shows of a home, and the discovery message that tells it so."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import get_args

import msgspec

from peakshift.allocation.view import LimitState
from peakshift.home.devices import daily
from peakshift.home.inputs.wishes import MOST_CAR_KWH
from peakshift.home.records.view import Basis
from peakshift.model.devices import LEAST_C, MOST_C, Battery, Car, Device
from peakshift_agent.mqtt.topics import Topics, level, slug

EXPIRE_S = 100
"""A broker that loses power with the agent sends no last will, so sensors also expire by themselves."""

PRESS = "PRESS"

_SENSORS = ("sensor", "binary_sensor")
_PLATFORMS = (*_SENSORS, "button", "number", "switch", "text")

Config = dict[str, object]


@dataclass(frozen=True)
class Entity:
    """One sensor or control in Home Assistant, before it is tied to a device and its topics."""

    key: str
    """Ends its entity id and its command topic, and names its value in the state message."""
    platform: str
    name: str
    options: Config = field(default_factory=dict)
    has_attributes: bool = False
    wish: str | None = None
    """What a control asks for. Its value goes in the wish's field that is called `key`."""
    wish_field: str | None = None
    """That field, if it has another name."""
    outlives_agent: bool = False
    """Its value is retained, and stays available while the agent is not."""


def _measure(unit: str, device_class: str | None, digits: int) -> Config:
    options: Config = {"unit_of_measurement": unit, "device_class": device_class}
    return {key: value for key, value in options.items() if value} | {"suggested_display_precision": digits}


_HISTORY: Config = {"state_class": "measurement"}
_DIAGNOSTIC: Config = {"entity_category": "diagnostic"}
_TIME: Config = {"device_class": "timestamp"}
# Text, since the `time` platform is recent and one unknown platform voids the whole message.
# The pattern is applied to the state too, which is empty while there is no job.
_CLOCK: Config = {"pattern": "^(([01]?[0-9]|2[0-3]):[0-5][0-9])?$", "max": 5, "icon": "mdi:clock-end"}
_NEED: Config = {"min": 0, "max": MOST_CAR_KWH, "step": 0.1, "mode": "box", "unit_of_measurement": "kWh"}
_PERCENT: Config = {"min": 0, "max": 100, "step": 1, "unit_of_measurement": "%", "icon": "mdi:battery-lock"}
_DEGREES: Config = {
    "min": LEAST_C,
    "max": MOST_C,
    "step": 0.5,
    "mode": "box",
    "unit_of_measurement": "°C",
    "device_class": "temperature",
}
_DATE_AND_TIME: Config = {"pattern": "^([0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2})?)?$", "max": 16}

_POWER = Entity("power_kw", "sensor", "planned power", _measure("kW", "power", 2) | _HISTORY, True)
_RUNNING = Entity("planned_on", "binary_sensor", "planned on", {"icon": "mdi:power"})
_NEXT_START = Entity("next_start", "sensor", "next start", _TIME)
_SHORTFALL = Entity("shortfall_kwh", "sensor", "shortfall", _measure("kWh", "energy", 1))
_SKIP = Entity("skip", "button", "skip", {"icon": "mdi:skip-next"}, wish="skip")
_SUMMARY = Entity("words", "sensor", "summary", {"icon": "mdi:text"})
_CURRENT = Entity("current_a", "sensor", "planned current", _measure("A", "current", 0))
_MODES: Config = {"device_class": "enum", "options": ["follow", "hold", "charge", "discharge"]}
_MODE = Entity("mode", "sensor", "planned mode", _MODES | {"icon": "mdi:home-battery"})
_SAFE_POWER = Entity("fallback_kw", "sensor", "safe power", _measure("kW", "power", 2), outlives_agent=True)
_SAFE_CURRENT = Entity("fallback_a", "sensor", "safe current", _CURRENT.options, True, outlives_agent=True)
_MAY_RUN_ALONE = Entity("may_run_alone", "binary_sensor", "may run alone", outlives_agent=True)

_CONTROLS: dict[str, tuple[Entity, ...]] = {
    "skip": (_SKIP,),
    "unskip": (Entity("unskip", "button", "undo skip", {"icon": "mdi:undo"}, wish="unskip"),),
    "charge": (
        Entity("energy_kwh", "number", "energy needed", _NEED | {"icon": "mdi:ev-station"}, wish="charge"),
        Entity("ready_by", "text", "ready by", _CLOCK, wish="charge"),
    ),
    "run": (
        Entity("ready_by", "text", "ready by", _CLOCK, wish="run"),
        Entity("run", "button", "plan a run", {"icon": "mdi:calendar-plus"}, wish="run"),
    ),
    "start": (Entity("start", "button", "start now", {"icon": "mdi:play"}, wish="start"),),
    "reserve": (
        Entity("reserve_percent", "number", "reserve", _PERCENT, wish="reserve", wish_field="percent"),
    ),
    "comfort": (
        Entity("min_c", "number", "lowest temperature", _DEGREES, wish="comfort"),
        Entity("max_c", "number", "highest temperature", _DEGREES, wish="comfort"),
    ),
    "boost": (Entity("boost", "switch", "boost", {"icon": "mdi:rocket-launch"}, wish="boost"),),
    "away": (Entity("away_until", "text", "away until", _DATE_AND_TIME, wish="away", wish_field="until"),),
    "reset": (Entity("reset", "button", "back to usual", {"icon": "mdi:restore"}, wish="reset"),),
}
"""By the wish that they make."""

_LEVELS = {
    entity.key: entity
    for entity in (
        Entity("temperature_c", "sensor", "planned temperature", _measure("°C", "temperature", 1)),
        Entity("charge_kwh", "sensor", "planned charge", _measure("kWh", "energy_storage", 1)),
    )
}


def followed_key(device: Device) -> str:
    """The key of the entity that this device's blueprint follows, whose attributes say where to answer."""
    if isinstance(device, Battery):
        return _MODE.key
    return _CURRENT.key if isinstance(device, Car) and device.phases else _RUNNING.key


def _of_device(device: Device) -> Iterator[Entity]:
    for entity in (*_by_abilities(device), *_for_hardware(device)):
        yield replace(entity, has_attributes=True) if entity.key == followed_key(device) else entity


def _for_hardware(device: Device) -> tuple[Entity, ...]:
    if isinstance(device, Battery):
        return (_MODE,)
    if isinstance(device, Car):
        return (_SAFE_POWER, _CURRENT, _SAFE_CURRENT) if device.phases else (_SAFE_POWER,)
    return _SAFE_POWER, _MAY_RUN_ALONE


def _by_abilities(device: Device) -> Iterator[Entity]:
    """These follow from what its kind can do, so a new kind has entities without being named here."""
    kind = daily(device)
    yield from (_POWER, _SUMMARY)
    if kind.has_runs:
        yield from (_RUNNING, _NEXT_START)
    yield _SHORTFALL
    if kind.level_name:
        yield _LEVELS[kind.level_name]
    for wish in kind.wishes:
        yield from _CONTROLS[wish]


def _of_home(currency: str) -> tuple[Entity, ...]:
    money = _measure(currency, "monetary" if currency else None, 2)
    price = _measure(currency and f"{currency}/kWh", None, 3) | _HISTORY | {"icon": "mdi:cash"}
    agreement: Config = {"device_class": "enum", "options": list(get_args(Basis)), "icon": "mdi:handshake"}
    return (
        Entity("agreement", "sensor", "agreement", agreement, True),
        _POWER,
        Entity("next_start", "sensor", "next start", _TIME, True),
        Entity("price", "sensor", "price", price, True),
        Entity("market_price", "sensor", "market price", price),
        Entity("bill", "sensor", "bill", money, True),
        Entity("saving", "sensor", "saving", money),
        Entity("shortfall_kwh", "sensor", "shortfall", _SHORTFALL.options, True),
        Entity("problem", "binary_sensor", "problem", _DIAGNOSTIC | {"device_class": "problem"}, True),
        Entity("last_wish", "sensor", "last wish", _DIAGNOSTIC | {"icon": "mdi:message-reply-text"}),
        Entity("opt_out", "switch", "opt out today", {"icon": "mdi:account-off"}, wish="opt_out"),
    )


def _of_street(currency: str) -> tuple[Entity, ...]:
    power = _measure("kW", "power", 1) | _HISTORY
    price = _measure(currency and f"{currency}/kWh", None, 3) | _HISTORY | {"icon": "mdi:cash-plus"}
    states: Config = {"device_class": "enum", "options": list(get_args(LimitState)), "icon": "mdi:fuse"}
    return (
        Entity("street", "sensor", "street", states, True),
        Entity("street_kw", "sensor", "street load", power),
        Entity("limit_kw", "sensor", "street limit", power),
        Entity("fullest_fuse", "sensor", "fullest fuse", _measure("%", None, 0) | _HISTORY, True),
        Entity("month_peak_kw", "sensor", "street peak this month", power),
        Entity("export_price", "sensor", "export price", price),
    )


def entities(
    devices: Iterable[Device], currency: str, *, has_supply: bool = False
) -> Iterator[tuple[str | None, Entity]]:
    """Each entity, after the name of its device. None is the whole home."""
    yield from ((None, entity) for entity in _of_home(currency))
    if has_supply:
        yield from ((None, entity) for entity in _of_street(currency))
    yield from ((device.name, entity) for device in devices for entity in _of_device(device))


def components(found: Iterable[tuple[str | None, Entity]], topics: Topics) -> dict[str, Config]:
    configs = {}
    for device, entity in found:
        component = entity.key if device is None else f"{level(device)}__{entity.key}"
        configs[component] = _config(device, entity, topics) | {"unique_id": f"{topics.node}__{component}"}
    return configs


def _config(device: str | None, entity: Entity, topics: Topics) -> Config:
    """A user's text goes only into `name`, which Home Assistant never renders as a template."""
    name = entity.name if device is None else f"{device} {entity.name}"
    object_id = "_".join(["peakshift", *([] if device is None else [slug(device)]), slug(entity.name)])
    config: Config = {
        "platform": entity.platform,
        "name": name[0].upper() + name[1:],
        # Home Assistant replaced the first of these with the second, and ignores the one it does not know.
        "object_id": object_id,
        "default_entity_id": f"{entity.platform}.{object_id}",
        **entity.options,
    }
    if entity.platform != "button":
        # A null is rendered as None, which these platforms take for "unknown". Only text would show it.
        topic = topics.state(device)
        value = f"value_json.{entity.key}"
        if entity.outlives_agent and device is not None:
            topic = topics.fallback
            value = f"value_json.get('{level(device)}', {{}}).get('{entity.key}')"
        if entity.platform in ("binary_sensor", "switch"):
            value = f"{{true: 'ON', false: 'OFF'}}.get({value})"
        elif entity.platform == "text":
            value += " or ''"
        config |= {"state_topic": topic, "value_template": f"{{{{ {value} }}}}"}
    if entity.outlives_agent:
        config |= {"availability_topic": topics.fallback, "availability_template": "online"} | _DIAGNOSTIC
    elif entity.platform in _SENSORS:
        config["expire_after"] = EXPIRE_S
    if entity.has_attributes and entity.outlives_agent and device is not None:
        config["json_attributes_topic"] = topics.fallback
        config["json_attributes_template"] = f"{{{{ value_json.get('{level(device)}', {{}}) | to_json }}}}"
    elif entity.has_attributes:
        config["json_attributes_topic"] = topics.attributes(device, entity.key)
    if entity.wish:
        config["command_topic"] = topics.command(device, entity.key)
    return config


def discovery_message(configs: Mapping[str, Config], topics: Topics) -> bytes:
    """A component that has only its `platform` is one to remove: leaving it out would not do that."""
    device = {"identifiers": [topics.node], "name": f"Peakshift {topics.home}", "manufacturer": "Peakshift"}
    return msgspec.json.encode(
        {
            "device": device | {"model": "Home agent"},
            "origin": {"name": "Peakshift"},
            "availability_topic": topics.availability,
            "qos": 1,
            "components": configs,
        }
    )


class _Component(msgspec.Struct):
    platform: str


class _Discovery(msgspec.Struct):
    components: dict[str, _Component]


def platforms_in(message: bytes) -> dict[str, str]:
    """The platform of each component in a discovery message of ours. Nothing, if it is not ours."""
    try:
        found = msgspec.json.decode(message, type=_Discovery).components
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return {}
    return {name: each.platform for name, each in found.items() if each.platform in _PLATFORMS}
