"""How each kind of device behaves from day to day. The rest of `home` knows no kind by name.

`base` says what is asked of every device. `job` and `store` answer most of that, and leave a few questions
to the one file of each kind.
"""

from collections.abc import Iterable
from typing import Any, assert_never, get_args

from peakshift.home.devices.appliance import DailyAppliance
from peakshift.home.devices.battery import DailyBattery
from peakshift.home.devices.car import DailyCar
from peakshift.home.devices.job import JobDevice
from peakshift.home.devices.thermal import DailyThermal
from peakshift.model.devices import Appliance, Battery, Car, Device, Thermal

Kind = DailyCar | DailyBattery | DailyAppliance | DailyThermal

KINDS: dict[str, type[Kind]] = {kind.model.kind: kind for kind in get_args(Kind)}
"""By the `kind` that a file gives."""


def daily(device: Device) -> Kind:
    """The device with its daily behaviour. A model that has none fails type checking here."""
    match device:
        case Car():
            return DailyCar(device)
        case Battery():
            return DailyBattery(device)
        case Appliance():
            return DailyAppliance(device)
        case Thermal():
            return DailyThermal(device)
        case _:
            assert_never(device)


def job_devices(devices: Iterable[Device]) -> list[JobDevice[Any]]:
    return [each for each in map(daily, devices) if isinstance(each, JobDevice)]
