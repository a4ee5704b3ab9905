"""Homes with devices, plain or as awkward as files allow, and plans in the form that `device_check` reads."""

from datetime import datetime, timedelta

import numpy as np

from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.model.home import read_home
from peakshift.study.result import device_document

START = datetime.fromisoformat("2026-04-14T00:00:00+02:00")


def at(hours):
    return (START + timedelta(hours=hours)).isoformat()


def frame(slot_minutes=60):
    return {"start": at(0), "slot_minutes": slot_minutes}


def make(table, slot_minutes=60, slots=24):
    return read_home(Fields({"id": "h", **table}, "home.toml"), TimeGrid(START, slot_minutes, slots))


def answer(plan):
    return {"plan_kwh": plan.net_kwh.tolist(), "devices": [device_document(one) for one in plan.devices]}


def car(**changes):
    usual = {"arrive": at(0), "depart": at(24), "energy_kwh": 20, "max_kw": 7}
    return {"kind": "ev", "name": "car", **usual, **changes}


def battery(**changes):
    usual = {"capacity_kwh": 10, "initial_kwh": 5, "min_kwh": 0, "max_kw": 2, "efficiency": 0.9}
    return {"kind": "battery", "name": "battery", **usual, **changes}


def appliance(**changes):
    usual = {"earliest": at(0), "latest": at(24), "minutes": 60, "power_kw": 2}
    return {"kind": "appliance", "name": "wash", **usual, **changes}


def heater(**changes):
    room = {"min_c": 19, "max_c": 21, "outdoor_c": 5, "loss_kw_per_c": 0.2, "capacity_kwh_per_c": 5}
    return {"kind": "thermal", "name": "heating", **room, "max_kw": 2, "cop": 3, **changes}


def random_home(seed):
    """A home's table, its slot length in minutes and its slot count."""
    rng = np.random.default_rng(seed)
    slot_minutes = int(rng.choice([15, 30, 60, 60, 120]))
    slots, step = 1440 // slot_minutes, slot_minutes / 60
    size = float(rng.choice([0.05, 1, 1, 1, 200]))

    def sometimes(chance, **fields):
        return fields if rng.random() < chance else {}

    def window(opens, closes):
        first = rng.uniform(-2, 20)
        ends = (first, first + rng.uniform(0, 16))
        first, last = np.round(ends) if rng.random() < 0.5 else np.round(np.multiply(ends, 60)) / 60
        return {opens: at(first), closes: at(last)}

    def any_car():
        power = rng.choice([3.7, 7.4, 11]) * size
        least = sometimes(0.5, min_kw=power * rng.choice([0.19, 0.38, 0.8, 1]))
        return {
            "energy_kwh": rng.uniform(0, 35) * size,
            "max_kw": power,
            **window("arrive", "depart"),
            **least,
        }

    def any_battery():
        capacity = rng.uniform(2, 15) * size
        return {
            "capacity_kwh": capacity,
            "initial_kwh": capacity * rng.choice([0, 1, rng.uniform(0, 1.2), rng.random()]),
            "min_kwh": capacity * rng.choice([0, 0.1, 0.3]),
            "max_kw": rng.uniform(0.3, 5) * size,
            "efficiency": rng.choice([0.7, 0.9, 0.95, 0.99, 1]),
            **sometimes(0.3, final_kwh=capacity * rng.uniform(0, 1.1)),
            **sometimes(0.2, not_before=at(rng.uniform(0, 20))),
        }

    def any_appliance():
        return {
            "minutes": int(rng.choice([10, 45, 60, 120, 200])),
            "power_kw": rng.uniform(0.5, 3) * size,
            **window("earliest", "latest"),
            **sometimes(0.1, started=at(rng.uniform(-2, 1))),
        }

    def any_thermal():
        tank = rng.random() < 0.4
        low = 50 if tank else 19
        setback = 3 * (rng.random() < 0.3) * (np.arange(slots) * step < 6)
        return {
            "min_c": (low - setback).tolist(),
            "max_c": low + (20 if tank else int(rng.choice([0, 2, 4]))),
            "initial_c": low + rng.uniform(-2, 6),
            "outdoor_c": (rng.uniform(-10, 22) + 4 * np.sin(np.arange(slots) * step / 4)).tolist(),
            "loss_kw_per_c": (rng.choice([0, 0.002]) if tank else rng.uniform(0.05, 0.3)) * size,
            "capacity_kwh_per_c": (0.23 if tank else rng.choice([0.05, 2, 10])) * size,
            "max_kw": rng.uniform(1, 4) * size,
            "cop": 1 if tank else rng.uniform(2, 4, slots).tolist(),
            "draw_kwh": (tank * 3 * size * rng.random(slots) * (rng.random(slots) < 0.2 * step)).tolist(),
            **sometimes(0.2, final_c=low + rng.uniform(0, 5)),
            **sometimes(0.2, not_before=at(rng.uniform(0, 20))),
        }

    kinds = {"ev": any_car, "battery": any_battery, "appliance": any_appliance, "thermal": any_thermal}
    chosen = rng.choice(list(kinds), rng.integers(0, 6)).tolist()
    sun = np.maximum(np.sin((np.arange(slots) * step - 6) / 12 * np.pi), 0)
    room = rng.random(slots) * step * size
    table = {
        "fixed_kwh": (rng.uniform(0.1, 1.2, slots) * step * size).tolist(),
        "devices": [{"kind": kind, "name": f"{kind} {n}", **kinds[kind]()} for n, kind in enumerate(chosen)],
        **sometimes(0.5, pv_kwh=(sun * rng.uniform(1, 7) * step * size).tolist()),
        **sometimes(0.3, min_kwh=0, max_kwh=room.tolist(), energy_kwh=room.sum() * rng.random()),
        **sometimes(0.5, import_limit_kw=rng.uniform(1, 12) * size),
        **sometimes(0.4, export_limit_kw=rng.choice([0, 2, 4]) * size),
    }
    return table, slot_minutes, slots


def random_prices(seed, slots, size_kwh, *, negative):
    rng = np.random.default_rng([seed, 1])
    wave = np.sin(np.arange(slots) / slots * 2 * np.pi * rng.integers(1, 3) + rng.uniform(0, 6))
    linear = (0.02 if negative else 0.3) + 0.15 * wave + 0.03 * rng.random(slots)
    quadratic = rng.uniform(0.5, 1.5, slots) * 10 ** rng.uniform(-4, -1.5) / size_kwh
    scale = 10.0 ** rng.integers(-6, 7)
    return linear * scale, quadratic * scale


def with_options(table, seed):
    """A random home's table with some of each device's optional rules."""
    rng = np.random.default_rng([seed, 2])

    def some(**options):
        return {key: value for key, value in options.items() if rng.random() < 0.4}

    devices = []
    for device in table["devices"]:
        if device["kind"] == "ev":
            options = some(at_once_kwh=device["energy_kwh"] * rng.random())
            options |= some(phases=int(rng.choice([1, 3]))) if device["max_kw"] > 5 else {}
        elif device["kind"] == "battery":
            options = some(wear_per_kwh=0.03, never_from_grid=True, never_export=True, never_feed_car=True)
            if any(
                "never_from_grid" in other for other in devices
            ):  # the first has the first call on the sun
                options.pop("never_from_grid", None)
        elif device["kind"] == "thermal":
            options = some(on_off=True) or some(min_kw=0.3 * device["max_kw"])
            options |= some(min_run_minutes=int(rng.choice([20, 90]))) if options else {}
            if device["max_c"] > 40:
                options |= some(legionella_c=72) and {
                    "legionella_c": 72,
                    "legionella_by": at(rng.uniform(-2, 28)),
                }
            elif rng.random() < 0.4:
                options |= {"cooling": True, "outdoor_c": (42 - np.array(device["outdoor_c"])).tolist()}
        else:
            options = {}
        devices.append(device | options)
    return table | {"devices": devices} | some(can_curtail=True)
