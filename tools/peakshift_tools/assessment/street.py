"""The street that is assessed: metered load, the listed devices and the contract, as a recording."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from peakshift.errors import InputError
from peakshift.site.calendar import Calendar
from peakshift.site.terms import Terms
from peakshift.site.wiring import ON_MAIN, Placement
from peakshift.vectors import Vector
from peakshift_tools.assessment import premises
from peakshift_tools.assessment.charging_log import ChargingLog
from peakshift_tools.assessment.equipment import Equipment
from peakshift_tools.assessment.fleet import ONE_PHASE_KW, Fleet, StreetCar
from peakshift_tools.assessment.period import AssessedDays
from peakshift_tools.assessment.placements import placement_fields, wiring_fields, wiring_lines
from peakshift_tools.assessment.sun import ASSUMED_PANELS, solar_kwh_per_kw
from peakshift_tools.replaying.phrases import named
from peakshift_tools.replaying.recording import FORMAT, RecordedJob
from peakshift_tools.scenarios.metered_street import community_prices
from peakshift_tools.settlement.readings import MonthReadings
from peakshift_tools.settlement.tenancy import whole_month
from peakshift_tools.settlement.usage import CommonMeters, MonthUsage, month_usage

Document = dict[str, object]

MOST_CARS_PER_HOME = 2

_COMMON_ID = "(common load)"
_LEAST_EXPORT_KWH = 0.1


@dataclass(frozen=True, eq=False)
class AssessedHome:
    """Its series lie on the period's grid, and hold none of its cars."""

    id: str
    load_kwh: Vector
    pv_kwh: Vector
    cars: tuple[StreetCar, ...] = ()
    battery_kwh: float = 0.0
    placement: Placement = ON_MAIN

    @property
    def has_solar(self) -> bool:
        return float(self.pv_kwh.sum()) >= _LEAST_EXPORT_KWH


@dataclass(frozen=True, eq=False)
class AssessedStreet:
    period: AssessedDays
    calendar: Calendar
    terms: Terms
    homes: tuple[AssessedHome, ...]
    common: AssessedHome | None
    further_cars: tuple[StreetCar, ...]
    """With the homes' own, they make `MOST_CARS_PER_HOME` for each home."""
    assumptions: dict[str, list[str]]
    """By subject."""
    warnings: list[str]
    """What the organiser should put right."""

    @property
    def cars(self) -> list[StreetCar]:
        return [car for home in self.homes for car in home.cars]

    @property
    def planning_homes(self) -> int:
        return sum(bool(home.cars or home.battery_kwh) for home in self.homes)

    @property
    def mean_price(self) -> float:
        return float(np.abs(self.terms.tariff.c[self.period.replayed]).mean())

    def with_only_cars(self, count: int) -> "AssessedStreet":
        """With no batteries, and so many cars: first its own, then further ones, dealt out in turn."""
        cars = [*self.cars, *self.further_cars][:count]
        homes = [
            replace(home, cars=tuple(cars[row :: len(self.homes)]), battery_kwh=0.0)
            for row, home in enumerate(self.homes)
        ]
        return replace(self, homes=tuple(homes))

    def recording(self) -> Document:
        """The document that `peakshift replay` reads."""
        period = self.period
        return {
            "format": FORMAT,
            "start": self._time(period.start_s),
            "timezone": str(period.zone),
            "slot_minutes": period.slot_minutes,
            "days": period.days,
            "history_days": period.history_days,
            "currency": self.calendar.currency or None,
            "assumptions": [*self.warnings, *(line for part in self.assumptions.values() for line in part)],
            **self._contract(),
            "homes": [self._home(home) for home in (*self.homes, self.common) if home],
        }

    def _contract(self) -> Document:
        tables = community_prices(self.terms)
        supply, contract = tables["supply"], self.calendar.contract
        assert isinstance(supply, dict) and contract is not None
        # A whole month's peak charge would outweigh a few days' energy.
        supply |= contract.peak.for_part(self.period.days / self.period.month_days).table(self.calendar.zone)
        supply |= wiring_fields(contract.wiring)
        if contract.fallback_kw is not None:
            supply["fallback_kw"] = contract.fallback_kw
        return tables

    def _home(self, home: AssessedHome) -> Document:
        devices = [self._car(car, number) for number, car in enumerate(home.cars, 1)]
        if home.battery_kwh:
            devices.append(self._battery(home.battery_kwh))
        table: Document = {"id": home.id, "load_kwh": _listed(home.load_kwh), "devices": devices}
        table |= placement_fields(home.placement)
        return table | {"pv_kwh": _listed(home.pv_kwh)} if home.pv_kwh.any() else table

    def _car(self, car: StreetCar, number: int) -> Document:
        return {
            "kind": "ev",
            "name": "car" if number == 1 else f"car {number}",
            "max_kw": car.charger_kw,
            "phases": 1 if car.charger_kw <= ONE_PHASE_KW else 3,
            **placement_fields(car.placement),
            "stays": self._stays(car.stays),
            "earlier_stays": self._stays(car.earlier_stays),
        }

    def _stays(self, stays: tuple[RecordedJob, ...]) -> list[Document]:
        return [
            {
                "arrive": self._time(stay.opens_s),
                "depart": self._time(stay.closes_s),
                "energy_kwh": round(stay.energy_kwh, 3),
            }
            for stay in stays
            if stay.energy_kwh
        ]

    def _battery(self, capacity_kwh: float) -> Document:
        reserve_kwh = round(premises.BATTERY_RESERVE * capacity_kwh, 3)
        return {
            "kind": "battery",
            "name": "battery",
            "capacity_kwh": capacity_kwh,
            "initial_kwh": reserve_kwh,
            "min_kwh": reserve_kwh,
            "max_kw": capacity_kwh / premises.BATTERY_HOURS,
            "efficiency": premises.BATTERY_EFFICIENCY,
            "wear_per_kwh": round(premises.WEAR_SHARE * self.mean_price, 5),
        }

    def _time(self, at_s: float) -> str:
        return datetime.fromtimestamp(at_s, self.period.zone).isoformat()


def read_usage(
    readings: MonthReadings, period: AssessedDays, common: CommonMeters, estimate: str
) -> MonthUsage:
    """A row for each home's meter, and one for the common load."""
    meters = [name for name in readings.meters if name not in common.names]
    around = timedelta(days=period.history_days + 1)
    tenancies = whole_month(meters, period.first_day - around, period.last_day + around)
    return month_usage(readings, tenancies, common, estimate, shared_meter=True)


def build_street(
    period: AssessedDays,
    calendar: Calendar,
    terms: Terms,
    usage: MonthUsage,
    listed: list[Equipment],
    log: ChargingLog,
    place: tuple[float, float] | None,
) -> AssessedStreet:
    """`place` is the latitude and longitude. Raises `InputError`."""
    assert terms.supply is not None
    rows = {tenancy.meter: row for row, tenancy in enumerate(usage.tenancies)}
    fleet = Fleet(period, log, listed, calendar.wiring)
    homes = []
    for home in listed:
        cars, load_kwh = fleet.cars_of(home, usage.import_kwh[rows[home.meter]])
        pv_kwh = usage.export_kwh[rows[home.meter]]
        homes.append(AssessedHome(home.id, load_kwh, pv_kwh, tuple(cars), home.battery_kwh, home.placement))
    homes, solar_lines = _with_panels(homes, listed, period, place)
    common = AssessedHome(_COMMON_ID, usage.import_kwh[-1], usage.export_kwh[-1])
    assumptions = {
        "The days": premises.period_lines(period),
        "The contract": premises.contract_lines(terms, terms.supply, calendar, period),
        "The homes": premises.meter_lines(usage, listed),
        "The wiring": wiring_lines(
            calendar.wiring, [home.placement for home in homes], fleet.rotation.dealt.total()
        ),
        "Cars": fleet.assumptions(),
        "Batteries and solar panels": premises.battery_lines(listed) + solar_lines,
    }
    further = fleet.further_cars(MOST_CARS_PER_HOME * len(homes) - sum(home.cars for home in listed))
    return AssessedStreet(
        period=period,
        calendar=calendar,
        terms=terms,
        homes=tuple(homes),
        common=common if common.load_kwh.any() or common.pv_kwh.any() else None,
        further_cars=tuple(further),
        assumptions=assumptions,
        warnings=fleet.warnings,
    )


def _with_panels(
    homes: list[AssessedHome],
    listed: list[Equipment],
    period: AssessedDays,
    place: tuple[float, float] | None,
) -> tuple[list[AssessedHome], list[str]]:
    """Panels are added only where the meter file shows no export, since it holds the others' already."""
    lines = []
    if metered := [home.id for home in homes if home.has_solar]:
        lines.append(f"Solar output is the metered export of {named(metered)}, with none added.")
    pairs = zip(homes, listed, strict=True)
    added_kw = {home.id: row.solar_kw for home, row in pairs if row.solar_kw and not home.has_solar}
    if not added_kw:
        return homes, lines
    if place is None:
        raise InputError(
            "the member list",
            f"gives solar panels to {named(added_kw)}, whose readings show no export on these days",
            "give --latitude and --longitude to model new panels, "
            "or empty the cell if they are there already",
        )
    per_kw = solar_kwh_per_kw(period.grid, *place)
    lines.append(
        f"The solar output of {named(added_kw)} is modelled, not measured: {sum(added_kw.values()):g} kW "
        f"of new panels {ASSUMED_PANELS}. "
        f"That makes {per_kw[period.replayed].sum() / period.days:.1f} kWh a day per kW."
    )
    return [replace(home, pv_kwh=home.pv_kwh + added_kw.get(home.id, 0) * per_kw) for home in homes], lines


def _listed(values_kwh: Vector) -> list[float]:
    rounded: list[float] = np.maximum(values_kwh, 0).round(4).tolist()
    return rounded
