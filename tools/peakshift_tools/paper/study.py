"""The runs behind the paper's figures, and our numbers beside the paper's."""

from dataclasses import dataclass
from random import Random

import numpy as np

from peakshift.model import game
from peakshift.site.terms import LEAST_GAP, Mode
from peakshift.study.central import solve
from peakshift.study.result import Result
from peakshift.study.scenario import Link, parse_scenario
from peakshift.vectors import Vector
from peakshift_tools.options.run_options import PAPER_HOMES
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.scenarios.graphs import build_links
from peakshift_tools.simulation.run import simulate

SIZES = range(10, 101, 10)
STEADY = 0.01
"""The paper judges by eye when a bill is steady. Here it must stay within this share of its final value."""

_ITERATIONS: dict[Mode, int] = {"coordinator": 40, "consensus": 40, "gossip": 3000}


@dataclass(frozen=True, eq=False)
class Study:
    """All the runs that the figures and the table draw on, for one seed."""

    equilibrium: Result
    links: tuple[Link, ...]
    bills: dict[Mode, Vector]
    """Under each of the paper's algorithms, by iteration and home."""
    watched: list[int]
    """The three homes of Figure 3, drawn at random."""
    by_size: list[Result]

    def steady_after(self, mode: Mode, homes: list[int] | None = None) -> int | None:
        """The iteration from which these homes' bills stay steady, or None if the run ended before."""
        off = np.abs(self.bills[mode] / self.equilibrium.bills - 1)[:, homes or slice(None)]
        first = int(np.flatnonzero(off.max(axis=1) > STEADY).max(initial=-1)) + 1
        return first if first < len(off) else None

    def most_above_least(self) -> str:
        share = max(result.summary()["above_least"] or 0.0 for result in self.by_size)
        return "under 0.0001%" if share < 1e-6 else f"up to {share:.4%}"

    def total_load_bills(self) -> Vector:
        result = self.equilibrium
        return game.total_load_bills(result.scenario.tariff, result.plans_kwh, result.load_kwh)

    def reversed_pair(self) -> tuple[int, int]:
        """The two homes where most clearly the first uses more energy and yet pays less."""
        energy = np.log(self.equilibrium.plans_kwh.sum(axis=1))
        bills = np.log(self.equilibrium.bills)
        margin = np.minimum(energy[:, None] - energy, bills - bills[:, None])
        np.fill_diagonal(margin, -np.inf)
        return divmod(int(margin.argmax()), len(energy))


def run_study(seed: int) -> Study:
    document = paper_scenario(PAPER_HOMES, seed)
    links = build_links(parse_scenario(document).ids, "random", seed)
    scenario = parse_scenario({**document, "links": links})
    bills: dict[Mode, Vector] = {}
    for mode, iterations in _ITERATIONS.items():
        rounds = iterations // PAPER_HOMES + 5 if mode == "gossip" else iterations
        # The gap is out of reach, so that the homes keep stepping for as long as the figure needs.
        run = simulate(
            scenario, mode=mode, method="paper", gap=LEAST_GAP, max_rounds=rounds, seed=seed, trace=True
        )
        assert run.trace is not None
        bills[mode] = (run.trace.by_exchange(iterations) if mode == "gossip" else run.trace).bills
    return Study(
        equilibrium=solve(scenario),
        links=links,
        bills=bills,
        watched=sorted(Random(seed).sample(range(PAPER_HOMES), 3)),
        by_size=[solve(parse_scenario(paper_scenario(size, seed))) for size in SIZES],
    )


def comparison(study: Study) -> str:
    """A Markdown table."""
    result = study.equilibrium
    before, after = (load.max() / load.mean() for load in (result.load_before_kwh, result.load_kwh))
    energy = result.plans_kwh.sum(axis=1)
    pair = list(study.reversed_pair())
    ratios = result.plans_kwh.max(axis=1) / result.plans_kwh.mean(axis=1)

    def steady(mode: Mode) -> str:
        counts = (study.steady_after(mode, study.watched), study.steady_after(mode))
        few, every = (f"over {len(study.bills[mode]) - 1:,}" if n is None else f"{n:,}" for n in counts)
        return f"{few} (all {PAPER_HOMES} homes: {every})"

    def both(values: Vector, digits: int) -> str:
        return " and ".join(f"{value:.{digits}f}" for value in values[pair])

    rows = [
        ("figure", "what", "the paper", "Peakshift"),
        ("---", "---", "---", "---"),
        ("1", "a home's energy, kWh", "10 to 30", f"{energy.min():.1f} to {energy.max():.1f}"),
        ("3", "iterations until steady, Algorithm 1", "about 10", steady("coordinator")),
        ("3", "iterations until steady, Algorithm 2", "about 10", steady("consensus")),
        ("3", "exchanges until steady, Algorithm 3", "about 200", steady("gossip")),
        ("4", "peak-to-average ratio before", "2.3189", f"{before:.4f}"),
        ("4", "peak-to-average ratio after", "1.6161", f"{after:.4f}"),
        ("4", "fall in that ratio", "30.31%", f"{1 - after / before:.2%}"),
        ("5", "the two homes' energy, kWh", "20.63 and 19.99", both(energy, 2)),
        ("5", "their peak-to-average ratios", "1.7863 and 1.9438", both(ratios, 4)),
        ("5", "their bills", "10.56 and 10.66", both(result.bills, 2)),
        (
            "6",
            "equilibrium's cost above the least",
            '"almost the same"',
            study.most_above_least(),
        ),
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
