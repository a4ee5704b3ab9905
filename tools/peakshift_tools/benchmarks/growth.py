"""How rounds, messages and memory grow with the neighbourhood, in the simulator."""

import json
import tempfile
from pathlib import Path

from peakshift.site.terms import MODES
from peakshift_tools.benchmarks.measure import PEAKSHIFT, Figure, measure_process
from peakshift_tools.benchmarks.neighbourhoods import car_street

SIZES = (10, 100, 1000)


def run() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.json")
        out = Path(folder, "result.json")
        for mode in MODES:
            for homes in SIZES:
                scenario.write_text(json.dumps(car_street(homes)))
                usage = measure_process([*PEAKSHIFT, "simulate", scenario, "--mode", mode, "--out", out])
                result = json.loads(out.read_bytes())
                measured = (
                    f"{result['rounds']:.0f} rounds, {result['messages'] / homes:,.0f} messages per home, "
                    f"{usage.peak_mib:.0f} MiB, {usage.cpu_s:.1f} s"
                )
                figures.append(Figure(f"simulate {homes:,} homes, {mode}", measured))
    return figures
