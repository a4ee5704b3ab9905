"""Runs an `AlertPolicy` on a member's clock and disk, and calls its heartbeat."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import msgspec

from peakshift.errors import InputError
from peakshift_service.alerts import sending
from peakshift_service.alerts.conditions import member_conditions
from peakshift_service.alerts.policy import AlertCondition, AlertLetter, AlertPolicy, Told
from peakshift_service.alerts.sending import AlertMessage
from peakshift_service.configuration.alerts import AlertAddress, AlertSettings
from peakshift_service.extension import Extension
from peakshift_service.fetching import Fetcher, FetchError
from peakshift_service.links.tls import member_label
from peakshift_service.node import Node
from peakshift_service.store.records import Kind

LOOK_S = 10.0
HEARTBEAT_S = 120.0

ALERTS = Kind("alerts", "the alerts that were sent", msgspec.json.Decoder(Told).decode)


class Alerter(Extension):
    """Looks, sends and beats in three tasks, so that a server that hangs delays only other sending."""

    def __init__(self, node: Node[Any, Any], more: Callable[[], Iterable[AlertCondition]] = tuple) -> None:
        """`more` gives the conditions that only this kind of member has."""
        self._node = node
        self._more = more
        self._saver = node.storage.saver(ALERTS)
        self._policy = AlertPolicy(node.storage.store.read(ALERTS) or {}, time.monotonic())
        self._settings = AlertSettings()
        self._addresses: dict[str, AlertAddress] = {}
        self._unchecked: set[str] = set()
        self._looked = asyncio.Event()
        self._beat_now = asyncio.Event()

    async def start(self) -> None:
        self.reconfigure()
        for work in (self._look, self._send, self._beat):
            self._node.spawn(work())

    def reconfigure(self) -> None:
        before, self._settings = self._settings, self._node.config.alerts or AlertSettings()
        addresses = {each.id: each for each in self._settings.addresses}
        for gone in self._addresses.keys() - addresses.keys():
            self._node.warn(f"alerts {gone}", None)
        self._unchecked |= addresses.keys() - self._addresses.keys()
        self._addresses = addresses
        if self._settings.heartbeat_url != before.heartbeat_url:
            self._beat_now.set()

    async def _look(self) -> None:
        while True:
            if self._addresses:
                self._policy.observe([*member_conditions(self._node), *self._more()], time.monotonic())
                self._looked.set()
            await asyncio.sleep(LOOK_S)

    async def _send(self) -> None:
        while True:
            await self._looked.wait()
            self._looked.clear()
            await self._check_new_addresses()
            people = {key: each.person for key, each in self._addresses.items()}
            if letters := self._policy.letters(people, time.monotonic())[: sending.MOST_AT_ONCE]:
                await self._post(letters)

    async def _check_new_addresses(self) -> None:
        """A slip in an address should show now, and not when an alert is lost."""
        new = [each for key, each in self._addresses.items() if key in self._unchecked]
        self._unchecked.clear()
        if new:
            await sending.send([AlertMessage(each) for each in new], lambda i, why: self._note(new[i], why))

    async def _post(self, letters: list[AlertLetter]) -> None:
        sender = member_label(self._node.id)
        messages = [_worded(each, self._addresses[each.address], sender) for each in letters]

        def done(index: int, failure: InputError | None) -> None:
            self._note(messages[index].address, failure)
            if failure:
                self._policy.failed(letters[index], time.monotonic())
            else:
                self._policy.delivered(letters[index])
                self._saver.save(lambda: msgspec.json.encode(self._policy.told))
                self._node.log.info("sent an alert by %s", messages[index].address.place)

        await sending.send(messages, done)

    def _note(self, address: AlertAddress, failure: InputError | None) -> None:
        if address.id in self._addresses:
            warning = f"alerts cannot be sent. {failure}" if failure else None
            self._node.warn(f"alerts {address.id}", warning)

    async def _beat(self) -> None:
        fetcher = Fetcher("the heartbeat", "heartbeat_url in [alerts]")
        while True:
            self._beat_now.clear()
            warning = None
            try:
                if url := self._settings.heartbeat_url:
                    await fetcher.get(url)
            except FetchError as error:
                if not 200 <= (error.status or 0) < 300:  # its `where` would name the host
                    warning = f"the heartbeat is not taken: {error.problem}; {error.fix}"
            self._node.warn("heartbeat", warning)
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await self._beat_now.wait()


def _worded(letter: AlertLetter, address: AlertAddress, sender: str) -> AlertMessage:
    titles = [*(each.title for each in letter.begun), *(f"Over: {each.title}" for each in letter.ended)]
    more = f" (and {len(titles) - 1} more)" if len(titles) > 1 else ""
    lines = [
        *(f"{each.title}. {each.advice}" for each in letter.begun),
        *(f"This no longer applies: {each.title}." for each in letter.ended),
        f"From Peakshift at {sender}.",
    ]
    return AlertMessage(
        address, titles[0] + more, "\n\n".join(lines), "warning" if letter.begun else "success"
    )
