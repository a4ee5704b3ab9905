"""Small recordings of format 2: flats whose chargers hang from a garage's board."""

import math
from datetime import datetime, timedelta
from random import Random

START = datetime.fromisoformat("2026-01-12T00:00:00+01:00")
LINES = ("L1", "L2", "L3")


def stay(first_hour, last_hour, energy_kwh):
    arrive, depart = ((START + timedelta(hours=hour)).isoformat() for hour in (first_hour, last_hour))
    return {"arrive": arrive, "depart": depart, "energy_kwh": energy_kwh}


def bay(lines, phases, max_kw, stays, circuit="garage"):
    """A charger of 22 kW, whose vehicle has these phases and this power."""
    charger = {
        "kind": "ev",
        "name": "car",
        "circuit": circuit,
        "lines": list(lines),
        "phases": 3,
        "max_kw": 22.08,
    }
    return charger | {"vehicle": {"phases": phases, "max_kw": max_kw}, "stays": stays}


def garage(bays, board_amps, prices=0.3):
    """One day in hours, with a flat for each bay that draws nothing itself."""
    return {
        "format": 2,
        "start": START.isoformat(),
        "timezone": "Europe/Oslo",
        "slot_minutes": 60,
        "days": 1,
        "tariff": {"c": prices},
        "supply": {"limit_amps": 80, "phases": 3, "circuits": [{"name": "garage", "limit_amps": board_amps}]},
        "homes": [{"id": f"flat-{n}", "load_kwh": 0, "devices": [each]} for n, each in enumerate(bays, 1)],
    }


def generated_garage(seed, homes=6, days=1):
    """A random tree of circuits with flats on single lines, and mixed vehicles that need most of the room."""
    rng = Random(seed)
    circuits = []
    for name in ("a", "b", "c")[: rng.randint(1, 3)]:
        parent = rng.choice(["main", *(each["name"] for each in circuits)])
        circuits.append({"name": name, "parent": parent, "limit_amps": rng.choice([25, 32, 40])})
    hours = range(24 * days)
    flats = []
    for number in range(homes):
        turn = rng.randrange(3)
        phases, max_kw = rng.choice([(1, 3.68), (1, 7.36), (1, 7.36), (3, 11.04)])
        stays = []
        for day in range(days):
            arrive, length = 24 * day + rng.uniform(0.5, 9), rng.uniform(5, 14)
            stays.append(
                stay(arrive, arrive + length, round(min(max_kw, 5) * length * rng.uniform(0.15, 0.5), 2))
            )
        car = bay(LINES[turn:] + LINES[:turn], phases, max_kw, stays, rng.choice(circuits)["name"])
        load_kwh = [round(rng.uniform(0.2, 1.6), 3) for _ in hours]
        flats.append(
            {"id": f"flat-{number}", "lines": [LINES[number % 3]], "load_kwh": load_kwh, "devices": [car]}
        )
    phase = rng.uniform(0, 2 * math.pi)
    prices = [
        round(0.3 + 0.15 * math.sin(phase + hour * math.pi / 6) + rng.uniform(0, 0.03), 4) for hour in hours
    ]
    supply = {"limit_amps": rng.choice([40, 50, 63]), "phases": 3, "circuits": circuits}
    return garage([], 32, prices) | {"days": days, "supply": supply, "homes": flats}
