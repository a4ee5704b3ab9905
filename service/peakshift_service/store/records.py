"""The store: versioned JSON records, each kept twice under a checksum.

A record is `store/KIND/KEY.json` and its twin `KEY.copy`. Both are replaced whole, the copy first, so a power
cut leaves the old record or the new one. A read takes the first whole copy, then version 1's loose files, and
migrates what it finds. Only a write changes the disk, and it first sets aside whatever it cannot read.

These are plain files because SQLite has no checksums: one flipped bit in a page can cost it a whole table.
"""

import errno
import os
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec

from peakshift.errors import InputError, shown
from peakshift.files import sync_folder, write_atomically
from peakshift_service.store import version_1
from peakshift_service.store.migrations import FORMAT, migrate

Value = TypeVar("Value")

CURRENT = "current"
"""The key of a kind that has only one record."""
DAMAGED = "damaged"
"""The folder for files that were set aside."""

BACKUP_STAMP = ".backed-up"
"""An empty file in the state folder, as old as its last backup. A snapshot leaves it out."""

_KEY = re.compile(r"[0-9A-Za-z_-]{1,100}")
_HEAD = b'{"crc32":"%08x",'
_HEAD_BYTES = len(_HEAD % 0)
_NOT_THE_FILES_FAULT = (errno.EACCES, errno.EPERM, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


@dataclass(frozen=True)
class Kind(Generic[Value]):
    name: str
    holds: str
    """For the owner, should a record be lost."""
    decode: Callable[[bytes], Value]
    """From JSON in today's format. Raises `ValueError` or a msgspec error."""
    keep: int | None = None
    """How many records stay, by their keys' order. None keeps them for good."""


MEMBER = Kind("member", "the member's id", msgspec.json.Decoder(str).decode)


class _Envelope(msgspec.Struct):
    format: int
    record: msgspec.Raw = msgspec.Raw(b"null")


class _Copy(NamedTuple):
    path: Path
    body: bytes | None
    """In today's format. None if the file is damaged."""
    value: Any = None
    data: bytes = b""


class RecordStore:
    """One state folder's records. It blocks on the disk, and any thread or process may use it.

    Every method raises `InputError` for a newer release's record, or one that may not be read.
    Those that write also raise `OSError`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.damage: dict[str, str] = {}
        """What the owner should hear of the records that were found damaged."""
        self._lost: set[tuple[str, str]] = set()
        self._root = folder / "store"
        self._mutex = threading.Lock()

    def check_member(self, member: str) -> None:
        found = self.read(MEMBER) or version_1.member(self.folder)
        if found not in (None, member):
            raise InputError(
                str(self.folder),
                f"holds the state of {shown(found)}, not of {shown(member)}",
                "give each its own state_dir; to rename a home, run it under its old id, stop it, "
                "and delete store/member in this folder",
            )

    def keys(self, kind: Kind[Any]) -> list[str]:
        paths = [*(self._root / kind.name).glob("*.*"), *version_1.dated_files(self.folder, kind.name)]
        found = {path.stem for path in paths if _KEY.fullmatch(path.stem)}
        if any(map(os.path.exists, version_1.files(self.folder, kind.name, CURRENT))):
            found.add(CURRENT)
        return sorted(found)

    def read(self, kind: Kind[Value], key: str = CURRENT) -> Value | None:
        return next((copy.value for copy in self.inspect(kind, key) if copy.body is not None), None)

    def inspect(self, kind: Kind[Any], key: str) -> list[_Copy]:
        """Check each of a record's files, and note any damage."""
        # Version 1's are opened first, since a writer that migrates them meanwhile moves them last.
        earlier = [self._open(kind, key, path) for path in version_1.files(self.folder, kind.name, key)]
        twins = [self._open(kind, key, path) for path in self._twins(kind, key)]
        copies = [copy for copy in (*twins, *earlier) if copy]
        if damaged := [copy.path for copy in copies if copy.body is None]:
            sequel = "its copy is in use"
            if len(damaged) == len(copies):
                sequel = f"{kind.holds} could not be recovered"
                self._lost.add((kind.name, key))
            self.damage[f"{kind.name}/{key}"] = f"{damaged[0]} was damaged, and {sequel}"
        return copies

    def lost(self, kind: Kind[Any]) -> list[str]:
        """The keys of the records that were found with no whole copy."""
        return sorted(key for name, key in self._lost.copy() if name == kind.name)

    def write(self, kind: Kind[Any], body: bytes, key: str = CURRENT) -> bool:
        """Store this JSON for good before returning. False if the disk held it already."""
        return self._change(kind, key, lambda _: body)

    def append(self, kind: Kind[list[Value]], entry: Value, key: str) -> None:
        """Add to one page of a log, such as a day's. Repeating it after a crash adds nothing."""

        def extended(whole: _Copy | None) -> bytes:
            entries = whole.value if whole else []
            return msgspec.json.encode(entries if entry in entries else [*entries, entry])

        self._change(kind, key, extended)

    def mend(self, kind: Kind[Any], key: str) -> None:
        """Bring a record back to two whole copies in today's format. A sound one is only read."""
        self._change(kind, key, lambda whole: whole.body if whole else None)

    def snapshot(self) -> dict[str, bytes]:
        """The state folder's files by their paths in it, with all records as they were at one instant."""
        with self._locked():
            paths = (path for path in self.folder.rglob("[!.]*") if path.is_file())
            return {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}

    def _twins(self, kind: Kind[Any], key: str) -> tuple[Path, Path]:
        assert _KEY.fullmatch(key), key
        return self._root / kind.name / f"{key}.json", self._root / kind.name / f"{key}.copy"

    def _open(self, kind: Kind[Any], key: str, path: Path) -> _Copy | None:
        try:
            data = path.read_bytes()
            if path.parent.parent == self._root:
                body = _unseal(kind, key, data, path)
            elif (document := version_1.document(path, data)) is None:
                return None
            else:
                body = msgspec.json.encode(migrate(kind.name, 1, document))
            return _Copy(path, body, kind.decode(body), data)
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if error.errno not in _NOT_THE_FILES_FAULT:
                return _Copy(path, None)
            if error.errno == errno.EACCES and not os.path.exists(path):  # noqa: PTH110
                return None  # the folder is another user's, as when `doctor` looks at a service's file
            problem = f"cannot be read ({error.strerror})"
            raise InputError(str(path), problem, "give it to the service's user") from None
        except version_1.MALFORMED:
            return _Copy(path, None)

    def _change(self, kind: Kind[Any], key: str, change: Callable[[_Copy | None], bytes | None]) -> bool:
        with self._locked():
            copies = self.inspect(kind, key)
            whole = {copy.path: copy for copy in copies if copy.body is not None}
            body = change(next(iter(whole.values()), None))
            for copy in copies:
                if copy.body is None:
                    self._move(copy.path, DAMAGED)
            changed = body is not None and self._replace(kind, key, _seal(kind, key, body), whole)
            for path in filter(Path.exists, version_1.files(self.folder, kind.name, key)):
                self._move(path, version_1.KEPT_IN)
            if changed:
                self._prune(kind)
            return changed

    def _replace(self, kind: Kind[Any], key: str, data: bytes, whole: dict[Path, _Copy]) -> bool:
        main, twin = self._twins(kind, key)
        outdated = [path for path in (twin, main) if path not in whole or whole[path].data != data]
        _make_folder(main.parent)
        try:
            for path in outdated:
                write_atomically(path, data, 0o600)
        except OSError:
            if not whole.keys() & {main, twin}:  # or else a first write that failed would count after all
                twin.unlink(missing_ok=True)
            raise
        return bool(outdated)

    def _prune(self, kind: Kind[Any]) -> None:
        for key in self.keys(kind)[: -kind.keep] if kind.keep else ():
            for path in (*version_1.files(self.folder, kind.name, key), *self._twins(kind, key)):
                path.unlink(missing_ok=True)

    def _move(self, path: Path, into: str) -> None:
        """Never over another file."""
        target = self.folder / into / path.relative_to(self.folder)
        _make_folder(target.parent)
        names = (target.with_name(f"{target.name}.{number}") if number else target for number in count())
        path.rename(next(name for name in names if not name.exists()))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        _make_folder(self._root)
        with self._mutex, locked(self._root, wait=True):
            yield


@contextmanager
def locked(folder: Path, *, wait: bool) -> Iterator[None]:
    """Keep other processes out, or raise `BlockingIOError`. The kernel lets go however this one ends."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            # Locking the folder itself needs no free space.
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except OSError as error:  # some network file systems cannot lock a folder
                if isinstance(error, BlockingIOError):
                    raise
        yield


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        sync_folder(folder.parent)


def _head(kind: Kind[Any], key: str, rest: bytes) -> bytes:
    """The checksum covers the version, so that no flipped bit passes for a newer release, and the name."""
    return _HEAD % zlib.crc32(rest, zlib.crc32(f"{kind.name}/{key}".encode()))


def _seal(kind: Kind[Any], key: str, body: bytes) -> bytes:
    rest = b'"format":%d,"record":%b}\n' % (FORMAT, body)
    return _head(kind, key, rest) + rest


def _unseal(kind: Kind[Any], key: str, data: bytes, path: Path) -> bytes:
    if data[:_HEAD_BYTES] != _head(kind, key, data[_HEAD_BYTES:]):
        raise ValueError("the checksum does not match")
    found = msgspec.json.decode(data, type=_Envelope)
    if found.format > FORMAT:
        raise InputError(
            f"{path}: format",
            f"is {found.format}, and this release reads up to {FORMAT}",
            "upgrade Peakshift, or choose another state_dir to start afresh",
        )
    if found.format == FORMAT:
        return bytes(found.record)
    return msgspec.json.encode(migrate(kind.name, found.format, msgspec.json.decode(found.record)))
