"""A replay as one page that needs no network."""

from datetime import datetime
from os import PathLike
from pathlib import Path

import numpy as np

from peakshift.files import write_output
from peakshift_tools.pages import render_with_charts
from peakshift_tools.replaying import wording
from peakshift_tools.replaying.outcome import Replay

SCRIPT = "replaying/replay.js"
"""Draws `chart_data`."""


def write_replay_report(replay: Replay, path: str | PathLike[str]) -> None:
    values = {"replay": replay, "wording": wording}
    page = render_with_charts("replaying/replay.html", SCRIPT, chart_data(replay), **values)
    write_output(Path(path), page.encode())


def chart_data(replay: Replay) -> dict[str, object]:
    """An infinite limit becomes null, which leaves a hole in its line."""
    recording = replay.recording
    limit_kw = recording.supply.limit_kw[recording.replayed]
    return {
        "edges": [
            datetime.fromtimestamp(at_s, recording.zone).isoformat() for at_s in recording.edges_s.tolist()
        ],
        "load_kw": {
            name: replay.figures[way].load_kw.round(2).tolist() for way, name in wording.WAYS.items()
        },
        "limit_kw": limit_kw.tolist() if np.isfinite(limit_kw).any() else None,
        "price": recording.tariff.c[recording.replayed].round(5).tolist(),
    }
