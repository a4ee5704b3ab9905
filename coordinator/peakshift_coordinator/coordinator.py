"""The running coordinator, which sums the homes' plans and broadcasts the total."""

from collections.abc import Iterable

from aiohttp import web

from peakshift_coordinator.config import CoordinatorConfig, parse_coordinator_config
from peakshift_coordinator.node import HubNode
from peakshift_coordinator.status import coordinator_status
from peakshift_service.configuration.tables import Settings
from peakshift_service.extension import Extension
from peakshift_service.links.pool import Roster
from peakshift_service.status import as_dict


class Coordinator(HubNode):
    """A node whose machine is the `Hub`. It keeps no plan on disk and shows no single home's.

    It hosts a fixed horizon itself. A `CalendarDriver` calls `negotiate` when days or prices move.
    """

    def status(self) -> dict[str, object]:
        checks = self.machine.checks if self.machine else ()
        grid = self.terms.grid if self.terms else None
        return as_dict(coordinator_status(self.status_document(), checks, grid, len(self.links.connected)))

    def _parse(self, settings: Settings) -> CoordinatorConfig:
        return parse_coordinator_config(settings, self.config.overrides)

    def _roster(self) -> Roster:
        members = self.config.members
        rules = self.config.community.rules
        return Roster(members or {}, self.config.network.timing.dead_s, rules.size if members is None else 0)

    def _make_extensions(self) -> list[Extension]:
        """Each is imported only by a coordinator that uses it."""
        extensions: list[Extension] = []
        if self.api_address is not None:
            from peakshift_service.street.page import StreetRoutes

            extensions.append(StreetRoutes(self, lambda: self.config.members or ()))
        calendar = self.config.community.calendar
        if calendar.rolling or calendar.prices or calendar.contract:
            from peakshift_coordinator.daily import CalendarDriver

            extensions += [driver := CalendarDriver(self), driver.operator_limits()]
            if self.config.meters:
                from peakshift_service.meters.feed import MeterFeed

                extensions.append(MeterFeed(self, driver.take_sample))
        if self.config.alerts is not None:
            from peakshift_service.alerts.alerter import Alerter

            extensions.append(Alerter(self))
        return extensions

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        from peakshift_service.web.community_view import PAGE
        from peakshift_service.web.metrics import status_samples
        from peakshift_service.web.operators import operator_routes
        from peakshift_service.web.pages import page_routes

        operators = operator_routes(
            "Peakshift coordinator",
            lambda: status_samples(self.status()),
            "peakshift_coordinator.openapi",
        )
        return [*super().routes(), *page_routes(PAGE), *operators]

    def _follow_config(self, before: CoordinatorConfig | None) -> None:
        terms = self.config.community.terms
        if terms is not None and (before is None or before.hub_settings != self.config.hub_settings):
            self.negotiate(terms)
