"""What reading a meter adds to an agent's memory. Needs Linux."""

import asyncio
import json
import struct
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from peakshift_service.links.addresses import LOOPBACK
from peakshift_tools.benchmarks.household import running_agent
from peakshift_tools.benchmarks.measure import Figure, added_memory, peak_mib

TARGET_MIB = 10
ANSWERS = 6

_Meter = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


async def _shelly(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    await reader.readuntil(b"\r\n\r\n")
    body = json.dumps(
        {f"{x}_{key}": value for x in "abc" for key, value in (("current", 1), ("act_power", 230))}
    )
    writer.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())


async def _p1(_reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    await asyncio.sleep(1)
    writer.write(b"/BNCH\r\n\r\n1-0:1.7.0(00.690*kW)\r\n!\r\n")


async def _eastron(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    number, _, _, unit, function, _, count = struct.unpack(">3H2B2H", await reader.readexactly(12))
    head = struct.pack(">3H3B", number, 0, 3 + 2 * count, unit, function, 2 * count)
    writer.write(head + struct.pack(">f", 1) * (count // 2))


_METERS: dict[str, tuple[_Meter, dict[str, object]]] = {
    "a Shelly": (_shelly, {"kind": "shelly", "password": "unused"}),
    "a P1 port": (_p1, {"kind": "p1", "baud": 9600}),
    "a Modbus meter": (_eastron, {"kind": "eastron"}),
}


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        # The first agent also compiles any stale bytecode, which takes memory that later ones do not need.
        plain_mib = min(_plain_mib(Path(name, f"plain-{attempt}")) for attempt in range(2))
        return [
            added_memory(
                f"an agent's peak memory while it reads {what}",
                asyncio.run(_reading_mib(Path(name, what), *meter)),
                plain_mib,
                "for the same home with no meter",
                TARGET_MIB,
            )
            for what, meter in _METERS.items()
        ]


def _plain_mib(folder: Path) -> float:
    with running_agent(folder, {"api": {"listen": False}}) as pid:
        return peak_mib(pid)


async def _reading_mib(folder: Path, answer: _Meter, table: dict[str, object]) -> float:
    answered = asyncio.Event()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """An agent hangs up on a meter that it cannot read, so all answers must come on one connection."""
        with suppress(OSError, EOFError):
            for _ in range(ANSWERS):
                await answer(reader, writer)
                await writer.drain()
            answered.set()
        writer.close()

    async with await asyncio.start_server(serve, LOOPBACK, 0) as server:
        meter = {"measures": "home", "url": f"{LOOPBACK}:{server.sockets[0].getsockname()[1]}", **table}
        with running_agent(folder, {"api": {"listen": False}, "meters": [meter]}) as pid:
            await asyncio.wait_for(answered.wait(), 120)
            return peak_mib(pid)
