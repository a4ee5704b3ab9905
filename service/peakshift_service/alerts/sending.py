"""Sends messages through Apprise, in a process of its own.

Apprise and its plugins would add tens of MiB to a service for good, and they block. A child gives the
memory back, can be ended when a server hangs, and has no way to write an address into the service's log.
"""

import asyncio
import json
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from peakshift.errors import InputError
from peakshift_service.configuration.alerts import AlertAddress, unknown_address

TIMEOUT_S = 45.0
MOST_AT_ONCE = 16
"""Each takes a thread, and the systemd units allow 64."""

_CHILD = Path(__file__).with_name("apprise_child.py")


class AlertMessage(NamedTuple):
    """With no title, the address is checked and nothing is sent."""

    address: AlertAddress
    title: str = ""
    body: str = ""
    kind: Literal["info", "success", "warning"] = "info"


async def send(messages: Sequence[AlertMessage], done: Callable[[int, InputError | None], None]) -> None:
    """All side by side. `done` gets each one's index and any failure, without waiting for the others."""
    waiting = dict(enumerate(messages))
    question = json.dumps([TIMEOUT_S, [[each.address.url, *each[1:]] for each in messages]])
    with suppress(OSError):  # a timeout is one too
        pipe = asyncio.subprocess.PIPE
        # The addresses go by the pipe, since any user can read a process's arguments.
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", _CHILD, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL
        )
        assert child.stdin is not None and child.stdout is not None
        try:
            async with asyncio.timeout(TIMEOUT_S):
                child.stdin.write(question.encode())
                child.stdin.close()
                async for line in child.stdout:
                    index, outcome = line.decode().split()
                    done(int(index), _failure(waiting.pop(int(index)).address, outcome))
                await child.wait()
        finally:
            with suppress(ProcessLookupError):
                child.kill()
            await child.wait()
    for number, message in waiting.items():
        done(number, _failure(message.address, "silent"))


def _failure(address: AlertAddress, outcome: str) -> InputError | None:
    if outcome == "ok":
        return None
    if outcome == "unknown":
        return unknown_address(address.place)
    problem = "did not take the message" if outcome == "failed" else f"gave no answer in {TIMEOUT_S:g} s"
    fix = "check the address and the network, and try it with `peakshift doctor --test-alerts`"
    return InputError(address.place, problem, fix)
