"""What the street drew and paid, slot by slot: from its meter where that was read, else as it was agreed."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, tzinfo
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct, json

from peakshift.clock.local import edges_s, local_date
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Terms
from peakshift.vectors import Vector
from peakshift_service.store.records import Kind, RecordStore
from peakshift_service.web.community_view import DayTotal

SHOWN_DAYS = 62
"""Enough for this month and the whole of the last."""

_METERED_SHARE = 0.8
"""A slot counts as metered if readings cover this much of it."""
_READING_LASTS_S = 30.0
_OVER_KW = 1e-3


class StreetSlot(Struct, frozen=True, array_like=True):
    start_s: float
    minutes: float
    load_kw: float
    metered: bool
    cost: float
    limit_kw: float | None


class StreetDay(Struct, kw_only=True):
    """The stored form of one local day. Slots about which nothing is known are left out."""

    date: dt.date
    slots: Annotated[list[StreetSlot], Meta(min_length=1)]

    def total(self) -> DayTotal:
        slots = self.slots
        over = [slot for slot in slots if slot.limit_kw and slot.load_kw > slot.limit_kw + _OVER_KW]
        return DayTotal(
            date=self.date,
            hours=sum(slot.minutes for slot in slots) / 60,
            metered_hours=sum(slot.minutes for slot in slots if slot.metered) / 60,
            energy_kwh=sum(slot.load_kw * slot.minutes for slot in slots) / 60,
            peak_kw=max(slot.load_kw for slot in slots),
            limit_kw=max((slot.limit_kw for slot in slots if slot.limit_kw), default=None),
            minutes_over=sum(slot.minutes for slot in over),
            cost=sum(slot.cost for slot in slots),
        )


STREET = Kind("street", "one of the street's past days", json.Decoder(StreetDay).decode, keep=400)


def stored_diary(store: RecordStore) -> "StreetDiary":
    return StreetDiary(filter(None, (store.read(STREET, key) for key in store.keys(STREET)[-SHOWN_DAYS:])))


def energy_cost(terms: Terms, load_kwh: Vector, agreement: Agreement | None) -> Vector:
    """By slot, what the street pays for this net load: under its contract, or else at the agreed price."""
    supply = terms.supply
    if supply is None:
        return terms.tariff.price(load_kwh) * load_kwh
    export_kwh = np.maximum(-load_kwh, 0)
    if supply.meter == "own" and agreement and agreement.export_kwh is not None:
        # One home's export is billed even while another imports, which the street's net load does not show.
        export_kwh = np.maximum(export_kwh, agreement.export_kwh)
    cost: Vector = terms.tariff.c * (load_kwh + export_kwh) - supply.export_price * export_kwh
    return cost


@dataclass
class _RunningSlot:
    """It holds its own terms, since at midnight the next horizon's come before it is written down."""

    start_s: float
    end_s: float
    index: int
    terms: Terms
    agreement: Agreement | None
    metered_s: float = 0.0
    metered_kws: float = 0.0


class StreetDiary:
    """Writes down each slot as it ends, and never changes one afterwards.

    It keeps the slots of the latest day, and only the totals of the earlier ones. It has no clock or disk:
    its owner calls `observe` every few seconds, and stores the days that come back.
    """

    def __init__(self, days: Iterable[StreetDay] = ()) -> None:
        self._totals: dict[date, DayTotal] = {}
        self._latest: StreetDay | None = None
        for day in days:
            self._keep(day)
        self._running: _RunningSlot | None = None
        self._seen_s = -math.inf

    @property
    def totals(self) -> list[DayTotal]:
        """Oldest first."""
        return list(self._totals.values())

    def metered_kw(self, starts_s: Iterable[float]) -> list[float | None]:
        slots = self._latest.slots if self._latest else []
        by_start = {slot.start_s: slot.load_kw for slot in slots if slot.metered}
        return [by_start.get(start_s) for start_s in starts_s]

    def observe(
        self, now_s: float, street_kw: float | None, terms: Terms, agreement: Agreement | None, zone: tzinfo
    ) -> list[StreetDay]:
        """`agreement` is for the horizon of `terms`. Returns the days that have gained a slot."""
        ended: list[StreetSlot | None] = []
        if running := self._running:
            self._meter(running, now_s, street_kw)
            if now_s >= running.end_s:
                ended.append(_written(running))
            if not running.start_s <= now_s < running.end_s:
                self._running = None
        edges: list[float] = edges_s(terms.grid).tolist()
        if edges[0] <= now_s < edges[-1]:
            index = int(np.searchsorted(edges, now_s, "right")) - 1
            if self._running is None or self._running.terms.grid != terms.grid:
                self._running = _RunningSlot(edges[index], edges[index + 1], index, terms, agreement)
                self._meter(self._running, now_s, street_kw)
            self._running.terms = terms
            self._running.agreement = agreement or self._running.agreement
            if agreement and self._latest:  # the agreement also covers today's hours that this member missed
                known_s = self._latest.slots[0].start_s
                written = {slot.start_s for slot in self._latest.slots}
                missed = [
                    slot for slot in range(index) if known_s < edges[slot] and edges[slot] not in written
                ]
                ended += [
                    _written(_RunningSlot(edges[at], edges[at + 1], at, terms, agreement)) for at in missed
                ]
        self._seen_s = now_s
        changed = {day.date: day for slot in ended if slot and (day := self._add(slot, zone))}
        return list(changed.values())

    def _meter(self, running: _RunningSlot, now_s: float, street_kw: float | None) -> None:
        first_s = max(self._seen_s, now_s - _READING_LASTS_S, running.start_s)
        seconds = min(now_s, running.end_s) - first_s
        if street_kw is not None and seconds > 0:
            running.metered_s += seconds
            running.metered_kws += seconds * street_kw

    def _add(self, slot: StreetSlot, zone: tzinfo) -> StreetDay | None:
        """None if that time is written down already, as after the clock was set back."""
        today = local_date(slot.start_s, zone)
        latest = self._latest
        slots = latest.slots if latest and latest.date == today else []
        end_s = slot.start_s + 60 * slot.minutes
        overlaps = any(
            each.start_s < end_s and slot.start_s < each.start_s + 60 * each.minutes for each in slots
        )
        if overlaps or (not slots and today in self._totals):
            return None
        day = StreetDay(date=today, slots=sorted([*slots, slot], key=lambda each: each.start_s))
        self._keep(day)
        return day

    def _keep(self, day: StreetDay) -> None:
        self._latest = day
        self._totals = dict(sorted((self._totals | {day.date: day.total()}).items())[-SHOWN_DAYS:])


def _written(running: _RunningSlot) -> StreetSlot | None:
    terms, agreement, index = running.terms, running.agreement, running.index
    grid = terms.grid
    metered = running.metered_s >= _METERED_SHARE * (running.end_s - running.start_s)
    if metered:
        load_kw = running.metered_kws / running.metered_s
    elif agreement:
        load_kw = float(agreement.load_kwh[index]) / grid.slot_hours
    else:
        return None
    cost = energy_cost(terms, np.full(grid.slots, load_kw * grid.slot_hours), agreement)[index]
    limit_kw = float(terms.supply.usual_limit_kw[index]) if terms.supply else math.inf
    return StreetSlot(
        running.start_s,
        grid.slot_minutes,
        round(load_kw, 4),
        metered,
        round(float(cost), 6),
        limit_kw if math.isfinite(limit_kw) else None,
    )
