"""A car's table in an agent's file, and the powers that its charger can offer."""

from dataclasses import replace

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.home.records.schedule import LEAST_KW, PowerSchedule, Span
from peakshift.model.device_fields import read_period
from peakshift.model.devices import MOST_STAYS, Car, CarPack, PastStay, Period, allow_fields
from peakshift.model.plausible import MOST_PACKS, check_plausible
from peakshift.vectors import MAX_KWH

_PACK_FIELDS = ("capacity_kwh", "target_percent", "min_percent")
_CHARGE_POINT_FIELDS = ("charge_point", "connector")
"""The agent reads these itself."""
_ONE_PHASE_MOST_KW = 7.7
_THREE_PHASE_LEAST_KW = 4.0
_SAME_KW = 1e-3


def read_car(
    fields: Fields, grid: TimeGrid, *extra: str, stay: Period | None = None, default_kwh: float | None = None
) -> Car:
    pack = _read_pack(fields)
    allow_fields(fields, Car, *_PACK_FIELDS, *_CHARGE_POINT_FIELDS, *extra)
    car = Car.read(fields, grid, stay, default_kwh)
    if "charge_point" in fields and car.phases is None:  # a charge point cannot go below 6 A
        has_three = car.max_kw > _ONE_PHASE_MOST_KW or car.min_kw > _THREE_PHASE_LEAST_KW
        car = replace(car, phases=3 if has_three else 1)
    return replace(car, pack=pack)


def read_earlier_stays(fields: Fields) -> tuple[PastStay, ...]:
    """A charging log from before the agent ran."""
    stays = []
    for table in fields.tables("earlier_stays"):
        table.allow("arrive", "depart", "energy_kwh")
        arrive, depart = read_period(table, "arrive", "depart")
        energy_kwh = table.number("energy_kwh", least=0, most=MAX_KWH)
        stays.append(PastStay(fields.name("name"), arrive.timestamp(), depart.timestamp(), energy_kwh))
    return tuple(sorted(stays)[-MOST_STAYS:])


def _read_pack(fields: Fields) -> CarPack | None:
    if not any(key in fields for key in _PACK_FIELDS):
        return None
    capacity_kwh = fields.number("capacity_kwh", above=0, most=MAX_KWH / 2)
    target_percent = fields.number("target_percent", 80, above=0, most=100)
    min_percent = fields.number("min_percent", 0, least=0)
    if min_percent > target_percent:
        raise fields.error(
            "min_percent",
            f"is {min_percent:g}, above target_percent of {target_percent:g}",
            "lower it or raise target_percent",
        )
    return CarPack(capacity_kwh, target_percent, min_percent)


def check_need(car: Car, energy_kwh: float, where: str) -> None:
    """Raises `InputError` for a need that cannot be this car's."""
    check_plausible(car, "energy_kwh", energy_kwh, where)
    if car.pack and energy_kwh > MOST_PACKS * car.pack.capacity_kwh:
        problem = f"is {energy_kwh:g} kWh, but {shown(car.name)} holds only {car.pack.capacity_kwh:g}"
        raise InputError(where, problem, "give less, or correct capacity_kwh")


def steps_around_kw(car: Car, power_kw: float) -> tuple[float, float]:
    """The powers next below and above this one that whole amperes give. Equal if it is one of them."""
    step_kw = car.kw_per_amp
    if step_kw is None or power_kw >= car.max_kw - _SAME_KW:
        return power_kw, power_kw
    below_kw = (power_kw + _SAME_KW) // step_kw * step_kw
    if power_kw <= max(below_kw, car.min_kw) + _SAME_KW:
        return power_kw, power_kw
    return max(round(below_kw, 6), car.min_kw), min(round(below_kw + step_kw, 6), car.max_kw)


def in_whole_amperes(car: Car, spans: PowerSchedule, high_first: bool) -> PowerSchedule:
    """Each span as a stretch at the current below it and one at the current above, with the same energy.

    The order turns round with every span, so the current changes only once in each.
    """
    found = []
    for span in spans:
        low_kw, high_kw = steps_around_kw(car, span.power_kw)
        if high_kw - low_kw < LEAST_KW:
            found.append(span)
            continue
        high_share = (span.power_kw - low_kw) / (high_kw - low_kw)
        first_kw, last_kw = (high_kw, low_kw) if high_first else (low_kw, high_kw)
        change_s = span.start_s + (span.end_s - span.start_s) * (high_share if high_first else 1 - high_share)
        found += [Span(span.start_s, change_s, first_kw), Span(change_s, span.end_s, last_kw)]
        high_first = not high_first
    return found
