"""The coordinator's file: the community's settings and, if it likes, its members."""

from dataclasses import dataclass, replace
from pathlib import Path

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.model.home import commonest_length
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.reloading import last_ran_in_cents
from peakshift_service.configuration.tables import (
    FORMAT,
    NetworkConfig,
    Overrides,
    ServiceConfig,
    Settings,
    read_community,
    read_peer_address,
    read_service,
    read_state_dir,
)
from peakshift_service.links.addresses import Address


@dataclass(frozen=True, eq=False, kw_only=True)
class CoordinatorConfig(ServiceConfig):
    members: dict[str, Address | None] | None
    """Each with its address if the coordinator dials it. None lets in any home, up to N of them."""

    @property
    def hub_settings(self) -> tuple[object, ...]:
        """All that a hub is made from."""
        return self.community.table.raw, set(self.members or ()), self.network.timing


def read_coordinator_config(
    path: Path, *, insecure: bool = False, state_dir: Path | None = None
) -> CoordinatorConfig:
    """Opens no socket and writes nothing. Raises `InputError`."""
    return parse_coordinator_config(read_settings(path, state_dir), Overrides(insecure, state_dir))


def parse_coordinator_config(settings: Settings, overrides: Overrides) -> CoordinatorConfig:
    fields, path = settings.fields, settings.paths[0]
    fields.version(FORMAT)
    if "home" in fields:
        raise fields.error(
            "home", "has no place in a coordinator's file", "run this one with `peakshift agent`"
        )
    tables = ("community", "network", "tls", "api", "meters", "alerts")
    fields.allow("format", "state_dir", "trust_clock", "members", *tables)
    table = fields.table("community")
    slots = commonest_length(table.table("tariff"), [])
    state_dir = read_state_dir(fields, path, overrides)
    community = read_community(table, path.parent, slots, ran_in_cents=lambda: last_ran_in_cents(state_dir))
    if community.rules.mode != "coordinator":
        raise table.error(
            "mode", f"is {community.rules.mode!r}, which needs no coordinator", "run only the agents"
        )
    service = read_service(settings, overrides, COORDINATOR, community)
    members = _read_members(fields, service.network) if "members" in fields else None
    if members is not None and not 0 < len(members) <= community.rules.size:
        raise fields.error(
            "members",
            f"lists {len(members)} homes, and the community's size is {community.rules.size}",
            "list each home once, and count them all in size",
        )
    if service.network.listen is None and (members is None or None in members.values()):
        raise fields.table("network", optional=True).error(
            "listen", "is false, so no home could dial", "give an address here, or one for every member"
        )
    warning = community.terms and community.terms.tariff.uniqueness_warning(community.rules.size)
    return CoordinatorConfig(
        **vars(replace(service, warnings=(warning,) if warning else ())), members=members
    )


def _read_members(fields: Fields, network: NetworkConfig) -> dict[str, Address | None]:
    members: dict[str, Address | None] = {}
    for index, item in enumerate(fields.items("members")):
        table = Fields(
            item if isinstance(item, dict) else {"id": item}, fields.error(f"members[{index}]", "", "").where
        )
        table.allow("id", "address")
        name = table.name("id")
        if name in members:
            raise table.error("id", f"{shown(name)} is listed twice", "list each home once")
        members[name] = read_peer_address(table, "address", network) if "address" in table else None
    return members
