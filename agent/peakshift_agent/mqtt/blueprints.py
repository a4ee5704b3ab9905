"""What the blueprints need beside the plan: where to answer, and what is safe once the agent is silent."""

from collections.abc import Mapping

from msgspec.json import encode

from peakshift.home.records.setpoint import Setpoint
from peakshift.model.devices import Appliance, Battery, Car, Device, Thermal
from peakshift.model.home import Home
from peakshift_agent.mqtt.entities import followed_key
from peakshift_agent.mqtt.topics import Topics, level


def blueprint_messages(setpoints: Mapping[str, Setpoint], home: Home, topics: Topics) -> dict[str, bytes]:
    """By topic. That on `topics.fallback` is to be retained."""
    fallbacks = {}
    messages = {}
    for device in home.devices:
        fallback = fallbacks[level(device.name)] = _fallback(device, setpoints[device.name])
        attributes = {"device": device.name, "reading_topic": topics.reading, "wish_topic": topics.wish}
        cooling = {"cooling": device.cooling} if isinstance(device, Thermal) else {}
        messages[topics.attributes(device.name, followed_key(device))] = encode(
            attributes | fallback | cooling
        )
    return messages | {topics.fallback: encode(fallbacks)}


def _fallback(device: Device, setpoint: Setpoint) -> dict[str, object]:
    if isinstance(device, Battery):  # it follows the home's meter, and so takes nothing from the street
        return {}
    power = {"fallback_kw": round(setpoint.fallback_kw, 3)}
    if isinstance(device, Car):
        turns = {"turns": setpoint.turns} if setpoint.turns else {}
        return {**power, "fallback_a": setpoint.fallback_a, **turns}
    # Left to itself, such a device takes its full power or nothing.
    full_kw = device.power_kw if isinstance(device, Appliance) else device.max_kw
    return {**power, "may_run_alone": setpoint.fallback_kw >= full_kw - 1e-3}
