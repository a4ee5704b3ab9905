"""Handing the street's update to a member, and asking who has it. The organiser needs no home's token."""

import asyncio
import ssl
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cryptography import x509

from peakshift.errors import InputError, PeerError, shown
from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.configuration.tables import LINK_PORT
from peakshift_service.links.addresses import Address, parse_address
from peakshift_service.links.tls import FILE_NAMES, base_context, member_label
from peakshift_service.updates.relay import UpdateStatus, has_bit
from peakshift_service.updates.signed import UPDATE_FILE, Update, read_verified, update_name
from peakshift_service.updates.sync import sync
from peakshift_tools.deployment.members import optional_address
from peakshift_tools.deployment.record import Deployment
from peakshift_tools.deployment.signing import sign_update
from peakshift_tools.membership.authority import PEM, key_pem, new_key
from peakshift_tools.membership.register import Register, exclusive, read_register
from peakshift_tools.number_text import first_few

_AT_ONCE = 8
_PATIENCE_S = 1.0
"""How long the slower members of a batch are waited for, once one has answered."""
_POLL_S = 0.5
_MOST_NAMES = 10


@dataclass(frozen=True)
class UpdateSpread:
    """Who has an update, as far as the members that were asked know."""

    update: Update
    answers: list[UpdateStatus]

    def state(self, name: str) -> str:
        place = self.update.members.index(name)
        if any(has_bit(news.taken, place) for news in self.answers):
            return "has it"
        return "cannot use it" if any(has_bit(news.stuck, place) for news in self.answers) else "not yet"

    def having(self, state: str) -> list[str]:
        return [name for name in self.update.members if self.state(name) == state]

    @property
    def is_complete(self) -> bool:
        return len(self.having("has it")) == len(self.update.members)

    def summary(self) -> list[str]:
        count = f"{len(self.having('has it'))} of {len(self.update.members)}"
        lines = [f"{count} members have {update_name(self.update.serial)}."]
        if waiting := self.having("not yet"):
            lines.append(f"Not yet: {_names(waiting)}. Each gets it from its neighbours once it is online.")
        if stuck := self.having("cannot use it"):
            lines.append(f"Cannot use all of it: {_names(stuck)}. The warnings in its status say why.")
        return lines


class UpdateSender:
    """Syncs one update with members, under a certificate that is made for the occasion and opens no link."""

    def __init__(self, register: Register, update: Update, data: bytes) -> None:
        self._register = register
        self._update = update
        self._data = data
        self._context = _client_context(register)

    def send(self, places: dict[str, Address], wait_s: float) -> UpdateSpread:
        """Hand it to the first of `places` that answer, and wait for all to have it. Raises `InputError`."""
        return asyncio.run(self._follow(places, self._data, wait_s))

    def ask(self, places: dict[str, Address], wait_s: float) -> UpdateSpread:
        return asyncio.run(self._follow(places, b"", wait_s))

    async def _follow(self, places: dict[str, Address], data: bytes, wait_s: float) -> UpdateSpread:
        problems: dict[str, str] = {}
        answers: dict[str, UpdateStatus | None] = {}
        labels = list(places)
        for first in range(0, len(labels), _AT_ONCE):
            batch = {label: places[label] for label in labels[first : first + _AT_ONCE]}
            if answers := await self._sync_all(batch, data, problems):
                break
        else:
            reasons = "; ".join(f"{label}: {problem}" for label, problem in list(problems.items())[:3])
            root = self._register.root
            raise InputError(
                str(root / UPDATE_FILE),
                f"{'reached no member' if data else 'cannot be traced'} ({reasons})",
                f"try `peakshift community {'send' if data else 'status'} {root}` later or with --to, "
                "or copy the file into any member's folder",
            )
        deadline = time.monotonic() + wait_s
        while True:
            spread = UpdateSpread(self._update, [news for news in answers.values() if news])
            if spread.is_complete or time.monotonic() >= deadline:
                return spread
            await asyncio.sleep(_POLL_S)
            answers |= await self._sync_all({label: places[label] for label in answers}, b"", problems)

    async def _sync_all(
        self, places: dict[str, Address], data: bytes, problems: dict[str, str]
    ) -> dict[str, UpdateStatus | None]:
        """By label, the news of those that answer; None from one that lacks this update."""
        own = UpdateStatus(self._update.serial, len(self._data))
        answers: dict[str, UpdateStatus | None] = {}

        async def call(label: str, answered: Callable[[], None]) -> None:
            try:
                answer = await sync(places[label], self._context, own, data)
            except PeerError as error:
                problems[label] = str(error)
                return
            if answer.serial > own.serial:
                problems[label] = f"it holds a newer one, {update_name(answer.serial)}"
            elif data and answer.serial < own.serial:
                problems[label] = f"it refuses the update: {shown(answer.refusal, 120)}"
            else:
                answers[label] = answer.news if answer.serial == own.serial else None
                answered()

        await _call_all(places, call)
        return answers


def send_update(
    register: Register, deployment: Deployment | None, to: str | None, wait_s: float
) -> list[str]:
    """Gives the report. A folder from a backup first learns whom the street has revoked since."""
    places = sync_addresses(register, deployment, to)
    revoked = asyncio.run(_revoked_in_street(register, places))
    with exclusive(register.root):
        register = read_register(register.root)
        enrolled, lines = register.enrolled, []
        if unknown := revoked.keys() - register.revoked.keys():
            register.revoked |= {serial: revoked[serial] for serial in unknown}
            register.save()
            lines.append("This folder was older than the street, and now has its later revocations.")
        if gone := [name for name in enrolled if not register.is_enrolled(name)]:
            lines.append(f"Revoked meanwhile: {_names(gone)}. Enrol again those who still belong.")
        sender = UpdateSender(register, *sign_update(register, deployment))
    return lines + sender.send(places, wait_s).summary()


async def _revoked_in_street(register: Register, places: dict[str, Address]) -> dict[int, datetime]:
    """By the signed updates of the first members that answer."""
    context, authority = _client_context(register), register.authority.certificate.public_bytes(PEM)
    found: dict[int, datetime] = {}

    async def call(label: str, answered: Callable[[], None]) -> None:
        with suppress(PeerError, InputError, ValueError):
            data = (await sync(places[label], context, None)).update
            if data is not None:
                listed = x509.load_pem_x509_crl(read_verified(data, authority, label).revoked)
                found.update({entry.serial_number: entry.revocation_date_utc for entry in listed})
            answered()

    labels = list(places)
    for first in range(0, len(labels), _AT_ONCE):
        if await _call_all(labels[first : first + _AT_ONCE], call):
            break
    return found


async def _call_all(
    labels: Iterable[str], call: Callable[[str, Callable[[], None]], Coroutine[object, object, None]]
) -> bool:
    """Each call is handed a function by which to say that its member has answered. Says whether any has."""

    def answered() -> None:
        if not patience.expired():
            patience.reschedule(asyncio.get_running_loop().time() + _PATIENCE_S)

    with suppress(TimeoutError):
        async with asyncio.timeout(None) as patience, asyncio.TaskGroup() as calls:
            for label in labels:
                calls.create_task(call(label, answered))
    return patience.when() is not None


def sync_addresses(register: Register, deployment: Deployment | None, to: str | None) -> dict[str, Address]:
    """By a label for messages, where members can be reached. `to` is a home's id, or an address."""
    sites = deployment.sites if deployment else {}
    # Containers' names mean nothing outside their own network.
    reachable = deployment is not None and deployment.target in ("hosts", "local")
    known = {
        name: parse_address(sites[name].address)
        for name in sorted(register.enrolled, key=lambda name: name != COORDINATOR)
        if reachable and name in sites and sites[name].address
    }
    if to is None:
        if not known:
            raise InputError(str(register.root), "knows no member's address", "give one with --to HOST:PORT")
        return {member_label(name): address for name, address in known.items()}
    name = COORDINATOR if to == "coordinator" and to not in register.members else to
    if name in known:
        return {member_label(name): known[name]}
    if name in register.members:
        raise InputError("--to", f"is {member_label(name)}, which cannot be dialled", "name another member")
    address = optional_address(Fields({"--to": to}, "command line"), "--to", LINK_PORT)
    if address is None:
        raise InputError("--to", "is empty", "give a home's id, or HOST:PORT")
    return {str(address): address}


def _client_context(register: Register) -> ssl.SSLContext:
    key = new_key()
    context = base_context()
    context.load_verify_locations(cadata=register.authority.certificate.public_bytes(PEM).decode())
    with tempfile.TemporaryDirectory() as folder:  # `ssl` reads keys and revocation lists only from files
        own = Path(folder, "client.pem")
        own.write_bytes(key_pem(key) + register.authority.certify_client(key.public_key()).public_bytes(PEM))
        context.load_cert_chain(own)
        revoked = Path(folder, FILE_NAMES["revoked"])
        revoked.write_bytes(register.authority.revocation_list(register.revoked))
        context.load_verify_locations(revoked)
    return context


def _names(names: list[str]) -> str:
    return first_few([member_label(name) for name in names], _MOST_NAMES)
