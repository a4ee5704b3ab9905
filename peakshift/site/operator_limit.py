"""A grid operator's limit for a set time, such as the signal of Germany's section 14a."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from peakshift.clock.local import edges_s, overlap_s
from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.site.contract import refuse_watts
from peakshift.site.terms import Terms

_MOST_DAYS = 31
_LEAST_PLANNED_KW = 0.01
"""Plans measure an overload as a share of the limit, which therefore cannot be zero."""

_Instant = Annotated[float, Meta(ge=-3e9, le=8e9)]


class LimitEndedError(InputError):
    """As a signal is that a broker has retained."""


class OperatorLimit(Struct, frozen=True, array_like=True):
    issued_s: _Instant
    """Names it."""
    changed_s: _Instant
    """It can be extended or lifted, and the later version stands."""
    from_s: _Instant
    until_s: _Instant
    limit_kw: Annotated[float, Meta(ge=0, le=1e7)]
    devices_only: bool

    @property
    def is_lifted(self) -> bool:
        return self.until_s <= self.changed_s

    def overlaps(self, first_s: float, last_s: float) -> bool:
        return not self.is_lifted and self.from_s <= last_s and first_s < self.until_s


def read_operator_limit(document: object, where: str, homes: int, now_s: float) -> OperatorLimit:
    """Raises `InputError`."""
    fields = Fields(document, where)
    fields.allow("limit_kw", "until", "from", "devices_only")
    limit_kw = fields.number("limit_kw", least=0, most=1e7)
    refuse_watts(fields, "limit_kw", limit_kw, homes)
    until_s = fields.time("until").timestamp()
    from_s = max(fields.time("from").timestamp(), now_s) if "from" in fields else now_s
    if until_s <= now_s:
        raise LimitEndedError(f"{where}: until", "has passed", "give the time at which the limit ends")
    if until_s <= from_s:
        raise fields.error("until", "is not after from", "give the time at which the limit ends")
    if until_s > now_s + _MOST_DAYS * 86400:
        fix = "send it nearer the time, or put a lasting limit into the supply's periods"
        raise fields.error("until", f"is more than {_MOST_DAYS} days ahead", fix)
    return OperatorLimit(now_s, now_s, from_s, until_s, limit_kw, fields.flag("devices_only"))


def under_limits(terms: Terms, limits: Iterable[OperatorLimit], since_s: float) -> Terms:
    """From `since_s` on. A slot that a limit covers in part is planned under it throughout."""
    supply, edges = terms.planned_supply, edges_s(terms.grid)
    for limit in limits:
        covered = overlap_s(edges, max(limit.from_s, since_s), limit.until_s) > 0
        if covered.any():
            limit_kw = np.where(covered, max(limit.limit_kw, _LEAST_PLANNED_KW), np.inf)
            if limit.devices_only:
                before_kw = limit_kw if supply.device_limit_kw is None else supply.device_limit_kw
                supply = replace(supply, device_limit_kw=np.minimum(before_kw, limit_kw))
            else:
                limit_kw = np.minimum(supply.limit_kw, limit_kw)
                supply = replace(supply, limit_kw=limit_kw, contract_limit_kw=supply.usual_limit_kw)
    return terms if supply is terms.planned_supply else replace(terms, supply=supply)
