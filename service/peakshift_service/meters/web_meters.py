"""Meters that answer over HTTP: Shelly's of the second generation or later, and amsreader.

`aioshelly` would bring Bluetooth and zeroconf with it, for what is one GET.
"""

import asyncio
import base64
from collections.abc import AsyncGenerator
from typing import TypeVar

import aiohttp
import msgspec
from msgspec import Struct

from peakshift_service.configuration.meters import MeterConfig
from peakshift_service.meters.measurement import ANSWER_S, POLL_S, Measurement, MeterError, unreachable

_MOST_BYTES = 1 << 16
_SHELLY_FAILURES = {"power_meter_failure", "ct_type_not_set"}
"""Its other errors, such as a wrong phase sequence, leave the values true."""
_HAN_WORKS = (1, 2)
"""amsreader's `hm` while the last frame is under 30 s old. It goes on showing an older one's values."""

_Reply = TypeVar("_Reply")


class _NoSuchPage(MeterError):
    pass


class _ThreePhases(Struct):
    total_act_power: float | None = None
    a_current: float | None = None
    b_current: float | None = None
    c_current: float | None = None
    a_act_power: float | None = None
    b_act_power: float | None = None
    c_act_power: float | None = None
    errors: list[str] = []


class _Channel(Struct):
    current: float | None = None
    act_power: float | None = None
    errors: list[str] = []


class _HanLine(Struct, rename={"current_a": "i", "import_w": "p", "export_w": "q", "estimated": "e"}):
    current_a: float | None = None
    import_w: float = 0.0
    export_w: float = 0.0
    estimated: bool = False


class _HanData(Struct, rename={"net_w": "w", "port_state": "hm"}):
    net_w: float
    port_state: int = _HAN_WORKS[0]
    l1: _HanLine | None = None
    l2: _HanLine | None = None
    l3: _HanLine | None = None


async def shelly(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    """In its three-phase profile it has one `EM`, and in its one-phase profile an `EM1` for each clamp."""
    login = [aiohttp.DigestAuthMiddleware(meter.username, meter.password)] if meter.password else []
    channels = None if meter.channel is None else [meter.channel]
    async with aiohttp.ClientSession(middlewares=login) as session:
        while True:
            if channels is None:
                try:
                    yield await _read_three_phases(session, meter)
                except _NoSuchPage:
                    channels = list(range(len(meter.lines)))
            if channels is not None:
                found = [await _get(session, meter, f"rpc/EM1.GetStatus?id={n}", _Channel) for n in channels]
                _check_shelly([error for each in found for error in each.errors])
                powers_w = [each.act_power for each in found]
                yield Measurement(_whole(powers_w), [each.current for each in found], powers_w)
            await asyncio.sleep(POLL_S)


async def _read_three_phases(session: aiohttp.ClientSession, meter: MeterConfig) -> Measurement:
    found = await _get(session, meter, "rpc/EM.GetStatus?id=0", _ThreePhases)
    _check_shelly(found.errors)
    powers_w = found.a_act_power, found.b_act_power, found.c_act_power
    # Its total leaves out a line that it cannot measure, and takes in a clamp that is not on this circuit.
    total_w = found.total_act_power if powers_w == (None,) * 3 else None
    return Measurement(total_w, (found.a_current, found.b_current, found.c_current), powers_w)


def _whole(powers_w: list[float | None]) -> float | None:
    return None if None in powers_w else sum(filter(None, powers_w))


def _check_shelly(errors: list[str]) -> None:
    if failures := _SHELLY_FAILURES.intersection(errors):
        raise MeterError(f"reports {min(failures)}", "see the meter's own page")


async def amsreader(meter: MeterConfig) -> AsyncGenerator[Measurement]:
    login = base64.b64encode(f"{meter.username}:{meter.password}".encode()).decode()
    async with aiohttp.ClientSession(
        headers={"Authorization": f"Basic {login}"} if meter.password else {}
    ) as session:
        while True:
            found = await _get(session, meter, "data.json", _HanData)
            if found.port_state not in _HAN_WORKS:
                raise MeterError(
                    "gets no data from the HAN port", "check its cable, and have the operator open the port"
                )
            lines = [each if each and not each.estimated else None for each in (found.l1, found.l2, found.l3)]
            yield Measurement(
                found.net_w,
                [each.current_a if each else None for each in lines],
                [each.import_w - each.export_w if each else None for each in lines],
            )
            await asyncio.sleep(POLL_S)


async def _get(session: aiohttp.ClientSession, meter: MeterConfig, path: str, shape: type[_Reply]) -> _Reply:
    body = b""
    try:
        async with (
            asyncio.timeout(ANSWER_S),
            session.get(f"{meter.place}/{path}", allow_redirects=False) as reply,
        ):
            while len(body) <= _MOST_BYTES and (piece := await reply.content.read(_MOST_BYTES)):
                body += piece
    except aiohttp.ClientSSLError:
        raise MeterError("has a certificate that is not trusted", "use its http:// address") from None
    except (aiohttp.ClientError, OSError):
        raise unreachable(meter) from None
    if reply.status in (401, 403):
        problem = "refuses the login" if meter.password else "asks for a login"
        raise MeterError(problem, "give its password as `password` or `password_file`")
    if reply.status != 200:
        fault = _NoSuchPage if reply.status == 404 else MeterError
        raise fault(f"answers {reply.status} for /{path}", "check `kind` and `url`")
    try:
        return msgspec.json.decode(body, type=shape)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise MeterError(
            f"does not answer as a meter of kind {meter.kind} does", "check `kind` and `url`"
        ) from None
