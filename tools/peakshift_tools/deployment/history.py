"""The organiser's own files, for a backup, and each revision's settings, for billing a past month."""

from pathlib import Path

from peakshift.files import read_bytes, write_output
from peakshift_tools.deployment import price_copies
from peakshift_tools.deployment.record import Deployment
from peakshift_tools.membership.authority import SECRET
from peakshift_tools.membership.register import write_if_changed
from peakshift_tools.options.kept_settings import HISTORY_FOLDER, KeptSettings, read_kept

GIVEN_FOLDER = "given"

_MOST_BYTES = 1 << 28


def keep_given(root: Path, members: Path | None, settings: Path | None) -> None:
    """Whole, since a list has names and dates that the deployment does not. A pipe cannot be read again."""
    for stem, path in ("members", members), ("settings", settings):
        if path and path.is_file():
            copy = root / GIVEN_FOLDER / f"{stem}{path.suffix}"
            write_if_changed(copy, read_bytes(path, _MOST_BYTES), SECRET)


def keep_history(root: Path, settings: Path | None, new: Deployment, earlier: Deployment | None) -> None:
    """`settings` is None if the organiser's file is the one that was last given."""
    folder = root / HISTORY_FOLDER
    kept = read_kept(folder.glob("*.toml"))
    origin = settings or (kept[-1].origin if kept else None)
    if origin is None or new == earlier or "start" in new.community:
        return
    folder.mkdir(exist_ok=True)
    for each in (earlier, new) if earlier and not kept else (new,):
        path = folder / f"revision-{each.revision}.toml"
        copy = KeptSettings(
            path, origin, revision=each.revision, since=each.effective if each is new else None
        )
        write_output(path, copy.encode(each.community, root / price_copies.FOLDER), SECRET)
