"""Bringing a street's folder in line with a deployment. All is checked first, and the record is saved last,
so that a run which is cut off is finished by running it again."""

import os
import sys
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import MAX_TOML_BYTES, read_bytes, read_toml
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import member_label
from peakshift_tools.deployment import containers, folders, price_copies
from peakshift_tools.deployment.folders import SHARED_FILE, Document, digest, own_file
from peakshift_tools.deployment.history import keep_history
from peakshift_tools.deployment.planning import Request, plan_deployment
from peakshift_tools.deployment.record import RECORD_FILE, Deployment, Target, read_deployment
from peakshift_tools.deployment.secret_files import SecretExtras, find_extras
from peakshift_tools.deployment.signing import sign_update
from peakshift_tools.membership.authority import PUBLIC, SECRET
from peakshift_tools.membership.register import (
    Register,
    create_community,
    is_community,
    read_register,
    write_if_changed,
)
from peakshift_tools.number_text import first_few

NOTICE: dict[Target, timedelta] = {
    "hosts": timedelta(hours=24),
    "kubernetes": timedelta(minutes=5),
    "compose": timedelta(seconds=20),
    "local": timedelta(seconds=20),
}
"""How long new settings usually need to reach every member."""
NOTICE_WHEN_SENT = timedelta(minutes=5)


@dataclass
class Rollout:
    """What one run of `deploy` changed, with notes for the organiser."""

    deployment: Deployment
    earlier: Deployment | None
    added: list[str]
    removed: list[str]
    notes: list[str] = field(default_factory=list)
    price_files: list[str] = field(default_factory=list)
    """The names of those that are new or have changed."""
    target_changed: bool = False
    """Whether the files for Compose or Kubernetes have changed."""


def roll_out(root: Path, request: Request, *, effective: datetime | None, remove: bool) -> Rollout:
    register = read_register(root) if is_community(root) else None
    earlier = read_deployment(root) if (root / RECORD_FILE).exists() else None
    if earlier and not register:
        raise InputError(str(root), "has been deployed, but has no authority", "restore it from a backup")
    planned = plan_deployment(request, earlier, register.members if register else {})
    planned, prices = _with_price_files(root, request, planned)
    before = earlier.sites if earlier else {}
    added = [name for name in planned.sites if name not in before]
    removed = [name for name in before if name not in planned.sites]
    if register:
        _check_members(register, request, [name for name in planned.sites if name in before], removed, remove)

    tables = request.home_tables
    own = {
        name: folders.own_document(
            planned, name, tables.get(name) or _home_table(root, planned, earlier, name)
        )
        for name in planned.sites
    }
    texts = {name: folders.own_toml(document) for name, document in own.items()}
    planned = replace(planned, digests={name: digest(text) for name, text in texts.items()})
    notice = min(NOTICE[planned.target], NOTICE_WHEN_SENT) if request.sent else NOTICE[planned.target]
    planned = _revised(planned, earlier, effective, notice)
    shared = dict(folders.shared_documents(planned))
    rollout = Rollout(planned, earlier, added, removed)
    for name in planned.sites:
        path = root / planned.folder(name) / own_file(name)
        rollout.notes += folders.check_documents(name, own[name], shared[name], path)
    if planned.target in ("compose", "kubernetes"):
        containers.check_replaceable(root)
    extras = find_extras(root, planned, prices) if planned.target == "kubernetes" else SecretExtras()
    rollout.notes += price_copies.notes(planned.community, prices)

    register = register or create_community(root, root.resolve().name or "Peakshift community")
    register.enrol([name for name in planned.sites if not register.is_enrolled(name)])
    for name in planned.sites:
        write_if_changed(root / planned.folder(name) / SHARED_FILE, folders.shared_toml(shared[name]), SECRET)
        _write_own(root, rollout, name, texts[name])
    _write_price_files(root, rollout, prices)
    register.revoke(filter(register.is_enrolled, removed))
    rollout.target_changed = _write_target(root, planned, extras)
    if earlier and (planned != earlier or rollout.price_files):
        sign_update(register, planned)
    keep_history(root, request.settings, planned, earlier)
    write_if_changed(root / RECORD_FILE, planned.to_toml(), SECRET)
    rollout.notes += [
        f"{member_label(name)} is enrolled but not on the list; it has no links"
        for name in register.enrolled
        if name not in planned.sites
    ]
    return rollout


def _with_price_files(
    root: Path, request: Request, planned: Deployment
) -> tuple[Deployment, dict[str, bytes]]:
    """Those beside the settings if they are given, and else the street's own copies."""
    fresh: dict[str, bytes] = {}
    if request.settings:
        community, fresh = price_copies.read_beside(request.settings, planned.community)
        planned = replace(planned, community=community)
    return planned, price_copies.kept_files(root, planned.community) | fresh


def _write_price_files(root: Path, rollout: Rollout, prices: dict[str, bytes]) -> None:
    """A member's copy is replaced only when the street's changes, since a member may keep its own fresh."""
    deployment = rollout.deployment
    for file, data in prices.items():
        kept = root / price_copies.FOLDER / file
        is_new = not kept.is_file() or read_bytes(kept, price_copies.MAX_FILE_BYTES) != data
        for path in (root / deployment.folder(name) / file for name in deployment.sites):
            if is_new or not path.exists():
                write_if_changed(path, data, PUBLIC)
        if write_if_changed(kept, data, PUBLIC):
            rollout.price_files.append(file)


def _check_members(
    register: Register, request: Request, staying: list[str], leaving: list[str], remove: bool
) -> None:
    homes = [name for name in leaving if name != COORDINATOR and register.is_enrolled(name)]
    if homes and not remove:
        # A mistyped id or a cut-off list must not cost a home its membership.
        names = first_few([member_label(name) for name in homes], 5)
        raise InputError(
            str(request.source), f"no longer lists {names}", "correct it, or add --remove to revoke"
        )
    for name in staying:
        if not register.is_enrolled(name):
            raise InputError(
                member_label(name),
                "has been revoked, but is still part of the street",
                "take it off the list, or give it a new key with `peakshift community enrol`",
            )


def _home_table(root: Path, planned: Deployment, earlier: Deployment | None, name: str) -> Document | None:
    """A member list says nothing about a home's loads, so what an earlier scenario gave it stays."""
    if name == COORDINATOR:
        return None
    path = root / planned.folder(name) / own_file(name)
    if earlier and path.is_file() and digest(read_bytes(path, MAX_TOML_BYTES)) == earlier.digests.get(name):
        return Fields(read_toml(path), str(path)).table("home").raw
    return {"id": name} | ({"fixed_kwh": 0} if "start" in planned.community else {})


def _revised(
    planned: Deployment, earlier: Deployment | None, effective: datetime | None, notice: timedelta
) -> Deployment:
    if earlier is None:
        return planned
    same = replace(earlier, image=planned.image)
    if replace(planned, revision=earlier.revision, effective=earlier.effective) == same:
        waiting = earlier.effective is not None and earlier.effective > datetime.now(UTC)
        return replace(same, effective=effective) if effective and waiting else same
    usual = datetime.now(UTC).replace(microsecond=0) + notice
    return replace(planned, revision=earlier.revision + 1, effective=effective or usual)


def _write_own(root: Path, rollout: Rollout, name: str, text: bytes) -> None:
    path = root / rollout.deployment.folder(name) / own_file(name)
    generated = rollout.earlier.digests.get(name) if rollout.earlier else None
    found = digest(read_bytes(path, MAX_TOML_BYTES)) if path.exists() else None
    if found in (None, generated, digest(text)):
        if write_if_changed(path, text, SECRET) and generated and rollout.deployment.target == "hosts":
            rollout.notes.append(
                f"{path} is new too; carry its changes over to the copy that the member edits"
            )
    elif digest(text) != generated:
        draft = path.with_suffix(".new.toml")
        write_if_changed(draft, text, SECRET)
        rollout.notes.append(f"{path} has been edited, so it stays as it is; take the changes from {draft}")


def _write_target(root: Path, deployment: Deployment, extras: SecretExtras) -> bool:
    """Says whether any file has changed."""
    files = (
        containers.kubernetes_files(deployment, extras.entries) if deployment.target == "kubernetes" else {}
    )
    if deployment.target == "compose":
        user = os.getuid() if sys.platform != "win32" else containers.IMAGE_USER
        if user == 0:  # the containers must not run as root, so the folders go to the image's user
            user = containers.IMAGE_USER
            for folder in (root / deployment.folder(name) for name in deployment.sites):
                for path in (folder, *folder.iterdir()):
                    os.chown(path, user, user, follow_symlinks=False)
        files = containers.compose_files(deployment, user)
    written = [write_if_changed(root / name, data, SECRET) for name, data in extras.archives.items()]
    written += [write_if_changed(root / name, data, PUBLIC) for name, data in files.items()]
    return any(written)
