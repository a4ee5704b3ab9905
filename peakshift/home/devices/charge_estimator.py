"""What a car really takes, from its own state of charge or from its charger's meter.

The ledger credits a car with its schedule. A state of charge may be late, coarse or stuck, so it is compared
with that schedule and not simply believed:

- A value is as old as its first appearance. What was charged since then still counts, and a value that
  stays put through a charge is stuck.
- The first value that moves during a charge shows how late the sensor is.
- Two values that have both moved show the car's rate, however late they are.

A meter is believed, and rewrites the past of the schedule. Across a silence, two powers give only an
estimate, which the counter replaces whether it comes before them or after.
"""

from itertools import pairwise

from peakshift.clock.wall import DAY_S
from peakshift.home.records.entries import ChargeEstimator, Job, Records
from peakshift.home.records.readings import FRESH_S, Reading
from peakshift.home.records.schedule import PowerSchedule, Span, energy_kwh, power_kw, splice, within
from peakshift.home.records.usage import LONGEST_GAP_S

_STUCK_S = 3600.0
"""After this much charging, a value that has not moved is shown as stale."""
_SLOW_SHARE = 0.88
"""A car that takes less of what it is told is slower than its charger. Losses and voltage explain more."""
_WINDOW_S = 600.0
"""A metered rate is a mean over this long, since a car takes a while to follow a change."""
_IDLE_KW = 0.2
_SILENCE_S = 360.0
"""A charger that has said nothing for longer may have done anything meanwhile."""
_DETAIL_S = 1200.0
_BLOCK_S = 300.0
"""A metered past older than `_DETAIL_S` is kept as means over blocks of this length."""


def present_need_kwh(
    needed_kwh: float, reading: Reading, before: Reading, job: Job, ledger: Records, step_kwh: float
) -> float | None:
    """What the car still needs, given what its sensor says. None if that is no news.

    `step_kwh` is the least change that the sensor can be expected to show.
    """
    schedule = ledger.schedule(job.device)
    now_s = ledger.at_s
    since_s = now_s if reading.since_s is None else reading.since_s
    estimator = job.estimator
    unseen = within(schedule, since_s, now_s)
    if reading.stuck or _total_kwh(unseen) > 1.5 * step_kwh:
        reading.stuck = reading.stuck or sum(span.end_s - span.start_s for span in unseen) >= _STUCK_S
        return None
    has_moved = before.value is not None and before.value != reading.value
    if has_moved and job.own_energy and energy_kwh(schedule, before.since_s or now_s, now_s) > 0:
        if estimator.lag_s is None:
            estimator.lag_s = _time_to_deliver_s(schedule, needed_kwh - job.left_kwh, now_s)
        if needed_kwh > 0 and not estimator.metered:
            _learn_from_need(estimator, schedule, needed_kwh, now_s, step_kwh)
    true_at_s = min(since_s, now_s - (estimator.lag_s or 0.0))
    return max(needed_kwh - energy_kwh(schedule, true_at_s, now_s), 0.0)


def _time_to_deliver_s(schedule: PowerSchedule, behind_kwh: float, now_s: float) -> float:
    """How far back the schedule's last so many kWh reach. Zero if a late sensor cannot explain them."""
    for span in reversed(within(schedule, now_s - FRESH_S, now_s)):
        if behind_kwh <= 0:
            break
        if span.energy_kwh >= behind_kwh - 1e-6 and span.power_kw > 0:
            return now_s - span.end_s + behind_kwh / span.power_kw * 3600
        behind_kwh -= span.energy_kwh
    return 0.0


def _learn_from_need(
    estimator: ChargeEstimator, schedule: PowerSchedule, needed_kwh: float, now_s: float, step_kwh: float
) -> None:
    if estimator.mark is not None:
        mark_s, mark_kwh = estimator.mark
        lag_s = estimator.lag_s or 0.0
        told = within(schedule, mark_s - lag_s, now_s - lag_s)
        told_kwh = _total_kwh(told)
        took_kwh = mark_kwh - needed_kwh
        if 0 < took_kwh < min(_SLOW_SHARE * told_kwh, told_kwh - 2 * step_kwh):
            _slow_down(estimator, _ceiling_kw(told, took_kwh))
            estimator.lag_s = 0.0  # what looked like a late sensor was a slow car
        elif took_kwh > 0 and (told_kwh < 8 * step_kwh or told_kwh - took_kwh > step_kwh):
            return  # too soon to tell
        elif told:
            estimator.best_kw = max(estimator.best_kw, _ceiling_kw(told, took_kwh))
    estimator.mark = now_s, needed_kwh


def _ceiling_kw(told: PowerSchedule, took_kwh: float) -> float:
    """The power at which to cut the spans off, so that they deliver only this much."""
    hours = sum(span.end_s - span.start_s for span in told) / 3600
    for span in sorted(told, key=lambda span: span.power_kw):
        if span.power_kw * hours >= took_kwh:
            return took_kwh / hours
        took_kwh -= span.energy_kwh
        hours -= (span.end_s - span.start_s) / 3600
    return max(span.power_kw for span in told)


def _slow_down(estimator: ChargeEstimator, rate_kw: float) -> None:
    """A car that falls short of its own rate too has no ceiling to plan on: it tapers, or lacks a phase."""
    estimator.erratic = estimator.erratic or estimator.rate_kw is not None
    estimator.rate_kw = None if estimator.erratic else rate_kw


def book_power(reading: Reading, before: Reading, job: Job, ledger: Records) -> float:
    """Enter the time between two readings of the charger's power. Returns the kWh that were not taken."""
    now_s = ledger.at_s
    if before.lost or before.at_s is None:
        return 0.0
    first_s = max(before.at_s, now_s - LONGEST_GAP_S, job.opens_s)
    if first_s >= now_s:
        return 0.0
    told = within(ledger.schedule(job.device), first_s, now_s)
    cuts = sorted({first_s, now_s, *(edge for span in told for edge in (span.start_s, span.end_s))})
    values_kw = max(before.number, 0.0), max(reading.number, 0.0)
    drawn = []
    for start_s, end_s in pairwise(cuts):
        # The power changed at some time between the two readings, most likely when it was told to.
        told_kw = power_kw(told, start_s)
        drawn_kw = min(values_kw, key=lambda value_kw: abs(value_kw - told_kw))
        if drawn_kw > _IDLE_KW:
            drawn.append(Span(start_s, end_s, drawn_kw))
    _learn_from_meter(job.estimator, told, _total_kwh(drawn))
    if now_s - first_s <= _SILENCE_S:
        ledger.note_measured(job.device, first_s)
    elif counted := ledger.measured.get(job.device):
        first_s = max(first_s, counted[-1].end_s)
    return _book(job, ledger, first_s, within(drawn, first_s))


def book_count(reading: Reading, before: Reading, job: Job, ledger: Records, max_kw: float) -> float:
    """Enter the time since the charger's counter last moved. Returns the kWh that were not taken."""
    now_s = ledger.at_s
    if before.value is None or before.at_s is None:
        return 0.0
    has_moved = before.value != reading.value
    if not (has_moved or before.lost or now_s - before.at_s > _SILENCE_S):
        return 0.0  # a coarse counter stands still between its steps
    first_s = (before.since_s or before.at_s) if has_moved else before.at_s
    has_restarted = reading.number < before.number
    took_kwh = reading.number if has_restarted else reading.number - before.number
    if first_s >= now_s or took_kwh > _most_kwh(max_kw, now_s - first_s):
        return 0.0  # another counter, or another unit
    first_s = max(first_s, job.opens_s)
    if first_s >= now_s or (before.at_s < job.opens_s - LONGEST_GAP_S and not has_restarted):
        return 0.0  # it may have counted an earlier stay
    told = within(ledger.schedule(job.device), first_s, now_s)
    if not has_restarted:
        ledger.note_measured(job.device, first_s)
    if has_moved and ledger.fresh(job.device, "power_kw") is None:
        _learn_from_meter(job.estimator, told, took_kwh)
    return _book(job, ledger, first_s, _spread(took_kwh, told, first_s, now_s))


def book_missed_stays(reading: Reading, before: Reading, ledger: Records, max_kw: float) -> float | None:
    """Enter a counter's long silence that began outside the latest stay, as over a weekend offline.

    Returns the kWh that this stay did not take, or None if there is no such silence with charging in it.
    """
    name, now_s, first_s = reading.device, ledger.at_s, before.at_s
    took_kwh = reading.number - before.number
    if name is None or first_s is None or now_s - first_s <= LONGEST_GAP_S:
        return None
    if not 0 <= took_kwh <= _most_kwh(max_kw, now_s - first_s):
        return None
    stay = next((job for job in reversed(ledger.jobs_of(name)) if job.opens_s <= now_s), None)
    if stay and stay.opens_s - LONGEST_GAP_S <= first_s < stay.closes_s:
        return None
    opens_s = stay.opens_s if stay and first_s < stay.opens_s else now_s
    if reading.restarts and reading.number <= _most_kwh(max_kw, min(now_s - first_s, DAY_S)):
        return None  # it may have begun again meanwhile, and counted only the last stay
    told = within(ledger.schedule(name), first_s, now_s)
    in_doubt_kwh = max(energy_kwh(ledger.unmeasured(name), first_s, opens_s), took_kwh - _total_kwh(told))
    if in_doubt_kwh <= _most_kwh(max_kw, _SILENCE_S):
        return None  # only the time between a last reading and a stop
    drawn = _spread(took_kwh, told, first_s, now_s)
    ledger.schedules[name] = splice(ledger.schedule(name), first_s, now_s, drawn)
    ledger.note_measured(name, first_s)
    # Which stay took how much is a guess, so it may only add to what the car is still offered.
    missed_kwh = max(energy_kwh(told, opens_s, now_s) - energy_kwh(drawn, opens_s, now_s), 0.0)
    if stay is None or stay.closes_s <= now_s:
        return 0.0
    stay.done_kwh = max(stay.done_kwh - missed_kwh, 0.0)
    return missed_kwh


def _most_kwh(max_kw: float, seconds: float) -> float:
    return 1.3 * max_kw * seconds / 3600 + 0.1


def _spread(took_kwh: float, told: PowerSchedule, first_s: float, last_s: float) -> PowerSchedule:
    """When the charger most likely gave what it counted."""
    told_kwh = _total_kwh(told)
    if not took_kwh:
        return []
    if told_kwh > took_kwh / 2:
        return [Span(span.start_s, span.end_s, span.power_kw * took_kwh / told_kwh) for span in told]
    return [Span(first_s, last_s, took_kwh * 3600 / (last_s - first_s))]  # it ran by itself


def _learn_from_meter(estimator: ChargeEstimator, told: PowerSchedule, took_kwh: float) -> None:
    estimator.metered = True
    told_s = sum(span.end_s - span.start_s for span in told)
    if took_kwh > _IDLE_KW * told_s / 3600:
        estimator.idle_s = 0.0
    else:
        estimator.idle_s += told_s
    if not told or estimator.idle_s:
        estimator.window = None
        return
    told_kw = max(span.power_kw for span in told)
    if estimator.window is None or abs(estimator.window[0] - told_kw) > (1 - _SLOW_SHARE) * told_kw:
        estimator.window = told_kw, 0.0, 0.0  # this reading saw the car start, or change its power
        return
    window_kw, told_kwh, taken_kwh = estimator.window
    told_kwh += _total_kwh(told)
    taken_kwh += took_kwh
    estimator.window = window_kw, told_kwh, taken_kwh
    if told_kwh >= window_kw * _WINDOW_S / 3600:
        rate_kw = window_kw * taken_kwh / told_kwh
        estimator.best_kw = max(estimator.best_kw, rate_kw)
        estimator.window = window_kw, 0.0, 0.0
        if taken_kwh < _SLOW_SHARE * told_kwh:
            _slow_down(estimator, rate_kw)


def _book(job: Job, ledger: Records, first_s: float, drawn: PowerSchedule) -> float:
    schedule = ledger.schedule(job.device)
    now_s = ledger.at_s
    missed_kwh = energy_kwh(schedule, first_s, now_s) - _total_kwh(drawn)
    job.done_kwh = max(job.done_kwh - missed_kwh, 0.0)
    schedule = splice(schedule, first_s, now_s, drawn)
    # A charger that reports every few seconds must not fill the file.
    end_s = (now_s - _DETAIL_S) // _BLOCK_S * _BLOCK_S
    block = within(schedule, end_s - _BLOCK_S, end_s)
    if len(block) > 2:
        start_s, end_s = block[0].start_s, block[-1].end_s
        schedule = splice(
            schedule, start_s, end_s, [Span(start_s, end_s, _total_kwh(block) * 3600 / (end_s - start_s))]
        )
    ledger.schedules[job.device] = schedule
    return missed_kwh


def _total_kwh(spans: PowerSchedule) -> float:
    return sum(span.energy_kwh for span in spans)
