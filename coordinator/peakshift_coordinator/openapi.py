"""The coordinator's routes, described."""

from typing import Literal

from msgspec import Struct

from peakshift.allocation.view import LimitView
from peakshift_coordinator.status import CoordinatorStatus
from peakshift_service.web.community_view import CommunityView
from peakshift_service.web.openapi import SHARED, Operation


class StreetReading(Struct):
    """Only a coordinator that `meter_reader` names takes these. The unit is kW or A unless given."""

    name: Literal["street_kw", "street_l1_a", "street_l2_a", "street_l3_a"]
    value: float | str | None
    unit: str = ""


OPERATIONS = SHARED | {
    "/": Operation("The community's page.", "text/html"),
    "/status": Operation("How the negotiation and the links stand, and the total load.", CoordinatorStatus),
    "/community": Operation("What the community's page shows.", CommunityView, may_wait=True),
    "/api/readings": Operation("Report the street's meter.", LimitView, StreetReading),
}
