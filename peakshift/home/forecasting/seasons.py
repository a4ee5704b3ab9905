"""A usual day's solar output in one month, carried to the others by the sun's path."""

from collections.abc import Iterator
from datetime import datetime, tzinfo
from functools import cache
from importlib.resources import files

import numpy as np

from peakshift.clock.local import edges_s, local_date
from peakshift.clock.profile import lay
from peakshift.grid import TimeGrid
from peakshift.vectors import Vector

_TILT = np.radians(30)
_DIFFUSE = 0.1
"""The sky's light, as a share of the beam."""
_DARKEST = 0.05
_SHORTEST_HOURS = 4.0
"""Near the polar night, a month says too little about the others to be taken at its word."""
_FAR_LINKS = {"Iceland": "Atlantic/Reykjavik", "Atlantic/Jan_Mayen": "America/Scoresbysund"}
"""tzdata links these to cities that share their clocks, but not their sun."""


@cache
def zone_latitude(zone: tzinfo) -> float | None:
    """That of the city which names the time zone, or which it is an alias of. A zone such as UTC has none."""
    places = {row[2]: row[1] for row in _rows("zone.tab")}
    links = {row[2]: row[1] for row in _rows("tzdata.zi") if row[0] == "L"} | _FAR_LINKS
    place = places.get(str(zone)) or places.get(links.get(str(zone), ""))
    return float(place[0] + "1") * (int(place[1:3]) + int(place[3:5]) / 60) if place else None


def _rows(name: str) -> Iterator[list[str]]:
    lines = files("tzdata.zoneinfo").joinpath(name).read_text("utf-8").splitlines()
    return (line.split() for line in lines if line and not line.startswith("#"))


def through_the_seasons(day_kwh: Vector, month: int, latitude: float, grid: TimeGrid, zone: tzinfo) -> Vector:
    """`day_kwh` is by slot of a local day in `month`. Other months' days differ in energy and in length."""
    found_kwh = np.zeros(grid.slots)
    if not day_kwh.any():
        return found_kwh
    yields, hours = _by_month(latitude)
    edges = np.linspace(0, 24, len(day_kwh) + 1)
    so_far_kwh = np.append(0, day_kwh.cumsum())
    middle = float(np.average((edges[:-1] + edges[1:]) / 2, weights=day_kwh))
    dates = [local_date(start_s, zone) for start_s in edges_s(grid)[:-1].tolist()]
    for day in set(dates):
        noon = datetime(day.year, day.month, day.day, 12, tzinfo=zone)
        summer_time = _offset_hours(noon) - _offset_hours(noon.replace(month=month, day=15))
        stated_edges = middle + (edges - summer_time - middle) * hours[month - 1] / hours[day.month - 1]
        moved_kwh = np.diff(np.interp(stated_edges, edges, so_far_kwh))
        moved_kwh *= yields[day.month - 1] / max(yields[month - 1], _DARKEST * yields.max())
        found_kwh += lay(day_kwh if day.month == month else moved_kwh, grid, zone) * [
            each == day for each in dates
        ]
    return found_kwh


def _offset_hours(moment: datetime) -> float:
    offset = moment.utcoffset()
    return offset.total_seconds() / 3600 if offset else 0.0


@cache
def _by_month(latitude: float) -> tuple[Vector, Vector]:
    """In mid-month: a clear day's light on panels that face the equator, and the hours of sun."""
    place = np.radians(latitude)
    days = (np.arange(12)[:, None] + 0.5) * 365 / 12
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (days + 10) / 365)
    hour_angle = np.linspace(-np.pi, np.pi, 288, endpoint=False)
    height, facing = (
        np.sin(angle) * np.sin(declination) + np.cos(angle) * np.cos(declination) * np.cos(hour_angle)
        for angle in (place, place - np.sign(place) * min(_TILT, abs(place)))
    )
    # Meinel's fit of the beam to the air mass.
    beam = np.where(height > 0, 0.7 ** (np.maximum(height, 1e-3) ** -0.678), 0.0)
    yields = (beam * (np.maximum(facing, 0) + _DIFFUSE)).sum(axis=1)
    return yields, np.maximum(24 * (height > 0).mean(axis=1), _SHORTEST_HOURS)
