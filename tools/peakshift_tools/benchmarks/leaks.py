"""How well a curious coordinator or neighbour can recover a home's plan from what it is sent.

The observer follows the protocol. It simulates a street of its own, learns by least squares which mix of the
messages best gives a plan there, and applies that mix to the real street. A cleverer one may do better.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np

from peakshift.allocation.signal import AllowanceRequest, Envelope, read_news
from peakshift.model.home import Home
from peakshift.negotiation.machine import COORDINATOR, Send
from peakshift.negotiation.masking import masks
from peakshift.negotiation.wire.messages import (
    Call,
    Data,
    Estimate,
    MaskedReport,
    PlanReport,
    PriceUpdate,
    Reply,
    decode,
)
from peakshift.site.terms import Rules
from peakshift.study.scenario import parse_scenario
from peakshift.vectors import Vector
from peakshift_tools.benchmarks.book import AskingStreet, TrustingSigner
from peakshift_tools.benchmarks.measure import Figure
from peakshift_tools.benchmarks.neighbourhoods import car_street
from peakshift_tools.options.run_options import Setup
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork

HOMES = 30
_PAPER = Rules(HOMES, "consensus", "paper", gap=1e-2, max_rounds=100)
_OBSERVERS = (
    ("the coordinator", Rules(HOMES), False),
    ("the coordinator, with private", Rules(HOMES, private=True), False),
    ("one neighbour, in consensus", Rules(HOMES, "consensus"), False),
    ("one neighbour, in gossip", Rules(HOMES, "gossip"), False),
    ("one neighbour, with the paper's method", _PAPER, False),
    ("all of a home's neighbours, in consensus", Rules(HOMES, "consensus"), True),
)


class _Overheard:
    """A simulated street, and every plan, total and estimate that has crossed each of its links."""

    def __init__(self, rules: Rules, homes: int = HOMES) -> None:
        self.scenario = parse_scenario(car_street(homes))
        setup = Setup(self.scenario, replace(rules, size=homes), None, 0)
        self.street = Neighbourhood(setup, VirtualNetwork())
        self.vectors: dict[tuple[str, str], list[Vector]] = defaultdict(list)
        self.street.network.on_send = self._note
        self.street.start_all()
        self.settle()

    def settle(self) -> None:
        network = self.street.network
        if not network.run(network.now + 3600, lambda: self.street.shared_agreement() is not None):
            raise RuntimeError("the simulated homes did not agree")

    def plan_kwh(self, home: str) -> Vector:
        return self.street.agents[home].plan.net_kwh

    def load_kwh(self) -> Vector:
        load: Vector = np.sum([self.plan_kwh(home) for home in self.street.agents], axis=0)
        return load

    def estimates_kwh(self, sender: str, peer: str) -> list[Vector]:
        """Of the average load. ADMM's are prices, which the observer reads back along the tariff's slope."""
        terms, load_kwh, sent = self.street.setup.terms, self.load_kwh(), self.vectors[sender, peer]
        if terms.rules.method != "admm":
            return sent
        price, slope = terms.tariff.price_and_slope(load_kwh)
        return [(load_kwh + (each - price) / slope) / terms.rules.size for each in sent]

    def _note(self, sender: str, send: Send) -> None:
        frame, slots = decode(send.data), self.scenario.grid.slots
        match frame.message if isinstance(frame, Data) else None:
            case (
                PlanReport(plan=data)
                | PriceUpdate(load=data)
                | Estimate(data)
                | Call(data)
                | Reply(bytes(data))
            ):
                self.vectors[sender, send.peer].append(np.frombuffer(data, "<f8"))
            case MaskedReport(words=data):
                words = masks.unpack_words(data[: 8 * slots], slots)
                self.vectors[sender, send.peer].append(masks.to_kwh(words, len(self.scenario.homes)))


def run() -> list[Figure]:
    figures = [_recovery(who, rules, together=together) for who, rules, together in _OBSERVERS]
    return [*figures, *_a_car_arrives(), _a_home_drops_out(), *_requests()]


def _recovery(who: str, rules: Rules, *, together: bool) -> Figure:
    # A generated street follows from its size, so one home more gives the observer other homes to learn on.
    weights = np.linalg.lstsq(*_evidence(_Overheard(rules, HOMES + 1), together=together))[0]
    real = _Overheard(rules)
    clues, truth_kwh = _evidence(real, together=together)
    return _figure(f"a plan, as guessed by {who}", real, clues @ weights - truth_kwh, truth_kwh)


def _evidence(run: _Overheard, *, together: bool) -> tuple[Vector, Vector]:
    """A row of clues for each home and slot, and how far the plan there truly lies from the average."""
    average_kwh = run.load_kwh() / len(run.street.agents)
    clues, truths = [], []
    for home in run.street.agents:
        peers = [peer for sender, peer in run.vectors if sender == home]
        views = [np.array(list(_clues(run, home, peer))).T - average_kwh[:, None] for peer in peers]
        for view in [np.sum(views, axis=0)] if together else views:
            clues.append(view)
            truths.append(run.plan_kwh(home) - average_kwh)
    return np.concatenate(clues), np.concatenate(truths)


def _clues(run: _Overheard, home: str, observer: str) -> Iterator[Vector]:
    """Of what the home sent, and of what a neighbour sent back: the first two, the last two and the mean."""
    directions = [(home, observer)] + [(observer, home)] * (observer != COORDINATOR)
    for direction in directions:
        sent = run.vectors[direction] if observer == COORDINATOR else run.estimates_kwh(*direction)
        yield from (sent[0], sent[:2][-1], sent[-2:][0], sent[-1], np.mean(sent, axis=0))


def _a_car_arrives() -> list[Figure]:
    """Every member sees the agreed total change. The coordinator also sees whose wish it was."""
    run = _Overheard(Rules(HOMES, private=True))
    network = run.street.network
    changes, guesses = [], []
    for home, driver in zip(run.scenario.homes[:10:2], run.scenario.homes[1:10:2], strict=True):
        load_kwh, plan_kwh = run.load_kwh(), run.plan_kwh(home.id)
        network.act(home.id, run.street.agents[home.id].change_home(_with_car_of(home, driver), network.now))
        run.settle()
        changes.append(run.plan_kwh(home.id) - plan_kwh)
        guesses.append(run.load_kwh() - load_kwh)
    change_kwh, guess_kwh = np.array(changes), np.array(guesses)
    needs_kwh = change_kwh.sum(axis=1)
    return [
        _figure(
            "when a car charges, from the change in the total",
            run,
            guess_kwh - change_kwh,
            guess_kwh / HOMES - change_kwh,
        ),
        Figure(
            "how much it needs, from the same",
            f"{np.abs(guess_kwh.sum(axis=1) - needs_kwh).max():.2f} kWh off",
            f"{np.abs(needs_kwh - needs_kwh.mean()).mean():.2f} kWh off by guessing the average",
        ),
    ]


def _with_car_of(home: Home, driver: Home) -> Home:
    """A generated home may move its own use by a fifth, so the rest of its limits is its car."""
    own, other = home.flexible, driver.flexible
    assert own is not None and other is not None
    use_kwh = other.min_kwh / 0.8
    row = {
        "id": home.id,
        "min_kwh": own.min_kwh.tolist(),
        "max_kwh": (own.max_kwh + np.maximum(other.max_kwh - 1.2 * use_kwh, 0)).tolist(),
        "energy_kwh": own.energy_kwh + other.energy_kwh - float(use_kwh.sum()),
    }
    return parse_scenario({**car_street(1), "homes": [row]}).homes[0]


def _a_home_drops_out() -> Figure:
    """The next session starts from the agreed plans, so its first total lacks just that home's."""
    run = _Overheard(Rules(HOMES, private=True))
    street, (stays, leaves, *_) = run.street, run.scenario.ids
    load_kwh, plan_kwh = run.load_kwh(), run.plan_kwh(leaves)
    street.network.act(leaves, street.agents[leaves].leave(street.network.now))
    street.crash(leaves)
    run.vectors.clear()
    street.network.act(stays, street.agents[stays].change_home(street.homes[stays], street.network.now))
    run.settle()
    guess_kwh = load_kwh - run.vectors[COORDINATOR, stays][0] * (HOMES - 1) / HOMES
    what = "the plan of a home that drops out, from the next total"
    return _figure(what, run, guess_kwh - plan_kwh, load_kwh / HOMES - plan_kwh)


def _requests() -> Iterator[Figure]:
    """Every second home's car charges. The reader opens each request, and a relay only sees it pass."""
    for sealed in (False, True):
        street = AskingStreet(HOMES, TrustingSigner() if sealed else None)
        wanted_a = {name: 16.0 * (place % 2) for place, name in enumerate(street.homes)}
        street.settle(wanted_a)
        contents = {
            name: read_news(body, "request", Envelope).content for name, body in street.requests.items()
        }
        usual_bytes = sum(map(len, contents.values())) / HOMES
        right = sum(_shows_a_want(contents[name], usual_bytes) == bool(wanted_a[name]) for name in wanted_a)
        how = "with certificates" if sealed else "without certificates"
        what = f"whether a car wants power, as guessed by a neighbour that relays its request, {how}"
        yield Figure(what, f"{right / HOMES:.0%} right", "50% by guessing")
    assert street.reader.keeper is not None
    opened = street.reader.keeper.book.requests
    wants = sum(any(claim.wanted_a for claim in request.claims) for request in opened)
    named = sum(name.encode() in msgspec.msgpack.encode(opened) for name in street.homes)
    yield Figure(
        "what the reader finds in the requests",
        f"the fuses, current and slack of {wants} of {HOMES // 2} charging cars, and {named} names",
    )


def _shows_a_want(content: bytes, usual_bytes: float) -> bool:
    """By its content, or else by its length."""
    try:
        return bool(msgspec.msgpack.decode(content, type=AllowanceRequest).claims)
    except msgspec.MsgspecError:
        return len(content) > usual_bytes


def _figure(what: str, run: _Overheard, error_kwh: Vector, blind_error_kwh: Vector) -> Figure:
    """Errors are root mean squares over the slots and the homes."""
    hours = run.scenario.grid.slot_hours
    error_kw, blind_kw = (float(np.sqrt(np.mean(each**2))) / hours for each in (error_kwh, blind_error_kwh))
    return Figure(what, f"{error_kw:.2f} kW off", f"{blind_kw:.2f} kW off by guessing the average")
