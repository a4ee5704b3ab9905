"""One connection to the broker, which is never waited for without a limit."""

import asyncio
import logging
import math
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from peakshift.errors import InputError
from peakshift_agent.mqtt.settings import Broker
from peakshift_agent.mqtt.topics import Topics
from peakshift_service.links.listener import describe

ANSWER_S = 10.0
ECHO_S = 5.0
"""A message that has not come back by then was dropped. MQTT 3.1.1 gives a broker no way to say so."""
KEEPALIVE_S = 30
"""A broker publishes the last will of a client that has been silent for one and a half times this."""

ONLINE, OFFLINE = b"online", b"offline"

_MOST_QUEUED = 1000
_NOT_AUTHORISED = (134, 135)
"""The reason codes for a bad user name or password, and for a client that may not connect."""
_OTHER_VERSION = 132
_CERTIFICATE_FIXES = {
    9: "set this machine's clock, or the broker's",
    10: "renew the broker's certificate, or its authority's",
    18: "set authority to it; if an authority did sign it, give the two different subjects",
    62: "name the broker as its certificate does, or put this name in its certificate",
    64: "name the broker as its certificate does, or put this address in its subjectAltName",
}
"""By OpenSSL's code: not valid yet, expired, self-signed, another host's name, another address."""

# What the client would log, once for each message or attempt, is said once by the bridge.
_SILENT = logging.Logger("mqtt", logging.CRITICAL + 1)


class BrokerError(InputError):
    """The broker cannot be used for now. The agent carries on, and tries again."""


class _HungUp(aiomqtt.MqttError):
    """Before it answered the login."""


class BrokerConnection(aiomqtt.Client):
    """aiomqtt's client, with a way to hang up at once whatever state it is in.

    Its own exit sends DISCONNECT, which waits for the broker and cancels the last will, and a failed entry
    leaves the socket open. Closing the socket does neither, so every ending is announced the same way.
    """

    async def send(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        # aiomqtt's limit is `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
        async with asyncio.timeout(ANSWER_S):
            await self.publish(topic, payload, qos=1, retain=retain, timeout=math.inf)

    async def listen(self, topics: Iterable[str], *, queued: Iterable[str] = ()) -> list[str]:
        """Returns the topics that the broker refuses. A lasting session keeps messages on `queued` ones."""
        wanted = dict.fromkeys(topics, 0) | dict.fromkeys(queued, 1)
        async with asyncio.timeout(ANSWER_S):
            codes = await self.subscribe(list(wanted.items()), timeout=math.inf)
        return [topic for topic, code in zip(wanted, codes, strict=False) if code not in (0, 1, 2)]

    async def leave(self) -> None:
        """Hang up politely, so that the last will is not published."""
        self._client.disconnect()
        await asyncio.wait([self._disconnected], timeout=ANSWER_S)

    async def open(self) -> None:
        entering = asyncio.ensure_future(self.__aenter__())
        try:
            await asyncio.wait([entering])
            entering.result()
        except BaseException:
            # The thread that dials cannot be interrupted, so the socket is closed when it is done.
            self._give_up()
            entering.add_done_callback(self._close_after)
            raise

    def close(self) -> None:
        if not self._disconnected.cancel() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio logs that nobody looked at it
        self._client._sock_close()

    def _close_after(self, entering: "asyncio.Future[BrokerConnection]") -> None:
        if not entering.cancelled():
            entering.exception()
        self.close()

    def _give_up(self) -> None:
        if not self._connected.done():
            self._connected.set_exception(_HungUp("it hung up"))
            self._connected.exception()

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        self._give_up()  # aiomqtt would wait out its limit for an answer that cannot come
        super()._on_disconnect(*arguments, **options)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            # aiomqtt would watch the descriptor even if it has been closed, and perhaps reused, by now.
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)


@asynccontextmanager
async def connect(
    broker: Broker,
    client_id: str,
    will: aiomqtt.Will | None = None,
    *,
    will_delay_s: int = 0,
    session_s: int = 0,
) -> AsyncIterator[BrokerConnection]:
    """Raises `InputError`: a `BrokerError`, unless a file is at fault. Files are read anew each time.

    The session outlasts the connection by `session_s`, and coming back cancels a will that waits. Both need
    MQTT 5. An older broker gets no such will, and a clean session, since its sessions would never expire.
    """
    try:
        connection = None
        if session_s := max(session_s, 2 * will_delay_s):
            connection = await _open_lasting(broker, client_id, will, will_delay_s, session_s)
        if connection is None:
            connection = await _open(broker, client_id, None if will_delay_s else will, clean_session=True)
    except aiomqtt.MqttError as error:
        raise _explain(error, broker) from None
    try:
        yield connection
    except (aiomqtt.MqttError, TimeoutError) as error:
        problem = "stopped answering" if isinstance(error, TimeoutError) else "closed the connection"
        fix = "check that it is running, and that no other agent on it has this home's id"
        raise _error(broker, problem, fix) from None
    finally:
        connection.close()


async def _open_lasting(
    broker: Broker, client_id: str, will: aiomqtt.Will | None, will_delay_s: int, session_s: int
) -> BrokerConnection | None:
    """None for a broker that lacks MQTT 5. It says so, or hangs up."""
    lasting, waiting = map(Properties, (PacketTypes.CONNECT, PacketTypes.WILLMESSAGE))
    lasting.SessionExpiryInterval, waiting.WillDelayInterval = session_s, will_delay_s
    will = will and replace(will, properties=waiting)
    version = aiomqtt.ProtocolVersion.V5
    try:
        return await _open(broker, client_id, will, protocol=version, clean_start=False, properties=lasting)
    except _HungUp:
        return None
    except MqttConnectError as error:
        if error.rc != _OTHER_VERSION:
            raise
        return None


async def _open(
    broker: Broker, client_id: str, will: aiomqtt.Will | None, **session: Any
) -> BrokerConnection:
    password, context = await asyncio.to_thread(lambda: (broker.load_password(), broker.load_context()))
    connection = BrokerConnection(
        broker.address.host,
        broker.address.port,
        username=broker.username,
        password=password,
        tls_context=context,
        identifier=client_id,
        will=will,
        keepalive=KEEPALIVE_S,
        timeout=ANSWER_S,
        max_queued_incoming_messages=_MOST_QUEUED,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_SILENT,
        **session,
    )
    await connection.open()
    return connection


async def check_broker(broker: Broker, topics: Topics) -> None:
    """Log in, and see that a message comes back. Raises `InputError`.

    It uses a client id and a topic of its own, so a running agent is left alone.
    """
    token = os.urandom(4).hex()
    retained: dict[str, bytes] = {}
    async with connect(broker, f"peakshiftcheck{token}") as connection:
        await connection.listen([topics.availability, topics.discovery, topics.check])
        await connection.send(topics.check, token.encode())
        try:
            async with asyncio.timeout(ECHO_S):
                async for message in connection.messages:
                    if message.payload == token.encode():
                        break
                    retained[message.topic.value] = message.payload
        except TimeoutError:
            raise dropping_error(broker, [f"{topics.base}/#"]) from None
    # A test message there would reach Home Assistant. An agent that is online has left a real one.
    if retained.get(topics.availability) == ONLINE and topics.discovery not in retained:
        raise dropping_error(broker, [topics.discovery])


def dropping_error(broker: Broker, topics: Iterable[str]) -> BrokerError:
    return _error(
        broker,
        f"accepts the login, but drops messages on {' and '.join(topics)}",
        "let this user read and write there, in the broker's access list",
    )


def _explain(error: aiomqtt.MqttError, broker: Broker) -> BrokerError:
    if isinstance(error, MqttConnectError):
        if error.rc in _NOT_AUTHORISED:
            fix = "check username and password" if broker.username else "add username and password"
            return _error(broker, "refuses the login", fix)
        return _error(broker, f"refuses the connection ({str(error.rc).lower()})", "see the broker's log")
    cause = error.__context__  # aiomqtt passes on only the words of the socket's error
    if isinstance(cause, ssl.SSLCertVerificationError):
        fix = _CERTIFICATE_FIXES.get(cause.verify_code, "set authority to the certificate that signed it")
        return _error(broker, f"is not trusted: {describe(cause)}", fix)
    if isinstance(cause, OSError) and not isinstance(cause, ssl.SSLError | ConnectionResetError):
        fix = "check its address, and that it is running"
        return _error(broker, f"cannot be reached: {describe(cause)}", fix)
    if broker.tls:
        problem = describe(cause) if isinstance(cause, ssl.SSLError) else "it hung up"
        fix = "check that this port speaks TLS, and whether the broker wants a certificate and key"
        return _error(broker, f"cannot be used: {problem}", fix)
    return _error(broker, "cannot be used: it hung up", "check the port, and whether it needs tls = true")


def _error(broker: Broker, problem: str, fix: str) -> BrokerError:
    return BrokerError(f"the MQTT broker at {broker.address}", problem, fix)
