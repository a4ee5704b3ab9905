"""One simulated negotiation, from a scenario to a result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from random import Random

import numpy as np

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import DEFAULT_TIMING, Timing
from peakshift.negotiation.methods.own import OwnMethod
from peakshift.site.terms import DEFAULT_MAX_ROUNDS, Method, Mode
from peakshift.study.central import least_cost
from peakshift.study.result import Result
from peakshift.study.scenario import Scenario, ScenarioSource, as_scenario
from peakshift.vectors import Vector
from peakshift_tools.options.run_options import Setup, make_setup
from peakshift_tools.simulation.garbage import rare_collections
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork
from peakshift_tools.simulation.trace import Step, Trace, in_order, in_rounds

_LATEST_CRASH_STEP = 10


@dataclass(frozen=True, eq=False)
class Simulation(Result):
    """A result, with what only a simulator can know."""

    trace: Trace | None = None
    seconds: float = 0.0
    """Of virtual time."""
    message_bytes: int = 0


@dataclass(frozen=True)
class Faults:
    """What goes wrong in a run: the network, crashes and homes that never appear."""

    loss: float
    delay_s: float
    crashes: int
    absent: frozenset[str]

    def timing(self) -> Timing:
        """The agents' defaults, stretched as an organiser would on a network worse than they allow."""
        base = DEFAULT_TIMING
        slow = max(1.0, 5 * self.delay_s / base.resend_s)
        lossy = max(1.0, 0.7 / (1 - self.loss)) ** 2
        return replace(
            base,
            resend_s=base.resend_s * slow,
            heartbeat_s=base.heartbeat_s * slow,
            dead_s=base.dead_s * slow * lossy,
            grace_s=base.grace_s * slow * lossy,
            # An answer may need several hops, each resent several times, and nobody is to blame for that.
            answer_s=base.answer_s * slow * lossy * (1 + 20 * self.loss),
        )


def read_faults(options: Fields, scenario: Scenario) -> Faults:
    ids, absent = set(scenario.ids), options.items("absent")
    for name in absent:
        if name not in ids:
            raise options.error(
                "absent", f"names unknown home {shown(name)}", suggest(str(name), scenario.ids)
            )
    present = len(ids.difference(absent))
    if not present:
        raise options.error("absent", "names every home", "leave at least one present")
    return Faults(
        options.number("loss", 0, least=0, most=0.9),
        options.number("delay_ms", 0, least=0, most=3_600_000) / 1000,
        options.integer("crashes", 0, most=present),
        frozenset(map(str, absent)),
    )


def simulate(
    scenario: ScenarioSource,
    *,
    mode: Mode = "coordinator",
    method: Method | OwnMethod = "admm",
    gap: float | None = None,
    max_rounds: int = DEFAULT_MAX_ROUNDS,
    graph: str | None = None,
    seed: int = 0,
    loss: float = 0.0,
    delay_ms: float = 0.0,
    crashes: int = 0,
    absent: Iterable[str] = (),
    trace: bool = False,
    step_exponent: float | None = None,
    theta: float | None = None,
    rho: float | None = None,
    weight: float | None = None,
    private: bool = False,
) -> Simulation:
    """Negotiate in virtual time. The options are those of `peakshift simulate`. Raises `InputError`."""
    scenario = as_scenario(scenario)
    given = {
        "mode": mode, "method": method, "gap": gap, "max_rounds": max_rounds, "graph": graph, "seed": seed,
        "loss": loss, "delay_ms": delay_ms, "crashes": crashes, "private": private,
        "step_exponent": step_exponent, "theta": theta, "rho": rho, "weight": weight,
        "absent": [absent] if isinstance(absent, str) else list(absent),
    }  # fmt: skip
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    options = Fields(plain, "simulate")
    setup = make_setup(scenario, options)
    faults = read_faults(options, scenario)
    return SimulatedNegotiation(setup, faults, trace=trace).finish()


class SimulatedNegotiation:
    """Runs one neighbourhood under the given faults, until its homes agree or plainly never will.

    It owns the virtual network, the schedule of crashes and the trace. The same seed gives the same run.
    """

    def __init__(self, setup: Setup, faults: Faults, *, trace: bool = False) -> None:
        self._setup = setup
        self._faults = faults
        self._network = VirtualNetwork(setup.seed, loss=faults.loss, delay_s=faults.delay_s)
        if setup.rules.mode == "coordinator" and setup.graph is None and not (faults.loss or faults.delay_s):
            # No home can lose the coordinator, and drawing a graph to fall back on is a sixth of a small run.
            setup = replace(setup, scenario=replace(setup.scenario, links=setup.scenario.links or ()))
        self._street = Neighbourhood(setup, self._network, faults.timing(), self._on_step)
        present = [name for name in setup.scenario.ids if name not in faults.absent]
        self._rows = {name: row for row, name in enumerate(present)}
        self._steps: list[Step] | None = [] if trace else None
        self._step_count = 0
        self._active_at = 0.0
        self._rng = Random(f"crashes {setup.seed}")
        crashing = self._rng.sample(list(self._rows), faults.crashes)
        self._steps_to_crash = {name: self._rng.randint(1, _LATEST_CRASH_STEP) for name in crashing}
        self._returns_due = faults.crashes
        self._street.start_all(faults.absent)
        self._start = [agent.draft for agent in self._street.agents.values()]

    @rare_collections()
    def finish(self, progress: Callable[[float, float | None], None] | None = None) -> Simulation:
        """`progress` is told the rounds so far and the latest gap."""
        street, network, timing = self._street, self._network, self._street.timing
        longest_wait_s = 2 * (timing.dead_s + timing.grace_s)
        # A check takes a few crossings of the graph, during which nobody steps.
        timeout_s = 20 * longest_wait_s + 8 * len(self._rows) * self._faults.delay_s
        most_steps = 4 * len(self._rows) * (self._setup.rules.max_rounds + 100) * (1 + self._faults.crashes)
        while not network.run(network.now + max(0.01, self._faults.delay_s), self._agreed):
            if progress is not None and street.agents:
                checks = next(iter(street.agents.values())).checks
                per_round = len(self._rows) * (2 if self._setup.rules.mode == "gossip" else 1)
                progress(self._step_count / per_round, checks[-1].gap if checks else None)
            if self._steps_to_crash and street.at_rest():  # it was over before their turn came
                for name in list(self._steps_to_crash):
                    self._schedule_crash(name)
            idle_s = network.now - self._active_at
            most_idle_s = longest_wait_s if street.at_rest() else timeout_s
            stuck = idle_s > most_idle_s or self._step_count > most_steps
            if stuck and len(street.agents) == len(self._rows):
                break
        return self._result()

    def _agreed(self) -> bool:
        return not self._returns_due and self._street.shared_agreement() is not None

    def _on_step(self, name: str, plan_kwh: Vector) -> None:
        self._step_count += 1
        self._active_at = self._network.now
        if self._steps is not None:
            draft = self._street.agents[name].draft
            self._steps.append(
                (self._rows[name], Plan(plan_kwh, choices=draft.choices, onward_kwh=draft.onward_kwh))
            )
        if name in self._steps_to_crash:
            self._steps_to_crash[name] -= 1
            if not self._steps_to_crash[name]:
                self._schedule_crash(name)

    def _schedule_crash(self, name: str) -> None:
        """Some come back before their neighbours have noticed, and some after."""
        del self._steps_to_crash[name]
        network = self._network
        network.at(network.now, partial(self._street.crash, name))
        down_s = self._rng.uniform(0.05, 2) * self._street.timing.dead_s
        network.at(network.now + down_s, partial(self._restart, name))

    def _restart(self, name: str) -> None:
        self._returns_due -= 1
        self._active_at = self._network.now
        self._street.start(name)

    def _result(self) -> Simulation:
        street, scenario, rules = self._street, self._setup.scenario, self._setup.rules
        agreement = street.shared_agreement()
        if agreement is None:
            scenario = replace(scenario, warnings=(*scenario.warnings, self._why_no_agreement()))
        rounds = [street.rounds[name] for name in self._rows]
        trace = None
        if self._steps is not None and rules.mode == "gossip":
            trace = in_order(scenario, list(self._rows), self._start, self._steps, 2 * len(self._rows))
        elif self._steps is not None:
            trace = in_rounds(scenario, list(self._rows), self._start, self._steps)
        return Simulation(
            scenario=scenario,
            plans={name: street.agents[name].plan for name in self._rows},
            converged=agreement is not None and agreement.converged,
            mode=rules.mode,
            method=self._setup.method_name,
            rounds=sum(rounds) / len(rounds) if rules.mode == "gossip" else max(rounds),
            messages=self._network.messages,
            gap=None if agreement is None else agreement.gap,
            choice_gap=None if agreement is None else agreement.choice_gap,
            least_cost=least_cost(scenario, self._faults.absent),
            checks=tuple(max(street.agents.values(), key=lambda agent: len(agent.checks)).checks),
            price=None if agreement is None else agreement.price,
            trace=trace,
            seconds=self._network.now,
            message_bytes=self._network.message_bytes,
        )

    def _why_no_agreement(self) -> str:
        if not self._street.at_rest():
            return "the network was too poor for the homes to finish a negotiation"
        groups = {agent.agreement and agent.agreement.id for agent in self._street.agents.values()}
        return (
            f"the homes ended in {len(groups)} groups that cannot reach each other; add links or spare_links"
        )
