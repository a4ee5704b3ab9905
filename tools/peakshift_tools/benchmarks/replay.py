"""`peakshift replay` as a whole process, beside release 2 if it is given, and at ten times the size."""

import tempfile
from pathlib import Path

import msgspec

from peakshift_tools.benchmarks.jobs import beside_release
from peakshift_tools.benchmarks.measure import (
    PEAKSHIFT,
    Figure,
    ResourceUse,
    at_ten_times,
    compile_packages,
    measure_process,
)
from peakshift_tools.scenarios.recorded_street import recording_document

_MOST_SHARE = 1 / 2
_HOMES = 6


def run(paths: list[Path], release_2: Path | None) -> list[Figure]:
    """Release 2 reads only recordings of format 1, which replay on ideal hardware."""
    compile_packages()
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as folder:
        usual = _use(Path(folder), _HOMES, 1)
        more_homes, more_days = _use(Path(folder), 10 * _HOMES, 1), _use(Path(folder), _HOMES, 10)
    return [
        Figure(f"`replay` of a day of {_HOMES} homes", str(usual)),
        at_ten_times(f"`replay` of {10 * _HOMES} homes against {_HOMES}", usual, more_homes),
        at_ten_times("`replay` of ten days against one", usual, more_days),
        *(
            beside_release(f"`replay` of {path.stem}", ("replay", path), _MOST_SHARE, release_2)[0]
            for path in paths
        ),
    ]


def _use(folder: Path, homes: int, days: int) -> ResourceUse:
    path = folder / "recording.json"
    path.write_bytes(msgspec.json.encode(recording_document(homes, days)))
    return measure_process([*PEAKSHIFT, "replay", path])
