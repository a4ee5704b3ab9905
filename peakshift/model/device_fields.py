"""Fields of a device's table that need more of a check than a range. Each reader raises `InputError`."""

from datetime import datetime

from peakshift.fields import Fields

LEAST_KW, MAX_KW = 1e-3, 1e4

LEAST_AMPERES = 6
"""The lowest current that a charger can offer a car (IEC 61851)."""


def read_power(fields: Fields, key: str) -> float:
    power_kw = fields.number(key, least=LEAST_KW)
    if power_kw > MAX_KW:
        fix = f"write {power_kw / 1000:g} if that was in watts; the most is {MAX_KW:g}"
        raise fields.error(key, f"is {power_kw:g} kW, which looks like watts", fix)
    return power_kw


def read_phases(fields: Fields) -> int | None:
    if "phases" not in fields:
        return None
    phases = fields.number("phases")
    if phases not in (1, 3):
        raise fields.error("phases", f"is {phases:g}", "write 1 or 3")
    return int(phases)


def least_charging_kw(fields: Fields, max_kw: float, kw_per_amp: float) -> float:
    least_kw = LEAST_AMPERES * kw_per_amp
    if max_kw < 0.98 * least_kw:
        raise fields.error(
            "max_kw",
            f"is {max_kw:g}, but a charger gives at least 6 A per phase, which is {least_kw:.3g} kW",
            "raise it, or correct phases",
        )
    return min(round(least_kw, 6), max_kw)


def read_least_power(fields: Fields, max_kw: float) -> float:
    min_kw = fields.number("min_kw", max_kw if fields.flag("on_off") else 0, least=0)
    check_order(fields, "min_kw", min_kw, "max_kw", max_kw)
    if fields.flag("on_off") and min_kw < max_kw:
        raise fields.error("min_kw", "is below max_kw, but on_off has only one power", "remove one of them")
    if not min_kw and fields.number("min_run_minutes", 0) > 0:
        raise fields.error(
            "min_run_minutes", "needs a power at which it counts as running", "add min_kw, or on_off = true"
        )
    return min_kw


def read_legionella(fields: Fields) -> float | None:
    if "legionella_c" not in fields:
        if "legionella_by" in fields:
            raise fields.error("legionella_by", "has no temperature", "add legionella_c, such as 60")
        return None
    if fields.flag("cooling"):
        raise fields.error("legionella_c", "cannot be reached by cooling", "remove it, or remove cooling")
    return fields.number("legionella_c", least=50, most=95)


def read_period(fields: Fields, opens: str, closes: str) -> tuple[datetime, datetime]:
    first, last = fields.time(opens), fields.time(closes)
    if last.timestamp() < first.timestamp():
        raise fields.error(
            closes,
            f"is {last.isoformat()}, before {opens} at {first.isoformat()}",
            "give a later time, with the next day's date if the window crosses midnight",
        )
    return first, last


def optional_time(fields: Fields, key: str) -> datetime | None:
    return fields.time(key) if key in fields else None


def check_order(fields: Fields, low_key: str, low: float, high_key: str, high: float) -> None:
    if low > high:
        raise fields.error(
            low_key, f"is {low:g}, above {high_key} of {high:g}", f"lower it or raise {high_key}"
        )
