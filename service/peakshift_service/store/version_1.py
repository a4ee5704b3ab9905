"""The loose files in which releases 1 and 2 kept their state."""

import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

KEPT_IN = "version-1"
"""The folder that the files move to, unchanged, once the store holds their records."""

MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError, msgspec.MsgspecError)
"""Most of these files had no checksum, so a migration may meet any shape."""

_FILES = {
    "plan": ("state.json", "state.fallback.json"),
    "household": ("daily.json", "daily.fallback.json"),
    "edits": ("home.json", "home.fallback.json"),
    "in-force": ("in-force.toml",),
    "meter": ("meter.copy",),
}
_DAY_FOLDERS = ("history", "street")


def files(folder: Path, kind: str, key: str) -> list[Path]:
    """Where a record may be, the better copy first."""
    names = [f"{kind}/{key}.json"] if kind in _DAY_FOLDERS else _FILES.get(kind, ())
    return [folder / name for name in names]


def dated_files(folder: Path, kind: str) -> list[Path]:
    return list((folder / kind).glob("????-??-??*.json")) if kind in _DAY_FOLDERS else []


def document(path: Path, data: bytes) -> Any:
    """A file's record, or None if it no longer counts. Raises one of `MALFORMED`."""
    # The meter's copy never outlived an upgrade, and deleting home.json was how to drop the page's changes.
    if path.name == "meter.copy" or (
        path.name == "home.fallback.json" and not path.with_name("home.json").exists()
    ):
        return None
    if path.suffix == ".toml":
        return data.decode()
    found = msgspec.json.decode(data)
    if found.pop("format") != 1:
        raise ValueError("no release wrote another format here")
    if path.name not in _FILES["plan"]:
        return found
    if zlib.crc32(msgspec.json.decode(data, type=dict[str, msgspec.Raw])["state"]) != found["crc32"]:
        raise ValueError("the checksum does not match")
    return found["state"]


def member(folder: Path) -> str | None:
    """Whose files these are."""
    for name in (*_FILES["plan"], "home.json"):
        with suppress(OSError, *MALFORMED):
            return str(document(folder / name, (folder / name).read_bytes())["home"])
    return None
