"""Mutual TLS 1.3 under the community's own authority. A peer is who its certificate says, wherever it is.

Handshakes use the standard library alone, so links never pay for importing `cryptography`.
"""

import hashlib
import re
import ssl
import time
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from peakshift.errors import InputError, PeerError, shown
from peakshift.fields import Fields, is_name
from peakshift.files import change_stamp, read_bytes
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.signatures import in_child, revoked_serials

FILE_NAMES = {
    "authority": "authority.pem",
    "certificate": "certificate.pem",
    "key": "key.pem",
    "revoked": "revoked.pem",
}
EVER_REVOKED_NAME = "ever-revoked.txt"
"""Beside the received files. An organiser who restores an old backup signs lists that lack later entries."""
RENEW_WITHIN_S = 30 * 24 * 3600
MAX_PEM_BYTES = 1 << 20
MAX_LIST_BYTES = 1 << 24

_COORDINATOR_URI = "peakshift:coordinator"
_HOME_URI = "peakshift:home:"
_NO_CHECK_TIME = ssl.VerifyFlags(0x200000)  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which `ssl` does not name
_CERT_REVOKED = 23  # X509_V_ERR_CERT_REVOKED
_COPY_AGAIN = "copy it again from the folder that the organiser made for this member"


@dataclass(frozen=True)
class TlsFiles:
    authority: Path
    certificate: Path
    key: Path
    revoked: Path

    @classmethod
    def in_folder(cls, folder: Path) -> "TlsFiles":
        return cls(**{field: folder / name for field, name in FILE_NAMES.items()})


def read_tls(fields: Fields, folder: Path) -> TlsFiles:
    """The `[tls]` table of a file in `folder`. The files themselves are opened by `Credentials`."""
    fields.allow(*FILE_NAMES)
    names = {field: fields.text(field, name) for field, name in FILE_NAMES.items()}
    for field, name in names.items():
        if not name or "\0" in name:
            raise fields.error(field, f"is {shown(name)}", f"name a file, such as {FILE_NAMES[field]!r}")
    return TlsFiles(**{field: folder / name for field, name in names.items()})


def received_folder(state_dir: Path, authority: Path) -> Path:
    """Where updates are kept. Each authority has its own, so a street that starts anew inherits nothing."""
    try:
        pem = read_bytes(authority, MAX_PEM_BYTES)
    except InputError:  # `Credentials` reports that
        pem = b""
    return state_dir / "updates" / hashlib.sha256(b"".join(pem.split())).hexdigest()[:16]


@dataclass(frozen=True)
class Identity:
    """What a verified certificate says."""

    id: str
    """A home's id, or `COORDINATOR`."""
    serial: int
    valid_from_s: float
    expires_s: float


def member_uri(member: str) -> str:
    """How a certificate names its holder. No id, however odd, spells the coordinator's name."""
    return _COORDINATOR_URI if member == COORDINATOR else _HOME_URI + quote(member, safe="")


def member_label(member: str) -> str:
    return "the coordinator" if member == COORDINATOR else f"home {shown(member, 80)}"


def read_identity(certificate: dict[str, Any] | None) -> Identity:
    """From `getpeercert()` or a transport's "peercert". Raises `PeerError` unless it names one member."""
    if not certificate:
        raise PeerError("it showed no certificate")
    uris = [value for kind, value in certificate.get("subjectAltName", ()) if kind == "URI"]
    uri = uris[0] if len(uris) == 1 else ""
    member = COORDINATOR if uri == _COORDINATOR_URI else unquote(uri.removeprefix(_HOME_URI))
    if member_uri(member) != uri or not (member == COORDINATOR or is_name(member)):
        raise PeerError("its certificate does not name one member")
    return Identity(
        member,
        int(certificate["serialNumber"], 16),
        ssl.cert_time_to_seconds(certificate["notBefore"]),
        ssl.cert_time_to_seconds(certificate["notAfter"]),
    )


def read_revoked_serials(path: Path) -> frozenset[int]:
    """OpenSSL applies the list to handshakes, but cannot say what is on it, which open links need too."""
    data = read_bytes(path, MAX_LIST_BYTES)
    # OpenSSL would trust a certificate found in this file as one more authority.
    if data.count(b"-----BEGIN") != 1 or (serials := _serials_on(data)) is None:
        raise InputError(
            str(path), "is not one whole PEM revocation list", "copy the organiser's revoked.pem again"
        )
    return serials


def read_ever_revoked(folder: Path) -> frozenset[int]:
    """A serial number on each line, in hexadecimal. A damaged line costs only itself."""
    try:
        data = read_bytes(folder / EVER_REVOKED_NAME, MAX_LIST_BYTES)
    except InputError:
        return frozenset()
    return frozenset(int(line, 16) for line in re.findall(rb"(?m)^[0-9a-f]+$", data))


@lru_cache(maxsize=4)
def _serials_on(list_pem: bytes) -> frozenset[int] | None:
    return in_child(revoked_serials, list_pem)


@dataclass(frozen=True, repr=False)
class Pems:
    """The files' content when they were loaded, which may since have been replaced or half copied."""

    authority: bytes
    certificate: bytes
    key: bytes


@dataclass(frozen=True)
class _Loaded:
    pems: Pems
    identity: Identity
    revoked_serials: frozenset[int]
    server: ssl.SSLContext
    client: ssl.SSLContext
    api: ssl.SSLContext


class Credentials:
    """One member's TLS files, loaded. Raises `InputError` if they are unreadable or do not belong together.

    An expired or revoked certificate still loads, since its home needs a plan all the same: see `warning`.
    """

    def __init__(self, files: TlsFiles, member: str | None = None, state_dir: Path | None = None) -> None:
        """With `member`, the certificate must be that member's. With `state_dir`, updates count too."""
        self.files = files
        self._state_dir = state_dir
        self.received = received_folder(state_dir, files.authority) if state_dir else None
        self._stamp = self._current_stamp()
        self._loaded = self._load_newest(member)
        self.server_context = self._loaded.server
        """For the listener, once: each handshake uses the files as last reloaded."""
        self.server_context.sni_callback = self._use_latest
        self.api_context = self._loaded.api
        """Likewise for the owner's API, which asks for a token and not for a certificate."""
        self.api_context.sni_callback = self._use_latest_for_api

    @property
    def identity(self) -> Identity:
        return self._loaded.identity

    @property
    def pems(self) -> Pems:
        return self._loaded.pems

    @property
    def revoked_serials(self) -> frozenset[int]:
        """Of every list that this member has had, while OpenSSL applies only one of them."""
        return self._loaded.revoked_serials

    @property
    def client_context(self) -> ssl.SSLContext:
        """Fetch it for each dial, and compare `identify`'s answer with the member that was dialled."""
        return self._loaded.client

    def identify(self, certificate: dict[str, Any] | None) -> Identity:
        """Who is at the other end of a finished handshake. Raises `PeerError`."""
        identity = read_identity(certificate)
        if problem := self.refusal(identity):
            raise PeerError(problem)
        return identity

    def refusal(self, peer: Identity, now_s: float | None = None) -> str | None:
        """Why a link must close although its handshake once passed. `now_s` is Unix time."""
        if peer.serial in self._loaded.revoked_serials:
            return "its certificate has been revoked"
        if (time.time() if now_s is None else now_s) > peer.expires_s:
            return f"its certificate expired on {_date(peer.expires_s)}"
        return None

    def warning(self, now_s: float | None = None) -> str | None:
        """What is wrong with this member's own certificate, or soon will be, with the fix."""
        own, now_s = self.identity, time.time() if now_s is None else now_s
        renew = "ask the organiser to run `peakshift community renew`"
        if own.serial in self._loaded.revoked_serials:
            return "this member's certificate has been revoked; ask the organiser to enrol it again"
        if now_s < own.valid_from_s:
            return f"this member's certificate is not valid until {_date(own.valid_from_s)}; set the clock"
        if now_s > own.expires_s - RENEW_WITHIN_S:
            verb = "expired" if now_s > own.expires_s else "expires"
            return f"this member's certificate {verb} on {_date(own.expires_s)}; {renew}"
        return None

    def reload(self) -> bool:
        """Take up changed files, and say whether there were any. Costs a few `stat` calls if not.

        Bad or half-copied files raise `InputError`, once per change, and the earlier ones stay in use.
        """
        stamp = self._current_stamp()
        if stamp == self._stamp:
            return False
        self._stamp = stamp
        before, loaded = self._loaded, self._load_newest(self.identity.id)
        kept = before.revoked_serials if before.pems.authority == loaded.pems.authority else frozenset()
        self._loaded = replace(loaded, revoked_serials=loaded.revoked_serials | kept)
        return True

    def _load_newest(self, member: str | None) -> _Loaded:
        """A received file counts if it fits the others and is newer. No revocation is ever undone."""
        files = self.files
        loaded = _load(files, member)
        if self._state_dir is None:
            return loaded
        self.received = received_folder(self._state_dir, files.authority)
        received = TlsFiles.in_folder(self.received)
        revoked = loaded.revoked_serials | read_ever_revoked(self.received)
        with suppress(InputError):
            listed = read_revoked_serials(received.revoked)
            revoked |= listed
            if len(listed) > len(loaded.revoked_serials):
                loaded = _load(replace(files, revoked=received.revoked), member)
                files = replace(files, revoked=received.revoked)
        with suppress(InputError):
            renewed = _load(replace(files, certificate=received.certificate), member)
            loaded = max(
                loaded, renewed, key=lambda each: (each.identity.valid_from_s, each.identity.expires_s)
            )
        return replace(loaded, revoked_serials=revoked)

    def _current_stamp(self) -> list[tuple[int, int, int] | None]:
        paths = list(astuple(self.files))
        if self.received is not None:
            paths += [self.received / FILE_NAMES[field] for field in ("certificate", "revoked")]
        return [change_stamp(path) for path in paths]

    def _use_latest(self, connection: Any, _name: str | None, _context: object) -> None:
        # OpenSSL calls this on every handshake, whether or not the client sends a server name.
        connection.context = self._loaded.server

    def _use_latest_for_api(self, connection: Any, _name: str | None, _context: object) -> None:
        connection.context = self._loaded.api


def _date(moment_s: float) -> str:
    return datetime.fromtimestamp(moment_s, UTC).date().isoformat()


def _load(files: TlsFiles, member: str | None) -> _Loaded:
    contents = []
    for path, label in (
        (files.authority, "CERTIFICATE"),
        (files.certificate, "CERTIFICATE"),
        (files.key, "PRIVATE KEY"),
    ):
        contents.append(read_bytes(path, MAX_PEM_BYTES))
        if f"{label}-----".encode() not in contents[-1]:
            raise InputError(str(path), f"holds no PEM {label.lower()}", _COPY_AGAIN)
    serials = read_revoked_serials(files.revoked)
    identity = _own_identity(files)
    if member is not None and identity.id != member:
        raise InputError(
            str(files.certificate),
            f"belongs to {member_label(identity.id)}, not to {member_label(member)}",
            "use this member's own certificate and key, or correct the id",
        )
    api = _context(files, server=True)
    api.verify_mode = ssl.CERT_NONE
    server, client = _context(files, server=True), _context(files, server=False)
    return _Loaded(Pems(*contents), identity, serials, server, client, api)


def base_context(*, server: bool = False) -> ssl.SSLContext:
    """What every end of the community's TLS demands. It trusts nobody until the authority is loaded."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # home addresses change; the member's name is in the certificate
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_CRL_CHECK_LEAF
    if server:
        context.num_tickets = 0  # a resumed session would skip the revocation list
    return context


def _context(files: TlsFiles, *, server: bool) -> ssl.SSLContext:
    context = base_context(server=server)
    for path in (files.authority, files.revoked):
        try:
            context.load_verify_locations(path)
        except OSError:
            raise InputError(str(path), "is damaged", _COPY_AGAIN) from None
    try:
        context.load_cert_chain(files.certificate, files.key, password=lambda: b"")  # never prompt
    except OSError as error:
        if getattr(error, "reason", None) in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            # After a renewal it is the certificate that was mixed up, and the key may be the only copy.
            raise InputError(
                str(files.key),
                f"is not the key of {files.certificate}",
                "get this member's own certificate from the organiser, and if that does not help, its key",
            ) from None
        raise InputError(
            f"{files.certificate} or {files.key}", "is damaged or needs a password", _COPY_AGAIN
        ) from None
    return context


def _own_identity(files: TlsFiles) -> Identity:
    """Shake hands with ourselves in memory, so that OpenSSL itself says whether the files fit together."""
    server, client = _context(files, server=True), _context(files, server=False)
    client.verify_flags = ssl.VERIFY_X509_STRICT | _NO_CHECK_TIME
    try:
        identity = read_identity(_server_certificate(server, client))
    except (ssl.SSLError, PeerError) as error:
        reason = getattr(error, "verify_message", error)
        raise InputError(
            str(files.certificate),
            f"is not a member's certificate from {files.authority} ({reason})",
            "copy both again from the folder that the organiser made for this member",
        ) from None
    client.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    try:
        _server_certificate(server, client)
    except ssl.SSLCertVerificationError as error:
        if error.verify_code != _CERT_REVOKED:
            raise InputError(str(files.revoked), f"is not signed by {files.authority}", _COPY_AGAIN) from None
    return identity


def _server_certificate(server: ssl.SSLContext, client: ssl.SSLContext) -> dict[str, Any] | None:
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    dialler, listener = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in (dialler, listener):
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    dialler.do_handshake()
    return dialler.getpeercert()
