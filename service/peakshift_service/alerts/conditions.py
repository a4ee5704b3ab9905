"""What any member's owner should be told of, read from its typed state."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from peakshift.errors import shown
from peakshift_service import wall_clock
from peakshift_service.alerts.policy import AlertCondition
from peakshift_service.node import Node
from peakshift_service.store.saving import LEAST_FREE_BYTES

_RUN_DOCTOR = "Run `peakshift doctor` on its machine."


def member_conditions(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    for find in (_street, _meters, _prices, _disk, _certificate):
        yield from find(node)


def _street(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    limit = node.limit_view()
    if limit and limit.state == "fallback":
        yield AlertCondition("fallback", "Devices have fallen back to their safe share", limit.words)
    if limit and limit.state == "broken":
        yield AlertCondition("overload", "The street is over its limit", limit.words)
    if node.machine and node.machine.state in ("kept", "alone") and node.config.community.rules.size > 1:
        advice = f"Plans are not agreed with the street meanwhile. {_RUN_DOCTOR}"
        yield AlertCondition("alone", "No other member can be reached", advice)


def _meters(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    for measures, report in node.meter_reports.items():
        if report.power_kw is None:
            advice = f"Check its power and its connection. {_RUN_DOCTOR}"
            yield AlertCondition(f"meter {measures}", f"The meter of {shown(measures)} is gone", advice)


def _prices(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    market = node.market()
    if market is None or market.grid is None:
        return
    for side in market.sides:
        if overdue := side.overdue(market.grid, wall_clock.wall_s(), market.calendar.zone):
            advice = f"Plans use estimates, since {overdue}. {_RUN_DOCTOR}"
            yield AlertCondition(f"overdue {side.name}", f"The {side.title} are overdue", advice)


def _disk(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    folder, is_full = node.config.state_dir, False
    with suppress(OSError):  # a folder that is gone shows in what cannot be saved
        is_full = shutil.disk_usage(folder).free < LEAST_FREE_BYTES
    if is_full or node.storage.unsaved:
        advice = f"Plans and charging sessions may be lost at a restart. Free some space for {folder}."
        yield AlertCondition("disk", "The disk is full or cannot be written", advice)


def _certificate(node: Node[Any, Any]) -> Iterator[AlertCondition]:
    if (credentials := node.credentials) and (warning := credentials.warning()):
        advice = f"{warning[0].upper()}{warning[1:]}."
        yield AlertCondition("certificate", "The certificate needs attention", advice)
        if credentials.refusal(credentials.identity):
            yield AlertCondition("certificate refused", "The certificate no longer works", advice)
