"""Whole commands on a usual input and on one ten times as large, beside release 2 if it is given."""

import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from peakshift_tools.benchmarks.solve import check_agreement

SIZES = (12, 120)

Words = Sequence[str | Path]
_SOURCE_FOLDERS = (".", "service", "agent", "coordinator", "tools")
_AGREEMENT_KWH = 0.01


@dataclass(frozen=True)
class CommandJob:
    """`prepare` writes an input of some size into a folder, and gives the command's words."""

    what: str
    prepare: Callable[[Path, int], Words]
    most_share: float
    """Of release 2's CPU time."""


def _planning(command: str) -> Callable[[Path, int], Words]:
    return lambda folder, homes: (command, inputs.device_street(folder, homes), "--out", folder / "out.json")


def _settling(folder: Path, homes: int) -> Words:
    return ("settle", *inputs.metered_year(folder, homes), "--month", inputs.MONTH, "--out", folder / "out")


JOBS = {
    "settle": CommandJob("`settle` of {} years of quarter-hours", _settling, 1 / 3),
    "solve": CommandJob("`solve` of {} homes with devices", _planning("solve"), 1 / 3),
    "simulate": CommandJob("`simulate` of {} homes with devices", _planning("simulate"), 1 / 2),
}


def run(release_2: Path | None) -> list[Figure]:
    compile_packages()
    figures = [figure for job in JOBS.values() for figure in time_job(job, SIZES, release_2)]
    return figures + [against_cvxpy(homes) for homes in SIZES]


def time_job(job: CommandJob, sizes: tuple[int, int], release_2: Path | None) -> list[Figure]:
    figures, uses = [], []
    for size in sizes:
        with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as folder:
            words = job.prepare(Path(folder), size)
            figure, use = beside_release(job.what.format(size), words, job.most_share, release_2)
        figures.append(figure)
        uses.append(use)
    return [*figures, at_ten_times(job.what.format(f"{sizes[1]} against {sizes[0]}"), *uses)]


def beside_release(
    what: str, words: Words, most_share: float, release_2: Path | None
) -> tuple[Figure, ResourceUse]:
    ours = measure_process([*PEAKSHIFT, *words])
    target = f"≤ {most_share:.2f}× release 2"
    if release_2 is None:
        return Figure(what, str(ours), "not run: give --release-2", target), ours
    compile_packages(release_2)
    path = os.pathsep.join(str(release_2.resolve() / name) for name in _SOURCE_FOLDERS)
    theirs = measure_process(
        ["env", f"PYTHONPATH={path}", sys.executable, "-P", "-m", "peakshift_tools", *words]
    )
    share = ours.cpu_s / theirs.cpu_s
    return Figure(what, f"{ours}: {share:.2f}×", f"release 2: {theirs}", target, share <= most_share), ours


def against_cvxpy(homes: int) -> Figure:
    what, target = f"`solve` of {homes} homes with devices, b = 1 and nothing on/off", "faster"
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as name:
        scenario = inputs.convex_street(Path(name), homes)
        results = Path(name, "ours.json"), Path(name, "theirs.json")
        ours = measure_process([*PEAKSHIFT, "solve", scenario, "--out", results[0]])
        if importlib.util.find_spec("cvxpy") is None:
            return Figure(what, str(ours), "not run: install peakshift[bench]", target)
        baseline = "peakshift_tools.benchmarks.cvxpy_devices"
        theirs = measure_process([sys.executable, "-m", baseline, scenario, results[1]])
        check_agreement(*results, _AGREEMENT_KWH)
    speed = theirs.cpu_s / ours.cpu_s
    return Figure(what, f"{ours}: {speed:.1f}× faster", f"cvxpy with Clarabel: {theirs}", target, speed > 1)
