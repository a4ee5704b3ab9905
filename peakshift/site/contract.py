"""The `supply` table as its file gives it: base values, and periods of the day that replace them."""

import math
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from peakshift.clock.local import WINDOW_FIELDS, read_period_window
from peakshift.clock.profile import lay
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.site.peak import PEAK_FIELDS, PeakRule, read_peak_rule
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.rates import Period
from peakshift.site.supply import METERINGS, Metering, Supply
from peakshift.site.tariff import Tariff
from peakshift.site.wiring import MOST_AMPS, WIRING_FIELDS, Wiring, check_other_amps, read_wiring
from peakshift.vectors import Vector

SUPPLY_FIELDS = (
    "limit_kw", "limit_amps", *WIRING_FIELDS, "export_limit_kw", "export_price", "meter",
    *PEAK_FIELDS, "fallback_kw", "meter_reader", "periods",
)  # fmt: skip

_PER_SLOT = ("limit_kw", "limit_amps", "export_limit_kw", "export_price")
_FALLBACK_SHARE = 1 / 3
_LEAST_WATTS = 2000
_MOST_KW_PER_HOME = 200
"""No home has such a connection, so a larger limit was written in watts."""


@dataclass(frozen=True, eq=False)
class Contract:
    """Gives the `Supply` of any horizon. It holds no state, so all members get the same one."""

    base: dict[str, Vector]
    """Those of `limit_kw`, `export_limit_kw` and `export_price` that the file gives."""
    by_day: bool
    """Whether `base` holds one local day, rather than the slots of a fixed horizon."""
    periods: tuple[Period, ...]
    meter: Metering
    peak: PeakRule
    fallback_kw: float | None
    wiring: Wiring
    meter_reader: str | None

    def on(self, grid: TimeGrid, zone: tzinfo, tariff: Tariff, export_market: Vector | None = None) -> Supply:
        """`export_market` is the export's own market price, to which `export_price` is then added."""
        unlimited = np.full(grid.slots, math.inf)
        values = {
            "limit_kw": unlimited,
            "export_limit_kw": unlimited,
            "export_price": tariff.c if export_market is None else np.zeros(grid.slots),
        }
        for key, series in self.base.items():
            values[key] = lay(series, grid, zone) if self.by_day else series
        for period in self.periods:
            _lay_period(period, values, grid, zone)
        limit_kw = values["limit_kw"]
        fallback_kw = limit_kw * _FALLBACK_SHARE if self.fallback_kw is None else self.fallback_kw
        return Supply(
            slot_hours=grid.slot_hours,
            limit_kw=limit_kw,
            export_limit_kw=values["export_limit_kw"],
            export_price=values["export_price"] + (0.0 if export_market is None else export_market),
            fallback_kw=np.minimum(fallback_kw, limit_kw),
            meter=self.meter,
            peak=PeakSlots(self.peak, grid, zone, by_month=self.by_day),
            wiring=self.wiring,
            meter_reader=self.meter_reader,
        )


def _lay_period(period: Period, values: dict[str, Vector], grid: TimeGrid, zone: tzinfo) -> None:
    """A slot that the period covers in part gets a blend of the prices, and the lower of the limits."""
    share = period.window.cover(grid, zone)
    for key, value in period.values.items():
        before = values[key]
        if key == "export_price":
            values[key] = share * value + (1 - share) * before
        else:
            values[key] = np.select([share > 1 - 1e-9, share > 1e-9], [value, before.clip(max=value)], before)


def read_contract(
    fields: Fields, slots: int, slot_minutes: float, homes: int, *extra_keys: str, by_day: bool = False
) -> Contract:
    """Read a `supply` table whose series have `slots` values. Raises `InputError`."""
    fields.allow(*SUPPLY_FIELDS, *extra_keys)
    wiring = read_wiring(fields)
    kw_per_amp = None if wiring.phases is None else wiring.kw_per_amp(wiring.phases)
    base = _read_per_slot(fields, slots, homes, kw_per_amp)
    if kw_per_amp and "limit_kw" in base:
        check_other_amps(fields, float(base["limit_kw"].max()) / kw_per_amp)
    periods = tuple(_read_period(period, homes, kw_per_amp) for period in fields.tables("periods"))
    fallback_kw = fields.number("fallback_kw", least=0) if "fallback_kw" in fields else None
    peak = read_peak_rule(fields, wiring, slot_minutes)
    refuse_watts(fields, "peak_paid_kw", peak.paid_kw, homes)
    if len(peak.steps) > 1:
        refuse_watts(fields, "peak_steps", peak.steps[1].from_kw, homes)
    if fallback_kw is not None:
        refuse_watts(fields, "fallback_kw", fallback_kw, homes)
        if "limit_kw" in base and fallback_kw > (limit_kw := float(base["limit_kw"].max())):
            raise fields.error(
                "fallback_kw",
                f"is {fallback_kw:g}, above the limit of {limit_kw:g} kW",
                "lower it to what the limit leaves beside the homes' other load",
            )
    return Contract(
        base=base,
        by_day=by_day,
        periods=periods,
        meter=fields.choice("meter", METERINGS, METERINGS[0]),
        peak=peak,
        fallback_kw=fallback_kw,
        wiring=wiring,
        meter_reader=fields.name("meter_reader") if "meter_reader" in fields else None,
    )


def _read_period(fields: Fields, homes: int, kw_per_amp: float | None) -> Period:
    fields.allow(*WINDOW_FIELDS, *_PER_SLOT)
    for key in _PER_SLOT:
        if key in fields:
            fields.number(key)  # a period has one value, never a series
    values = _read_per_slot(fields, 1, homes, kw_per_amp)
    if not values:
        raise fields.error("limit_kw", "is missing", "give the period its own limit or export_price")
    window = read_period_window(fields)
    return Period(window, {key: float(series[0]) for key, series in values.items()})


def _read_per_slot(fields: Fields, slots: int, homes: int, kw_per_amp: float | None) -> dict[str, Vector]:
    for key in _PER_SLOT:
        found = fields.raw.get(key)
        if isinstance(found, dict) or (isinstance(found, list) and found and isinstance(found[0], dict)):
            raise fields.error(
                key,
                "holds a table, not numbers",
                f"put times of day in `periods`, each with from, to and {key}, "
                "and a community's market price in `export_prices`",
            )
    values = {}
    if "limit_amps" in fields:
        values["limit_kw"] = _read_amps(fields, slots, kw_per_amp)
    elif "limit_kw" in fields:
        values["limit_kw"] = fields.series("limit_kw", slots, above=0)
        refuse_watts(fields, "limit_kw", float(values["limit_kw"].min()), homes)
    if "export_limit_kw" in fields:
        values["export_limit_kw"] = fields.series("export_limit_kw", slots, least=0)
        refuse_watts(fields, "export_limit_kw", float(values["export_limit_kw"].min()), homes)
    if "export_price" in fields:
        values["export_price"] = fields.series("export_price", slots)
    return values


def _read_amps(fields: Fields, slots: int, kw_per_amp: float | None) -> Vector:
    if "limit_kw" in fields:
        raise fields.error("limit_amps", "is given beside limit_kw", "remove one or the other")
    amps = fields.series("limit_amps", slots, above=0, most=MOST_AMPS)
    if kw_per_amp is None:
        raise fields.error(
            "limit_amps", "needs the number of phases", "add phases = 3, or phases = 1, to the supply"
        )
    return amps * kw_per_amp


def refuse_watts(fields: Fields, key: str, value_kw: float, homes: int) -> None:
    if value_kw >= _LEAST_WATTS and value_kw > _MOST_KW_PER_HOME * homes:
        raise fields.error(
            key,
            f"is {value_kw:g}, or {value_kw / homes:,.0f} kW for each home, so it must be in watts",
            f"write it in kW, as {value_kw / 1000:g}, or leave it out",
        )
