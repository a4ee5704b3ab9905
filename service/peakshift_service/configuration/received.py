"""What signed updates have brought. It lies in the state folder, since a service's own is read-only.

A file can thus come both ways: carried into the service's folder by hand, or received. The newer one counts.
"""

import hashlib
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import tomli_w

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import MAX_TOML_BYTES, read_bytes, read_toml

FORMAT = 1
SETTINGS_NAME = "community.toml"
ARRIVAL_NAME = "arrival.toml"


@dataclass(frozen=True)
class UpdateArrival:
    """The latest update's serial, and what had been carried by hand when it came."""

    serial: int = 0
    carried: dict[str, object] = field(default_factory=dict)
    """Digests by file name. A file that differs now came later, and no clock is needed to tell."""

    @classmethod
    def now(cls, serial: int, carried: list[Path]) -> "UpdateArrival":
        return cls(serial, {path.name: _digest(path) for path in carried})

    @classmethod
    def read(cls, folder: Path) -> "UpdateArrival":
        try:
            fields = Fields(read_toml(folder / ARRIVAL_NAME), ARRIVAL_NAME)
            fields.version(FORMAT)
            return cls(fields.integer("serial", least=1, most=2**36), fields.table("carried").raw)
        except InputError:
            return cls()

    def to_toml(self) -> bytes:
        return tomli_w.dumps({"format": FORMAT, "serial": self.serial, "carried": self.carried}).encode()

    def precedes(self, carried: Path) -> bool:
        """Whether that file has been put in place since."""
        return _digest(carried) not in ("", self.carried.get(carried.name))


def with_checksum(text: bytes) -> bytes:
    """A flipped bit in a limit or a revision would still be valid TOML."""
    return b"# crc32 %08x\n%b" % (zlib.crc32(text), text)


def newer_settings(carried: Fields, carried_path: Path, folder: Path) -> Fields:
    """The higher revision. Within one revision only `effective` moves, and the later to come counts."""
    path = folder / SETTINGS_NAME
    try:
        received = Fields(read_toml(path), str(path))
        stated = re.match(rb"# crc32 \w{8}\n", data := read_bytes(path, MAX_TOML_BYTES))
    except InputError:  # there is none, or it is damaged and will be written again from the update
        return carried
    if stated and with_checksum(data[stated.end() :]) != data:  # release 2 wrote no checksum
        return carried
    if revision_of(received) == revision_of(carried):
        return carried if UpdateArrival.read(folder).precedes(carried_path) else received
    return max(carried, received, key=revision_of)


def revision_of(settings: Fields) -> int:
    """0 if it has none. The settings' own reader reports what is wrong with them."""
    community = settings.raw.get("community")
    revision = community.get("revision") if isinstance(community, dict) else None
    return revision if isinstance(revision, int) else 0


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
