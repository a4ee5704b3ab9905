"""Makes one of evcc's loadpoints follow a car's plan, through evcc's MQTT interface."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from aiomqtt import Will

from peakshift.errors import InputError, shown
from peakshift.home.records.setpoint import ChargerFeedback
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.connection import BrokerConnection, connect
from peakshift_agent.mqtt.settings import Loadpoint, MqttSettings
from peakshift_agent.node import HomeNode
from peakshift_service import wall_clock
from peakshift_service.links.dialling import redial_delays

REPEAT_S = 5.0
"""A setting that evcc does not show is sent again this often."""
OBEY_S = 60.0
DELAY_STEP_S = 360
"""A will's delay is rounded up to this, since each new will takes a new connection."""
SAFE_DEFAULT_FIX = "in evcc, set the default mode of that loadpoint and of each vehicle to off"

_USUAL_LEAST_A = 6.0
_MOST_A = 1000.0
_RESTORE_S = 10.0
"""A change of mode this near a change of car is evcc's default."""
_CAR_KEYS = ("connected", "vehicleName")
_KEYS = ("mode", "minCurrent", "effectiveMinCurrent", "maxCurrent", "enabled", "offeredCurrent", *_CAR_KEYS)


class _LastWill(NamedTuple):
    """The one command that leaves evcc at the safe current if the agent dies."""

    key: str
    value: str
    delay_s: int = 0


@dataclass(frozen=True)
class _Settings:
    """What evcc should be set to."""

    current_a: int
    mode: str
    will: _LastWill
    has_safe_current: bool = True

    @classmethod
    def of(cls, planned_a: int | None, safe_a: int, least_a: float, *, rise_delay_s: int) -> "_Settings":
        """A current under `least_a` means a pause.

        With a `maxCurrent` under its `effectiveMinCurrent` evcc changes nothing, not even to switch off. So
        a pause has a current too.
        """
        current_a = safe_a if planned_a is None else planned_a
        is_on = current_a >= least_a
        if safe_a < least_a:
            current_a = current_a if is_on else math.ceil(least_a)
            return cls(current_a, "now" if is_on else "off", _LastWill("mode", "off"), has_safe_current=False)
        if is_on:
            return cls(
                current_a, "now", _LastWill("maxCurrent", str(safe_a), rise_delay_s * (current_a < safe_a))
            )
        return cls(safe_a, "off", _LastWill("mode", "now", rise_delay_s))


class EvccDriver:
    """Keeps a loadpoint's mode and current at what the home wants, and warns when evcc does not follow.

    It has a connection of its own, whose last will leaves the loadpoint within the safe current. A will
    holds one message and cannot be changed, so the connection is made anew when another is needed.
    """

    def __init__(self, agent: HomeNode, settings: MqttSettings, loadpoint: Loadpoint) -> None:
        self._agent = agent
        self._home = agent.extension(HomeDriver)
        self._settings = settings
        self._loadpoint = loadpoint
        self._shown: dict[str, str] = {}
        """What evcc last published, by the last level of its topic."""
        self._offered_a: float | None = None
        """An evcc that stops clears its topics, and leaves its charger as it was."""
        self._woken = asyncio.Event()
        self._sent_mode: str | None = None
        self._default_mode: str | None = None
        self._strayed: tuple[float, str] | None = None
        self._car_changed_s = -math.inf
        self._stays_off: bool | None = None
        """Whether a paused loadpoint does so through a change of car. None until one has shown it."""

    async def run(self) -> None:
        unsubscribe = self._home.subscribe(self._woken.set, setpoints=True)
        client_id = self._settings.topics.client_id_for(self._loadpoint.topic)
        delays = redial_delays()
        try:
            while True:
                self._woken.clear()
                if (wanted := self._wanted()) is None:
                    await self._woken.wait()
                    continue
                key, value, delay_s = wanted.will
                will = Will(self._command_topic(key), value.encode(), qos=1, retain=False)
                broker = self._settings.broker
                try:
                    async with connect(broker, client_id, will, will_delay_s=delay_s) as connection:
                        await self._serve(connection, wanted.will)
                        await connection.leave()
                    delays = redial_delays()
                except InputError:  # the bridge tells the owner what is wrong with the broker
                    self._report(reachable=False)
                    await asyncio.sleep(next(delays))
        finally:
            unsubscribe()
            self._warn(disobeys=False, must_stay_off=False)

    def _report(self, *, reachable: bool) -> None:
        """evcc takes a setting at once, and passes it on to its charger only in its next cycle."""
        if (mode := self._shown.get("mode")) and (most_a := self._shown_number("maxCurrent")):
            is_enabled = self._shown.get("enabled") == "true"
            applied_a = (self._shown_number("offeredCurrent") or most_a) * is_enabled
            self._offered_a = max(most_a * (mode != "off"), applied_a)
        device, wanted = self._loadpoint.device, self._wanted()
        # A default mode undoes a will of "off", and then runs at the `maxCurrent` that was left.
        may_start = wanted and not wanted.has_safe_current and not self._stays_off
        feedback = ChargerFeedback(
            device=device,
            offered_a=self._offered_a,
            reachable=reachable,
            has_lease=False,
            unasked_a=math.ceil(self._least_a) if may_start else 0.0,
        )
        if feedback != self._home.feedback.get(device):
            self._home.take_from_chargers([], [feedback])

    def _wanted(self) -> _Settings | None:
        """None while the home has no such car."""
        setpoint = self._home.core.setpoints.get(self._loadpoint.device)
        if setpoint is None or setpoint.fallback_a is None:
            return None
        wait_s = max(setpoint.fallback_from_s - wall_clock.wall_s(), 0.0)
        delay_s = math.ceil(wait_s / DELAY_STEP_S) * DELAY_STEP_S
        return _Settings.of(setpoint.current_a, setpoint.fallback_a, self._least_a, rise_delay_s=delay_s)

    @property
    def _least_a(self) -> float:
        floors_a = filter(None, map(self._shown_number, ("minCurrent", "effectiveMinCurrent")))
        return max(floors_a, default=_USUAL_LEAST_A)

    async def _serve(self, connection: BrokerConnection, will: _LastWill) -> None:
        """Returns when another will is needed."""
        await connection.listen(f"{self._loadpoint.topic}/{key}" for key in _KEYS)
        try:
            async with asyncio.TaskGroup() as tasks:
                receiving = tasks.create_task(self._receive(connection))
                await self._steer(connection, will)
                receiving.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _receive(self, connection: BrokerConnection) -> None:
        async for message in connection.messages:
            key = message.topic.value.rpartition("/")[2]
            value = message.payload[:32].decode(errors="replace")
            if self._shown.get(key) != value:
                if key in self._shown:
                    self._watch_default(key, value)
                self._shown[key] = value
                self._woken.set()

    def _watch_default(self, key: str, value: str) -> None:
        """evcc does not publish the mode that it restores for the next car, so that is seen as it happens."""
        now_s = asyncio.get_running_loop().time()
        if key in _CAR_KEYS:
            if now_s - self._car_changed_s > _RESTORE_S and value in ("false", ""):
                if (key, value) == ("connected", "false") and self._shown.get("mode") == "off":
                    self._stays_off = self._stays_off is not False
                self._default_mode = None
            self._car_changed_s = now_s
        elif key == "mode" and value not in ("off", self._sent_mode):
            self._strayed = now_s, value
        if self._strayed and abs(self._strayed[0] - self._car_changed_s) <= _RESTORE_S:
            self._default_mode, self._stays_off = self._strayed[1], False

    async def _steer(self, connection: BrokerConnection, will: _LastWill) -> None:
        clock = asyncio.get_running_loop().time
        sent: _Settings | None = None
        sent_s = followed_s = clock()
        while (wanted := self._wanted()) and wanted.will == will:
            self._woken.clear()
            has_current = wanted.current_a == self._shown_number("maxCurrent")
            if has_current and self._shown.get("mode") == wanted.mode:
                followed_s = clock()
            # A new wish is always sent, since what evcc shows may be about to change.
            if wanted != sent or (followed_s < clock() - REPEAT_S / 2 and sent_s <= clock() - REPEAT_S):
                sent = wanted
                sent_s = clock()
                await self._send(connection, wanted)
            disobeys = clock() - followed_s > OBEY_S
            self._report(reachable=not disobeys)
            self._warn(disobeys=disobeys, must_stay_off=not wanted.has_safe_current)
            with suppress(TimeoutError):
                async with asyncio.timeout(REPEAT_S):
                    await self._woken.wait()

    async def _send(self, connection: BrokerConnection, wanted: _Settings) -> None:
        """A start follows its current, and a pause comes before one that is only for later."""
        self._sent_mode = wanted.mode
        commands = [("maxCurrent", str(wanted.current_a))]
        commands.insert(0 if wanted.mode == "off" else len(commands), ("mode", wanted.mode))
        for key, value in commands:
            await connection.send(self._command_topic(key), value.encode())

    def _command_topic(self, key: str) -> str:
        return f"{self._loadpoint.topic}/{key}/set"

    def _shown_number(self, key: str) -> float | None:
        try:
            number = float(self._shown.get(key, ""))
        except ValueError:
            return None
        return number if 1 <= number <= _MOST_A else None

    def _warn(self, *, disobeys: bool, must_stay_off: bool) -> None:
        topic = self._loadpoint.topic
        text = (
            f"evcc does not follow the plan for {shown(self._loadpoint.device)}; "
            f"check that it runs and publishes under {topic}, and that this user may write there"
        )
        self._agent.warn(f"evcc {topic}", text if disobeys else None)
        mode = self._default_mode
        text = f"{unsafe_default(self._loadpoint, mode or '')}; {SAFE_DEFAULT_FIX}"
        self._agent.warn(f"evcc default {topic}", text if mode and must_stay_off else None)


def unsafe_default(loadpoint: Loadpoint, mode: str) -> str:
    return (
        f"evcc puts {shown(loadpoint.device)} into the mode {shown(mode)} for each new car, "
        "which would then charge beyond its safe share while this agent is silent"
    )
