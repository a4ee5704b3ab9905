"""Opening a socket to a peer, and how long to wait before trying again."""

import asyncio
import random
from collections.abc import Iterator

import aiohttp

from peakshift.errors import PeerError
from peakshift.negotiation.wire.codec import PROTOCOL
from peakshift.negotiation.wire.greeting import MAX_GREETING_BYTES, Greeting
from peakshift_service.links import listener
from peakshift_service.links.addresses import Address
from peakshift_service.links.peer_socket import PATH, CloseCode, PeerSocket, hang_up, receive_greeting
from peakshift_service.links.tls import Credentials, Identity, member_label

FIRST_DELAY_S = 0.1
LONGEST_DELAY_S = 10.0


class Unreachable(PeerError):
    """Nobody answered, which is nobody's fault: services start in any order."""


class OtherProtocol(PeerError):
    """The peer runs a release that this one cannot link with."""


def check_protocol(theirs: Greeting) -> None:
    """Both ends show these words. The id comes last, since a close frame cuts a long reason short."""
    if theirs.protocol != PROTOCOL:
        old, new = sorted([theirs.protocol, PROTOCOL])
        outdated = member_label(theirs.id if theirs.protocol == old else theirs.to)
        raise OtherProtocol(
            f"protocol {old} cannot link with protocol {new}; upgrade Peakshift for {outdated}"
        )


def redial_delays(longest_s: float = LONGEST_DELAY_S) -> Iterator[float]:
    """Growing waits, each jittered so that a street does not redial in step after a power cut."""
    delay_s = FIRST_DELAY_S
    while True:
        yield min(delay_s, longest_s) * random.uniform(0.5, 1)
        delay_s = min(delay_s * 1.6, longest_s)


def new_session() -> aiohttp.ClientSession:
    async def refuse_redirect(*_: object) -> None:
        raise PeerError("it answered with a redirect")

    trace = aiohttp.TraceConfig()
    trace.on_request_redirect.append(refuse_redirect)
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, use_dns_cache=False, force_close=True),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(),
        trace_configs=[trace],
    )


async def dial(
    session: aiohttp.ClientSession,
    own: Greeting,
    address: Address,
    credentials: Credentials | None,
    frame_bytes: int,
) -> PeerSocket:
    """A socket to `own.to`. Raises `PeerError`."""
    ws, answer, identity = await _greet(session, own, address, credentials, frame_bytes)
    return PeerSocket(ws, answer, identity, own, frame_bytes, dialled=True)


async def probe(own_id: str, peer: str, address: Address, credentials: Credentials | None) -> Greeting:
    """Check that a peer would let this member in, leaving any live link alone. Raises `PeerError`."""
    async with new_session() as session:
        own = Greeting(own_id, peer, probe=True)
        ws, answer, _ = await _greet(session, own, address, credentials, MAX_GREETING_BYTES)
        await hang_up(ws, CloseCode.LEAVING)
    return answer


async def _greet(
    session: aiohttp.ClientSession,
    own: Greeting,
    address: Address,
    credentials: Credentials | None,
    frame_bytes: int,
) -> tuple[aiohttp.ClientWebSocketResponse, Greeting, Identity | None]:
    ws = None
    try:
        async with asyncio.timeout(listener.GREETING_S):
            ws = await session.ws_connect(
                f"{'wss' if credentials else 'ws'}://{address}{PATH}",
                ssl=credentials.client_context if credentials else True,
                autoping=False,
                compress=0,
                max_msg_size=frame_bytes + 1,
            )
            identity = credentials.identify(ws.get_extra_info("peercert")) if credentials else None
            if identity is not None and identity.id != own.to:
                raise PeerError(f"the certificate there is that of {member_label(identity.id)}")
            await ws.send_bytes(own.encode())
            answer = await receive_greeting(ws)
            if (answer.id, answer.to) != (own.to, own.id):
                raise PeerError(f"{member_label(answer.id)} answers there")
            check_protocol(answer)
            return ws, answer, identity
    except (PeerError, OSError, aiohttp.ClientError) as error:
        problem = explain(error, tls=credentials is not None)
    if ws is not None and isinstance(problem, OtherProtocol):
        await hang_up(ws, CloseCode.REFUSED, str(problem))
    elif ws is not None:
        await hang_up(ws, CloseCode.LEAVING)
    raise problem


def explain(error: Exception, *, tls: bool) -> PeerError:
    """Why a peer could not be reached, in words for its owner."""
    if isinstance(error, PeerError):
        return type(error)(*error.args)
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return PeerError(listener.describe(error.certificate_error))
    if isinstance(error, aiohttp.ClientSSLError):
        return PeerError(f"{listener.describe(error.os_error)}; check that it has [tls] too")
    if isinstance(error, aiohttp.ClientResponseError):
        return PeerError("what answers there takes no links; use the address in its [network], not its [api]")
    if isinstance(error, aiohttp.ClientConnectorError):
        return Unreachable(listener.describe(error.os_error))
    if isinstance(error, TimeoutError):
        return Unreachable(listener.describe(error))
    # Under TLS 1.3 a dialler's handshake is over before the listener has judged its certificate.
    hint = "it may not accept this member's certificate" if tls else "it may require [tls]"
    return Unreachable(f"it hung up before greeting; {hint}")
