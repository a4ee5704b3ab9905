"""The price services that an organiser can name, and how each is asked."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

from peakshift.site.prices.book import PER_MWH

USUAL_PRICES = {"EUR": 0.1, "GBP": 0.2, "DKK": 0.75, "NOK": 1.0, "SEK": 1.0, "PLN": 0.45, "RON": 0.5}
"""Per kWh and only the right order of size, for a community that gives no `estimate`."""


def market_day(at_s: float) -> date:
    """Every provider's trading day runs from midnight in Central Europe, which is 23:00 in Britain."""
    return datetime.fromtimestamp(at_s, ZoneInfo("Europe/Berlin")).date()


def market_time_s(day: date, hour: int = 0) -> float:
    return datetime.combine(day, time(hour), ZoneInfo("Europe/Berlin")).timestamp()


@dataclass(frozen=True)
class Subscription:
    """What a community takes from a provider."""

    area: str
    """As the provider spells it."""
    currency: str
    product: str = ""
    with_vat: bool = True
    """Whether to take the price that includes VAT, from a provider that gives both."""

    @property
    def name(self) -> str:
        """Differs between any two whose prices mean different things."""
        return f"{self.area}/{self.product}/{self.with_vat}" if self.product else self.area


@dataclass(frozen=True)
class Provider:
    """One service. It is only a description: the price feed does the asking."""

    title: str
    server: str
    """`{area}` in it stands for the area."""
    areas: Mapping[str, str]
    """From each area's usual name to the provider's."""
    paths: Callable[[Subscription, float, float], list[str]]
    """The requests that cover the time between two instants."""
    column: Callable[[Subscription], str | None]
    scale: float = PER_MWH
    currencies: tuple[str, ...] = ("EUR",)
    token_parameter: str | None = None
    products: tuple[str, str] | None = None
    """The usual product for import and for export, where the provider has several."""
    due_hour: int = 16
    """The hour in Central Europe from which tomorrow's prices are overdue."""
    empty_statuses: frozenset[int] = field(default_factory=frozenset)
    """Errors that only mean that nothing is published for that time."""
    spacing_s: float = 0.0
    """It refuses a second request from one address within this time."""

    def publishes_until_s(self, now_s: float) -> float:
        """No price beyond this instant can exist yet."""
        return self._end_s(now_s, 12)

    def owes_until_s(self, now_s: float) -> float:
        """Every price up to this instant should be out."""
        return self._end_s(now_s, self.due_hour)

    def _end_s(self, now_s: float, hour: int) -> float:
        today = market_day(now_s)
        return market_time_s(today + timedelta(2 if now_s >= market_time_s(today, hour) else 1))


def _utc(at_s: float, form: str = "%Y-%m-%dT%H:%MZ") -> str:
    return datetime.fromtimestamp(at_s, UTC).strftime(form)


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


def _entsoe(taken: Subscription, first_s: float, last_s: float) -> list[str]:
    query = {
        "documentType": "A44",  # prices
        "contract_MarketAgreement.type": "A01",  # of the day-ahead auction, and not the intraday ones
        "in_Domain": taken.area,
        "out_Domain": taken.area,
        "periodStart": _utc(first_s, "%Y%m%d%H00"),
        "periodEnd": _utc(last_s + 3599, "%Y%m%d%H00"),
    }
    return [f"/api?{urlencode(query)}"]


def _nord_pool(taken: Subscription, first_s: float, last_s: float) -> list[str]:
    first = market_day(first_s)
    days = [first + timedelta(count) for count in range((market_day(last_s - 1) - first).days + 1)]
    query = {"market": "DayAhead", "deliveryArea": taken.area, "currency": taken.currency}
    return [f"/api/DayAheadPrices?{urlencode({'date': day, **query})}" for day in days]


def _energy_charts(taken: Subscription, first_s: float, last_s: float) -> list[str]:
    return [f"/price?{urlencode({'bzn': taken.area, 'start': _utc(first_s), 'end': _utc(last_s - 60)})}"]


def _awattar(_taken: Subscription, first_s: float, last_s: float) -> list[str]:
    return [f"/v1/marketdata?start={first_s * 1000:.0f}&end={last_s * 1000:.0f}"]


def _octopus(taken: Subscription, first_s: float, last_s: float) -> list[str]:
    product = quote(taken.product, safe="")
    query = urlencode({"period_from": _utc(first_s), "period_to": _utc(last_s), "page_size": 1500})
    return [
        f"/v1/products/{product}/electricity-tariffs/E-1R-{product}-{taken.area}/standard-unit-rates/?{query}"
    ]


def _energi_data_service(taken: Subscription, first_s: float, last_s: float) -> list[str]:
    first = market_day(first_s)
    end = market_day(last_s - 1) + timedelta(1)
    query = {
        "start": first,  # in Danish time, which is the market's
        "end": end,
        "filter": json.dumps({"PriceArea": [taken.area]}, separators=(",", ":")),
        "columns": f"TimeUTC,DayAheadPrice{taken.currency}",
        "sort": "TimeUTC",
        "limit": (end - first).days * 100,  # no day has more quarter-hours, and the default is 100 in all
    }
    return [f"/dataset/DayAheadPrices?{urlencode(query)}"]


_EIC_CODES = {
    "AT": "10YAT-APG------L", "BE": "10YBE----------2", "BG": "10YCA-BULGARIA-R", "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N", "DE-LU": "10Y1001A1001A82H", "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M", "EE": "10Y1001A1001A39I", "ES": "10YES-REE------0", "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C", "GR": "10YGR-HTSO-----Y", "HR": "10YHR-HEP------M", "HU": "10YHU-MAVIR----U",
    "IE": "10Y1001A1001A59C", "IT-Calabria": "10Y1001C--00096J", "IT-Centre-North": "10Y1001A1001A70O",
    "IT-Centre-South": "10Y1001A1001A71M", "IT-North": "10Y1001A1001A73I", "IT-Sardinia": "10Y1001A1001A74G",
    "IT-Sicily": "10Y1001A1001A75E", "IT-South": "10Y1001A1001A788", "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074", "ME": "10YCS-CG-TSO---S", "NL": "10YNL----------L", "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T", "NO3": "10YNO-3--------J", "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H", "PL": "10YPL-AREA-----S", "PT": "10YPT-REN------W", "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV", "SE1": "10Y1001A1001A44P", "SE2": "10Y1001A1001A45N", "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J", "SI": "10YSI-ELES-----O", "SK": "10YSK-SEPS-----K",
}  # fmt: skip
_NORDIC_AND_BALTIC = "DK1 DK2 EE FI LT LV NO1 NO2 NO3 NO4 NO5 SE1 SE2 SE3 SE4"

PROVIDERS = {
    "entsoe": Provider(
        "ENTSO-E",
        "https://web-api.tp.entsoe.eu",
        _EIC_CODES,
        _entsoe,
        lambda _: None,
        token_parameter="securityToken",
    ),
    "nordpool": Provider(
        "Nord Pool",
        "https://dataportal-api.nordpoolgroup.com",
        _same(f"{_NORDIC_AND_BALTIC} AT BE BG FR NL PL") | {"DE-LU": "GER", "RO": "TEL"},
        _nord_pool,
        lambda taken: f"entryPerArea.{taken.area}",
        currencies=("EUR", "DKK", "NOK", "PLN", "RON", "SEK"),
    ),
    "energy-charts": Provider(
        "Energy-Charts",
        "https://api.energy-charts.info",
        {name: name for name in _EIC_CODES if name != "IE"},
        _energy_charts,
        lambda _: "price",
        empty_statuses=frozenset({404}),
    ),
    "awattar": Provider(
        "aWATTar",
        "https://api.awattar.{area}",
        {"AT": "at", "DE-LU": "de"},
        _awattar,
        lambda _: "marketprice",
    ),
    "octopus-agile": Provider(
        "Octopus Agile",
        "https://api.octopus.energy",
        _same("A B C D E F G H J K L M N P"),
        _octopus,
        lambda taken: "value_inc_vat" if taken.with_vat else "value_exc_vat",
        scale=0.01,
        currencies=("GBP",),
        products=("AGILE-24-10-01", "AGILE-OUTGOING-19-05-13"),
        due_hour=21,
    ),
    "energi-data-service": Provider(
        "Energi Data Service",
        "https://api.energidataservice.dk",
        _same("DK1 DK2 NO2 SE3 SE4") | {"DE-LU": "DE"},
        _energi_data_service,
        lambda taken: f"DayAheadPrice{taken.currency}",
        currencies=("EUR", "DKK"),
        spacing_s=60,
    ),
}
