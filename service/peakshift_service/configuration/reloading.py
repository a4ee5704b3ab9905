"""Noticing a changed configuration file, and deciding when it takes effect."""

import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic

import msgspec
import tomli_w

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import change_stamp
from peakshift.site.prices.cents import cents_error
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.tables import FORMAT, Config, ServiceConfig, Settings
from peakshift_service.store.records import Kind, RecordStore

PATIENCE_S = 30.0
"""How long new settings wait for a running negotiation, which may be stuck on peers that have moved on."""

IN_FORCE = Kind(
    "in-force", "the settings in force", lambda body: tomllib.loads(msgspec.json.decode(body, type=str))
)
"""For a restart before `effective`. It holds TOML, whose dates and times JSON would turn into text."""

_COMMUNITY_TABLES = ("community", "neighbours", "members", "placement")
"""With the coordinator's address, what a whole community changes at one moment."""

_Stamp = list[tuple[int, int, int] | None]


class Reloader(Generic[Config]):
    """Watches a service's files, and holds what they say until it is due.

    The owner's own settings are due at once, and the community's at their `effective` time.
    Both wait up to `PATIENCE_S` for a running negotiation. The node polls it, and passes in the time.
    """

    def __init__(self, config: Config, parse: Callable[[Settings], Config]) -> None:
        self._parse = parse
        self._paths = config.paths
        self._loaded = self._stamp()
        self._seen = self._loaded
        self._due_since: float | None = None
        self.pending: list[Config] = []
        """What has been read and is not yet in force, soonest first."""

    def at_start(self, latest: Config, wall_s: float) -> Config:
        """The settings to start on. Before `effective`, those that this service last ran."""
        if not latest.community.is_due(wall_s):
            with suppress(InputError):
                record = Fields(RecordStore(latest.state_dir).read(IN_FORCE), IN_FORCE.holds)
                record.version(FORMAT)
                earlier = self._until_effective(latest, record.raw)
                if earlier and earlier.community.rules.revision < latest.community.rules.revision:
                    self.pending = [latest]
                    return earlier
        return latest

    def file_changed(self) -> bool:
        """Only once the files have held still between two calls: half a copy can be valid TOML."""
        stamp = self._stamp()
        held_still = stamp == self._seen
        self._seen = stamp
        return held_still and stamp != self._loaded

    def load(self, running: Config, wall_s: float) -> None:
        """Read the files again. Raises `InputError`, once for each change."""
        self._loaded = self._stamp()
        latest = self._parse(read_settings(running.path, running.state_dir))
        found = latest.community.rules.revision
        current = running.community.rules.revision
        if found < current:
            raise latest.community.table.error(
                "revision", f"is {found}, but {current} is in force", "use the newer file, or raise it"
            )
        if latest.id != running.id:
            raise InputError(
                str(latest.path),
                "has another home's id",
                "restore it, or restart the agent with an empty state_dir",
            )
        if latest.paths != self._paths:
            self._paths = latest.paths
            self._loaded = self._stamp()
        meanwhile = (
            None if latest.community.is_due(wall_s) else self._until_effective(latest, running.document)
        )
        self.pending = (
            [meanwhile, latest] if meanwhile and meanwhile.document != running.document else [latest]
        )

    def take_due(self, wall_s: float, now: float, *, negotiating: bool) -> Config | None:
        """The settings to switch to now, if any. `now` is on a clock that never steps."""
        if not self.pending:
            return None
        due = self.pending if self.pending[-1].community.is_due(wall_s) else self.pending[:-1]
        if not due:
            self._due_since = None
            return None
        if self._due_since is None:
            self._due_since = now
        if negotiating and now - self._due_since < PATIENCE_S:
            return None
        self.pending = self.pending[len(due) :]
        self._due_since = None
        return due[-1]

    def parse_pending_again(self) -> None:
        """After an amendment, which settings that were read before it would undo when they fall due."""
        for index, waiting in enumerate(self.pending):
            with suppress(InputError):
                self.pending[index] = self._parse(waiting.settings)

    def _until_effective(self, latest: Config, earlier: dict[str, object]) -> Config | None:
        """The owner's latest settings in the earlier community, and the earlier home if only that fits."""
        own = {key: value for key, value in latest.document.items() if key not in _COMMUNITY_TABLES}
        network = {key: value for key, value in _network(own).items() if key != "coordinator"}
        shared = _community_part(earlier)
        document = own | shared | {"network": network | _network(shared)}
        for home in ({}, {"home": earlier["home"]} if "home" in earlier else {}):
            with suppress(InputError):
                config = self._parse(Settings(Fields(document | home, str(latest.path)), latest.paths))
                return config if config.id == latest.id else None
        return None

    def _stamp(self) -> _Stamp:
        return [change_stamp(path) for path in self._paths]


def last_ran_in_cents(state_dir: Path) -> bool:
    with suppress(InputError):
        record = Fields(RecordStore(state_dir).read(IN_FORCE), IN_FORCE.holds)
        return cents_error(record.table("community")) is not None
    return False


def encode_in_force(config: ServiceConfig) -> bytes:
    home = {"home": config.document["home"]} if "home" in config.document else {}
    return msgspec.json.encode(tomli_w.dumps({"format": FORMAT} | _community_part(config.document) | home))


def _community_part(document: dict[str, object]) -> dict[str, object]:
    network = {key: value for key, value in _network(document).items() if key == "coordinator"}
    return {key: document[key] for key in _COMMUNITY_TABLES if key in document} | {"network": network}


def _network(document: dict[str, object]) -> dict[str, object]:
    return Fields(document, IN_FORCE.holds).table("network", optional=True).raw
