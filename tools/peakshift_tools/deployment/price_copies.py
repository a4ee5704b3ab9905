"""Price files that the organiser's settings name. The street keeps a copy, and so does every member.

A relative `source` is read beside the settings. It is deployed as a bare name, which each member reads in its
own folder. A URL or an absolute path is each member's own business, and is left as it is.
"""

import copy
import fnmatch
import glob
import re
from contextlib import suppress
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import read_bytes
from peakshift.model.home import commonest_length
from peakshift.site.prices.files import read_quotes
from peakshift.site.prices.sources import price_tables
from peakshift.site.prices.tables import NoPricesError
from peakshift_service.configuration.tables import read_community
from peakshift_service.links.tls import FILE_NAMES
from peakshift_service.updates.signed import UPDATE_FILE
from peakshift_tools.deployment.folders import SHARED_FILE, Document
from peakshift_tools.membership.register import TOKEN_FILE
from peakshift_tools.options.community_file import UNKNOWN_SIZE

FOLDER = "prices"
MAX_FILE_BYTES = 4 << 20

_DATE = re.compile(r"\{date(?::[^{}]*)?\}")
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")
"""What every file system takes, and a Kubernetes Secret too."""
_TAKEN = {
    *FILE_NAMES.values(),
    SHARED_FILE,
    TOKEN_FILE,
    UPDATE_FILE,
    "agent.toml",
    "coordinator.toml",
    "state",
}


def read_beside(settings: Path, community: Document) -> tuple[Document, dict[str, bytes]]:
    """`community` as it is deployed, and by name the files that it names beside the settings."""
    community = copy.deepcopy(community)
    where = f"{settings}: community: source"
    paths: dict[str, Path] = {}
    for table in price_tables(community):
        source = _relative_source(table)
        if not source or not (found := _matching(settings.parent, source)):
            continue
        table["source"] = Path(source).name
        if _DATE.findall(table["source"]) != _DATE.findall(source):
            raise InputError(where, "has {date} in a folder's name", "keep the price files in one folder")
        for path in found:
            if not _is_free_name(path.name) or not paths.setdefault(path.name, path).samefile(path):
                raise InputError(
                    where,
                    f"names {shown(path.name)}, which cannot go into a member's folder",
                    "give it a name of its own, of letters, digits, dots and hyphens, as in spot.csv",
                )
    files = {name: read_bytes(path, MAX_FILE_BYTES) for name, path in paths.items()}
    if files:
        _check_files(settings, community, files)
    return community, files


def _check_files(settings: Path, community: Document, files: dict[str, bytes]) -> None:
    """Read each as a member will, so that the organiser hears of a wrong unit and not every home."""
    fields = Fields({"size": UNKNOWN_SIZE} | community, f"{settings}: community")
    calendar = read_community(fields, Path(), commonest_length(fields.table("tariff"), [])).calendar
    for source in filter(None, [calendar.prices, calendar.export_prices]):
        if (name := Path(source.location).name) in files:
            with suppress(NoPricesError):  # it may be filled later
                read_quotes(files[name], str(settings.parent / name), source, calendar.zone)


def kept_files(root: Path, community: Document) -> dict[str, bytes]:
    """By name, the street's copies of the files that the deployed settings name."""
    names = [source for source in _relative_sources(community) if Path(source).name == source]
    paths = [path for name in names for path in _matching(root / FOLDER, name) if _is_free_name(path.name)]
    return {path.name: read_bytes(path, MAX_FILE_BYTES) for path in paths}


def undated_files(root: Path, community: Document) -> dict[str, bytes]:
    """Those that an update carries. With a file for each day, the days to come would be missing."""
    sources = _relative_sources(community)
    return {name: data for name, data in kept_files(root, community).items() if name in sources}


def is_price_file(community: Document, name: str) -> bool:
    return any(fnmatch.fnmatchcase(name, _pattern(source)) for source in _relative_sources(community))


def notes(community: Document, files: dict[str, bytes]) -> list[str]:
    """For the organiser, about each source that `files` do not cover for good."""
    return [
        f"new files for {shown(source)} must be put into at least one member's folder"
        if _DATE.search(source)
        else f"there is no {shown(source)} beside the settings, so at least one member must have its own"
        for source in _relative_sources(community)
        if source not in files
    ]


def _relative_sources(community: Document) -> list[str]:
    return [source for table in price_tables(community) if (source := _relative_source(table))]


def _relative_source(table: Document) -> str | None:
    source = table.get("source")
    if not isinstance(source, str) or "://" in source or not source.isprintable():
        return None
    return None if Path(source.strip()).is_absolute() else source.strip()


def _is_free_name(name: str) -> bool:
    return _PLAIN_NAME.fullmatch(name) is not None and name.lower() not in _TAKEN


def _pattern(source: str) -> str:
    return "[0-9]*".join(map(glob.escape, _DATE.split(source)))


def _matching(folder: Path, source: str) -> list[Path]:
    found = (folder / name for name in glob.glob(_pattern(source), root_dir=folder))  # noqa: PTH207 (for "..")
    return sorted(path for path in found if path.is_file())
