"""What a benchmark reports, and how it measures a process."""

import compileall
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

PEAKSHIFT = (sys.executable, "-m", "peakshift_tools")
BARE_IMPORTS = (sys.executable, "-c", "import numpy, aiohttp, msgpack")
"""The baseline for an agent's memory and start-up: a process that only imports what no agent can avoid."""

_PACKAGES = ("peakshift", "peakshift_service", "peakshift_agent", "peakshift_coordinator", "peakshift_tools")
_PATIENCE_S = 300
_MOST_GROWTH = 12

# A child's ru_maxrss starts at the size of the process that forked it, so a large benchmark would hide a
# small child. This bare interpreter stands between the two.
_LAUNCHER = """
import os, sys, time
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
start = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, used = os.wait4(child, 0)
wall = time.perf_counter() - start
print(os.waitstatus_to_exitcode(status), wall, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


@dataclass(frozen=True)
class Figure:
    """One row of the benchmark table. The texts carry their units."""

    what: str
    measured: str
    baseline: str = ""
    target: str = ""
    met: bool | None = None
    """None for a figure that has no target."""


@dataclass(frozen=True)
class ResourceUse:
    """What one finished process cost."""

    wall_s: float
    cpu_s: float
    """User and system time, including the children that the process waited for."""
    peak_mib: float
    """The peak resident size of the process, or of its largest child."""

    def __str__(self) -> str:
        return f"{self.cpu_s:.2f} s of CPU, {self.peak_mib:.0f} MiB"


def compile_packages(checkout: Path | None = None) -> None:
    """An installation has its bytecode, as the baseline's libraries do. A checkout may not."""
    if checkout is None:
        folders = [Path(spec.origin).parent for spec in map(find_spec, _PACKAGES) if spec and spec.origin]
    else:
        folders = [found for name in _PACKAGES for found in (checkout / name, *checkout.glob(f"*/{name}"))]
    for folder in folders:
        compileall.compile_dir(folder, quiet=2)


def environment() -> dict[str, str]:
    """Baselines get the single BLAS thread that the `peakshift` command gives itself."""
    return {"OPENBLAS_NUM_THREADS": "1", **os.environ}


def measure_process(command: Sequence[str | Path], *, status: int = 0) -> ResourceUse:
    """Run a command to its end, which must be the given exit status."""
    words = [str(word) for word in command]
    done = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _LAUNCHER, *words],
        env=environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    report = done.stdout.split()
    if report[:1] != [str(status)]:
        raise RuntimeError(f"{' '.join(words)} did not exit with {status}:\n{done.stderr[-2000:]}")
    units_per_mib = 2**20 if sys.platform == "darwin" else 2**10
    return ResourceUse(float(report[1]), float(report[2]), int(report[3]) / units_per_mib)


def best_of(repeats: int, command: Sequence[str | Path]) -> ResourceUse:
    """The least of each measure over several runs: other work on the machine only ever adds."""
    runs = [measure_process(command) for _ in range(repeats)]
    return ResourceUse(
        min(run.wall_s for run in runs), min(run.cpu_s for run in runs), min(run.peak_mib for run in runs)
    )


def at_ten_times(what: str, usual: ResourceUse, large: ResourceUse) -> Figure:
    slower, larger = large.cpu_s / usual.cpu_s, large.peak_mib / usual.peak_mib
    measured = f"{slower:.1f}× the time, {larger:.1f}× the memory"
    return Figure(what, measured, target=f"≤ {_MOST_GROWTH}×", met=max(slower, larger) <= _MOST_GROWTH)


def times_bare_imports(what: str, used_mib: float, most: float) -> Figure:
    bare_mib = best_of(3, BARE_IMPORTS).peak_mib
    measured = f"{used_mib:.1f} MiB, {used_mib / bare_mib:.2f}×"
    baseline = f"{bare_mib:.1f} MiB for the bare imports"
    return Figure(what, measured, baseline, f"≤ {most:g}×", used_mib <= most * bare_mib)


def added_memory(what: str, full_mib: float, plain_mib: float, plain: str, most_mib: float) -> Figure:
    measured = f"{full_mib:.1f} MiB, {full_mib - plain_mib:+.1f} MiB"
    baseline = f"{plain_mib:.1f} MiB {plain}"
    return Figure(what, measured, baseline, f"≤ +{most_mib:g} MiB", full_mib - plain_mib <= most_mib)


@contextmanager
def running(command: Sequence[str | Path], log: Path, *signs: str) -> Iterator[subprocess.Popen[bytes]]:
    """A process, once its log holds each of the signs."""
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=environment()) as child,
    ):
        try:
            await_signs(child, log, *signs)
            yield child
        finally:
            child.kill()


def await_signs(child: subprocess.Popen[bytes], log: Path, *signs: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not all(sign in log.read_text() for sign in signs):
        if child.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"{child.args!r} never logged {signs}:\n{log.read_text()[-2000:]}")
        time.sleep(0.05)


def peak_mib(pid: int) -> float:
    """The peak resident size so far of a process that is still running. Linux only."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) / 2**10
    raise ProcessLookupError(f"process {pid} has ended")


def processor_s(pid: int) -> float:
    """The user and system time so far of a process that is still running. Linux only."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
