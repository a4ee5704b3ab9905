"""The neighbourhood of the paper's Section VII, for any size and seed."""

import numpy as np

from peakshift.fields import Fields
from peakshift.study.scenario import FORMAT
from peakshift.vectors import MAX_HOMES

FIRST_HOUR = 8
ON_PEAK_HOURS = (16, 22)

# kWh for each clock hour from midnight. The paper's own curve (its Figure 1) is lost; this one is invented.
# fmt: off
LOW_KWH = (.14, .12, .12, .12, .12, .14, .20, .38, .44, .34, .28, .28,
           .32, .32, .32, .44, .80, 1.15, 1.28, 1.25, 1.05, .80, .50, .28)
UPPER_KWH = (.30, .26, .26, .26, .26, .30, .42, 1.05, 1.15, .90, .80, .80,
             .90, .90, .90, 1.20, 1.90, 2.40, 2.55, 2.45, 2.10, 1.70, 1.05, .62)
# fmt: on


def paper_scenario(homes: int = 50, seed: int = 0) -> dict[str, object]:
    """The paper's setting as a scenario document, for `parse_scenario` or a JSON file."""
    options = Fields({"homes": homes, "seed": seed}, "paper_scenario")
    homes = options.integer("homes", least=1, most=MAX_HOMES)
    rng = np.random.default_rng(options.integer("seed"))
    hours = (FIRST_HOUR + np.arange(24)) % 24
    off_peak = hours < 7
    on_peak = np.isin(hours, range(*ON_PEAK_HOURS))
    low = (np.array(LOW_KWH)[hours] + rng.uniform(0, 0.1, (homes, 24))).round(4)
    upper = (np.array(UPPER_KWH)[hours] + rng.uniform(0, 0.1, (homes, 24))).round(4)
    baseline = rng.uniform(low, upper).round(4)
    high = np.where(off_peak, rng.uniform(0.4, 0.6, (homes, 24)), upper.max(axis=1, keepdims=True)).round(4)
    return {
        "format": FORMAT,
        "start": f"2026-01-12T{FIRST_HOUR:02}:00:00+00:00",
        "slot_minutes": 60,
        "tariff": {"a": np.select([off_peak, on_peak], [0.003, 0.005], 0.004).tolist(), "b": 1.2, "c": 0},
        "homes": [
            {
                "id": f"home-{index + 1:03}",
                "energy_kwh": round(float(baseline[index].sum()), 4),
                "min_kwh": low[index].tolist(),
                "max_kwh": high[index].tolist(),
                "baseline_kwh": baseline[index].tolist(),
            }
            for index in range(homes)
        ],
    }
