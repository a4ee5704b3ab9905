"""Homes with devices in cvxpy, in whole vectors as it likes them. Peakshift lays the devices on the grid.

`python -m peakshift_tools.benchmarks.cvxpy_devices SCENARIO.json RESULT.json` finds the equilibrium of a
street with `b = 1`, no contract and nothing that is on or off.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from peakshift.model.devices import Appliance, Battery, Car
from peakshift.model.home import Home
from peakshift.model.parts.battery import battery_part
from peakshift.model.parts.car import car_part
from peakshift.model.parts.runs import appliance_part
from peakshift.model.parts.thermal import thermal_part
from peakshift.study.scenario import load_scenario


def home_writer(home: Home) -> Callable[[], tuple[Any, list[Any]]]:
    """What writes the home down anew at each call, as its net draw and its constraints."""
    cp = importlib.import_module("cvxpy")  # optional, and only partly typed
    grid, flexible = home.grid, home.flexible
    cars = [car_part(one, grid) for one in home.devices if isinstance(one, Car)]
    runs = [appliance_part(one, grid) for one in home.devices if isinstance(one, Appliance)]
    stores = [
        battery_part(one, grid) if isinstance(one, Battery) else thermal_part(one, grid)
        for one in home.devices
        if not isinstance(one, Car | Appliance)
    ]
    boxes = [(flexible.min_kwh, flexible.max_kwh, flexible.energy_kwh)] if flexible else []
    boxes += [(car.least_kwh, car.most_kwh, car.energy_kwh or 0.0) for car in cars]

    def write() -> tuple[Any, list[Any]]:
        net = home.base_kwh
        limits = []
        for least, most, energy in boxes:
            draw = cp.Variable(grid.slots, bounds=[least, most])
            limits.append(cp.sum(draw) == energy)
            net = net + draw
        for appliance in runs:
            blend = cp.Variable(len(appliance.starts), nonneg=True)
            limits.append(cp.sum(blend) == 1)
            net = net + blend @ appliance.profiles_kwh
        for store in stores:
            draw = cp.Variable(grid.slots, bounds=[0, store.most_kwh])
            given = cp.Variable(grid.slots, bounds=[0, -store.least_kwh]) if store.least_kwh.any() else 0
            level = cp.Variable(grid.slots, bounds=[store.low, store.high])
            kept = cp.multiply(store.keep, cp.hstack([store.initial, level[:-1]]))
            limits.append(level == kept + store.drift + cp.multiply(store.gain, draw) - store.drain * given)
            limits.append(level[-1] >= store.final)
            net = net + draw - given
        total = cp.Variable(grid.slots, bounds=list(home.limits_kwh))
        return total, [*limits, total == net]

    return write


def main(scenario_path: Path, result_path: Path) -> None:
    cp = importlib.import_module("cvxpy")
    scenario = load_scenario(scenario_path)
    draws, limits = zip(*(home_writer(home)() for home in scenario.homes), strict=True)
    plans, tariff = cp.vstack(draws), scenario.tariff
    load = cp.sum(plans, axis=0)
    potential = (tariff.a / 2) @ (cp.square(load) + cp.sum(cp.square(plans), axis=0)) + tariff.c @ load
    cp.Problem(cp.Minimize(potential), [each for own in limits for each in own]).solve(solver="CLARABEL")
    result_path.write_bytes(
        msgspec.json.encode({"homes": [{"plan_kwh": row} for row in plans.value.tolist()]})
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
