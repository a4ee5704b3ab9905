"""Rows that hold a reading but do not count, and telling the user how much energy they were."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, commonest, wall_s
from peakshift.errors import shown
from peakshift.meter.data import Dropped, MeterChannel
from peakshift.meter.options import MeterInquiry
from peakshift.tables.columns.placing import spanning_rows
from peakshift.tables.inquiry import Guess
from peakshift.tables.values.cells import Mask
from peakshift.vectors import Vector

_MOST_TRIED_AS_TOTALS = 12_000
_OUTSIZED = 20

_SENTENCES = {
    "summary": "rows that sum up others were left out of {name}: {rows}",
    "untimed": "Rows of {name} were left out, as their times cannot be read: {rows}. "
    "If they are readings and not totals, correct their times.",
    "spanning": "Rows of {name} for longer periods than the others were left out as totals: {rows}.",
    "repeated": "Rows of {name} that are there twice count once: {rows}.",
    "replaced": "{name} has different readings for one time, and the later row is taken as a correction. "
    "Replaced: {rows}",
}


def local_time_text(at_s: float, inquiry: MeterInquiry) -> str:
    return f"{datetime.fromtimestamp(at_s, inquiry.zone or UTC):%Y-%m-%d %H:%M}"


def report(channel: MeterChannel, kwh_per_value: float | None, inquiry: MeterInquiry) -> None:
    """Say what was dropped from a channel that is used. A counter has no `kwh_per_value`."""
    for reason, sentence in _SENTENCES.items():
        dropped = [each for each in channel.dropped if each.reason == reason]
        if not dropped:
            continue
        if kwh_per_value is None:
            amount = "0 kWh, since the counter's other readings hold their energy"
        else:
            amount = f"{round(sum(each.size for each in dropped) * kwh_per_value, 3):g} kWh"
        count = sum(each.count for each in dropped)
        text = sentence.format(
            name=shown(channel.name), rows=f"{count}, from {dropped[0].where}, with {amount}"
        )
        if reason == "summary":
            inquiry.note(text)
        elif reason == "replaced":
            inquiry.assume(text, "timezone", "AREA/CITY")
            # A format whose own rule is that the later row counts gives no times.
            for each in (each for each in dropped if each.times_s is not None):
                problem = f"has different readings of {shown(channel.name)} for {each.where}"
                fix = "delete the wrong row of each such pair, or check timezone if the clocks change then"
                inquiry.guesses.append(Guess(inquiry.error(problem, fix), each.times_s))
        else:
            inquiry.warn(text)


def _without(channel: MeterChannel, reasons: dict[str, Mask], inquiry: MeterInquiry) -> MeterChannel:
    gone = np.logical_or.reduce(list(reasons.values()))
    if not gone.any():
        return channel
    dropped = list(channel.dropped)
    for reason, rows in reasons.items():
        held = np.flatnonzero(rows & np.isfinite(channel.values) & (channel.values != 0))
        if len(held):
            where = local_time_text(channel.at_s[held[0]], inquiry)
            size = float(np.abs(channel.values[held]).sum())
            dropped.append(Dropped(reason, where, len(held), size, channel.at_s[held]))
    return replace(channel.at(np.flatnonzero(~gone)), dropped=tuple(dropped))


def without_spanning_rows(channel: MeterChannel, inquiry: MeterInquiry) -> MeterChannel:
    """Also without a month or quarter beside hours, unless the file has a history of such periods."""
    spanning = spanning_rows(channel.at_s, channel.length_s)
    months = channel.length_s > 27 * DAY_S
    if commonest(channel.length_s[channel.length_s > 0]) <= HOUR_S and (spanning.any() or months.sum() <= 2):
        spanning |= months
    return _without(channel, {"spanning": spanning}, inquiry)


def each_time_once(channel: MeterChannel, inquiry: MeterInquiry) -> MeterChannel:
    """Of rows with the same time the last counts, unless it is blank, zero or the total of a day or month."""
    if (np.diff(channel.at_s) > 0).all():
        return channel
    channel = _without(channel, {"summary": _totals_at_a_readings_time(channel, inquiry)}, inquiry)
    channel = _without(channel, {"spanning": _outsized_twins(channel)}, inquiry)
    worth = np.isfinite(channel.values).astype(np.int8) + (np.nan_to_num(channel.values) != 0)
    channel = channel.at(np.lexsort((worth, channel.at_s)))
    repeated = np.append(np.diff(channel.at_s) == 0, False)
    differing = repeated & np.append(np.abs(np.diff(channel.values)) > 0, False)
    if differing.sum() > max(4, len(repeated) / 10) and not channel.is_history:
        first = local_time_text(channel.at_s[differing.argmax()], inquiry)
        raise inquiry.error(
            f"has different readings of {shown(channel.name)} for {first} "
            f"and {differing.sum() - 1} more times, and nothing that tells them apart",
            "export one meter at a time, with the time of day in each row",
        )
    return _without(channel, {"replaced": differing, "repeated": repeated & ~differing}, inquiry)


def _outsized_twins(channel: MeterChannel) -> Mask:
    """Rows that share their time with an ordinary one, and are far too large to be its correction."""
    sizes = np.abs(np.nan_to_num(channel.values))
    firsts = np.flatnonzero(np.diff(channel.at_s, prepend=-np.inf) > 0)
    largest = np.minimum.reduceat(sizes, firsts).max()
    outsized: Mask = (sizes > _OUTSIZED * largest) & (largest > 0) & (len(firsts) > _OUTSIZED)
    return outsized


def _totals_at_a_readings_time(channel: MeterChannel, inquiry: MeterInquiry) -> Mask:
    """Rows that share their time with a smaller one, and are the sum of a period from or to then."""
    at_s = channel.at_s
    values = np.nan_to_num(channel.values)
    totals = np.zeros(len(at_s), np.bool_)
    firsts = np.flatnonzero(np.diff(at_s, prepend=-np.inf) > 0)
    counts = np.diff(firsts, append=len(at_s))
    least = np.minimum.reduceat(np.abs(values), firsts)
    suspects = np.flatnonzero(np.abs(values) > 2 * np.repeat(least, counts))
    if not 0 < len(suspects) <= min(_MOST_TRIED_AS_TOTALS, len(at_s) / 4):
        return totals
    values[suspects] = 0
    sums = np.concatenate([[0.0], np.cumsum(values)])
    walls_s = np.maximum.accumulate(wall_s(at_s, inquiry.zone or UTC))
    step_s = commonest(np.diff(at_s[firsts]))
    lengths_s: Vector = np.array([1, 7, 28, 29, 30, 31, 90, 91, 92, 365, 366, np.inf]) * DAY_S
    lengths_s = lengths_s[lengths_s > 2 * step_s + HOUR_S]
    for row in suspects.tolist():
        starts_s = np.concatenate([np.full(len(lengths_s), walls_s[row]), walls_s[row] - lengths_s])
        ends_s = np.concatenate([walls_s[row] + lengths_s, np.full(len(lengths_s), walls_s[row])])
        for side in ("left", "right"):  # for times that start their intervals, and times that end them
            first, last = (np.searchsorted(walls_s, edges_s, side) for edges_s in (starts_s, ends_s))
            fits = np.isclose(sums[last] - sums[first], channel.values[row], rtol=0.01, atol=0)
            totals[row] |= (fits & (last - first > 3)).any()
    return totals
