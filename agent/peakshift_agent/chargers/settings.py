"""The `[ocpp]` table of an agent's file."""

import ipaddress
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift_agent.chargers.sessions import Cards
from peakshift_agent.config import AgentConfig
from peakshift_agent.driver_list import read_card
from peakshift_service.configuration.paths import read_path
from peakshift_service.links.addresses import Address, read_address
from peakshift_service.logins import load_certificate, load_password_file, read_password

_FILES = ("password_file", "certificate", "key")
_RSA_CIPHERS = ("AES128-GCM-SHA256", "AES256-GCM-SHA384")
"""OCPP's security whitepaper asks for these (A00.FR.317). They lack forward secrecy."""


@dataclass(frozen=True)
class Exemption:
    """What one charger, at one address, need not do."""

    charge_point: str
    address: str
    no_password: bool = False
    rsa_ciphers: bool = False


@dataclass(frozen=True, kw_only=True)
class OcppSettings:
    listen: Address
    password: str | None = field(repr=False)
    certificate: Path | None
    key: Path | None
    cards: Cards
    exemptions: tuple[Exemption, ...] = ()

    def load_context(self, *, rsa_ciphers: bool = False) -> ssl.SSLContext | None:
        """Raises `InputError`."""
        if self.certificate is None:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        load_certificate(context, self.certificate, self.key)
        if rsa_ciphers:
            context.set_ciphers(":".join([*(each["name"] for each in context.get_ciphers()), *_RSA_CIPHERS]))
        return context

    def url(self, charge_point: str) -> str:
        """What a charger must dial."""
        everywhere = self.listen.host in ("0.0.0.0", "::")
        place = f"THIS-MACHINE:{self.listen.port}" if everywhere else self.listen
        return f"{'wss' if self.certificate else 'ws'}://{place}/{quote(charge_point)}"


def read_ocpp(config: AgentConfig) -> OcppSettings | None:
    """None for a file without `[ocpp]`. Reads the password's file. Raises `InputError`."""
    if (fields := config.ocpp) is None:
        return None
    fields.allow("listen", "password", *_FILES, "insecure", "cards", "exemptions")
    listen = read_address(fields, "listen", listening=True)
    files = {key: read_path(fields, key, config.path.parent) for key in _FILES if key in fields}
    password = read_password(fields)
    if "password_file" in files:
        password = load_password_file(files["password_file"])
    if "key" in files and "certificate" not in files:
        raise fields.error("certificate", "is missing, but there is a key", "add it, or remove the key")
    plain_allowed = fields.flag("insecure") or config.overrides.insecure
    if not listen.is_loopback and password is None:
        raise fields.error(
            "password",
            f"is missing, and {listen} is beyond loopback",
            "add one, and give it to the charger as its authorization key",
        )
    if not (listen.is_loopback or plain_allowed or "certificate" in files):
        raise fields.error(
            "listen",
            f"is {listen}, beyond loopback, and there is no TLS",
            "add certificate and key, or accept plain text with insecure = true in [ocpp]",
        )
    return OcppSettings(
        listen=listen,
        password=password,
        certificate=files.get("certificate"),
        key=files.get("key"),
        cards=Cards(_read_cards(fields)),
        exemptions=tuple(_read_exemption(table, config) for table in fields.tables("exemptions")),
    )


def _read_exemption(fields: Fields, config: AgentConfig) -> Exemption:
    fields.allow("charge_point", "address", "no_password", "rsa_ciphers")
    name = fields.name("charge_point")
    if name not in (names := [outlet.charge_point for outlet in config.outlets]):
        raise fields.error("charge_point", f"is {shown(name)}, which no car has", suggest(name, names))
    text = fields.text("address")
    try:
        address = str(ipaddress.ip_address(text.strip().removeprefix("::ffff:")))
    except ValueError:
        fix = "write the charger's own IP address, such as 192.168.1.40, and have the router keep it fixed"
        raise fields.error("address", f"is {shown(text)}", fix) from None
    exemption = Exemption(name, address, fields.flag("no_password"), fields.flag("rsa_ciphers"))
    if not (exemption.no_password or exemption.rsa_ciphers):
        raise fields.error("no_password", "is not set, nor is rsa_ciphers", "set one to true, or remove this")
    return exemption


def _read_cards(fields: Fields) -> frozenset[str]:
    cards = {read_card(fields, "cards", card) for card in fields.items("cards")}
    if "cards" in fields and not cards:
        raise fields.error("cards", "is empty", "list a card, or remove it to let anyone charge")
    return frozenset(cards)
