"""The names of members' folders, containers and statements."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping

from peakshift.errors import InputError, shown
from peakshift.fields import MAX_NAME_CHARS, is_name
from peakshift.negotiation.machine import COORDINATOR

_SPELLED = str.maketrans(
    {"ø": "o", "æ": "ae", "œ": "oe", "ł": "l", "đ": "d", "ð": "d", "þ": "th", "\u0131": "i"}
)
"""Letters that Unicode does not split into a plain one and an accent."""

_RESERVED = re.compile(r"|[0-9].*|coordinator|peakshift|localhost|con|prn|aux|nul|(com|lpt)[0-9]|y|n")
"""Taken by us, by DNS or by Windows; and Kubernetes reads y and n as true and false."""


def choose_labels(names: Iterable[str], taken_by: Mapping[str, str] | None = None) -> dict[str, str]:
    """By id, a label that is safe as a path on any system and as a DNS name. A member keeps its own."""
    members = taken_by or {}
    taken = set(members.values())
    labels: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if name in members or name == COORDINATOR:
            labels[name] = members.get(name, "coordinator")
            continue
        if not is_name(name):
            raise InputError("id", f"is {shown(name)}", f"use 1 to {MAX_NAME_CHARS} printable characters")
        plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        stem = "-".join(re.findall("[a-z0-9]+", plain.casefold().translate(_SPELLED)))[:32].strip("-")
        if _RESERVED.fullmatch(stem):
            stem = f"home-{stem}".strip("-")
        choices = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        labels[name] = next(label for label in choices if label not in taken)
        taken.add(labels[name])
    return labels
