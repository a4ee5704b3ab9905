"""The price of a slot as a function of the neighbourhood's total load in it."""

from dataclasses import dataclass

import numpy as np

from peakshift.fields import Fields
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Tariff:
    """The price `a·L^b + c` per kWh (the paper's equation 5), continued along its tangent below the knee.

    With no knee the tangent starts at zero load, so the price stays finite when an estimate dips below zero.
    The methods take one load per slot, or a matrix with one row per home.
    """

    a: Vector
    b: Vector
    c: Vector
    knee_kwh: float = 0.0

    def price(self, load_kwh: Vector) -> Vector:
        return self.price_and_slope(load_kwh)[0]

    def price_and_slope(self, load_kwh: Vector) -> tuple[Vector, Vector]:
        """`p(L)` and `p'(L)`."""
        anchor = np.maximum(load_kwh, self.knee_kwh)
        scaled = self.a * anchor ** (self.b - 1)
        slope = scaled * self.b
        return scaled * anchor + self.c + slope * (load_kwh - anchor), slope

    def curvature(self, load_kwh: Vector) -> Vector:
        """`p''(L)`, which is zero on the tangent."""
        curved = load_kwh > self.knee_kwh
        return curved * self.a * self.b * (self.b - 1) * np.where(curved, load_kwh, 1.0) ** (self.b - 2)

    def uniqueness_warning(self, homes: int) -> str | None:
        """The paper's Proposition 1 promises one equilibrium only while `b < 3 + 4/(N − 1)`."""
        if homes < 2 or not self.a.any() or self.b.max() < (bound := 3 + 4 / (homes - 1)):
            return None
        return (
            f"tariff: b is {self.b.max():g}; with {homes} homes, a single equilibrium is promised "
            f"only below {bound:.4g}"
        )


def read_tariff(fields: Fields, slots: int, *, has_supply: bool = False) -> Tariff:
    """With a supply, `c` is a real price and needs no curve on top of it."""
    fields.allow("a", "b", "c", "knee_kwh")
    a = fields.series("a", slots, 0, least=0) if has_supply else _read_steepness(fields, slots)
    return Tariff(
        a=a,
        b=fields.series("b", slots, None if a.any() else 1, least=1, most=10),
        c=fields.series("c", slots),
        knee_kwh=fields.number("knee_kwh", 0, least=0),
    )


def _read_steepness(fields: Fields, slots: int) -> Vector:
    if "a" not in fields or not fields.series("a", slots).any():
        raise fields.error(
            "a",
            f"is {'0' if 'a' in fields else 'missing'}, so nothing would keep the homes out of the same hour",
            "make it more than 0, or add a `supply` table with the street's real contract",
        )
    return fields.series("a", slots, above=0)
