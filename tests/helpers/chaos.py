"""Seeded fault schedules on the virtual network, and a judge of what the homes claim along the way."""

from dataclasses import replace
from functools import partial
from random import Random

import networkx as nx
import numpy as np

from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR, DEFAULT_TIMING
from peakshift.study.scenario import parse_scenario
from peakshift_tools.benchmarks.neighbourhoods import car_street
from peakshift_tools.options.run_options import make_setup
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork
from tests.helpers.neighbourhoods import random_neighbourhood

MODES = ("coordinator", "consensus", "gossip")

SHAPES = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda count: nx.star_graph(count - 1),
    "complete": nx.complete_graph,
    "tree": lambda count: nx.random_labeled_tree(count, seed=count),
}


def cars(count, slots=24):
    return car_street(count, slots)


def with_links(document, shape):
    ids = [home["id"] for home in document["homes"]]
    return {**document, "links": [[ids[n], ids[k]] for n, k in SHAPES[shape](len(ids)).edges if n != k]}


def street_of(document, seed=0, *, absent=(), on_step=None, timing=DEFAULT_TIMING, **options):
    setup = make_setup(parse_scenario(document), Fields({"seed": seed, **options}, "test"))
    street = Neighbourhood(setup, VirtualNetwork(seed), timing=timing, on_step=on_step)
    street.start_all(absent)
    return street


def settle(street, within_s=3000):
    """Run until all running homes share one agreement, and return it."""
    network = street.network
    assert network.run(network.now + within_s, lambda: street.shared_agreement() is not None), "no agreement"
    return street.shared_agreement()


def true_gap(document, plans):
    """The largest Nash gap of the box homes present, by bisection on each one's marginal bill."""
    homes = [home for home in document["homes"] if home["id"] in plans]
    q = np.array([plans[home["id"]] for home in homes])
    low, high, energy = _boxes(homes)
    a, b, c = (np.array(document["tariff"][key], float) for key in "abc")
    assert (q >= low - 1e-6).all() and (q <= high + 1e-6).all() and np.abs(q.sum(1) - energy).max() <= 1e-6
    others = q.sum(0) * len(document["homes"]) / len(homes) - q

    def payments(plan):
        return (a * np.maximum(others + plan, 0) ** b + c) * plan

    def marginal(plan):
        load = np.maximum(others + plan, 0)
        return a * load ** (b - 1) * (load + b * plan) + c

    def bisect(rising, under, over):
        for _ in range(45):
            middle = (under + over) / 2
            above = rising(middle) > 0
            under, over = np.where(above, under, middle), np.where(above, middle, over)
        return over

    def plan_at(level):
        return bisect(lambda plan: marginal(plan) - level[:, None], low, high)

    level = bisect(lambda level: plan_at(level).sum(1) - energy, marginal(low).min(1), marginal(high).max(1))
    best = plan_at(level)
    gain = payments(q).sum(1) - payments(best).sum(1) + level * (best.sum(1) - energy)
    return float((gain / np.maximum(np.abs(payments(q)).sum(1), 0.01)).max())


def with_limit(document, seed):
    """The same homes on real prices, under a limit that they can just keep. Every third keeps its `a`."""
    rng = np.random.default_rng(seed)
    low, high, energy = _boxes(document["homes"])
    room = high - low
    even = low + room * ((energy - low.sum(1)) / np.maximum(room.sum(1), 1e-12))[:, None]
    limit_kw = max(even.sum(0).max() * 60 / document["slot_minutes"] * 1.01, 0.1)
    c = rng.choice([0.2, 20]) * (1 + rng.choice([0, 0.3, 1.5]) * rng.uniform(-1, 1, low.shape[1]))
    supply = {"limit_kw": limit_kw}
    if rng.random() < 0.3:
        supply |= {"peak_price": float(np.abs(c).mean() * 5), "peak_paid_kw": limit_kw * rng.choice([0, 0.8])}
    tariff = document["tariff"] if rng.random() < 1 / 3 else {"c": c.tolist()}
    return {**document, "tariff": tariff, "supply": supply}


def _boxes(homes):
    return (np.array([home[key] for home in homes], float) for key in ("min_kwh", "max_kwh", "energy_kwh"))


def audit_supply(document, plans, price, gap):
    """The three conditions of "converged", from their definitions, for box homes under a limit."""
    homes = [home for home in document["homes"] if home["id"] in plans]
    q = np.array([plans[home["id"]] for home in homes])
    load = q.sum(0) * len(document["homes"]) / len(homes)
    tariff, supply = document["tariff"], document["supply"]
    load_kw = load * 60 / document["slot_minutes"]
    assert load_kw.max() <= supply["limit_kw"] + 1e-6, "a broken limit"
    a, b = np.array(tariff.get("a", 0)), np.array(tariff.get("b", 1))
    congestion = a * np.maximum(load, 0) ** b
    surcharge = price - congestion - tariff["c"]
    full_kw = load_kw.max() if "peak_price" in supply else supply["limit_kw"]
    idle = (np.abs(surcharge) > 0.01 * np.abs(price).mean()) & (load_kw < 0.98 * full_kw)
    assert not idle.any(), "a surcharge in a slot with room to spare"
    if _boxes_go_short(homes, q):
        assert surcharge.max() > 4 * np.abs(tariff["c"]).max(), "a shortfall that no limit called for"
        return
    surcharged = {**document, "tariff": {"a": a, "b": b, "c": price - congestion}}
    found = true_gap(surcharged, plans) if a.any() else _gap_at_fixed_price(homes, q, price)
    assert found <= gap, "a false 'converged'"


def _boxes_go_short(homes, q):
    return any(home["energy_kwh"] > plan.sum() + 1e-6 for home, plan in zip(homes, q, strict=True))


def _gap_at_fixed_price(homes, q, price):
    low, high, energy = _boxes(homes)
    order = price.argsort()
    room = (high - low)[:, order]
    cheapest = np.clip((energy - low.sum(1))[:, None] - (room.cumsum(1) - room), 0, room)
    gain = (q - low) @ price - cheapest @ price[order]
    return float((gain / np.maximum(np.abs(q * price).sum(1), 0.01)).max())


def plans_of(street):
    return {name: agent.plan.net_kwh for name, agent in street.agents.items()}


class Auditor:
    """Every published plan must be feasible, and every agreement that reached all its homes true."""

    def __init__(self, street, document):
        self.street, self.document = street, document
        self.claims, self.audited, self.published = {}, set(), {}
        self.watch = street.network.on_call
        street.network.on_call = self.look

    def look(self, name, machine):
        self.watch(name, machine)
        if name == COORDINATOR:
            return
        if machine.plan is not self.published.get(name):
            self.published[name] = machine.plan
            box, plan = self.street.homes[name].box, machine.plan
            if "supply" in self.document:  # a part of the street may have to go short
                box = replace(box, energy_kwh=min(box.energy_kwh, plan.net_kwh.sum()))
            assert box.resume(plan) is not None, f"{name}: infeasible plan"
        agreement = machine.agreement
        if machine.state not in ("converged", "kept", "alone") or not agreement.converged:
            return
        plans = self.claims.setdefault(agreement.id, {})
        assert np.array_equal(plans.setdefault(name, machine.plan.net_kwh), machine.plan.net_kwh)
        assert len(plans) <= agreement.homes, "more homes hold an agreement than made it"
        if len(plans) == agreement.homes and agreement.id not in self.audited:
            self.audited.add(agreement.id)
            gap = self.street.setup.rules.gap
            if "supply" in self.document:
                audit_supply(self.document, plans, agreement.price, gap)
            else:
                assert true_gap(self.document, plans) <= gap, "a false 'converged'"


def run_schedule(seed, *, limit=False, private=False):
    """A minute and a half of faults, then a healed network on which the homes must agree. Replays by seed."""
    rng = Random(seed)
    count = max(rng.randint(2, 9), 3 * private)
    document = cars(count) if seed % 2 else random_neighbourhood(seed, homes=count, wild=False)
    document = with_links(document, rng.choice(list(SHAPES)))
    if limit:
        document = with_limit(document, seed)
    method = "paper" if seed % 7 == 6 and not limit else "admm"
    options = {"gap": 1e-2, "max_rounds": 150} if method == "paper" else {}
    mode = "coordinator" if private else MODES[seed % 3]
    street = street_of(document, seed, mode=mode, method=method, private=private, **options)
    network, auditor = street.network, Auditor(street, document)
    network.loss, network.repeat = rng.choice([0, 0.1, 0.3, 0.5]), rng.choice([0, 0.2])
    network.delay_s = rng.choice([0, 0.02, 0.3, 2])
    everyone = list(network.machines)

    def crash(name, polite):
        if name in network.machines:
            if polite:
                network.act(name, network.machines[name].leave(network.now))
            street.crash(name)

    def revive(name):
        if name not in network.machines:
            street.start(name)

    def split(side):
        network.partition(side, set(everyone) - set(side))

    for _ in range(rng.randint(1, 8)):
        start = rng.choice([0, rng.uniform(0, 0.3), rng.uniform(0, 5), rng.uniform(0, 60)])
        end, name = start + rng.choice([0.01, 3, 30]), rng.choice(everyone)
        match rng.choice(["crash", "crash", "partition", "one-way", "slow"]):
            case "crash":
                network.at(start, partial(crash, name, rng.random() < 0.3))
                network.at(end, partial(revive, name))
            case "partition":
                network.at(start, partial(split, rng.sample(everyone, len(everyone) // 2)))
                network.at(end, network.silent.clear)
            case "one-way":
                network.at(start, partial(network.silent.update, [(name, other) for other in everyone]))
                network.at(end, network.silent.clear)
            case "slow":
                network.at(start, partial(network.slow_s.__setitem__, name, rng.choice([1, 8, 25])))
    network.run(91)
    network.loss = network.repeat = network.delay_s = 0
    network.silent.clear()
    network.slow_s.clear()
    network.run(network.now + 60)  # the slowest old message arrives, and any stale link times out
    agreement = settle(street)
    assert not network.closed, network.closed
    assert agreement.converged or method == "paper"
    assert not _boxes_go_short(
        document["homes"], [street.agents[home["id"]].plan.net_kwh for home in document["homes"]]
    )
    assert agreement.id in auditor.audited or not agreement.converged
    return street
