"""An agent reads its meter file once, and again only when something has changed."""

import pytest

from peakshift.meter import reader
from tests.helpers.meter_files import Series


async def test_a_second_start_does_not_read_the_file_again(rolling, monkeypatch, tmp_path):
    reads = []
    read_meter = reader.read_meter
    monkeypatch.setattr(reader, "read_meter", lambda *given: reads.append(given) or read_meter(*given))
    export = tmp_path / "export.csv"
    export.write_text(Series().lines("Time,kWh", lambda r: f"{r.start:%F %R},{r.drawn}"))
    street = rolling(homes=1, devices=())
    (name,) = street.ids
    street.files[name]["home"]["meter"] = {"file": str(export)}
    (first,) = await street.start_all()

    async def restart():
        await street.stop(name)
        reads.clear()
        return (await street.start(name)).config.home_config

    second = await restart()
    assert not reads
    assert second.notes == first.config.home_config.notes != ()
    assert second.imported.start == first.config.home_config.imported.start
    assert second.imported.energy_kwh.tolist() == first.config.home_config.imported.energy_kwh.tolist()

    for copy in first.config.state_dir.glob("store/meter/*"):
        copy.write_bytes(copy.read_bytes()[:-40] + bytes(40))
    await restart()
    assert reads

    export.write_text(Series().lines("Time,kWh", lambda r: f"{r.start:%F %R},0.5"))
    assert (await restart()).imported.energy_kwh == pytest.approx(0.5)

    street.files[name]["home"]["meter"]["unit"] = "kW"
    street.write(name)
    assert (await restart()).imported.energy_kwh == pytest.approx(0.25)
