"""`[placement]`: where the organiser's member list says that this home and its chargers hang."""

from peakshift.fields import Fields
from peakshift.site.wiring import PLACEMENT_FIELDS, Wiring, read_placement


def placed_home(home: Fields, placement: Fields, wiring: Wiring) -> Fields:
    """`[home]` with the organiser's word for whatever it does not say itself. Raises `InputError`."""
    placement.allow(*PLACEMENT_FIELDS, "cars")
    cars = placement.table("cars", optional=True)
    cars.allow(*PLACEMENT_FIELDS)
    for table in (placement, cars):
        read_placement(table, wiring)
    placed = {key: placement.raw[key] for key in PLACEMENT_FIELDS if key in placement} | home.raw
    if "devices" in home:
        tables = [table.raw for table in home.tables("devices")]
        # The lines on one board say nothing of a charger that is on another.
        placed["devices"] = [
            cars.raw | table if table.get("kind") == "ev" and _is_on_same_board(table, cars) else table
            for table in tables
        ]
    return Fields(placed, home.where)


def _is_on_same_board(device: dict[str, object], cars: Fields) -> bool:
    return device.get("circuit") in (None, cars.raw.get("circuit"))
