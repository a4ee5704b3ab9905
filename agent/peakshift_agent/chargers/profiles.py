"""Charging profiles, in the forms that chargers take.

The fallback is a `TxDefaultProfile` that never ends. The working profile lies over it for `LEASE_S` and is
renewed while the agent lives. It says that it ends in three ways, since chargers differ in which they heed:
a second period at the fallback, a duration, and `validTo`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Self

from peakshift_agent.chargers.clock import write_time
from peakshift_agent.outlets import Outlet

LEASE_S = 90
RENEW_S = 30

_BACKDATE_S = 60
"""A schedule that starts a moment ahead of the charger's clock would not apply yet."""
_TAIL_S = 10

Payload = dict[str, Any]


@dataclass(frozen=True)
class ChargeLimit:
    """What a car may draw, in both of the units that a charger may ask for."""

    power_kw: float
    current_a: int

    def limit(self, unit: str) -> int:
        return self.current_a if unit == "A" else round(self.power_kw * 1000)


@dataclass(frozen=True)
class Abilities:
    """What a charger's configuration says of it. The defaults are for one that says nothing."""

    units: tuple[str, ...] = ("A", "W")
    can_stack: bool = True
    has_periods: bool = True

    @classmethod
    def read(cls, configuration: dict[str, str]) -> Self:
        words = configuration.get("ChargingScheduleAllowedChargingRateUnit", "").lower().split(",")
        named = {word.strip() for word in words}
        units = [unit for unit, word in (("A", "current"), ("W", "power")) if {word, unit.lower()} & named]
        return cls(
            units=tuple(units) or cls.units,
            can_stack=configuration.get("ChargeProfileMaxStackLevel") != "0",
            has_periods=configuration.get("ChargingScheduleMaxPeriods") != "1",
        )


class ProfileForm(Enum):
    """How the working profile is put, the best first."""

    SESSION = auto()
    """A `TxProfile`, which ends with the session and need not be written to flash."""
    STACKED = auto()
    """A second `TxDefaultProfile`, one level above the fallback."""
    MERGED = auto()
    """The fallback itself, with the working limit as its first period, for a charger that holds only one."""

    def suits(self, abilities: Abilities) -> bool:
        needs = {ProfileForm.STACKED: abilities.can_stack, ProfileForm.MERGED: abilities.has_periods}
        return needs.get(self, True)


def fallback_profile(outlet: Outlet, fallback: ChargeLimit, unit: str, charger_s: float | None) -> Payload:
    """With no `charger_s` it is relative to each session, and so holds whatever the charger's clock says."""
    schedule = _schedule(outlet, unit, [(0, fallback)])
    if charger_s is not None:
        schedule["startSchedule"] = write_time(charger_s - 86400)
    return _request(outlet, _fallback_id(outlet), "TxDefaultProfile", 0, schedule)


def working_profile(
    outlet: Outlet,
    power: ChargeLimit,
    fallback: ChargeLimit,
    *,
    form: ProfileForm,
    unit: str,
    abilities: Abilities,
    transaction_id: int | None,
    charger_s: float,
) -> Payload:
    """`charger_s` is the present by the charger's own clock."""
    start_s = max(int(charger_s) - _BACKDATE_S, 0)
    lease_s = int(charger_s) + LEASE_S - start_s
    periods = [(0, power), (lease_s, fallback)] if abilities.has_periods else [(0, power)]
    schedule: Payload = _schedule(outlet, unit, periods) | {"startSchedule": write_time(start_s)}
    if form is ProfileForm.MERGED:
        return _request(outlet, _fallback_id(outlet), "TxDefaultProfile", 0, schedule)
    schedule["duration"] = lease_s + (_TAIL_S if abilities.has_periods else 0)
    # Both forms have one id, so that each replaces the other.
    purpose = "TxProfile" if form is ProfileForm.SESSION else "TxDefaultProfile"
    request = _request(outlet, _fallback_id(outlet) + 1, purpose, int(abilities.can_stack), schedule)
    request["csChargingProfiles"]["validTo"] = write_time(start_s + schedule["duration"])
    if form is ProfileForm.SESSION and transaction_id is not None:
        request["csChargingProfiles"]["transactionId"] = transaction_id
    return request


def _fallback_id(outlet: Outlet) -> int:
    """Small, since some chargers take the id for a place in a short table."""
    return 2 * outlet.connector - 1


def _schedule(outlet: Outlet, unit: str, periods: Iterable[tuple[int, ChargeLimit]]) -> Payload:
    return {
        "chargingRateUnit": unit,
        "chargingSchedulePeriod": [
            {"startPeriod": start_s, "limit": allowance.limit(unit), "numberPhases": outlet.phases}
            for start_s, allowance in periods
        ],
    }


def _request(outlet: Outlet, profile_id: int, purpose: str, level: int, schedule: Payload) -> Payload:
    return {
        "connectorId": outlet.connector,
        "csChargingProfiles": {
            "chargingProfileId": profile_id,
            "stackLevel": level,
            "chargingProfilePurpose": purpose,
            "chargingProfileKind": "Absolute" if "startSchedule" in schedule else "Relative",
            "chargingSchedule": schedule,
        },
    }
