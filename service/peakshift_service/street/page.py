"""The data of the street's page, as an agent or the coordinator serves it."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from peakshift.allocation.signal import Outgoing, news, read_news
from peakshift.grid import TimeGrid
from peakshift.model.game import Checkpoint
from peakshift.negotiation.machine import COORDINATOR, Agreement, Machine
from peakshift.site.terms import Terms
from peakshift_service import wall_clock
from peakshift_service.extension import Extension
from peakshift_service.node import Node
from peakshift_service.street.diary import STREET, StreetDiary, stored_diary
from peakshift_service.street.figures import describe_street
from peakshift_service.street.presence import Departures, Presence
from peakshift_service.web import community_view as views

SAMPLE_S = 5.0
"""Between two looks at the street's meter, and at who is there."""
_MOST_FRAMES = 100
_MOST_NOTICES = 5


class StreetRoutes(Extension):
    """Serves `/community`, from which no single home's plan can be worked out, and keeps the street's diary.

    It shows only what any member knows: the totals that checks have proved, and the street's meter.
    """

    def __init__(self, node: Node[Any, Any], peers: Callable[[], Iterable[str]]) -> None:
        """`peers` are the homes that the node's file lists."""
        self._node = node
        self._peers = peers
        self._saver = node.storage.saver(STREET)
        self._diary = StreetDiary()
        self._agreed: tuple[TimeGrid, Agreement] | None = None
        self._presence: Presence | None = None
        self._coordinators_count: int | None = None
        """The homes that are connected to the coordinator, as it last told them."""

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [web.get("/community", self._get_community)]

    async def start(self) -> None:
        self._node.subscribe(self._note_agreement)
        self._node.spawn(self._count_homes())
        if self._node.config.community.calendar.rolling:
            self._diary = await asyncio.to_thread(stored_diary, self._node.storage.store)
            self._node.spawn(self._keep_diary())

    def connected(self, peer: str) -> None:
        if COORDINATOR in (peer, self._node.id):
            self._coordinators_count = None

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        if "present" in body and peer == COORDINATOR:
            size = self._node.config.community.rules.size
            self._coordinators_count = min(max(read_news(body, "present", int), 1), size)
        presence = self._presence
        if "departures" in body and presence and presence.hear(read_news(body, "departures", Departures)):
            self._tell("departures", presence.departures)

    async def _count_homes(self) -> None:
        node = self._node
        while True:
            await asyncio.sleep(SAMPLE_S)
            if node.id == COORDINATOR:
                count = self._present(node.machine) if node.machine else None
                if count and count != self._coordinators_count:
                    self._coordinators_count = count
                    self._tell("present", count)
            elif self._presence and self._presence.see(node.links.connected):
                self._tell("departures", self._presence.departures)

    def _tell(self, key: str, content: object) -> None:
        self._node.announce([Outgoing(news(key, content))])

    def _note_agreement(self) -> None:
        """It stays on show while the next negotiation runs."""
        machine, terms = self._node.machine, self._node.terms
        if machine and terms and machine.agreement and machine.state in ("converged", "not converged"):
            agreement = machine.agreement
            if self._presence is None or self._presence.departures.agreement != agreement.id:
                self._coordinators_count = None
                links = machine.status().links
                took_part = [name for name, link in links.items() if link.state in ("up", "suspect")]
                self._presence = Presence(self._node.id, agreement, set(took_part) - {COORDINATOR})
            self._agreed = terms.grid, agreement

    def _agreement(self, terms: Terms) -> Agreement | None:
        """The latest on this horizon, unless its total is one home's plan."""
        self._note_agreement()
        if self._agreed is None:
            return None
        grid, agreement = self._agreed
        return agreement if grid == terms.grid and agreement.homes > 1 else None

    async def _keep_diary(self) -> None:
        node = self._node
        while True:
            if terms := node.terms:
                limit = node.limit_view()
                street_kw = limit.street_kw if limit else None
                zone = node.config.community.calendar.zone
                days = self._diary.observe(
                    wall_clock.wall_s(), street_kw, terms, self._agreement(terms), zone
                )
                for day in days:
                    self._saver.save(partial(msgspec.json.encode, day), str(day.date))
            await asyncio.sleep(SAMPLE_S)

    async def _get_community(self, _request: web.Request) -> web.Response:
        node = self._node
        machine, terms = node.machine, node.terms
        if machine is None or terms is None:
            raise web.HTTPServiceUnavailable(text="there is no negotiation yet")
        status = machine.status()
        agreement = self._agreement(terms)
        members = self._members(machine)
        unplanned_kwh = agreement.unplanned_kwh if agreement else None
        street = describe_street(
            node.config.community.calendar,
            terms,
            agreement,
            node.limit_view(),
            self._diary,
            present=self._present(machine),
            now_s=wall_clock.wall_s(),
            peaks=node.peak_record(),
        )
        return views.respond(
            views.CommunityView(
                state=status.state,
                mode=status.mode,
                method=terms.rules.method,
                size=terms.rules.size,
                rounds=status.rounds,
                messages=status.messages,
                target_gap=terms.rules.gap,
                edges=views.edges(terms.grid),
                before_kw=None if unplanned_kwh is None else views.kilowatts(unplanned_kwh, terms.grid),
                frames=_frames(machine.checks, agreement, terms.grid),
                checks=views.gaps(machine.checks),
                members=members,
                notices=self._notices(machine),
                limit_kw=views.limits(terms),
                export_limit_kw=views.limits(terms, export=True),
                served_by=None if node.id == COORDINATOR else node.id,
                street=street,
            )
        )

    def _notices(self, machine: Machine) -> list[str]:
        # A home's own warnings may name its devices, and are on its own page.
        notices = list(machine.status().warnings[:_MOST_NOTICES]) if self._node.id == COORDINATOR else []
        if lost := self._node.storage.store.lost(STREET):
            notices.append(f"The past days leave out what cannot be read: {', '.join(lost[:_MOST_NOTICES])}.")
        counted = [check for check in machine.checks if check.homes]
        latest = counted[-1] if counted else machine.agreement
        if latest and latest.homes == 1:
            notices.append("Only one home takes part. The total would be its plan, so it is not shown.")
        return notices

    def _present(self, machine: Machine) -> int | None:
        if self._node.id == COORDINATOR:
            return sum(member.connected for member in self._members(machine))
        if self._coordinators_count and COORDINATOR in self._node.links.connected:
            return self._coordinators_count
        return self._presence.homes if self._presence and machine.state not in ("kept", "alone") else None

    def _members(self, machine: Machine) -> list[views.MemberView]:
        """The listed homes in their file's order, then any others that have been heard."""
        links = machine.status().links
        connected = set(self._node.links.connected)
        members = []
        for name in dict.fromkeys([*self._peers(), *sorted({*links, *connected} - {COORDINATOR})]):
            if name in links and links[name].state == "refused":
                state = "refused"
            else:
                state = "connected" if name in connected else "absent"
            members.append(views.MemberView(name, state, connected=state == "connected"))
        return members


def _frames(checks: list[Checkpoint], agreement: Agreement | None, grid: TimeGrid) -> list[views.Frame]:
    """Evenly spaced, and always with the last. A home's checks do not say how many plans they add up."""
    # Where homes came or went, the difference between two totals could give away one plan.
    totals = [(check.round, check.load_kwh) for check in checks if check.homes == checks[-1].homes > 1]
    if agreement and not totals:
        totals = [(agreement.rounds, agreement.load_kwh)]
    stride = len(totals) // _MOST_FRAMES + 1
    shown = totals[:-1:stride] + totals[-1:]
    return [views.Frame(float(number), views.kilowatts(load_kwh, grid)) for number, load_kwh in shown]
