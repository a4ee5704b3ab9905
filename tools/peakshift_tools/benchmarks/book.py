"""How soon a cut leaves the reader of a large garage, and what its bulletins give away."""

import time
from itertools import count
from pathlib import Path
from random import Random
from statistics import median

from peakshift.allocation.claims import TOTAL, Claim, Rank
from peakshift.allocation.samples import CircuitSample
from peakshift.allocation.signal import Outgoing
from peakshift.allocation.watch import StreetWatch
from peakshift.clock.trust import EARLIEST_S, Moment
from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR, DEFAULT_TIMING
from peakshift.negotiation.masking.keys import KeySigner
from peakshift.negotiation.wire.greeting import Bulletin
from peakshift.site.calendar import read_calendar
from peakshift.site.wiring import LINES, MAIN
from peakshift_tools.benchmarks.measure import Figure

DEVICES = 200
_TARGET_S = 0.2
_KW_PER_AMP = 0.69
_WEIGHTS = {TOTAL: _KW_PER_AMP} | {f"{circuit} {line}": 1.0 for circuit in (MAIN, "garage") for line in LINES}


class AskingStreet:
    """A coordinator that keeps the book, and homes with a charger each that are linked to it."""

    def __init__(self, homes: int, signer: KeySigner | None = None) -> None:
        self.limit_a = 20 * homes
        supply = {"limit_amps": self.limit_a, "phases": 3, "meter_reader": "coordinator"}
        community = {
            "size": homes,
            "timezone": "UTC",
            "slot_minutes": 30,
            "tariff": {"c": 0.2},
            "supply": supply | {"circuits": [{"name": "garage", "limit_amps": self.limit_a}]},
        }
        calendar = read_calendar(Fields(community, "the benchmark"), Path())
        self.watches: dict[str, StreetWatch] = {}
        for seed, name in enumerate([COORDINATOR, *(f"flat-{number}" for number in range(homes))]):
            watch = StreetWatch.of(name, calendar, DEFAULT_TIMING, rng=Random(seed), signer=signer)
            assert watch is not None
            self.watches[name] = watch
        self.reader = self.watches[COORDINATOR]
        self.homes = [name for name in self.watches if name != COORDINATOR]
        self.requests: dict[str, dict[str, object]] = {}
        """Each home's latest, as it crossed its link."""
        self.now_s = 0.0
        for watch in self.watches.values():
            watch.tick(self.moment)

    @property
    def moment(self) -> Moment:
        return Moment(EARLIEST_S + self.now_s, self.now_s)

    def allowed_a(self, name: str) -> float:
        return self.watches[name].lease.allowances.get(0, (0.0, ""))[0]

    def ask(self, name: str, wanted_a: float, slack_s: float) -> None:
        amps = self.allowed_a(name)
        claim = Claim(
            0, _WEIGHTS, Rank.CAR, wanted_a, 6, True, slack_s, told_a=amps, held_a=amps, drawn_a=amps
        )
        claims = [claim] if wanted_a or amps else []
        self.carry(name, self.watches[name].ask(claims, {}, self.moment, has_devices=True, generates=False))

    def read(self, other_a: float) -> list[Outgoing]:
        amps = other_a + sum(map(self.allowed_a, self.homes))
        return self.reader.take_sample(
            MAIN, CircuitSample(MAIN, amps * _KW_PER_AMP, (amps,) * 3), self.moment
        )

    def carry(self, sender: str, outgoing: list[Outgoing]) -> None:
        for each in outgoing:
            if "request" in each.body:
                self.requests[sender] = each.body
            peers = self.homes if sender == COORDINATOR else [COORDINATOR]
            for peer in peers if each.to is None else [each.to]:
                if peer != each.came_from:
                    self.carry(peer, self.watches[peer].hear(sender, each.body, self.moment))

    def settle(self, wanted_a: dict[str, float]) -> None:
        for _ in range(16):
            self.now_s += 15
            self.carry(COORDINATOR, self.read(0.0))
            for name, place in zip(self.homes, count(), strict=False):
                self.ask(name, wanted_a[name], 60.0 * place)
            self.carry(COORDINATOR, self.reader.tick(self.moment))


class TrustingSigner:
    """Stands in for certificates, which are checked once and have no part in what is measured."""

    def sign(self, key: bytes) -> tuple[bytes, bytes]:
        return b"certificate", b"signature"

    def check(self, cards: object) -> None: ...

    def check_member(self, card: object) -> None: ...


def run() -> list[Figure]:
    street = AskingStreet(DEVICES, TrustingSigner())
    took_s = []
    for _ in range(3):
        street.settle(dict.fromkeys(street.homes, 16.0))
        before_a = sum(map(street.allowed_a, street.homes))
        street.now_s += 1
        began_s = time.process_time()
        outgoing = street.read(0.9 * street.limit_a)
        for each in outgoing:
            Bulletin(each.body).encode()
        took_s.append(time.process_time() - began_s)
        street.carry(COORDINATOR, outgoing)
        if not sum(map(street.allowed_a, street.homes)) <= 0.1 * street.limit_a < before_a:
            raise RuntimeError("the reading did not cut the allowances")
    what = f"from a reading to the last sealed cut, with {DEVICES} chargers"
    return [
        Figure(what, f"{median(took_s) * 1000:.0f} ms", "", f"≤ {_TARGET_S} s", median(took_s) <= _TARGET_S)
    ]
