"""Random trees of circuits with uneven lines, and a judge that shares no code with the product."""

from random import Random

import numpy as np

from tests.helpers.supply_streets import SLOTS, car, street, wash

LINES = ["L1", "L2", "L3"]
KWH_PER_AMP = 0.23 / 2


def share(document, circuit, line, home, device=None):
    """Of a home's own load, or of one of its devices, on one fuse."""
    place = {"circuit": "main", "lines": LINES, **home, **(device or {})}
    lines = place["lines"][: (device or {}).get("phases", 3)]
    parents = {each["name"]: each.get("parent", "main") for each in document["supply"].get("circuits", [])}
    path = [place["circuit"]]
    while path[-1] != "main":
        path.append(parents[path[-1]])
    return (circuit in path and line in lines) / len(lines)


def circuits(document):
    supply = document["supply"]
    return {"main": supply} | {each["name"]: each for each in supply.get("circuits", [])}


def fuse_loads_kwh(document, own_kwh, devices_kwh):
    """By circuit and line. The plans may be numbers or cvxpy's expressions."""
    return {
        (circuit, line): sum(
            share(document, circuit, line, home) * own
            + sum(
                share(document, circuit, line, home, each) * plan
                for each, plan in zip(home.get("devices", []), plans, strict=True)
            )
            for home, own, plans in zip(document["homes"], own_kwh, devices_kwh, strict=True)
        )
        for circuit in circuits(document)
        for line in LINES
    }


def highest_share(document, plans):
    """Of any fuse's limit, in any slot, by the homes' `Plan`s and any declared other load."""
    devices_kwh = [[device.plan_kwh for device in plan.devices] for plan in plans]
    own_kwh = [plan.net_kwh - sum(own) for plan, own in zip(plans, devices_kwh, strict=True)]
    tables = circuits(document)
    return max(
        (np.abs(load).max() / KWH_PER_AMP + tables[name].get("other_amps", 0)) / tables[name]["limit_amps"]
        for (name, _), load in fuse_loads_kwh(document, own_kwh, devices_kwh).items()
    )


def presence(device):
    hours = [int(device[key][11:13]) + 24 * (device[key][8:10] == "13") - 18 for key in ("arrive", "depart")]
    return np.array([hours[0] <= slot / 2 < hours[1] for slot in range(SLOTS)], float)


def least_bill(document):
    """For flexible loads, and cars that stay for whole hours with no least power."""
    import cvxpy as cp

    limits, own_kwh, devices_kwh = [], [], []

    def box(low, high, energy):
        plan = cp.Variable(SLOTS)
        limits.extend([plan >= low, plan <= high, cp.sum(plan) == energy])
        return plan

    for home in document["homes"]:
        flexible = box(0, np.array(home["max_kwh"]), home["energy_kwh"]) if "max_kwh" in home else 0
        own_kwh.append(cp.Constant(np.array(home["fixed_kwh"])) + flexible)
        devices_kwh.append(
            [box(0, each["max_kw"] / 2 * presence(each), each["energy_kwh"]) for each in home["devices"]]
        )
    for (name, _), load in fuse_loads_kwh(document, own_kwh, devices_kwh).items():
        limits.append(load <= circuits(document)[name]["limit_amps"] * KWH_PER_AMP)
    total = sum(own_kwh) + sum(plan for plans in devices_kwh for plan in plans)
    peak_charge = document["supply"].get("peak_price", 0) * 2 * cp.max(total)
    bill = np.array(document["tariff"]["c"]) @ total + peak_charge
    return cp.Problem(cp.Minimize(bill), limits).solve(solver=cp.CLARABEL)


def wired_street(seed, homes=None, *, on_off=False):
    """Each circuit's fuses leave a little more room than an even plan needs, so all needs can be met."""
    rng = Random(seed)
    names = ["main"]
    tree = []
    for number in range(rng.randint(1, 4)):
        tree.append({"name": f"c{number}", "parent": rng.choice(names)})
        names.append(f"c{number}")
    base = rng.uniform(0.15, 0.3)
    prices = [base + 0.08 * np.cos(slot / 5) + rng.uniform(0, 0.03) for slot in range(SLOTS)]
    supply = {"phases": 3, "circuits": tree} | ({"peak_price": 0.3} if rng.random() < 0.25 else {})
    document = street([[] for _ in range(homes or rng.randint(5, 14))], supply, c=prices)
    own_kwh, devices_kwh = [], []
    for home in document["homes"]:
        home["circuit"] = rng.choice(names)
        if rng.random() < 0.7:
            home["lines"] = [rng.choice(["L1", *LINES])]
        home["fixed_kwh"] = [rng.uniform(0.05, 0.4) for _ in range(SLOTS)]
        if rng.random() < 0.6:
            home |= {"min_kwh": [0.0] * SLOTS, "max_kwh": [1.5] * SLOTS, "energy_kwh": rng.uniform(2, 12)}
        for number in range(rng.choice([0, 1, 1, 2])):
            stay = rng.randint(0, 4), rng.randint(11, 15)
            place = {"circuit": rng.choice(names), "lines": rng.sample(LINES, rng.choice([1, 3]))}
            least = {"phases": rng.choice([1, len(place["lines"])])} if on_off else {}
            home["devices"].append(car(rng.uniform(5, 25), *stay, name=f"car{number}", **place, **least))
        own_kwh.append(np.array(home["fixed_kwh"]) + home.get("energy_kwh", 0) / SLOTS)
        devices_kwh.append(
            [each["energy_kwh"] * presence(each) / presence(each).sum() for each in home["devices"]]
        )
        if on_off and rng.random() < 0.4:
            home["devices"].append(wash())
            devices_kwh[-1].append(np.full(SLOTS, 0.1))
    loads_kwh = fuse_loads_kwh(document, own_kwh, devices_kwh)
    for name, table in circuits(document).items():
        even_amps = max(loads_kwh[name, line].max() for line in LINES) / KWH_PER_AMP
        table["limit_amps"] = max(even_amps * rng.choice([1.05, 1.2, 1.5, 4]), 3) + 8 * on_off
    return document
