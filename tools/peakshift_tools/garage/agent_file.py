"""A garage's agent file. What nobody has said is marked, so that the agent refuses to start on a guess."""

import secrets
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import tomli_w

from peakshift.fields import Fields
from peakshift.site.wiring import MAIN
from peakshift_agent.config import parse_agent_config
from peakshift_service.configuration.tables import Overrides, Settings
from peakshift_tools.garage.bays import BayList, ListedBay
from peakshift_tools.garage.site_facts import SiteFacts

MARK = "FILL IN"
_PASSWORD_BYTES = 15
"""20 characters, the most that OCPP's authorization key holds."""


class OpenField(NamedTuple):
    key: str
    meaning: str
    flag: str | None
    stand_in: object
    """A value with which the rest of the file can be checked. It is never written."""


Entry = str | tuple[str, object] | OpenField
"""A line as it stands, a field with its value, or one that has none yet."""


def garage_entries(name: str, bays: BayList, facts: SiteFacts, *, insecure: bool) -> list[Entry]:
    return [
        "# A garage's Peakshift agent. docs/garage.md leads on from here.",
        ("format", 1),
        *_community(name, bays, facts),
        *_meter(facts),
        "\n[home]",
        ("id", name),
        *(entry for bay in bays.bays for entry in _bay(bay)),
        *(
            entry
            for driver in bays.drivers.values()
            for entry in (
                "\n[[drivers]]",
                ("name", driver.name),
                ("cards", driver.cards),
                ("devices", driver.devices),
            )
        ),
        *_ocpp(facts, insecure=insecure),
        "\n# The owner's page, and the drivers'.\n[api]",
        ("listen", "127.0.0.1:7471"),
    ]


def _either(value: object, field: OpenField) -> Entry:
    return field if value is None else (field.key, value)


def _community(name: str, bays: BayList, facts: SiteFacts) -> Iterator[Entry]:
    yield from ("\n[community]", ("size", 1), ("mode", "gossip"), ("slot_minutes", 15))
    yield _either(facts.timezone, OpenField("timezone", "the time zone", "--timezone Europe/Oslo", "UTC"))
    yield _either(facts.currency, OpenField("currency", "the currency", "--currency EUR", ""))
    yield "\n# For night rates or market prices, see docs/prices.md.\n[community.tariff]"
    yield _either(facts.price, OpenField("c", "the price of a kWh", "--price 0.28", 1))
    yield "\n# For a peak charge, see docs/contract.md.\n[community.supply]"
    fuses, others = facts.fuses_amps, facts.other_amps
    yield _either(fuses.get(MAIN), OpenField("limit_amps", "the main fuse", "--fuse 3x63", 1e4))
    yield _either(facts.phases, OpenField("phases", "the main fuse's phases", "--fuse 3x63", 3))
    meaning = "true, or false for 230 V between the lines"
    yield _either(facts.neutral, OpenField("neutral", meaning, "--neutral yes|no", True))
    yield "volts", facts.wiring.volts
    if facts.meter is not None:  # a reader with no meter would keep to the safe share for good
        yield "meter_reader", name
    if MAIN in others or facts.meter is None:
        meaning = "with no meter, the most that all but the chargers draw on a line"
        flag = "--main-meter shelly=192.168.1.30, or --other-amps 20"
        yield _either(others.get(MAIN), OpenField("other_amps", meaning, flag, 0))
    for circuit in bays.circuits:
        yield from ("\n[[community.supply.circuits]]", ("name", circuit), ("parent", MAIN))
        size = OpenField("limit_amps", f"the fuse of {circuit}", f"--fuse {circuit}=32", 1e4)
        yield _either(fuses.get(circuit.casefold()), size)
        yield ("other_amps", others.get(circuit.casefold(), 0))


def _meter(facts: SiteFacts) -> Iterator[Entry]:
    if facts.meter is not None:
        yield "\n[[meters]]"
        yield from facts.meter.items()
        if facts.meter["kind"] == "sunspec":
            yield OpenField("reversed", "true if the meter counts export as positive, or false", None, False)


def _bay(bay: ListedBay) -> Iterator[Entry]:
    yield from ("\n[[home.devices]]", ("kind", "ev"), ("name", bay.name), ("charge_point", bay.charge_point))
    if bay.connector != 1:
        yield "connector", bay.connector
    yield from (
        ("max_kw", bay.max_kw),
        ("phases", bay.phases),
        ("circuit", bay.circuit),
        ("lines", bay.lines),
    )


def _ocpp(facts: SiteFacts, *, insecure: bool) -> Iterator[Entry]:
    yield from ("\n[ocpp]", ("listen", str(facts.listen)))
    if not facts.listen.is_loopback:
        yield "password", secrets.token_urlsafe(_PASSWORD_BYTES)
        meaning = "true to let chargers dial without TLS; or put certificate and key here"
        yield _either(insecure or None, OpenField("insecure", meaning, "--insecure", True))


def as_toml(entries: list[Entry], *, with_stand_ins: bool = False) -> str:
    lines = []
    for entry in entries:
        if isinstance(entry, OpenField):
            lines.append(
                f"{_field(entry.key, entry.stand_in if with_stand_ins else MARK)}    # {entry.meaning}"
            )
        else:
            lines.append(entry if isinstance(entry, str) else _field(*entry))
    return "\n".join(lines) + "\n"


def _field(key: str, value: object) -> str:
    return f"{key} = {_value(value)}"


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return tomli_w.dumps({"": whole}).partition(" = ")[2].strip()


def check_entries(entries: list[Entry], path: Path) -> None:
    """By the agent's own reader. Raises `InputError`."""
    fields = Fields(tomllib.loads(as_toml(entries, with_stand_ins=True)), f"{path}, as it would be written")
    parse_agent_config(Settings(fields, (path,)), Overrides(), edits=[])
