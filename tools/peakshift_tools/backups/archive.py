"""A backup's file: a gzipped tar, which opens without Peakshift too. Its first entry lists the rest."""

import gzip
import hashlib
import io
import tarfile
import time
import zlib
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import msgspec

from peakshift.errors import InputError, shown
from peakshift.files import read_bytes

FORMAT = 1
MANIFEST = "peakshift-backup.json"
MOST_BYTES = 1 << 30

_OTHER_BACKUP = "use another backup"


class SavedFile(NamedTuple):
    data: bytes
    mode: int = 0o600


@dataclass
class Backup:
    """All names are relative, with slashes."""

    files: dict[str, SavedFile] = field(default_factory=dict)
    settings: str | None = None
    """A member's own file."""
    elsewhere: dict[str, str] = field(default_factory=dict)
    """By name, where a file or folder belongs that the service does not look for beside its settings."""
    state_folders: list[Path] = field(default_factory=list)
    """Those that were taken. They are no part of the archive's manifest."""


class _Manifest(msgspec.Struct):
    format: int
    sha256: dict[str, str] = {}
    settings: str | None = None
    elsewhere: dict[str, str] = {}


def pack(backup: Backup) -> bytes:
    manifest = _Manifest(FORMAT, _digests(backup.files), backup.settings, backup.elsewhere)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz", compresslevel=6) as tar:
        for name, file in ((MANIFEST, SavedFile(msgspec.json.encode(manifest))), *backup.files.items()):
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode, entry.mtime = len(file.data), file.mode, int(time.time())
            tar.addfile(entry, io.BytesIO(file.data))
    return buffer.getvalue()


def is_backup(path: Path) -> bool:
    """By its beginning only."""
    try:
        with gzip.open(path) as stream:
            return stream.read(len(MANIFEST)) == MANIFEST.encode()
    except (OSError, EOFError, zlib.error):
        return False


def unpack(path: Path) -> Backup:
    """Only a backup that is whole, and whose every name stays in its folder. Raises `InputError`."""
    packed = read_bytes(path, MOST_BYTES)
    try:
        with gzip.open(io.BytesIO(packed)) as stream:  # to its end, where the checksum is
            plain = stream.read(2 * MOST_BYTES)
            if stream.read(1):
                raise ValueError
        files = _entries(plain, path)
        manifest = msgspec.json.decode(files.pop(MANIFEST).data, type=_Manifest)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, zlib.error, tarfile.TarError, msgspec.MsgspecError):
        raise InputError(str(path), "is damaged, or is not from `peakshift backup`", _OTHER_BACKUP) from None
    if manifest.format > FORMAT:
        problem = f"is {manifest.format}, and this release reads up to {FORMAT}"
        raise InputError(f"{path}: format", problem, "upgrade Peakshift")
    if differing := sorted(_digests(files).items() ^ manifest.sha256.items()):
        raise InputError(
            str(path), f"is damaged: {shown(differing[0][0])} is not as it was saved", _OTHER_BACKUP
        )
    for name in (*manifest.elsewhere, *filter(None, [manifest.settings])):
        _check_name(name, path)
    return Backup(files, manifest.settings, manifest.elsewhere)


def stays_inside(name: str) -> bool:
    """On any system, so Windows' drives and backslashes count too."""
    parts = name.replace("\\", "/").split("/")
    return not ({"", ".", ".."} & set(parts) or "\0" in name or PureWindowsPath(name).drive)


def _entries(plain: bytes, path: Path) -> dict[str, SavedFile]:
    files: dict[str, SavedFile] = {}
    with tarfile.open(fileobj=io.BytesIO(plain), mode="r:") as tar:
        for entry in tar:
            _check_name(entry.name, path)
            is_plain = entry.isfile() and not entry.issparse() and entry.name not in files
            if not is_plain or (content := tar.extractfile(entry)) is None:
                raise ValueError
            files[entry.name] = SavedFile(content.read(), entry.mode & 0o755 | 0o600)
    return files


def _check_name(name: str, path: Path) -> None:
    if not stays_inside(name):
        raise InputError(str(path), f"holds {shown(name)}, which would leave the folder", _OTHER_BACKUP)


def _digests(files: dict[str, SavedFile]) -> dict[str, str]:
    return {name: hashlib.sha256(file.data).hexdigest() for name, file in files.items()}
