"""What a bay's own driver has wished for waits while a guest charges there."""

from msgspec.structs import replace

from peakshift.home.devices.job import default_deadline_s
from peakshift.home.records.entries import ChargeEstimator, Records
from peakshift.model.devices import Car
from peakshift.site.calendar import Calendar


def begin_guest_stay(car: Car, ledger: Records, calendar: Calendar) -> None:
    """A guest can wish only once her charge runs, so any wish before that is not hers."""
    job = next(ledger.pending(car.name), None)
    if job is None or not job.wished:
        return
    job.displaced = replace(job, day=None, usual_s=None, own_energy=True, estimator=ChargeEstimator())
    job.wished = job.wished_energy = False
    job.at_once_kwh = 0.0
    is_usual = job.usual_s is not None and job.usual_s[1] > ledger.at_s
    job.closes_s = job.usual_s[1] if job.usual_s and is_usual else default_deadline_s(ledger, calendar)
    job.energy_kwh = car.energy_kwh or job.energy_kwh
    if car.until_full:
        job.until_full, job.leaves_s = None, job.closes_s


def end_guest_stay(car: Car, ledger: Records) -> None:
    for job in list(ledger.jobs_of(car.name)):
        own, job.displaced = job.displaced, None
        if own and own.closes_s > ledger.at_s:
            job.closes_s = min(job.closes_s, ledger.at_s)
            ledger.jobs = [*ledger.jobs, replace(own, device=car.name, opens_s=ledger.at_s, done_kwh=0.0)]
