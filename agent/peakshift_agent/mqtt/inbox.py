"""Hands commands and readings to the home, and tells the owner of those that it refuses."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

from peakshift.errors import InputError
from peakshift.home.inputs.readings import AnyReading, read_reading
from peakshift.home.inputs.street_readings import StreetMeterReading
from peakshift.home.inputs.wishes import read_wish
from peakshift.site.operator_limit import LimitEndedError
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.entities import Entity
from peakshift_agent.mqtt.payloads import FieldMissing, control_document, read_document, sensor_document
from peakshift_agent.mqtt.settings import MqttSettings, Source
from peakshift_agent.node import HomeNode
from peakshift_service.street.limits import OperatorLimits

GATHER_S = 0.2
"""Of the values that one sensor sends within this time only the last is used, so a flood costs little."""

ACCEPTED = "accepted"
LIFT = b"lift"


class Inbox:
    """Turns the broker's messages into wishes and readings.

    Readings wait up to `GATHER_S`, and always reach the home before a wish that came after them.
    A bad message becomes a warning or `last_wish`. Any other error fails the agent.
    """

    def __init__(self, agent: HomeNode) -> None:
        self._agent = agent
        self._daily = agent.extension(HomeDriver)
        self._controls: dict[str, tuple[str | None, Entity]] = {}
        self._sources: dict[str, list[Source]] = {}
        self._waiting: dict[tuple[str | None, str], AnyReading] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._understood: set[Source] = set()
        self._warned: set[str] = set()
        self._answer: str | None = None

    @property
    def last_wish(self) -> str | None:
        """`ACCEPTED`, or why the last wish was refused or is not saved."""
        return (self._daily.unsaved or ACCEPTED) if self._answer == ACCEPTED else self._answer

    def follow(self, settings: MqttSettings, entities: Iterable[tuple[str | None, Entity]]) -> None:
        self._topics = settings.topics
        self._controls = {
            self._topics.command(name, each.key): (name, each) for name, each in entities if each.wish
        }
        self._sources = {}
        for source in settings.sources:
            self._sources.setdefault(source.topic, []).append(source)
        for key in list(self._warned):
            self._warn(key, None)

    def take(self, topic: str, payload: bytes, *, retained: bool, queued: bool = False) -> None:
        """`retained` marks an old message, replayed to a new subscriber. A `queued` one may be minutes old.

        Some brokers queue readings too, though they were not asked to.
        """
        for source in self._sources.get(topic, ()):
            self._take_reading(topic, payload, retained or queued, source)
        if topic == self._topics.reading and payload:
            self._take_reading(topic, payload, retained or queued, None)
        if topic == self._topics.limit and payload:
            self._take_limit(topic, payload, retained, queued)
        # An empty payload is how a retained message is deleted, and every subscriber gets a copy of that.
        if not payload or (topic != self._topics.wish and topic not in self._controls):
            return
        if retained:
            self._agent.log.once(topic, f"a retained command on {topic} is ignored; send it without retain")
            return
        self.flush()
        try:
            control = self._controls.get(topic)
            document = (
                control_document(payload, topic, *control) if control else read_document(payload, topic)
            )
            self._daily.wish(read_wish(document, self._daily.home_config))
            self._answer = ACCEPTED
        except InputError as error:
            self._answer = f"refused: {error}"
            self._agent.log.once((topic, "refused"), f"a command on {topic} was {self.last_wish}")

    def flush(self) -> None:
        """Pass on the readings that wait."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        waiting = self._waiting
        self._waiting = {}
        for reading in waiting.values():
            with suppress(InputError):  # a forecast that is out of date
                self._daily.report(reading)

    def _take_limit(self, topic: str, payload: bytes, retained: bool, queued: bool) -> None:
        """A retained limit names its own end, so it holds for an agent that was away. Lifting does not."""
        limits, refusal = self._agent.extension(OperatorLimits), None
        try:
            if payload.strip().lower() != LIFT:
                limits.impose(read_document(payload, topic), topic)
            elif not retained:
                limits.lift(topic)
        except InputError as error:
            has_ended = (retained or queued) and isinstance(error, LimitEndedError)
            refusal = None if has_ended else f"an operator's limit over MQTT is ignored. {error}"
        self._agent.warn("mqtt limit", refusal)

    def _take_reading(self, topic: str, payload: bytes, is_old: bool, source: Source | None) -> None:
        key = f"mqtt {source or topic}"
        try:
            document = sensor_document(payload, source) if source else read_document(payload, topic)
            report = read_reading(document, self._daily.home_config, topic)
        except InputError as error:
            if not (isinstance(error, FieldMissing) and source in self._understood):
                self._warn(key, f"a reading over MQTT is ignored. {error}")
            return
        self._warn(key, None)
        if source:
            self._understood.add(source)
        if is_old and isinstance(report, StreetMeterReading):  # of unknown age, so it must not guard a limit
            return
        # Hearing a measurement again at each connection must not make it new: a car would be charged twice.
        if is_old and isinstance(report.value, float):
            known = {(each.device, each.name): each.value for each in self._daily.view().readings}
            if known.get((report.device, report.name)) == report.value:
                return
        self._waiting[report.device, report.name] = report
        if self._timer is None:
            self._timer = self._agent.call_later(GATHER_S, self.flush)

    def _warn(self, key: str, text: str | None) -> None:
        """The first complaint stands until the sensor makes sense, or each new value would be logged."""
        if text is None:
            self._warned.discard(key)
        elif key in self._warned:
            return
        else:
            self._warned.add(key)
        self._agent.warn(key, text)
