"""A driver's wish in a garage whose chargers are all in sessions, from the request to the new plan."""

import asyncio
import statistics
import tempfile
from pathlib import Path

import aiohttp

from peakshift_service.links.addresses import LOOPBACK
from peakshift_tools.benchmarks.chargers import charging, garage
from peakshift_tools.benchmarks.household import free_port, running_agent
from peakshift_tools.benchmarks.measure import (
    Figure,
    ResourceUse,
    at_ten_times,
    compile_packages,
    peak_mib,
    processor_s,
)

SIZES = (6, 60)
TARGET_S = 1.0
TARGET_HELD_S = 0.2

_WISHES = 3
_PROBE_S = 0.02
_PATIENCE_S = 300
_TOKEN = "the-benchmarks-token"


def run() -> list[Figure]:
    compile_packages()
    figures, uses = [], []
    for cars in SIZES:
        use, held_s = measure(cars)
        uses.append(use)
        what = f"a wish among {cars} cars"
        figures += [
            Figure(what, str(use), "", f"< {TARGET_S:g} s", use.cpu_s < TARGET_S),
            Figure(
                f"{what}: the longest hold-up",
                f"{held_s:.2f} s of CPU",
                target=f"< {TARGET_HELD_S:g} s",
                met=held_s < TARGET_HELD_S,
            ),
        ]
    return [*figures, at_ten_times(f"a wish among {SIZES[1]} cars against {SIZES[0]}", *uses)]


def measure(cars: int) -> tuple[ResourceUse, float]:
    """The median wish, with all else that the agent does meanwhile, and the longest hold-up."""
    port, meter_port, api_port = free_port(), free_port(), free_port()
    with tempfile.TemporaryDirectory(prefix="peakshift-bench-") as name:
        folder = Path(name)
        (folder / "token").write_text(_TOKEN)
        api = {"listen": api_port, "token_file": str(folder / "token")}
        tables = garage(port, meter_port, cars) | {"api": api}

        async def wishes(pid: int) -> list[tuple[float, float, float]]:
            headers = {"Authorization": f"Bearer {_TOKEN}"}
            async with (
                asyncio.timeout(_PATIENCE_S),
                charging(port, meter_port, cars),
                aiohttp.ClientSession(
                    f"http://{LOOPBACK}:{api_port}", headers=headers, raise_for_status=True
                ) as session,
            ):
                return [await _wish(session, pid, folder / "garage" / "log", bay) for bay in range(_WISHES)]

        with running_agent(folder / "garage", tables, "listening for chargers") as pid:
            walls_s, used_s, held_s = zip(*asyncio.run(wishes(pid)), strict=True)
            use = ResourceUse(statistics.median(walls_s), statistics.median(used_s), peak_mib(pid))
    return use, max(held_s)


async def _wish(session: aiohttp.ClientSession, pid: int, log: Path, bay: int) -> tuple[float, float, float]:
    """A hold-up is the processor time that the agent used while a trivial request waited."""

    async def ask(method: str, route: str, body: object = None) -> float:
        before_s = processor_s(pid)
        async with session.request(method, route, json=body) as response:
            await response.read()
        return processor_s(pid) - before_s

    clock = asyncio.get_running_loop().time
    began_s, used_s = clock(), processor_s(pid)
    held_s = await ask("POST", "/api/wishes", {"wish": "charge", "device": f"bay-{bay}", "energy_kwh": 30})
    written = len(log.read_text())
    while "converged" not in log.read_text()[written:].partition("negotiating")[2]:
        await asyncio.sleep(_PROBE_S)
        held_s = max(held_s, await ask("GET", "/health"))
    await asyncio.sleep(_PROBE_S)
    held_s = max(held_s, await ask("GET", "/health"))  # the plan is put in force after it is logged
    return clock() - began_s, processor_s(pid) - used_s, held_s
