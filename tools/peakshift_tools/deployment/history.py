"""The settings of each revision, kept so that a past month is not billed at later prices."""

from pathlib import Path

from peakshift.files import write_output
from peakshift_tools.deployment import price_copies
from peakshift_tools.deployment.record import Deployment
from peakshift_tools.membership.authority import SECRET
from peakshift_tools.options.kept_settings import HISTORY_FOLDER, KeptSettings, read_kept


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
