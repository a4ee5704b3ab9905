"""The secret that opens the owner's API, and the file that keeps it."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import decode_text, read_bytes, write_atomically

LEAST_TOKEN_CHARS = 16

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def read_token(path: Path) -> str | None:
    """None if there is none yet. Raises `InputError`."""
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises where the folder may not be read)
        return None
    token = decode_text(read_bytes(path, 1 << 20), str(path)).strip()
    if token and not (LEAST_TOKEN_CHARS <= len(token) <= 512 and token.isascii() and token.isprintable()):
        raise InputError(
            str(path),
            "does not hold a usable token",
            f"write one line of {LEAST_TOKEN_CHARS} to 512 ASCII characters, or delete it to have one made",
        )
    return token or None


class OwnerToken:
    """The token in a file, or a new one that is saved there.

    A full disk does not keep a service from starting: a warning stands until `retry_saving` succeeds.
    """

    def __init__(self, path: Path, warn: Callable[[str, str | None], None]) -> None:
        """Raises `InputError`."""
        self._path = path
        self._warn = warn
        stored = read_token(path)
        self.secret = stored or os.urandom(24).hex()
        self._saved = stored is not None
        try:
            self._save_if_needed()
        except OSError as error:
            if error.errno not in _DISK_FULL:
                problem = f"cannot be written ({error.strerror})"
                raise InputError(str(path), problem, "choose another token_file in [api]") from None
            warn("token", f"the owner's token cannot be saved to {path}; free some space")

    def retry_saving(self) -> None:
        with suppress(OSError):
            self._save_if_needed()

    def _save_if_needed(self) -> None:
        if not self._saved:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(self._path, f"{self.secret}\n".encode(), 0o600)
            self._saved = True
            self._warn("token", None)
