"""Paths in a service's file."""

import os
from pathlib import Path

from peakshift.errors import shown
from peakshift.fields import Fields


def read_path(fields: Fields, key: str, folder: Path, default: str | None = None) -> Path:
    name = fields.text(key, default)
    if not name.strip() or not name.isprintable():
        raise fields.error(key, f"is {shown(name)}", "write a path; in single quotes if it has backslashes")
    return folder / os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises for an unknown user)
