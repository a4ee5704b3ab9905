"""Eastron's and SunSpec meters, over Modbus TCP or a serial cable."""

import asyncio
import logging
import struct
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import ClassVar

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ModbusException

from peakshift_service.configuration.meters import MeterConfig
from peakshift_service.meters.measurement import ANSWER_S, POLL_S, Measurement, MeterError, unreachable

_EASTRON_CURRENTS, _EASTRON_POWERS, _EASTRON_TOTAL = 0x06, 0x0C, 0x34

_SUNSPEC_BASES = (40000, 0, 50000)
_SUNSPEC_END = 0xFFFF
_MOST_MODELS = 64
_SCALED_METERS, _FLOAT_METERS = range(201, 205), range(211, 215)
_NOT_IMPLEMENTED = -0x8000
_MOST_SCALE = 10

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log every failed attempt


class _Refused(MeterError):
    pass


class _Unit:
    """One meter on a connection."""

    def __init__(self, client: ModbusBaseClient, unit: int) -> None:
        self._client, self._unit = client, unit

    async def read(self, address: int, layout: str, *, inputs: bool = False) -> tuple[float, ...]:
        """The registers from `address` on, as `struct` would unpack them."""
        count = struct.calcsize(f">{layout}") // 2
        read = self._client.read_input_registers if inputs else self._client.read_holding_registers
        reply = await read(address, count=count, device_id=self._unit)
        if reply.isError() or len(reply.registers) != count:
            raise _Refused(f"refuses register {address}", "check `kind` and `unit`")
        return struct.unpack(f">{layout}", struct.pack(f">{count}H", *reply.registers))


class _Bus:
    """Meters on one cable or behind one gateway share a client, which lets them speak in turn."""

    open: ClassVar[dict[object, "_Bus"]] = {}

    def __init__(self, meter: MeterConfig) -> None:
        place = meter.place
        self.users = 0
        self.connecting = asyncio.Lock()
        self.client: ModbusBaseClient
        if isinstance(place, str):
            self.client = AsyncModbusSerialClient(
                place, baudrate=meter.baud, parity=meter.parity, timeout=POLL_S, retries=0, reconnect_delay=0
            )
        else:
            self.client = AsyncModbusTcpClient(
                place.host or "", port=place.port or 0, timeout=ANSWER_S, retries=0, reconnect_delay=0
            )


@asynccontextmanager
async def _connect(meter: MeterConfig) -> AsyncIterator[_Unit]:
    key = meter.place, meter.baud, meter.parity
    bus = _Bus.open[key] = _Bus.open.get(key) or _Bus(meter)
    bus.users += 1
    try:
        async with bus.connecting:
            if not (bus.client.connected or await bus.client.connect()):
                raise unreachable(meter)
        yield _Unit(bus.client, meter.unit)
    except (ModbusException, OSError):
        raise MeterError("does not answer", "check `unit` and, on a cable, `baud` and `parity`") from None
    finally:
        bus.users -= 1
        if not bus.users:
            _Bus.open.pop(key).client.close()


async def eastron(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    """The models for one phase have only the first register of each kind, and no total."""
    layout = "f" * len(meter.lines)
    async with _connect(meter) as unit:
        while True:
            currents_a = await unit.read(_EASTRON_CURRENTS, layout, inputs=True)
            powers_w = await unit.read(_EASTRON_POWERS, layout, inputs=True)
            (total_w,) = powers_w if layout == "f" else await unit.read(_EASTRON_TOTAL, "f", inputs=True)
            yield Measurement(total_w, currents_a, powers_w)
            await asyncio.sleep(POLL_S)


async def sunspec(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    """Values and their scale factors are read in one request, since a factor may change between two."""
    async with _connect(meter) as unit:
        model, address = await _find_meter_model(unit)
        while True:
            if model in _FLOAT_METERS:  # a value that is not implemented is not a number
                values = await unit.read(address, "17f")
                yield Measurement(values[13], values[1:4], values[14:17])
            else:
                values = await unit.read(address, "21h")
                powers_w = _scaled(values[16:20], values[20])
                yield Measurement(powers_w[0], _scaled(values[1:4], values[4]), powers_w[1:])
            await asyncio.sleep(POLL_S)


def _scaled(values: tuple[float, ...], scale: float) -> list[float | None]:
    return [None if x == _NOT_IMPLEMENTED or abs(scale) > _MOST_SCALE else x * 10.0**scale for x in values]


async def _find_meter_model(unit: _Unit) -> tuple[float, int]:
    """After the mark "SunS" come models, each with its number and length. An inverter lists its own first."""
    for base in _SUNSPEC_BASES:
        with suppress(_Refused):
            if await unit.read(base, "I") != (int.from_bytes(b"SunS"),):
                continue
            address = base + 2
            for _ in range(_MOST_MODELS):
                model, length = await unit.read(address, "2H")
                if model in _SCALED_METERS or model in _FLOAT_METERS:
                    return model, address + 2
                address += 2 + int(length)
                if model == _SUNSPEC_END or address >= _SUNSPEC_END - 64:
                    break
    raise MeterError(
        "lists no SunSpec meter", "check `unit`, since an inverter may give its meter another one"
    )
