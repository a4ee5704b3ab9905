"""What each device may draw by itself once its agent is silent."""

import math

from peakshift.allocation.claims import TOTAL
from peakshift.allocation.pool import SafePool
from peakshift.allocation.shares import TURN_S, Share
from peakshift.home.control.device_use import DeviceUse
from peakshift.home.devices.responses import AnyResponse, ApplianceResponse
from peakshift.home.records.setpoint import Setpoint, Turns

_CARS_SHARE = 0.5
"""The most of a home's own import limit for its cars, since it may have load that nothing has measured."""


def even_share(use: DeviceUse, pool: SafePool | None) -> float:
    """The kW of a safe share that each kW of the device takes. One on a single line takes three."""
    return pool.as_kw(use.own_weights) / use.own_weights[TOTAL] if pool else 1.0


def fallbacks(
    kinds: list[AnyResponse],
    uses: list[DeviceUse],
    share: Share | None,
    pool: SafePool | None,
    home_limit_kw: float,
    other_kw: float,
) -> list[Setpoint]:
    """For each device, a setpoint that has only its fallback. Heaters come first, and cars share the rest.

    `other_kw` is the most that the home draws beside its devices.
    """
    sizes = {kind.name: even_share(use, pool) for kind, use in zip(kinds, uses, strict=True)}
    # Left to itself a battery imports nothing, and under a street's limit no run begins.
    found = {
        kind.name: Setpoint(fallback_kw=0.0 if share or kind.follows_meter else kind.most_kw)
        for kind in kinds
    }
    left = share or Share(math.inf)
    heaters = sorted((kind for kind in kinds if kind.keeps_comfort), key=lambda kind: kind.most_kw)
    for index, kind in enumerate(heaters if share else ()):
        size = sizes[kind.name]
        part_kw = min(max(left.power_kw / (len(heaters) - index), kind.least_kw * size), left.power_kw)
        found[kind.name] = setpoint = _setpoint(kind, left._replace(power_kw=part_kw / size))
        taken_kw = setpoint.turns.power_kw if setpoint.turns else setpoint.fallback_kw
        left = left._replace(power_kw=max(left.power_kw - taken_kw * size, 0.0))
    if cars := [kind for kind in kinds if kind.is_car]:
        least_kw = max(kind.least_kw for kind in cars)
        beside_kw = sum(_most_alone_kw(kind, found[kind.name]) for kind in kinds if not kind.is_car)
        room_kw = max(home_limit_kw - other_kw - beside_kw, 0.0)
        all_kw = least_kw * (len(cars) if least_kw * len(cars) <= room_kw else 1)
        own_kw = min(max(_CARS_SHARE * home_limit_kw, all_kw), room_kw)
        left = left._replace(power_kw=min(left.power_kw, own_kw * min(sizes[kind.name] for kind in cars)))
        needs_kw = [kind.least_kw * sizes[kind.name] for kind in cars]
        lane_kw = max((kw for kw in needs_kw if kw <= left.power_kw + 1e-6), default=0.0)
        for place, kind in enumerate(cars):
            part = left if left.power_kw == math.inf else left.in_turns(place, len(cars), lane_kw, TURN_S)
            found[kind.name] = _setpoint(kind, part._replace(power_kw=part.power_kw / sizes[kind.name]))
    return [found[kind.name] for kind in kinds]


def _most_alone_kw(kind: AnyResponse, setpoint: Setpoint) -> float:
    if isinstance(kind, ApplianceResponse):  # a run that has begun goes on
        return kind.most_kw
    return setpoint.turns.power_kw if setpoint.turns else setpoint.fallback_kw


def _setpoint(kind: AnyResponse, part: Share) -> Setpoint:
    power_kw = kind.most_kw if part.power_kw >= kind.most_kw else math.floor(part.power_kw * 1e3 + 1e-6) / 1e3
    power_kw = kind.takeable_kw(power_kw) if power_kw >= kind.least_kw - 1e-3 and part.length_s else 0.0
    if part.is_steady or not power_kw:
        return Setpoint(fallback_kw=power_kw, fallback_a=kind.amperes(power_kw))
    turns = Turns(part.first_s, part.length_s, part.period_s, power_kw, kind.amperes(power_kw))
    return Setpoint(fallback_a=kind.amperes(0.0), turns=turns)
