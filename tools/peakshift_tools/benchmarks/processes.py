"""What real processes cost, beside processes that only import numpy, aiohttp and msgpack."""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.terms import Rules
from peakshift.study.scenario import Scenario, parse_scenario
from peakshift_tools.benchmarks.measure import (
    BARE_IMPORTS,
    PEAKSHIFT,
    Figure,
    await_signs,
    compile_packages,
    measure_process,
    peak_mib,
    running,
    times_bare_imports,
)
from peakshift_tools.options.run_options import PAPER_HOMES, Setup
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.swarm.layout import lay_out, timing_for

_STREET = 6
_REPEATS = 2

_START_ALL = """
import subprocess, sys
children = [subprocess.Popen(sys.argv[2:]) for _ in range(int(sys.argv[1]))]
sys.exit(any([child.wait() for child in children]))
"""


def run() -> list[Figure]:
    compile_packages()
    return [*([_agent_memory()] if sys.platform == "linux" else []), _default_swarm()]


def agents_peak_mib(scenario: Scenario, rules: Rules | None = None, *, tls: bool = False) -> float:
    """The largest peak of ordinary `peakshift agent` processes with their API on. Linux only.

    Without `rules`, they gossip.
    """
    compile_packages()
    size = len(scenario.homes)
    setup = Setup(scenario, rules or Rules(size, "gossip"), "complete", 0)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        with ExitStack() as sockets:  # freed again, for the agents to bind
            placements = lay_out(setup, Path(folder), timing_for(size), sockets, tls=tls)
        agents = {}
        for placement in placements:
            placement.file.write_text(placement.file.read_text().replace("listen = false", "listen = 0"))
            log = placement.file.with_name("log.txt")
            agent = stack.enter_context(running([*PEAKSHIFT, placement.file.stem, placement.file], log))
            if placement.id != COORDINATOR:
                agents[log] = agent
        for log, agent in agents.items():
            await_signs(agent, log, f": converged among {size} ")
        time.sleep(1)  # saving the agreement counts too
        return max(peak_mib(agent.pid) for agent in agents.values())


def _agent_memory() -> Figure:
    used_mib = agents_peak_mib(parse_scenario(paper_scenario(_STREET, 0)))
    return times_bare_imports("one agent's peak memory in a negotiation", used_mib, 1.3)


def _default_swarm() -> Figure:
    baseline = (sys.executable, "-I", "-S", "-c", _START_ALL, str(PAPER_HOMES), *BARE_IMPORTS)
    # In turns, so that a change in the machine's load falls on both.
    runs = [(measure_process((*PEAKSHIFT, "swarm")), measure_process(baseline)) for _ in range(_REPEATS)]
    swarm, bare = (min(usages, key=lambda usage: usage.wall_s) for usages in zip(*runs, strict=True))
    return Figure(
        f"the default swarm, start to finish, on {os.cpu_count()} cores",
        f"{swarm.wall_s:.1f} s, {swarm.wall_s / bare.wall_s:.2f}× ({swarm.cpu_s:.1f} s of CPU)",
        f"{bare.wall_s:.1f} s for {PAPER_HOMES} bare processes ({bare.cpu_s:.1f} s of CPU)",
        "≤ 2×",
        swarm.wall_s <= 2 * bare.wall_s,
    )
