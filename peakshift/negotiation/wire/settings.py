"""The community's settings by name, as both ends of a link compare them.

A greeting carries a member's `Calendar`, which is what its file says. A `Hello` carries the `Terms` of one
negotiation, which add the day, its market prices and the month's peak. Both are read off the dataclasses, so
a new field is compared unless `NOT_COMPARED` lists it.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from datetime import UTC, date, datetime, time, tzinfo
from itertools import chain
from typing import Annotated, Any
from weakref import WeakKeyDictionary

import numpy as np
from msgspec import Meta

from peakshift.errors import shown
from peakshift.negotiation.wire.codec import pack
from peakshift.site.calendar import Calendar
from peakshift.site.contract import Contract
from peakshift.site.peak import PeakRule
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.prices.sources import PriceSource
from peakshift.site.rates import Rates
from peakshift.site.supply import Supply
from peakshift.site.terms import Terms

_MAX_TEXT_CHARS = 64

# msgspec 0.23 crashes on a union of a fixed tuple and a bounded text, so only the message bounds these.
Setting = str | bool | int | float | tuple[int, ...] | None
"""A tuple holds the digest of a series or a list. None heads a table, whose name starts its fields' names."""
WireSettings = Annotated[dict[str, Setting], Meta(max_length=128)]

NOT_COMPARED: dict[type, set[str]] = {
    # Members may reach the same market prices in different ways, and settle on one set by bulletin.
    PriceSource: {
        "location", "provider", "token", "refresh_minutes", "exchange_rate",
        "scale", "column", "where", "timezone", "date_order", "decimal", "most_usual", "currency",
    },
    # These follow from fields that are compared.
    Rates: {"by_day"},
    Contract: {"by_day"},
    Supply: {"slot_hours"},
}  # fmt: skip

_NAME_IN_FILE = {
    "rules": "", "grid": "", "fixed": "", "base": "", "subscription": "", "wiring": "",
    "zone": "timezone", "rates": "tariff", "contract": "supply", "export_prices": "supply export_prices",
    "three_wire": "neutral off",
}  # fmt: skip

_DIGEST_ROW = (
    "revision", "size", "mode", "method", "gap", "max_rounds", "rho", "weight",
    "start", "slot_minutes", "slots", "tariff a", "tariff b", "tariff c", "tariff knee_kwh",
    "coordinator_rho", "step_exponent", "theta",
)  # fmt: skip
_NOT_IN_DIGEST = ("tariff", "supply", "supply phases", "supply volts", "supply meter_reader")

_known: WeakKeyDictionary[Calendar | Terms, WireSettings] = WeakKeyDictionary()
_digests: WeakKeyDictionary[Terms, bytes] = WeakKeyDictionary()


def settings_of(source: Calendar | Terms) -> WireSettings:
    """Neither ever changes, so its series are hashed only once."""
    if source not in _known:
        _known[source] = dict(_flatten("", _canonical(source) if isinstance(source, Terms) else source))
    return _known[source]


def differences(ours: WireSettings, theirs: WireSettings) -> str | None:
    """What differs, in words for the owner."""
    if ours == theirs:
        return None
    one_sided = ours.keys() ^ theirs.keys()
    found = []
    for name, value in (theirs | ours).items():
        here, there = ours.get(name), theirs.get(name)
        if (here == there and name not in one_sided) or any(name.startswith(f"{x} ") for x in one_sided):
            continue
        label = name if name.replace(" ", "_").isidentifier() else shown(name)
        if name in one_sided and isinstance(value, bool | tuple | None):
            side = "here" if name in ours else "there"
            found.append(f"{label} is {'true' if value is True else 'set'} only {side}")
        elif isinstance(here, tuple) or isinstance(there, tuple):
            found.append(f"{label} has other values there")
        else:
            found.append(f"{label} is {_in_words(name, here)} here and {_in_words(name, there)} there")
    return "the community's settings differ: " + "; ".join(found) + ". Fix: use the same [community]"


def terms_digest(terms: Terms) -> bytes:
    """Names the terms in masks, and beside a stored agreement, which a change to this layout would void."""
    if terms not in _digests:
        _digests[terms] = _digest_of(settings_of(terms))
    return _digests[terms]


def _digest_of(settings: WireSettings) -> bytes:
    named = {
        name: value[0] if isinstance(value, tuple) else 1 if value is True else value
        for name, value in settings.items()
        if name not in _NOT_IN_DIGEST
    }
    row = [named.pop(name, None) for name in _DIGEST_ROW]
    if not named and row[-3:] == [None] * 3:
        del row[-3:]
    return hashlib.sha256(pack([*row, *chain.from_iterable(sorted(named.items()))])).digest()[:16]


def _canonical(terms: Terms) -> Terms:
    """Equal terms can be held in several ways, and what a street has learnt can be rounded in several."""
    grid, tariff, supply = terms.grid, terms.tariff, terms.supply
    if supply is not None:
        supply = replace(supply, reserve_kw=np.zeros(grid.slots) + supply.reserve_kw)
    grid = replace(grid, slot_minutes=float(grid.slot_minutes))
    return replace(terms, grid=grid, tariff=replace(tariff, knee_kwh=float(tariff.knee_kwh)), supply=supply)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Setting]]:
    """What is unset, false or empty is left out."""
    if isinstance(value, PeakSlots | PeakRule):
        yield from _flatten(name.removesuffix(" peak"), _peak_fields(value))
        return
    if is_dataclass(value):
        skipped = NOT_COMPARED.get(type(value), ())
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.name not in skipped}
    if isinstance(value, Mapping):
        if name:
            yield name, None
        for key, item in value.items():
            yield from _flatten(f"{name} {_NAME_IN_FILE.get(key, key)}".strip(), item)
    elif isinstance(value, np.ndarray):
        # Single precision, so that two processors that round a derived price differently still agree.
        yield name, _digest((value.astype("<f4") + 0).tobytes())
    elif isinstance(value, tuple | list | frozenset):
        items = sorted(value) if isinstance(value, frozenset) else value
        if items:
            yield name, _digest(pack([sorted(dict(_flatten("", item)).items()) for item in items]))
    elif value is not None and value is not False and value != "":
        yield name, _scalar(value)


def _peak_fields(peak: PeakSlots | PeakRule) -> dict[str, object]:
    """Under their names in the file, without the defaults. The slots are compared as the horizon."""
    rule, record = (peak.rule, peak.record) if isinstance(peak, PeakSlots) else (peak, ())
    given = {key: value for key, value in vars(rule).items() if value != getattr(PeakRule, key)}
    given |= {"price": float(rule.price), "paid_kw": float(np.float32(rule.paid_kw)), "so_far": record}
    return {f"peak_{key}": value for key, value in given.items()}


def _scalar(value: object) -> Setting:
    if isinstance(value, datetime):
        return round(value.timestamp())
    if isinstance(value, str | tzinfo | date | time):
        return text if len(text := str(value)) <= _MAX_TEXT_CHARS else _digest(text.encode())
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(value)
    if isinstance(value, int):
        return value
    raise TypeError(f"members cannot compare a {type(value).__name__}")


def _digest(data: bytes) -> tuple[int]:
    return (int.from_bytes(hashlib.sha256(data).digest()[:6]),)


def _in_words(name: str, value: Setting) -> str:
    if name == "start" and isinstance(value, int) and 0 <= value < 2**33:
        return datetime.fromtimestamp(value, UTC).isoformat()
    return "not set" if value is None else shown(value)
