"""Each provider against a loopback server that follows its documentation, and the paging of any other URL."""

from datetime import date
from pathlib import Path

import pytest
from aiohttp import web

from peakshift.clock.local import midnight_s as local_midnight_s
from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from peakshift.site.market import Market
from peakshift_service import price_client
from peakshift_service.price_client import PriceClient
from tests.helpers.price_servers import TOKEN, Exchange, midnight_s, per_mwh

LONG_DAY = date(2026, 10, 25)
AFTERNOON_S = midnight_s(date(2026, 10, 24)) + 15 * 3600
STREETS = {
    "entsoe": ({"area": "DE", "token": TOKEN}, "Europe/Berlin", "EUR", 1),
    "Nord Pool": ({"area": "fi"}, "Europe/Helsinki", "NOK", 10),
    "energy-charts": ({"area": "DE-LU"}, "Europe/Berlin", "EUR", 1),
    "aWATTar": ({"area": "AT"}, "Europe/Vienna", "", 1),
    "octopus-agile": ({"area": "C"}, "Europe/London", "GBP", 1.05),
    "energi-data-service": ({"area": "DK2"}, "Europe/Copenhagen", "DKK", 7.5),
}


def market_of(prices, zone="Europe/Berlin", currency="EUR", folder=Path(), **more):
    community = {"size": 1, "timezone": zone, "slot_minutes": 30, "currency": currency, "prices": prices}
    market = Market(
        read_calendar(Fields(community | {"tariff": {"a": 1, "b": 1}} | more, "community"), folder)
    )
    market.move_to(AFTERNOON_S)
    return market


def street(provider, url, **changes):
    settings, zone, currency, _ = STREETS[provider]
    return market_of({"provider": provider, "source": url, **settings, **changes}, zone, currency)


async def fetch(market, side=0):
    side = market.sides[side]
    fetched = await PriceClient(side.source, market.calendar.zone).fetch(
        *side.fetch_span_s(market.grid, AFTERNOON_S)
    )
    side.quote(fetched.quotes)
    return fetched


def market_prices(market, slots):
    return [per_mwh(market.grid.time_at(slot).timestamp()) / 1000 for slot in range(slots)]


@pytest.fixture
def exchange():
    return Exchange(midnight_s(date(2026, 10, 26)))


@pytest.mark.parametrize("provider", STREETS)
async def test_a_provider_and_an_area_give_every_price_across_a_clock_change(serve, exchange, provider):
    market = street(provider, await serve(exchange.answer))
    assert (await fetch(market)).failure is None
    slots = 96 if provider == "octopus-agile" else 98  # Britain's last hour belongs to the next market day
    expected = [price * STREETS[provider][3] for price in market_prices(market, slots)]
    assert market.terms_at(AFTERNOON_S).tariff.c[:slots] == pytest.approx(expected)
    assert market.sides[0].overdue(market.grid, AFTERNOON_S + 7 * 3600, market.calendar.zone) is None


@pytest.mark.parametrize("provider", STREETS)
async def test_an_empty_reply_is_no_error_until_the_prices_are_due(serve, exchange, provider):
    market = street(provider, await serve(exchange.answer))
    (side,), zone = market.sides, market.calendar.zone
    exchange.until_s = midnight_s(date(2026, 10, 1))
    fetched = await fetch(market)
    assert (fetched.failure, fetched.quotes) == (None, {})
    assert side.overdue(market.grid, AFTERNOON_S, zone) == "no market prices are known for 2026-10-24"
    exchange.until_s = midnight_s(LONG_DAY)
    price_client._recent_replies.clear()  # hours pass
    assert (await fetch(market)).failure is None
    assert side.overdue(market.grid, AFTERNOON_S, zone) is None
    assert "are overdue" in side.overdue(market.grid, AFTERNOON_S + 7 * 3600, zone)


@pytest.mark.parametrize("provider", STREETS)
@pytest.mark.parametrize(
    ("failure", "named"),
    [
        ({"status": 429, "headers": {"Retry-After": "90"}}, "429. Fix: wait"),
        ({"status": 503}, "the fault is the server's"),
        ({"text": "<html><body>Down for maintenance</body></html>"}, "neither CSV"),
        ({"text": '{"data": [{"start": "2026-10-24T00:00Z", "marketprice": 1'}, "not valid JSON"),
    ],
)
async def test_a_providers_error_is_named(serve, exchange, provider, failure, named):
    exchange.failure = failure
    fetched = await fetch(street(provider, await serve(exchange.answer)))
    assert named in str(fetched.failure)
    assert TOKEN not in str(fetched.failure)
    assert len(exchange.requests) == 1


async def test_a_wrong_token_or_product_is_named(serve, exchange, tmp_path):
    url = await serve(exchange.answer)
    assert "check the token" in str((await fetch(street("entsoe", url, token="wrong"))).failure)
    assert "check product" in str((await fetch(street("octopus-agile", url, product="AGILE-00"))).failure)
    market = market_of(
        {"provider": "ENTSO-E", "area": "DE_LU", "token_file": "key", "source": url}, folder=tmp_path
    )
    assert "key: cannot be read" in str((await fetch(market)).failure)
    (tmp_path / "key").write_text(f"{TOKEN}\n")
    assert len((await fetch(market)).quotes) == 196


async def test_entsoe_says_why_it_refuses_and_its_words_hide_the_token(serve, exchange):
    reason = f"<Reason><text>Bad request with {TOKEN}</text></Reason>"
    exchange.failure = {
        "status": 400,
        "text": f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>",
    }
    assert "Bad request with …" in str((await fetch(street("entsoe", await serve(exchange.answer)))).failure)


async def test_fees_vat_and_a_source_for_export(serve, exchange):
    agile = {"provider": "octopus", "area": "C", "source": await serve(exchange.answer)}
    supply = {"export_prices": agile | {"fee": -0.01}}
    market = market_of(agile | {"fee": 0.02, "vat_percent": 20}, "Europe/London", "GBP", supply=supply)
    for side in (0, 1):
        await fetch(market, side)
    terms = market.terms_at(AFTERNOON_S)
    prices = market_prices(market, 96)
    assert terms.tariff.c[:96] == pytest.approx([(price + 0.02) * 1.2 for price in prices])
    assert terms.supply.export_price[:96] == pytest.approx([price - 0.01 for price in prices])
    assert "OUTGOING" in exchange.requests[-1].path


async def test_another_currency_needs_its_rate(serve, exchange):
    prices = {"provider": "energy-charts", "area": "DE-LU", "source": await serve(exchange.answer)}
    with pytest.raises(InputError, match="the CHF that one EUR costs"):
        market_of(prices, currency="CHF")
    market = market_of(prices | {"exchange_rate": 0.9}, currency="CHF")
    await fetch(market)
    assert market.terms_at(AFTERNOON_S).tariff.c == pytest.approx(
        [0.9 * each for each in market_prices(market, 98)]
    )


@pytest.mark.parametrize(
    ("prices", "named"),
    [
        ({"provider": "nordpol", "area": "NO1"}, "write 'nordpool'"),
        ({"provider": "nordpool"}, "area: is missing"),
        ({"provider": "awattar", "area": "NO1"}, "use one of AT, DE-LU"),
        ({"provider": "entsoe", "area": "NO1"}, "token: is missing"),
        ({"provider": "awattar", "area": "AT", "scale": 0.001}, "no meaning beside provider"),
        ({"provider": "awattar", "area": "AT", "vat_percent": 0.2}, "write 25 for 25%"),
        ({"provider": "awattar", "area": "AT", "refresh_minutes": 1}, "at least 15"),
        ({"source": "p.csv", "estimate": 0.1, "area": "AT"}, "no meaning without provider"),
        ({"estimate": 0.1}, "or name a provider"),
    ],
)
def test_a_mistake_in_the_settings_is_named(prices, named):
    with pytest.raises(InputError, match=named):
        market_of(prices)


async def test_pages_are_followed_only_as_far_as_the_horizon(serve, exchange):
    path = "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/standard-unit-rates/"
    source = await serve(exchange.answer) + path
    market = market_of({"source": source, "column": "value_exc_vat", "scale": 0.01, "estimate": 0.1})
    assert (await fetch(market)).failure is None
    assert market.terms_at(AFTERNOON_S).tariff.c == pytest.approx(market_prices(market, 98))
    assert len(exchange.requests) == 4


async def test_a_next_page_on_another_server_is_not_fetched(serve, exchange):
    other = await serve(exchange.answer)

    async def answer(_request):
        return web.json_response({"next": other, "rows": [{"start": "2026-10-24T00:00Z", "price": 0.1}]})

    fetched = await fetch(market_of({"source": await serve(answer), "estimate": 0.1}))
    assert "another server" in str(fetched.failure)
    assert (len(fetched.quotes), exchange.requests) == (4, [])


async def test_the_day_that_was_asked_for_settles_the_order_of_day_and_month(serve):
    async def answer(_request):
        return web.json_response([{"Dia": "02/11/2026", "Hora": "00-01", "PCB": "0,25"}])

    market = market_of({"source": await serve(answer) + "/{date}", "estimate": 0.1})
    first_s = local_midnight_s(date(2026, 11, 2), market.calendar.zone)
    fetched = await PriceClient(market.sides[0].source, market.calendar.zone).fetch(first_s, first_s + 86400)
    assert min(fetched.quotes) * 900 == first_s


async def test_another_exchanges_auction_is_not_taken_while_it_is_alone(serve, exchange):
    exchange.has_main_auction = False
    fetched = await fetch(street("entsoe", await serve(exchange.answer)))
    assert (fetched.failure, fetched.quotes) == (None, {})


async def test_import_and_export_share_the_one_request_that_a_minute_allows(serve, exchange):
    prices = {"provider": "energi-data-service", "area": "DK2", "source": await serve(exchange.answer)}
    market = market_of(prices, "Europe/Copenhagen", "DKK", supply={"export_prices": prices})
    bought = await fetch(market)
    exchange.failure = {"status": 429}
    sold = await fetch(market, 1)
    assert sold.quotes == bought.quotes != {}
    assert len(exchange.requests) == 1
