"""From the ledger to the `Home` that is negotiated, and from its plan back to the ledger."""

import math
from dataclasses import dataclass, replace

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.home.devices import daily
from peakshift.home.devices.base import grid_time
from peakshift.home.ledger import Ledger
from peakshift.home.records.entries import FLEXIBLE, Job
from peakshift.home.records.schedule import energy_kwh, from_slots, per_slot_kwh, splice, within
from peakshift.model.devices import Device
from peakshift.model.home import Home
from peakshift.model.parts.flexible import FlexibleLoad
from peakshift.model.plans import Plan
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Offer:
    """What a home brings to a negotiation. Before `cut_s` its draw is settled."""

    home: Home
    cut_s: float
    jobs: tuple[Job | None, ...]
    """For each of the home's devices, the ledger's job that it stands for."""

    @property
    def stale_s(self) -> float:
        """From then on it treats past minutes as free. With nothing to move, only a past slot matters."""
        home = self.home
        if home.devices or home.flexible or home.pv_kwh is not None:
            return self.cut_s
        edges = edges_s(home.grid)
        return float(edges[min(int(edges.searchsorted(self.cut_s, "right")), home.grid.slots)])


def whole_offer(usual: Home, ledger: Ledger) -> Offer:
    """A fixed horizon exactly as its file has it."""
    jobs = tuple(
        next((job for job in ledger.jobs if job.device == each.name), None) for each in usual.devices
    )
    return Offer(usual, usual.grid.start.timestamp(), jobs)


def make_offer(
    usual: Home, ledger: Ledger, cut_s: float, rolling: bool, *, as_commanded: bool = False
) -> Offer:
    """What is left to plan once the devices have followed their schedules, or setpoints, until `cut_s`."""
    grid = usual.grid
    edges = edges_s(grid)
    at_cut = ledger.as_commanded() if as_commanded else ledger.copy()
    originals = {id(twin): job for twin, job in zip(at_cut.jobs, ledger.jobs, strict=True)}
    at_cut.advance(usual, cut_s, 0.0)
    past_kwh = np.zeros(grid.slots)
    devices: list[Device] = []
    jobs: list[Job | None] = []
    for device in usual.devices:
        offered = daily(device).offer(at_cut, grid, rolling)
        for model, twin in offered.to_plan:
            job = None if twin is None else originals[id(twin)]
            if job is None or not ledger.is_away(job):
                devices.append(model)
                jobs.append(job)
        past_kwh += per_slot_kwh(within(ledger.schedule(device.name), -math.inf, offered.past_until_s), edges)
    past_kwh = sum(removed_kwh(usual, ledger, edges).values(), past_kwh)
    home = replace(
        usual,
        flexible=usual.flexible and _pinned(usual.flexible, ledger, edges, cut_s),
        not_before=grid_time(cut_s, grid),
        past_kwh=past_kwh,
        devices=tuple(devices),
    )
    return Offer(home, cut_s, tuple(jobs))


def removed_kwh(usual: Home, ledger: Ledger, edges: Vector) -> dict[str, Vector]:
    """By name, what devices drew before they left the home."""
    names = ledger.schedules.keys() - {FLEXIBLE, *(device.name for device in usual.devices)}
    drawn = {name: ledger.drawn_kwh(name, edges) for name in sorted(names)}
    return {name: kwh for name, kwh in drawn.items() if kwh.any()}


def _pinned(load: FlexibleLoad, ledger: Ledger, edges: Vector, cut_s: float) -> FlexibleLoad:
    """Slots that have begun keep what was planned for them, or the usual load where nothing was."""
    past = edges[:-1] < cut_s
    drawn_kwh = flexible_kwh(load, ledger, edges)
    low = np.where(past, drawn_kwh, load.min_kwh)
    high = np.where(past, drawn_kwh, load.max_kwh)
    energy = min(max(load.energy_kwh + ledger.flexible_owed_kwh, float(low.sum())), float(high.sum()))
    return FlexibleLoad(low, high, energy, np.where(past, drawn_kwh, load.baseline_kwh))


def flexible_kwh(load: FlexibleLoad, ledger: Ledger, edges: Vector) -> Vector:
    """The flexible load's schedule is its difference from the usual load, so none means no change."""
    return load.start().net_kwh + per_slot_kwh(ledger.schedule(FLEXIBLE), edges)


def follow(plan: Plan, offer: Offer, usual: Home, ledger: Ledger) -> float:
    """Put a plan in force from its cut on. Returns the most energy that a job lacks because it came late."""
    home = offer.home
    edges = edges_s(home.grid)
    first_s = max(offer.cut_s, ledger.at_s)
    for device in usual.devices:
        ledger.schedules[device.name] = within(ledger.schedule(device.name), -math.inf, first_s)
    for device, planned, job in zip(home.devices, plan.devices, offer.jobs, strict=False):
        daily(device).follow(planned, job, ledger, home.grid, offer.cut_s)
    if usual.flexible:
        drawn_kwh = plan.net_kwh - home.base_kwh - sum(device.plan_kwh for device in plan.devices)
        spans = from_slots(drawn_kwh - usual.flexible.start().net_kwh, edges, -math.inf, math.inf)
        free_s = float(edges[min(int(edges.searchsorted(first_s)), len(edges) - 1)])
        ledger.schedules[FLEXIBLE] = splice(ledger.schedule(FLEXIBLE), free_s, math.inf, spans)
    return ledger.fit_schedules_to_jobs(usual)


def carry_flexible(ledger: Ledger, old_start_s: float, new_start_s: float) -> None:
    """What the flexible load put off in the days that leave the horizon is still to be used."""
    ledger.flexible_owed_kwh -= energy_kwh(ledger.schedule(FLEXIBLE), old_start_s, new_start_s)
