"""Inside a child: running ordinary agents, or the coordinator, and telling the launcher how they fare."""

import argparse
import asyncio
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, BinaryIO, NamedTuple

from peakshift.errors import InputError
from peakshift.model.game import Checkpoint
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement, State
from peakshift.negotiation.negotiator import Negotiator
from peakshift.vectors import Vector
from peakshift_service import logs
from peakshift_service.node import Node
from peakshift_tools.exit_status import BAD_INPUT
from peakshift_tools.swarm.reports import MemberReport, encode

_REPORT_S = 0.5
_BATCH_S = 0.02
_EVERY_ROUND_UNTIL = 40


class _Snapshot(NamedTuple):
    """What a report is made from, kept to tell whether there is news."""

    plan: Plan | None
    last_check: Checkpoint | None
    state: State
    agreement: Agreement | None
    rounds: int


class _Member:
    """An agent or the coordinator in this process, which can be stopped and started again on the same port.

    Each start uses a fresh node, built from the member's file. A report holds only what has changed since the
    one before.
    """

    def __init__(self, place: str, args: argparse.Namespace) -> None:
        descriptor, _, file = place.partition(":")
        self._listener = None if descriptor == "none" else socket.socket(fileno=int(descriptor))
        self._file = Path(file)
        self._args = args
        self._drafts: list[tuple[int, Vector]] = []
        self.node: Node[Any, Any] | None = None
        self._unstarted = self._build()

    def _build(self) -> Node[Any, Any]:
        listener = self._listener and self._listener.dup()  # a node closes its socket when it stops
        if self._args.role == "coordinator":
            from peakshift_coordinator.config import read_coordinator_config
            from peakshift_coordinator.coordinator import Coordinator

            return Coordinator(read_coordinator_config(self._file), link_socket=listener)
        from peakshift_agent.agent import Agent
        from peakshift_agent.config import read_agent_config

        on_step = self._note_draft if self._args.trace else None
        return Agent(read_agent_config(self._file), link_socket=listener, on_step=on_step)

    async def start(self, changed: asyncio.Event) -> None:
        self._reported: _Snapshot | None = None
        self._messages = 0
        self._unstarted.subscribe(changed.set)
        await self._unstarted.start()
        self.node = self._unstarted

    async def stop(self) -> None:
        if (node := self.node) is not None:
            self.node = None
            await node.stop()
            self._unstarted = self._build()

    def _note_draft(self, net_kwh: Vector) -> None:
        if self.node is not None and self.node.machine is not None:
            rounds = self.node.machine.status().rounds
            # Later rounds change little, so they are thinned to eight for each doubling.
            if rounds <= _EVERY_ROUND_UNTIL or rounds % (1 << (rounds.bit_length() - 4)) == 0:
                self._drafts.append((rounds, net_kwh.copy()))

    def report(self, *, with_checks: bool) -> MemberReport | None:
        if self.node is None or (machine := self.node.machine) is None:
            return None
        status = machine.status()
        checks = machine.checks
        plan = machine.plan if isinstance(machine, Negotiator) else None
        before = self._reported
        now = _Snapshot(plan, checks[-1] if checks else None, status.state, machine.agreement, status.rounds)
        self._reported = now
        if now == before and status.messages == self._messages:
            return None
        plan_changed = before is None or plan is not before.plan
        checks_changed = now.last_check is not (before.last_check if before else None)
        report = MemberReport(
            member=self.node.id,
            state=status.state,
            rounds=status.rounds,
            messages=max(0, status.messages - self._messages),
            agreement=machine.agreement,
            plan=plan if plan_changed else None,
            checks=tuple(checks) if with_checks and checks_changed else None,
            drafts=self._drafts,
        )
        self._messages = status.messages
        self._drafts = []
        return report


def host(args: argparse.Namespace, orders: SimpleQueue[str], reports: BinaryIO) -> None:
    logs.configure()
    try:
        asyncio.run(_serve([_Member(place, args) for place in args.members], orders, reports))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(BAD_INPUT)


async def _serve(members: list[_Member], orders: SimpleQueue[str], reports: BinaryIO) -> None:
    """Until the last running member has been ordered to stop."""
    loop = asyncio.get_running_loop()
    changed = asyncio.Event()
    pending: list[str] = []

    def relay() -> None:
        while True:
            pending.append(orders.get())
            loop.call_soon_threadsafe(changed.set)

    threading.Thread(target=relay, daemon=True).start()
    # Buffered, so that a launcher that is slow to read never holds up a negotiation.
    pipe, _ = await loop.connect_write_pipe(asyncio.Protocol, reports)
    while True:
        changed.clear()
        while pending:
            verb, index = pending.pop(0).split()
            if verb == "start":
                await members[int(index)].start(changed)
            else:
                await members[int(index)].stop()
                if not any(member.node for member in members):
                    return
        running = [member for member in members if member.node is not None]
        if any(member.node and member.node.failure for member in running):
            sys.stderr.flush()
            os._exit(1)  # the node has logged why, and must not take an orderly leave on broken state
        if not pipe.get_write_buffer_size():
            news = (member.report(with_checks=member is running[0]) for member in running)
            pipe.write(encode(list(filter(None, news))))
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPORT_S):
                await changed.wait()
        await asyncio.sleep(_BATCH_S + len(running) / 1000)
