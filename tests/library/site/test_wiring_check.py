from random import Random

import numpy as np
import pytest

from peakshift.site.wiring import LINES, Wiring
from peakshift.site.wiring_check import ChargerDraw, WiringCheck

ROTATED = [LINES[n:] + LINES[:n] for n in range(3)]


def watch(phases, meter=np.eye(3), true_lines=ROTATED, seed=0, seconds=None, restless=0.01):  # noqa: B008
    """Each bay charges once, or with `seconds` at random. The meter sends every 30 s, and 3 s late."""
    rng, check = Random(seed), WiringCheck("main", Wiring(3))
    amps, other, past, findings = [0] * len(phases), np.full(3, 15.0), [], set()
    for now_s in range(seconds or 300 * len(phases) + 200):
        for bay in range(len(phases)):
            if seconds is None:
                amps[bay] = 16 * (100 <= now_s - 300 * bay < 250)
            elif rng.random() < 0.008:
                amps[bay] = rng.choice([0, 0, 6, 10, 16])
        if rng.random() < restless:
            other[rng.randrange(3)] = rng.uniform(8, 22)
        past.append(other.copy())
        for bay, count in enumerate(phases):
            past[-1][[LINES.index(line) for line in true_lines[bay][:count]]] += amps[bay]
        draws = {f"bay-{n}": ChargerDraw(ROTATED[n], count, amps[n]) for n, count in enumerate(phases)}
        if now_s % 2:
            check.observe(draws, meter @ past[max((now_s - 3) // 30 * 30, 0)], now_s)
        findings.add(check.finding)
    return check.finding, findings


@pytest.mark.parametrize(
    ("phases", "fault", "said"),
    [
        ([3], {"meter": np.diag([1, -1, 1])}, "falls on L2 when a car starts, so it is reversed"),
        ([3], {"meter": -np.eye(3)}, "set reversed = true"),
        ([1], {"meter": np.diag([-1, 1, 1])}, "falls on L1 when"),
        ([1, 1, 1], {"meter": np.eye(3)[[1, 0, 2]]}, "shows L2 as L1, L1 as L2, so its lines are swapped"),
        ([3], {"meter": np.diag([1, -0.5, -0.5])[:, [0, 2, 1]]}, "clamps are swapped"),
        (
            [1],
            {"true_lines": [ROTATED[2]]},
            "'bay-0' draws on L3 at the meter on 'main', not on L1; correct its",
        ),
        ([1, 1, 1], {"true_lines": [LINES, LINES, ROTATED[2]]}, "'bay-1' draws on L1"),
    ],
)
def test_a_fault_is_named_once_the_cars_have_charged(phases, fault, said):
    assert said in watch(phases, restless=0, **fault)[0]


@pytest.mark.parametrize("seed", range(5))
def test_amid_other_load_right_wiring_is_never_blamed_and_a_reversed_clamp_is_found(seed):
    assert watch([1, 3, 1], seed=seed, seconds=2000)[1] == {None}
    assert "falls on L1 when" in watch([1, 3, 1], np.diag([-1, 1, 1]), seed=seed, seconds=2000)[0]
