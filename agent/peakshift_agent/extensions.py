"""The optional parts of an agent. Each is imported only by an agent that uses it."""

from peakshift_agent.daily import HomeDriver
from peakshift_agent.node import HomeNode
from peakshift_agent.weather_feed import WeatherFeed
from peakshift_service.extension import Extension


def extensions_for(agent: HomeNode, daily: HomeDriver) -> list[Extension]:
    """In the order in which they start. `agent.api_address` is None for an agent that serves no API."""
    extensions: list[Extension] = [daily, WeatherFeed(agent, daily)]
    desk = None
    if agent.config.ocpp is not None or agent.config.drivers:
        from peakshift_agent.drivers.desk import DriverDesk

        extensions.append(desk := DriverDesk(agent, daily))
    if agent.api_address is not None:
        from peakshift_agent.edit_routes import EditRoutes
        from peakshift_agent.owner_routes import OwnerRoutes
        from peakshift_service.street.page import StreetRoutes

        street = StreetRoutes(agent, lambda: [each.id for each in agent.config.neighbours])
        extensions += [OwnerRoutes(agent, daily, desk), EditRoutes(agent), street]
    if agent.api_address is not None or agent.config.mqtt is not None:
        from peakshift_service.street.limits import OperatorLimits

        extensions.append(OperatorLimits(agent, lambda: daily.core.watch, daily.wake))
    if agent.config.meters:
        from peakshift_service.meters.feed import MeterFeed

        extensions.append(MeterFeed(agent, daily.take_sample))
    if agent.config.mqtt is not None:
        from peakshift_agent.mqtt.bridge import Bridge

        extensions.append(Bridge(agent))
    if desk and agent.config.ocpp is not None:
        from peakshift_agent.chargers.server import ChargerServer
        from peakshift_agent.wiring_watch import WiringWatch

        extensions += [ChargerServer(agent, daily, desk), WiringWatch(agent, daily)]
    if agent.config.alerts is not None:
        from peakshift_agent.alerts import alerter_for

        extensions.append(alerter_for(agent, daily, desk))
    return extensions
