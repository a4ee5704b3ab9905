"""The routes of an agent with chargers or drivers, described."""

from peakshift_agent import openapi
from peakshift_agent.drivers.documents import CardGrant, DriverLink, DriverView, GarageView, LinkRequest
from peakshift_service.web.openapi import Operation

OPERATIONS = openapi.OPERATIONS | {
    "/driver": Operation("A driver's page.", "text/html"),
    "/api/driver": Operation(
        "What a driver sees, which also answers her wishes. The owner adds ?driver=NAME.", DriverView
    ),
    "/api/drivers": Operation("The drivers, the unknown cards and the bays.", GarageView),
    "/api/drivers/links": Operation(
        "Make a driver's link, and end her earlier one.", DriverLink, LinkRequest
    ),
    "/api/drivers/cards": Operation("Give a card to a driver, or take it back.", GarageView, CardGrant),
    "/api/history/sessions.csv": Operation("Charging sessions. A driver gets her own.", "text/csv"),
}
