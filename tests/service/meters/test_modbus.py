import asyncio
import math
import os
import struct

import pytest
from pymodbus.framer import FramerRTU

from peakshift_service.meters.measurement import MeterError

INPUTS, HOLDING = 4, 3
READS = [-1.3, 10, -20, 5]


def registers(function, address, layout, *values):
    data = struct.pack(f">{layout}", *values)
    return {(function, address + n // 2): data[n : n + 2] for n in range(0, len(data), 2)}


SDM630 = registers(INPUTS, 6, "6f", 10, 20, 5, 2300, -4600, 1000) | registers(INPUTS, 0x34, "f", -1300)
SDM120 = registers(INPUTS, 6, "f", 10) | registers(INPUTS, 12, "f", 2300)


def sunspec(model, layout, *values, base=40000):
    """The common model and an inverter's come first."""
    before = "4s2H132x2H100x2H", b"SunS", 1, 66, 103, 50, model, struct.calcsize(f">{layout}") // 2
    return registers(HOLDING, base, f"{before[0]}{layout}2H", *before[1:], *values, 0xFFFF, 0)


def scaled(powers=(-130, 230, -460, 100), amps_scale=-2, **where):
    return sunspec(203, "5h22x5h168x", 3500, 1000, 2000, 500, amps_scale, *powers, 1, **where)


def answer(units, request):
    unit, function, address, count = struct.unpack(">BBHH", request)
    if unit not in units:
        return b""
    found = [units[unit].get((function, address + n)) for n in range(count)]
    return (
        bytes([unit, function | 0x80, 2])
        if None in found
        else bytes([unit, function, 2 * count]) + b"".join(found)
    )


@pytest.fixture
async def gateway():
    servers = []

    async def start(units):
        async def serve(reader, writer):
            while request := await reader.read(12):
                if reply := answer(units, request[6:]):
                    writer.write(request[:4] + len(reply).to_bytes(2) + reply)
            writer.close()

        servers.append(await asyncio.start_server(serve, "127.0.0.1", 0))
        return f"tcp://127.0.0.1:{servers[-1].sockets[0].getsockname()[1]}"

    yield start
    for server in servers:
        server.close()


async def test_eastrons_meters_for_three_phases_and_for_one(gateway, read):
    url = await gateway({1: SDM630, 2: SDM120})
    assert await read("eastron", url=url) == READS
    assert await read("eastron", {"phases": 1}, url=url, unit=2) == [2.3, 10]


async def test_two_meters_on_one_serial_cable_speak_in_turn(terminal, read):
    meter_end, port = terminal

    def reply():
        data = answer({1: SDM630, 2: SDM120}, os.read(meter_end, 8)[:6])
        os.write(meter_end, data + FramerRTU.compute_CRC(data).to_bytes(2))

    asyncio.get_running_loop().add_reader(meter_end, reply)
    both = read("eastron", device=port), read("eastron", {"phases": 1}, device=port, unit=2)
    assert await asyncio.gather(*both) == [READS, [2.3, 10]]
    asyncio.get_running_loop().remove_reader(meter_end)


@pytest.mark.parametrize(
    ("meter", "is_reversed", "reads"),
    [
        (scaled(), False, READS),
        (scaled((130, -230, 460, -100), base=50000), True, READS),
        (scaled((805, -0x8000, -0x8000, -0x8000)), False, [8.05, 10, 20, 5]),
        (scaled(amps_scale=-0x8000), False, [-1.3, 10, -20, 4.35]),
        (sunspec(213, "4f36x4f180x", 35, 10, 20, 5, -1300, 2300, -4600, 1000, base=0), False, READS),
        (sunspec(213, "4f36x4f180x", *[math.nan] * 4, 6900, *[math.nan] * 3), False, [6.9, 10, 10, 10]),
    ],
    ids=["scaled", "reversed", "no power by line", "no currents", "floats", "only the total"],
)
async def test_a_sunspec_meter_is_found_behind_its_inverter(gateway, read, meter, is_reversed, reads):
    assert await read("sunspec", url=await gateway({1: meter}), reversed=is_reversed) == reads


@pytest.mark.parametrize(
    ("table", "units", "said"),
    [
        ({"kind": "eastron"}, {2: SDM630}, "does not answer; check `unit`"),
        ({"kind": "eastron"}, {1: SDM120}, "refuses register 6"),
        ({"kind": "sunspec", "reversed": False}, {1: SDM630}, "lists no SunSpec meter"),
        ({"kind": "sunspec", "reversed": False}, {1: sunspec(160, "8x")}, "lists no SunSpec meter"),
    ],
)
async def test_a_meters_failure_is_named(gateway, read, table, units, said):
    with pytest.raises(MeterError, match=said):
        await read(url=await gateway(units), **table)


async def test_a_cable_that_is_not_there_is_named(read, tmp_path):
    with pytest.raises(MeterError, match="cannot be reached"):
        await read("eastron", device=str(tmp_path / "ttyUSB0"))


async def test_a_service_can_stop_while_a_meter_keeps_it_waiting(gateway, read):
    reading = asyncio.ensure_future(read("eastron", url=await gateway({})))
    await asyncio.sleep(0.3)
    reading.cancel()
    with pytest.raises(asyncio.CancelledError):
        await reading
