"""The P1 port of Dutch, Belgian and Nordic meters, on a serial port or behind a TCP bridge."""

import asyncio
from collections.abc import AsyncGenerator

import serialx
from dsmr_parser import obis_references as obis
from dsmr_parser.exceptions import ParseError
from dsmr_parser.parsers import CosemParser, TelegramParser, ValueParser

from peakshift_service.configuration.meters import MeterConfig
from peakshift_service.meters.measurement import ANSWER_S, Measurement, MeterError

SILENCE_S = 25.0
"""The slowest meters send every 10 s, so this outlasts one spoilt telegram."""

_OLD_BAUD = 9600
"""That of DSMR 2 and 3, which have seven bits, even parity and no checksum."""
_TERMINALS = ("L1", "L2", "L3")
_POWERS = [
    (obis.CURRENT_ELECTRICITY_USAGE, obis.CURRENT_ELECTRICITY_DELIVERY),
    *(
        tuple(getattr(obis, f"INSTANTANEOUS_ACTIVE_POWER_{line}_{way}") for way in ("POSITIVE", "NEGATIVE"))
        for line in _TERMINALS
    ),
]
_CURRENTS = [getattr(obis, f"INSTANTANEOUS_CURRENT_{line}") for line in _TERMINALS]
_FACTORS = {"kw": 1000.0, "w": 1.0, "a": 1.0}
_NAMES = {code: f"value_{n}" for n, code in enumerate([*_CURRENTS, *(x for pair in _POWERS for x in pair)])}
# Every country's telegram has these codes, so nobody needs to say which version a meter speaks.
_OBJECTS = [
    {"obis_reference": code, "value_parser": CosemParser(ValueParser(float)), "value_name": name}
    for code, name in _NAMES.items()
]


async def p1(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    parser = TelegramParser({"checksum_support": meter.baud != _OLD_BAUD, "objects": _OBJECTS})
    writer = None
    try:
        async with asyncio.timeout(ANSWER_S):
            reader, writer = await _open(meter)
        while True:
            yield await _next_measurement(reader, parser)
    except PermissionError:
        raise MeterError("may not be opened", "add the service's user to the port's group") from None
    except (OSError, EOFError, serialx.SerialException):
        raise MeterError("cannot be reached", "check the cable, and `device` or `url`") from None
    finally:
        if writer:
            writer.close()


async def _open(meter: MeterConfig) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    if not isinstance(meter.place, str):
        return await asyncio.open_connection(meter.place.host, meter.place.port)
    old = {"bytesize": serialx.SEVENBITS, "parity": serialx.PARITY_EVEN} if meter.baud == _OLD_BAUD else {}
    return await serialx.open_serial_connection(url=meter.place, baudrate=meter.baud, **old)


async def _next_measurement(reader: asyncio.StreamReader, parser: TelegramParser) -> Measurement:
    """A telegram runs from a line that starts with "/" to one that starts with "!"."""
    problem = "sends no telegram"
    try:
        async with asyncio.timeout(SILENCE_S):
            while True:
                data = await reader.readuntil(b"\n!") + await reader.readuntil(b"\n")
                text = data[data.rfind(b"/", 0, data.rfind(b"\r\n\r\n")) :].decode("latin-1")
                try:
                    return _measurement(parser.parse(text, throw_ex=True))
                except (ParseError, ValueError):
                    problem = "sends telegrams that are spoilt, or have no checksum"
    except asyncio.LimitOverrunError:
        problem = "sends something other than plain telegrams"
    except TimeoutError:
        pass
    raise MeterError(
        problem,
        f"have the operator open the port, and check `baud`: {_OLD_BAUD} for DSMR 2 or 3, else 115200",
    )


def _measurement(telegram: object) -> Measurement:
    def value(code: str) -> float | None:
        found = getattr(telegram, _NAMES[code], None)
        factor = _FACTORS.get(str(found.unit).lower()) if found else None
        return None if found is None or factor is None else found.value * factor

    powers_w = [
        None if (drawn := value(into)) is None else drawn - (value(out) or 0.0) for into, out in _POWERS
    ]
    return Measurement(powers_w[0], [value(code) for code in _CURRENTS], powers_w[1:])
