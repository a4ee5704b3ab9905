"""The owner's view as state and attribute messages."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from msgspec.json import encode

from peakshift.allocation.view import FuseView
from peakshift.home.devices import KINDS
from peakshift.home.inputs.wishes import MOST_CAR_KWH
from peakshift.home.records.view import DeviceView, OwnerView
from peakshift_agent.mqtt.topics import Topics

MOST_ATTRIBUTE_BYTES = 15_000
"""The recorder drops attributes over 16,384 bytes, and counts the name and unit that it adds to ours."""

_MOST_STATE_CHARS = 255
_MOST_SENTENCE_CHARS = 1000


def state_messages(view: OwnerView, last_wish: str | None, topics: Topics) -> dict[str, bytes]:
    """By topic. Values are rounded, so that a message changes only when there is news."""
    slot, hours = view.slot_now, view.slot_minutes / 60
    limit = view.limit
    fuses = limit.fuses if limit else []
    shares = [each.amps / each.limit_amps for each in fuses if each.amps is not None and each.limit_amps]
    coming = next((run for run in view.runs if run.start > view.now), None)
    prices = [
        {"price": _round(price, 5), "estimated": estimated}
        for price, estimated in zip(view.price, view.price_estimated, strict=True)
    ]
    agreement = {
        "homes": view.homes,
        "size": view.size,
        "replanning": view.replanning,
        "planned_at": _iso(view.planned_at),
        "opted_out_until": _iso(view.opted_out_until),
    }
    home = {
        "agreement": view.basis,
        "power_kw": None if slot is None else _round(view.plan_kwh[slot] / hours, 3),
        "next_start": _iso(coming.start if coming else None),
        "price": None if slot is None else prices[slot]["price"],
        "market_price": _price_now(view.market_price, slot),
        "export_price": _price_now(view.export_price, slot),
        "bill": _round(view.bill, 2),
        "saving": _round(view.saving, 2),
        "shortfall_kwh": _shortfall_kwh(view, view.devices),
        "problem": bool(view.warnings or view.shortfalls),
        "last_wish": last_wish and _cut(last_wish, _MOST_STATE_CHARS),
        "opt_out": view.opted_out_until is not None,
        "street": limit and limit.state,
        "street_kw": limit and _round(limit.street_kw, 1),
        "limit_kw": limit and _round(limit.limit_kw, 1),
        "fullest_fuse": round(100 * max(shares)) if shares else None,
        "month_peak_kw": limit and _round(limit.month_peak_kw, 1),
    }
    # Attributes go first, so that an automation which a state triggers finds them up to date.
    messages = {
        topics.attributes(None, "agreement"): encode(agreement),
        topics.attributes(None, "power_kw"): _plan(view, view.plan_kwh),
        topics.attributes(None, "next_start"): encode({"device": coming.device if coming else None}),
        topics.attributes(None, "price"): _bounded("prices", _steps(view, prices)),
        topics.attributes(None, "shortfall_kwh"): _sentences("reasons", view.shortfalls),
        topics.attributes(None, "problem"): _sentences("warnings", [*view.warnings, *view.shortfalls]),
        topics.attributes(None, "bill"): encode({"money": view.money}),
        topics.attributes(None, "street"): encode({"words": limit and limit.words}),
        topics.attributes(None, "fullest_fuse"): _bounded("fuses", [_fuse(each) for each in fuses]),
        topics.state(None): encode(home),
    }
    for device in view.devices:
        messages[topics.attributes(device.name, "power_kw")] = _plan(view, device.plan_kwh)
        messages[topics.state(device.name)] = encode(_device_state(device, view))
    return messages


def _fuse(fuse: FuseView) -> dict[str, object]:
    rounded = {"amps": _round(fuse.amps, 0), "limit_amps": _round(fuse.limit_amps, 1)}
    return {"circuit": fuse.circuit, "line": fuse.line, **rounded, "guarded": fuse.guarded}


def _device_state(device: DeviceView, view: OwnerView) -> dict[str, object]:
    power_kw = _round(device.power_kw, 3)  # to the watt, which also clears the solver's dust
    level = None if device.level is None or view.slot_now is None else _round(device.level[view.slot_now], 1)
    state: dict[str, object] = {"power_kw": power_kw, "shortfall_kwh": _shortfall_kwh(view, [device])}
    kind = KINDS[device.kind]
    if kind.has_runs:
        state["planned_on"] = None if power_kw is None else power_kw > 0
        state["next_start"] = _iso(device.next_start)
    if kind.level_name:
        state[kind.level_name] = level
    if device.energy_kwh is not None:
        state["energy_kwh"] = _round(min(device.energy_kwh, MOST_CAR_KWH), 1)
    if device.phases is not None:
        state["current_a"] = device.current_a
    if device.kind == "battery":
        state["mode"] = device.mode
    state["words"] = _cut(device.words, _MOST_STATE_CHARS) or None
    return state | _control_states(device, kind.wishes)


def _control_states(device: DeviceView, wishes: Sequence[str]) -> dict[str, object]:
    ready_by = {"ready_by": device.ready_by and f"{device.ready_by:%H:%M}"}
    by_wish: dict[str, Mapping[str, object]] = {
        "charge": ready_by,
        "run": ready_by,
        "reserve": {"reserve_percent": _round(device.reserve_percent, 0)},
        "comfort": {"min_c": _round(device.min_c, 1), "max_c": _round(device.max_c, 1)},
        "boost": {"boost": device.boost_until is not None},
        "away": {"away_until": device.away_until and f"{device.away_until:%Y-%m-%d %H:%M}"},
    }
    return {key: value for wish in wishes for key, value in by_wish.get(wish, {}).items()}


def _price_now(prices: Sequence[float], slot: int | None) -> float | None:
    return _round(prices[slot], 5) if prices and slot is not None else None


def _shortfall_kwh(view: OwnerView, devices: Sequence[DeviceView]) -> float | None:
    return None if view.planned_at is None else _round(sum(each.shortfall_kwh for each in devices), 2)


def _plan(view: OwnerView, plan_kwh: Sequence[float]) -> bytes:
    powers = [{"power_kw": _round(kwh * 60 / view.slot_minutes, 3)} for kwh in plan_kwh]
    return _bounded("plan", _steps(view, powers))


def _steps(view: OwnerView, slots: Sequence[Mapping[str, object]]) -> list[object]:
    """From the current slot on, each slot that differs from the one before it."""
    first = view.slot_now or 0
    return [
        {"start": _iso(view.slot_starts[index]), **slots[index]}
        for index in range(first, len(slots))
        if index == first or slots[index] != slots[index - 1]
    ]


def _sentences(key: str, sentences: Sequence[str]) -> bytes:
    return _bounded(key, [_cut(each, _MOST_SENTENCE_CHARS) for each in sentences])


def _bounded(key: str, items: Sequence[object]) -> bytes:
    """As many of the first items as the recorder will take."""
    room = MOST_ATTRIBUTE_BYTES - len(encode({key: [], "truncated": False}))
    count = 0
    while count < len(items) and (room := room - len(encode(items[count])) - 1) >= 0:
        count += 1
    return encode({key: items[:count], "truncated": count < len(items)})


def _round(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits) + 0.0  # never -0.0


def _iso(moment: datetime | None) -> str | None:
    return None if moment is None else moment.isoformat(timespec="seconds")


def _cut(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"
