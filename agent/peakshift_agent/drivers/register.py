"""Whose each card, bay and link is: what the file lists, and what the owner has given out on the page."""

import asyncio
import hashlib
import secrets
from collections.abc import Callable, Sequence

import msgspec
from aiohttp import web
from msgspec.structs import replace

from peakshift.errors import InputError, shown
from peakshift_agent.driver_list import MOST_CARD_CHARS, ListedDriver, card_key, holder_of
from peakshift_agent.drivers.stored import GRANTS, REFUSED_CARDS, DriverGrants, RefusedCard
from peakshift_agent.node import HomeNode
from peakshift_service import wall_clock

MOST_REFUSED = 20


class DriverRegister:
    """The file outranks the page. A change is on disk before it is in force."""

    def __init__(self, node: HomeNode) -> None:
        self._node = node
        node.storage.saver(GRANTS)
        self._refused_file = node.storage.saver(REFUSED_CARDS)
        self._changing = asyncio.Lock()
        self.grants = node.storage.store.read(GRANTS) or DriverGrants()
        self._refused = node.storage.store.read(REFUSED_CARDS) or []
        self.reconfigure()

    def reconfigure(self) -> None:
        self.drivers: dict[str, ListedDriver] = {each.name: each for each in self._node.config.drivers}
        self.listed_cards = {card: each.name for each in self.drivers.values() for card in each.cards}
        self._bays = {device: each.name for each in self.drivers.values() for device in each.devices}
        self._warn()

    async def forget_former_drivers(self) -> None:
        """Or a later driver of the same name would inherit a card and a link."""
        if {*self.grants.cards.values(), *self.grants.link_hashes} - self.drivers.keys():
            try:
                await self._change(lambda grants: grants)
            except web.HTTPInsufficientStorage as error:
                self._node.log.warning("%s", error.text)

    @property
    def is_in_use(self) -> bool:
        return bool(self.drivers)

    @property
    def refused(self) -> list[RefusedCard]:
        """Those that nobody has been given since, the latest first."""
        return [each for each in self._refused if self.is_in_use and not self.holder(each.card)]

    def bays_of(self, driver: str) -> list[str]:
        return [device for device, name in self._bays.items() if name == driver]

    def holder(self, card: str) -> str | None:
        name = holder_of(card, self.grants.cards | self.listed_cards)
        return name if name in self.drivers else None

    def driver_of(self, card: str, device: str) -> str | None:
        """Whose a charge is."""
        return self.holder(card) if card_key(card) else self._bays.get(device)

    def note_refused(self, card: str, devices: Sequence[str]) -> None:
        if 0 < len(key := card_key(card)) <= MOST_CARD_CHARS and key.isprintable():
            others = [each for each in self.refused if each.card != key]
            latest = RefusedCard(key, ", ".join(devices), wall_clock.wall_s())
            self._set_refused([latest, *others][:MOST_REFUSED])

    def identify(self, token: str) -> str | None:
        digest = _digest(token)
        named = (name for name, own in self.grants.link_hashes.items() if secrets.compare_digest(own, digest))
        return next((name for name in named if name in self.drivers), None)

    async def issue_token(self, driver: str) -> str:
        """Her earlier one ends."""
        token = secrets.token_urlsafe(24)
        await self._change(lambda old: replace(old, link_hashes=old.link_hashes | {driver: _digest(token)}))
        return token

    async def give_card(self, card: str, driver: str | None) -> None:
        """To nobody takes it back. Raises `InputError`."""
        if listed := self.listed_cards.get(card):
            problem = f"is {shown(card)}, which the file gives to {shown(listed)}"
            raise InputError("request: card", problem, f"change it in {self._node.config.path.name}")
        await self._change(lambda old: replace(old, cards=old.cards | {card: driver or ""}))
        self._set_refused([each for each in self._refused if each.card != card])

    def _set_refused(self, refused: list[RefusedCard]) -> None:
        self._refused = refused
        self._refused_file.save(lambda: msgspec.json.encode(refused))
        self._warn()

    def _warn(self) -> None:
        cards = ", ".join(shown(each.card) for each in self.refused)
        text = (
            f"unknown cards were refused: {cards}; give each to its driver on the page, or dismiss it there"
        )
        self._node.warn("unknown cards", text if cards else None)

    async def _change(self, change: Callable[[DriverGrants], DriverGrants]) -> None:
        async def save() -> None:
            async with self._changing:
                new, store = change(self.grants), self._node.storage.store
                new = DriverGrants(
                    {card: name for card, name in new.cards.items() if name in self.drivers},
                    {name: digest for name, digest in new.link_hashes.items() if name in self.drivers},
                )
                try:
                    await asyncio.to_thread(store.write, GRANTS, msgspec.json.encode(new))
                except OSError as error:
                    text = f"Nothing has changed: it cannot be saved in {store.folder} ({error.strerror})."
                    raise web.HTTPInsufficientStorage(text=text) from None
                self.grants = new

        await asyncio.shield(save())  # or a browser that leaves could part the disk from what is in force


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
