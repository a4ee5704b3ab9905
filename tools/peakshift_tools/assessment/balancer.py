"""The plain load balancer at its best, so that Peakshift never wins against a straw man."""

from dataclasses import dataclass, replace
from datetime import time

import numpy as np

from peakshift.clock.local import next_s
from peakshift.clock.wall import HOUR_S
from peakshift.model.devices import Car
from peakshift_tools.assessment.capacity import copes, with_limit
from peakshift_tools.replaying.alternatives import load_balancer
from peakshift_tools.replaying.figures import MeterFigures, score
from peakshift_tools.replaying.recording import RecordedDevice, Recording

_TIMER_HOURS = (20, 21, 22, 23, 0, 1, 2, 3, 4)
_SETTINGS_TRIED = 20
HALF_CENT = 0.005
"""Bills that differ by less are the same."""


@dataclass(frozen=True)
class LoweredBalancer:
    """A load balancer set below the limit, to save on the peak charge."""

    setting_kw: float
    bill: float


def balancer_figures(recording: Recording) -> MeterFigures:
    """A replay's balancer is blind to batteries. Where it fails, it gets to see them at the meter."""
    figures = score(recording, load_balancer(recording))
    return (
        figures
        if copes(recording, figures)
        else score(recording, load_balancer(recording, sees_batteries=True))
    )


def timed_balancer_figures(recording: Recording) -> MeterFigures:
    """With every car's timer at the one hour that costs least and copes, or with none if that is best."""
    timed = (balancer_figures(_with_timers(recording, time(hour))) for hour in _TIMER_HOURS)
    tried = [balancer_figures(recording), *timed]
    return min(tried, key=lambda figures: (not copes(recording, figures), round(figures.bill, 2)))


def lowered_balancer(recording: Recording, usual: MeterFigures) -> LoweredBalancer | None:
    """The best setting in hindsight, if it beats the `usual` one."""
    if not recording.supply.peak:
        return None
    found = []
    for setting_kw in np.linspace(usual.load_kw.mean(), usual.peak_kw, _SETTINGS_TRIED).tolist():
        figures = balancer_figures(with_limit(recording, recording.supply.limit_kw.clip(max=setting_kw)))
        if figures.bill < usual.bill - HALF_CENT and copes(recording, figures):
            found.append(LoweredBalancer(setting_kw, figures.bill))
    return min(found, key=lambda each: (round(each.bill, 2), -each.setting_kw), default=None)


def _with_timers(recording: Recording, clock: time) -> Recording:
    """A driver skips the timer if the charger could not finish after it."""

    def delayed(device: RecordedDevice) -> RecordedDevice:
        if not isinstance(device.model, Car):
            return device
        jobs = []
        for job in device.jobs:
            start_s = next_s(clock, job.opens_s - 1, recording.zone)
            fits = job.energy_kwh < device.model.max_kw * (job.closes_s - start_s) / HOUR_S
            jobs.append(replace(job, opens_s=start_s) if fits else job)
        return replace(device, jobs=tuple(jobs))

    homes = (replace(home, devices=tuple(map(delayed, home.devices))) for home in recording.homes)
    return replace(recording, homes=tuple(homes))
