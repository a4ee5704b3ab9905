"""Checks that need no other machine: the file, the certificates, the clock and the state folder."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from peakshift.clock.trust import ClockTrust
from peakshift.errors import InputError
from peakshift_agent.drivers.stored import GRANTS, REFUSED_CARDS, SESSIONS
from peakshift_agent.state import EDITS, HISTORY, HOUSEHOLD, METER, PLAN
from peakshift_service import wall_clock
from peakshift_service.alerts.alerter import ALERTS
from peakshift_service.configuration.reloading import IN_FORCE
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.links.tls import Credentials, member_label
from peakshift_service.store.records import DAMAGED, RecordStore
from peakshift_service.store.saving import LEAST_FREE_BYTES
from peakshift_service.street.diary import STREET
from peakshift_service.street.limits import LIMITS
from peakshift_service.web.owner_token import read_token
from peakshift_tools.doctor.findings import Diagnosis, Level, from_error, from_warning


def check_file(config: ServiceConfig) -> Iterator[Diagnosis]:
    rules = config.community.rules
    street = f"a community of {rules.size}, {rules.mode} mode, revision {rules.revision}"
    yield Diagnosis("ok", "file", f"{member_label(config.id)} in {street}")
    if not config.community.is_due(time.time()):
        yield Diagnosis("ok", "file", f"these settings take effect at {config.community.effective}")
    for warning in config.community.warnings:
        yield from_warning("problem", "file", warning)
    for warning in config.warnings:
        yield from_warning("warning", "file", warning)
    if config.tls is None and config.network.may_leave:
        yield Diagnosis(
            "warning",
            "file",
            "links may leave this machine in plain text, and anyone can claim any id",
            "add [tls] with the files from `peakshift community enrol`",
        )


def check_certificate(credentials: Credentials) -> Iterator[Diagnosis]:
    own = credentials.identity
    if warning := credentials.warning():
        unusable = credentials.refusal(own) or time.time() < own.valid_from_s
        yield from_warning("problem" if unusable else "warning", "certificate", warning)
    else:
        yield Diagnosis(
            "ok", "certificate", f"valid until {datetime.fromtimestamp(own.expires_s, UTC):%Y-%m-%d}"
        )
    yield from _check_private("certificate", credentials.files.key)


def check_token(config: ServiceConfig) -> Iterator[Diagnosis]:
    path = config.api.token_file
    if config.api.listen is None:
        return
    try:
        token = read_token(path)
    except InputError as error:
        yield from_error("token", error)
        return
    if token:
        yield from _check_private("token", path)
    elif not _is_writable(_nearest_existing(path.parent)):
        yield Diagnosis(
            "problem",
            "token",
            f"there is none in {path}, and the service cannot write one there",
            "copy it from the organiser's folder, or remove token_file from [api]",
        )


def check_clock(config: ServiceConfig) -> Iterator[Diagnosis]:
    moment = wall_clock.look()
    trust = ClockTrust(0.0, config.trust_clock)
    trust.observe(moment)
    now = f"{datetime.fromtimestamp(moment.wall_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    if trust.doubt:
        level: Level = "problem" if config.community.calendar.rolling else "warning"
        fix = "turn on a time service with `sudo timedatectl set-ntp true`"
        yield Diagnosis(level, "clock", f"it shows {now}, but {trust.doubt}", fix)
    else:
        source = "set by a time service" if moment.synchronised else "with no time service to confirm it"
        yield Diagnosis("ok", "clock", f"{now}, {source}")


def check_state(config: ServiceConfig) -> Iterator[Diagnosis]:
    folder = config.state_dir
    nearest = _nearest_existing(folder)
    free_bytes = shutil.disk_usage(nearest).free
    if free_bytes < LEAST_FREE_BYTES:
        text = f"{folder} has {free_bytes / 2**20:.0f} MiB free, so plans may not survive a restart"
        yield Diagnosis("problem", "state", text, "free some space")
    elif not _is_writable(nearest):
        fix = "run this as the service's user, with its STATE_DIRECTORY if it has one; or change state_dir"
        yield Diagnosis("problem", "state", f"{folder} is not a folder that this user can write to", fix)
        return
    else:
        verb = "is writable" if nearest == folder else "will be created"
        yield Diagnosis("ok", "state", f"{folder} {verb}, with {free_bytes / 2**20:,.0f} MiB free")
    yield from _check_records(RecordStore(folder), config.id)


def _check_records(store: RecordStore, member: str) -> Iterator[Diagnosis]:
    try:
        store.check_member(member)
        for kind in (
            PLAN,
            HOUSEHOLD,
            HISTORY,
            EDITS,
            METER,
            IN_FORCE,
            STREET,
            LIMITS,
            SESSIONS,
            GRANTS,
            REFUSED_CARDS,
            ALERTS,
        ):
            for key in store.keys(kind):
                store.inspect(kind, key)
    except InputError as error:
        yield from_error("state", error)
    for text in store.damage.values():
        fix = "start the service, which mends what it can; if this recurs, replace the SD card"
        yield Diagnosis("warning", "state", text, fix)
    for path in sorted(store.folder.glob(f"*{DAMAGED}")):
        yield Diagnosis("warning", "state", f"{path} was set aside", "check the disk, then delete it")


def _check_private(subject: str, path: Path) -> Iterator[Diagnosis]:
    if os.name == "posix" and path.stat().st_mode & 0o006:
        yield Diagnosis("warning", subject, f"{path} is open to other users", f"run `chmod o-rw {path}`")


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.absolute().parents) if os.path.exists(each))  # noqa: PTH110


def _is_writable(folder: Path) -> bool:
    """By trying, since permissions say nothing of a card that has turned read-only."""
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
