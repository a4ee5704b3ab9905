"""One child process: starting it, reading its reports, and restarting it when it dies."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.logs import printable
from peakshift_tools.swarm.layout import MemberFile
from peakshift_tools.swarm.reports import MemberReport, receive

MOST_KILLS = 20
MOST_FAILURES = 2
"""A process that ends by itself will most likely do so again, unlike one that was killed from outside."""

_LOG_LINES = 12


class Child:
    """One operating-system process, which runs some homes or the coordinator.

    It owns the process, its pipes and its log. The members start only after `release`, and again after each
    restart. The process never outlives `supervise`, however that ends.
    """

    def __init__(self, placements: list[MemberFile], options: list[str]) -> None:
        self.placements = placements
        self.enabled = {placement.id for placement in placements}
        """The members that the user has not stopped."""
        self.ready = False
        self.silent_s = 0.0
        self.log: Path = placements[0].file.with_name("log.txt")
        self._options = options
        self._process: asyncio.subprocess.Process | None = None
        self._released = False
        self._enabled_changed = asyncio.Event()

    @property
    def name(self) -> str:
        first = self.placements[0].id
        others = len(self.placements) - 1
        if first == COORDINATOR:
            return "the coordinator"
        return f"home {first!r}" + (f" and {others} more" if others else "")

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.returncode is None

    async def supervise(self, on_report: Callable[[MemberReport], None], say: Callable[[str], None]) -> str:
        """Keep the process running. Returns why that is no use any more."""
        kills = failures = 0
        while True:
            while not self.enabled:
                self._enabled_changed.clear()
                await self._enabled_changed.wait()
            try:
                status = await self._run(on_report)
            except OSError as error:
                return f"{self.name} cannot be started ({error.strerror}); try a larger --homes-per-process"
            if status == 0:  # it had stopped its last member, as ordered
                continue
            if status < 0:
                kills += 1
                how = f"was ended by {_signal_name(-status)}"
            else:
                failures += 1
                how = f"exited with status {status}"
            if kills > MOST_KILLS or failures > MOST_FAILURES:
                restarts = kills + failures - 1
                return f"{self.name} {how} after {restarts} restarts. Its log ends:\n{self._log_tail()}"
            say(
                f"{self.name} {how}; restarting it"
                + (f". Its log ends:\n{self._log_tail(1)}" if status > 0 else "")
            )

    def release(self) -> None:
        """Let the members start, now and after each restart."""
        self._released = True
        self._send_command("start", self.enabled)

    def set_running(self, member: str, running: bool) -> None:
        if running != (member in self.enabled):
            self.enabled ^= {member}
            self._enabled_changed.set()
            self._send_command("start" if running else "stop", {member})

    def kill(self) -> None:
        if self._process is not None and self._process.returncode is None:
            # Process.kill would also reap it, behind the back of asyncio's own watcher.
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)

    async def _run(self, on_report: Callable[[MemberReport], None]) -> int:
        self._process = process = await self._spawn()
        assert process.stdout is not None
        self.silent_s = 0.0
        try:
            while (reports := await receive(process.stdout)) is not None:
                self.silent_s = 0.0
                if not self.ready:
                    self.ready = True
                    self._send_command("start", self.enabled)
                for report in reports:
                    on_report(report)
            return await process.wait()
        finally:
            self.ready = False
            self.kill()  # an agent's files are safe from this at any moment
            await process.communicate(b"")
            assert process.stdin is not None
            process.stdin.close()

    async def _spawn(self) -> asyncio.subprocess.Process:
        role = "coordinator" if self.placements[0].id == COORDINATOR else "agent"
        places = [
            f"{placement.listener.fileno() if placement.listener else 'none'}:{placement.file}"
            for placement in self.placements
        ]
        with self.log.open("ab") as log:
            return await asyncio.create_subprocess_exec(
                # -P keeps a stray numpy.py in the user's folder from being imported.
                *(sys.executable, "-P", "-m", "peakshift_tools.swarm.worker", *self._options, role, *places),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
                pass_fds=[placement.listener.fileno() for placement in self.placements if placement.listener],
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
                process_group=0,  # Ctrl-C is for the launcher, which would take their ends for crashes
            )

    def _send_command(self, verb: str, members: set[str]) -> None:
        if self.ready and self._released and self._process is not None and self._process.stdin is not None:
            lines = (
                f"{verb} {index}\n"
                for index, placement in enumerate(self.placements)
                if placement.id in members
            )
            self._process.stdin.write("".join(lines).encode())

    def _log_tail(self, count: int = _LOG_LINES) -> str:
        try:
            lines = self.log.read_text(errors="replace").splitlines()[-count:]
        except OSError as error:
            lines = [f"(it cannot be read: {error.strerror})"]
        return "\n".join(f"  {printable(line)}" for line in lines or ["(it is empty)"])


def _signal_name(number: int) -> str:
    return signal.Signals(number).name if number in list(signal.Signals) else f"signal {number}"
