"""`peakshift assess` on its default two weeks, for a street in which every second home has a car."""

import os
import tempfile
from pathlib import Path

from peakshift_tools.benchmarks import inputs
from peakshift_tools.benchmarks.measure import (
    PEAKSHIFT,
    Figure,
    ResourceUse,
    at_ten_times,
    compile_packages,
    measure_process,
)

HOMES = 24
DAYS = 14
TARGET_S = 180
_FEW_HOMES = 4
_FEW_DAYS = 2


def run() -> list[Figure]:
    compile_packages()
    use = _use(HOMES, DAYS)
    what = f"`assess` of two weeks of {HOMES} homes, on {os.cpu_count()} cores"
    return [
        Figure(what, f"{use.wall_s:.0f} s; {use}", "", f"< {TARGET_S} s", use.wall_s < TARGET_S),
        *growth(),
    ]


def growth() -> list[Figure]:
    homes, days = _FEW_HOMES, _FEW_DAYS
    usual = _use(homes, days)
    return [
        Figure(f"`assess` of {days} days of {homes} homes", str(usual)),
        at_ten_times(f"`assess` of {10 * homes} homes against {homes}", usual, _use(10 * homes, days)),
        at_ten_times(f"`assess` of {10 * days} days against {days}", usual, _use(homes, 10 * days)),
    ]


def _use(homes: int, days: int) -> ResourceUse:
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as name:
        return measure_process([*PEAKSHIFT, *words(Path(name), homes), "--days", str(days)])


def words(folder: Path, homes: int) -> tuple[str | Path, ...]:
    members = folder / "members.csv"
    members.write_text("id,car\n" + "".join(f"home-{n},{'' if n % 2 else 7.4}\n" for n in range(homes)))
    street = inputs.metered_year(folder, homes)
    return ("assess", *street, "--members", members, "--out", folder / "report.html")
