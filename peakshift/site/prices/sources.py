"""Where a community's market prices come from, and what is added to them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from peakshift.clock.local import ONE_DAY, local_date, read_zone
from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.grid import MINUTES_PER_DAY
from peakshift.site.prices.book import MAX_PRICE, PER_MWH, UNITS
from peakshift.vectors import Vector

if TYPE_CHECKING:
    from peakshift.site.prices.providers import Provider, Subscription
    from peakshift.tables.inquiry import Inquiry

Price = TypeVar("Price", float, Vector)
Named = TypeVar("Named")

_COMMON_FIELDS = ("source", "estimate", "fee", "vat_percent", "exchange_rate", "refresh_minutes")
_FILE_FIELDS = ("scale", "column", "where", "timezone", "date_order", "decimal")
_PROVIDER_FIELDS = ("provider", "area", "product", "token", "token_file")
_DATE = re.compile(r"\{date(?::([^{}]*))?\}")
_CURRENCY = re.compile(r"(?i)[€£]|(?<![a-z])(?:EUR|GBP|USD|AUD|CHF|NOK|SEK|DKK|PLN|CZK|HUF|RON)(?![a-z])")
_SIGNS = {"€": "EUR", "£": "GBP"}


class PriceRequest(NamedTuple):
    """One file to read or URL to fetch."""

    place: str
    day: date | None = None
    """The day whose prices it names, if `{date}` was in it."""


@dataclass(frozen=True)
class PriceSource:
    """Where the community gets market prices, how to read them, and what a kWh then costs."""

    location: str
    """A URL or an absolute path, in which `{date}` stands for each day. For a provider, its server."""
    estimate: float
    """The usual market price per kWh, used while none at all is known."""
    scale: float = 1.0
    column: str | None = None
    refresh_minutes: float = 30.0
    where: Mapping[str, str] = field(default_factory=dict)
    timezone: tzinfo | None = None
    date_order: str | None = None
    decimal: str | None = None
    exchange_rate: float = 1.0
    fee: float = 0.0
    vat_percent: float = 0.0
    provider: "Provider | None" = None
    subscription: "Subscription | None" = None
    token: str | Path | None = field(default=None, repr=False)
    """The provider's token, or the file that holds it."""
    most_usual: float | None = None
    """The most that a kWh can cost for most of the time, in the community's currency."""
    currency: str = ""
    """The community's, if it names one."""

    @property
    def is_url(self) -> bool:
        return self.location.lower().startswith(("http://", "https://"))

    def charged(self, market: Price) -> Price:
        """What a kWh costs or earns at that market price."""
        return (market + self.fee) * (1 + self.vat_percent / 100)

    def rate_for(self, label: str, inquiry: "Inquiry") -> float:
        """The exchange rate for prices under that heading. Raises `InputError` if one is missing."""
        named = {_SIGNS.get(word, word.upper()) for word in _CURRENCY.findall(label)}
        if self.provider or not self.currency or not named:
            return self.exchange_rate
        if self.currency in named:
            return 1.0
        if self.exchange_rate == 1 and self.scale in (1, 0.01, PER_MWH):  # any other scale holds a rate
            problem = f"has prices in {min(named)}, and the community uses {self.currency}"
            raise inquiry.error(
                problem, f"set exchange_rate to the {self.currency} that one {min(named)} costs"
            )
        return self.exchange_rate

    def requests(self, first_s: float, last_s: float, zone: tzinfo) -> list[PriceRequest]:
        """What to fetch for the time between two instants. A provider's token is still to be added."""
        if self.provider and self.subscription:
            paths = self.provider.paths(self.subscription, first_s, last_s)
            return [PriceRequest(self.location + path) for path in paths]
        if not _DATE.search(self.location):
            return [PriceRequest(self.location)]
        first = local_date(first_s, zone)
        days: dict[str, date] = {}
        for count in range((local_date(last_s - 1, zone) - first).days + 1):
            days.setdefault(self._on(first + ONE_DAY * count), first + ONE_DAY * count)
        return [PriceRequest(place, day) for place, day in days.items()]

    def _on(self, day: date) -> str:
        return _DATE.sub(lambda found: f"{day:{found[1] or ''}}", self.location)

    def from_file(self, path: Path) -> "PriceSource":
        """The same prices, from a file that stands in for the source."""
        source = replace(self, location=str(path.absolute()))
        return (
            replace(source, provider=None, subscription=None, scale=1.0, column=None)
            if self.provider
            else source
        )


def read_price_source(fields: Fields, folder: Path, currency: str, *, export: bool = False) -> PriceSource:
    """`currency` is the community's, and may be empty."""
    fields.allow(*_COMMON_FIELDS, *_FILE_FIELDS, *_PROVIDER_FIELDS)
    has_provider = "provider" in fields
    for key in _FILE_FIELDS if has_provider else _PROVIDER_FIELDS:
        if key in fields:
            raise fields.error(
                key, f"has no meaning {'beside' if has_provider else 'without'} provider", "remove it"
            )
    source = (
        _with_provider(fields, folder, currency, export) if has_provider else _with_location(fields, folder)
    )
    estimate = fields.number("estimate", source.estimate, least=-MAX_PRICE, most=MAX_PRICE)
    if not round(estimate * UNITS):
        raise fields.error(
            "estimate", "is 0, which makes unknown hours look free", "give the usual price per kWh"
        )
    vat_percent = fields.number("vat_percent", 0, least=0, most=100)
    if 0 < vat_percent < 1:
        raise fields.error("vat_percent", f"is {vat_percent:g}, which looks like a share", "write 25 for 25%")
    return replace(
        source,
        estimate=estimate,
        refresh_minutes=fields.number(
            "refresh_minutes", 30, least=15 if has_provider else 1, most=MINUTES_PER_DAY
        ),
        exchange_rate=_exchange_rate(fields),
        fee=fields.number("fee", 0, least=-MAX_PRICE, most=MAX_PRICE),
        vat_percent=vat_percent,
        currency=currency,
    )


def price_tables(community: object) -> list[dict[str, Any]]:
    """The tables of a `[community]` whose `source` may name a file. They are not copies."""
    found = []
    for keys in (("prices",), ("supply", "export_prices")):
        table = community
        for key in keys:
            table = table.get(key) if isinstance(table, dict) else None
        if isinstance(table, dict):
            found.append(table)
    return found


def _exchange_rate(fields: Fields) -> float:
    return fields.number("exchange_rate", 1, above=0, most=MAX_PRICE)


def _location(fields: Fields) -> str:
    fields.value("source", None, "a file or a URL, or name a provider and an area")
    location = fields.text("source").strip()
    if not location or not location.isprintable() or re.match(r"(?!https?:)[a-z]+://", location.lower()):
        raise fields.error("source", f"is {shown(location)}", "give a file's path, or an http or https URL")
    return location


def _with_location(fields: Fields, folder: Path) -> PriceSource:
    location = _location(fields)
    fields.value("estimate", None, "the usual market price per kWh, for hours whose price is not known")
    where = fields.table("where", optional=True)
    return PriceSource(
        location if "://" in location else str(folder.absolute() / location),
        estimate=0.0,
        scale=fields.number("scale", 1, above=0),
        column=fields.text("column") if "column" in fields else None,
        where=_conditions(where),
        timezone=read_zone(fields, "timezone") if "timezone" in fields else None,
        date_order=fields.choice("date_order", ("dmy", "mdy", "ymd")) if "date_order" in fields else None,
        decimal=fields.choice("decimal", ("point", "comma")) if "decimal" in fields else None,
    )


def _conditions(where: Fields) -> dict[str, str]:
    """TOML makes a table of an unquoted `area.code`, which names a nested field."""
    conditions: dict[str, str] = {}
    for name, value in where.raw.items():
        if isinstance(value, dict):
            conditions |= {f"{name}.{inner}": text for inner, text in _conditions(where.table(name)).items()}
        elif isinstance(value, str | int | float):
            conditions[name] = str(value)
        else:
            raise where.error(name, f"is {shown(value)}", "give one text or number that the rows must have")
    return conditions


def _with_provider(fields: Fields, folder: Path, currency: str, export: bool) -> PriceSource:
    from peakshift.site.prices.providers import PROVIDERS, USUAL_PRICES, Subscription  # only these pay for it

    provider = _spelt_loosely(fields, "provider", PROVIDERS | {"octopus": PROVIDERS["octopus-agile"]})
    area = _spelt_loosely(fields, "area", provider.areas)
    if "product" in fields and provider.products is None:
        raise fields.error("product", f"has no meaning for {provider.title}", "remove it")
    product = fields.text("product", provider.products[export] if provider.products else "").strip()
    theirs = _currency(fields, provider, currency)
    subscription = Subscription(area, theirs, product, with_vat="vat_percent" not in fields)
    server = _location(fields).rstrip("/") if "source" in fields else provider.server.format(area=area)
    if not server.lower().startswith(("http://", "https://")) or "?" in server:
        raise fields.error("source", "is not a server's address", "remove it, or remove provider and area")
    return PriceSource(
        server,
        estimate=USUAL_PRICES[theirs] * _exchange_rate(fields),
        scale=provider.scale,
        column=provider.column(subscription),
        provider=provider,
        subscription=subscription,
        token=_token(fields, provider, folder),
    )


def _spelt_loosely(fields: Fields, key: str, options: Mapping[str, Named]) -> Named:
    """`ENTSO-E` is `entsoe`, `no_1` is `NO1`, `DE` is `DE-LU`, and a provider's own codes count."""

    def bare(name: object) -> str:
        return re.sub(r"[\W_]", "", str(name).lower().removesuffix("-lu").removesuffix("_lu"))

    fields.value(key, None, f"one of {', '.join(options)}")
    text = fields.text(key)
    for name, option in options.items():
        if bare(text) == bare(name) or text == option:
            return option
    close = suggest(text, options) if key == "provider" else f"use one of {', '.join(options)}"
    raise fields.error(key, f"is {shown(text)}", close)


def _currency(fields: Fields, provider: "Provider", ours: str) -> str:
    """The currency to ask for. Prices in another than the community's need a rate."""
    usual = provider.currencies[0]
    if ours in provider.currencies and "exchange_rate" in fields:
        raise fields.error("exchange_rate", f"is not needed, as {provider.title} gives {ours}", "remove it")
    if ours in provider.currencies:
        return ours
    if ours and "exchange_rate" not in fields:
        problem = f"is missing, and {provider.title} gives {usual} where the community uses {ours}"
        raise fields.error("exchange_rate", problem, f"add it as the {ours} that one {usual} costs")
    return usual


def _token(fields: Fields, provider: "Provider", folder: Path) -> str | Path | None:
    given = [key for key in ("token", "token_file") if key in fields]
    if provider.token_parameter is None:
        if given:
            raise fields.error(given[0], f"has no meaning for {provider.title}", "remove it")
        return None
    if len(given) != 1:
        fix = f"give either token or token_file, from your account at {provider.title}"
        raise fields.error("token", "is given twice" if given else "is missing", fix)
    if not isinstance(fields.raw[given[0]], str):  # not shown, as it is a secret
        raise fields.error(given[0], "is not text", "put it in quotes")
    return fields.text("token").strip() if "token" in given else folder.absolute() / fields.text("token_file")
