"""A real Mosquitto on loopback, and a client that stands where Home Assistant would."""

import asyncio
import getpass
import json
import os
import shutil
import signal
import subprocess
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta

import aiomqtt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from peakshift_tools.membership.authority import key_pem, new_key
from tests.helpers.street_harness import PATIENCE_S, reserve_port, until

OTHER_VERSION = b"\x20\x02\x00\x01"
"""The CONNACK with which MQTT 3.1.1 refuses a protocol level."""


def find_program(name):
    program = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    return program or pytest.skip(f"{name} is not installed")


class Mosquitto:
    """`port` is open to anyone. `add_listener` gives further ports, with rules of their own."""

    def __init__(self, folder):
        self._program, self.folder = find_program("mosquitto"), folder
        folder.mkdir()
        self._process, self._holders, self._watchers = None, [], []
        # Started by root it would become a user who may not read the test's folder.
        self._lines = [f"user {getpass.getuser()}", "per_listener_settings true", "set_tcp_nodelay true"]
        self.port = self.add_listener("allow_anonymous true")

    def configure(self, line):
        self._lines.insert(2, line)

    async def add_old_listener(self, refusal=OTHER_VERSION):
        """A port that passes on only MQTT 3.1.1."""

        async def copy(reader, writer):
            with closing(writer), suppress(ConnectionError):
                while data := await reader.read(1 << 16):
                    writer.write(data)

        async def serve(reader, writer):
            with closing(writer):
                first = await reader.read(1 << 16)
                if b"MQTT\x04" not in first:
                    writer.write(refusal)
                    return
                answers, onward = await asyncio.open_connection("127.0.0.1", self.port)
                onward.write(first)
                await asyncio.gather(copy(reader, onward), copy(answers, writer))

        self._holders.append(server := await asyncio.start_server(serve, "127.0.0.1", 0))
        return server.sockets[0].getsockname()[1]

    def add_listener(self, *lines):
        self._holders.append(reserve_port())
        port = self._holders[-1].getsockname()[1]
        self._lines += [f"listener {port} 127.0.0.1", *lines]
        return port

    def add_login_listener(self, username, password):
        path = self.folder / "passwords"
        path.write_text(f"{username}:{password}\n", encoding="utf-8")
        subprocess.run([find_program("mosquitto_passwd"), "-U", path], check=True, capture_output=True)
        return self.add_listener("allow_anonymous false", f"password_file {path}")

    def add_restricted_listener(self, *rules):
        path = self.folder / f"access-{len(self._holders)}"
        path.write_text("".join(f"topic {rule}\n" for rule in rules), encoding="utf-8")
        return self.add_listener("allow_anonymous true", f"acl_file {path}")

    def add_tls_listener(self, authority, *lines, host="localhost"):
        key, now = new_key(), datetime.now(UTC)
        certificate = (
            x509.CertificateBuilder()
            .subject_name(x509.Name.from_rfc4514_string("CN=broker"))
            .issuer_name(authority.certificate.subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(1))
            .not_valid_after(now + timedelta(1))
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key()), False
            )
            .sign(authority.key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        files = {
            "cafile": authority.certificate.public_bytes(pem),
            "certfile": certificate.public_bytes(pem),
            "keyfile": key_pem(key),
        }
        for name, data in files.items():
            (path := self.folder / f"{name}-{len(self._holders)}.pem").write_bytes(data)
            lines += (f"{name} {path}",)
        return self.add_listener("allow_anonymous true", *lines)

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    async def start(self):
        (self.folder / "mosquitto.conf").write_text("\n".join(self._lines) + "\n")
        with (self.folder / "log").open("wb") as log:
            command = [self._program, "-c", self.folder / "mosquitto.conf"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        await until(lambda: " running" in self.log or self._process.poll() is not None)
        assert self._process.poll() is None, self.log
        return self

    def kill(self):
        """As a power cut would: it sends no last will, and forgets what it retained."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def freeze(self):
        """Its sockets stay open and the kernel still accepts more, but nothing is answered."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    async def watch(self):
        watcher = Watcher(self.port)
        self._watchers.append(watcher)
        async with asyncio.timeout(PATIENCE_S):
            await watcher.ready.wait()
        return watcher

    async def close(self):
        self.kill()
        async with asyncio.timeout(PATIENCE_S):
            await asyncio.gather(*(watcher.task for watcher in self._watchers))
        for holder in self._holders:
            holder.close()


class Watcher:
    """Hears every topic until the broker dies."""

    def __init__(self, port):
        self.heard, self.ready = [], asyncio.Event()
        self._client = aiomqtt.Client("127.0.0.1", port, timeout=PATIENCE_S)
        self.task = asyncio.create_task(self._listen())

    async def _listen(self):
        with suppress(aiomqtt.MqttError):
            async with self._client:
                await self._client.subscribe("#")
                self.ready.set()
                async for message in self._client.messages:
                    self.heard.append(message)

    async def send(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        await self._client.publish(topic, payload, qos=1, retain=retain)

    def all(self, topic):
        return [message.payload for message in self.heard if message.topic.value == topic]

    async def next_json(self, topic, condition=lambda document: True):
        """The newest document on a topic, once it meets the condition."""

        def newest():
            documents = [json.loads(payload) for payload in self.all(topic)[-1:]]
            return documents if documents and condition(documents[0]) else None

        return (await until(newest))[0]

    async def hear(self, topic, payload):
        await until(lambda: self.all(topic)[-1:] == [payload])
