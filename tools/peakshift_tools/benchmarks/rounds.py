"""Rounds until the agents stop, beside the paper's algorithms, and the size of a message."""

from collections.abc import Sequence
from pathlib import Path

from peakshift.fields import Fields
from peakshift.site.terms import MODES, Mode
from peakshift.study.scenario import Scenario, load_scenario, parse_scenario
from peakshift_tools.benchmarks.measure import Figure
from peakshift_tools.benchmarks.neighbourhoods import car_street
from peakshift_tools.options.run_options import make_setup
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork
from peakshift_tools.simulation.run import Simulation, simulate

MOST_ROUNDS = {"coordinator": 40, "consensus": 300, "gossip": 600}
MOST_ROUNDS_WITH_SUPPLY = {"coordinator": 80, "consensus": 200, "gossip": 400}
PAPER_ROUNDS = {"coordinator": 5000, "consensus": 5000, "gossip": 500}


def run(paths: Sequence[Path] = ()) -> list[Figure]:
    scenarios = {path.stem: load_scenario(path) for path in paths} or {
        "the paper's 50 homes": parse_scenario(paper_scenario()),
        "30 homes with cars": parse_scenario(car_street(30)),
    }
    figures = [_rounds(name, scenario, mode) for name, scenario in scenarios.items() for mode in MODES]
    return [*figures, *map(_shape, ("small-world", "ring", "grid", "complete")), _message_size()]


def _spent(result: Simulation) -> str:
    return f"{result.rounds:,.0f}" if result.converged else f"over {result.rounds:,.0f}"


def _rounds(name: str, scenario: Scenario, mode: Mode) -> Figure:
    ours = simulate(scenario, mode=mode)
    most = (MOST_ROUNDS if scenario.supply is None else MOST_ROUNDS_WITH_SUPPLY)[mode]
    baseline = ""
    if scenario.supply is None:  # the paper's algorithms cannot plan for one
        papers = simulate(scenario, mode=mode, method="paper", max_rounds=PAPER_ROUNDS[mode])
        baseline = f"{_spent(papers)} by the paper's"
    met = ours.converged and ours.rounds <= most
    return Figure(f"rounds, {name}, {mode}", _spent(ours), baseline, f"≤ {most}", met)


def _shape(graph: str) -> Figure:
    scenario = parse_scenario(car_street(90))
    spent = (f"{_spent(simulate(scenario, mode=mode, graph=graph))} {mode}" for mode in MODES[1:])
    return Figure(f"rounds, 90 homes with cars, {graph} graph", ", ".join(spent))


def _message_size() -> Figure:
    scenario = parse_scenario(car_street(12))
    sizes = []
    for mode in MODES:
        network = VirtualNetwork()
        network.on_send = lambda _, send: sizes.append(len(send.data))
        Neighbourhood(make_setup(scenario, Fields({"mode": mode}, "benchmark")), network).start_all()
        network.run(60)
    bare = 3 * 8 * scenario.grid.slots  # the coordinator's load, price and weight
    return Figure(
        f"largest message, {scenario.grid.slots} slots",
        f"{max(sizes)} bytes",
        f"{bare} for the numbers",
        f"≤ {bare + 100}",
        max(sizes) <= bare + 100,
    )
