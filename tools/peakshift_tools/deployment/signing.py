"""The street's `update.signed`: the register and the deployment as one file that any member can pass on."""

import time
from contextlib import suppress

import msgspec
import tomli_w

from peakshift.errors import InputError
from peakshift.files import read_bytes
from peakshift_service.links.tls import FILE_NAMES, MAX_LIST_BYTES
from peakshift_service.updates.signed import (
    MAX_UPDATE_BYTES,
    UPDATE_FILE,
    PriceFile,
    Update,
    pack_signed,
    read_verified,
)
from peakshift_tools.deployment import folders, price_copies
from peakshift_tools.deployment.record import Deployment
from peakshift_tools.membership.authority import PEM, PUBLIC
from peakshift_tools.membership.register import Register, write_if_changed

_COMMON = ("format", "community")


def sign_update(register: Register, deployment: Deployment | None) -> tuple[Update, bytes]:
    """The update for the street as it stands. It is signed anew only if its content has changed."""
    update = _compose(register, deployment)
    serial = int(time.time())
    path = register.root / UPDATE_FILE
    with suppress(InputError):
        last, data = latest_update(register)
        if msgspec.structs.replace(update, serial=last.serial) == last:
            return last, data
        serial = max(serial, last.serial + 1)
    update = msgspec.structs.replace(update, serial=serial)
    data = pack_signed(update, register.authority.sign)
    if len(data) > MAX_UPDATE_BYTES:
        raise InputError(
            str(path), f"would be larger than {MAX_UPDATE_BYTES >> 20} MiB", "use a shorter price file"
        )
    write_if_changed(path, data, PUBLIC)
    return update, data


def latest_update(register: Register) -> tuple[Update, bytes]:
    """Raises `InputError` if none has been signed."""
    path = register.root / UPDATE_FILE
    if not path.exists():
        raise InputError(str(register.root), "has no update yet", "`peakshift community send` makes one")
    data = read_bytes(path, MAX_UPDATE_BYTES)
    return read_verified(data, register.authority.certificate.public_bytes(PEM), str(path)), data


def _compose(register: Register, deployment: Deployment | None) -> Update:
    common = ""
    parts = {}
    prices = {}
    if deployment is not None:
        for name, document in folders.shared_documents(deployment):
            common = common or tomli_w.dumps({key: document[key] for key in _COMMON})
            if register.is_enrolled(name):
                parts[name] = tomli_w.dumps({key: document[key] for key in document if key not in _COMMON})
        prices = price_copies.undated_files(register.root, deployment.community)
    members = [register.members[name] for name in register.enrolled]
    return Update(
        serial=1,
        members=[member.id for member in members],
        revoked=read_bytes(register.root / FILE_NAMES["revoked"], MAX_LIST_BYTES),
        certificates={
            member.id: member.certificates[-1].public_bytes(PEM)
            for member in members
            if len(member.certificates) > 1
        },
        common=common,
        parts=parts,
        prices=[PriceFile(name, data) for name, data in prices.items()],
    )
