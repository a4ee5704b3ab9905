"""What real processes cost, beside processes that only import numpy, aiohttp and msgpack."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.terms import Rules
from peakshift.study.scenario import Scenario, parse_scenario
from peakshift_tools.benchmarks.measure import (
    BARE_IMPORTS,
    PEAKSHIFT,
    Figure,
    bare_imports,
    environment,
    measure_process,
    peak_mib,
)
from peakshift_tools.options.run_options import PAPER_HOMES, Setup
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.swarm.layout import lay_out, timing_for

_PACKAGES = ("peakshift", "peakshift_service", "peakshift_agent", "peakshift_coordinator", "peakshift_tools")
_STREET = 6
_REPEATS = 2
_PATIENCE_S = 300

_START_ALL = """
import subprocess, sys
children = [subprocess.Popen(sys.argv[2:]) for _ in range(int(sys.argv[1]))]
sys.exit(any([child.wait() for child in children]))
"""


def run() -> list[Figure]:
    _compile()
    return [*([_agent_memory()] if sys.platform == "linux" else []), _default_swarm()]


def _compile() -> None:
    """An installation has its bytecode, as the baseline's libraries do. A checkout may not."""
    for name in _PACKAGES:
        if (spec := find_spec(name)) and spec.origin:
            compileall.compile_dir(Path(spec.origin).parent, quiet=2)


def agents_peak_mib(scenario: Scenario, rules: Rules | None = None, *, tls: bool = False) -> float:
    """The largest peak of ordinary `peakshift agent` processes with their API on. Linux only.

    Without `rules`, they gossip.
    """
    _compile()
    size = len(scenario.homes)
    setup = Setup(scenario, rules or Rules(size, "gossip"), "complete", 0)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        with ExitStack() as sockets:  # freed again, for the agents to bind
            placements = lay_out(setup, Path(folder), timing_for(size), sockets, tls=tls)
        agents = {}
        for placement in placements:
            placement.file.write_text(placement.file.read_text().replace("listen = false", "listen = 0"))
            log = stack.enter_context(placement.file.with_name("log.txt").open("wb"))
            agent = subprocess.Popen(
                [*PEAKSHIFT, placement.file.stem, str(placement.file)], stderr=log, env=environment()
            )
            stack.enter_context(agent)
            stack.callback(agent.kill)
            if placement.id != COORDINATOR:
                agents[placement.file.with_name("log.txt")] = agent
        _await_agreement(list(agents.values()), list(agents))
        return max(peak_mib(agent.pid) for agent in agents.values())


def _agent_memory() -> Figure:
    used_mib = agents_peak_mib(parse_scenario(paper_scenario(_STREET, 0)))
    bare_mib = bare_imports().peak_mib
    return Figure(
        "one agent's peak memory in a negotiation",
        f"{used_mib:.1f} MiB, {used_mib / bare_mib:.2f}×",
        f"{bare_mib:.1f} MiB for the bare imports",
        "≤ 1.3×",
        used_mib <= 1.3 * bare_mib,
    )


def _await_agreement(agents: Sequence[subprocess.Popen[bytes]], logs: list[Path]) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not all(f": converged among {len(agents)} " in log.read_text() for log in logs):
        if time.monotonic() > deadline or any(agent.poll() is not None for agent in agents):
            raise RuntimeError("the agents did not agree:\n" + "".join(log.read_text() for log in logs))
        time.sleep(0.2)
    time.sleep(1)  # saving the agreement counts too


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
