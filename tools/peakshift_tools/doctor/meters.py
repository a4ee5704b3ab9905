"""Checks of `[[meters]]`. A port has room for one reader, so a running service is asked instead."""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing

import msgspec

from peakshift.allocation.samples import is_settled
from peakshift.fields import Fields
from peakshift.site.wiring import HOME, Wiring
from peakshift.site.wiring_check import WRONG_WIRING
from peakshift_service.configuration.meters import MeterConfig
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.meters.feed import read_samples, report_of
from peakshift_service.meters.measurement import MeterError
from peakshift_service.status import MeterReport
from peakshift_tools.doctor.findings import Diagnosis, from_warning


def check_meters(config: ServiceConfig, status: Fields | None) -> Iterator[Diagnosis]:
    wiring = config.community.calendar.wiring
    reports = msgspec.convert(status.items("meters"), list[MeterReport]) if status else []
    warnings = [str(each) for each in status.items("warnings")] if status else []
    yield from (from_warning("problem", "meter", each) for each in warnings if each.startswith(WRONG_WIRING))
    for meter in config.meters:
        report = next((each for each in reports if each.measures == meter.measures), None)
        if report is None:
            yield asyncio.run(_try(meter, wiring))
        elif report.power_kw is not None:
            yield _reading(meter, report, wiring)
        elif warning := next((each for each in warnings if each.startswith(meter.label)), None):
            yield from_warning("problem", "meter", warning)
        else:
            yield Diagnosis(
                "warning", "meter", f"{meter.label} has not answered yet", "check again in a minute"
            )


async def _try(meter: MeterConfig, wiring: Wiring) -> Diagnosis:
    try:
        async with aclosing(read_samples(meter, wiring)) as samples:
            return _reading(meter, report_of(meter, await anext(samples), wiring), wiring)
    except MeterError as error:
        return from_warning("problem", "meter", f"{meter.label} {error}")


def _reading(meter: MeterConfig, report: MeterReport, wiring: Wiring) -> Diagnosis:
    currents = "".join(f", {line} {amps:.1f} A" for line, amps in report.amps.items())
    text = f"{meter.label} reads {report.power_kw:.2f} kW{currents}"
    missing = [line for line in wiring.lines if line not in report.amps]
    if missing and wiring.phases and meter.measures != HOME:
        text += f". It gives no current for {' and '.join(missing)}, which is estimated"
        if not is_settled(missing, wiring):
            return Diagnosis(
                "warning", "meter", text, "check its clamps, or use a meter that gives each line"
            )
    return Diagnosis("ok", "meter", text)
