"""A service's file with its `include`: the household edits one file, and the organiser replaces the other."""

from collections.abc import Iterator
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import read_toml
from peakshift_service.configuration.received import newer_settings
from peakshift_service.configuration.tables import Overrides, Settings, read_state_dir
from peakshift_service.links.tls import read_tls, received_folder

FORMAT = 1

_SHARED = ("community", "neighbours", "members", "network", "placement")
"""All that an included file may set. It comes from someone else, so it cannot touch devices or the API."""


def read_settings(path: Path, state_dir: Path | None = None) -> Settings:
    """With the organiser's latest part, whether carried or received. `state_dir` outranks the file's."""
    own = Fields(read_toml(path), str(path))
    carried_path = included_path(own, path)
    if carried_path is None:
        return Settings(own, (path,))
    included = Fields(read_toml(carried_path), str(carried_path))
    if "tls" in own:
        authority = read_tls(own.table("tls"), path.parent).authority
        folder = received_folder(read_state_dir(own, path, Overrides(state_dir=state_dir)), authority)
        included = newer_settings(included, carried_path, folder)
    return join_settings(own, included, (path, carried_path))


def included_path(own: Fields, path: Path) -> Path | None:
    if "include" not in own:
        return None
    name = own.text("include")
    if not name or "\0" in name:
        raise own.error("include", f"is {shown(name)}", "name a file, such as 'community.toml'")
    return path.parent / name


def join_settings(own: Fields, included: Fields, paths: tuple[Path, ...]) -> Settings:
    """Raises `InputError` if the included part sets anything that is the household's."""
    included.version(FORMAT)
    included.allow("format", *_SHARED)
    rest = Fields({key: value for key, value in own.raw.items() if key != "include"}, own.where)
    return Settings(_Joined(rest, included, _SHARED), paths)


class _Joined(Fields):
    def __init__(self, own: Fields, included: Fields, keys: tuple[str, ...]) -> None:
        self._own, self._included = own, included
        self._taken = {key: included.raw[key] for key in keys if key in included}
        super().__init__(own.raw | self._taken, own.where)
        self._network: Fields | None = None
        if "network" in self._taken:
            included.table("network").allow("coordinator")
            self._network = _Joined(
                own.table("network", optional=True), included.table("network"), ("coordinator",)
            )
            self.raw["network"] = self._network.raw
        for key in self._taken:
            if key in own and key != "network":
                raise own.error(key, f"is also set by {included.where}", "remove it here")

    def error(self, key: str, problem: str, fix: str) -> InputError:
        return self._source(key.partition("[")[0]).error(key, problem, fix)

    def table(self, key: str, *, optional: bool = False) -> Fields:
        if key == "network" and self._network is not None:
            return self._network
        return self._source(key).table(key, optional=optional)

    def tables(self, key: str) -> Iterator[Fields]:
        return self._source(key).tables(key)

    def _source(self, key: str) -> Fields:
        return self._included if key in self._taken else self._own
