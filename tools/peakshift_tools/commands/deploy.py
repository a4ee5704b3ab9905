"""`peakshift deploy`: from a member list or a scenario to a folder for each home."""

import argparse
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from peakshift.allocation.view import reader_label
from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR
from peakshift.site.terms import METHODS, MODES, read_rules, why_not_private
from peakshift.study.scenario import load_scenario
from peakshift_service.configuration.tables import LINK_PORT
from peakshift_service.links.tls import member_label
from peakshift_service.updates.signed import UPDATE_FILE
from peakshift_tools.deployment.folders import own_file
from peakshift_tools.deployment.history import keep_given
from peakshift_tools.deployment.links import fewest_dialable
from peakshift_tools.deployment.members import optional_address, read_members
from peakshift_tools.deployment.planning import DEFAULT_IMAGE, Request
from peakshift_tools.deployment.record import TARGETS, Deployment
from peakshift_tools.deployment.rollout import Rollout, roll_out
from peakshift_tools.deployment.sending import send_update
from peakshift_tools.deployment.signing import sign_update
from peakshift_tools.membership.register import PRIVATE_FOLDER, exclusive, read_register
from peakshift_tools.number_text import quantity
from peakshift_tools.options.send_options import add_send_arguments, wants_sending

_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_MOST_NAMES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it again to change the street. An option that you leave out stays as it was."
    add = parser.add_argument
    add("source", type=Path, metavar="MEMBERS.csv|SCENARIO.json", help="the homes")
    add("--out", type=Path, required=True, metavar="FOLDER", help="the street's folder")
    add("--settings", type=Path, metavar="SETTINGS.toml", help="the community's tariff and time zone")
    add("--addresses", type=Path, metavar="MEMBERS.csv", help="where a scenario's homes run")
    add("--target", choices=TARGETS, help="default: hosts if there is a member list, else local")
    add(
        "--coordinator", metavar="ADDRESS", help="where the homes dial the coordinator, if there is to be one"
    )
    add("--mode", choices=MODES, help="default: coordinator with --coordinator, else gossip")
    add("--method", choices=METHODS, help=f"default: {METHODS[0]}")
    add("--gap", type=float, help="the Nash gap at which the homes stop")
    add("--max-rounds", type=int, metavar="N", help="when the homes give up")
    add(
        "--private",
        action=argparse.BooleanOptionalAction,
        help="mask the plans that a coordinator gets (default: on, from three homes)",
    )
    add(
        "--effective", metavar="WHEN", help="when a change takes effect: now, 90s, 10m, 2h, 3d or an ISO time"
    )
    add("--remove", action="store_true", help="revoke the homes that are no longer listed")
    add("--image", help=f"for compose and kubernetes (default: {DEFAULT_IMAGE})")
    add("--port", type=int, help=f"the first port to use on this machine (default: {LINK_PORT})")
    add_send_arguments(parser, optional=True)


def run(args: argparse.Namespace) -> int:
    request = _request(args)
    effective = _effective(args.effective)
    if args.out.is_file():
        raise InputError(str(args.out), "is a file", "give --out a folder")
    with exclusive(args.out):
        rollout = roll_out(args.out, request, effective=effective, remove=args.remove)
        keep_given(args.out, args.addresses if request.scenario else args.source, args.settings)
    print("\n".join(_report(rollout, args.out, sent=request.sent)))
    deployment = rollout.deployment
    dialable = [name for name in deployment.homes if deployment.sites[name].address]
    if len(dialable) < fewest_dialable(len(deployment.homes)):
        rollout.notes.append("too few homes can be dialled for the street to be sure without its coordinator")
    if rollout.earlier is None and (obstacle := why_not_private(len(deployment.homes))):
        rollout.notes.append(f"private stays off, since {obstacle}")
    for note in dict.fromkeys(rollout.notes):
        print(f"Note: {note}.", file=sys.stderr)
    if request.sent and rollout.earlier is not None:
        with exclusive(args.out):
            register = read_register(args.out)
            sign_update(register, deployment)
        print("\n".join(send_update(register, deployment, args.to, args.wait)))
    return 0


def _request(args: argparse.Namespace) -> Request:
    scenario = load_scenario(args.source) if args.source.suffix.lower() == ".json" else None
    if args.addresses and not scenario:
        raise InputError("--addresses", "is for a scenario", "leave it out: a member list has its own")
    if args.port is not None and not 1024 <= args.port <= 65535:
        raise InputError("--port", f"is {args.port}", "give a number from 1024 to 65535")
    if args.image is not None and not re.fullmatch(r"\w[\w./:@-]*", args.image, re.ASCII):
        raise InputError("--image", f"is {shown(args.image)}", f"name an image, such as {DEFAULT_IMAGE}")
    given = {key: getattr(args, key) for key in ("mode", "method", "gap", "max_rounds")}
    read_rules(Fields(given | {"size": 1}, "command line"))
    given["private"] = args.private
    members = args.addresses if scenario else args.source
    flags = Fields({"--coordinator": args.coordinator}, "command line")
    return Request(
        source=args.source,
        listings=read_members(members) if members else None,
        scenario=scenario,
        settings=args.settings,
        rules={key: value for key, value in given.items() if value is not None},
        coordinator=optional_address(flags, "--coordinator", LINK_PORT),
        target=args.target or ("hosts" if args.addresses else None),
        image=args.image,
        port=args.port,
        sent=wants_sending(args),
    )


def _effective(text: str | None) -> datetime | None:
    if text is None:
        return None
    if found := re.fullmatch(r"now|\+?([0-9]{1,4})([smhd])", text):
        delay_s = int(found[1]) * _UNITS_S[found[2]] if found[1] else 0
        return datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=delay_s)
    try:
        return Fields({"time": text}, "--effective").time("time").astimezone(UTC)
    except InputError as error:
        raise InputError("--effective", error.problem, f"{error.fix}; or now, 90s, 10m, 2h or 3d") from None


def _report(rollout: Rollout, root: Path, *, sent: bool) -> list[str]:
    new = rollout.deployment
    old = rollout.earlier
    homes, links = quantity(len(new.homes), "home"), quantity(len(new.links), "link")
    hub = " and a coordinator" * (COORDINATOR in new.sites)
    lines = [f"{root}: {homes}{hub}, {links}, {new.community['mode']} mode, revision {new.revision}."]
    if old == new and not (rollout.price_files or rollout.target_changed):
        return [*lines, "Nothing has changed."]
    waiting = new.effective is not None and new.effective > datetime.now(UTC)
    if old is not None:
        for verb, names in (("Added", rollout.added), ("Removed and revoked", rollout.removed)):
            lines += [f"{verb} {member_label(name)}." for name in names[:_MOST_NAMES]]
            lines += [f"{verb} {len(names) - _MOST_NAMES} more."] * (len(names) > _MOST_NAMES)
        lines += [f"The price file {name} is new." for name in rollout.price_files[:_MOST_NAMES]]
        if new.effective and new.effective != old.effective:
            when = f"{new.effective.astimezone():%Y-%m-%d %H:%M:%S %Z}"
            when = f"at {when}" if waiting else f"on arrival, since {when} has passed"
            lines.append(f"The new settings take effect {when}.")
    if new.target == "compose":
        lines.append(f"Next: docker compose -f {root / 'compose.yaml'} up -d --remove-orphans")
    elif new.target == "kubernetes":
        lines.append(f"Next: kubectl apply --server-side -n NAMESPACE -k {root}")
    elif new.target == "local":
        for name in rollout.added[:_MOST_NAMES]:
            path = root / new.folder(name) / own_file(name)
            lines.append(f"Start: peakshift {path.stem} {path}")
        lines += ["and so on for each home."] * (len(rollout.added) > _MOST_NAMES)
    else:
        if rollout.added:
            lines.append(f"Hand each new member its own folder under {root}, privately.")
        if old is not None and not sent:
            send = "Before then, send" if waiting else "Now send"
            others = " other" * bool(rollout.added)
            files = ", ".join(["community.toml", *rollout.price_files[:_MOST_NAMES]])
            lines.append(f"{send} every{others} member {files} and revoked.pem from its folder.")
            lines.append(f"Or let {root / UPDATE_FILE} spread by itself: peakshift community send {root}")
    if (advice := _meter_advice(new)) and (old is None or advice != _meter_advice(old)):
        lines.append(advice)
    if old is None:
        lines.append(f"Back up {root / PRIVATE_FOLDER} and give it to nobody: it can enrol anyone.")
    return lines


def _meter_advice(deployment: Deployment) -> str | None:
    supply = Fields(deployment.community, "community").table("supply", optional=True)
    tables = [supply, *supply.tables("periods")]
    if not any(key in table for table in tables for key in ("limit_kw", "limit_amps")):
        return None
    if "meter_reader" not in supply:
        return "No meter_reader is named, so the limit is planned for but not guarded: see docs/limit.md."
    return (
        f"Connect the street's meter to {reader_label(supply.name('meter_reader'))}, as docs/limit.md shows. "
        "Until then, devices keep to a small share."
    )
