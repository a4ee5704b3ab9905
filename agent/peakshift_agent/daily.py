"""Runs a `HomeCore` on an agent's clock, links and disk. The API and the MQTT bridge work through it."""

import asyncio
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from random import Random
from typing import assert_never

import msgspec
from msgspec.structs import replace

from peakshift.allocation.samples import CircuitSample
from peakshift.clock.wall import DAY_S
from peakshift.home.config import HomeConfig
from peakshift.home.core.commands import (
    Announce,
    Archive,
    Attach,
    Command,
    Recount,
    SaveHousehold,
    SaveMemory,
    Transmit,
    Urgency,
)
from peakshift.home.core.home_core import HomeCore, HomeSettings
from peakshift.home.core.prices import PriceNews, SharePrices
from peakshift.home.inputs.readings import AnyReading, DeviceReading
from peakshift.home.inputs.wishes import Wish
from peakshift.home.records.day import DayRecord, LateCount
from peakshift.home.records.setpoint import ChargerFeedback, Setpoint
from peakshift.home.records.view import OwnerView
from peakshift.home.views.ended_days import recounted
from peakshift.home.views.history import export
from peakshift.vectors import Vector
from peakshift_agent.config import AgentConfig
from peakshift_agent.node import HomeNode
from peakshift_agent.state import HISTORY, HOUSEHOLD, PLAN, day_key, encode_memory
from peakshift_service import wall_clock
from peakshift_service.extension import Extension
from peakshift_service.price_feed import PriceFeed
from peakshift_service.street.limit_log import LimitLog

CLOCK_WATCH_S = 5.0
"""Nothing announces a jump of the clock, so it is looked at this often."""
_SAVE_WAIT_S = 2.0
"""An answer waits this long for a save under way, so that what the owner has seen survives a power cut."""


class HomeDriver(Extension):
    """Gives the core its events, and carries out its commands. It decides nothing itself."""

    def __init__(
        self, node: HomeNode, rng: Random | None = None, on_step: Callable[[Vector], None] | None = None
    ) -> None:
        self._node = node
        self._memory_file = node.storage.saver(PLAN)
        self._household_file = node.storage.saver(HOUSEHOLD)
        self._history = node.storage.saver(HISTORY)
        memory, stored = node.storage.store.read(PLAN), node.storage.store.read(HOUSEHOLD)
        settings = _home_settings(node.config)
        self.core = HomeCore(settings, stored, memory, rng=rng, on_step=on_step, keyring=node.keyring)
        self._feed = PriceFeed(node, lambda: self.core.market, self._take_prices)
        self.feedback: dict[str, ChargerFeedback] = {}
        """The latest from each charger."""
        self._config = node.config
        self._subscribers: list[Callable[[], None]] = []
        self._setpoint_subscribers: list[Callable[[], None]] = []
        self._issued: dict[str, Setpoint] = {}
        self._woken = asyncio.Event()
        self._urgent_save: SaveHousehold | None = None
        self._published: object = None
        self._warned: list[str] = []
        self._limit_log = LimitLog(node.log.info)
        node.limit_view = self.core.limit_view
        node.peak_record = lambda: book.peaks if (book := self.core.household.state.street) else ()

    @property
    def home_config(self) -> HomeConfig:
        """The one that the core runs on, against which wishes and readings are to be read."""
        return self.core.settings.home_config

    @property
    def unsaved(self) -> str | None:
        """What to tell an owner whose wish the disk has not taken. Ask after `finish_urgent_save`."""
        problem = self._household_file.problem
        return problem and (
            f"not saved ({problem}): the wish is in force, but is lost if the agent restarts "
            "before its state folder can be written again"
        )

    def view(self) -> OwnerView:
        """At most `CLOCK_WATCH_S` old, and never older than a device's last change of power."""
        view = self.core.view()
        offer = self.core.offer
        # The node holds the core's warnings as last published, and one of those may just have ended.
        shown = {*view.warnings, *self._warned, *view.shortfalls, *(offer.home.warnings if offer else ())}
        others = [warning for warning in self._node.warnings() if warning not in shown]
        return replace(view, warnings=view.warnings + others)

    def history_csv(self, kind: str) -> Iterator[bytes]:
        """The "plans" or the "bills", in pieces: the days that have ended, then the current horizon."""
        store = self._node.storage.store
        recent = {key: HISTORY.decode(encode()) for key, encode in self._history.waiting.items()}
        recent |= {day_key(day): day for day in self.core.open_days()}
        stored = filter(None, (store.read(HISTORY, key) for key in store.keys(HISTORY) if key not in recent))
        return export(kind, chain(stored, recent.values()))

    def wish(self, wish: Wish) -> None:
        """Raises `InputError`, and then changes nothing."""
        self._react(self.core.wish(wish, wall_clock.look()))

    def report(self, reading: AnyReading) -> None:
        """Raises `InputError`, and then changes nothing."""
        self._react(self.core.report(reading, wall_clock.look()))

    def take_sample(self, measures: str, sample: CircuitSample | None) -> None:
        self._react(self.core.take_sample(measures, sample, wall_clock.look()))

    def take_from_chargers(self, readings: list[DeviceReading], feedback: list[ChargerFeedback]) -> None:
        self.feedback |= {each.device: each for each in feedback}
        self.core.take_from_chargers(readings, feedback, wall_clock.look())
        self._woken.set()

    def wake(self) -> None:
        """The core's watch has been told something."""
        self._woken.set()

    def negotiator_changed(self) -> None:
        self._react(self.core.negotiator_changed())

    def subscribe(self, callback: Callable[[], None], *, setpoints: bool = False) -> Callable[[], None]:
        """Have `callback` called when the view changes, but for its `now`. Returns how to unsubscribe.

        With `setpoints` it is called when the core's setpoints change, and no view is made for it.
        """
        subscribers = self._setpoint_subscribers if setpoints else self._subscribers
        subscribers.append(callback)
        return lambda: subscribers.remove(callback) if callback in subscribers else None

    async def finish_urgent_save(self) -> None:
        while (command := self._urgent_save) is not None:
            await self._household_file.flush()
            self.core.saved(command)
            if self._urgent_save is command:
                self._urgent_save = None

    async def outcome_saved(self) -> None:
        await self._memory_file.settled(_SAVE_WAIT_S)

    async def start(self) -> None:
        for note in self.home_config.notes:
            self._node.log.info("the meter file: %s", note)
        self._react(self.core.step(wall_clock.look()))
        self._feed.restart()
        self._node.subscribe(self._woken.set)
        self._node.spawn(self._run())

    async def stop(self) -> None:
        self._carry_out(self.core.stop(wall_clock.look()))

    def reconfigure(self) -> None:
        before = self._config
        config = self._config = self._node.config
        # A meter file may have changed behind the same name.
        if _planning_inputs(before) != _planning_inputs(config) or "meter" in config.home_table:
            self._react(self.core.reconfigure(_home_settings(config), wall_clock.look()))
            self._feed.restart()

    def connected(self, peer: str) -> None:
        self._feed.connected(peer)
        if watch := self.core.watch:
            self._node.announce(watch.connected(peer, wall_clock.look()))

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        self._feed.bulletin(peer, body)
        if watch := self.core.watch:
            self._node.announce(watch.hear(peer, body, wall_clock.look()))
            self._woken.set()

    def _take_prices(self, news: PriceNews) -> None:
        self._react(self.core.take_prices(news, wall_clock.look()))

    def _react(self, commands: list[Command]) -> None:
        self._carry_out(commands)
        self._woken.set()

    def _carry_out(self, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Attach():
                    self._node.attach(command.negotiator)
                case Transmit():
                    self._node.transmit(command.actions)
                case Announce():
                    self._node.announce(command.outgoing)
                case SharePrices():
                    self._feed.share(command)
                case SaveMemory():
                    self._memory_file.save(partial(encode_memory, command.memory))
                case SaveHousehold():
                    self._household_file.save(self.core.encode, soon=command.urgency >= Urgency.SOON)
                    if command.urgency is Urgency.AT_ONCE:
                        self._urgent_save = command
                case Archive():
                    self._archive(command.day)
                case Recount():
                    self._recount(command.count)
                case _:
                    assert_never(command)

    def _archive(self, day: DayRecord) -> None:
        self._history.save(partial(msgspec.json.encode, day), day_key(day))

    def _recount(self, count: LateCount) -> None:
        store, waiting = self._node.storage.store, dict(self._history.waiting)
        first_key = str(datetime.fromtimestamp(count.first_s - DAY_S, UTC).date())  # in any time zone
        keys = sorted(key for key in {*store.keys(HISTORY), *waiting} if key >= first_key)
        days = (
            HISTORY.decode(waiting[key]()) if key in waiting else store.read(HISTORY, key) for key in keys
        )
        for day in recounted(filter(None, days), count):
            self._archive(day)

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self._woken.clear()
            self._carry_out(self.core.step(wall_clock.look()))
            await self.finish_urgent_save()
            self._publish()
            due_s = min(self.core.deadline, loop.time() + CLOCK_WATCH_S)
            watch = self.core.watch
            timer = loop.call_at(min(due_s, watch.deadline) if watch else due_s, self._woken.set)
            try:
                await self._woken.wait()
            finally:
                timer.cancel()

    def _publish(self) -> None:
        warnings = self.core.warnings
        for text in self._warned:
            if text not in warnings:
                self._node.warn(text, None)
        for text in warnings:
            self._node.warn(text, text)
        self._warned = warnings
        self._limit_log.note(self.core.limit_view())
        if (setpoints := self.core.setpoints) != self._issued:
            self._issued = setpoints
            for callback in list(self._setpoint_subscribers):
                callback()
        if self._subscribers and (view := replace(self.view(), now=None)) != self._published:
            self._published = view
            for callback in list(self._subscribers):
                callback()


def _home_settings(config: AgentConfig) -> HomeSettings:
    return HomeSettings(config.home_config, config.peers, config.network.timing, config.trust_clock)


def _planning_inputs(config: AgentConfig) -> tuple[object, ...]:
    """All that `HomeSettings` are made from, in a form that can be compared."""
    tables = config.community.table.raw, config.home_table.raw
    return tables, config.peers, config.network.timing, config.trust_clock
