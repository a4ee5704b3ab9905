"""`peakshift community`: the authority that decides who is a member."""

import argparse
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import MAX_NAME_CHARS, is_name
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import RENEW_WITHIN_S, TlsFiles, member_label
from peakshift_tools.deployment.record import RECORD_FILE, Deployment, read_deployment
from peakshift_tools.deployment.sending import UpdateSender, send_update, sync_addresses
from peakshift_tools.deployment.signing import latest_update, sign_update
from peakshift_tools.membership.authority import AUTHORITY_DAYS, MEMBER_DAYS
from peakshift_tools.membership.register import (
    PRIVATE_FOLDER,
    Register,
    create_community,
    exclusive,
    read_register,
)
from peakshift_tools.options.send_options import add_send_arguments, wants_sending

_ACTIONS = {
    "create": "start a community, with a certificate authority of its own",
    "enrol": "give new members a key, a certificate and an owner's token",
    "renew": "give members a fresh certificate for the key that they have",
    "revoke": "shut members out",
    "list": "show every member, and when its certificate expires",
    "send": "hand the latest update to a member, from where it spreads to all",
    "status": "show which members have the latest update",
}
NOT_EVERYWHERE = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        action.add_argument("folder", type=Path, metavar="FOLDER", help="the community's folder")
        if name == "create":
            action.add_argument("--name", default="Peakshift community", help="shown in its certificates")
        if name in ("enrol", "renew", "revoke"):
            action.add_argument("ids", nargs="*", metavar="ID", help="a home's id")
            action.add_argument("--coordinator", action="store_true", help="the coordinator")
        if name in ("enrol", "renew"):
            action.add_argument(
                "--days", type=int, default=MEMBER_DAYS, help="how long it lasts (default: %(default)s)"
            )
        if name == "renew":
            action.add_argument("--all", action="store_true", help="every member")
        if name in ("renew", "revoke", "send"):
            add_send_arguments(action, optional=name != "send")
        if name == "status":
            add_send_arguments(action, optional=False, wait_s=0)
            action.epilog = f"Exit status: 0 if every member has it, {NOT_EVERYWHERE} if not."


def run(args: argparse.Namespace) -> int:
    if not 1 <= getattr(args, "days", 1) <= AUTHORITY_DAYS:
        raise InputError("--days", f"is {args.days}", f"give a number from 1 to {AUTHORITY_DAYS}")
    sending = wants_sending(args) or args.action == "send"
    if args.action == "status":
        return _status(read_register(args.folder), args)
    with exclusive(args.folder):
        if args.action == "create":
            _check_name("--name", args.name)
            create_community(args.folder, args.name)
            print(f"Created a community in {args.folder}.")
            print(f"Back up {args.folder / PRIVATE_FOLDER} and give it to nobody: it can enrol anyone.")
        elif args.action == "list":
            _list(read_register(args.folder))
        else:
            register = read_register(args.folder)
            if args.action != "send":
                _change(register, args, sending=sending)
            deployment = _deployment(args.folder)
            sign_update(register, deployment)
    if sending:
        print("\n".join(send_update(register, deployment, args.to, args.wait)))
    elif args.action in ("renew", "revoke"):
        print(f"Or let it spread by itself: peakshift community send {args.folder}")
    return 0


def _deployment(root: Path) -> Deployment | None:
    return read_deployment(root) if (root / RECORD_FILE).exists() else None


def _status(register: Register, args: argparse.Namespace) -> int:
    sender = UpdateSender(register, *latest_update(register))
    spread = sender.ask(sync_addresses(register, _deployment(register.root), args.to), args.wait)
    rows = [(name or "(coordinator)", spread.state(name)) for name in spread.update.members]
    _print_table([("member", "update"), *rows])
    if spread.answers:
        print("\n".join(spread.summary()))
    else:
        print(f"The members that answered lack it. Run: peakshift community send {register.root}")
    return 0 if spread.is_complete else NOT_EVERYWHERE


def _change(register: Register, args: argparse.Namespace, *, sending: bool) -> None:
    for name in args.ids:
        _check_name("ID", name)
    everyone = register.enrolled if getattr(args, "all", False) else []
    names = list(dict.fromkeys(args.ids + [COORDINATOR] * args.coordinator + everyone))
    if not names:
        fix = "give a home's id, or --coordinator" + ", or --all" * (args.action == "renew")
        raise InputError(f"community {args.action}", "names no member", fix)
    if args.action == "enrol":
        register.enrol(names, args.days)
        for name in names:
            print(f"Enrolled {member_label(name)}. Hand it {register.folder(name)}, privately.")
    elif args.action == "renew":
        register.renew(names, args.days)
        for name in names:
            path = TlsFiles.in_folder(register.folder(name)).certificate
            by_hand = "" if sending else f" Send it {path}."
            print(f"Renewed {member_label(name)} until {_expiry(register, name):%Y-%m-%d}.{by_hand}")
    else:
        register.revoke(names)
        print(f"Revoked {', '.join(map(member_label, names))}.")
        listed = TlsFiles.in_folder(register.root).revoked
        if not sending:
            print(f"Send {listed} to every member: each closes its links to them once it has the file.")


def _list(register: Register) -> None:
    rows = [("member", "expires", "state", "folder")]
    for name in register.members:
        expiry = _expiry(register, name)
        left_s = (expiry - datetime.now(UTC)).total_seconds()
        state = "expired" if left_s < 0 else "renew now" if left_s < RENEW_WITHIN_S else "valid"
        rows.append(
            (
                name or "(coordinator)",
                f"{expiry:%Y-%m-%d}",
                state if register.is_enrolled(name) else "revoked",
                str(register.folder(name)),
            )
        )
    _print_table(rows)


def _print_table(rows: Sequence[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _expiry(register: Register, name: str) -> datetime:
    return register.members[name].certificates[-1].not_valid_after_utc


def _check_name(where: str, name: str) -> None:
    if not is_name(name):
        raise InputError(where, f"is {shown(name)}", f"use 1 to {MAX_NAME_CHARS} printable characters")
