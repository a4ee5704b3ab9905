"""The community's settings in the compact form that both ends of a link compare.

Protocol 1 has a fixed row of values. Protocol 2 follows that row with pairs of a name and a value, for each
later setting that a street uses. So a new setting needs no new protocol: it adds a pair in `named_settings`,
and a member that does not know the name is refused, and told which setting it lacks.
"""

import hashlib
from datetime import UTC, datetime
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np

from peakshift.errors import shown
from peakshift.negotiation.wire.codec import pack
from peakshift.negotiation.wire.messages import Setting
from peakshift.site.terms import Terms
from peakshift.vectors import Vector

WireSettings = tuple[Setting, ...]

NAMES = (
    "revision", "size", "mode", "method", "gap", "max_rounds", "rho", "weight",
    "start", "slot_minutes", "slots", "tariff a", "tariff b", "tariff c", "tariff knee_kwh",
)  # fmt: skip
OPTIONAL_NAMES = ("coordinator_rho", "step_exponent", "theta")
"""These follow only if one is set. So a street that sets none is understood by every release."""

_SUPPLY_MARK = "supply meter"
_DIGESTED = (
    "tariff a", "tariff b", "tariff c", "supply limit_kw", "supply export_limit_kw", "supply export_price",
    "supply fallback_kw", "supply reserve_kw",
)  # fmt: skip


_known: WeakKeyDictionary[Terms, WireSettings] = WeakKeyDictionary()


def settings_of(terms: Terms) -> WireSettings:
    """Terms never change, so their series are hashed only once."""
    if terms not in _known:
        _known[terms] = _settings_of(terms)
    return _known[terms]


def _settings_of(terms: Terms) -> WireSettings:
    rules, grid, tariff = terms.rules, terms.grid, terms.tariff
    always = (
        rules.revision, rules.size, rules.mode, rules.method, rules.gap, rules.max_rounds, rules.rho,
        rules.weight, round(grid.start.timestamp()), float(grid.slot_minutes), grid.slots,
        _digest(tariff.a), _digest(tariff.b), _digest(tariff.c), float(tariff.knee_kwh),
    )  # fmt: skip
    optional = (rules.coordinator_rho, rules.step_exponent, rules.theta)
    if named := named_settings(terms):
        return always + optional + tuple(chain.from_iterable(sorted(named.items())))
    return always if all(value is None for value in optional) else always + optional


def named_settings(terms: Terms) -> dict[str, Setting]:
    """The settings that need protocol 2. Leave out one that is at its default, or old members are refused."""
    private: dict[str, Setting] = {"private": 1} if terms.rules.private else {}
    return private | _supply_settings(terms)


def _supply_settings(terms: Terms) -> dict[str, Setting]:
    supply = terms.supply
    if supply is None:
        return {}
    series = {
        "limit_kw": supply.limit_kw,
        "export_limit_kw": supply.export_limit_kw,
        "export_price": supply.export_price,
        "fallback_kw": supply.fallback_kw,
        "reserve_kw": np.zeros(terms.grid.slots) + supply.reserve_kw,
    }
    values: dict[str, Setting] = {
        "meter": supply.meter,
        "peak_price": float(supply.peak_price),
        "peak_paid_kw": float(np.float32(supply.peak_paid_kw)),
        **{name: _digest(values) for name, values in series.items()},
    }
    return {f"supply {name}": value for name, value in values.items()}


def oldest_protocol(terms: Terms) -> int:
    """A street with only release 1's settings speaks protocol 1, so its homes can upgrade one at a time."""
    return 2 if named_settings(terms) else 1


def terms_digest(terms: Terms) -> bytes:
    return hashlib.sha256(pack(settings_of(terms))).digest()[:16]


def differences(ours: WireSettings, theirs: WireSettings) -> str | None:
    """What differs, in words for the owner."""
    if ours == theirs:
        return None
    here, there = _by_name(ours), _by_name(theirs)
    if here is None or there is None:
        return "the community's settings come in a form that this release does not know; upgrade Peakshift"
    found = []
    one_has_supply = (_SUPPLY_MARK in here) != (_SUPPLY_MARK in there)
    if one_has_supply:
        found.append(
            f"supply is set only {'here' if _SUPPLY_MARK in here else 'there'}, and needs protocol 2"
        )
    for name in here | there:
        if here.get(name) == there.get(name) or (one_has_supply and name.startswith("supply ")):
            continue
        if name == "private":
            found.append(f"private is true only {'here' if name in here else 'there'}, and needs protocol 2")
        elif name not in here and name not in OPTIONAL_NAMES:
            found.append(
                f"{shown(name)} is set there, so upgrade this member if it does not know that setting"
            )
        elif name in _DIGESTED:
            found.append(f"{name} has other values there")
        else:
            ours_said, theirs_said = _in_words(name, here.get(name)), _in_words(name, there.get(name))
            found.append(f"{name} is {ours_said} here and {theirs_said} there")
    if not found:
        return None
    return "the community's settings differ: " + "; ".join(found) + ". Fix: use the same [community]"


def _by_name(settings: WireSettings) -> dict[str, Setting] | None:
    """None for a form that no protocol has."""
    fixed = NAMES + OPTIONAL_NAMES
    pairs = settings[len(fixed) :]
    if (len(settings) != len(NAMES) and len(settings) < len(fixed)) or len(pairs) % 2:
        return None
    names = [name for name in pairs[::2] if isinstance(name, str) and name not in fixed]
    if 2 * len(names) != len(pairs):
        return None
    return dict(zip(fixed, settings, strict=False)) | dict(zip(names, pairs[1::2], strict=True))


def _digest(values: Vector) -> int:
    # Single precision, so that two processors that round a derived price differently still agree.
    return int.from_bytes(hashlib.sha256((values.astype("<f4") + 0).tobytes()).digest()[:6], "big")


def _in_words(name: str, value: Setting) -> str:
    if name == "start" and isinstance(value, int) and 0 <= value < 2**33:
        return datetime.fromtimestamp(value, UTC).isoformat()
    return "not set" if value is None else shown(value)
