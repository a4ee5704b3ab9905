"""An update as a file: all that the organiser decides, under the signature of the community's authority.

Each update is whole, so a member that has missed some needs only the latest. It holds nothing secret.
"""

import zlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated

import msgspec

from peakshift.errors import InputError
from peakshift_service.links.signatures import in_child, is_genuine

FORMAT = 1
UPDATE_FILE = "update.signed"
MAX_UPDATE_BYTES = 8 << 20

Serial = Annotated[int, msgspec.Meta(ge=1, le=2**36)]

_MAX_UNPACKED_BYTES = 32 << 20
_PURPOSE = b"Peakshift update 1\0"
"""Signed with the body. The same key signs certificates, and none of those begins like this."""
_ASK_AGAIN = f"get the organiser's latest {UPDATE_FILE}"


class PriceFile(msgspec.Struct, frozen=True):
    name: Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}\Z")]
    data: bytes


class Update(msgspec.Struct, frozen=True):
    serial: Serial
    """When it was signed, in Unix time, and always above the serial of the one before."""
    members: list[str]
    """Everyone who is enrolled. Receipts name a member by its place here."""
    revoked: bytes
    certificates: dict[str, bytes]
    """By id, the latest certificate of each member that has had more than one."""
    common: str = ""
    """The part of `community.toml` that is the same for all, as TOML."""
    parts: dict[str, str] = {}
    """By id, the rest of that member's `community.toml`: its peers."""
    prices: list[PriceFile] = []
    """The price files that the settings name."""


class _Envelope(msgspec.Struct, frozen=True):
    format: int
    body: bytes
    signature: bytes


def update_name(serial: int) -> str:
    return f"the update of {datetime.fromtimestamp(serial, UTC):%Y-%m-%d %H:%M:%S} UTC"


def pack_signed(update: Update, sign: Callable[[bytes], bytes]) -> bytes:
    body = zlib.compress(msgspec.msgpack.encode(update))
    return msgspec.msgpack.encode(_Envelope(FORMAT, body, sign(_PURPOSE + body)))


def read_verified(data: bytes, authority_pem: bytes, where: str) -> Update:
    """Raises `InputError`. Nothing is unpacked before the signature has passed."""
    envelope = _read_envelope(data, where)
    if not in_child(is_genuine, authority_pem, _PURPOSE + envelope.body, envelope.signature):
        raise InputError(
            where, "has been altered, or is not signed by this community's authority", _ASK_AGAIN
        )
    return _unpack(envelope.body, where)


def read_stored(data: bytes, where: str) -> Update:
    """For a member's own copy, which it verified on arrival. zlib's checksum finds damage since then."""
    return _unpack(_read_envelope(data, where).body, where)


def _read_envelope(data: bytes, where: str) -> _Envelope:
    try:
        envelope = msgspec.msgpack.decode(data, type=_Envelope)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise InputError(where, "is not a whole update", _ASK_AGAIN) from None
    if envelope.format != FORMAT:
        raise InputError(where, "has a format that this release does not know", "upgrade Peakshift")
    return envelope


def _unpack(body: bytes, where: str) -> Update:
    unpacker = zlib.decompressobj()
    try:
        plain = unpacker.decompress(body, _MAX_UNPACKED_BYTES)
        if not unpacker.eof:
            raise ValueError
        return msgspec.msgpack.decode(plain, type=Update)
    except (zlib.error, msgspec.MsgspecError, ValueError):
        raise InputError(where, "is damaged", _ASK_AGAIN) from None
