"""Which charger each of a home's cars uses."""

from dataclasses import dataclass

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.home.config import HomeConfig
from peakshift.model.devices import Car
from peakshift.site.wiring import NO_WIRING, Wiring

_MOST_CONNECTOR = 64


@dataclass(frozen=True)
class Outlet:
    """One connector of an OCPP charger, and the car that is planned on it."""

    device: str
    charge_point: str
    connector: int
    phases: int
    knows_capacity: bool
    """Whether a state of charge in percent is of any use."""
    wiring: Wiring = NO_WIRING


def read_outlets(home: Fields, home_config: HomeConfig) -> tuple[Outlet, ...]:
    """Raises `InputError`."""
    outlets: dict[tuple[str, int], Outlet] = {}
    for table, car in zip(home.tables("devices"), home_config.pattern.devices, strict=True):
        if not isinstance(car, Car):
            continue
        if "charge_point" not in table:
            if "connector" in table:
                raise table.error("charge_point", "is missing, but there is a connector", "add it")
            continue
        name = table.name("charge_point")
        if "/" in name or ":" in name or name != name.strip():
            raise table.error(
                "charge_point",
                f"is {shown(name)}",
                "write only the charger's id, which ends the address that it dials, with no / or :",
            )
        number = table.integer("connector", 1, least=1, most=_MOST_CONNECTOR)
        if other := outlets.get((name, number)):
            raise table.error(
                "charge_point",
                f"is {shown(name)}, whose connector {number} serves {shown(other.device)}",
                "give this car another `connector`, or describe cars that share one as a single car",
            )
        assert car.phases is not None  # a car with a charge point is given a default
        outlets[name, number] = Outlet(car.name, name, number, car.phases, car.pack is not None, car.wiring)
    return tuple(outlets.values())
