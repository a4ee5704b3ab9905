"""`peakshift solve` as a whole process: against cvxpy on the same file, and as the neighbourhood grows."""

import importlib.util
import sys
import tempfile
from pathlib import Path

import msgspec
import numpy as np

from peakshift.fields import Fields
from peakshift.vectors import Vector
from peakshift_tools.benchmarks.measure import PEAKSHIFT, Figure, ResourceUse, best_of
from peakshift_tools.paper_setting import paper_scenario

_AGREEMENT_KWH = 0.05
"""Clarabel's default tolerance leaves single plans this far apart; another problem would leave far more."""


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as folder:
        return [against_cvxpy(Path(folder), 20_000), *growth(Path(folder), 10_000, 100_000)]


def against_cvxpy(folder: Path, homes: int) -> Figure:
    what = f"`solve` on {homes:,} homes with b = 1, whole process"
    target = "≥ 10× faster"
    scenario = _write_scenario(folder, homes, b=1)
    ours = _solve(scenario, folder / "ours.json")
    if importlib.util.find_spec("cvxpy") is None:
        return Figure(what, str(ours), "not run: install peakshift[bench]", target)
    baseline = "peakshift_tools.benchmarks.cvxpy_baseline"
    theirs = best_of(2, [sys.executable, "-m", baseline, scenario, folder / "theirs.json"])
    check_agreement(folder / "ours.json", folder / "theirs.json", _AGREEMENT_KWH)
    speed = theirs.cpu_s / ours.cpu_s
    return Figure(
        what,
        f"{ours}: {speed:.1f}× faster",
        f"cvxpy with Clarabel: {theirs}",
        target,
        speed >= 10,
    )


def check_agreement(ours: Path, theirs: Path, most_kwh: float) -> None:
    apart_kwh = float(np.abs(_plans(ours) - _plans(theirs)).max())
    if not apart_kwh <= most_kwh:
        raise RuntimeError(f"cvxpy's plans are up to {apart_kwh:g} kWh from Peakshift's")


def growth(folder: Path, few: int, many: int) -> list[Figure]:
    small, large = (
        _solve(_write_scenario(folder, homes, b=1.2), folder / "ours.json") for homes in (few, many)
    )
    rows = (
        ("time", small.wall_s, large.wall_s, "{:.2f} s"),
        ("memory", small.peak_mib, large.peak_mib, "{:.0f} MiB"),
    )
    return [
        Figure(
            f"`solve` on {many:,} homes: {name}",
            f"{unit.format(after)}: {after / before:.1f}×",
            f"{few:,} homes: {unit.format(before)}",
            "≤ 12×",
            after <= 12 * before,
        )
        for name, before, after, unit in rows
    ]


def _write_scenario(folder: Path, homes: int, b: float) -> Path:
    document = paper_scenario(homes)
    Fields(document, "scenario").table("tariff").raw["b"] = b
    path = folder / f"{homes}.json"
    path.write_bytes(msgspec.json.encode(document))
    return path


def _solve(scenario: Path, result: Path) -> ResourceUse:
    return best_of(3, [*PEAKSHIFT, "solve", scenario, "--out", result])


def _plans(result: Path) -> Vector:
    return np.array([home["plan_kwh"] for home in msgspec.json.decode(result.read_bytes())["homes"]])
