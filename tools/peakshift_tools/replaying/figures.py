"""What the street's meter and its people saw under one way of running."""

from dataclasses import dataclass, field, replace

import numpy as np

from peakshift.grid import TimeGrid
from peakshift.site.billing import split_planned
from peakshift.site.peak import month_of
from peakshift.vectors import Vector
from peakshift_tools.replaying.recording import Recording

OVER_KW = 1e-3


@dataclass(frozen=True, eq=False)
class StreetUse:
    """All that a way of running did. `net_kwh` has a row per home and a column per replayed slot."""

    net_kwh: Vector
    unmet_kwh: float
    """What cars and appliances went without."""
    wear: float


@dataclass(frozen=True, eq=False)
class MeterFigures:
    bill: float
    """The supplier's, plus battery wear and unmet energy at the dearest price, so that saves nothing."""
    peak_kw: float
    hours_over_limit: float
    unmet_kwh: float
    load_kw: Vector = field(repr=False)
    """By slot."""
    home_bills: Vector = field(repr=False)
    """Each home's part of the supplier's bill."""

    def document(self) -> dict[str, float]:
        names = "bill", "peak_kw", "hours_over_limit", "unmet_kwh"
        return {name: round(getattr(self, name), 2) for name in names}


def month_slices(recording: Recording) -> list[slice]:
    """The replayed slots of each calendar month, since each has its own peak charge."""
    months = np.array([month_of(at_s, recording.zone) for at_s in recording.edges_s[:-1].tolist()])
    cuts = [0, *(np.flatnonzero(np.diff(months)) + 1).tolist(), len(months)]
    return [slice(cuts[index], cuts[index + 1]) for index in range(len(cuts) - 1)]


def score(recording: Recording, usage: StreetUse) -> MeterFigures:
    replayed, supply = recording.replayed, recording.supply
    prices = supply.prices(recording.tariff)
    import_price, export_price = prices.import_price[replayed], prices.export_price[replayed]
    home_bills = np.zeros(len(recording.homes))
    for month in month_slices(recording):
        of_month = replace(
            prices,
            import_price=import_price[month],
            export_price=export_price[month],
            peak=replace(
                supply.peak,
                grid=TimeGrid(
                    recording.grid.time_at(replayed.start + month.start),
                    recording.grid.slot_minutes,
                    month.stop - month.start,
                ),
            ),
        )
        home_bills += split_planned(of_month, usage.net_kwh[:, month]).bills
    load_kw = usage.net_kwh.sum(axis=0) / supply.slot_hours
    is_over = load_kw > supply.limit_kw[replayed] + OVER_KW
    return MeterFigures(
        bill=float(home_bills.sum()) + usage.wear + usage.unmet_kwh * float(import_price.max()),
        peak_kw=float(load_kw.max()),
        hours_over_limit=float(is_over.sum()) * supply.slot_hours,
        unmet_kwh=abs(usage.unmet_kwh),
        load_kw=load_kw,
        home_bills=home_bills,
    )
