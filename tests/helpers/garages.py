"""Small recordings of format 2: flats whose chargers hang from a garage's board."""

from datetime import datetime, timedelta

START = datetime.fromisoformat("2026-01-12T00:00:00+01:00")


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
