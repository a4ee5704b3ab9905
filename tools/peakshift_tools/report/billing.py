"""Each present home's bill before and after: under the contract, or under both of the paper's rules."""

from dataclasses import dataclass

import numpy as np

from peakshift.model import game
from peakshift.study.result import Result
from peakshift.vectors import Vector

_NOISE = 1e-6
"""A bill that moves by less than this share of itself has not changed."""


@dataclass(frozen=True, eq=False)
class Bills:
    """One rule's bills, in the order of the result's homes."""

    rule: str
    before: Vector
    after: Vector

    @property
    def change(self) -> Vector:
        return difference(self.after, self.before)


def difference(bills: Vector, others: Vector) -> Vector:
    moved = np.abs(bills - others) > _NOISE * np.maximum(np.abs(others), game.LEAST_TURNOVER)
    return np.where(moved, bills - others, 0.0)


def compare(result: Result) -> tuple[Bills, ...]:
    """Without a supply: instantaneous-load billing, which the homes planned for, and total-load billing."""
    present = [name in result.plans for name in result.scenario.ids]
    if result.street_bill_before is not None:
        return (Bills("At the contract's prices", result.street_bill_before.bills[present], result.bills),)
    tariff = result.scenario.tariff
    baselines = result.scenario.baselines_kwh()[present]
    before = (baselines, result.load_before_kwh)
    after = (result.plans_kwh, result.load_kwh)
    return (
        Bills("Billed by slot", game.bills(tariff, *before), game.bills(tariff, *after)),
        Bills(
            "Billed by energy", game.total_load_bills(tariff, *before), game.total_load_bills(tariff, *after)
        ),
    )
