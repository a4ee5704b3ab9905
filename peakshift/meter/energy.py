"""From readings to energy over spans of time: units, interval lengths and which end a stamp marks."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, commonest, rounded_steps_s, usual_step_s, wall_s
from peakshift.errors import shown
from peakshift.meter import words
from peakshift.meter.accounting import each_time_once, report, without_spanning_rows
from peakshift.meter.counters import differences
from peakshift.meter.data import Flow, MeterChannel, added
from peakshift.meter.options import MeterInquiry
from peakshift.meter.replacement import by_meter, with_shared_intervals_added
from peakshift.tables.columns.placing import spans_clock_change
from peakshift.vectors import Vector

_SCALES = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3}
_POWERS = ("kW", "W")
_MOST_KW = 20.0
"""A home's mean power lies between 20 W and this. That is a factor of 1000, so only one prefix can fit."""


def to_flow(channel: MeterChannel, is_counter: bool, inquiry: MeterInquiry) -> Flow:
    """A channel's energy. Its unit is the user's, else the file's, else the only one that fits a home."""
    parts = by_meter(channel) if is_counter else [with_shared_intervals_added(channel)]
    if len(parts) > 1 or channel.serials is not None:
        inquiry.note(f"the meter of {shown(channel.name)} was replaced")
    return replace(added([_one_meters_flow(part, is_counter, inquiry) for part in parts]), name=channel.name)


def _one_meters_flow(channel: MeterChannel, is_counter: bool, inquiry: MeterInquiry) -> Flow:
    if np.isfinite(channel.length_s).any():
        channel = without_spanning_rows(channel, inquiry)
        channel = replace(channel, length_s=_stated_lengths_s(channel))
    channel = each_time_once(channel, inquiry)
    step_s = _step_s(channel)
    unit = inquiry.options.unit or channel.unit
    known = np.isfinite(channel.values)
    has_lengths = len(known) > 1 or np.isfinite(channel.length_s).any()
    if known.sum() < (1 if has_lengths and not is_counter else 2):
        raise inquiry.error(f"has only one reading of {shown(channel.name)}", "export a longer period")
    if is_counter:
        if unit in _POWERS:
            raise inquiry.question(f"cannot have a counter in {unit}", "unit", "kWh", "Wh")
        at_s, values = _rising(_counter_times_s(channel, step_s, inquiry), channel.values)
        if unit is None:
            rises = np.diff(values)
            rate = np.median((rises / np.diff(at_s))[rises > 0]) * HOUR_S if (rises > 0).any() else 0.0
            unit = _likely_unit(channel, float(rate), ("kWh", "Wh"), inquiry)
        at_s, amounts = differences(channel.name, at_s, values, _SCALES[unit], inquiry)
        start_s = at_s[:-1]
        end_s = at_s[1:]
    else:
        start_s, end_s = _spans_s(channel, step_s, inquiry)
        amounts = channel.values
        unit = unit or _interval_unit(channel, (end_s - start_s)[known], inquiry)
        if unit in _POWERS:
            amounts = amounts * (end_s - start_s) / HOUR_S
    kind = "a running counter" if is_counter else "mean power" if unit in _POWERS else "energy per interval"
    inquiry.note(f"{shown(channel.name, 120)} is {kind} in {unit}")
    hours = (step_s or usual_step_s(channel.at_s)) / HOUR_S if unit in _POWERS else 1
    report(channel, None if is_counter else _SCALES[unit] * hours, inquiry)
    known = np.isfinite(amounts) & (end_s > start_s)
    if not known.any():
        raise inquiry.error(
            f"has no two readings of {shown(channel.name)} that fit", "export a longer period"
        )
    if not known.all():
        start_s, end_s, amounts = start_s[known], end_s[known], amounts[known]
    return Flow(
        channel.name, start_s, end_s, amounts if _SCALES[unit] == 1 else amounts * _SCALES[unit], step_s
    )


def _rising(at_s: Vector, values: Vector) -> tuple[Vector, Vector]:
    """A counter's known readings in order of time, each time once."""
    known = np.isfinite(values)
    if known.all() and (at_s[1:] > at_s[:-1]).all():
        return at_s, values
    order = np.flatnonzero(known)[np.argsort(at_s[known], kind="stable")]
    order = order[np.diff(at_s[order], prepend=-np.inf) > 0]
    return at_s[order], values[order]


def _stated_lengths_s(channel: MeterChannel) -> Vector:
    length_s = channel.length_s.copy()
    # An end may be the last minute or second that still belongs to the interval: 00:14, or 00:14:59.
    length_s[length_s % 300 == 240] += 60
    length_s = np.where(length_s % 60 >= 59, np.ceil(length_s / 60) * 60, length_s)
    usual_s = commonest(length_s[length_s > 0])
    if usual_s > 2 * HOUR_S and len(length_s) > 1:  # days and months run to the next stamp
        return np.full(len(length_s), np.nan)
    length_s[spans_clock_change(length_s, usual_s)] = usual_s
    length_s[~(length_s > 0) | (length_s > 400 * DAY_S)] = usual_s or np.nan
    return length_s


def _step_s(channel: MeterChannel) -> float | None:
    if np.isfinite(channel.length_s).any():
        return commonest(channel.length_s)
    steps_s = rounded_steps_s(channel.at_s)
    step_s = commonest(steps_s)
    if step_s >= DAY_S - HOUR_S:
        return float(round(step_s / DAY_S) * DAY_S)
    regular = (
        step_s >= 1
        and (steps_s == step_s).mean() > 0.4
        and ((steps_s % step_s == 0) | (steps_s % 300 == 0)).mean() > 0.9
    )
    return step_s if regular else None


def _spans_s(channel: MeterChannel, step_s: float | None, inquiry: MeterInquiry) -> tuple[Vector, Vector]:
    at_s = channel.at_s
    if np.isfinite(channel.length_s).any():
        return at_s, np.minimum(at_s + channel.length_s, np.append(at_s[1:], np.inf))
    if _marks(channel, step_s, inquiry) == "start":
        return at_s, at_s + _lengths_s(at_s, step_s, channel.is_history)
    return at_s - _lengths_s(-at_s[::-1], step_s, False)[::-1], at_s


def _lengths_s(at_s: Vector, step_s: float | None, holds: bool) -> Vector:
    """How long each reading lasts: until the next, unless readings are missing between the two."""
    steps_s = np.diff(at_s)
    rounded_s = rounded_steps_s(at_s)
    if step_s is None or holds:
        # A sensor that reports only changes is silent while its value holds.
        longest_s = DAY_S if holds else max(HOUR_S, 3 * float(np.median(steps_s)))
        return np.append(np.minimum(steps_s, longest_s), np.median(steps_s))
    if step_s >= DAY_S:
        return np.append(np.where(steps_s < 1.2 * step_s, steps_s, step_s), step_s)
    # A meter's interval can be changed. A step that is kept up for long is an interval, and not a gap.
    if (rounded_s == step_s).all():
        return np.append(steps_s, step_s)
    run = np.cumsum(np.diff(rounded_s, prepend=0) != 0, dtype=np.int32)
    kept_up = (rounded_s == step_s) | ((np.bincount(run)[run] >= 6) & (rounded_s <= HOUR_S))
    latest = np.maximum.accumulate(np.where(kept_up, np.arange(len(run)), kept_up.argmax()))
    usual_s = rounded_s[latest]
    return np.append(np.where(rounded_s <= usual_s, steps_s, usual_s), usual_s[-1])


def _marks(channel: MeterChannel, step_s: float | None, inquiry: MeterInquiry) -> str:
    stated = inquiry.options.stamps or channel.marks
    if stated or channel.is_history or (step_s or 0) >= DAY_S:
        inquiry.note(f"each time is the {stated or 'start'} of its interval")
        return stated or "start"
    first_s, last_s = (wall_s(channel.at_s[[0, -1]], inquiry.zone or UTC) % DAY_S).tolist()
    opening_s = float(channel.at_s[1] - channel.at_s[0])
    if first_s != 0 and (first_s == opening_s or (last_s == 0 and step_s)):
        marks = "end"
        reason = "the readings then begin or end with a whole day"
    elif first_s == 0 or last_s + (step_s or 0) == DAY_S:
        marks = "start"
        reason = "the readings then begin or end with a whole day"
    else:
        what = "Each time is taken as the start of its interval, as is usual"
        doubt = "does not show whether each time is the start or the end of its interval"
        inquiry.guess(what, doubt, "stamps", "start", "end")
        return "start"
    other = "start" if marks == "end" else "end"
    inquiry.assume(f"Each time is taken as the {marks} of its interval, as {reason}", "stamps", other)
    return marks


def _counter_times_s(channel: MeterChannel, step_s: float | None, inquiry: MeterInquiry) -> Vector:
    """When each reading was taken. A row that names an interval holds the reading at its end."""
    at_s = channel.at_s
    if np.isfinite(channel.length_s).any():
        return at_s + channel.length_s
    if inquiry.options.stamps == "start" and not channel.is_history:
        return at_s + (step_s or usual_step_s(at_s))
    if channel.is_history and inquiry.options.stamps != "end":
        # Beyond the days that Home Assistant keeps in full, its download holds one row of statistics an hour.
        hourly = np.logical_and.accumulate(at_s % HOUR_S == 0)
        if hourly.sum() > 1:
            what = "Home Assistant's hourly rows are taken to hold the reading at the end of their hour"
            inquiry.assume(what, "stamps", "end")
            return np.where(hourly, at_s + HOUR_S, at_s)
    return at_s


def _interval_unit(channel: MeterChannel, lengths_s: Vector, inquiry: MeterInquiry) -> str:
    sizes = np.abs(channel.values[np.isfinite(channel.values)])
    if words.POWER(channel.name) != words.ENERGY(channel.name):
        is_power = words.POWER(channel.name)
    elif (lengths_s == HOUR_S).all() or lengths_s.min() >= DAY_S - HOUR_S or not sizes.any():
        is_power = False  # over an hour the two are the same, and days are never given as power
    else:
        units = ("kWh", "kW") if sizes.mean() < _MOST_KW else ("Wh", "W")
        raise inquiry.question(f"does not give the unit of {shown(channel.name)}", "unit", *units)
    if is_power:
        return _likely_unit(channel, float(sizes.mean()), _POWERS, inquiry)
    return _likely_unit(channel, float(sizes.sum() / lengths_s.sum()) * HOUR_S, ("kWh", "Wh"), inquiry)


def _likely_unit(channel: MeterChannel, rate: float, units: tuple[str, str], inquiry: MeterInquiry) -> str:
    """Of a large and a small unit, the one under which `rate`, in units an hour, is a home's power."""
    if rate == 0:
        return units[0]
    if _MOST_KW / 2 < rate < _MOST_KW * 2:
        raise inquiry.question(f"does not give the unit of {shown(channel.name)}", "unit", *units)
    unit, other = units if rate < _MOST_KW else units[::-1]
    what = f"The file gives no unit; {unit} is taken, as it fits a home's use"
    inquiry.guess(what, f"does not give the unit of {shown(channel.name)}", "unit", unit, other)
    return unit
