"""What the street's meter and its people saw under one way of running."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from peakshift.grid import TimeGrid
from peakshift.model.devices import Device
from peakshift.site.billing import split_planned
from peakshift.site.peak_slots import ChargedPeak, PeakSlots
from peakshift.vectors import Vector
from peakshift_tools.replaying.recording import Recording

OVER_KW = 1e-3
OVER_AMPS = 5e-3

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class StreetUse:
    """All that a way of running did, with a column for each replayed slot."""

    recording: Recording
    net_kwh: Vector
    """A row for each home."""
    charged_kwh: Vector
    """The part of that which goes through the meter whose peak is charged."""
    fuse_amps: Vector
    """A row for each of the recording's fuses."""
    unmet_kwh: Vector
    """By home: what its cars and appliances went without."""
    wear: Vector
    """By home."""

    @classmethod
    def of_homes(cls, recording: Recording) -> Self:
        """The homes' own load and solar output, with no device yet."""
        homes = recording.homes
        net_kwh = np.array([home.net_kwh[recording.replayed] for home in homes])
        amps_per_kw = np.array([recording.amps_per_kw(home.placement) for home in homes])
        fuse_amps = amps_per_kw.T @ net_kwh / recording.grid.slot_hours
        charged_kwh = net_kwh * np.c_[[recording.supply.is_on_peak_meter(home.placement) for home in homes]]
        return cls(recording, net_kwh, charged_kwh, fuse_amps, np.zeros(len(homes)), np.zeros(len(homes)))

    def add(self, row: int, device: Device, drawn_kwh: Vector, slots: slice = slice(None)) -> None:
        amps_per_kw = self.recording.amps_per_kw(device.placement, device.phases)
        self.net_kwh[row, slots] += drawn_kwh
        self.charged_kwh[row, slots] += drawn_kwh * self.recording.supply.is_on_peak_meter(device.placement)
        self.fuse_amps[:, slots] += np.outer(amps_per_kw, drawn_kwh / self.recording.grid.slot_hours)

    @property
    def load_kw(self) -> Vector:
        load_kw: Vector = self.net_kwh.sum(axis=0) / self.recording.grid.slot_hours
        return load_kw


@dataclass(frozen=True, eq=False)
class MeterFigures:
    bill: float
    """The supplier's, plus battery wear and unmet energy at the dearest price, so that saves nothing."""
    peak_kw: float
    hours_over_limit: float
    """Over the street's limit or any fuse."""
    unmet_kwh: float
    load_kw: Vector = field(repr=False)
    """By slot."""
    fuse_amps: Vector = field(repr=False)
    """By fuse and slot."""
    home_bills: Vector = field(repr=False)
    """Each home's part of `bill`."""

    def document(self) -> dict[str, float]:
        names = "bill", "peak_kw", "hours_over_limit", "unmet_kwh"
        return {name: round(getattr(self, name), 2) for name in names}


def hours_over(
    usage: StreetUse | MeterFigures, recording: Recording, beside: StreetUse | None = None
) -> float:
    """The time over the street's limit or any fuse, less that in which `beside` drew as much there."""
    limit_kw, limit_amps = recording.supply.limit_kw[recording.replayed], recording.fuse_limits_amps
    if beside is not None:
        limit_kw = np.maximum(limit_kw, beside.load_kw)
        limit_amps = np.maximum(limit_amps, np.abs(beside.fuse_amps))
    over = is_over(usage.load_kw, limit_kw, usage.fuse_amps, limit_amps)
    return float(over.sum()) * recording.grid.slot_hours


def is_over(load_kw: Vector, limit_kw: Vector, fuse_amps: Vector, limit_amps: Vector) -> Mask:
    """By column. A fuse feels export as it does import."""
    over: Mask = (load_kw > limit_kw + OVER_KW) | (np.abs(fuse_amps) > limit_amps + OVER_AMPS).any(axis=0)
    return over


def replayed_peak(recording: Recording) -> PeakSlots:
    """The peak rule on the replayed slots, where each calendar month has its own charge."""
    first, grid = recording.replayed.start, recording.grid
    days = TimeGrid(grid.time_at(first), grid.slot_minutes, grid.slots - first)
    return replace(recording.supply.peak, grid=days, by_month=True)


def charged_peaks(usage: StreetUse) -> list[ChargedPeak]:
    return replayed_peak(usage.recording).charged(usage.charged_kwh.sum(axis=0))


def score(recording: Recording, usage: StreetUse) -> MeterFigures:
    replayed = recording.replayed
    prices = recording.supply.prices(recording.tariff)
    prices = replace(
        prices,
        import_price=prices.import_price[replayed],
        export_price=prices.export_price[replayed],
        peak=replayed_peak(recording),
    )
    unmet_kwh = np.maximum(usage.unmet_kwh, 0.0)
    home_bills = split_planned(prices, usage.net_kwh, charged_kwh=usage.charged_kwh).bills
    home_bills += usage.wear + unmet_kwh * float(prices.import_price.max())
    return MeterFigures(
        bill=float(home_bills.sum()),
        peak_kw=float(usage.load_kw.max()),
        hours_over_limit=hours_over(usage, recording),
        unmet_kwh=float(unmet_kwh.sum()),
        load_kw=usage.load_kw,
        fuse_amps=usage.fuse_amps,
        home_bills=home_bills,
    )
