"""Keeps Home Assistant told of the plan, over as many connections as that takes."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from aiomqtt import Will

from peakshift.errors import InputError
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.blueprints import blueprint_messages
from peakshift_agent.mqtt.connection import (
    ECHO_S,
    OFFLINE,
    ONLINE,
    BrokerConnection,
    connect,
    dropping_error,
)
from peakshift_agent.mqtt.entities import components, discovery_message, entities, platforms_in
from peakshift_agent.mqtt.evcc import EvccDriver
from peakshift_agent.mqtt.inbox import Inbox
from peakshift_agent.mqtt.settings import MqttSettings, read_mqtt
from peakshift_agent.mqtt.states import state_messages
from peakshift_agent.node import HomeNode
from peakshift_service.extension import Extension
from peakshift_service.links.dialling import redial_delays

REFRESH_S = 30.0
"""States are not retained, since a replayed one could switch a device. They are repeated this often."""
FIRST_REFRESHES_S = (1.0, 2.0, 5.0, 10.0)
"""Home Assistant subscribes to an entity's topics some time after it has read the discovery message."""
PAUSE_S = 0.1
"""Between two rounds of publishing, however much changes."""
SESSION_S = 600
"""The broker keeps commands this long for an agent that is away: for a restart, but not for another day."""

_STEADY_S = 60.0
"""A connection that ends sooner counts as a failed attempt, so that the delays between them grow."""


class Bridge(Extension):
    """The rest of the agent only ever sets an event here, so no broker can hold it up."""

    def __init__(self, agent: HomeNode) -> None:
        """Raises `InputError`."""
        settings = read_mqtt(agent.config)
        assert settings is not None
        self._agent, self._settings = agent, settings
        self._woken = asyncio.Event()
        self._announce = True
        self._is_reachable: bool | None = None
        """Home Assistant, as far as the broker tells."""
        self._announced: dict[str, str] = {}
        """The platform of each component that Home Assistant may know of."""
        self._unheard: dict[str, str] = {}
        """Own topics on which nothing has come back over this connection, each with its access rule."""
        self._has_backlog = False
        """What arrives may be from before this connection, until the agent's own "online" comes back."""

    async def start(self) -> None:
        self._settings.broker.load_password()
        self._settings.broker.load_context()
        self._daily, self._inbox = self._agent.extension(HomeDriver), Inbox(self._agent)
        self._follow(self._settings)
        self._daily.subscribe(self._woken.set)
        self._daily.subscribe(self._woken.set, setpoints=True)
        self._tasks = self._spawn_connections(after=[])

    async def stop(self) -> None:
        self._inbox.flush()

    def reconfigure(self) -> None:
        before = settings = self._settings
        try:
            settings = read_mqtt(self._agent.config) or before
            settings.broker.load_password()
            settings.broker.load_context()
            self._agent.warn("mqtt settings", None)
        except InputError as error:
            settings = before
            self._agent.warn("mqtt settings", f"the earlier [mqtt] stays in force. {error}")
        self._follow(settings)
        if settings != before:
            for task in self._tasks:
                task.cancel()
            self._tasks = self._spawn_connections(after=self._tasks)

    def _spawn_connections(self, after: list[asyncio.Task[None]]) -> list[asyncio.Task[None]]:
        async def run(work: Callable[[], Awaitable[None]]) -> None:
            if after:  # they use the same client ids
                await asyncio.wait(after)
            await work()

        drivers = [EvccDriver(self._agent, self._settings, each) for each in self._settings.loadpoints]
        return [
            self._agent.spawn(run(work)) for work in (self._keep_connected, *(each.run for each in drivers))
        ]

    def _follow(self, settings: MqttSettings) -> None:
        home_config = self._agent.config.home_config
        has_supply = home_config.calendar.contract is not None
        found = list(
            entities(home_config.pattern.devices, home_config.calendar.currency, has_supply=has_supply)
        )
        self._settings, self._components = settings, components(found, settings.topics)
        self._inbox.follow(settings, found)
        self._announce_soon()
        if self._is_reachable is not None:
            self._report(reachable=self._is_reachable)

    def _report(self, *, reachable: bool) -> None:
        """Any device with no charger of its own may follow a blueprint. An appliance only runs to its end."""
        self._is_reachable, config = reachable, self._agent.config
        driven = {each.device for each in config.outlets} | {
            each.device for each in self._settings.loadpoints
        }
        # Only Home Assistant ends a turn that it has begun, and it may die first.
        setpoints = self._daily.core.setpoints
        turns_a = {name: each.turns.current_a for name, each in setpoints.items() if each.turns}
        feedback = (
            ChargerFeedback(
                device=each.name, reachable=reachable, has_lease=False, unasked_a=turns_a.get(each.name) or 0
            )
            for each in config.home_config.pattern.devices
            if each.name not in driven and each.kind != "appliance"
        )
        if news := [each for each in feedback if each != self._daily.feedback.get(each.device)]:
            self._daily.take_from_chargers([], news)

    def _announce_soon(self) -> None:
        self._announce = True
        self._woken.set()

    async def _keep_connected(self) -> None:
        settings, clock, delays = self._settings, asyncio.get_running_loop().time, redial_delays()
        topics = settings.topics
        will = Will(topics.availability, OFFLINE, qos=1, retain=True)
        while True:
            began = clock()
            try:
                async with connect(
                    settings.broker, topics.client_id, will, session_s=SESSION_S
                ) as connection:
                    await self._serve(connection, settings)
            except InputError as error:
                self._agent.warn("mqtt", str(error))
                self._report(reachable=False)
            if clock() - began > _STEADY_S:
                delays = redial_delays()
            await asyncio.sleep(next(delays))

    async def _serve(self, connection: BrokerConnection, settings: MqttSettings) -> None:
        topics = settings.topics
        queued = [settings.birth_topic, topics.wish, topics.limit, *topics.commands]
        readings = [topics.reading, *(source.topic for source in settings.sources)]
        # The broker's copy of the last discovery message shows which devices have gone since.
        echoed = [topics.discovery, topics.availability]
        refused = set(await connection.listen([*readings, *echoed], queued=queued)) - set(echoed)
        self._has_backlog = True
        self._unheard = {topics.availability: f"{topics.base}/#", topics.discovery: topics.discovery}
        denial = f"the MQTT broker will not send {', '.join(sorted(refused))}; let this user read there"
        self._agent.warn("mqtt", denial if refused else None)
        self._agent.log.info(
            "connected to the MQTT broker at %s, under %s", settings.broker.address, topics.base
        )
        self._announce_soon()
        self._report(reachable=True)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._receive(connection, settings))
                tasks.create_task(self._publish(connection, settings))
                tasks.create_task(self._watch_for_echoes(settings))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self._agent.warn("mqtt access", None)

    async def _watch_for_echoes(self, settings: MqttSettings) -> None:
        """An access list denies in silence, and may be mended while the connection stays open."""
        await asyncio.sleep(ECHO_S)
        self._has_backlog = False
        while self._unheard:
            self._agent.warn("mqtt access", str(dropping_error(settings.broker, self._unheard.values())))
            self._announce_soon()
            await asyncio.sleep(ECHO_S)
        self._agent.warn("mqtt access", None)

    async def _receive(self, connection: BrokerConnection, settings: MqttSettings) -> None:
        async for message in connection.messages:
            topic, payload = message.topic.value, message.payload
            if not message.retain:
                self._unheard.pop(topic, None)
                self._has_backlog &= (topic, payload) != (settings.topics.availability, ONLINE)
            if topic == settings.topics.discovery and message.retain:
                self._announced |= platforms_in(payload)
                if self._announced.keys() - self._components.keys():
                    self._announce_soon()
            if topic == settings.birth_topic and payload:  # any other is Home Assistant's last will
                self._report(reachable=payload == settings.birth_payload.encode())
                if self._is_reachable:
                    self._announce_soon()
            before = self._inbox.last_wish
            self._inbox.take(topic, payload, retained=message.retain, queued=self._has_backlog)
            if self._inbox.last_wish != before:
                await self._daily.finish_urgent_save()
                self._woken.set()

    async def _publish(self, connection: BrokerConnection, settings: MqttSettings) -> None:
        topics, clock = settings.topics, asyncio.get_running_loop().time
        sent: dict[str, bytes] = {}
        waits_s, refresh_at = _refresh_waits_s(), clock()
        while True:
            self._woken.clear()
            if self._announce:
                self._announce = False
                await self._discover(connection, settings)
                waits_s, refresh_at = _refresh_waits_s(), clock()
            if refreshing := clock() >= refresh_at:
                sent, refresh_at = {}, clock() + next(waits_s)
            self._report(reachable=bool(self._is_reachable))  # the turns may have changed
            messages = blueprint_messages(self._daily.core.setpoints, self._daily.home_config.pattern, topics)
            messages |= state_messages(self._daily.view(), self._inbox.last_wish, topics)
            for topic, payload in messages.items():
                if sent.get(topic) != payload:
                    await connection.send(topic, payload, retain=topic == topics.fallback)
            sent = messages
            if refreshing:  # after the states, or entities would come back showing their old ones
                await connection.send(topics.availability, ONLINE, retain=True)
            await asyncio.sleep(PAUSE_S)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(refresh_at):
                    await self._woken.wait()

    async def _discover(self, connection: BrokerConnection, settings: MqttSettings) -> None:
        topics, current = settings.topics, self._components
        self._announced |= {name: str(config["platform"]) for name, config in current.items()}
        gone: dict[str, dict[str, object]] = {
            name: {"platform": platform} for name, platform in self._announced.items() if name not in current
        }
        if gone:
            await connection.send(topics.discovery, discovery_message(current | gone, topics))
        await connection.send(topics.discovery, discovery_message(current, topics), retain=True)
        for name in gone:
            del self._announced[name]


def _refresh_waits_s() -> Iterator[float]:
    return itertools.chain(FIRST_REFRESHES_S, itertools.repeat(REFRESH_S))
