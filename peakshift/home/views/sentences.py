"""One plain sentence on what a device that switches on and off does next."""

import numpy as np

from peakshift.clock.local import overlap_s
from peakshift.home.devices.base import Situation
from peakshift.home.records.entries import Job
from peakshift.home.records.setpoint import Reason, Setpoint
from peakshift.home.records.words import BRIEF_S, end_from, kilowatts, time_from

Stretch = tuple[float, float, float]
"""A run's start, end and energy."""

_CHEAPER = 0.02
"""A smaller share of the price is not worth a mention."""
_HELD: dict[Reason | None, str] = {
    "street_limit": "Held back by the street's limit.",
    "month_peak": "Giving way, so that the month's peak does not rise.",
    "export_limit": "Giving way to the street's export limit.",
    "operator_limit": "Held back at the grid operator's request.",
    "home_limit": "Held back by this home's own limit.",
    "fallback": "Keeping to its safe share, while the street cannot be seen.",
    "staggered_restart": "Waiting its turn after a power cut.",
}


def held_words(setpoint: Setpoint) -> str:
    """Why a device may not do as planned. Empty while it may."""
    if setpoint.held_by:
        return f"Held back by the fuse {setpoint.held_by}."
    return _HELD.get(setpoint.reason, "")


def next_run_words(verbs: tuple[str, str], runs: list[Stretch], job: Job | None, now: Situation) -> str:
    doing, does = verbs
    if not runs:
        return "Nothing is planned."
    if len(runs) > 1 and runs[0][0] > now.at_s:
        runs = [run for run in runs if run[1] - run[0] >= BRIEF_S] or runs
    start_s, end_s, _ = runs[0]
    end = end_from(now.at_s, start_s, end_s, now.zone)
    if start_s <= now.at_s and now.setpoint.power_kw == 0 and held_words(now.setpoint):
        words = f"Planned {end}"
    elif start_s <= now.at_s:
        power = f" at {kilowatts(now.setpoint.power_kw)}" if now.setpoint.power_kw else ""
        words = f"{doing} now{power}, {end}"
    else:
        words = f"{does} from {time_from(now.at_s, start_s, now.zone)} {end}{_reason(runs[0], job, now)}"
    if job is None or start_s >= job.closes_s or end_s <= job.opens_s:
        return f"{words}."
    again = " and again later" if len(runs) > 1 and runs[1][0] < job.closes_s else ""
    if (
        job.due_s is not None
        or job.leaves_s is not None
        or job.conceded_kwh >= 0.5
        or end_s >= job.closes_s + 60
    ):
        return f"{words}{again}."
    return f"{words}{again}, to be ready by {time_from(now.at_s, job.closes_s, now.zone)}."


def skipped_words(noun: str, skipped: list[Job], now: Situation) -> str:
    deadlines = [time_from(now.at_s, job.deadline_s, now.zone) for job in skipped]
    return "".join(f" The {noun} for {deadline} is skipped." for deadline in deadlines)


def _reason(run: Stretch, job: Job | None, now: Situation) -> str:
    """Why it waits, where the plan's own figures show that."""
    during = overlap_s(now.edges, run[0], run[1])
    before = overlap_s(now.edges, max(now.at_s, job.opens_s if job else 0.0), run[0])
    if not during.any() or before.sum() < 2 * BRIEF_S:  # any new plan takes a minute to begin
        return ""
    surplus_kwh = np.minimum(now.solar_kwh or 0.0, np.negative(now.other_kwh)) @ (during / np.diff(now.edges))
    if surplus_kwh >= run[2] / 2:
        return ", on your own solar power"
    then, sooner = (float(np.average(now.price, weights=seconds)) for seconds in (during, before))
    return ", when power is cheaper" if then < sooner - _CHEAPER * abs(sooner) else ""
