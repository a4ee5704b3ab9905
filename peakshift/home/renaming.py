"""Tells a renamed device from a new one, so that it does not do its job again."""

import zlib
from collections.abc import Callable

from msgspec import Struct

from peakshift.home.config import HomeConfig
from peakshift.model.devices import Device


class DeviceIdentity(Struct, frozen=True, array_like=True):
    """What is known of a device besides its name."""

    kind: str
    connector: str | None
    ratings: int = 0
    """A checksum of its plain numbers, such as its power."""


def identities(home_config: HomeConfig) -> dict[str, DeviceIdentity]:
    return {
        device.name: DeviceIdentity(device.kind, home_config.connectors.get(device.name), _ratings(device))
        for device in home_config.pattern.devices
    }


def _ratings(device: Device) -> int:
    numbers = {
        key: float(value) for key, value in vars(device).items() if type(value) in (int, float) and value
    }
    return zlib.crc32(repr(sorted(numbers.items())).encode())


def new_names(before: dict[str, DeviceIdentity], after: dict[str, DeviceIdentity]) -> dict[str, str]:
    """By its old name, each device that kept its connector, or is the only one like it to go and come.

    Alike are first those of a kind with the same ratings, and then all of a kind.
    Cars on two different connectors are two bays.
    """
    gone = {name: each for name, each in before.items() if name not in after}
    come = {name: each for name, each in after.items() if name not in before}
    by_connector = {each.connector: name for name, each in come.items() if each.connector}
    found = {
        name: by_connector[each.connector] for name, each in gone.items() if each.connector in by_connector
    }
    traits: list[Callable[[DeviceIdentity], object]] = [lambda it: (it.kind, it.ratings), lambda it: it.kind]
    for trait in traits:
        for value in {trait(each) for each in gone.values()}:
            old = [name for name, each in gone.items() if trait(each) == value and name not in found]
            new = [name for name, each in come.items() if trait(each) == value and name not in found.values()]
            if len(old) == len(new) == 1 and not (gone[old[0]].connector and come[new[0]].connector):
                found[old[0]] = new[0]
    return found
