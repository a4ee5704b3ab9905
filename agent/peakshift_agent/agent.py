"""One home's running agent."""

import socket
from collections.abc import Callable, Iterable
from random import Random

from aiohttp import web

from peakshift.model.plans import Plan
from peakshift.negotiation.negotiator import Negotiator
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_agent.config import AgentConfig, parse_agent_config
from peakshift_agent.daily import HomeDriver
from peakshift_agent.documents import Horizon, describe_bill, describe_plan
from peakshift_agent.extensions import extensions_for
from peakshift_agent.node import HomeNode
from peakshift_agent.state import EDITS, METER
from peakshift_service.configuration.tables import Settings
from peakshift_service.extension import Extension
from peakshift_service.links.pool import Roster
from peakshift_service.status import NodeStatus
from peakshift_service.web.api import json_response

_Document = Callable[[NodeStatus, Negotiator, Plan, Terms], Horizon]


class Agent(HomeNode):
    """A home's node with its extensions: the driver of its core, and the API and MQTT where they are used."""

    def __init__(
        self,
        config: AgentConfig,
        *,
        link_socket: socket.socket | None = None,
        api_socket: socket.socket | None = None,
        rng: Random | None = None,
        on_step: Callable[[Vector], None] | None = None,
    ) -> None:
        """`rng` and `on_step` go to each `Negotiator`."""
        super().__init__(config, link_socket=link_socket, api_socket=api_socket)
        self._rng = rng
        self._on_step = on_step
        self._meter_copy = self.storage.saver(METER)
        self.storage.saver(EDITS)

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [*super().routes(), web.get("/plan", self._get_plan), web.get("/bill", self._get_bill)]

    def _parse(self, settings: Settings) -> AgentConfig:
        return parse_agent_config(settings, self.config.overrides, self.config.edits)

    def _roster(self) -> Roster:
        return Roster(self.config.addresses, self.config.network.timing.dead_s)

    def _make_extensions(self) -> list[Extension]:
        self.home = HomeDriver(self, self._rng, self._on_step)
        return extensions_for(self, self.home)

    def _follow_config(self, before: AgentConfig | None) -> None:
        """The core starts every negotiation, which leaves only the meter file's copy to keep."""
        if copy := self.config.home_config.meter_copy:
            self._meter_copy.save(lambda: copy)

    def _needing_restart(self, new: AgentConfig) -> dict[str, bool]:
        # The running extensions follow any other change to their tables.
        return super()._needing_restart(new) | {
            "[mqtt]": (new.mqtt is None) != (self.config.mqtt is None),
            "[ocpp]": (new.ocpp is None) != (self.config.ocpp is None),
            "[[drivers]]": new.ocpp is None and bool(new.drivers) and not self.config.drivers,
        }

    def _all_warnings(self) -> list[str]:
        offer = self.home.core.offer if self.extensions else None
        return [*(offer.home.warnings if offer else ()), *super()._all_warnings()]

    def _machine_changed(self) -> None:
        self.home.negotiator_changed()
        super()._machine_changed()

    async def _get_status(self, request: web.Request) -> web.Response:
        await self.home.outcome_saved()
        return await super()._get_status(request)

    async def _get_plan(self, _request: web.Request) -> web.Response:
        return await self._answer(describe_plan)

    async def _get_bill(self, _request: web.Request) -> web.Response:
        return await self._answer(describe_bill)

    async def _answer(self, document: _Document) -> web.Response:
        await self.home.outcome_saved()
        if self.machine is None or self.terms is None:
            raise web.HTTPServiceUnavailable(text="there is no plan yet")
        plan = self.home.core.drawn_plan(self.machine)
        return json_response(document(self.status_document(), self.machine, plan, self.terms))
