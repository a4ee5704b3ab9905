"""The `[[drivers]]` of an agent's file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from peakshift.errors import shown
from peakshift.fields import Fields, suggest

MOST_CARD_CHARS = 20
OWN_CARD = "peakshift"
"""Starts a session where no card is needed."""


@dataclass(frozen=True)
class ListedDriver:
    name: str
    cards: tuple[str, ...]
    """As `card_key` gives them."""
    devices: tuple[str, ...]
    """Her own bays."""


def card_key(card: str) -> str:
    """OCPP compares cards without case. What stands for no card at all is empty."""
    key = card.strip().upper()
    return "" if key == OWN_CARD.upper() else key


def matching_cards(card: str, listed: Collection[str]) -> list[str]:
    """The card itself, or else those of the same number: a spreadsheet drops an id's leading zeros."""
    key = card_key(card)
    if key in listed:
        return [key]
    return [each for each in listed if each and each.lstrip("0") == key.lstrip("0")] if key.isdigit() else []


def holder_of(card: str, holders: Mapping[str, str]) -> str | None:
    """`holders` are by `card_key`. A card that could be either of two drivers' is nobody's."""
    names = {holders[each] for each in matching_cards(card, holders)}
    return names.pop() if len(names) == 1 else None


def read_card(fields: Fields, key: str, card: object) -> str:
    if not isinstance(card, str) or not 0 < len(card.strip()) <= MOST_CARD_CHARS:
        fix = f"write each card's id in quotes, with 1 to {MOST_CARD_CHARS} characters"
        raise fields.error(key, f"holds {shown(card)}", fix)
    if not card_key(card):
        raise fields.error(key, f"holds {shown(card)}, which stands for a charge with no card", "remove it")
    return card_key(card)


def read_drivers(fields: Fields, cars: Collection[str]) -> tuple[ListedDriver, ...]:
    """From the table that holds `drivers`. Raises `InputError`."""
    drivers: dict[str, ListedDriver] = {}
    holders: dict[tuple[str, str], str] = {}
    for table in fields.tables("drivers"):
        table.allow("name", "cards", "devices", "alert_urls")
        spaced = " ".join(table.text("name").split())  # a pasted name may hold a no-break space
        name = Fields({"name": spaced}, table.where).name("name")
        if name.casefold() in drivers:
            raise table.error("name", f"{shown(name)} is listed twice", "give each driver a name of her own")
        cards = tuple(read_card(table, "cards", card) for card in table.items("cards"))
        devices = tuple(_read_bay(table, device, cars) for device in table.items("devices"))
        for key, items in (("cards", cards), ("devices", devices)):
            for item in items:
                if holder := holders.get((key, item)):
                    problem = f"holds {shown(item)}, which {shown(holder)} has already"
                    raise table.error(key, problem, "list it once, for the driver who pays for it")
                holders[key, item] = name
        drivers[name.casefold()] = ListedDriver(name, cards, devices)
    return tuple(drivers.values())


def _read_bay(table: Fields, device: object, cars: Collection[str]) -> str:
    if isinstance(device, str) and device in cars:
        return device
    fix = suggest(str(device), cars) if cars else 'add it to [[home.devices]] with kind = "ev"'
    raise table.error("devices", f"holds {shown(device)}, which is no car of this home", fix)
