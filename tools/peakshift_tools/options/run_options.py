"""What `swarm` and `simulate` share: their flags, and the neighbourhood that those describe."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.model.home import check_method
from peakshift.negotiation.machine import MAX_NEIGHBOURS, Peers
from peakshift.negotiation.methods.own import OwnMethod
from peakshift.site.terms import (
    DEFAULT_GAP,
    DEFAULT_MAX_ROUNDS,
    DEFAULT_SUPPLY_GAP,
    METHODS,
    MODES,
    Rules,
    Terms,
    read_rules,
)
from peakshift.study.scenario import Link, Scenario, load_scenario, parse_scenario
from peakshift_tools.options.method_options import (
    add_parameter_arguments,
    apply_parameters,
    check_weight,
    load_own_method,
    own_method_name,
)
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.scenarios.graphs import KINDS, build_links

PAPER_HOMES = 50


@dataclass(frozen=True, eq=False)
class Setup:
    """One checked run: its scenario and rules, and the graph that follows from them."""

    scenario: Scenario
    rules: Rules
    graph: str | None
    seed: int
    own_method: OwnMethod | None = None
    """It takes the place of the step of the paper's method, which the rules then name."""

    @property
    def method_name(self) -> str:
        return self.rules.method if self.own_method is None else own_method_name(self.own_method)

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.rules, self.scenario.grid, self.scenario.tariff, self.scenario.supply)

    @cached_property
    def links(self) -> tuple[Link, ...]:
        if self.graph is None and self.scenario.links is not None:
            return self.scenario.links
        return build_links(self.scenario.ids, self.graph or KINDS[0], self.seed)

    @cached_property
    def spares(self) -> tuple[Link, ...]:
        regular = set(map(frozenset, self.links))
        return tuple(link for link in self.scenario.spare_links if frozenset(link) not in regular)

    @cached_property
    def peers(self) -> dict[str, Peers]:
        """Each home's own view of the graph."""
        ids, coordinated = self.scenario.ids, self.rules.mode == "coordinator"
        neighbours, spares = _ends(ids, self.links), _ends(ids, self.spares)
        return {name: Peers(tuple(neighbours[name]), tuple(spares[name]), coordinated) for name in ids}


def _ends(ids: list[str], links: Iterable[Link]) -> dict[str, list[str]]:
    ends: dict[str, list[str]] = {name: [] for name in ids}
    for one, other in links:
        ends[one].append(other)
        ends[other].append(one)
    return ends


def add_run_arguments(parser: argparse.ArgumentParser, *, own_methods: bool = False) -> None:
    parser.add_argument(
        "scenario", nargs="?", type=Path, metavar="SCENARIO", help="default: the paper's 50 homes"
    )
    group = parser.add_argument_group("negotiation")
    group.add_argument("--mode", choices=MODES, default=MODES[0], help="default: %(default)s")
    if own_methods:
        group.add_argument(
            "--method",
            default=METHODS[0],
            help=f"{', '.join(METHODS)}, or your own as FILE.py:FUNCTION (default: %(default)s)",
        )
    else:
        group.add_argument("--method", choices=METHODS, default=METHODS[0], help="default: %(default)s")
    group.add_argument(
        "--gap",
        type=float,
        help="stop when no home can save more than this share of its bill "
        f"(default: {DEFAULT_GAP:g}, or {DEFAULT_SUPPLY_GAP:g} with a supply)",
    )
    group.add_argument(
        "--max-rounds", type=int, default=DEFAULT_MAX_ROUNDS, metavar="N", help="default: %(default)s"
    )
    group.add_argument(
        "--graph", choices=KINDS, help="build this graph; default: the scenario's links, or else small-world"
    )
    group.add_argument(
        "--private", action="store_true", help="mask the plans, so that the coordinator learns only their sum"
    )
    group.add_argument("--seed", type=int, default=0, metavar="S", help="default: %(default)s")
    add_parameter_arguments(parser)


def make_setup(scenario: Scenario, options: Fields) -> Setup:
    """Check the options of `add_run_arguments` against a scenario."""
    options.raw = {**options.raw, "size": len(scenario.homes)}
    own_method = load_own_method(options)
    has_supply = scenario.supply is not None
    if own_method is not None:
        if has_supply:
            raise options.error(
                "method",
                "is your own, which is told nothing of a limit, export price or peak charge",
                "use the method admm, or remove `supply` from the scenario",
            )
        options.raw["method"] = "paper"
    rules = apply_parameters(
        read_rules(options, has_supply=has_supply), options, own_method=own_method is not None
    )
    graph = options.choice("graph", KINDS) if "graph" in options else None
    if own_method is None:
        for home in scenario.homes:
            check_method(home, rules.method, scenario.source)
    setup = Setup(scenario, rules, graph, options.integer("seed", 0), own_method)
    if rules.size > MAX_NEIGHBOURS and graph == "complete":
        raise options.error("graph", f"gives each home over {MAX_NEIGHBOURS} neighbours", "choose another")
    for name, peers in setup.peers.items() if rules.size > MAX_NEIGHBOURS else ():
        if len(peers.neighbours) + len(peers.spares) > MAX_NEIGHBOURS:
            raise InputError(
                f"{scenario.source}: links",
                f"give {shown(name)} over {MAX_NEIGHBOURS} neighbours",
                "spread its links out",
            )
    if rules.weight is not None:
        degree = max(len(peers.neighbours) for peers in setup.peers.values())
        warnings = (*scenario.warnings, *check_weight(rules.weight, degree, options))
        setup = replace(setup, scenario=replace(scenario, warnings=warnings))
    return setup


class Flags(Fields):
    """Command-line flags, checked like any other field and named as they were typed."""

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(vars(args), "command line")

    def error(self, key: str, problem: str, fix: str) -> InputError:
        return InputError("--" + key.replace("_", "-"), problem, fix)


def prepare(args: argparse.Namespace) -> Setup:
    flags = Flags(args)
    if args.scenario is None:
        document = paper_scenario(PAPER_HOMES, flags.integer("seed", 0))
        scenario = parse_scenario(document, "the paper's scenario")
    else:
        scenario = load_scenario(args.scenario)
    return make_setup(scenario, flags)
