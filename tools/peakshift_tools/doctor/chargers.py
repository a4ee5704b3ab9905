"""Checks of `[ocpp]` and of evcc. A running agent's own warnings say whether its chargers obey."""

import asyncio
import math
import os
from collections.abc import Iterator
from contextlib import suppress

from peakshift.errors import InputError, shown
from peakshift_agent.chargers.settings import read_ocpp
from peakshift_agent.config import AgentConfig
from peakshift_agent.mqtt.connection import connect
from peakshift_agent.mqtt.evcc import SAFE_DEFAULT_FIX, unsafe_default
from peakshift_agent.mqtt.settings import Loadpoint, MqttSettings, read_mqtt
from peakshift_tools.doctor.findings import Diagnosis, from_error

RETAINED_S = 1.0
"""A broker has sent what it retains by then."""


def is_limited(config: AgentConfig) -> bool:
    """Whether the street or the home has a limit, so that a car left alone must keep to a safe share."""
    contract = config.community.calendar.contract
    has_street_limit = contract is not None and (
        "limit_kw" in contract.base or contract.fallback_kw is not None
    )
    is_guarded = contract is not None and bool(contract.wiring.circuits or contract.meter_reader)
    return has_street_limit or is_guarded or math.isfinite(config.home_config.pattern.import_limit_kw)


def check_chargers(config: AgentConfig) -> Iterator[Diagnosis]:
    try:
        settings = read_ocpp(config)
        if settings is None:
            return
        settings.load_context()
    except InputError as error:
        yield from_error("charger", error)
        return
    if not config.outlets:
        yield Diagnosis(
            "warning", "charger", "no car names one, so none is let in", "add a car's charge_point"
        )
    for each in settings.exemptions:
        waived = ["its password"] * each.no_password + ["forward secrecy"] * each.rsa_ciphers
        text = f"{shown(each.charge_point)} gets in from {each.address} without {' or '.join(waived)}"
        yield Diagnosis("ok", "charger", text)
    for outlet in config.outlets:
        place = f"connector {outlet.connector} of the charger that dials {settings.url(outlet.charge_point)}"
        yield Diagnosis("ok", "charger", f"{shown(outlet.device)} is on {place}")


async def check_evcc(config: AgentConfig, *, offline: bool) -> list[Diagnosis]:
    """evcc restores a default mode for each new car, which undoes the agent's last will."""
    try:
        settings = read_mqtt(config)
        if settings is None or not settings.loadpoints or not is_limited(config):
            return []
        retained = {} if offline else await _retained(settings)
    except InputError:  # the broker's own check names this
        return []
    return [_judge_default(loadpoint, retained, settings) for loadpoint in settings.loadpoints]


def _vehicles(loadpoint: Loadpoint) -> str:
    return f"{loadpoint.topic.rpartition('/loadpoints/')[0] or 'evcc'}/vehicles/"


async def _retained(settings: MqttSettings) -> dict[str, str]:
    topics = [settings.topics.availability]
    for each in settings.loadpoints:
        topics += [f"{each.topic}/{key}" for key in ("mode", "defaultMode")] + [f"{_vehicles(each)}+/mode"]
    found = {}
    async with connect(settings.broker, f"peakshiftcheck{os.urandom(4).hex()}") as connection:
        await connection.listen(topics)
        with suppress(TimeoutError):
            async with asyncio.timeout(RETAINED_S):
                async for message in connection.messages:
                    found[message.topic.value] = message.payload[:32].decode(errors="replace")
    return found


def _judge_default(loadpoint: Loadpoint, retained: dict[str, str], settings: MqttSettings) -> Diagnosis:
    default = retained.get(f"{loadpoint.topic}/defaultMode")
    modes = [default, *(mode for topic, mode in retained.items() if topic.startswith(_vehicles(loadpoint)))]
    # The agent sets only "off" and "now", and before it has ever run it has set nothing.
    mode = retained.get(f"{loadpoint.topic}/mode")
    if default is None and (mode != "now" or settings.topics.availability not in retained):
        modes.append(mode)
    if unsafe := next((each for each in modes if each and each != "off"), None):
        return Diagnosis("problem", "evcc", unsafe_default(loadpoint, unsafe), SAFE_DEFAULT_FIX)
    name = shown(loadpoint.device)
    if default is not None:
        return Diagnosis("ok", "evcc", f"leaves {name} off for each new car")
    text = f"does not publish its default mode for {name}, which under a limit must be off"
    return Diagnosis("warning", "evcc", text, SAFE_DEFAULT_FIX)
