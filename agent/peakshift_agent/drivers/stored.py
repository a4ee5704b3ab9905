"""The kinds of record that an agent with chargers or drivers stores."""

import msgspec
from msgspec import Struct

from peakshift.sessions.record import ChargeRecord
from peakshift_service.store.records import Kind


class RefusedCard(Struct, frozen=True):
    card: str
    device: str
    at_s: float


class DriverGrants(Struct, frozen=True):
    """What the owner has given out on the page."""

    cards: dict[str, str] = {}
    """Each card's driver."""
    link_hashes: dict[str, str] = {}
    """By driver. A token has 192 random bits, so a plain SHA-256 cannot be searched."""


SESSIONS = Kind("sessions", "a day's charging sessions", msgspec.json.Decoder(list[ChargeRecord]).decode)
GRANTS = Kind("drivers", "the drivers' cards and links", msgspec.json.Decoder(DriverGrants).decode)
REFUSED_CARDS = Kind("refused-cards", "the unknown cards", msgspec.json.Decoder(list[RefusedCard]).decode)
