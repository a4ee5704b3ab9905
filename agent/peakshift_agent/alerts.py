"""What only an agent has to tell its owner and its drivers: the state of its cars and its chargers."""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from peakshift.errors import shown
from peakshift.files import read_bytes
from peakshift.home.records.view import DeviceView
from peakshift_agent.daily import HomeDriver
from peakshift_agent.drivers.stored import SESSIONS
from peakshift_agent.node import HomeNode
from peakshift_service import wall_clock
from peakshift_service.alerts.alerter import Alerter
from peakshift_service.alerts.policy import AlertCondition
from peakshift_service.configuration.alerts import OWNER
from peakshift_service.configuration.paths import read_path
from peakshift_service.links.signatures import expiry_s, in_child
from peakshift_service.links.tls import MAX_LIST_BYTES
from peakshift_service.store.records import BACKUP_STAMP, RecordStore

if TYPE_CHECKING:
    from peakshift_agent.drivers.desk import DriverDesk

_LEAST_SHORT_KWH = 0.1
"""Under a kilometre's worth is no news."""
_RENEW_WITHIN_S = 14 * 86400.0
"""A public authority's certificate is often renewed by itself with 30 days left, which is no news either."""
_BACKUP_WITHIN_S = 32 * 86400.0
"""So that a backup on the same day of each month is in time."""


def alerter_for(node: HomeNode, home: HomeDriver, desk: "DriverDesk | None") -> Alerter:
    """The chargers' certificate is read once, as their server does. Raises `InputError`."""
    ocpp, expires_s = node.config.ocpp, None
    if ocpp is not None and "certificate" in ocpp:
        path = read_path(ocpp, "certificate", node.config.path.parent)
        expires_s = in_child(expiry_s, read_bytes(path, MAX_LIST_BYTES))
    backups = _BackupWatch(node.storage.store)
    return Alerter(
        node, lambda: [*_cars(node, home, desk), *_chargers_certificate(expires_s), *backups.due()]
    )


class _BackupWatch:
    """Bills rest on the charging sessions, which no other member holds."""

    def __init__(self, store: RecordStore) -> None:
        self._store = store
        self._first_day = ""
        """Looked for only until it is found, since the pages are kept for good."""

    def due(self) -> Iterator[AlertCondition]:
        self._first_day = self._first_day or min(self._store.keys(SESSIONS), default="")
        oldest_s = wall_clock.wall_s() - _BACKUP_WITHIN_S
        if not "" < self._first_day < f"{datetime.fromtimestamp(max(oldest_s, 0), UTC):%Y-%m-%d}":
            return
        with suppress(OSError):
            if (self._store.folder / BACKUP_STAMP).stat().st_mtime >= oldest_s:
                return
        advice = "They would be lost with the disk. Run `peakshift backup`, and keep its file elsewhere."
        yield AlertCondition("backup", "The charging sessions have had no backup for a month", advice)


def _chargers_certificate(expires_s: float | None) -> Iterator[AlertCondition]:
    if expires_s is not None and time.time() > expires_s - _RENEW_WITHIN_S:
        day = datetime.fromtimestamp(expires_s, UTC).date()
        advice = f"From {day} they may refuse to connect. Renew the certificate in [ocpp], and restart."
        yield AlertCondition("ocpp certificate", "The chargers' certificate needs attention", advice)


def _cars(node: HomeNode, home: HomeDriver, desk: "DriverDesk | None") -> Iterator[AlertCondition]:
    """Each for the owner, and again for the driver who may steer that car."""
    if not any(device.kind == "ev" for device in home.home_config.pattern.devices):
        return
    listening = {each.person for each in node.config.alerts.addresses} if node.config.alerts else set()
    drivers = {bay: name for name in listening - {OWNER} if desk for bay in desk.views.steered_by(name)}
    steered = {outlet.device for outlet in node.config.outlets}
    steered |= {name for name, each in home.feedback.items() if not each.has_lease}
    gone = {name for name, each in home.feedback.items() if name in steered and not each.reachable}
    view = home.core.view()
    for car in view.devices:
        if car.kind != "ev":
            continue
        for person in {OWNER, drivers.get(car.name, OWNER)}:
            if car.name in gone:
                yield _charger_gone(car, person)
            if car.shortfall_kwh >= _LEAST_SHORT_KWH:
                yield _short(car, person, is_partial=view.limit is not None and view.homes < view.size)


def _charger_gone(car: DeviceView, person: str) -> AlertCondition:
    advice = "It does not answer, so a car there may charge slowly or not at all."
    if person == OWNER:
        advice += " Check its power and its network."
    title = f"The charger of {shown(car.name)} is gone"
    return AlertCondition(f"charger {car.name!r} {person}", title, advice, person)


def _short(car: DeviceView, person: str, *, is_partial: bool) -> AlertCondition:
    """Each day's departure is news of its own. Its hour is left out of the key, since a guess moves."""
    day = car.ready_by.date() if car.ready_by else None
    advice = f"It will lack about {car.shortfall_kwh:.1f} kWh"
    if is_partial:
        advice = "Room is kept for homes that are away, so it may not be full"
    advice += f" on {car.ready_by:%Y-%m-%d at %H:%M}." if car.ready_by else "."
    if car.until_full or car.departure_guessed:
        advice += " That rests on a guess of its need or its departure, which the page can correct."
    title = f"The car at {shown(car.name)} {'may' if is_partial else 'will'} be short"
    return AlertCondition(f"short {car.name!r} {day} {person}", title, advice, person)
