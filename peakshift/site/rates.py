"""A community's tariff as its file gives it: base rates, and periods of the day that replace them."""

from dataclasses import dataclass
from datetime import tzinfo

from peakshift.clock.local import WINDOW_FIELDS, Window, read_period_window
from peakshift.clock.profile import lay
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.site.tariff import Tariff, read_tariff
from peakshift.vectors import Vector

_LIMITS: dict[str, dict[str, float]] = {"a": {"above": 0}, "b": {"least": 1, "most": 10}, "c": {}}


@dataclass(frozen=True, eq=False)
class Period:
    """The values of a tariff or a supply that replace its base values within a recurring window."""

    window: Window
    values: dict[str, float]


@dataclass(frozen=True, eq=False)
class Rates:
    """The tariff of any horizon: the base rates, with each period laid over them by the wall clock."""

    base: Tariff
    by_day: bool
    """Whether `base` holds one local day, rather than the slots of a fixed horizon."""
    periods: tuple[Period, ...]

    def on(self, grid: TimeGrid, zone: tzinfo, market: Vector | float = 0.0) -> Tariff:
        """A later period replaces an earlier one. A slot that a period covers in part gets a blend."""
        values = {"a": self.base.a, "b": self.base.b, "c": self.base.c}
        if self.by_day:
            values = {key: lay(profile, grid, zone) for key, profile in values.items()}
        for period in self.periods:
            share = period.window.cover(grid, zone)
            for key, value in period.values.items():
                values[key] = share * value + (1 - share) * values[key]
        return Tariff(values["a"], values["b"], values["c"] + market, self.base.knee_kwh)


def read_rates(
    fields: Fields,
    slots: int,
    slot_minutes: float,
    by_day: bool,
    market: float | None,
    *,
    has_supply: bool = False,
) -> Rates:
    """`market` is the usual market price, where the community adds market prices to `c`."""
    fields.allow("a", "b", "c", "knee_kwh", "price", "load_kw", "periods")
    plain = {key: fields.raw.get(key) for key in ("a", "b", "c", "knee_kwh")}
    if market is not None and "c" not in fields:
        plain["c"] = 0
    if "price" in fields or "load_kw" in fields:
        plain["a"] = _read_steepness(Fields({**fields.raw, **plain}, fields.where), slot_minutes, market or 0)
    periods = tuple(_read_period(period) for period in fields.tables("periods"))
    return Rates(read_tariff(Fields(plain, fields.where), slots, has_supply=has_supply), by_day, periods)


def _read_steepness(fields: Fields, slot_minutes: float, market: float) -> float:
    """The `a` at which a kWh costs `price` while the whole community draws `load_kw`.

    Rounded, because powers differ in their last digit between processors and members compare tariffs.
    """
    if "a" in fields:
        raise fields.error(
            "a", "is given beside price and load_kw, which also set it", "remove one or the other"
        )
    price = fields.number("price")
    floor = fields.number("c") + market
    if price <= floor:
        raise fields.error(
            "price",
            f"is {price:g}, but a kWh costs {floor:g} at no load at all",
            f"make it more than {floor:g}",
        )
    load_kw = fields.number("load_kw", least=1e-3, most=1e9)
    load_kwh = load_kw * slot_minutes / 60
    b = fields.number("b", least=1, most=10)
    knee_kwh = fields.number("knee_kwh", 0, least=0)
    if b > 1 and load_kwh < knee_kwh * (1 - 1e-9):
        raise fields.error(
            "load_kw",
            f"is {load_kw:g}, which is below knee_kwh, where the price no longer follows a·L^b",
            f"give the price at {knee_kwh * 60 / slot_minutes:g} kW or more",
        )
    return float(f"{(price - floor) / load_kwh**b:.6g}")


def _read_period(fields: Fields) -> Period:
    fields.allow(*WINDOW_FIELDS, *_LIMITS)
    values = {key: fields.number(key, **limits) for key, limits in _LIMITS.items() if key in fields}
    if not values:
        raise fields.error("c", "is missing", "give the period its own a, b or c")
    return Period(read_period_window(fields), values)
