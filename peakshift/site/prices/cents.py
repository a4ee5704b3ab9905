"""Prices that were written in cents, told by what is possible in the community's currency.

A price in cents is a hundred times too large, so a rough worth of each currency is enough.
"""

from collections.abc import Iterator

from peakshift.errors import InputError
from peakshift.fields import Fields

HIGH_PRICES = "high_prices"
"""The field of `[community]` by which a file says that it means its prices."""

_PER_EURO = {
    1: "EUR GBP CHF USD", 1.5: "AUD CAD SGD", 2: "NZD BGN BAM AZN", 4: "ILS PLN AED SAR QAR PEN GEL",
    5: "RON MYR", 7.5: "DKK BRL CNY", 11: "NOK SEK HKD MAD", 25: "CZK MXN ZAR MDL", 40: "TWD THB UYU",
    60: "TRY UAH MKD PHP EGP", 120: "RSD INR ALL RUB", 160: "JPY ISK KES BDT", 400: "HUF PKR LKR AMD",
    600: "KZT CRC", 1500: "KRW CLP ARS NGN", 5000: "COP", 25000: "IDR VND",
}  # fmt: skip
_WORTH = {currency: units for units, currencies in _PER_EURO.items() for currency in currencies.split()}
_UNKNOWN_WORTH = 3.0
"""Usual prices in kroner stay under the bounds that this gives, and those in cents and pence do not."""

# In euros, each about twice the most that a household has been charged or paid.
_USUAL = 1.5
"""For a kWh, most of the time."""
_CRITICAL = 2.5
"""For a kWh in a few dear hours."""
_FEE = 0.4
_WEAR = 0.5
_PEAK = 300.0
"""For a kW."""
_EXPORT_TIMES_IMPORT = 10


def _worth(community: Fields) -> float | None:
    """One fixed horizon with no currency is an experiment, which may count in any unit."""
    currency = community.text("currency", "")
    if community.flag(HIGH_PRICES) or ("start" in community and not currency):
        return None
    return _WORTH.get(currency, _UNKNOWN_WORTH)


def most_wear(currency: str) -> float | None:
    """The most that a battery's wear can cost for each kWh. None in a currency that is not known."""
    return _WEAR * _WORTH[currency] if currency in _WORTH else None


def most_usual_price(community: Fields) -> float | None:
    """The most that a kWh can cost for most of the time. None if the settings give no ground for a bound."""
    units = _worth(community)
    return units and _USUAL * units


def cents_error(community: Fields) -> InputError | None:
    """For a `[community]` that is otherwise valid. A list counts by its median, so that spikes pass."""
    if community.flag(HIGH_PRICES):
        return None
    currency = community.text("currency", "")
    if units := _worth(community):
        for table, key, most in _prices(community):
            if abs(price := _usual(table, key)) > most * units:
                money = currency if currency in _WORTH else "most currencies"
                other = "" if currency else 'name the currency, as in currency = "HUF", '
                return _error(table, key, price, f"more than electricity costs in {money}", other)
    tariff, supply = community.table("tariff"), community.table("supply", optional=True)
    # In any currency or none. With a market price or the paper's, `c` is only a part of the price.
    if "prices" not in community and "a" not in tariff and "price" not in tariff:
        dearest = max(_usual(table, "c") for table in (tariff, *tariff.tables("periods")))
        if 0 < dearest * _EXPORT_TIMES_IMPORT < (price := _usual(supply, "export_price")):
            return _error(supply, "export_price", price, f"where an imported kWh costs {dearest:g}")
    return None


def _prices(community: Fields) -> Iterator[tuple[Fields, str, float]]:
    """Each field that can hold a price, and its bound in euros."""
    tariff, supply = community.table("tariff"), community.table("supply", optional=True)
    for table, key in ((tariff, "c"), (supply, "export_price")):
        yield table, key, _USUAL
        yield from ((period, key, _CRITICAL) for period in table.tables("periods"))
    yield tariff, "price", _CRITICAL
    yield supply, "peak_price", _PEAK
    for source in (community.table("prices", optional=True), supply.table("export_prices", optional=True)):
        yield source, "estimate", _USUAL
        yield source, "fee", _FEE


def _usual(table: Fields, key: str) -> float:
    found = table.raw.get(key)
    listed = found if isinstance(found, list | tuple) else [found]
    numbers = sorted(each for each in listed if isinstance(each, int | float)) or [0]
    return float(numbers[(len(numbers) - 1) // 2])


def _error(table: Fields, key: str, price: float, reason: str, other_fix: str = "") -> InputError:
    return table.error(
        key,
        f"is {price:g}, {reason}, so it must be in cents or per MWh",
        f"write {price:g} cents as {price / 100:g}, {other_fix}"
        f"or put {HIGH_PRICES} = true in [community] to mean it",
    )
