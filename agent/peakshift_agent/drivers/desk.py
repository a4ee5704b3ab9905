"""The extension that joins drivers and sessions to an agent, with their routes."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.files import parse_json
from peakshift.home.devices.car import DailyCar
from peakshift.home.inputs.wishes import WISHES
from peakshift_agent.daily import HomeDriver
from peakshift_agent.driver_list import read_card
from peakshift_agent.drivers.documents import DriverLink
from peakshift_agent.drivers.recorder import SessionRecorder
from peakshift_agent.drivers.register import DriverRegister
from peakshift_agent.drivers.views import GarageViews
from peakshift_agent.node import HomeNode
from peakshift_service.extension import Extension
from peakshift_service.web.api import csv_response, driver_of, for_drivers, json_response
from peakshift_service.web.pages import page_route

STATIC = Path(__file__).with_name("static")
_MOST_ADDRESS_CHARS = 300


class DriverDesk(Extension):
    def __init__(self, node: HomeNode, home: HomeDriver) -> None:
        self._node = node
        self.assets = STATIC / "driver.css", STATIC / "driver.js"
        self.register = DriverRegister(node)
        self.recorder = SessionRecorder(node, home, self.register)
        self.views = GarageViews(home, self.register, self.recorder)

    async def start(self) -> None:
        await self.register.forget_former_drivers()
        self._node.spawn(self.recorder.price_periodically())

    def reconfigure(self) -> None:
        self.register.reconfigure()
        self._node.spawn(self.register.forget_former_drivers())

    def identify(self, token: str) -> str | None:
        return self.register.identify(token)

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [
            page_route("/driver", STATIC / "driver.html"),
            web.get("/api/driver", self._get_own_view),
            web.get("/api/drivers", self._get_drivers),
            web.post("/api/drivers/links", self._post_link),
            web.post("/api/drivers/cards", self._post_card),
            web.get("/api/history/sessions.csv", self._get_sessions),
        ]

    def own_wish(self, driver: str, document: object) -> dict[str, object]:
        """With its device named. It comes before the wish's reader, whose errors name other devices."""
        fields, own = Fields(document, "wish"), self.views.steered_by(driver)
        if fields.choice("wish", WISHES) in DailyCar.wishes and own:
            if "device" not in fields and len(own) > 1:
                raise fields.error("device", "is missing, and several could be meant", suggest("", own))
            device = fields.raw["device"] if "device" in fields else own[0]
            if device in own:
                return fields.raw | {"device": device}
        raise web.HTTPForbidden(text="a driver may wish only for her own bay or her own running charge")

    @for_drivers
    async def _get_own_view(self, request: web.Request) -> web.Response:
        driver = driver_of(request) or self._read_driver(Fields(dict(request.query), "query"))
        return json_response(self.views.for_driver(driver))

    async def _get_drivers(self, _request: web.Request) -> web.Response:
        return json_response(self.views.for_owner())

    async def _post_link(self, request: web.Request) -> web.Response:
        import segno  # only printing a link pays for the import

        fields = Fields(parse_json(await request.read(), "request"), "request")
        fields.allow("driver", "address")
        driver, address = self._read_driver(fields), _read_address(fields, request)
        token = await self.register.issue_token(driver)
        # A browser sends nobody what follows the #, so no proxy can log the token.
        link = f"{address}/driver#{token}"
        rows = ["".join(map(str, row)) for row in segno.make_qr(link, error="m").matrix]
        self._node.log.info("made a new link for %s, which ends her earlier one", shown(driver))
        return json_response(DriverLink(token, link, rows))

    async def _post_card(self, request: web.Request) -> web.Response:
        fields = Fields(parse_json(await request.read(), "request"), "request")
        fields.allow("card", "driver")
        card = read_card(fields, "card", fields.name("card"))
        await self.register.give_card(card, self._read_driver(fields) if "driver" in fields else None)
        return json_response(self.views.for_owner())

    @for_drivers
    async def _get_sessions(self, request: web.Request) -> web.StreamResponse:
        return await csv_response(
            request, self.recorder.csv(driver_of(request)), self._node.storage.report_damage
        )

    def _read_driver(self, fields: Fields) -> str:
        name, known = " ".join(fields.text("driver").split()), self.register.drivers
        if name not in known:
            fix = suggest(name, known) if known else "add her to [[drivers]] in the agent's file"
            raise fields.error("driver", f"is {shown(name)}, who is not in [[drivers]]", fix)
        return name


def _read_address(fields: Fields, request: web.Request) -> str:
    """Only the owner gets here, so what a proxy says of the address can mislead nobody else."""

    def forwarded(name: str, default: str) -> str:
        return request.headers.get(f"X-Forwarded-{name}", default).partition(",")[0].strip()

    reached = (
        f"{forwarded('Proto', request.scheme)}://{forwarded('Host', request.host)}{forwarded('Prefix', '')}"
    )
    address = fields.text("address", reached).strip().rstrip("/")
    try:
        parts = urlsplit(address)
        is_plain = address.isprintable() and not set(address) & set("?# @")
        if (
            parts.scheme in ("http", "https")
            and parts.hostname
            and is_plain
            and len(address) <= _MOST_ADDRESS_CHARS
        ):
            return address
    except ValueError:
        pass
    fix = "write the address at which a phone reaches this agent, such as https://garage.example.org"
    raise fields.error("address", f"is {shown(address)}", fix)
