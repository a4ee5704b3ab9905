"""What a list of bays cannot say, from the command's flags. None stands for what nobody has said."""

import argparse
import re
from dataclasses import dataclass
from functools import partial

from peakshift.clock.zones import find_zone
from peakshift.errors import InputError, shown
from peakshift.fields import Fields, suggest
from peakshift.site.wiring import MAIN, Wiring
from peakshift.tables.values.numbers import read_amount
from peakshift_service.configuration.meters import KINDS
from peakshift_service.links.addresses import Address, read_address

SITE_OPTIONS = ("fuse", "main_meter", "other_amps", "neutral", "price", "currency", "listen", "insecure")

_THREE_WIRE_ZONES = ("Europe/Oslo", "Europe/Brussels")
"""Where grids with no neutral are too common to take one for granted."""
_FUSE = re.compile(r"(?:([13])\s*[x×*]\s*)?(\d+(?:[.,]\d+)?)\s*a?", re.IGNORECASE)


@dataclass(frozen=True)
class SiteFacts:
    timezone: str | None
    phases: int | None
    neutral: bool | None
    fuses_amps: dict[str, float]
    """By circuit, as the flags spell it."""
    other_amps: dict[str, float]
    meter: dict[str, object] | None
    price: float | None
    currency: str | None
    listen: Address

    @property
    def wiring(self) -> Wiring:
        return Wiring(self.phases or 3, three_wire=self.neutral is False)


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    text = "What is left out is marked in the file, and the agent does not start until it is filled in."
    add = parser.add_argument_group("with --bays", text).add_argument
    add_each = partial(add, action="append", default=[], metavar="[CIRCUIT=]AMPS")
    add_each("--fuse", help="the main as 3x63 or 1x40, and each circuit's as garage=32")
    add("--main-meter", metavar="KIND=ADDRESS", help="such as shelly=192.168.1.30 or p1=/dev/ttyUSB0")
    add_each("--other-amps", help="with no meter: the most that all else draws on a line")
    add("--neutral", choices=("yes", "no"), help="no for a three-wire grid; needed in Norway and Belgium")
    add("--price", metavar="AMOUNT", help="of a kWh, with grid fee and tax")
    add("--currency", metavar="CODE", help="such as EUR")
    add("--listen", metavar="HOST:PORT", help="where chargers dial the agent (default: 127.0.0.1:9000)")
    add("--insecure", action="store_true", help="let chargers dial it without TLS, on their own network")


def read_site_facts(args: argparse.Namespace) -> SiteFacts:
    """Raises `InputError`."""
    zone = None if args.timezone is None else str(find_zone(args.timezone, "--timezone"))
    neutral = None if zone is None or zone in _THREE_WIRE_ZONES else True
    fuses = _by_circuit(args.fuse, "--fuse")
    price = None if args.price is None else read_amount(args.price)
    if args.price is not None and price is None:
        raise InputError("--price", f"is {shown(args.price)}", "write the price of a kWh like 0.28")
    given = Fields({"--listen": args.listen or "127.0.0.1:9000"}, "the command line")
    return SiteFacts(
        timezone=zone,
        phases=fuses[MAIN][0] if MAIN in fuses else None,
        neutral=neutral if args.neutral is None else args.neutral == "yes",
        fuses_amps={name: amps for name, (_, amps) in fuses.items()},
        other_amps={name: amps for name, (_, amps) in _by_circuit(args.other_amps, "--other-amps").items()},
        meter=None if args.main_meter is None else _meter(args.main_meter),
        price=price,
        currency=args.currency and args.currency.strip().upper(),
        listen=read_address(given, "--listen", listening=True),
    )


def _by_circuit(texts: list[str], option: str) -> dict[str, tuple[int | None, float]]:
    found: dict[str, tuple[int | None, float]] = {}
    for text in texts:
        name, _, size = text.rpartition("=")
        name = name.strip().casefold() or MAIN
        if not (fuse := _FUSE.fullmatch(size.strip())):
            raise InputError(option, f"is {shown(text)}", "write amperes, as in 3x63 or garage=32")
        if name in found:
            raise InputError(option, f"is given twice for {shown(name)}", "name the circuit, as in garage=32")
        found[name] = int(fuse[1]) if fuse[1] else None, float(fuse[2].replace(",", "."))
    return found


def check_circuits(facts: SiteFacts, circuits: list[str]) -> None:
    """A fuse that no bay hangs from would guard nothing. Raises `InputError`."""
    known = [MAIN, *(name.casefold() for name in circuits)]
    for option, names in (("--fuse", facts.fuses_amps), ("--other-amps", facts.other_amps)):
        for name in (name for name in names if name not in known):
            fix = suggest(name, known, "name it in the list's column circuit, or ")
            raise InputError(option, f"names {shown(name)}, and no bay is on that circuit", fix)


def _meter(text: str) -> dict[str, object]:
    kind, _, place = (part.strip() for part in text.partition("="))
    if kind.lower() not in KINDS or not place:
        fix = f"write it like shelly=192.168.1.30, with one of {', '.join(KINDS)}"
        raise InputError("--main-meter", "is not a kind of meter and its address", fix)
    return {"measures": MAIN, "kind": kind.lower(), "device" if place.startswith("/") else "url": place}
