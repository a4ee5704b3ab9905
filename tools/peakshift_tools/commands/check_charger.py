"""`peakshift check-charger`: stand in for the agent, and lead one charger and its car through each step."""

import argparse
import asyncio
import sys
from collections import Counter
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import suggest
from peakshift.model.devices import Car
from peakshift_agent.chargers.central import CentralSystem, NamedCharger
from peakshift_agent.chargers.orders import LEAST_A, NOTHING, ChargeLimit, ChargeOrder
from peakshift_agent.chargers.settings import OcppSettings, read_ocpp
from peakshift_agent.config import AgentConfig, parse_agent_config
from peakshift_agent.outlets import Outlet
from peakshift_service import wall_clock
from peakshift_service.configuration.includes import read_settings
from peakshift_service.configuration.tables import Overrides, managed_state_dir
from peakshift_service.logs import MemberLog, printable
from peakshift_tools.charger_check.report import habits, table
from peakshift_tools.charger_check.trial import HIGH_A, ChargerTrial, StepResult
from peakshift_tools.doctor.chargers import is_limited

FAILED = 1
TICK_S = 1.0

_PARTING_TICKS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Stop the agent first, and plug in a car that is not full. It draws up to 13 A for a few minutes, "
        "and no more than --spare-amps. Exit status: 0 if no step fails, 1 if one does, 2 for a bad file."
    )
    parser.add_argument("config", type=Path, metavar="CONFIG.toml", help="the agent's file")
    parser.add_argument("--device", help="the car whose charger to check; not needed with one")
    parser.add_argument(
        "--wait", type=float, default=180, metavar="SECONDS", help="for the charger to dial in; default: 180"
    )
    parser.add_argument(
        "--spare-amps",
        type=int,
        metavar="AMPS",
        help="what every fuse above the charger can spare on each line meanwhile; needed under a limit",
    )
    parser.add_argument("--insecure", action="store_true", help="as given to the agent")


def run(args: argparse.Namespace) -> int:
    state_dir = managed_state_dir()
    config = parse_agent_config(read_settings(args.config, state_dir), Overrides(args.insecure, state_dir))
    settings = read_ocpp(config)
    if settings is None or not config.outlets:
        raise InputError(str(args.config), "has no OCPP charger", "add [ocpp], and a car's charge_point")
    outlets = {outlet.device: outlet for outlet in config.outlets}
    name = args.device or (config.outlets[0].device if len(outlets) == 1 else None)
    if name not in outlets:
        problem = f"is {shown(name)}, which has no charger" if name else "is needed, with several chargers"
        raise InputError("--device", problem, suggest(name or "", outlets))
    spare_a = _spare_a(args.spare_amps, config)
    return asyncio.run(_check(config, settings, outlets[name], args.wait, spare_a))


def _spare_a(stated_a: int | None, config: AgentConfig) -> int:
    """With the agent stopped, nothing here reads a meter or asks the street for room."""
    if stated_a is None and is_limited(config):
        fix = (
            "give the amperes that every fuse above the charger can spare on each line, beside other load "
            f"and other cars; the check takes {LEAST_A} to {HIGH_A} A"
        )
        raise InputError("--spare-amps", "is needed, since the street or the home has a limit", fix)
    if stated_a is not None and stated_a < LEAST_A:
        problem = f"is {stated_a}, and no car charges on less than {LEAST_A} A"
        raise InputError("--spare-amps", problem, "check when more is free, or switch other load off")
    return stated_a or HIGH_A


async def _check(
    config: AgentConfig, settings: OcppSettings, outlet: Outlet, wait_s: float, spare_a: int
) -> int:
    faults: list[BaseException] = []
    central = CentralSystem(settings, MemberLog(config.id), faults.append, lambda charger: None)
    own = tuple(each for each in config.outlets if each.charge_point == outlet.charge_point)
    central.follow(own, settings)
    charger = central.chargers[outlet.charge_point]
    cars = {car.name: car for car in config.home_config.pattern.devices if isinstance(car, Car)}
    most_a = {each.device: cars[each.device].amperes(cars[each.device].max_kw) or 0 for each in own}
    # What stays on the charger until its agent is back.
    parting = {
        each.device: ChargeOrder(limit, limit)
        for each in own
        for limit in [NOTHING if is_limited(config) else ChargeLimit.at(each, most_a[each.device])]
    }
    high_a = min(most_a[outlet.device], spare_a)
    trial = ChargerTrial(charger.station, outlet, high_a, cars[outlet.device].placement.lines)
    central.give(parting | {outlet.device: trial.order})
    try:
        await central.start(f"{config.path}: ocpp: listen")
    except InputError as error:
        if "in use" not in error.problem:
            raise
        raise InputError(error.where, error.problem, "stop the agent while the charger is checked") from None
    try:
        _say(f"waiting for the charger to dial {settings.url(outlet.charge_point)}")
        connecting = await _await_charger(central, charger, wait_s)
        found = await _lead(central, charger, trial, parting, faults) if charger.link else []
    finally:
        central.give(parting)
        for _ in range(_PARTING_TICKS if charger.link else 0):
            await asyncio.sleep(TICK_S)
            if charger.station.is_idle:
                break
        await central.stop()
    results = [connecting, *trial.results]
    print(table(charger.station.identity, results, found))
    _say("start the agent again" + (", since the charger is paused until then" if is_limited(config) else ""))
    return FAILED if any(each.verdict == "FAIL" for each in results) else 0


async def _await_charger(central: CentralSystem, charger: NamedCharger, wait_s: float) -> StepResult:
    began_s = wall_clock.look().steady_s
    while charger.link is None and wall_clock.look().steady_s - began_s < wait_s:
        await asyncio.sleep(TICK_S)
    if charger.link:
        return StepResult("connect", "pass", "over TLS" if central.settings.certificate else "without TLS")
    now_s = wall_clock.look().steady_s
    cause = (
        central.why_absent(charger, now_s) or "did not dial; check that it is on, and its server's address"
    )
    return StepResult("connect", "FAIL", f"It {cause}")


async def _lead(
    central: CentralSystem,
    charger: NamedCharger,
    trial: ChargerTrial,
    others: dict[str, ChargeOrder],
    faults: list[BaseException],
) -> list[str]:
    """Returns the charger's habits."""
    links = set()
    said: set[str] = set()
    while not trial.is_over:
        if faults:
            raise faults[0]
        links |= {charger.link} if charger.link else set()
        trial.advance(wall_clock.look())
        central.give(others | {trial.outlet.device: trial.order})
        news = [
            *(f"{each.step}: {each.verdict}" for each in trial.results),
            *(f"it {n}" for n in trial.notices),
        ]
        for line in news:
            if line not in said:
                said.add(line)
                _say(line)
        await asyncio.sleep(TICK_S)
    seen: Counter[str] = sum((link.seen for link in links), Counter())
    found = list(habits(trial, seen, max(link.slowest_s for link in links)))
    return found + ["dropped its connection, and dialled again"] * (len(links) > 1)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
