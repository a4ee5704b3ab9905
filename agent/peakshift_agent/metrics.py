"""What only an agent has to tell Prometheus."""

from collections.abc import Iterable, Iterator, Mapping

from peakshift.home.records.setpoint import ChargerFeedback
from peakshift.home.records.view import OwnerView
from peakshift_agent.outlets import Outlet
from peakshift_service.web.metrics import Sample


def home_samples(view: OwnerView) -> Iterator[Sample]:
    """A value that is not known is left out, never given as zero."""
    yield Sample("clock_trusted", "Whether the system clock is taken to be right.", view.clock_trusted)
    yield Sample("opted_out", "Whether the owner has opted out.", view.opted_out_until is not None)
    yield Sample("stale_readings", "Readings that are stale.", sum(each.stale for each in view.readings))
    yield Sample("expected_bill", "For the whole horizon, in the community's currency.", view.bill)
    if view.planned_at is not None:
        yield Sample(
            "plan_timestamp_seconds", "When the plan in force was made.", view.planned_at.timestamp()
        )
    if (slot := view.slot_now) is not None:
        power_kw = view.plan_kwh[slot] * 60 / view.slot_minutes
        yield Sample("planned_power_kw", "The home's planned net draw now.", power_kw)
        yield Sample("price", "Per kWh now, at the planned load.", view.price[slot] if view.price else None)
    for device in view.devices:
        labels = {"device": device.name, "kind": device.kind}
        yield Sample("device_power_kw", "What the device should draw now.", device.power_kw, labels)
        if device.reason:
            why = labels | {"reason": device.reason, "fuse": device.held_by or ""}
            yield Sample(
                "device_off_plan", "1 while its power differs from the plan, with the reason.", 1, why
            )
        yield Sample("device_shortfall_kwh", "What the plan cannot deliver.", device.shortfall_kwh, labels)


def charger_samples(outlets: Iterable[Outlet], feedback: Mapping[str, ChargerFeedback]) -> Iterator[Sample]:
    for outlet in outlets:
        labels = {"device": outlet.device, "charge_point": outlet.charge_point}
        known = feedback.get(outlet.device)
        yield Sample("charger_up", "Whether the charger answers.", bool(known and known.reachable), labels)
        if known and known.reachable:
            yield Sample(
                "charger_amps", "Measured, on the terminal that carries most.", known.drawn_a, labels
            )
            yield Sample("charger_offered_amps", "The most that it may be offering.", known.offered_a, labels)
