"""An agent's file: its own home, its links and the community's settings."""

from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.home.config import HomeConfig, read_home_config
from peakshift.model.home import Home, check_export, check_method, commonest_length
from peakshift.negotiation.machine import COORDINATOR, MAX_NEIGHBOURS, Peers
from peakshift.site.calendar import Calendar
from peakshift_agent.driver_list import ListedDriver, read_drivers
from peakshift_agent.edits.merging import Edit, edited_home
from peakshift_agent.outlets import Outlet, read_outlets
from peakshift_agent.placement import placed_home
from peakshift_agent.state import EDITS, METER
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.reloading import IN_FORCE, last_ran_in_cents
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
from peakshift_service.store.records import RecordStore

_TABLES = ("community", "home", "network", "neighbours", "tls", "api", "mqtt", "ocpp", "meters", "placement")


@dataclass(frozen=True)
class Neighbour:
    id: str
    address: Address | None
    """None when only the neighbour can dial."""
    spare: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class AgentConfig(ServiceConfig):
    """An agent's checked settings. Reading the file again gives a new one; none is ever changed."""

    home: Home | None
    """The home on the community's fixed horizon, if it has one."""
    home_config: HomeConfig
    home_table: Fields
    """The file's `[home]`, with those of the page's `edits` that are in force."""
    neighbours: tuple[Neighbour, ...]
    has_coordinator: bool
    coordinator: Address | None
    mqtt: Fields | None
    ocpp: Fields | None = None
    outlets: tuple[Outlet, ...] = ()
    drivers: tuple[ListedDriver, ...] = ()
    edits: tuple[Edit, ...] = ()
    refused_edits: dict[str | None, InputError] = field(default_factory=dict)
    """Why an edit is not in force, by its device."""

    @property
    def unlikely_values(self) -> list[InputError]:
        return self.home_config.unlikely_values(self.home_table.where)

    @property
    def peers(self) -> Peers:
        return Peers(
            neighbours=tuple(each.id for each in self.neighbours if not each.spare),
            spares=tuple(each.id for each in self.neighbours if each.spare),
            coordinator=self.has_coordinator,
        )

    @property
    def addresses(self) -> dict[str, Address | None]:
        """Every peer, with its address if this home dials it."""
        found = {each.id: each.address for each in self.neighbours}
        return found | {COORDINATOR: self.coordinator} if self.has_coordinator else found


def read_agent_config(path: Path, *, insecure: bool = False, state_dir: Path | None = None) -> AgentConfig:
    """Opens no socket and writes nothing. Raises `InputError`."""
    return parse_agent_config(read_settings(path, state_dir), Overrides(insecure, state_dir))


def parse_agent_config(
    settings: Settings, overrides: Overrides, edits: Sequence[Edit] | None = None
) -> AgentConfig:
    """The file, with the changes made on the home's page. By default those are read from the state folder."""
    fields = settings.fields
    fields.version(FORMAT)
    fields.value(
        "home",
        None,
        "a table, or name the home's own agent.toml; `peakshift coordinator` takes a file without one",
    )
    fields.allow("format", "state_dir", "trust_clock", "drivers", "alerts", *_TABLES)
    home = fields.table("home")
    if edits is None:
        edits = RecordStore(read_state_dir(fields, settings.paths[0], overrides)).read(EDITS) or []
    config, refused = _with_edits(lambda kept: _parse(settings, overrides, edited_home(home, kept)), edits)
    warnings = [
        f"what the page set for {shown(name) if name else 'the home'} is not in force. {error}"
        for name, error in refused.items()
    ]
    warnings += _unlikely_from_before(config, edits, refused)
    return replace(
        config,
        edits=tuple(edits),
        refused_edits=refused,
        warnings=(*config.warnings, *warnings),
    )


def _unlikely_from_before(
    config: AgentConfig, edits: Sequence[Edit], refused: Container[str | None]
) -> list[str]:
    """Refuse an unlikely value that is new in the file. One that the agent already ran on gets a warning."""
    errors = config.unlikely_values
    if not errors:
        return []
    where = config.home_table.where
    known = []
    with suppress(InputError):
        earlier = (RecordStore(config.state_dir).read(IN_FORCE) or {}).get("home", {"id": config.id})
        kept = [edit for edit in edits if edit.device not in refused]
        table = edited_home(Fields(earlier, where), kept).raw
        plain = Fields({"fixed_kwh": 0} | {key: table[key] for key in table if key != "meter"}, where)
        home_config = read_home_config(plain, config.community.calendar, config.path.parent)
        known = [str(error) for error in home_config.unlikely_values(where)]
    for error in errors:
        if str(error) not in known:
            raise error
    return [str(error) for error in errors]


def _with_edits(
    parse: Callable[[Sequence[Edit]], AgentConfig], edits: Sequence[Edit]
) -> tuple[AgentConfig, dict[str | None, InputError]]:
    """An edit that the settings have outdated must not stop the agent, whose page alone can correct it."""
    try:
        return parse(edits), {}
    except InputError:
        if not edits:
            raise
    kept = [edit for edit in edits if edit.on_page is None]
    config = parse(kept)
    refused = {}
    for edit in edits:
        if edit.on_page is not None:
            try:
                config = parse([*kept, edit])
                kept.append(edit)
            except InputError as error:
                refused[edit.device] = error
    return config, refused


def _parse(settings: Settings, overrides: Overrides, home_table: Fields) -> AgentConfig:
    fields = settings.fields
    path = settings.paths[0]
    folder = path.parent
    community_table = fields.table("community")
    own_id = home_table.name("id")
    slots = commonest_length(community_table.table("tariff"), [home_table])
    state_dir = read_state_dir(fields, path, overrides)
    community = read_community(
        community_table, folder, slots, ran_in_cents=lambda: last_ran_in_cents(state_dir)
    )
    if "placement" in fields:
        home_table = placed_home(home_table, fields.table("placement"), community.calendar.wiring)
    meter_copy = RecordStore(state_dir).read(METER) if "meter" in home_table else None
    home_config = read_home_config(home_table, community.calendar, folder, meter_copy)
    rules = community.rules
    home = home_config.on(community.terms.grid) if community.terms else None
    warnings = _check_every_day(home_config, home, str(path))

    service = read_service(settings, overrides, own_id, community)
    network_table = fields.table("network", optional=True)
    neighbours = _read_neighbours(fields, own_id, rules.size, service.network)
    has_coordinator, coordinator = _read_coordinator(network_table, service.network)
    if rules.mode == "coordinator" and not has_coordinator and rules.size > 1:
        raise network_table.error(
            "coordinator",
            "is missing, but the community's mode is 'coordinator'",
            "add its address, or set the mode to 'consensus' or 'gossip'",
        )
    if rules.mode != "coordinator" and has_coordinator:
        warnings.append(f"network: coordinator is not used in {rules.mode} mode")
        has_coordinator = False
        coordinator = None
    if rules.mode != "coordinator" and not neighbours and rules.size > 1:
        warnings.append("there are no [[neighbours]], so this home can only plan alone")
    known = {own_id, *(neighbour.id for neighbour in neighbours)}
    warnings += _absent_reader(community.calendar, known)

    for key in ("mqtt", "ocpp"):
        if not isinstance(fields.raw.get(key) or {}, dict):  # not shown, as a URL may hold a password
            raise fields.error(key, "is not a table", f"write [{key}], and its fields below that")
    outlets = read_outlets(home_table, home_config)
    if outlets and "ocpp" not in fields:
        warnings.append(
            f"{shown(outlets[0].device)} has a charge_point, but there is no [ocpp] for it to connect to; "
            "add that table with `listen`, and restart"
        )
    drivers = read_drivers(fields, [each.name for each in home_config.pattern.devices if each.kind == "ev"])
    if any("alert_urls" in table for table in fields.tables("drivers")):
        from peakshift_service.configuration.alerts import with_drivers  # only a member with alerts pays

        tables = zip((each.name for each in drivers), fields.tables("drivers"), strict=True)
        service = replace(service, alerts=with_drivers(service.alerts, tables))
    return AgentConfig(
        **vars(replace(service, warnings=tuple(filter(None, warnings)))),
        home=home,
        home_config=home_config,
        home_table=home_table,
        neighbours=neighbours,
        has_coordinator=has_coordinator,
        coordinator=coordinator,
        mqtt=fields.table("mqtt") if "mqtt" in fields else None,
        ocpp=fields.table("ocpp") if "ocpp" in fields else None,
        outlets=outlets,
        drivers=drivers,
    )


def _absent_reader(calendar: Calendar, known: set[str]) -> list[str]:
    """A home can tell that an id is no member's only where all the others are its neighbours."""
    reader = calendar.contract.meter_reader if calendar.contract else None
    if reader is None or reader in known:
        return []
    rules = calendar.rules
    is_absent = rules.mode != "coordinator" if reader == "coordinator" else len(known) >= rules.size
    warning = (
        f"meter_reader is {shown(reader)}, which is no member, so the street's meter is never seen; "
        "have the organiser correct it in [community.supply]"
    )
    return [warning] if is_absent else []


def _check_every_day(home_config: HomeConfig, fixed: Home | None, source: str) -> list[str | None]:
    """Refuse a home that could not be planned or priced on some day to come, and give the warnings.

    Periods and loads differ by weekday, and the export that a meter file foretells differs by season.
    """
    calendar = home_config.calendar
    grids = calendar.sample_grids(seasons=home_config.exported is not None)
    homes = [fixed] if fixed else [home_config.on(grid) for grid in grids]
    for home in homes:
        check_method(home, calendar.rules.method, source)
    tariff = calendar.whole_tariff()
    if not tariff.a.any():
        return []
    at_most_export = max(homes, key=lambda home: home.largest_export_kwh)
    return [tariff.uniqueness_warning(calendar.rules.size), check_export(at_most_export, tariff, source)]


def _read_coordinator(fields: Fields, network: NetworkConfig) -> tuple[bool, Address | None]:
    found = fields.raw.get("coordinator", False)
    if not isinstance(found, bool):
        return True, read_peer_address(fields, "coordinator", network)
    if found and network.listen is None:
        raise fields.error(
            "coordinator", "is true, but this home does not listen", "give its address, or add listen"
        )
    return found, None


def _read_neighbours(fields: Fields, own_id: str, size: int, network: NetworkConfig) -> tuple[Neighbour, ...]:
    neighbours: dict[str, Neighbour] = {}
    for table in fields.tables("neighbours"):
        table.allow("id", "address", "spare")
        name = table.name("id")
        if name == own_id:
            raise table.error("id", f"{shown(name)} is this home itself", "remove that neighbour")
        if name in neighbours:
            raise table.error("id", f"{shown(name)} is listed twice", "list each neighbour once")
        if "address" not in table and network.listen is None:
            raise table.error(
                "address",
                "is missing, and this home does not listen, so neither end could dial",
                "add the neighbour's address, or add listen to [network]",
            )
        address = read_peer_address(table, "address", network) if "address" in table else None
        neighbours[name] = Neighbour(name, address, table.flag("spare"))
    if len(neighbours) > MAX_NEIGHBOURS:
        raise fields.error("neighbours", f"lists {len(neighbours)}", f"list at most {MAX_NEIGHBOURS}")
    if len(neighbours) >= size:
        raise fields.table("community").error(
            "size",
            f"is {size}, but this home and its neighbours make {len(neighbours) + 1}",
            "count every home on the community's list",
        )
    return tuple(neighbours.values())
