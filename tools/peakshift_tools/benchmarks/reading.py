"""What a large meter file costs: to read, to start an agent on, and to refuse. Needs Linux."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import tomli_w

from peakshift_tools.benchmarks.measure import (
    PEAKSHIFT,
    Figure,
    best_of,
    measure_process,
    peak_mib,
    processor_s,
    running,
)

TARGET_MIB = 150
TARGET_RATIO = 6.4
"""A quarter of what release 1 took, which was 26 times the baseline."""

_ZONE = "Europe/Berlin"
_MINUTES = 365 * 24 * 60
_KNOWN_LAYOUT = """
import csv, datetime, sys
rows = csv.reader(open(sys.argv[1]))
next(rows)
[(datetime.datetime.fromisoformat(at), float(drawn), float(fed)) for at, drawn, fed in rows]
"""
_AGENT = {
    "format": 1,
    "trust_clock": True,
    "community": {"size": 1, "timezone": _ZONE, "slot_minutes": 15, "tariff": {"a": 0.05, "b": 1, "c": 1}},
    "home": {"id": "home", "meter": {"file": "year.csv"}},
    "api": {"listen": False},
}


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder / "year.csv", "Start,Import kWh,Export kWh", _year_of_minutes())
        _write(folder / "oversized.csv", "Start,kWh", ("2025-01-01 00:00,0.0123" for _ in range(2_600_000)))
        return [*_reading(folder / "year.csv"), _second_start(folder), _refusal(folder / "oversized.csv")]


def _year_of_minutes() -> Iterator[str]:
    """On the wall clock and without offsets, so that both clock changes have to be worked out."""
    first = datetime(2025, 1, 1, tzinfo=UTC)
    zone = ZoneInfo(_ZONE)
    for minute, (drawn, fed) in enumerate(np.random.default_rng(0).gamma(2, 0.005, (_MINUTES, 2)).tolist()):
        at = (first + timedelta(minutes=minute)).astimezone(zone)
        yield f"{at.isoformat(' ')[:16]},{drawn:.4f},{fed * (8 <= at.hour < 17):.4f}"


def _write(path: Path, heading: str, rows: Iterable[str]) -> None:
    with path.open("w") as file:
        file.write(f"{heading}\n")
        file.writelines(f"{row}\n" for row in rows)


def _reading(path: Path) -> list[Figure]:
    ours = best_of(2, [*PEAKSHIFT, "meter", path, "--timezone", _ZONE])
    bare = best_of(2, [sys.executable, "-c", _KNOWN_LAYOUT, path])
    ratio = ours.cpu_s / bare.cpu_s
    return [
        Figure(
            "a year of minute data, CPU time",
            f"{ours.cpu_s:.2f} s, {ratio:.1f}×",
            f"{bare.cpu_s:.2f} s for a script that knows the layout",
            f"≤ {TARGET_RATIO:g}×",
            ratio <= TARGET_RATIO,
        ),
        _memory("a year of minute data, memory", ours.peak_mib),
    ]


def _second_start(folder: Path) -> Figure:
    (folder / "agent.toml").write_text(tomli_w.dumps(_AGENT))
    starts = []
    for _ in range(2):
        with running([*PEAKSHIFT, "agent", folder / "agent.toml"], folder / "log", "converged") as agent:
            starts.append((processor_s(agent.pid), peak_mib(agent.pid), _bytes_read(agent.pid)))
    (first_s, first_mib, first_bytes), (second_s, second_mib, second_bytes) = starts
    file_bytes = (folder / "year.csv").stat().st_size
    return Figure(
        "an agent's second start on that file",
        f"{second_s:.2f} s, {second_mib:.0f} MiB, {second_bytes / 1e6:.0f} MB read with its program",
        f"{first_s:.2f} s, {first_mib:.0f} MiB, {first_bytes / 1e6:.0f} MB for the first",
        f"less than the file's {file_bytes / 1e6:.0f} MB",
        second_bytes < file_bytes,
    )


def _bytes_read(pid: int) -> int:
    return int(Path(f"/proc/{pid}/io").read_text().partition("rchar:")[2].split()[0])


def _refusal(path: Path) -> Figure:
    used = measure_process([*PEAKSHIFT, "meter", path], status=2)
    return _memory(f"refusing an oversized file of {path.stat().st_size / 1e6:.0f} MB", used.peak_mib)


def _memory(what: str, used_mib: float) -> Figure:
    return Figure(what, f"{used_mib:.0f} MiB", target=f"≤ {TARGET_MIB} MiB", met=used_mib <= TARGET_MIB)
