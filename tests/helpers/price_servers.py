"""Stand-ins for the price providers. Each takes and answers requests as its documentation describes."""

import json
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from aiohttp import web

CET = ZoneInfo("Europe/Berlin")
TOKEN = "0f1e-secret"
_ACKNOWLEDGEMENT = (
    '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0">'
    "<Reason><code>999</code><text>{}</text></Reason></Acknowledgement_MarketDocument>"
)


def per_mwh(at_s):
    """The market's price. It holds for an hour, so that every resolution can give it."""
    return float(at_s // 3600 % 37 * 5 - 20)


def midnight_s(day):
    return datetime.combine(day, time(), CET).timestamp()


def utc(at_s, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(at_s, UTC).strftime(form)


def instant_s(text):
    return datetime.fromisoformat(text).timestamp()


class Exchange:
    """Has published every price before `until_s`. `failure` is a reply to give in place of any other."""

    def __init__(self, until_s):
        self.until_s = until_s
        self.failure = None
        self.has_main_auction = True
        self.requests = []

    def starts(self, first_s, last_s, step_s):
        return range(int(first_s), int(min(last_s, self.until_s)), step_s)

    async def answer(self, request):
        self.requests.append(request)
        if self.failure:
            return web.Response(**self.failure)
        handlers = {
            "/api": self.entsoe,
            "/api/DayAheadPrices": self.nord_pool,
            "/price": self.energy_charts,
            "/v1/marketdata": self.awattar,
            "/dataset/DayAheadPrices": self.energi_data_service,
        }
        return handlers.get(request.path, self.octopus)(request)

    def entsoe(self, request):
        """Whole market days in UTC, without points that repeat a price, and with a second exchange."""
        query = request.query
        if query.get("securityToken") != TOKEN:
            return web.Response(status=401, text="<html><body>Unauthorized</body></html>")
        if (query["documentType"], query["in_Domain"]) != ("A44", query["out_Domain"]):
            return web.Response(status=400, text=_ACKNOWLEDGEMENT.format("Mandatory parameter is missing"))
        first, last = (
            datetime.strptime(query[key], "%Y%m%d%H%M").replace(tzinfo=UTC)
            for key in ("periodStart", "periodEnd")
        )
        day = first.astimezone(CET).date()
        series = []
        while query["in_Domain"] == "10Y1001A1001A82H" and midnight_s(day) < min(
            last.timestamp(), self.until_s
        ):
            series += [self._entsoe_series(day, 2, 1000)]
            series += [self._entsoe_series(day, 1, 0)] * self.has_main_auction
            day += timedelta(1)
        if not series:
            return web.Response(text=_ACKNOWLEDGEMENT.format("No matching data found for Data item [12.1.D]"))
        namespace = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
        root = "Publication_MarketDocument"
        return web.Response(text=f'<{root} xmlns="{namespace}">{"".join(series)}</{root}>')

    def _entsoe_series(self, day, sequence, extra):
        first_s, last_s = midnight_s(day), midnight_s(day + timedelta(1))
        points = "".join(
            f"<Point><position>{4 * hour + 1}</position>"
            f"<price.amount>{per_mwh(at_s) + extra}</price.amount></Point>"
            for hour, at_s in enumerate(self.starts(first_s, last_s, 3600))
        )
        tag = "classificationSequence_AttributeInstanceComponent.position"
        start, end = (utc(at_s, "%Y-%m-%dT%H:%MZ") for at_s in (first_s, last_s))
        return (
            f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><{tag}>{sequence}</{tag}>"
            f"<curveType>A03</curveType><Period><timeInterval><start>{start}</start><end>{end}</end>"
            f"</timeInterval><resolution>PT15M</resolution>{points}</Period></TimeSeries>"
        )

    def nord_pool(self, request):
        """One market day, and 204 until it is published."""
        day, area = date.fromisoformat(request.query["date"]), request.query["deliveryArea"]
        rate = {"EUR": 1, "NOK": 10}[request.query["currency"]]
        entries = [
            {
                "deliveryStart": utc(at_s),
                "deliveryEnd": utc(at_s + 900),
                "entryPerArea": {area: per_mwh(at_s) * rate},
            }
            for at_s in self.starts(midnight_s(day), midnight_s(day + timedelta(1)), 900)
        ]
        if not entries or request.query["market"] != "DayAhead" or area == "DE-LU":
            return web.Response(status=204)
        block = {**entries[0], "blockName": "Peak", "averagePricePerArea": {area: {"average": 9, "min": 1}}}
        return web.json_response(
            {
                "deliveryDateCET": str(day),
                "version": 3,
                "updatedAt": utc(midnight_s(day) - 39600),
                "deliveryAreas": [area],
                "multiAreaEntries": entries,
                "blockPriceAggregates": [block],
                "exchangeRate": rate,
                "areaAverages": [{"areaCode": area, "price": 9}],
            }
        )

    def energy_charts(self, request):
        """Lists side by side, up to and with `end`, and 404 for a period without prices."""
        query = request.query
        starts = list(self.starts(instant_s(query["start"]), instant_s(query["end"]) + 1, 900))
        if not starts or query["bzn"] != "DE-LU":
            return web.Response(status=404, text="no content available")
        prices = [per_mwh(at_s) for at_s in starts]
        return web.json_response(
            {"license_info": "CC BY 4.0", "unix_seconds": starts, "price": prices, "unit": "EUR / MWh"}
        )

    def awattar(self, request):
        first_s, last_s = (int(request.query[key]) / 1000 for key in ("start", "end"))
        rows = [
            {
                "start_timestamp": at_s * 1000,
                "end_timestamp": (at_s + 3600) * 1000,
                "marketprice": per_mwh(at_s),
                "unit": "Eur/MWh",
            }
            for at_s in self.starts(first_s, last_s, 3600)
        ]
        return web.json_response({"object": "list", "data": rows, "url": "/at/v1/marketdata"})

    def octopus(self, request):
        """Pence, newest first, in pages. These are short, so that two days need several."""
        products = ("AGILE-24-10-01", "AGILE-OUTGOING-19-05-13")
        paths = [
            f"/v1/products/{code}/electricity-tariffs/E-1R-{code}-C/standard-unit-rates/" for code in products
        ]
        if request.path not in paths:
            return web.json_response({"detail": "Not found."}, status=404)
        vat = 1.05 if request.path == paths[0] else 1
        query = request.query
        first_s = instant_s(query["period_from"]) if "period_from" in query else self.until_s - 900 * 86400
        starts = self.starts(first_s, instant_s(query.get("period_to", "2100-01-01T00:00Z")), 1800)[::-1]
        page = int(query.get("page", 1))
        rows = [
            {
                "value_exc_vat": per_mwh(at_s) / 10,
                "value_inc_vat": per_mwh(at_s) / 10 * vat,
                "valid_from": utc(at_s),
                "valid_to": utc(at_s + 1800),
                "payment_method": None,
            }
            for at_s in starts[40 * (page - 1) : 40 * page]
        ]
        following = str(request.url.update_query(page=page + 1)) if 40 * page < len(starts) else None
        return web.json_response({"count": len(starts), "next": following, "previous": None, "results": rows})

    def energi_data_service(self, request):
        """`start` and `end` are in Danish time, `TimeUTC` has no Z, and 100 records are the default."""
        query = request.query
        first_s, last_s = (midnight_s(date.fromisoformat(query[key])) for key in ("start", "end"))
        areas = json.loads(query["filter"])["PriceArea"] if "filter" in query else ["DK1", "DK2"]
        records = [
            {
                "TimeUTC": utc(at_s).rstrip("Z"),
                "PriceArea": area,
                "DayAheadPriceEUR": per_mwh(at_s),
                "DayAheadPriceDKK": per_mwh(at_s) * 7.5,
            }
            for at_s in self.starts(first_s, last_s, 900)
            for area in areas
        ]
        shown = [{name: record[name] for name in query["columns"].split(",")} for record in records]
        limit = int(query.get("limit", 100))
        return web.json_response({"total": len(shown), "dataset": "DayAheadPrices", "records": shown[:limit]})
