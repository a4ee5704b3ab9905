"""What the blueprints need beside the plan: where to answer, and what is safe once the agent is silent."""

from msgspec.json import encode

from peakshift.home.records.view import DeviceView, OwnerView
from peakshift.model.devices import Appliance, Battery, Car, Device, Thermal
from peakshift.model.home import Home
from peakshift_agent.fallbacks import safe_power_kw
from peakshift_agent.mqtt.entities import followed_key
from peakshift_agent.mqtt.topics import Topics, level


def blueprint_messages(view: OwnerView, home: Home, topics: Topics) -> dict[str, bytes]:
    """By topic. That on `topics.fallback` is to be retained."""
    devices = {device.name: device for device in home.devices}
    has_limit = view.limit is not None and view.limit.limit_kw is not None
    fallbacks = {}
    messages = {}
    for shown in view.devices:
        device = devices[shown.name]
        fallback = fallbacks[level(device.name)] = _fallback(device, shown, home, has_limit=has_limit)
        attributes = {"device": device.name, "reading_topic": topics.reading, "wish_topic": topics.wish}
        cooling = {"cooling": device.cooling} if isinstance(device, Thermal) else {}
        messages[topics.attributes(device.name, followed_key(device))] = encode(
            attributes | fallback | cooling
        )
    return messages | {topics.fallback: encode(fallbacks)}


def _fallback(device: Device, view: DeviceView, home: Home, *, has_limit: bool) -> dict[str, object]:
    if isinstance(device, Car):
        power_kw = safe_power_kw(device, view, home)
        return {"fallback_kw": round(power_kw, 3), "fallback_a": device.amperes(power_kw)}
    if isinstance(device, Battery):  # it follows the home's meter, and so takes nothing from the street
        return {}
    # Left to itself, such a device takes its full power or nothing.
    full_kw = device.power_kw if isinstance(device, Appliance) else device.max_kw
    share_kw = view.fallback_kw
    if share_kw is None:  # an appliance has no share of the street's fallback
        share_kw = 0.0 if has_limit else full_kw
    return {"fallback_kw": round(min(share_kw, full_kw), 3), "may_run_alone": share_kw >= full_kw - 1e-3}
