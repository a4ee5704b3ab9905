"""What goes into a backup. Nothing here changes a file, and a running member carries on."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import read_bytes, read_toml
from peakshift_service.configuration.includes import included_path, read_settings
from peakshift_service.configuration.tables import Overrides, managed_state_dir, read_state_dir
from peakshift_service.links.tls import read_tls
from peakshift_service.store import version_1
from peakshift_service.store.records import RecordStore
from peakshift_service.updates.signed import UPDATE_FILE
from peakshift_tools.backups.archive import MANIFEST, MOST_BYTES, Backup, SavedFile, is_backup, stays_inside
from peakshift_tools.deployment.record import RECORD_FILE
from peakshift_tools.membership.register import PRIVATE_FOLDER, exclusive
from peakshift_tools.options.kept_settings import HISTORY_FOLDER, read_kept
from peakshift_tools.options.statements_table import TABLE_FILE, is_statements_table

_ELSEWHERE = "elsewhere"
_STATEMENTS = "statements"
_FILE_KEY = re.compile(r"(\w+_)?(file|source|key|certificate|authority)")
_DATE = re.compile(r"\{date[^{}]*\}")


def gather(source: Path) -> Backup:
    """From a member's file or an organiser's folder. Raises `InputError`."""
    try:
        backup = _street(source) if source.is_dir() else _member(source)
    except OSError as error:
        fix = "run this as the service's user, or with sudo"
        raise InputError(str(error.filename or source), f"cannot be read ({error.strerror})", fix) from None
    for name in backup.files:
        if name == MANIFEST or not (stays_inside(name) and name.isprintable()):
            raise InputError(repr(name), "is a name that a backup cannot hold", "rename or remove that file")
    if sum(len(file.data) for file in backup.files.values()) > MOST_BYTES:
        raise InputError(str(source), "has more than 1 GiB of files", "move what is not Peakshift's away")
    return backup


def _street(root: Path) -> Backup:
    if not ((root / PRIVATE_FOLDER).is_dir() or (root / RECORD_FILE).is_file()):
        fix = "give the folder that `deploy` wrote, or a member's own file, such as agent.toml"
        raise InputError(str(root), "is not an organiser's folder", fix)
    backup = Backup()

    def add(folder: Path, prefix: str, above: frozenset[Path]) -> None:
        for path in sorted(folder.iterdir()):
            name = prefix + path.name
            if (path / "store" / "member").is_dir():  # a member that runs from this folder
                _add_state(backup, path, name)
            elif path.is_dir() and path.resolve() not in above:
                add(path, f"{name}/", above | {path.resolve()})
            elif path.is_file() and not path.match(".*.tmp") and not is_backup(path):
                backup.files[name] = _saved(path)

    with exclusive(root):
        add(root, "", frozenset([root.resolve()]))
    for folder, name in _statements_beside(root):
        add(folder, f"{_STATEMENTS}/{name}/", frozenset([root.resolve(), folder]))
    return backup


def _statements_beside(root: Path) -> Iterator[tuple[Path, str]]:
    """The months' folders beside the street's or its settings, or in `statements` there, with a name."""
    root = root.resolve()
    origins = (each.origin.parent for each in read_kept(root.glob(f"{HISTORY_FOLDER}/*.toml")))
    found: dict[Path, str] = {}
    for place in dict.fromkeys([root.parent, *origins]):
        for pattern in (f"*/{TABLE_FILE}", f"{_STATEMENTS}/*/{TABLE_FILE}"):
            for folder in sorted(each.parent for each in place.glob(pattern) if is_statements_table(each)):
                if not folder.resolve().is_relative_to(root):
                    name = folder.name + f"-{len(found)}" * (folder.name in found.values())
                    found.setdefault(folder.resolve(), name)
    yield from found.items()


def _member(path: Path) -> Backup:
    """The settings need not be ones that would start: a backup matters most before a repair."""
    own = Fields(read_toml(path), str(path))
    if not ({"home", "community", "include"} & own.raw.keys()) or path.name == RECORD_FILE:
        fix = "give an agent's or coordinator's file, or the organiser's whole folder"
        raise InputError(str(path), "is not a member's file", fix)
    state_dir = read_state_dir(own, path, Overrides(state_dir=managed_state_dir()))
    if not ((state_dir / "store").is_dir() or version_1.member(state_dir)):
        fix = "set STATE_DIRECTORY as the service has it, such as /var/lib/peakshift; or start it once first"
        raise InputError(str(state_dir), "holds no state, so the backup would lack all history", fix)

    # From here on, a path is relative to the member's folder, unless the settings give it in full.
    folder, here = path.parent, Path(path.name)
    document = read_settings(path, state_dir).fields.raw
    named = [here, included_path(own, here), Path(UPDATE_FILE), *_named_files(document, folder)]
    if "tls" in own:
        named += astuple(read_tls(own.table("tls"), Path()))
    wanted = [each for each in named if each and (folder / each).is_file()]
    named_state = read_state_dir(own, here, Overrides())

    def place(each: Path) -> Path:
        return Path(os.path.normpath(folder.absolute() / each))

    beside = [place(each).parent for each in (*wanted, named_state) if not each.is_absolute()]
    root, backup = Path(os.path.commonpath(beside)), Backup()

    def name_of(each: Path) -> str:
        full = place(each)
        is_inside = root in full.parents
        name = full.relative_to(root) if is_inside else Path(_ELSEWHERE, *full.parts[1:])
        if each.is_absolute():
            backup.elsewhere[name.as_posix()] = str(full)
        return name.as_posix()

    backup.settings = name_of(here)
    backup.files = {name_of(each): _saved(folder / each) for each in wanted}
    _add_state(backup, state_dir, state_name := name_of(named_state))
    if state_dir.resolve() != place(named_state).resolve():
        backup.elsewhere[state_name] = str(state_dir)
    return backup


def _named_files(table: dict[str, object], folder: Path) -> Iterator[Path]:
    """By the fields' names and at any depth, so that a file which a new table names is not forgotten."""
    for key, value in table.items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                yield from _named_files(item, folder)
            elif (
                isinstance(item, str)
                and _FILE_KEY.fullmatch(key)
                and item.isprintable()
                and "://" not in item
            ):
                parts = _DATE.split(os.path.expanduser(item.strip()))  # noqa: PTH111
                # A date's own format may hold slashes.
                stars = ["/".join("*" * (each.count("/") + 1)) for each in _DATE.findall(item)]
                pattern = "".join(glob.escape(a) + b for a, b in zip(parts, [*stars, ""], strict=True))
                yield from map(Path, sorted(glob.glob(pattern, root_dir=folder)))  # noqa: PTH207


def _add_state(backup: Backup, folder: Path, name: str) -> None:
    backup.state_folders.append(folder)
    for inner, data in RecordStore(folder).snapshot().items():
        if inner.startswith("store/") or not is_backup(folder / inner):
            backup.files[f"{name}/{inner}"] = SavedFile(data)


def _saved(path: Path) -> SavedFile:
    return SavedFile(read_bytes(path, MOST_BYTES), path.stat().st_mode & 0o777)
