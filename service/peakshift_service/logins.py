"""Passwords and certificates in a service's file. No error here repeats what might be a password."""

import ssl
from pathlib import Path

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import decode_text, read_bytes

_MOST_CHARS = 1024


def read_secret(fields: Fields, key: str) -> str | None:
    found = fields.raw.get(key)
    if found is not None and not isinstance(found, str):
        raise fields.error(key, "is not text", "put it in quotes")
    if found is not None and not (0 < len(found) <= _MOST_CHARS and found.isprintable()):
        raise fields.error(
            key, "cannot be sent", f"use 1 to {_MOST_CHARS} printable characters, or remove it"
        )
    return found


def read_password(fields: Fields) -> str | None:
    password = read_secret(fields, "password")
    if password is not None and "password_file" in fields:
        raise fields.error("password", "is given beside password_file", "keep one of the two")
    return password


def load_password_file(path: Path) -> str:
    """Raises `InputError`."""
    text = decode_text(read_bytes(path, 1 << 20), str(path)).strip()
    if not 0 < len(text) <= _MOST_CHARS or "\n" in text or "\r" in text:
        raise InputError(str(path), "does not hold a password", "write it alone, on one line")
    return text


def load_certificate(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    """With no `key`, the certificate's file holds it. Raises `InputError`."""
    for path in filter(None, (certificate, key)):
        read_bytes(path, 1 << 22)  # OpenSSL would not say which file is missing
    try:
        # With no password given, OpenSSL would stop to ask for one on the terminal.
        context.load_cert_chain(certificate, key, password=b"")
    except OSError:
        raise InputError(
            str(certificate),
            f"is not a certificate whose key is in {key or certificate}",
            "give both in PEM form, the key without a passphrase",
        ) from None
