"""The example street with no planning, with each home chasing cheap hours alone, and with Peakshift."""

from random import Random

import numpy as np

from peakshift.model import game
from peakshift.model.home import Home
from peakshift.study.scenario import Scenario, parse_scenario
from peakshift.vectors import Vector
from peakshift_tools import simulate
from peakshift_tools.benchmarks.measure import Figure
from peakshift_tools.scenarios.street import street_document


def run() -> list[Figure]:
    scenario = parse_scenario(street_document())
    return [
        Figure(
            f"the example street: {name}",
            f"peak {load_kwh.max() / scenario.grid.slot_hours:.1f} kW, "
            f"export peak {-load_kwh.min() / scenario.grid.slot_hours:.1f} kW, "
            f"cost {game.total_cost(scenario.tariff, load_kwh):.2f}",
        )
        for name, load_kwh in compare(scenario).items()
    ]


def compare(scenario: Scenario) -> dict[str, Vector]:
    """The total load under each way of planning."""
    unplanned_kwh = scenario.baselines_kwh().sum(axis=0)
    prices = scenario.tariff.price(unplanned_kwh)
    result = simulate(scenario)
    if not result.converged:
        raise RuntimeError("the street did not converge")
    return {
        "no planning": unplanned_kwh,
        "each home chases the cheapest hours": np.sum(
            [_chase(home, prices) for home in scenario.homes], axis=0
        ),
        "Peakshift": result.load_kwh,
    }


def _chase(home: Home, prices: Vector) -> Vector:
    """The cheapest plan at the prices of the unplanned day, as if they would not change."""
    model = home.model()
    flat = np.full_like(prices, 1e-6 * np.abs(prices).mean())
    settled = model.settle(model.minimise(prices, flat), prices, flat, Random(0))
    return model.improve(settled, prices, flat).net_kwh
