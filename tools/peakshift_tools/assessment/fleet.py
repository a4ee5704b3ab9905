"""The street's cars, each from the best source that there is, and the sentences that say which."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import timedelta
from random import Random
from typing import Literal

from peakshift.clock.wall import HOUR_S
from peakshift.errors import InputError, shown
from peakshift.fields import suggest
from peakshift.model.devices import MOST_STAYS
from peakshift.site.wiring import MAIN, ON_MAIN, Placement, Wiring
from peakshift.vectors import Vector
from peakshift_tools.assessment import stays as habits
from peakshift_tools.assessment.charging_log import ChargingLog
from peakshift_tools.assessment.equipment import USUAL_KM, Equipment
from peakshift_tools.assessment.period import AssessedDays
from peakshift_tools.assessment.placements import Rotation
from peakshift_tools.replaying.phrases import counted, named
from peakshift_tools.replaying.recording import RecordedJob

Origin = Literal["assumed", "logged", "borrowed", "metered"]

_CHARGERS_KW = (3.7, 7.4, 11.0, 22.0)
ONE_PHASE_KW = 7.4
_THREE_PHASE_KW = 11.0
_LEARNING = timedelta(days=28)
"""How long an assumed car has had its habits."""
_TELLING_CHARGES = 3
"""So many stretches that look like charging are worth a warning."""


@dataclass(frozen=True)
class StreetCar:
    """Its stays lie within the replayed days, and its charger can meet each one."""

    charger_kw: float
    stays: tuple[RecordedJob, ...]
    origin: Origin
    is_moved: bool = False
    """Whether its log is of other weeks."""
    placement: Placement = ON_MAIN
    earlier_stays: tuple[RecordedJob, ...] = ()
    """From before those days. An agent that has run for a while has learnt from them."""


class Fleet:
    """Hands out cars, and remembers enough about them to state what was assumed."""

    def __init__(
        self, period: AssessedDays, log: ChargingLog, homes: list[Equipment], wiring: Wiring
    ) -> None:
        self._period = period
        self._log = log
        self._wiring = wiring
        self._usual_kw = _THREE_PHASE_KW if wiring.phases == 3 else ONE_PHASE_KW
        self.rotation = Rotation(wiring)
        self._handed_out: list[tuple[Equipment, StreetCar]] = []
        self._cut_kwh = 0.0
        self.warnings: list[str] = []
        for home in homes:
            if home.log and log.stays and home.log not in log.stays:
                problem = f"is {shown(home.log)}, which no charging log names"
                raise InputError(
                    f"the member list: {shown(home.id)}: log", problem, suggest(home.log, log.stays)
                )
        claimed = {home.log or home.id for home in homes}
        self._spare = [
            (stays, weeks)
            for driver, stays in sorted(log.stays.items())
            if driver not in claimed and (weeks := habits.weeks_to_move(stays, period)) is not None
        ]
        Random(0).shuffle(self._spare)

    def cars_of(self, home: Equipment, import_kwh: Vector) -> tuple[list[StreetCar], Vector]:
        """A home's cars, and its import without their charging."""
        cars = []
        if home.car_placement.lines and self._wiring.phases_on(len(home.car_placement.lines)) < 3:
            if (home.charger_kw or 0) > ONE_PHASE_KW:
                raise InputError(
                    f"the member list: {shown(home.id)}: car",
                    f"is {home.charger_kw:g} kW, which takes three lines, and it has fewer",
                    "give the charger's three lines in a column `car_lines`, or correct its power",
                )
            home = replace(home, charger_kw=home.charger_kw or ONE_PHASE_KW)
        logged = self._log.stays.get(home.log or home.id)
        if home.cars and home.car_in_meter:
            car, import_kwh = self._metered(home, logged, import_kwh)
            cars.append(car)
        elif home.cars:
            self._check_for_charging(home, import_kwh)
            if logged and (weeks := habits.weeks_to_move(logged, self._period)) is not None:
                cars.append(self._from_log(logged, weeks, home.charger_kw, "logged"))
            elif logged or home.log:
                self.warnings.append(f"{shown(home.id)} has no log as long as the replay, so none is used.")
        elif logged:
            self.warnings.append(
                f"{shown(home.id)} is in the charging log, but has no car in the member list."
            )
        while len(cars) < home.cars:
            cars.append(self._next_car(f"{home.id} {len(cars)}", home.charger_kw, home.yearly_km))
        cars = [replace(car, placement=self.rotation.place(home.car_placement)) for car in cars]
        self._handed_out += [(home, car) for car in cars]
        return cars, import_kwh

    def further_cars(self, count: int) -> list[StreetCar]:
        """Cars that the street does not have, with its commonest charger, on the commonest circuit."""
        chargers = Counter(car.charger_kw for _, car in self._handed_out)
        charger_kw = max(chargers, key=lambda kw: (chargers[kw], kw), default=self._usual_kw)
        circuits = Counter(car.placement.circuit for _, car in self._handed_out)
        placement = Placement(max(circuits, key=circuits.__getitem__, default=MAIN))
        cars = (self._next_car(f"further {index}", charger_kw, USUAL_KM) for index in range(count))
        return [replace(car, placement=self.rotation.place(placement)) for car in cars]

    def assumptions(self) -> list[str]:
        """About the homes' own cars. Ask before `further_cars`."""
        if not self._handed_out:
            return list(self._log.notes)
        origins = Counter(car.origin for _, car in self._handed_out)
        chargers = Counter(car.charger_kw for _, car in self._handed_out)
        lines = [
            "Chargers: " + ", ".join(f"{count} of {kw:g} kW" for kw, count in sorted(chargers.items())) + ". "
            "Only stays that begin and end within the replayed days count."
        ]
        if origins["assumed"]:
            km = [home.yearly_km for home, car in self._handed_out if car.origin == "assumed"]
            lines.append(
                f"The charging of {counted(len(km), 'car')} is assumed, not measured. Each "
                f"{habits.ASSUMED_HABITS}. On average it drives {sum(km) / len(km):,.0f} km a year at "
                f"{habits.KWH_PER_KM} kWh per km, all charged at home."
            )
        if origins["logged"]:
            lines.append(f"The charging of {counted(origins['logged'], 'car')} is from the home's own log.")
        if origins["borrowed"]:
            lines.append(
                f"The charging of {counted(origins['borrowed'], 'car')} is that of drivers in the log "
                "whom the member list does not name."
            )
        if moved := sum(car.is_moved for _, car in self._handed_out):
            lines.append(
                f"For {counted(moved, 'car')} the log is of other dates. It is moved by whole weeks, "
                "from the nearest season that it has."
            )
        if origins["metered"]:
            lines.append(
                f"The charging of {counted(origins['metered'], 'car')} is read from the home's meter file. "
                + habits.FOUND_HABITS
            )
        if inside := [home.id for home, _ in self._handed_out if home.car_in_meter]:
            lines.append(f"One car's charging is taken out of the metered load of {named(inside)}.")
        if len(set(inside)) < len(self._handed_out):
            lines.append("Cars that are not marked as in the meter file come on top of the metered load.")
        if self._cut_kwh >= 0.5:
            lines.append(f"{self._cut_kwh:,.0f} kWh are left out that the chargers were too slow to give.")
        return lines + self._log.notes

    def _next_car(self, seed: str, charger_kw: float | None, yearly_km: float) -> StreetCar:
        if self._spare:
            return self._from_log(*self._spare.pop(), charger_kw, "borrowed")
        before = replace(self._period, first_day=self._period.first_day - _LEARNING, days=_LEARNING.days)
        stays = habits.assumed_stays(before, yearly_km, Random(f"{seed} before"))
        stays += habits.assumed_stays(self._period, yearly_km, Random(seed))
        return self._car(stays, charger_kw or self._usual_kw, "assumed")

    def _from_log(
        self, stays: list[RecordedJob], weeks: int, charger_kw: float | None, origin: Origin
    ) -> StreetCar:
        car = self._car(habits.moved(stays, weeks, self._period), charger_kw or _charger_kw(stays), origin)
        return replace(car, is_moved=bool(weeks))

    def _metered(
        self, home: Equipment, logged: list[RecordedJob] | None, import_kwh: Vector
    ) -> tuple[StreetCar, Vector]:
        period = self._period
        origin: Origin = "logged"
        if logged and habits.weeks_to_move(logged, period) == 0:
            charger_kw = home.charger_kw or _charger_kw(logged)
            stays = logged
        else:
            origin = "metered"
            charger_kw = home.charger_kw or self._usual_kw
            stays = habits.found_stays(import_kwh, charger_kw, period)
        car = self._car(stays, charger_kw, origin)
        if not car.stays:
            self.warnings.append(
                f"No charging at {charger_kw:g} kW shows for {shown(home.id)} on these days. "
                "Check its charger's power in the column `car`."
            )
        # The history loses its charging too, or the agent would forecast it as the home's own load.
        earlier = [stay for stay in stays if stay.opens_s < period.start_s]
        return car, habits.without_charging(import_kwh, [*earlier, *car.stays], charger_kw, period)

    def _check_for_charging(self, home: Equipment, import_kwh: Vector) -> None:
        found = habits.found_stays(import_kwh, home.charger_kw or self._usual_kw, self._period)
        if home.car_in_meter is None and len(found) >= _TELLING_CHARGES:
            self.warnings.append(
                f"The meter file of {shown(home.id)} seems to hold charging already, which would count its "
                "car twice. Say yes or no in a column `car_in_meter`."
            )

    def _car(self, stays: list[RecordedJob], charger_kw: float, origin: Origin) -> StreetCar:
        kept = []
        for stay in stays:
            if self._period.start_s <= stay.opens_s and stay.closes_s <= self._period.end_s:
                energy_kwh = min(stay.energy_kwh, charger_kw * (stay.closes_s - stay.opens_s) / HOUR_S)
                self._cut_kwh += stay.energy_kwh - energy_kwh
                kept.append(replace(stay, energy_kwh=energy_kwh))
        earlier = [stay for stay in stays if stay.closes_s <= self._period.start_s]
        return StreetCar(charger_kw, tuple(kept), origin, earlier_stays=tuple(earlier[-MOST_STAYS:]))


def _charger_kw(stays: list[RecordedJob]) -> float:
    """The weakest usual charger that could have given all but the odd one of these charges."""
    powers_kw = sorted(stay.energy_kwh * HOUR_S / (stay.closes_s - stay.opens_s) for stay in stays)
    needed_kw = 0.97 * powers_kw[int(0.98 * len(powers_kw))]
    return next((kw for kw in _CHARGERS_KW if kw >= needed_kw), _CHARGERS_KW[-1])
