"""What each home has that Peakshift could plan, from a few columns of the member list."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.site.wiring import ON_MAIN, Placement, Wiring
from peakshift.tables.values.numbers import is_blank, read_amount
from peakshift_tools.deployment.members import member_rows
from peakshift_tools.deployment.placements import PLACEMENT_COLUMNS, listed_placements
from peakshift_tools.settlement.tenancy import meter_of, no_meter_file

USUAL_KM = 13_000.0

_COLUMNS = ("car", "km", "log", "car_in_meter", "battery", "solar", "meter", "left", *PLACEMENT_COLUMNS)
_YES = ("yes", "y", "x", "1", "true", "ja", "j", "oui", "si", "sí", "kyllä", "wahr", "✓")
_NO = ("no", "n", "0", "false", "nei", "nej", "nein", "nee", "non", "ei", "falsch")
_USUAL_BATTERY_KWH = 10.0
_USUAL_SOLAR_KW = 5.0


@dataclass(frozen=True)
class Equipment:
    """One home's row. A size of zero says that it has none."""

    id: str
    meter: str
    cars: int = 0
    charger_kw: float | None = None
    """None if the list does not say."""
    yearly_km: float = USUAL_KM
    log: str | None = None
    """The name under which a charging log knows its first car, if that is not the id."""
    car_in_meter: bool | None = None
    """Whether its meter file holds that car's charging. None if the list does not say."""
    battery_kwh: float = 0.0
    solar_kw: float = 0.0
    placement: Placement = ON_MAIN
    car_placement: Placement = ON_MAIN


def read_equipment(
    path: Path, meters: Collection[str], common: Collection[str], wiring: Wiring
) -> list[Equipment]:
    """Today's members. A flat that was left and has no new member stays, with nothing to plan."""
    homes = []
    vacated = []
    rows = member_rows(path, _COLUMNS)
    for name, row in rows.items():
        meter = meter_of(name, row, [*meters, *common])
        if not is_blank(row.text("left", "")):
            vacated.append(meter)
        elif meter in common:
            found = _read_row(name, meter, row, wiring)
            if found.cars or found.battery_kwh or found.solar_kw:
                fix = "leave the flag out, so that it counts as a home with those devices"
                raise InputError(row.where, f"gives devices to {shown(meter)}, which is a common meter", fix)
        elif meter in meters:
            homes.append(_read_row(name, meter, row, wiring))
        else:
            raise no_meter_file(name, rows, meters, "name a similar home's file in a column `meter`")
    claimed = {home.meter for home in homes}
    for meter in (meter for meter in meters if meter not in claimed):
        if meter not in vacated:
            fix = "add a row for it, name it with --common, or move its file out of the folder"
            raise InputError(str(path), f"does not list the meter {shown(meter)}", fix)
        homes.append(Equipment(meter, meter))
    return homes


def _read_row(name: str, meter: str, row: Fields, wiring: Wiring) -> Equipment:
    cars, charger_kw = _read_cars(row)
    log = None if is_blank(row.text("log", "")) else row.text("log")
    in_meter = _yes_or_no(row.text("car_in_meter", ""))
    if in_meter is None and not is_blank(row.text("car_in_meter", "")):
        raise row.error("car_in_meter", f"is {shown(row.text('car_in_meter'))}", "write yes or no")
    if not cars and (log or in_meter):
        raise row.error("car", "is empty or no, though the row describes a car", "write yes, or its kW")
    placement, car_placement = listed_placements(row, wiring)
    return Equipment(
        id=name,
        meter=meter,
        cars=cars,
        charger_kw=charger_kw,
        yearly_km=_read_km(row),
        log=log,
        car_in_meter=in_meter if cars else None,
        battery_kwh=_read_size(row, "battery", "kWh", _USUAL_BATTERY_KWH),
        solar_kw=_read_size(row, "solar", "kW", _USUAL_SOLAR_KW),
        placement=placement,
        car_placement=car_placement,
    )


def _yes_or_no(text: str) -> bool | None:
    return True if text.lower() in _YES else False if text.lower() in _NO else None


def _amount(text: str, unit: str) -> float | None:
    """Panels are rated in kWp, so a p may follow the unit."""
    return read_amount(re.sub(rf"(?i)\s*{unit}p?$", "", text))


def _read_cars(row: Fields) -> tuple[int, float | None]:
    text = row.text("car", "")
    if is_blank(text) or _yes_or_no(text) is not None:
        return int(bool(_yes_or_no(text))), None
    if text == "2":  # no charger is that weak
        return 2, None
    several = re.fullmatch(r"([1-9][0-9]?)\s*[x×*]\s*(.+)", text)
    charger_kw = _amount(several[2] if several else text, "kW")
    if charger_kw is None or not 1.4 <= charger_kw <= 50:
        fix = "write yes, no, the charger's power from 1.4 to 50 kW, or 2 x 11 for several cars"
        raise row.error("car", f"is {shown(text)}", fix)
    return int(several[1]) if several else 1, charger_kw


def _read_km(row: Fields) -> float:
    text = row.text("km", "")
    if is_blank(text):
        return USUAL_KM
    km = _amount(re.sub(r"[.,](?=\d{3}\b)", "", text), "km")
    if km is None or not (km == 0 or 500 <= km <= 100_000):
        raise row.error("km", f"is {shown(text)}", "write the kilometres in a year, from 500 to 100000")
    return km


def _read_size(row: Fields, key: str, unit: str, usual: float) -> float:
    text = row.text(key, "")
    if is_blank(text) or _yes_or_no(text) is not None:
        return usual if _yes_or_no(text) else 0.0
    size = _amount(text, unit)
    if size is None or not (size == 0 or 0.2 <= size <= 250):
        raise row.error(key, f"is {shown(text)}", f"write yes, no, or its size from 0.2 to 250 {unit}")
    return size
