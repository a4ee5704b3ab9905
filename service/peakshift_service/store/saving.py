"""A running member's use of its store: writing seldom and off the event loop, and checking it each day."""

import asyncio
import errno
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from peakshift.errors import InputError
from peakshift_service.store.records import CURRENT, DAMAGED, MEMBER, Kind, RecordStore, locked

BURST_SAVES = 10
SAVE_INTERVAL_S = 60.0
"""After a burst, each kind is saved at most once in this time, which spares an SD card."""
LAZY_SAVE_S = 900.0
RETRY_S = 30.0
CHECK_INTERVAL_S = 86400.0
LEAST_FREE_BYTES = 20 << 20
"""With less, a disk counts as full."""

_MOST_NAMED = 5


class Storage:
    """Holds a state folder for one member, and tells its owner what goes wrong there."""

    def __init__(
        self, folder: Path, warn: Callable[[str, str | None], None], fail: Callable[[BaseException], None]
    ) -> None:
        """`fail` is told of any error that is not the disk's."""
        self.store = RecordStore(folder)
        self.fail = fail
        self.unsaved: set[str] = set()
        """The kinds whose latest write failed."""
        self._warn = warn
        self._savers: list[Saver] = []
        self._claim = ExitStack()

    def open(self, member: str) -> None:
        """Raises `InputError` for a folder that is in use, another member's or a newer release's."""
        folder = self.store.folder
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._claim.enter_context(locked(folder, wait=False))
        except BlockingIOError:
            fix = "stop that one, or give each its own state_dir"
            raise InputError(str(folder), "is in use by another agent or coordinator", fix) from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                problem = f"cannot be the state folder ({error.strerror})"
                raise InputError(str(folder), problem, "choose another state_dir") from None
        self.store.check_member(member)
        for draft in folder.rglob(".*.tmp"):  # left by a write that was cut short
            with suppress(OSError):
                draft.unlink()

    def saver(self, kind: Kind[Any]) -> "Saver":
        """Take a kind into use. Its records are then migrated and checked, and saved at the end."""
        self._savers.append(Saver(self, kind))
        return self._savers[-1]

    async def maintain(self, member: str) -> None:
        """Mend every record now and each day, so that one copy's damage never waits for the other's."""
        write_id = partial(self.store.write, MEMBER, msgspec.json.encode(member))
        while True:
            is_sound = await self.attempt(MEMBER, write_id)
            for kind in [saver.kind for saver in self._savers] if is_sound else ():
                for key in self.store.keys(kind):
                    is_sound &= await self.attempt(kind, partial(self.store.mend, kind, key))
            await asyncio.sleep(CHECK_INTERVAL_S if is_sound else RETRY_S)

    async def attempt(self, kind: Kind[Any], write: Callable[[], object]) -> bool:
        """Write in a thread, and say whether it worked. A failure stands as a warning until one does."""
        problem = None
        try:
            await asyncio.to_thread(write)
        except (OSError, InputError) as error:
            problem = f"{kind.holds} cannot be saved in {self.store.folder} ({_reason(error)}); carrying on"
        self.unsaved = self.unsaved | {kind.name} if problem else self.unsaved - {kind.name}
        self._warn(f"{kind.name} unsaved", problem)
        self.report_damage()
        return problem is None

    def report_damage(self) -> None:
        found = list(self.store.damage.copy().values())
        more = [f"and {len(found) - _MOST_NAMED} more"] if len(found) > _MOST_NAMED else []
        kept = f"damaged files are set aside in {self.store.folder / DAMAGED}"
        self._warn("damage", "; ".join([*found[:_MOST_NAMED], *more, kept]) if found else None)

    async def aclose(self) -> None:
        with self._claim:
            for saver in self._savers:
                await saver.close()


class Saver:
    """Writes one kind's records. What cannot be saved is tried again."""

    def __init__(self, storage: Storage, kind: Kind[Any]) -> None:
        self.kind = kind
        self.waiting: dict[str, Callable[[], bytes]] = {}
        """By key, what the disk does not hold yet."""
        self.problem: str | None = None
        """Why the latest write failed, if it did."""
        self._storage = storage
        self._timer: asyncio.TimerHandle | None = None
        self._writing: asyncio.Task[None] | None = None
        self._due_at = math.inf
        self._allowance, self._counted_at = float(BURST_SAVES), time.monotonic()

    def save(self, encode: Callable[[], bytes], key: str = CURRENT, *, soon: bool = True) -> None:
        """Write the JSON that `encode` gives when the time comes: at once if `soon` and the rate allows."""
        self.waiting[key] = partial(encode)  # a new object, which tells this request from one being written
        self._due_at = min(self._due_at, time.monotonic() + (0 if soon else LAZY_SAVE_S))
        self._schedule()

    async def settled(self, timeout_s: float) -> None:
        """Wait for a write that is under way."""
        deadline = time.monotonic() + timeout_s
        while self._writing is not None and (left_s := deadline - time.monotonic()) > 0:
            await asyncio.wait([self._writing], timeout=left_s)

    async def flush(self) -> None:
        """Write now whatever waits, at any rate. What is still `waiting` afterwards is not on disk."""
        while self._writing is not None:
            await asyncio.wait([self._writing])
        if self.waiting:
            self._writing = asyncio.create_task(self._write())
            await asyncio.shield(self._writing)

    async def close(self) -> None:
        await self.flush()
        if self._timer is not None:
            self._timer.cancel()

    def _schedule(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._writing is not None or not self.waiting:
            return
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._counted_at) / SAVE_INTERVAL_S, BURST_SAVES)
        self._counted_at = now
        wait_s = max(self._due_at - now, (1 - self._allowance) * SAVE_INTERVAL_S)
        if wait_s > 0:
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._schedule)
        else:
            self._writing = asyncio.create_task(self._write())

    async def _write(self) -> None:
        self._due_at = math.inf
        try:
            for key, encode in list(self.waiting.items()):
                if not await self._storage.attempt(self.kind, partial(self._put, key, encode())):
                    self._due_at = min(self._due_at, time.monotonic() + RETRY_S)
                    break
                if self.waiting[key] is encode:
                    del self.waiting[key]
        except Exception as error:  # nobody awaits this task, so the error would be lost
            self.waiting.clear()
            self._storage.fail(error)
        finally:
            self._writing = None
            self._schedule()

    def _put(self, key: str, body: bytes) -> None:
        try:
            was_written = self._storage.store.write(self.kind, body, key)
        except (OSError, InputError) as error:
            self.problem = _reason(error)
            raise
        self.problem = None
        if was_written:
            self._allowance = max(self._allowance - 1, 0)


def _reason(error: OSError | InputError) -> str:
    return str(error.strerror if isinstance(error, OSError) else error)
