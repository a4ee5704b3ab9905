"""A sync: one request to a member's link port, by someone who has a certificate but no link to it.

This is how the organiser hands an update over, and how two members catch up when only one of them knows yet
that they are neighbours. TLS admits the client; the update's own signature is what makes it count.
"""

import asyncio
import ssl

import aiohttp
import msgspec

from peakshift.errors import PeerError
from peakshift_service.links.addresses import Address
from peakshift_service.links.dialling import explain, new_session
from peakshift_service.links.listener import GREETING_S
from peakshift_service.links.pool import SYNC_PATH
from peakshift_service.updates.relay import UpdateStatus
from peakshift_service.updates.signed import MAX_UPDATE_BYTES

SYNC_S = 60.0

_MAX_BODY_BYTES = MAX_UPDATE_BYTES + (1 << 16)


class SyncMessage(msgspec.Struct, frozen=True):
    """What each side says, the client first."""

    news: UpdateStatus | None = None
    update: bytes | None = None
    """Sent only to a side whose news has shown that it lacks it."""
    refusal: str | None = None
    """In an answer, why the client's update was not accepted."""

    @property
    def serial(self) -> int:
        return self.news.serial if self.news else 0


async def read_sync(stream: aiohttp.StreamReader) -> SyncMessage:
    """Raises `PeerError`."""
    data = bytearray()
    async for chunk in stream.iter_any():
        data += chunk
        if len(data) > _MAX_BODY_BYTES:
            raise PeerError(f"it sent more than {_MAX_BODY_BYTES} bytes")
    try:
        return msgspec.msgpack.decode(data, type=SyncMessage)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise PeerError("it sent something that is not about an update") from None


async def sync(
    address: Address, context: ssl.SSLContext, news: UpdateStatus | None, update: bytes = b""
) -> SyncMessage:
    """Compare news, and hand `update` over if the member lacks it. Raises `PeerError`."""
    answer = await _post(address, context, SyncMessage(news))
    if update and news is not None and answer.serial < news.serial:
        return await _post(address, context, SyncMessage(news, update))
    return answer


async def _post(address: Address, context: ssl.SSLContext, own: SyncMessage) -> SyncMessage:
    timeout = aiohttp.ClientTimeout(connect=GREETING_S)
    url = f"https://{address}{SYNC_PATH}"
    body = aiohttp.BytesPayload(msgspec.msgpack.encode(own))
    try:
        async with (
            asyncio.timeout(SYNC_S),
            new_session() as session,
            session.post(url, data=body, ssl=context, timeout=timeout) as response,
        ):
            if response.status == 403:
                raise PeerError("it holds this certificate to be revoked")
            if response.status != 200:
                raise PeerError(f"it answered {response.status}; it may need an upgrade of Peakshift")
            return await read_sync(response.content)
    except (OSError, aiohttp.ClientError) as error:
        raise explain(error, tls=True) from None
