"""The agent's routes, described."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from peakshift.home.records.entries import Aspect
from peakshift.home.records.view import OwnerView
from peakshift_agent.documents import Bill, PlanDocument
from peakshift_agent.edits.documents import HomeChange, HomeDocument
from peakshift_service.status import NodeStatus
from peakshift_service.web.community_view import CommunityView
from peakshift_service.web.openapi import SHARED, Operation

_When = Annotated[str, Meta(description="A local time of day, meaning the next such time, or an ISO time.")]


class Wish(Struct):
    """`device` may be left out where only one could be meant. `energy_kwh` is what a car still needs."""

    wish: Literal[
        "charge",
        "run",
        "start",
        "skip",
        "unskip",
        "opt_out",
        "opt_in",
        "reserve",
        "comfort",
        "boost",
        "away",
        "reset",
    ]
    device: str | None = None
    energy_kwh: float | None = None
    ready_by: _When | None = None
    at_once: bool | None = None
    until: _When | None = None
    percent: float | None = None
    min_c: float | None = None
    max_c: float | None = None
    what: Aspect | None = None


class ReadingDocument(Struct):
    """Without `device`, it is about the whole home. A value that says nothing marks the reading stale.

    The value of a forecast is a list of rows, each with a `time` and a `value`.
    """

    name: str
    value: bool | float | str | list[dict[str, float | str | None]] | None = None
    device: str | None = None
    unit: str | None = None


OPERATIONS = SHARED | {
    "/": Operation("The home's page.", "text/html"),
    "/street": Operation("The street's page.", "text/html"),
    "/community": Operation("What the street's page shows.", CommunityView, may_wait=True),
    "/status": Operation("How the negotiation and the links stand.", NodeStatus),
    "/plan": Operation(
        "The negotiated plan, with all that a result file needs.", PlanDocument, may_wait=True
    ),
    "/bill": Operation("The plan's bill at the agreed load.", Bill, may_wait=True),
    "/api/view": Operation("The plan in force, as the page and Home Assistant show it.", OwnerView),
    "/api/wishes": Operation("Change what the home should do.", OwnerView, Wish),
    "/api/readings": Operation("Report a sensor's reading.", OwnerView, ReadingDocument),
    "/api/home": Operation("The home's devices and load, and where each was set.", HomeDocument),
    "/api/home/changes": Operation("Add, change or remove a device.", HomeDocument, HomeChange),
    "/api/history/plans.csv": Operation("Past plans.", "text/csv"),
    "/api/history/bills.csv": Operation("Past bills.", "text/csv"),
}
