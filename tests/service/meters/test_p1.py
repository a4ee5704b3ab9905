import asyncio
import os

import pytest

from peakshift_service.meters.measurement import MeterError

DUTCH = """1-3:0.2.8(50) 0-0:1.0.0(260112191000W) 1-0:1.8.1(001234.567*kWh)
1-0:1.7.0(01.500*kW) 1-0:2.7.0(00.000*kW)
1-0:32.7.0(230.1*V) 1-0:31.7.0(016*A) 1-0:51.7.0(010*A) 1-0:71.7.0(000*A) 1-0:21.7.0(03.700*kW)
1-0:41.7.0(00.000*kW) 1-0:61.7.0(00.100*kW) 1-0:22.7.0(00.000*kW) 1-0:42.7.0(02.300*kW) 1-0:62.7.0(00.000*kW)
0-1:24.2.1(260112190500W)(00123.456*m3)"""
DUTCH_READS = [1.5, 16, -10, 0.4]
SWEDISH = "1-0:1.7.0(0002.300*kW) 1-0:2.7.0(0000.000*kW) 1-0:31.7.0(004.2*A) 1-0:71.7.0(003.1*A)"
ONLY_POWER = "1-0:1.7.0(0000.00*kW) 1-0:2.7.0(0002.07*kW)"


def telegram(codes, checksum=True):
    data = "\r\n".join(["/ISk5\\2MT382-1000", "", *codes.split(), "!"]).encode()
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return data + (b"%04X" % crc if checksum else b"") + b"\r\n"


@pytest.fixture
async def bridge():
    servers = []

    async def start(data, hang_up=False):
        async def send(reader, writer):
            writer.write(data)
            if not hang_up:
                await reader.read()
            writer.close()

        servers.append(await asyncio.start_server(send, "127.0.0.1", 0))
        return f"tcp://127.0.0.1:{servers[-1].sockets[0].getsockname()[1]}"

    yield start
    for server in servers:
        server.close()


async def test_a_serial_port_is_read_from_the_middle_of_a_telegram(terminal, read):
    meter_end, port = terminal
    reading = asyncio.ensure_future(read("p1", device=port))
    os.write(meter_end, telegram(DUTCH)[100:])
    while not reading.done():
        await asyncio.sleep(0.02)
        os.write(meter_end, telegram(DUTCH))
    assert reading.result() == DUTCH_READS


@pytest.mark.parametrize(
    ("data", "table", "reads"),
    [
        (b"\xff\xfd/\x00" + telegram(DUTCH), {}, DUTCH_READS),
        (telegram(DUTCH).replace(b"016*A", b"061*A") + telegram(DUTCH), {}, DUTCH_READS),
        (telegram(DUTCH)[:200] + telegram(DUTCH) + telegram(DUTCH), {}, DUTCH_READS),
        (telegram(DUTCH.replace("(016*A)", "()")) + telegram(DUTCH), {}, None),
        (telegram(SWEDISH), {}, [2.3, 4.2, 3.33, 3.1]),
        (telegram(ONLY_POWER, checksum=False), {"baud": 9600}, [-2.07, -3, -3, -3]),
    ],
)
async def test_a_bridge_is_read_past_noise_and_missing_fields(bridge, read, data, table, reads):
    assert await read("p1", url=await bridge(data), **table) == (reads or [1.5, 16.09, -10, 0.4])


@pytest.mark.parametrize(
    ("data", "hang_up", "said"),
    [
        (b"", False, "sends no telegram"),
        (b"", True, "cannot be reached"),
        (telegram(DUTCH, checksum=False), False, "no checksum"),
        (b"\xdb\x08" * 10**5, False, "other than plain telegrams"),
        (telegram("1-0:1.8.1(001234.567*kWh)"), False, "too few"),
    ],
    ids=range(5),
)
async def test_a_ports_failure_is_named(bridge, read, data, hang_up, said):
    with pytest.raises(MeterError, match=said):
        await read("p1", url=await bridge(data, hang_up))


async def test_a_port_that_is_not_there_is_named(read, tmp_path):
    with pytest.raises(MeterError, match="cannot be reached"):
        await read("p1", device=str(tmp_path / "ttyUSB0"))
