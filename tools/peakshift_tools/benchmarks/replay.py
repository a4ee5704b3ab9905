"""`peakshift replay` as a whole process, beside release 2 if it is given."""

import tempfile
from pathlib import Path

import msgspec

from peakshift_tools.benchmarks.jobs import beside_release
from peakshift_tools.benchmarks.measure import Figure, compile_packages
from peakshift_tools.scenarios.recorded_street import recording_document

_MOST_SHARE = 1 / 2


def run(paths: list[Path], release_2: Path | None) -> list[Figure]:
    """Release 2 reads only recordings of format 1, which replay on ideal hardware."""
    compile_packages()
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as folder:
        if not paths:
            paths, release_2 = [Path(folder, "the example.json")], None
            paths[0].write_bytes(msgspec.json.encode(recording_document()))
        return [
            beside_release(f"`replay` of {path.stem}", ("replay", path), _MOST_SHARE, release_2)[0]
            for path in paths
        ]
