"""The same street with drivers who give their departures, replayed in a second process meanwhile."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
from msgspec import Struct


class DepartureFigures(Struct, frozen=True):
    bill: float
    unmet_kwh: float


class _DepartureResult(Struct):
    figures: dict[str, DepartureFigures]


@contextmanager
def replay_with_departures(recording_json: bytes) -> Iterator[Callable[[], DepartureFigures]]:
    """Gives a function that waits for Peakshift's figures."""
    with TemporaryDirectory() as folder:  # only its owner can enter it
        recording, result, log = (Path(folder, name) for name in ("street.json", "result.json", "log"))
        recording.write_bytes(recording_json)
        command = [
            sys.executable,
            "-P",
            "-m",
            "peakshift_tools",
            "replay",
            str(recording),
            "--out",
            str(result),
        ]
        command += ["--hardware", "real", "--cars", "times"]
        with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:

            def wait() -> DepartureFigures:
                if process.wait():
                    raise RuntimeError(
                        f"the replay with departures failed:\n{log.read_text(errors='replace')}"
                    )
                return msgspec.json.decode(result.read_bytes(), type=_DepartureResult).figures["peakshift"]

            try:
                yield wait
            finally:
                process.kill()
