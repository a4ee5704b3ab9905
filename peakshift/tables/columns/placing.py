"""From a file's own clock to instants, through clock changes."""

from datetime import UTC, datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from peakshift.clock.wall import (
    DAY_S,
    HOUR_S,
    commonest,
    offsets_s,
    possible_instants_s,
    rounded_steps_s,
    usual_step_s,
)
from peakshift.clock.zones import fixed_zone, typical_zones
from peakshift.tables.columns.stamps import Stamps
from peakshift.tables.inquiry import Inquiry
from peakshift.vectors import Vector

_MANY_READINGS = 50_000


def settle_zone(zone: tzinfo, reason: str, inquiry: Inquiry) -> tzinfo:
    """The zone whose days are reported: this one, unless the user or an earlier part has named another."""
    if inquiry.zone is None:
        inquiry.zone = zone
        inquiry.assume(f"Days are those of {zone}, as {reason}", "timezone", "AREA/CITY")
    return inquiry.zone


def find_clock(stamps: Stamps, values: Vector, inquiry: Inquiry) -> tzinfo:
    """The clock that times without an offset follow, judged by one run of readings."""
    stamps, values = _around_clock_changes(stamps, values)
    zone = inquiry.zone or settle_zone(*_likely_zone(stamps, values), inquiry)
    zone = stamps.zone or zone
    asked = inquiry.options.clock
    if asked == "utc":
        return UTC
    middle = datetime.fromtimestamp(float(np.median(stamps.wall_s)), UTC)
    # The lesser of two offsets half a year apart: Ireland's zone calls winter the exception.
    winter = fixed_zone(offsets_s(middle.timestamp() + np.array([-121, 0, 121]) * float(DAY_S), zone).min())
    if asked or np.isfinite(stamps.offset_s).any():
        return winter if asked == "standard" else zone
    misfits = _misfits(instants_s(stamps, values, zone))
    if not misfits or _misfits(instants_s(stamps, values, winter)) >= misfits:
        return zone
    first_s, second_s = possible_instants_s(stamps.wall_s, zone)
    if _has_own_readings(first_s > second_s, first_s, values):
        what = f"Times are read as winter time all year, as the hour that {zone} skips has readings"
        doubt = f"has readings in the hour that {zone} skips, and does not say which clock it follows"
        inquiry.guess(what, doubt, "clock", "standard", "utc", "local")
        return winter
    if (first_s < second_s).any():
        what = (
            f"Times are read as the wall clock of {zone}, though the hour that it repeats is there only once"
        )
        doubt = f"has the hour that {zone} repeats only once, and does not say which clock it follows"
        inquiry.guess(what, doubt, "clock", "local", "standard", "utc")
    return zone


def _around_clock_changes(stamps: Stamps, values: Vector) -> tuple[Stamps, Vector]:
    """Of very many readings, only those from Thursday to Sunday in the months when clocks change."""
    if len(values) < _MANY_READINGS:
        return stamps, values
    days = (stamps.day_s / DAY_S).astype(np.int32)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int32) % 12 + 1
    rows = np.flatnonzero(np.isin(months, (3, 4, 9, 10, 11)) & (days % 7 < 4))
    rows = rows if len(rows) else np.arange(_MANY_READINGS)
    return stamps.at(rows), values[rows]


def _has_own_readings(skipped: NDArray[np.bool_], at_s: Vector, values: Vector) -> bool:
    """Whether an hour that the clock skips holds more than fillers, and copies of the hour after it."""
    rows = np.flatnonzero(skipped & (np.nan_to_num(values) != 0))
    twins = np.flatnonzero(~skipped & np.isin(at_s, at_s[rows]))
    are_copies = np.array_equal(values[rows], values[twins]) and (np.diff(values) != 0).mean() > 0.9
    return len(rows) > skipped.sum() / 2 and len(twins) > 0 and not are_copies


def _likely_zone(stamps: Stamps, values: Vector) -> tuple[tzinfo, str]:
    if stamps.zone:
        return stamps.zone, "the file's times are written in it"
    stated = np.isfinite(stamps.offset_s)
    if not stated.any():
        zones = [UTC, *typical_zones()] if _misfits(stamps.wall_s) else [UTC]
        zone = min(zones, key=lambda zone: _misfits(instants_s(stamps, values, zone)))
        return zone, "the file names no zone" if zone is UTC else "the file's clock changes fit it"
    found_s = stamps.offset_s[stated]
    at_s = (stamps.wall_s - stamps.offset_s)[stated]
    if np.ptp(found_s):
        for zone in typical_zones():
            if (offsets_s(at_s, zone) == found_s).mean() > 0.99:
                return zone, "the file's offsets fit it"
    return fixed_zone(found_s[0]), "the file's times are written in it"


def _misfits(times_s: Vector) -> int:
    """How often the readings do not simply follow one another."""
    times_s = np.sort(times_s[np.isfinite(times_s)], kind="stable")
    step_s = usual_step_s(times_s)
    return int((rounded_steps_s(times_s) != step_s).sum()) if step_s <= HOUR_S else 0


def instants_s(stamps: Stamps, values: Vector, clock: tzinfo) -> Vector:
    """The instant of each stamp in one run of readings. NaN for a filler in an hour that never was."""
    stated = np.isfinite(stamps.offset_s)
    if stated.all():
        return stamps.wall_s - stamps.offset_s
    walls_s = stamps.wall_s
    step_s = usual_step_s(walls_s)
    empty = np.nan_to_num(values) == 0
    found_s = instants_by_order(walls_s, empty, clock)
    if 0 < step_s <= HOUR_S and np.ptp(np.nan_to_num(walls_s - found_s)) and (misfits := _misfits(found_s)):
        # Some write a change's moment by the clock before it: 03:00 twice in autumn, and 02:00 in spring.
        ends_s = instants_by_order(walls_s - step_s, empty, clock) + step_s
        found_s = ends_s if _misfits(ends_s) < misfits else found_s
    if stamps.counted:
        # On a day with 23 or 25 numbered hours, the numbers count time and not the clock.
        days_s, day = np.unique(stamps.day_s, return_inverse=True)
        last_s = np.zeros(len(days_s))
        np.maximum.at(last_s, day, stamps.time_s + (step_s if stamps.marks == "start" else 0))
        midnights_s = possible_instants_s(days_s, clock)[0]
        length_s = possible_instants_s(days_s + DAY_S, clock)[0] - midnights_s
        found_s = np.where((last_s == length_s)[day], midnights_s[day] + stamps.time_s, found_s)
    return np.where(stated, walls_s - stamps.offset_s, found_s)


def instants_by_order(walls_s: Vector, empty: NDArray[np.bool_], clock: tzinfo) -> Vector:
    """A time that occurs twice is told from its twin by the order of the rows.

    An `empty` row at a time that the clock skips is a filler, and gets NaN.
    """
    first_s = np.zeros(len(walls_s))
    second_s = np.zeros(len(walls_s))
    for start in range(0, len(walls_s), _MANY_READINGS):  # in parts, since each needs many arrays of its size
        part = slice(start, start + _MANY_READINGS)
        first_s[part], second_s[part] = possible_instants_s(walls_s[part], clock)
    found_s = np.where((first_s > second_s) & empty, np.nan, first_s)
    doubtful = np.flatnonzero(first_s < second_s)
    if (walls_s[1:] < walls_s[:-1]).sum() > (walls_s[1:] > walls_s[:-1]).sum():  # newest first
        doubtful = doubtful[::-1]
    nights: dict[float, list[int]] = {}
    for row in doubtful.tolist():
        nights.setdefault(walls_s[row] // DAY_S, []).append(row)
    for rows in nights.values():
        times_s, counts = np.unique(walls_s[rows], return_counts=True)
        totals = dict(zip(times_s.tolist(), counts.tolist(), strict=True))
        seen: dict[float, int] = {}
        latest_s = -np.inf
        turned_back = False
        for row in rows:
            wall_s = float(walls_s[row])
            turned_back = turned_back or wall_s < latest_s
            latest_s = max(latest_s, wall_s)
            seen[wall_s] = seen.get(wall_s, 0) + 1
            is_second = seen[wall_s] % 2 == 0 if totals[wall_s] > 1 else turned_back
            if is_second:
                found_s[row] = second_s[row]
    return found_s


def spanning_rows(at_s: Vector, length_s: Vector) -> NDArray[np.bool_]:
    """Which rows, in order of time, cover others: a day's total or mean among its intervals."""
    spanning = np.zeros(len(at_s), np.bool_)
    usual_s = commonest(length_s[length_s > 0])
    rows = np.flatnonzero(length_s > 2 * usual_s)
    inside = np.searchsorted(at_s, at_s[rows] + length_s[rows]) - np.searchsorted(at_s, at_s[rows])
    spanning[rows] = (inside > 1) & ~spans_clock_change(length_s[rows], usual_s)
    return spanning


def spans_clock_change(length_s: Vector, usual_s: float) -> NDArray[np.bool_]:
    """Across a clock change an end is an hour out, and 02:45 to 02:00 looks like most of a day."""
    out_s = (HOUR_S, -HOUR_S, DAY_S - HOUR_S) if usual_s < HOUR_S - 60 else (HOUR_S, -HOUR_S)
    return np.isin(length_s - usual_s, out_s)
