"""The owner's view, worked out from the ledger."""

import math
from collections.abc import Mapping
from datetime import date, datetime, timezone, tzinfo

import numpy as np
from msgspec.structs import asdict, replace

from peakshift.clock.local import edges_s, overlap_s
from peakshift.grid import TimeGrid
from peakshift.home.config import HomeConfig
from peakshift.home.devices import daily
from peakshift.home.devices.base import Situation
from peakshift.home.devices.job import JobDevice
from peakshift.home.ledger import Ledger
from peakshift.home.planning.offer import removed_kwh
from peakshift.home.records.entries import Aspect
from peakshift.home.records.horizon_span import HorizonSpan
from peakshift.home.records.peak_share import PeakShare, peak_shares
from peakshift.home.records.schedule import PowerSchedule
from peakshift.home.records.setpoint import Setpoint
from peakshift.home.records.view import Basis, DeviceView, OwnerView, ReadingView, Run
from peakshift.home.state import HouseholdState
from peakshift.home.views.sentences import held_words, next_run_words, skipped_words
from peakshift.model.devices import Device
from peakshift.model.home import Home
from peakshift.site.billing import money_kind
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.wiring import MAIN
from peakshift.vectors import Vector


def local_time(at_s: float, zone: tzinfo) -> datetime:
    """With a plain offset, since times that share a zone compare and subtract by the wall clock."""
    moment = datetime.fromtimestamp(round(at_s, 3), zone)
    return moment.replace(tzinfo=timezone(moment.utcoffset() or moment - moment), fold=0)


def own_peak_shares(
    state: HouseholdState, home_config: HomeConfig, net_kwh: Vector, devices: list[DeviceView]
) -> list[PeakShare]:
    """For the days of the outlook, in which the home and its devices draw this."""
    calendar, outlook = home_config.calendar, state.outlook
    if not (calendar.contract and calendar.contract.peak and outlook and outlook.billing):
        return []
    rule = calendar.contract.peak
    load_kwh, fed_kwh = net_kwh + outlook.others_kwh, outlook.fed_kwh(net_kwh)
    if rule.circuit != MAIN:  # the others' draws on it are known only from its meter
        home, path = home_config.pattern, calendar.contract.wiring.path
        parts = [(home.placement, net_kwh - sum(np.array(each.plan_kwh) for each in devices))]
        placements = {each.name: each.placement for each in home.devices}
        parts += [(placements[each.name], np.array(each.plan_kwh)) for each in devices]
        net_kwh = sum((kwh for place, kwh in parts if rule.circuit in path(place.circuit)), 0 * net_kwh)
        load_kwh, fed_kwh = net_kwh, np.maximum(-net_kwh, 0)
    slots = PeakSlots(rule, outlook.grid(calendar.zone), calendar.zone, calendar.rolling)
    latest = state.street.statistics[-1] if state.street and state.street.statistics else None
    record, recorded_s = (latest.peaks, latest.issued_s) if latest else ((), -math.inf)
    return peak_shares(slots, net_kwh, load_kwh, fed_kwh, state.peak_shares, record, recorded_s)


def describe(
    state: HouseholdState,
    home_config: HomeConfig,
    usual: Home,
    setpoints: Mapping[str, Setpoint],
    *,
    now_s: float,
    trusted: bool,
    replanning: bool,
    basis: Basis,
    warnings: list[str],
) -> OwnerView:
    state = replace(state, ledger=state.ledger.as_commanded())
    calendar, ledger, outlook = home_config.calendar, state.ledger, state.outlook
    zone = calendar.zone
    grid = outlook.grid(zone) if outlook else TimeGrid(usual.grid.start, usual.grid.slot_minutes, 0)
    edges = edges_s(grid)
    live = trusted and edges[0] <= now_s < edges[-1]
    stretches = {device.name: _runs(ledger, device) for device in usual.devices}
    devices = [
        _device(each, setpoints.get(each.name, Setpoint()), stretches[each.name], state, usual, edges, zone)
        for each in usual.devices
    ]
    # The share of each slot in which the home was a member.
    lived = overlap_s(edges, state.joined_s or -math.inf, math.inf) / np.diff(edges)
    other_kwh = lived * (outlook.other_kwh if outlook else [])
    removed = removed_kwh(usual, ledger, edges)
    plan_kwh = sum((np.array(device.plan_kwh) for device in devices), sum(removed.values(), other_kwh))
    shortfalls = [
        *(outlook.shortfalls if outlook else ()),
        *(words for each in devices for words in each.shortfalls),
    ]
    cost = outlook.bill(plan_kwh)[0] if outlook else plan_kwh
    shares = own_peak_shares(state, home_config, plan_kwh, devices)
    peak_charges = {date.fromordinal(each.peak.day): each.charge for each in shares}
    peak_charge = float(sum(peak_charges.values()))
    runs = [
        Run(device=device.name, start=local_time(first_s, zone), end=local_time(last_s, zone), energy_kwh=kwh)
        for device in usual.devices
        if daily(device).has_runs
        for first_s, last_s, kwh in stretches[device.name]
    ]
    until_s = ledger.opted_out_until_s
    return OwnerView(
        home=home_config.id,
        now=local_time(now_s, zone),
        timezone=str(zone),
        currency=calendar.currency,
        clock_trusted=trusted,
        basis=basis,
        replanning=replanning,
        homes=outlook.homes if outlook else 0,
        size=calendar.rules.size,
        planned_at=local_time(outlook.planned_s, zone) if outlook else None,
        opted_out_until=local_time(until_s, zone) if until_s else None,
        slot_minutes=grid.slot_minutes,
        slot_starts=[local_time(edge, zone) for edge in edges[:-1].tolist()],
        slot_now=int(edges.searchsorted(now_s, "right")) - 1 if live else None,
        plan_kwh=plan_kwh.tolist(),
        other_kwh=other_kwh.tolist(),
        price=outlook.price if outlook else [],
        price_estimated=outlook.estimated if outlook else [],
        bill=float(cost.sum()) + peak_charge if outlook else None,
        saving=outlook.saving if outlook else None,
        devices=devices,
        runs=sorted(runs, key=lambda run: run.start),
        shortfalls=list(dict.fromkeys(shortfalls)),
        readings=[
            ReadingView(
                device=reading.device,
                name=reading.name,
                value=reading.value,
                at=None if reading.at_s is None else local_time(reading.at_s, zone),
                stale=reading.is_stale(ledger.at_s),
            )
            for reading in ledger.readings
        ],
        warnings=warnings,
        money=money_kind(has_supply=bool(outlook.billing if outlook else calendar.contract)),
        cost=cost.tolist(),
        peak_charge=peak_charge,
        peak_charges=peak_charges,
        market_price=outlook.market_price if outlook else [],
        export_price=(outlook.export_price or outlook.price) if outlook else [],
        solar_kwh=(lived * (outlook.solar_kwh or 0.0)).tolist() if outlook else [],
        street_kwh=(plan_kwh + outlook.others_kwh).tolist() if outlook and outlook.others_kwh else [],
        street_limit_kw=outlook.limit_kw if outlook else [],
        removed_kwh={name: kwh.tolist() for name, kwh in removed.items()},
        joined_at=local_time(state.joined_s, zone) if state.joined_s else None,
    )


def _device(
    device: Device,
    setpoint: Setpoint,
    runs: list[tuple[float, float, float]],
    state: HouseholdState,
    usual: Home,
    edges: Vector,
    zone: tzinfo,
) -> DeviceView:
    ledger = state.ledger
    kind = daily(device)
    job = next(ledger.pending(device.name), None)
    starts_s = [first_s for first_s, _, _ in runs if first_s > ledger.at_s]
    plugged_in = ledger.fresh(device.name, "plugged_in")
    slot = HorizonSpan(usual.grid).slot_at(ledger.at_s)
    outlook = state.outlook
    by_slot = (outlook.price, outlook.other_kwh, outlook.solar_kwh) if outlook else ([], [], [])
    now = Situation(ledger.at_s, zone, setpoint, slot, edges, *by_slot)
    details = kind.details(ledger, now)
    if outlook is None:
        words = "There is no plan yet."
    elif job and ledger.is_away(job):
        words = "Waiting to be plugged in."
    else:
        words = details.words or next_run_words(kind.verbs, runs, job, now)
        words = f"{held_words(setpoint)} {words}".lstrip()
    skipped = ledger.skipped(device.name)
    if isinstance(kind, JobDevice):
        words += skipped_words(kind.job_noun, skipped, now)
    certain = kind.certain_shortfalls(ledger, zone)
    shortfalls = [*(outlook.shortfalls_of(device.name) if outlook else ()), *(each.words for each in certain)]
    planned_short_kwh = outlook.shortfall_kwh.get(device.name, 0.0) if outlook else 0.0

    def end_of(aspect: Aspect) -> datetime | None:
        found = ledger.adjustment(device.name, aspect)
        return local_time(found.until_s, zone) if found and found.until_s else None

    return DeviceView(
        name=device.name,
        kind=device.kind,
        plan_kwh=ledger.drawn_kwh(device.name, edges).tolist(),
        power_kw=setpoint.power_kw,
        current_a=setpoint.current_a,
        mode=setpoint.mode,
        reason=setpoint.reason,
        held_by=setpoint.held_by,
        next_start=local_time(starts_s[0], zone) if starts_s else None,
        level=kind.levels_by_slot(ledger, usual.grid, edges) if len(edges) > 1 else None,
        shortfall_kwh=max(planned_short_kwh, sum(each.amount for each in certain)),
        energy_kwh=round(job.left_kwh if job else 0.0, 6) if "charge" in kind.wishes else None,
        ready_by=local_time(job.deadline_s, zone) if job else None,
        plugged_in=None if plugged_in is None else bool(plugged_in),
        wishes=list(kind.wishes),
        boost_until=end_of("boost"),
        away_until=end_of("away"),
        skipped=[local_time(each.deadline_s, zone) for each in skipped],
        shortfalls=list(dict.fromkeys(shortfalls)),
        overridden=kind.overridden(ledger, now),
        **asdict(replace(details, words=words)),
    )


def _runs(ledger: Ledger, device: Device) -> list[tuple[float, float, float]]:
    """The start, end and energy of each unbroken stretch that has not ended."""
    schedule: PowerSchedule = ledger.schedule(device.name)
    off_kw = daily(device).off_kw
    runs: list[tuple[float, float, float]] = []
    for span in schedule:
        if span.power_kw <= off_kw:
            continue
        if runs and math.isclose(runs[-1][1], span.start_s, rel_tol=0, abs_tol=1e-3):
            runs[-1] = (runs[-1][0], span.end_s, runs[-1][2] + span.energy_kwh)
        else:
            runs.append((span.start_s, span.end_s, span.energy_kwh))
    return [run for run in runs if run[1] > ledger.at_s]
