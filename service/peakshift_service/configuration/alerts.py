"""The `[alerts]` table. An address may hold a password, so no error here repeats one."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from peakshift.errors import InputError
from peakshift.fields import Fields

OWNER = ""
"""Stands for the member's owner where a driver's name could be."""

_MOST_ADDRESSES = 8
_ADDRESS = re.compile(r"[A-Za-z0-9]{1,32}://.{0,4096}")
_WEB_ADDRESS = re.compile(r"https?://[^\s/]\S{0,4096}", re.IGNORECASE)


@dataclass(frozen=True)
class AlertAddress:
    person: str
    """`OWNER`, or a driver's name."""
    place: str
    """Where it stands in the file, which is all that messages say of it."""
    url: str = field(repr=False)

    @property
    def id(self) -> str:
        """Stays the same when the list is put in another order."""
        return hashlib.sha256(f"{self.person}\n{self.url}".encode()).hexdigest()[:24]


@dataclass(frozen=True)
class AlertSettings:
    addresses: tuple[AlertAddress, ...] = ()
    heartbeat_url: str | None = field(default=None, repr=False)


def read_alerts(fields: Fields) -> AlertSettings:
    """From the table that holds `alerts`. Raises `InputError`."""
    if not isinstance(fields.raw["alerts"], dict):
        raise fields.error("alerts", "is not a table", 'write [alerts], and urls = ["..."] below that')
    table = fields.table("alerts")
    table.allow("urls", "heartbeat_url")
    heartbeat_url = None
    if "heartbeat_url" in table:
        heartbeat_url = _matching(table.raw["heartbeat_url"], _WEB_ADDRESS)
        if heartbeat_url is None:
            fix = "write one address that begins with https://, in quotes"
            raise table.error("heartbeat_url", "is not a web address", fix)
    return AlertSettings(_read_addresses(table, "urls", OWNER), heartbeat_url)


def with_drivers(settings: AlertSettings | None, drivers: Iterable[tuple[str, Fields]]) -> AlertSettings:
    """Adds the `alert_urls` of each driver, given by her name and her table."""
    settings = settings or AlertSettings()
    theirs = (each for name, table in drivers for each in _read_addresses(table, "alert_urls", name))
    return replace(settings, addresses=(*settings.addresses, *theirs))


def _read_addresses(table: Fields, key: str, person: str) -> tuple[AlertAddress, ...]:
    """Only their form is checked here, since Apprise is not loaded into a service."""
    found = table.raw.get(key, [])
    items = found if isinstance(found, list) else [found]
    if len(items) > _MOST_ADDRESSES:
        raise table.error(key, f"lists {len(items)} addresses", f"list at most {_MOST_ADDRESSES}")
    addresses: dict[str, AlertAddress] = {}
    for index, item in enumerate(items):
        place = table.error(f"{key}[{index}]", "", "").where
        if (url := _matching(item, _ADDRESS)) is None:
            raise unknown_address(place)
        addresses.setdefault(url, AlertAddress(person, place, url))
    return tuple(addresses.values())


def unknown_address(place: str) -> InputError:
    fix = 'write it as docs/upkeep.md shows, such as "ntfys://ntfy.sh/TOPIC" or "mailtos://USER:PASSWORD@DOMAIN"'
    return InputError(place, "is not an address that Apprise knows", fix)


def _matching(value: object, pattern: re.Pattern[str]) -> str | None:
    text = value.strip() if isinstance(value, str) else ""
    return text if pattern.fullmatch(text) and text.isprintable() else None
