"""The parts of a configuration file that an agent and the coordinator share."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from dataclasses import fields as dataclass_fields
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR, Timing
from peakshift.site.calendar import CALENDAR_FIELDS, Calendar, read_calendar
from peakshift.site.prices.cents import HIGH_PRICES, cents_error, most_usual_price
from peakshift.site.terms import RULE_FIELDS, Rules, Terms, why_not_private
from peakshift_service.configuration.meters import MeterConfig, read_meters
from peakshift_service.configuration.paths import read_path
from peakshift_service.links.addresses import LOOPBACK, Address, read_address
from peakshift_service.links.tls import TlsFiles, read_tls

if TYPE_CHECKING:
    from peakshift_service.configuration.alerts import AlertSettings

FORMAT = 1
LINK_PORT = 7470
API_PORT = 7471

TIMING_FIELDS = tuple(field.name for field in dataclass_fields(Timing))


@dataclass(frozen=True)
class Settings:
    fields: Fields
    """Both files as one table, without `include`. Errors name the file that holds the field."""
    paths: tuple[Path, ...]
    """The files to watch for a change."""


@dataclass(frozen=True, eq=False)
class Community:
    calendar: Calendar
    terms: Terms | None
    """The one fixed horizon, or None for a community that rolls on from day to day."""
    effective: datetime | None
    """When these settings replace the earlier ones."""
    table: Fields
    warnings: tuple[str, ...] = ()

    @property
    def rules(self) -> Rules:
        return self.calendar.rules

    def is_due(self, now_s: float) -> bool:
        return self.effective is None or self.effective.timestamp() <= now_s


@dataclass(frozen=True)
class NetworkConfig:
    listen: Address | None
    timing: Timing
    may_leave: bool
    """Whether links may leave this machine: they have TLS, or the user accepts plain text."""


@dataclass(frozen=True)
class Api:
    listen: Address | None
    token_file: Path
    https: bool


@dataclass(frozen=True)
class Overrides:
    """What the command line and the environment say, which outranks the file."""

    insecure: bool = False
    state_dir: Path | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ServiceConfig:
    path: Path
    id: str
    state_dir: Path
    community: Community
    network: NetworkConfig
    tls: TlsFiles | None
    api: Api
    trust_clock: bool
    meters: tuple[MeterConfig, ...]
    alerts: "AlertSettings | None"
    warnings: tuple[str, ...]
    document: dict[str, object]
    """The file's content, joined with what it includes."""
    paths: tuple[Path, ...]
    """The files to watch."""
    overrides: Overrides

    @property
    def settings(self) -> Settings:
        """What this was read from, to be read again."""
        return Settings(Fields(self.document, str(self.path)), self.paths)


Config = TypeVar("Config", bound=ServiceConfig)


def read_service(
    settings: Settings, overrides: Overrides, member: str, community: Community
) -> ServiceConfig:
    """By default the coordinator listens for links, and a home does not."""
    fields, path = settings.fields, settings.paths[0]
    tls = read_tls(fields.table("tls"), path.parent) if "tls" in fields else None
    state_dir = read_state_dir(fields, path, overrides)
    network, api = fields.table("network", optional=True), fields.table("api", optional=True)
    is_home, has_tls, insecure = member != COORDINATOR, tls is not None, overrides.insecure
    extra_keys, listen = (["coordinator"], None) if is_home else ([], Address(LOOPBACK, LINK_PORT))
    alerts = None
    if "alerts" in fields:
        from peakshift_service.configuration.alerts import read_alerts  # only a member with alerts pays

        alerts = read_alerts(fields)
    return ServiceConfig(
        path=path,
        id=member,
        state_dir=state_dir,
        community=community,
        network=read_network(network, *extra_keys, tls=has_tls, insecure=insecure, default=listen),
        tls=tls,
        api=_read_api(api, path.parent, state_dir / "token", has_tls, insecure),
        trust_clock=fields.flag("trust_clock"),
        meters=read_meters(fields, path.parent, community.calendar, member),
        alerts=alerts,
        warnings=(),
        document=fields.raw,
        paths=settings.paths,
        overrides=overrides,
    )


def managed_state_dir() -> Path | None:
    """The folder that systemd or the container image has set aside, which overrides `state_dir`."""
    folder = Path(os.environ.get("STATE_DIRECTORY", "").partition(os.pathsep)[0])
    return folder if folder.is_absolute() else None


def read_state_dir(fields: Fields, path: Path, overrides: Overrides) -> Path:
    """Named after the file by default, so that several services can share a folder."""
    named = read_path(fields, "state_dir", path.parent, f"{path.stem}-state")
    return overrides.state_dir or named


def read_community(
    fields: Fields, folder: Path, slots: int | None, *, ran_in_cents: Callable[[], bool] = bool
) -> Community:
    """A member that an earlier release let run on prices in cents goes on, since the fuse needs its guard."""
    fields.allow(*RULE_FIELDS, *CALENDAR_FIELDS, "effective", HIGH_PRICES)
    calendar = read_calendar(fields, folder, slots)
    # A street that runs from day to day has real households. One fixed horizon is an experiment.
    if calendar.rolling and "private" not in fields and not why_not_private(calendar.rules.size):
        calendar = replace(calendar, rules=replace(calendar.rules, private=True))
    in_cents = cents_error(fields)
    if in_cents and not ran_in_cents():
        raise in_cents
    most = None if in_cents else most_usual_price(fields)
    calendar = replace(
        calendar,
        prices=calendar.prices and replace(calendar.prices, most_usual=most),
        export_prices=calendar.export_prices and replace(calendar.export_prices, most_usual=most),
    )
    terms = calendar.terms_at(calendar.fixed.start.timestamp()) if calendar.fixed else None
    effective = fields.time("effective") if "effective" in fields else None
    return Community(calendar, terms, effective, fields, (str(in_cents),) if in_cents else ())


def read_network(
    fields: Fields, *extra_keys: str, tls: bool, insecure: bool, default: Address | None = None
) -> NetworkConfig:
    fields.allow("listen", "insecure", *TIMING_FIELDS, *extra_keys)
    may_leave = fields.flag("insecure") or insecure or tls
    listen = _read_listen(fields, default)
    if listen is not None and not may_leave:
        _require_loopback(fields, "listen", listen, "network")
    usual = Timing()
    timing = Timing(
        **{key: fields.number(key, getattr(usual, key), least=1e-4, most=86400) for key in TIMING_FIELDS}
    )
    if timing.dead_s < 2 * timing.heartbeat_s:
        raise fields.error(
            "dead_s",
            f"is {timing.dead_s:g}, too close to heartbeat_s of {timing.heartbeat_s:g}",
            "make it at least twice as long",
        )
    return NetworkConfig(listen, timing, may_leave)


def read_peer_address(fields: Fields, key: str, network: NetworkConfig) -> Address:
    address = read_address(fields, key)
    if not network.may_leave:
        _require_loopback(fields, key, address, "network")
    return address


def _read_api(fields: Fields, folder: Path, default_token: Path, tls: bool, insecure: bool) -> Api:
    fields.allow("listen", "token_file", "insecure")
    listen, plain = _read_listen(fields, Address(LOOPBACK, API_PORT)), fields.flag("insecure")
    exposed = listen is not None and not listen.is_loopback
    if listen is not None and not (tls or plain or insecure):
        _require_loopback(fields, "listen", listen, "api")
    token_file = read_path(fields, "token_file", folder) if "token_file" in fields else default_token
    return Api(listen, token_file, https=exposed and tls and not plain)


def _read_listen(fields: Fields, default: Address | None) -> Address | None:
    if "listen" not in fields:
        return default
    return None if fields.raw["listen"] is False else read_address(fields, "listen", listening=True)


def _require_loopback(fields: Fields, key: str, address: Address, table: str) -> None:
    if not address.is_loopback:
        raise fields.error(
            key,
            f"is {address}, beyond loopback, and there is no [tls]",
            f"add [tls] (see `peakshift community`), or accept plain text with insecure = true in [{table}]",
        )
