"""What a plan leaves unmet, in a household's words that stay the same while the shortfall does."""

import math
from collections.abc import Iterator
from dataclasses import replace as replaced

from msgspec.structs import replace

from peakshift.home.devices import daily
from peakshift.home.devices.base import Shortfall
from peakshift.home.planning.offer import Offer
from peakshift.home.planning.outlook import Outlook
from peakshift.home.records.entries import Records
from peakshift.home.records.words import about
from peakshift.model.plans import Plan

_LEAST_KWH = 0.005
_SAME_SHARE = 0.15
_SAME_AMOUNT = 0.5
"""A shortfall that is within this much, or that share, of what its sentence was written for is the same."""


def with_shortfalls(
    outlook: Outlook, earlier: Outlook | None, plan: Plan, offer: Offer, ledger: Records, *, is_partial: bool
) -> Outlook:
    """`is_partial` says that homes are missing under a limit, so that the plan had only part of the room."""
    shortfall_kwh: dict[str, float] = {}
    found = dict(_of_the_connection(plan, offer))
    for device, planned, job in zip(offer.home.devices, plan.devices, offer.jobs, strict=False):
        if planned.shortfall_kwh <= _LEAST_KWH:
            planned = replaced(planned, shortfall_kwh=0.0)
        if shortfall := daily(device).shortfall(planned, job, ledger, offer.home.grid):
            subject = f"{job.closes_s if job else shortfall.aspect} {device.name}"
            if is_partial and shortfall.unsure_words:
                subject, shortfall = f"?{subject}", replaced(shortfall, words=shortfall.unsure_words)
            found[subject] = shortfall
            if planned.shortfall_kwh:
                shortfall_kwh[device.name] = shortfall_kwh.get(device.name, 0.0) + float(
                    planned.shortfall_kwh
                )
    worded = {}
    for subject, shortfall in found.items():
        before = earlier.worded.get(subject) if earlier else None
        is_same = before and abs(before[0] - shortfall.amount) <= max(_SAME_SHARE * before[0], _SAME_AMOUNT)
        worded[subject] = before if before and is_same else (float(shortfall.amount), shortfall.words)
    sentences = list(dict.fromkeys(words for _, words in worded.values()))
    return replace(outlook, shortfall_kwh=shortfall_kwh, shortfalls=sentences, worded=worded)


def _of_the_connection(plan: Plan, offer: Offer) -> Iterator[tuple[str, Shortfall]]:
    home = offer.home
    if home.import_limit_kw == home.export_limit_kw == math.inf and home.flexible is None:
        return
    least_kwh, most_kwh = home.limits_kwh
    over_kw = float((plan.net_kwh - most_kwh).max()) / home.grid.slot_hours
    if over_kw > _LEAST_KWH:
        words = f"what cannot be moved will draw {about(over_kw, 'kW')} more than the home's limit at worst"
        yield "import", Shortfall(over_kw, words)
    if (least_kwh - plan.net_kwh).max() > _LEAST_KWH:
        yield "export", Shortfall(0.0, "the home will feed in more than its export limit")
    at_the_limit = plan.net_kwh < least_kwh + _LEAST_KWH
    if any(each.plan_kwh @ at_the_limit > _LEAST_KWH for each in plan.devices[len(home.devices) :]):
        yield "solar", Shortfall(0.0, "some solar power will be lost, since the home may not export it all")
    if (missing_kwh := home.flexible_shortfall_kwh(plan)) > _LEAST_KWH:
        words = f"the home's flexible load will go without {about(missing_kwh, 'kWh')}"
        yield "flexible", Shortfall(missing_kwh, words)
