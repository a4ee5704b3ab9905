"""Reads a member's `[[meters]]`, and hands on their samples."""

import asyncio
import math
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from importlib import import_module
from typing import Any

from peakshift.allocation.samples import CircuitSample
from peakshift.site.wiring import Wiring
from peakshift_service.configuration.meters import MeterConfig, MeterKind
from peakshift_service.extension import Extension
from peakshift_service.meters.measurement import Measurement, MeterError
from peakshift_service.node import Node
from peakshift_service.status import MeterReport

RETRY_S = 2.0
PATIENCE_S = 10.0
"""A meter counts as silent once it has failed for this long, so that one lost packet stops no car."""

_MODULES: dict[MeterKind, str] = {
    "shelly": "web_meters", "amsreader": "web_meters", "p1": "p1", "eastron": "modbus", "sunspec": "modbus",
}  # fmt: skip

SampleTaker = Callable[[str, CircuitSample | None], None]
"""Takes what a meter measures, and its sample or None for silence."""


def report_of(meter: MeterConfig, sample: CircuitSample, wiring: Wiring) -> MeterReport:
    pairs = zip(wiring.lines, sample.amps, strict=True)
    amps = {line: round(each, 2) for line, each in pairs if line not in sample.estimated}
    return MeterReport(meter.measures, round(sample.power_kw, 3), amps)


async def read_samples(meter: MeterConfig, wiring: Wiring) -> AsyncGenerator[CircuitSample]:
    """Over one connection, until it raises `MeterError`."""
    module = import_module(f"{__package__}.{_MODULES[meter.kind]}")
    measurements: AsyncGenerator[Measurement] = getattr(module, meter.kind)(meter)
    async with aclosing(measurements):
        async for measurement in measurements:
            yield measurement.as_sample(meter, wiring)


class MeterFeed(Extension):
    """Keeps one task for each meter. A meter that fails is a warning, and is tried again without end."""

    def __init__(self, node: Node[Any, Any], take: SampleTaker) -> None:
        self._node = node
        self._take = take
        self._tasks: dict[tuple[MeterConfig, Wiring], asyncio.Task[None]] = {}

    async def start(self) -> None:
        self.reconfigure()

    def reconfigure(self) -> None:
        config = self._node.config
        wanted = [(meter, config.community.calendar.wiring) for meter in config.meters]
        for meter, wiring in self._tasks.keys() - wanted:
            self._tasks.pop((meter, wiring)).cancel()
            del self._node.meter_reports[meter.measures]
            self._node.warn(f"meter {meter.measures}", None)
        for meter, wiring in wanted:
            if (meter, wiring) not in self._tasks:
                self._node.meter_reports[meter.measures] = MeterReport(meter.measures)
                self._tasks[meter, wiring] = self._node.spawn(self._run(meter, wiring))

    async def _run(self, meter: MeterConfig, wiring: Wiring) -> None:
        loop, reports = asyncio.get_running_loop(), self._node.meter_reports
        read_s = -math.inf
        while True:
            try:
                async with aclosing(read_samples(meter, wiring)) as samples:
                    async for sample in samples:
                        read_s = loop.time()
                        reports[meter.measures] = report_of(meter, sample, wiring)
                        self._node.warn(f"meter {meter.measures}", None)
                        self._take(meter.measures, sample)
            except MeterError as error:
                if loop.time() - read_s >= PATIENCE_S:
                    if reports[meter.measures].power_kw is not None:
                        self._take(meter.measures, None)
                    reports[meter.measures] = MeterReport(meter.measures)
                    self._node.warn(f"meter {meter.measures}", f"{meter.label} {error}")
            await asyncio.sleep(RETRY_S)
