"""Copies of the settings that were deployed or billed by, since the organiser's own file shows no past.

A copy is a settings file itself, so `settle --before` takes it. It names the file that it was made from.
"""

import copy
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import tomli_w

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import read_toml
from peakshift.site.prices.sources import price_tables

FORMAT = 1
BILLED_FILE = "billed-settings.toml"
"""In a month's folder of statements."""
HISTORY_FOLDER = "settings-history"
"""In a street's folder, with a copy for each revision."""
MARK = "# Written by Peakshift, so that `settle` can tell when prices have changed.\n"


@dataclass(frozen=True)
class KeptSettings:
    path: Path
    origin: Path
    month: str = ""
    """The one that was billed, as 2026-02."""
    revision: int = 0
    """The one that was deployed."""
    since: datetime | None = None
    """When that revision took effect. None for the earliest that is known."""

    def encode(self, community: dict[str, object], files_folder: Path) -> bytes:
        """Without a provider's token, which is a secret. `community` names files in `files_folder`."""
        community = copy.deepcopy({key: value for key, value in community.items() if key != "effective"})
        for table in price_tables(community):
            if "source" in table and "://" not in table["source"]:
                table["source"] = self._relative(files_folder / table["source"])
            if table.pop("token_file", None) or "token" in table:
                table["token"] = ""
        facts = {"month": self.month, "revision": self.revision, "since": self.since}
        head = {"format": FORMAT, "origin": self._relative(self.origin)}
        document = head | {key: value for key, value in facts.items() if value} | {"community": community}
        return (MARK + tomli_w.dumps(document)).encode()

    def _relative(self, path: Path) -> str:
        return os.fsencode(os.path.relpath(path.resolve(), self.path.parent.resolve())).decode(
            errors="replace"
        )


def read_kept(paths: Iterable[Path]) -> list[KeptSettings]:
    """Those that can be read, oldest first."""
    found = []
    for path in paths:
        with suppress(InputError, ValueError):
            fields = Fields(read_toml(path), str(path))
            fields.version(FORMAT)
            origin = (path.parent / fields.text("origin")).resolve()
            since = fields.time("since") if "since" in fields else None
            found.append(
                KeptSettings(path, origin, fields.text("month", ""), fields.integer("revision", 0), since)
            )
    return sorted(found, key=lambda each: (each.month, each.revision))
