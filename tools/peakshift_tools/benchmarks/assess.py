"""`peakshift assess` on its default two weeks, for a street in which every second home has a car."""

import os
import tempfile
from pathlib import Path

from peakshift_tools.benchmarks import inputs
from peakshift_tools.benchmarks.measure import PEAKSHIFT, Figure, compile_packages, measure_process

HOMES = 24
TARGET_S = 180


def run() -> list[Figure]:
    compile_packages()
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as name:
        use = measure_process([*PEAKSHIFT, *words(Path(name), HOMES)])
    what = f"`assess` of two weeks of {HOMES} homes, on {os.cpu_count()} cores"
    return [Figure(what, f"{use.wall_s:.0f} s; {use}", "", f"< {TARGET_S} s", use.wall_s < TARGET_S)]


def words(folder: Path, homes: int) -> tuple[str | Path, ...]:
    members = folder / "members.csv"
    members.write_text("id,car\n" + "".join(f"home-{n},{'' if n % 2 else 7.4}\n" for n in range(homes)))
    street = inputs.metered_year(folder, homes)
    return ("assess", *street, "--members", members, "--out", folder / "report.html")
