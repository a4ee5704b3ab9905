"""What an owner can ask for, and how it is read from a document.

Reading checks all that the home's file can tell. What depends on the time is left to `granting`.
"""

from collections.abc import Iterable
from datetime import datetime, time, tzinfo
from typing import get_args

from msgspec import Struct

from peakshift.clock.local import parse_clock
from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily
from peakshift.home.devices.charger import check_need
from peakshift.home.records.entries import Aspect
from peakshift.model.devices import LEAST_C, MOST_C, Car, Device
from peakshift.model.plausible import check_plausible

MOST_CAR_KWH = 1e4
"""Of a car that is `large`."""

When = time | datetime
"""A local time of day means the next such time. A date and time has its zone."""


class _Wish(Struct, frozen=True, tag_field="wish"):
    pass


class ChargeWish(_Wish, frozen=True, tag="charge"):
    device: str
    energy_kwh: float | None = None
    """What the car still needs. None moves only the deadline."""
    ready_by: When | None = None
    at_once: bool = False
    """It is needed now, whatever the price."""


class RunWish(_Wish, frozen=True, tag="run"):
    device: str
    ready_by: When | None = None


class StartWish(_Wish, frozen=True, tag="start"):
    device: str


class SkipWish(_Wish, frozen=True, tag="skip"):
    device: str
    ready_by: When | None = None
    """The deadline that names the job. None means the current or next one, skipped or not."""


class UnskipWish(_Wish, frozen=True, tag="unskip"):
    device: str


class OptOutWish(_Wish, frozen=True, tag="opt_out"):
    until: When = time()


class OptInWish(_Wish, frozen=True, tag="opt_in"):
    pass


class ReserveWish(_Wish, frozen=True, tag="reserve"):
    device: str
    percent: float
    until: When | None = None


class ComfortWish(_Wish, frozen=True, tag="comfort"):
    device: str
    min_c: float | None = None
    max_c: float | None = None
    """An end that is None stays as it is."""
    until: When | None = None


class BoostWish(_Wish, frozen=True, tag="boost"):
    device: str
    until: When | None = None


class AwayWish(_Wish, frozen=True, tag="away"):
    device: str | None
    """None means every device that takes this wish. Likewise in `ResetWish`."""
    until: When


class ResetWish(_Wish, frozen=True, tag="reset"):
    device: str | None = None
    what: Aspect | None = None


Wish = (
    ChargeWish
    | RunWish
    | StartWish
    | SkipWish
    | UnskipWish
    | OptOutWish
    | OptInWish
    | ReserveWish
    | ComfortWish
    | BoostWish
    | AwayWish
    | ResetWish
)

WISHES: dict[str, type[Wish]] = {kind.__struct_config__.tag: kind for kind in get_args(Wish)}


def read_wish(document: object, home_config: HomeConfig) -> Wish:
    """Raises `InputError`."""
    fields = Fields(document, "wish")
    tag = fields.choice("wish", WISHES)
    fields.allow("wish", *WISHES[tag].__struct_fields__)
    until, ready_by = (_read_when(fields, key, home_config.calendar.zone) for key in ("until", "ready_by"))
    if tag == "opt_out":
        return OptOutWish() if until is None else OptOutWish(until)
    if tag == "opt_in":
        return OptInWish()
    able = devices_taking(tag, home_config)
    if tag in ("away", "reset"):
        name = None if able and "device" not in fields else find_device(fields, able).name
        if tag == "reset":
            return ResetWish(name, fields.choice("what", get_args(Aspect)) if "what" in fields else None)
        if until is None:
            raise fields.error(
                "until", "is missing", "add it as the time by which the home should be warm again"
            )
        return AwayWish(name, until)
    device = find_device(fields, able)
    match tag:
        case "charge":
            at_once = fields.flag("at_once")
            needs_energy = "energy_kwh" in fields or not (ready_by is not None or at_once)
            assert isinstance(device, Car)
            return ChargeWish(
                device.name, _read_need(fields, device) if needs_energy else None, ready_by, at_once
            )
        case "run":
            return RunWish(device.name, ready_by)
        case "start":
            return StartWish(device.name)
        case "skip":
            return SkipWish(device.name, ready_by)
        case "unskip":
            return UnskipWish(device.name)
        case "reserve":
            return ReserveWish(device.name, fields.number("percent", least=0, most=100), until)
        case "boost":
            return BoostWish(device.name, until)
    if "min_c" not in fields and "max_c" not in fields:
        raise fields.error("min_c", "is missing", "give min_c, max_c or both, in °C")
    band = {
        key: fields.number(key, least=LEAST_C, most=MOST_C) for key in ("min_c", "max_c") if key in fields
    }
    for key, value in band.items():
        check_plausible(device, key, value, f"{fields.where}: {key}")
    return ComfortWish(device.name, band.get("min_c"), band.get("max_c"), until)


def _read_need(fields: Fields, car: Car) -> float:
    check_need(car, fields.number("energy_kwh", least=0), f"{fields.where}: energy_kwh")
    return fields.number("energy_kwh", most=MOST_CAR_KWH)


def devices_taking(tag: str, home_config: HomeConfig) -> list[Device]:
    return [each for each in home_config.pattern.devices if tag in daily(each).wishes]


def find_device(fields: Fields, devices: Iterable[Device]) -> Device:
    """The named device. The name may be left out where only one device could be meant."""
    able = {device.name: device for device in devices}
    if not able:
        raise fields.error("device", "this home has none that can do that", "add one to the agent's file")
    if "device" not in fields:
        if len(able) > 1:
            raise fields.error("device", "is missing, and several could be meant", suggest("", able))
        return next(iter(able.values()))
    name = fields.text("device")
    if name not in able:
        raise fields.error("device", f"is {shown(name)}, which cannot do that here", suggest(name, able))
    return able[name]


def _read_when(fields: Fields, key: str, zone: tzinfo) -> When | None:
    """A date and time without an offset is local."""
    if key not in fields:
        return None
    found = fields.raw[key]
    if (clock := parse_clock(found)) is not None:
        return clock
    try:
        moment = datetime.fromisoformat(str(found).strip())
    except ValueError:
        raise fields.error(
            key, f"is {shown(found)}, not a time", 'write "07:00" or "2026-01-12T07:00"'
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)
