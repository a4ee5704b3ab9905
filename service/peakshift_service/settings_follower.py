"""Keeping a running member's settings in step with its files."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift_service.configuration.includes import Settings
from peakshift_service.configuration.reloading import Reloader
from peakshift_service.configuration.tables import Config
from peakshift_service.notices import NoticeBoard


class SettingsFollower(Generic[Config]):
    """Drives a `Reloader` with the real clocks, and reads in threads, since a file may name a large one.

    What goes wrong becomes a standing warning, and the earlier settings stay in force. Its node holds `lock`
    from reading new settings until it has switched to them.
    """

    def __init__(self, config: Config, parse: Callable[[Settings], Config], notices: NoticeBoard) -> None:
        self._parse = parse
        self._notices = notices
        self._reloader = Reloader(config, parse)
        self._reload_asked = False
        self.lock = asyncio.Lock()

    @property
    def upcoming(self) -> Config | None:
        """The latest settings that have been read and are not yet in force."""
        return self._reloader.pending[-1] if self._reloader.pending else None

    def at_start(self, latest: Config) -> Config:
        return self._reloader.at_start(latest, time.time())

    def reload_soon(self) -> None:
        self._reload_asked = True

    async def read_changes(self, running: Config) -> None:
        if not (self._reloader.file_changed() or self._reload_asked):
            return
        self._reload_asked = False
        try:
            await asyncio.to_thread(self._reloader.load, running, time.time())
            self._notices.warn("file", None)
            self._notices.changed()
        except InputError as error:
            self._notices.warn("file", f"the earlier settings stay in force. {error}")

    def take_due(self, *, negotiating: bool) -> Config | None:
        return self._reloader.take_due(time.time(), time.monotonic(), negotiating=negotiating)

    async def parse_pending_again(self) -> None:
        """After an amendment, which settings that were read before it would undo when they fall due."""
        for index, waiting in enumerate(self._reloader.pending):
            settings = Settings(Fields(waiting.document, str(waiting.path)), waiting.paths)
            with suppress(InputError):
                self._reloader.pending[index] = await asyncio.to_thread(self._parse, settings)
