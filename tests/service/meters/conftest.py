import os
import tty
from contextlib import aclosing
from pathlib import Path

import pytest

from peakshift.fields import Fields
from peakshift.site.calendar import read_calendar
from peakshift_service.configuration.meters import read_meters
from peakshift_service.meters.feed import read_samples
from tests.helpers.virtual_days import COMMUNITY


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name, value in {
        "web_meters.POLL_S": 0.01,
        "modbus.POLL_S": 0.2,
        "modbus.ANSWER_S": 0.5,
        "feed.RETRY_S": 0.02,
        "feed.PATIENCE_S": 0.3,
        "p1.SILENCE_S": 0.5,
    }.items():
        monkeypatch.setattr(f"peakshift_service.meters.{name}", value)


@pytest.fixture
def configure():
    def configure(*tables, member="a", **supply):
        supply = {"limit_amps": 63, "phases": 3, "meter_reader": "a", **supply}
        calendar = read_calendar(Fields({**COMMUNITY, "size": 1, "supply": supply}, "community"), Path())
        file = Fields({"meters": [{"measures": "main", **table} for table in tables]}, "agent.toml")
        return read_meters(file, Path(), calendar, member), calendar.wiring

    return configure


@pytest.fixture
def read(configure):
    """The power and the currents in a meter's first or later sample."""

    async def read(kind, supply=(), nth=1, **table):
        (meter,), wiring = configure({"kind": kind, **table}, **dict(supply))
        async with aclosing(read_samples(meter, wiring)) as samples:
            sample = [await anext(samples) for _ in range(nth)][-1]
        return [round(value, 2) for value in (sample.power_kw, *sample.amps)]

    return read


@pytest.fixture
def terminal():
    """A pseudo-terminal: the meter's end, and the name of the port."""
    meter_end, port = os.openpty()
    tty.setraw(port)
    yield meter_end, os.ttyname(port)
    os.close(meter_end)
    os.close(port)
