"""What `peakshift solve` replaces: the equilibrium for `b = 1` as one quadratic programme in cvxpy.

Run as `python -m peakshift_tools.benchmarks.cvxpy_baseline SCENARIO.json RESULT.json`. It checks nothing,
uses the same JSON library as Peakshift, and states the problem in whole matrices, as cvxpy likes it.
"""

import importlib
import sys
from pathlib import Path

import msgspec
import numpy as np


def main(scenario_path: Path, result_path: Path) -> None:
    cvxpy = importlib.import_module("cvxpy")  # optional, and only partly typed
    scenario = msgspec.json.decode(scenario_path.read_bytes())
    homes = scenario["homes"]
    low, high, energy = (
        np.array([home[key] for home in homes]) for key in ("min_kwh", "max_kwh", "energy_kwh")
    )
    a, c = (np.broadcast_to(np.array(scenario["tariff"][key], float), low.shape[1]) for key in "ac")
    plans = cvxpy.Variable(low.shape)
    load = cvxpy.sum(plans, axis=0)
    # Applying `a` to each home's row first would take cvxpy over 24 GB for 20,000 homes.
    own = cvxpy.sum(cvxpy.square(plans), axis=0)
    # With b = 1 the game has this potential, whose gradient is each home's marginal bill.
    potential = (a / 2) @ cvxpy.square(load) + (a / 2) @ own + c @ load
    limits = [plans >= low, plans <= high, cvxpy.sum(plans, axis=1) == energy]
    cvxpy.Problem(cvxpy.Minimize(potential), limits).solve(solver="CLARABEL")
    rows = zip(homes, plans.value.tolist(), strict=True)
    result_path.write_bytes(
        msgspec.json.encode({"homes": [{"id": home["id"], "plan_kwh": plan} for home, plan in rows]})
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
