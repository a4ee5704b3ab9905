"""Chargers that are slow, sloppy or kept out, against a real agent on loopback."""

import asyncio
import datetime
import ssl

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from peakshift.errors import InputError
from peakshift_agent.chargers.link import ANSWER_S
from peakshift_agent.chargers.settings import read_ocpp
from peakshift_agent.config import read_agent_config
from tests.helpers.street_harness import until

HERE = {"charge_point": "box", "address": "127.0.0.1"}
HANDSHAKE = {
    "Host": "agent",
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}


async def test_a_slow_charger_that_answers_no_pings_gets_one_call_at_a_time_and_its_limit(
    garage, monkeypatch
):
    """It breaks its first answer to two kinds of call, too."""
    monkeypatch.setattr("peakshift_agent.chargers.link.PING_S", 0.03)
    monkeypatch.setattr("peakshift_agent.chargers.link.ANSWER_S", ANSWER_S / 10)
    await garage.start()
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"{garage.url}/box", autoping=False) as ws,
    ):
        await ws.send_json([2, "1", "StatusNotification", {"connectorId": 1, "status": "Available"}])
        calls, pings = asyncio.Queue(), []

        async def listen():
            async for message in ws:
                if message.type is aiohttp.WSMsgType.PING:
                    pings.append(message)
                elif message.json()[0] == 2:
                    calls.put_nowait(message.json())

        listening = asyncio.create_task(listen())
        answered = []
        while not garage.box.profiles:
            _, call_id, action, payload = await calls.get()
            await asyncio.sleep(0.11)
            assert calls.empty()
            if action in ("GetConfiguration", "SetChargingProfile") and action not in answered:
                await ws.send_str(f'[3,"{call_id}",{{"status":"Accepted",]')
            else:
                await ws.send_json([3, call_id, garage.box.answer(action, payload)])
            answered.append(action)
        assert len(pings) > 3 and not listening.done() and answered.count("SetChargingProfile") == 2
        listening.cancel()


async def test_a_charger_with_no_password_gets_in_only_from_its_own_address(garage):
    garage.file["ocpp"] |= {
        "password": "xyzzy",
        "exemptions": [HERE | {"address": "127.0.0.2", "no_password": True}],
    }
    garage.file["home"]["devices"].append(garage.car | {"name": "van", "charge_point": "other"})
    await garage.start()
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await garage.dial()
    await until(lambda: 'address = "127.0.0.1" and no_password = true' in garage.notices)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(local_addr=("127.0.0.2", 0))) as session:
        await session.ws_connect(f"{garage.url}/box")
        with pytest.raises(aiohttp.WSServerHandshakeError):
            await session.ws_connect(f"{garage.url}/other")


@pytest.fixture
def rsa_certificate(tmp_path):
    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=agent")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(1))
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "both.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + secret)
    return str(tmp_path / "both.pem")


async def test_a_charger_with_only_rsa_ciphers_is_named_and_can_be_let_in(garage, rsa_certificate):
    garage.file["ocpp"]["certificate"] = rsa_certificate
    await garage.start()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("AES128-GCM-SHA256")
    url = garage.url.replace("ws:", "wss:")
    for options, words in (({}, "make it dial wss://"), ({"url": url, "ssl": context}, "rsa_ciphers = true")):
        with pytest.raises(aiohttp.ClientError):
            await garage.dial(**options)
        await until(lambda words=words: words in garage.notices)
    garage.file["ocpp"]["exemptions"] = [HERE | {"rsa_ciphers": True}]
    garage.street.write(garage.agent.id)
    await until(lambda: "exemptions" in garage.agent.config.ocpp)
    line = await garage.dial(url=url, ssl=context)
    assert (await line.call("Heartbeat", {}))[0] == 3
    await until(lambda: not garage.notices)


async def test_each_faulty_handshake_is_named(garage):
    await garage.start()

    def request(path="/box", **changes):
        headers = HANDSHAKE | {key.replace("_", "-"): value for key, value in changes.items()}
        lines = [f"GET {path} HTTP/1.1", *(f"{key}: {value}" for key, value in headers.items() if value)]
        return "\r\n".join([*lines, "", ""]).encode()

    for sent, words in [
        (request("/bax"), "gives the id 'bax'"),
        (b"\x16\x03\x01\x00\x05hello", "make it dial ws://"),
        (request(Connection=None), "no Connection: Upgrade"),
        (request(Sec_WebSocket_Key="short"), "no Sec-WebSocket-Key"),
        (request(Sec_WebSocket_Version=None), "no Sec-WebSocket-Version"),
        (request(**{"Bad Name": "x"}), "its HTTP cannot be read"),
    ]:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(garage.url.rpartition(":")[2]))
        writer.write(sent)
        await reader.read()
        writer.close()
        await until(lambda words=words: words in garage.notices)


@pytest.mark.parametrize(
    ("exemption", "words"),
    [
        (HERE, "set one to true"),
        (HERE | {"address": "charger.local", "no_password": True}, "own IP address"),
        (HERE | {"charge_point": "bxo", "no_password": True}, "which no car has"),
    ],
)
async def test_a_mistake_in_an_exemption_is_named(garage, exemption, words):
    garage.file["ocpp"]["exemptions"] = [exemption]
    with pytest.raises(InputError, match=words):
        read_ocpp(read_agent_config(garage.street.write(garage.street.ids[0])))
