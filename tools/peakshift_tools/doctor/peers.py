"""Checks that dial: the member's own running service, its broker, and each peer that its file names."""

import asyncio
import statistics
import time
from collections.abc import Iterator, Mapping

from peakshift.errors import InputError, PeerError
from peakshift.fields import Fields
from peakshift.negotiation.wire.settings import differences, settings_of
from peakshift_agent.config import AgentConfig
from peakshift_agent.mqtt.connection import check_broker
from peakshift_agent.mqtt.listing import topic_list
from peakshift_agent.mqtt.settings import read_mqtt
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.links.addresses import Address
from peakshift_service.links.dialling import OtherProtocol, Unreachable, probe
from peakshift_service.links.listener import bind
from peakshift_service.links.tls import Credentials, member_label
from peakshift_tools.deployment.owner_api import OwnerApi
from peakshift_tools.doctor.findings import Diagnosis, Level, from_error, from_warning

MOST_SKEW_S = 30.0

_AT_ONCE = 16
_SAME_SETTINGS = "get the organiser's latest settings to both ends"
_SAME_RELEASE = "upgrade every member of the street, as CHANGELOG.md describes"
_NOT_YET = "check again once the new settings have taken effect"


def check_service(config: ServiceConfig, *, must_run: bool = False) -> tuple[list[Diagnosis], Fields | None]:
    """What the running service says of itself, and its status; or else whether it could start."""
    try:
        status = OwnerApi.beside(config).get("/status")
    except PeerError as error:
        if must_run:
            fix = "start or restart it, and read its log" if config.api.listen else "give [api] a listen"
            return [Diagnosis("problem", "service", f"it does not answer: {error}", fix)], None
        return list(_check_ports(config, str(error))), None
    state = status.text("state")
    text = f"running: {state}"
    if state in ("converged", "not converged"):
        text += f" among {status.integer('homes')} of {status.integer('size')} homes"
    fix = {
        "alone": "fix the links below",
        "kept": "fix the links below",
        "not converged": "ask the organiser to raise max_rounds or gap",
    }.get(state, "")
    findings = [Diagnosis("warning" if fix else "ok", "service", text, fix)]
    warnings = [str(warning) for warning in status.items("warnings") if warning not in config.warnings]
    return findings + [from_warning("warning", "service", warning) for warning in warnings], status


def _check_ports(config: ServiceConfig, api_error: str) -> Iterator[Diagnosis]:
    if config.api.listen is None:
        yield Diagnosis("ok", "service", "its API is off, so it cannot be asked whether it runs")
        return
    errors = []
    for table, address in (("network", config.network.listen), ("api", config.api.listen)):
        try:
            if address is not None:
                bind(address, f"[{table}] listen").close()
        except InputError as error:
            errors.append(error)
    if errors:
        yield Diagnosis(
            "warning", "service", f"it does not answer: {api_error}", "restart it, if it is running"
        )
        yield from (from_error("service", error) for error in errors)
    else:
        yield Diagnosis("ok", "service", "not running, and its ports are free")


async def check_mqtt(config: AgentConfig, *, offline: bool) -> list[Diagnosis]:
    topics = []
    try:
        settings = read_mqtt(config)
        assert settings is not None
        topics = [Diagnosis("ok", "topic", f"{each.topic} ({each.use})") for each in topic_list(config)]
        if not offline:
            await check_broker(settings.broker, settings.topics)
    except InputError as error:
        return [from_error("broker", error), *topics]
    outcome = "was not tried" if offline else "accepts this home's login, and passes its messages"
    return [Diagnosis("ok", "broker", f"{settings.broker.address} {outcome}"), *topics]


async def check_peers(
    config: ServiceConfig,
    peers: Mapping[str, Address | None],
    credentials: Credentials | None,
    status: Fields | None,
) -> list[Diagnosis]:
    skews_s: list[float] = []
    dialling_slots = asyncio.Semaphore(_AT_ONCE)
    due = config.community.is_due(time.time())

    async def check(peer: str, address: Address | None) -> Diagnosis:
        subject = member_label(peer)
        link = _link(status, peer)
        if address is None:
            return _inbound(subject, link, due=due)
        try:
            async with dialling_slots:
                answer = await probe(config.id, peer, address, credentials)
        except PeerError as error:
            if isinstance(error, OtherProtocol):
                return _refused(subject, str(error))
            if link and link.flag("connected"):
                fix = "correct its address or open its port, or else leave it to keep dialling"
                return Diagnosis("warning", subject, f"it has dialled in, but {address}: {error}", fix)
            # Until new settings take effect, a new neighbour does not know this home.
            if not due and "not listed" in str(error):
                return Diagnosis("warning", subject, f"{address}: {error}", _NOT_YET)
            level: Level = "problem" if due else "warning"
            return Diagnosis(level, subject, f"{address}: {error}", _fix(error))
        if answer.time_s is not None:
            skews_s.append(time.time() - answer.time_s)
        if due and (difference := differences(settings_of(config.community.calendar), answer.settings)):
            return _refused(subject, difference)
        return _refusal(subject, link) or Diagnosis("ok", subject, f"answers at {address}")

    findings = list(await asyncio.gather(*(check(peer, address) for peer, address in peers.items())))
    if skews_s and abs(skew_s := statistics.median(skews_s)) > MOST_SKEW_S:
        text = f"it is {abs(skew_s):,.0f} s {'ahead of' if skew_s > 0 else 'behind'} the peers' clocks"
        findings.append(
            Diagnosis("problem", "clock", text, "turn on a time service wherever the time is wrong")
        )
    return findings


def _link(status: Fields | None, peer: str) -> Fields | None:
    if status is None:
        return None
    found = status.table("links").raw.get(peer) if peer else status.raw.get("coordinator")
    return Fields(found, status.where) if found else None


def _refusal(subject: str, link: Fields | None) -> Diagnosis | None:
    """Only the running services compare their days and market prices."""
    if link and link.text("state") == "refused":
        return _refused(subject, link.text("problem", "refused"))
    return None


def _refused(subject: str, reason: str) -> Diagnosis:
    fix = _SAME_RELEASE if reason.startswith("protocol") else _SAME_SETTINGS
    return Diagnosis("problem", subject, reason.partition(". Fix: ")[0], fix)


def _inbound(subject: str, link: Fields | None, *, due: bool) -> Diagnosis:
    if link is None:
        return Diagnosis(
            "warning",
            subject,
            "it has to dial in, which cannot be tried from here",
            "start this service and check again, or run doctor there",
        )
    if refusal := _refusal(subject, link):
        return refusal
    if link.flag("connected"):
        return Diagnosis("ok", subject, "it has dialled in")
    if link.raw.get("problem"):  # it got through before, so the port is not at fault
        problem = link.text("problem")
        return Diagnosis("problem", subject, problem, _admission_fix(problem) or "run doctor there")
    if not due:
        return Diagnosis("warning", subject, "it has not dialled in", _NOT_YET)
    fix = "check that it is running and that this machine's port is open to it, and run doctor there"
    return Diagnosis("problem", subject, "it has not dialled in", fix)


def _admission_fix(text: str) -> str | None:
    if "expired" in text:
        return "ask the organiser to renew its certificate, and check this machine's clock"
    if "refuses this end" in text and "revoked" in text:
        return "ask the organiser whether this home is still a member, and if so for a new folder"
    if "revoked" in text or "not listed" in text:
        return _SAME_SETTINGS
    if "certificate" in text or "TLS" in text or "[tls]" in text:
        return "check the address, and that both ends have current files from the same community"
    return None


def _fix(error: PeerError) -> str:
    if fix := _admission_fix(str(error)):
        return fix
    if isinstance(error, Unreachable):
        return "check that it is running, that the address is right and that its firewall lets that port in"
    return "check the address with the organiser"
