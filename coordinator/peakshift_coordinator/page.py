"""The street's page, which is the coordinator's own."""

from collections.abc import Iterable

from aiohttp import web

from peakshift.negotiation.hub import Hub
from peakshift_coordinator.config import CoordinatorConfig
from peakshift_service.node import Node
from peakshift_service.street.page import StreetRoutes
from peakshift_service.web.community_view import PAGE
from peakshift_service.web.pages import page_routes


class CommunityPage(StreetRoutes):
    def __init__(self, coordinator: Node[CoordinatorConfig, Hub]) -> None:
        super().__init__(coordinator, lambda: coordinator.config.members or ())

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [*page_routes(PAGE), *super().routes()]
