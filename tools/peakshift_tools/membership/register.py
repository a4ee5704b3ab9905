"""A community's folder: its authority, the register of its members, and each member's keys.

A change writes new keys first, then the register, then what follows from the register. So a command that is
cut off loses nothing, and no certificate exists that the register cannot revoke.
"""

import json
import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from peakshift.errors import InputError
from peakshift.fields import Fields, suggest
from peakshift.files import read_bytes, read_json, write_output
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import FILE_NAMES, MAX_PEM_BYTES, TlsFiles, member_label
from peakshift_tools.membership.authority import MEMBER_DAYS, PEM, PUBLIC, SECRET, Authority, key_pem, new_key
from peakshift_tools.membership.labels import choose_labels

FORMAT = 1
TOKEN_FILE = "token"
PRIVATE_FOLDER = "authority"

_REGISTER = Path(PRIVATE_FOLDER, "register.json")
_KEY = Path(PRIVATE_FOLDER, "key.pem")
_RESTORE = f"restore the {PRIVATE_FOLDER} folder from a backup"
_LABEL = re.compile(r"[a-z][a-z0-9-]{0,47}")


@dataclass
class Member:
    """A home or the coordinator in the register. It stays there after it is revoked."""

    id: str
    label: str
    """Its name as a folder, a container and a host: lower-case letters, digits and hyphens."""
    certificates: list[x509.Certificate] = field(default_factory=list)
    """Every one that it was ever given, oldest first."""


@dataclass
class Register:
    """Who belongs to a community, every certificate that each was given, and which are revoked.

    It owns the keys, tokens and certificates under `root`. Each change is saved, and copied to the members'
    folders, before it returns. Commands hold `exclusive(root)` while they change it.
    """

    root: Path
    authority: Authority
    members: dict[str, Member] = field(default_factory=dict)
    revoked: dict[int, datetime] = field(default_factory=dict)

    def is_enrolled(self, name: str) -> bool:
        return name in self.members and self.members[name].certificates[-1].serial_number not in self.revoked

    @property
    def enrolled(self) -> list[str]:
        return [name for name in self.members if self.is_enrolled(name)]

    def folder(self, name: str) -> Path:
        label = self.members[name].label
        return self.root / label if name == COORDINATOR else self.root / "homes" / label

    def enrol(self, names: Iterable[str], days: float = MEMBER_DAYS) -> None:
        """Give each a key, a certificate and an owner's token. A revoked member gets all three anew."""
        labels = choose_labels(names, labels_of(self.members))
        for name in labels:
            if self.is_enrolled(name):
                raise InputError(
                    member_label(name),
                    "is already enrolled",
                    "use `renew` for a fresh certificate, or `revoke` it first if its key is lost",
                )
        for name, label in labels.items():
            member = self.members.setdefault(name, Member(name, label))
            member.certificates.append(self.authority.certify(name, self._ensure_key_and_token(member), days))
        self.save()

    def renew(self, names: Iterable[str], days: float = MEMBER_DAYS) -> None:
        """A fresh certificate for the same key, so only a public file has to reach the member."""
        for member in self._enrolled_members(names):
            key = member.certificates[-1].public_key()
            assert isinstance(key, ec.EllipticCurvePublicKey)
            member.certificates.append(self.authority.certify(member.id, key, days))
        self.save()

    def revoke(self, names: Iterable[str]) -> None:
        now = datetime.now(UTC).replace(microsecond=0)
        for member in self._enrolled_members(names):
            for certificate in member.certificates:
                self.revoked.setdefault(certificate.serial_number, now)
        self.save()

    def save(self) -> None:
        document = {
            "format": FORMAT,
            "authority": self.authority.certificate.public_bytes(PEM).decode(),
            "members": [
                {
                    "id": member.id,
                    "label": member.label,
                    "certificates": [each.public_bytes(PEM).decode() for each in member.certificates],
                }
                for member in self.members.values()
            ],
            "revoked": {f"{serial:x}": moment.isoformat() for serial, moment in self.revoked.items()},
        }
        write_if_changed(self.root / _REGISTER, json.dumps(document, indent=1).encode() + b"\n", SECRET)
        self.publish()

    def publish(self) -> None:
        """Bring the public files in every member's folder up to date with the register."""
        authority = self.authority.certificate.public_bytes(PEM)
        listed = self._revocation_list()
        write_if_changed(self.root / FILE_NAMES["revoked"], listed, PUBLIC)
        for name, member in self.members.items():
            if self.is_enrolled(name) or self.folder(name).is_dir():
                files = TlsFiles.in_folder(self.folder(name))
                write_if_changed(files.authority, authority, PUBLIC)
                write_if_changed(files.certificate, member.certificates[-1].public_bytes(PEM), PUBLIC)
                write_if_changed(files.revoked, listed, PUBLIC)

    def _revocation_list(self) -> bytes:
        """The list as last signed if it still holds: each signature differs, and would change every copy."""
        with suppress(OSError, ValueError):
            data = (self.root / FILE_NAMES["revoked"]).read_bytes()
            found = x509.load_pem_x509_crl(data)
            serials = {entry.serial_number for entry in found}
            if serials == self.revoked.keys() and found.is_signature_valid(self.authority.key.public_key()):
                return data
        return self.authority.revocation_list(self.revoked)

    def _enrolled_members(self, names: Iterable[str]) -> list[Member]:
        names = list(dict.fromkeys(names))
        for name in names:
            if name in self.members and not self.is_enrolled(name):
                raise InputError(member_label(name), "has been revoked", "`enrol` it to let it in again")
            if name not in self.members:
                homes = [other for other in self.enrolled if other != COORDINATOR]
                fix = suggest(name, homes, "enrol it, or ") if homes and name else "enrol it first"
                raise InputError(member_label(name), f"is not a member of {self.root}", fix)
        return [self.members[name] for name in names]

    def _ensure_key_and_token(self, member: Member) -> ec.EllipticCurvePublicKey:
        folder = self.folder(member.id)
        path = TlsFiles.in_folder(folder).key
        token = folder / TOKEN_FILE
        key = _read_key(path, "move it out of the way") if path.exists() else None
        revoked = [each.public_key() for each in member.certificates]
        if revoked and (key is None or key.public_key() in revoked):
            # Whoever took the revoked key may have the token too.
            self._set_aside(member, token, path)
            key = None
        if key is None:
            key = new_key()
            write_if_changed(path, key_pem(key), SECRET)
        if not token.exists():
            write_if_changed(token, secrets.token_urlsafe(32).encode() + b"\n", SECRET)
        return key.public_key()

    def _set_aside(self, member: Member, *paths: Path) -> None:
        for path in filter(Path.exists, paths):
            name = f"{member.label}.{len(member.certificates)}.{path.name}"
            write_if_changed(
                self.root / PRIVATE_FOLDER / "retired" / name, read_bytes(path, MAX_PEM_BYTES), SECRET
            )
            path.unlink()


def labels_of(members: dict[str, Member]) -> dict[str, str]:
    return {name: member.label for name, member in members.items()}


def is_community(root: Path) -> bool:
    return os.path.lexists(root / _REGISTER)


def create_community(root: Path, name: str) -> Register:
    if is_community(root):
        raise InputError(str(root), "already holds a community", "use it as it is, or choose another folder")
    for other in ("homes", "coordinator", FILE_NAMES["revoked"], _KEY):
        if os.path.lexists(root / other):
            raise InputError(
                str(root / other),
                f"is there already, but {root / _REGISTER} is not",
                f"{_RESTORE}, or choose another folder",
            )
    register = Register(root, Authority.create(name))
    write_if_changed(root / _KEY, key_pem(register.authority.key), SECRET)
    register.save()
    return register


def read_register(root: Path) -> Register:
    if not is_community(root):
        raise InputError(
            str(root), "holds no community", "check the path, or start one with `peakshift community create`"
        )
    fields = Fields(read_json(root / _REGISTER), str(root / _REGISTER))
    fields.version(FORMAT)
    key = _read_key(root / _KEY, _RESTORE)
    members: dict[str, Member] = {}
    try:
        certificate = x509.load_pem_x509_certificate(fields.text("authority").encode())
        for table in fields.tables("members"):
            held = [x509.load_pem_x509_certificate(str(pem).encode()) for pem in table.items("certificates")]
            if not held or not _LABEL.fullmatch(table.text("label")):
                raise ValueError
            members[table.text("id")] = Member(table.text("id"), table.text("label"), held)
        times = fields.table("revoked")
        revoked = {int(serial, 16): times.time(serial) for serial in times.raw}
    except ValueError:
        raise InputError(fields.where, "is damaged", _RESTORE) from None
    if certificate.public_key() != key.public_key():
        raise InputError(str(root / _KEY), "is not this community's key", _RESTORE)
    return Register(root, Authority(key, certificate), members, revoked)


@contextmanager
def exclusive(root: Path) -> Iterator[None]:
    """Keep a second command waiting, since each would save a register that lacks the other's change."""
    if sys.platform == "win32" or not os.access(root, os.R_OK):
        yield
        return
    import fcntl

    handle = os.open(root, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def write_if_changed(path: Path, data: bytes, mode: int) -> bool:
    """Write a file unless it already holds the data, and say whether it changed."""
    try:
        if path.is_file() and path.read_bytes() == data:
            return False
        for folder in reversed(path.parents):
            if not folder.is_dir():
                folder.mkdir(0o700)
        write_output(path, data, mode)
        if sys.platform != "win32" and os.geteuid() == 0:  # or `sudo` would lock the folder's user out
            owner = path.parent.stat()
            os.chown(path, owner.st_uid, owner.st_gid)
    except OSError as error:
        raise InputError(
            str(path), f"cannot be written ({error.strerror})", "choose a folder that you may write to"
        ) from None
    return True


def _read_key(path: Path, fix: str) -> ec.EllipticCurvePrivateKey:
    data = read_bytes(path, MAX_PEM_BYTES)
    try:
        key = serialization.load_pem_private_key(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(str(path), "is not a key that Peakshift made", fix)
    return key
