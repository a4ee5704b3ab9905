"""The P1 port of Dutch, Belgian and Nordic meters, on a serial port or behind a TCP bridge.

Every country's telegram has the same codes for power and current, so nobody needs to say which version a
meter speaks. `dsmr-parser` would add 12 MiB to an agent, mostly for ciphers.
"""

import asyncio
import re
from collections.abc import AsyncGenerator

from peakshift_service.configuration.meters import MeterConfig
from peakshift_service.meters.measurement import ANSWER_S, Measurement, MeterError, unreachable

SILENCE_S = 25.0
"""The slowest meters send every 10 s, so this outlasts one spoilt telegram."""

_OLD_BAUD = 9600
"""That of DSMR 2 and 3, which have seven bits, even parity and no checksum."""
_PRESENT_VALUE = re.compile(rb"^1-\d:(\d\d?)\.7\.0\((-?\d{1,9}(?:\.\d{1,9})?)\*(kW|W|A)\)", re.M | re.I)
_IMPORTS = (1, 21, 41, 61)
"""The OBIS codes of the total and of each line. That of the export is one higher."""
_CURRENTS = (31, 51, 71)


async def p1(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    reader = asyncio.StreamReader()
    transport = None
    try:
        async with asyncio.timeout(ANSWER_S):
            transport = await _open(meter, asyncio.StreamReaderProtocol(reader))
        while True:
            yield _measurement(await _next_telegram(reader, has_checksum=meter.baud != _OLD_BAUD))
    except (OSError, EOFError):
        raise unreachable(meter) from None
    finally:
        if transport:
            transport.close()


async def _open(meter: MeterConfig, protocol: asyncio.Protocol) -> asyncio.BaseTransport:
    loop, place = asyncio.get_running_loop(), meter.place
    if not isinstance(place, str):
        return (await loop.create_connection(lambda: protocol, place.host or "", place.port or 0))[0]
    import termios

    from serial import Serial

    bits, parity = (7, "E") if meter.baud == _OLD_BAUD else (8, "N")
    try:
        port = Serial(place, meter.baud, bits, parity, exclusive=True)
    except (ValueError, termios.error):
        raise MeterError("cannot be set to that speed", "check `baud`") from None
    return (await loop.connect_read_pipe(lambda: protocol, port))[0]


async def _next_telegram(reader: asyncio.StreamReader, *, has_checksum: bool) -> bytes:
    """It runs from a line that starts with "/", and then an empty one, to a line that starts with "!"."""
    problem = "sends no telegram"
    try:
        async with asyncio.timeout(SILENCE_S):
            while True:
                data = await reader.readuntil(b"\n!")
                checksum = (await reader.readuntil(b"\n")).strip(b"\0\r\n").upper().zfill(4)
                start = data.rfind(b"/", 0, data.rfind(b"\r\n\r\n"))
                if start >= 0 and (not has_checksum or checksum == b"%04X" % _crc16(data[start:])):
                    return data[start:]
                problem = "sends telegrams that are spoilt, or have no checksum"
    except asyncio.LimitOverrunError:
        problem = "sends something other than plain telegrams"
    except TimeoutError:
        pass
    raise MeterError(
        problem,
        f"have the operator open the port, and check `baud`: {_OLD_BAUD} for DSMR 2 or 3, else 115200",
    )


def _crc16(data: bytes) -> int:
    """CRC-16/ARC."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (crc & 1) * 0xA001
    return crc


def _measurement(telegram: bytes) -> Measurement:
    values = {
        int(code): float(number) * (1000 if unit.lower() == b"kw" else 1)
        for code, number, unit in _PRESENT_VALUE.findall(telegram)
    }
    powers_w = [values[code] - values.get(code + 1, 0.0) if code in values else None for code in _IMPORTS]
    return Measurement(powers_w[0], [values.get(code) for code in _CURRENTS], powers_w[1:])
