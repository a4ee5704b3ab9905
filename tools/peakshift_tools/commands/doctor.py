"""`peakshift doctor`: check one member's set-up, and say how to fix what is wrong."""

import argparse
import asyncio
from collections.abc import Iterator
from pathlib import Path

from peakshift.errors import InputError
from peakshift.site.wiring import PLACEMENT_FIELDS
from peakshift_agent.config import AgentConfig, parse_agent_config
from peakshift_coordinator.config import CoordinatorConfig, parse_coordinator_config
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.tables import Overrides, Settings, managed_state_dir
from peakshift_service.links.tls import Credentials
from peakshift_tools.doctor import alerts, chargers, local, meters, peers, planning
from peakshift_tools.doctor.findings import Diagnosis, from_error
from peakshift_tools.number_text import quantity

FOUND_PROBLEMS = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 if nothing needs fixing, 1 if something does, 2 if the file is unusable."
    parser.add_argument("config", type=Path, metavar="CONFIG.toml", help="an agent's or coordinator's file")
    parser.add_argument("--insecure", action="store_true", help="as given to the service")
    reach = parser.add_mutually_exclusive_group()
    reach.add_argument("--offline", action="store_true", help="check only the files and the clock")
    reach.add_argument("--running", action="store_true", help="fail unless the service answers, for cron")
    parser.add_argument("--test-alerts", action="store_true", help="send a message to each alert address")


def run(args: argparse.Namespace) -> int:
    settings = read_settings(args.config, managed_state_dir())
    overrides = Overrides(args.insecure, managed_state_dir())
    is_agent = any(key in settings.fields for key in ("home", "neighbours", "mqtt"))
    config = (
        parse_agent_config(settings, overrides) if is_agent else parse_coordinator_config(settings, overrides)
    )
    levels = []
    for finding in _examine(config, settings, args):
        print(finding, flush=True)
        levels.append(finding.level)
    print(", ".join(quantity(levels.count(level), level) for level in ("problem", "warning")))
    return FOUND_PROBLEMS if "problem" in levels else 0


def _examine(
    config: AgentConfig | CoordinatorConfig, settings: Settings, args: argparse.Namespace
) -> Iterator[Diagnosis]:
    offline = args.offline
    yield from local.check_file(config)
    if isinstance(config, AgentConfig) and config.home_table.raw.keys() <= {"id", *PLACEMENT_FIELDS}:
        fix = "add devices on the home's page, or describe them there as docs/household.md shows"
        yield Diagnosis("warning", "file", "[home] has only an id, so there is nothing to plan", fix)
    if isinstance(config, AgentConfig):
        yield from planning.check_home(config.home_config)
    credentials = None
    try:
        if config.tls:
            credentials = Credentials(config.tls, config.id, config.state_dir)
            yield from local.check_certificate(credentials)
    except InputError as error:
        yield from_error("certificate", error)
    yield from local.check_token(config)
    yield from local.check_clock(config)
    yield from local.check_state(config)
    yield from asyncio.run(alerts.check_alerts(config, send=args.test_alerts))
    if isinstance(config, AgentConfig) and config.mqtt is not None:
        yield from asyncio.run(peers.check_mqtt(config, offline=offline))
        yield from asyncio.run(chargers.check_evcc(config, offline=offline))
    if isinstance(config, AgentConfig):
        yield from chargers.check_chargers(config)
    findings, status = ([], None) if offline else peers.check_service(config, must_run=args.running)
    yield from planning.check_prices(config.community.calendar, status, offline=offline)
    if offline:
        return
    of_meters = list(meters.check_meters(config, status))
    yield from of_meters
    yield from (each for each in findings if all(each.text != said.text for said in of_meters))
    addresses = config.addresses if isinstance(config, AgentConfig) else config.members or {}
    if config.tls and credentials is None:
        yield Diagnosis("warning", "links", "not tried", "mend the certificate first")
    else:
        yield from asyncio.run(peers.check_peers(config, addresses, credentials, status))
