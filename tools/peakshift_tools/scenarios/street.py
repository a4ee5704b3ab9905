"""The built-in example: an invented street on a sunny spring day, with every kind of device."""

from collections.abc import Callable
from datetime import datetime, timedelta
from random import Random

import numpy as np

from peakshift.study.scenario import FORMAT
from peakshift.vectors import Vector

Table = dict[str, object]

_MIDNIGHT = datetime.fromisoformat("2026-04-14T00:00:00+02:00")
_FIRST_HOUR = 8
"""The day runs from morning to morning, so that it holds both the sun and the cars' whole night."""

_SHARES = {
    "solar": 0.7,
    "car": 0.6,
    "battery": 0.3,
    "heat pump": 0.4,
    "water heater": 0.3,
    "dishwasher": 0.4,
    "washing machine": 0.25,
    "flexible": 0.2,
    "least power": 0.35,
    "limits": 0.5,
}


def street_document(homes: int = 30, seed: int = 0, slot_minutes: int = 30) -> dict[str, object]:
    """A scenario in which every wish can be met. The first home has everything."""
    rng = Random(seed)
    day = _Day(slot_minutes)
    owners = {
        thing: {0, *rng.sample(range(1, homes), round(share * (homes - 1)))}
        for thing, share in _SHARES.items()
    }
    tables = [
        _home(f"home-{index + 1:02}", {thing for thing in _SHARES if index in owners[thing]}, day, rng)
        for index in range(homes)
    ]
    market = 0.16 + 0.07 * day.bump(19, 2) + 0.04 * day.bump(7.5, 1.5) - 0.04 * day.bump(3, 2)
    tariff = {
        # Congestion adds 0.06 per kWh when the street draws 1.5 kW per home.
        "a": float(f"{0.06 / (1.5 * homes * day.slot_hours) ** 1.5:.4g}"),
        "b": 1.5,
        "c": rounded_list(market - 0.04 * day.bump(13, 2.5)),
        "knee_kwh": max(0.4 * homes, 3) * day.slot_hours,
    }
    return {
        "format": FORMAT,
        "start": _at(_FIRST_HOUR),
        "slot_minutes": slot_minutes,
        "tariff": tariff,
        "assumptions": ["The homes, their devices, the weather and the prices are all invented."],
        "homes": tables,
    }


class _Day:
    def __init__(self, slot_minutes: int) -> None:
        self.slot_hours = slot_minutes / 60
        self.clock = (_FIRST_HOUR + (np.arange(24 * 60 // slot_minutes) + 0.5) * self.slot_hours) % 24

    def bump(self, hour: float, width: float) -> Vector:
        """One at that hour, falling away on both sides."""
        distance = (self.clock - hour + 12) % 24 - 12
        shape: Vector = np.exp(-((distance / width) ** 2) / 2)
        return shape


def _home(name: str, has: set[str], day: _Day, rng: Random) -> Table:
    usual_kw = 0.2 + 0.45 * day.bump(rng.gauss(7.3, 0.4), 0.8) + 0.9 * day.bump(rng.gauss(18.7, 0.7), 1.8)
    noise = np.array([rng.uniform(0.8, 1.2) for _ in day.clock])
    home: Table = {
        "id": name,
        "fixed_kwh": rounded_list(usual_kw * rng.uniform(0.7, 1.4) * noise * day.slot_hours),
    }
    if "solar" in has:
        sun = np.maximum(np.cos((day.clock - rng.gauss(13, 0.4)) / 13.5 * np.pi), 0) ** 2
        home["pv_kwh"] = rounded_list(sun * rng.uniform(3.5, 6) * day.slot_hours)
    if "flexible" in has:
        most_kwh = 0.4 * day.slot_hours
        home |= {"min_kwh": 0, "max_kwh": most_kwh, "energy_kwh": round(rng.uniform(1, 3), 1)}
    if "limits" in has:
        home |= {"import_limit_kw": 11, "export_limit_kw": 6}
    makers: dict[str, Callable[[], Table]] = {
        "car": lambda: _car(rng, least_power="least power" in has),
        "battery": lambda: _battery(rng),
        "heat pump": lambda: _heat_pump(day, rng),
        "water heater": lambda: _water_heater(day, rng),
        "dishwasher": lambda: _appliance(rng.uniform(19, 21.5), 30.5, rng.choice((90, 120)), 0.8),
        "washing machine": lambda: _appliance(rng.uniform(8, 10), 18, rng.choice((75, 100)), 1.0),
    }
    devices = [{"name": thing, **make()} for thing, make in makers.items() if thing in has]
    return home | {"devices": devices} if devices else home


def _car(rng: Random, *, least_power: bool) -> Table:
    car: Table = {
        "kind": "ev",
        "arrive": _at(rng.uniform(16.5, 19.5)),
        "depart": _at(rng.uniform(30.5, 32)),
        "energy_kwh": round(rng.uniform(6, 24), 1),
        "max_kw": 7.4,
    }
    return car | {"min_kw": 1.4} if least_power else car


def _battery(rng: Random) -> Table:
    capacity_kwh = rng.choice((5, 7.5, 10))
    return {
        "kind": "battery",
        "capacity_kwh": capacity_kwh,
        "initial_kwh": capacity_kwh / 5,
        "min_kwh": capacity_kwh / 10,
        "max_kw": capacity_kwh * 2 / 5,
        "efficiency": 0.95,
    }


def _appliance(earliest: float, latest: float, minutes: int, power_kw: float) -> Table:
    window = {"earliest": _at(earliest), "latest": _at(latest)}
    return {"kind": "appliance", **window, "minutes": minutes, "power_kw": power_kw}


def _heat_pump(day: _Day, rng: Random) -> Table:
    outdoor_c = 8 + 5 * np.cos((day.clock - 15) / 12 * np.pi)
    return {
        "kind": "thermal",
        "min_c": 19.5,
        "max_c": 21.5,
        "initial_c": 20.5,
        "outdoor_c": rounded_list(outdoor_c),
        "loss_kw_per_c": round(rng.uniform(0.1, 0.2), 3),
        "capacity_kwh_per_c": round(rng.uniform(5, 9), 1),
        "max_kw": 2.5,
        "cop": rounded_list(2.8 + 0.08 * outdoor_c),
    }


def _water_heater(day: _Day, rng: Random) -> Table:
    use = day.bump(rng.gauss(6.8, 0.2), 0.5) + day.bump(rng.gauss(20.5, 0.8), 0.8)
    return {
        "kind": "thermal",
        "min_c": 50,
        "max_c": 70,
        "initial_c": 60,
        "outdoor_c": 18,
        "loss_kw_per_c": 0.0015,
        "capacity_kwh_per_c": 0.23,
        "max_kw": 2,
        "draw_kwh": rounded_list(use / use.sum() * rng.uniform(3, 5)),
    }


def _at(hour: float) -> str:
    """To the nearest five minutes. Hours past 24 are the next morning's."""
    return (_MIDNIGHT + timedelta(minutes=5 * round(hour * 12))).isoformat()


def rounded_list(values: Vector) -> list[float]:
    rounded: list[float] = values.round(4).tolist()
    return rounded
