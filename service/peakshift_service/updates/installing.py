"""Turning a verified update into one member's files. It can write these and no others.

Every step may be repeated, so a start after a power cut finishes what was begun.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import tomli_w

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import parse_toml, read_bytes, read_toml, write_atomically
from peakshift.site.prices.sources import price_tables
from peakshift_service.configuration.includes import included_path, join_settings
from peakshift_service.configuration.received import (
    ARRIVAL_NAME,
    SETTINGS_NAME,
    UpdateArrival,
    revision_of,
    with_checksum,
)
from peakshift_service.configuration.tables import ServiceConfig, Settings
from peakshift_service.links.tls import EVER_REVOKED_NAME, FILE_NAMES, read_ever_revoked
from peakshift_service.updates.signed import (
    MAX_UPDATE_BYTES,
    UPDATE_FILE,
    PriceFile,
    Update,
    update_name,
)


@dataclass
class UpdateInstaller:
    """One attempt to install one update. It blocks on the disk, so run it in a thread."""

    config: ServiceConfig
    folder: Path
    parse: Callable[[Settings], object]
    """Reads settings as the service would, and raises `InputError` if it could not run on them."""
    settings_changed: bool = False
    sources: list[Path] = field(default_factory=list)
    """The member's own files that the outcome depends on."""

    def keep_revoked(self, serials: frozenset[int]) -> None:
        """Raises `InputError`."""
        if serials := serials | read_ever_revoked(self.folder):
            lines = (b"%x\n" % serial for serial in sorted(serials))
            self._write(self.folder / EVER_REVOKED_NAME, b"".join(lines))

    def install(self, data: bytes, update: Update) -> None:
        """Raises `InputError`. Revocations go first, and count even if the settings do not fit this home."""
        self.sources = [self.config.path]
        self._write(self.folder / UPDATE_FILE, data)
        self._write(self.folder / FILE_NAMES["revoked"], update.revoked)
        if certificate := update.certificates.get(self.config.id):
            self._write(self.folder / FILE_NAMES["certificate"], certificate)

        own = Fields(read_toml(self.config.path), str(self.config.path))
        included = included_path(own, self.config.path)
        carried = [self.config.path.parent / file.name for file in update.prices]
        carried += [included] if included else []
        self.sources += carried
        arrival = UpdateArrival.read(self.folder)
        if arrival.serial != update.serial:
            arrival = UpdateArrival.now(update.serial, carried)
            self.settings_changed |= self._write(self.folder / ARRIVAL_NAME, arrival.to_toml())
        if self.config.id in update.parts:
            if included is None:
                raise own.error("include", "is missing", "include the organiser's community.toml")
            self._install_settings(update, own, included, arrival)

    def _install_settings(self, update: Update, own: Fields, included: Path, arrival: UpdateArrival) -> None:
        where = update_name(update.serial)
        try:
            document = parse_toml(update.common, where) | parse_toml(update.parts[self.config.id], where)
        except InputError:
            raise InputError(where, "holds settings that are not TOML", "tell the organiser") from None
        settings = Fields(document, where)
        if revision_of(settings) < self.config.community.rules.revision:
            return
        for file in update.prices:
            copy = self._install_prices(file, arrival)
            for table in price_tables(document.get("community")):
                if table.get("source") == file.name:
                    table["source"] = str(copy.absolute())
        path = self.folder / SETTINGS_NAME
        text = with_checksum(tomli_w.dumps(document).encode())
        if not _holds(path, text):
            # Settings that the service could not start on are never stored.
            self.parse(join_settings(own, Fields(document, where), (self.config.path, included)))
            self.settings_changed |= self._write(path, text)

    def _install_prices(self, prices: PriceFile, arrival: UpdateArrival) -> Path:
        """The settings name this copy from now on, so a file that is carried in later is copied here too."""
        carried = self.config.path.parent / prices.name
        path = self.folder / "prices" / prices.name
        self._write(path, read_bytes(carried, MAX_UPDATE_BYTES) if arrival.precedes(carried) else prices.data)
        return path

    def _write(self, path: Path, data: bytes) -> bool:
        if _holds(path, data):
            return False
        try:
            self.config.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(path, data, 0o600)
        except OSError as error:
            raise InputError(
                str(path), f"cannot be written ({error.strerror})", "make room, or mend the state folder"
            ) from None
        return True


def _holds(path: Path, data: bytes) -> bool:
    try:
        return path.read_bytes() == data
    except OSError:
        return False
