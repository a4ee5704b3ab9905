"""From the organiser's request and what is deployed already to the next deployment. Nothing is written."""

from dataclasses import dataclass, field
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields, suggest
from peakshift.files import read_toml
from peakshift.model.home import check_method, commonest_length
from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.terms import why_not_private
from peakshift.site.wiring import read_wiring
from peakshift.study.scenario import Link, Scenario
from peakshift.tables.values.text import visible
from peakshift_service.configuration.tables import TIMING_FIELDS, read_community, read_network
from peakshift_service.links.addresses import Address, parse_address
from peakshift_tools.deployment.folders import Document
from peakshift_tools.deployment.links import DEGREE, choose_links, fewest_dialable
from peakshift_tools.deployment.members import Listing
from peakshift_tools.deployment.placements import placement_table
from peakshift_tools.deployment.record import MAX_HOMES, Deployment, Site, Target
from peakshift_tools.deployment.sites import place
from peakshift_tools.membership.labels import choose_labels
from peakshift_tools.membership.register import Member, labels_of
from peakshift_tools.scenarios.as_toml import community_table, without_nulls

DEFAULT_IMAGE = "peakshift:latest"

_SET_BY_DEPLOY = ("size", "revision", "effective")
_SET_BY_SCENARIO = ("start", "slot_minutes", "slots", "tariff", "supply")
_SET_BY_FLAGS = ("mode", "method", "gap", "max_rounds", "private")


@dataclass(frozen=True)
class Request:
    """What is left out stays as it was last deployed."""

    source: Path
    listings: dict[str, Listing] | None
    scenario: Scenario | None
    settings: Path | None = None
    rules: dict[str, object] = field(default_factory=dict)
    coordinator: Address | None = None
    target: Target | None = None
    image: str | None = None
    port: int | None = None
    sent: bool = False
    """Whether the change is to spread over the links, so that it needs less notice."""

    @property
    def ids(self) -> list[str]:
        return self.scenario.ids if self.scenario else list(self.listings or ())

    @property
    def home_tables(self) -> dict[str, Document]:
        if self.scenario is None:
            return {}
        tables = Fields(self.scenario.document, self.scenario.source).tables("homes")
        return {name: without_nulls(table.raw) for name, table in zip(self.ids, tables, strict=True)}


def plan_deployment(request: Request, earlier: Deployment | None, members: dict[str, Member]) -> Deployment:
    if len(request.ids) > MAX_HOMES:
        raise InputError(str(request.source), f"lists {len(request.ids)} homes", f"list at most {MAX_HOMES}")
    community, network = _settings(request, earlier)
    usual: Target = "hosts" if request.listings else "local"
    target = request.target or (earlier.target if earlier else usual)
    before = earlier.sites if earlier and earlier.target == target else {}
    listings = _listings(request, target, before, coordinated=community["mode"] == "coordinator")
    sites = place(target, choose_labels(listings, labels_of(members)), listings, before, request.port)
    links, spare_links = _links(request, sites, earlier)
    image = request.image or (earlier.image if earlier else DEFAULT_IMAGE)
    placements = _placements(request, community, earlier)
    return Deployment(target, image, community, network, sites, links, spare_links, placements=placements)


def _placements(request: Request, community: Document, earlier: Deployment | None) -> dict[str, object]:
    if request.listings is None:
        return (
            {name: table for name, table in earlier.placements.items() if name in request.ids}
            if earlier
            else {}
        )
    wiring = read_wiring(Fields(community, "community").table("supply", optional=True))
    rows = {name: request.listings.get(visible(name), Listing()).row for name in request.ids}
    return {name: table for name, row in rows.items() if row and (table := placement_table(row, wiring))}


def _settings(request: Request, earlier: Deployment | None) -> tuple[Document, Document]:
    community, network = (dict(earlier.community), earlier.network) if earlier else ({}, {})
    where = str(request.settings or request.source)
    if request.settings:
        given, network = _read_settings(request.settings, beside_scenario=request.scenario is not None)
        community = {key: community[key] for key in _SET_BY_FLAGS if key in community} | given
    elif not earlier and not request.scenario:
        raise InputError(
            "--settings",
            "is missing, and a member list says nothing of the tariff",
            "give a TOML file with [community] (timezone, slot_minutes) and [community.tariff]",
        )
    if request.scenario:
        community = without_nulls(community | community_table(request.scenario))
    community |= {"mode": "coordinator"} if request.coordinator else {}
    community = {"mode": "gossip"} | community | request.rules
    # The members of a rolling street turn it on by themselves, so one that exists needs no new revision.
    if (earlier is None or "start" in community) and not why_not_private(len(request.ids)):
        community.setdefault("private", True)
    fields = Fields(community | {"size": len(request.ids)}, f"{where}: community")
    read = read_community(fields, Path(), commonest_length(fields.table("tariff"), []))
    if (contract := read.calendar.contract) and contract.meter_reader:
        _check_meter_reader(fields.table("supply"), contract.meter_reader, request.ids, read.rules.mode)
    for home in request.scenario.homes if request.scenario else ():
        check_method(home, read.rules.method, str(request.source))
    return community, network


def _check_meter_reader(supply: Fields, reader: str, ids: list[str], mode: str) -> None:
    """A reader that is not there would leave every home on its fallback share for good."""
    if reader in ids or (reader == "coordinator" and mode == "coordinator"):
        return
    if reader == "coordinator":
        problem, fix = "but this street has none", "add --coordinator, or name a home"
    else:
        problem = "which is not among the homes"
        fix = f"give --settings that name the home with the street's meter: {suggest(reader, ids)}"
    raise supply.error("meter_reader", f"is {shown(reader)}, {problem}", fix)


def _read_settings(path: Path, *, beside_scenario: bool) -> tuple[Document, Document]:
    fields = Fields(read_toml(path), str(path))
    fields.version(1, 1)
    fields.allow("format", "community", "network")
    community = fields.table("community", optional=True)
    network = fields.table("network", optional=True)
    network.allow(*TIMING_FIELDS)
    read_network(network, tls=True, insecure=False)
    for key in community.raw:
        if key in _SET_BY_DEPLOY or (beside_scenario and key in _SET_BY_SCENARIO):
            setter = "`deploy`" if key in _SET_BY_DEPLOY else "the scenario"
            raise community.error(key, f"is set by {setter}", "remove it")
    return community.raw, network.raw


def _listings(
    request: Request, target: Target, before: dict[str, Site], *, coordinated: bool
) -> dict[str, Listing]:
    if request.coordinator and not coordinated:
        raise InputError(
            "--coordinator", "is not used in this mode", "leave it out, or use --mode coordinator"
        )
    if target != "hosts":
        if request.coordinator:
            raise InputError(
                "--coordinator", f"is chosen by target {target}", "use --mode coordinator instead"
            )
        return dict.fromkeys([COORDINATOR] * coordinated + request.ids, Listing())
    if request.listings is None:
        raise InputError(
            str(request.source),
            "gives no addresses",
            "add --addresses with a member list, or use --target local",
        )
    listings = {}
    if coordinated:
        if request.coordinator is None and COORDINATOR not in before:
            raise InputError("--coordinator", "is missing", "give the address that the homes will dial it at")
        listings[COORDINATOR] = Listing(request.coordinator or parse_address(before[COORDINATOR].address))
    for name in request.ids:
        if visible(name) not in request.listings:
            raise InputError("--addresses", f"has no row for home {shown(name)}", "add it to the list")
        listings[name] = request.listings[visible(name)]
    return listings


def _links(
    request: Request, sites: dict[str, Site], earlier: Deployment | None
) -> tuple[list[Link], list[Link]]:
    ids = request.ids
    dialable = {name for name in ids if sites[name].address}
    if COORDINATOR not in sites and len(dialable) < (needed := fewest_dialable(len(ids))):
        raise InputError(
            str(request.source),
            f"gives an address for {len(dialable)} of {len(ids)} homes, so one loss would cut the street",
            f"give at least {needed} an address that the others can dial, or add --coordinator",
        )
    scenario = request.scenario
    if scenario and scenario.links is not None:
        links = choose_links(ids, dialable, scenario.links, degree=0)
    else:
        links = choose_links(ids, dialable, earlier.links if earlier else (), DEGREE)
    spares = {link for link in scenario.spare_links if dialable.intersection(link)} if scenario else set()
    return links, sorted(spares.difference(links))
