"""A service's status, as typed documents and as a line for the log.

The API's answers and its OpenAPI description both come from these structures, docstrings included.
"""

import time
from datetime import UTC, datetime
from typing import Literal, TypeVar

import msgspec
from msgspec import Struct

from peakshift.allocation.view import LimitView
from peakshift.negotiation.machine import COORDINATOR, Agreement, LinkStatus, Machine, State, Status
from peakshift.site.terms import Method, Mode, Terms
from peakshift.site.wiring import Line
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.links.pool import Links, Roster

_Document = TypeVar("_Document", bound=Struct)

_OUTCOMES = {
    "waiting": "waiting to negotiate",
    "negotiating": "negotiating",
    "kept": "nobody can be reached: keeping the last agreed plan",
    "alone": "nobody can be reached: planning alone",
}


class Health(Struct):
    status: Literal["ok", "failed"]


class AgreementDocument(Struct):
    """Homes with the same `id` hold plans from one consistent state."""

    id: str
    converged: bool
    homes: int
    mode: Mode
    rounds: float
    gap: float | None
    choice_gap: float | None
    load_kwh: list[float] | None


class Link(Struct):
    state: Literal["up", "suspect", "down", "refused"]
    connected: bool
    problem: str | None


class Pending(Struct):
    revision: int
    effective: datetime | None


class MeterReport(Struct):
    """The present reading of one of this member's `[[meters]]`. While there is none, a warning says why."""

    measures: str
    power_kw: float | None = None
    amps: dict[Line, float] = {}
    """On the lines that it measures, negative for export."""


class StatusDocument(Struct):
    state: State
    converged: bool
    mode: Mode
    method: Method
    revision: int
    size: int
    homes: int
    rounds: int
    messages: int
    agreement: AgreementDocument | None
    links: dict[str, Link]
    pending: Pending | None
    warnings: list[str]
    limit: LimitView | None
    meters: list[MeterReport]


class NodeStatus(StatusDocument):
    id: str
    coordinator: Link | None


def describe_outcome(machine: Machine, size: int) -> str:
    state, agreement = machine.state, machine.agreement
    if state in _OUTCOMES or agreement is None:
        return _OUTCOMES.get(state, state)
    return (
        f"{state} among {agreement.homes} of {size} homes in round {agreement.rounds:.0f}, "
        f"with a gap of {agreement.gap:.2g}"
    )


def node_status(
    config: ServiceConfig,
    machine: Machine | None,
    links: Links,
    roster: Roster,
    *,
    upcoming: ServiceConfig | None,
    warnings: list[str],
    limit: LimitView | None,
    meters: list[MeterReport],
) -> NodeStatus:
    """`upcoming` is what has been read from the file and is not yet in force."""
    rules = config.community.rules
    status = machine.status() if machine else Status("waiting", rules.mode, 0, 0, {}, ())
    agreement = machine.agreement if machine else None
    peers = _describe_links(status, links, roster)
    coordinator = peers.pop(COORDINATOR, None)
    pending = Pending(upcoming.community.rules.revision, upcoming.community.effective) if upcoming else None
    return NodeStatus(
        id=config.id,
        state=status.state,
        converged=status.state == "converged",
        mode=status.mode,
        method=rules.method,
        revision=rules.revision,
        size=rules.size,
        homes=agreement.homes if agreement else 0,
        rounds=status.rounds,
        messages=status.messages,
        agreement=as_document(agreement, AgreementDocument) if agreement else None,
        links=peers,
        coordinator=coordinator,
        pending=pending,
        warnings=warnings,
        limit=limit,
        meters=meters,
    )


def planned_overloads(terms: Terms | None, agreement: Agreement | None, *, rolling: bool) -> list[str]:
    """Where the plans could not keep the street's limit. What is over no longer calls for a warning."""
    if terms is None or terms.supply is None or agreement is None or agreement.converged:
        return []
    rows = terms.rows
    excess_kwh = rows.excess_kwh(agreement.cells_kwh(rows))
    if rolling:
        gone = terms.grid.position(datetime.fromtimestamp(time.time(), UTC))
        excess_kwh.reshape(rows.count, -1)[:, : max(int(gone), 0)] = 0
    from peakshift.study.caveats import overloads  # only a street over its limit pays for it

    return overloads(terms.grid, rows, excess_kwh)


def as_document(value: object, kind: type[_Document]) -> _Document:
    """The fields of `value` that `kind` names, with lists for its arrays."""
    return msgspec.convert(msgspec.to_builtins(value, enc_hook=lambda array: array.tolist()), kind)


def as_dict(document: Struct) -> dict[str, object]:
    """Plain values throughout: NumPy's numbers become Python's, and a time stays a `datetime`."""
    plain: dict[str, object] = msgspec.to_builtins(
        document, builtin_types=[datetime], enc_hook=lambda number: number.item()
    )
    return plain


def _describe_links(status: Status, links: Links, roster: Roster) -> dict[str, Link]:
    connected = set(links.connected)
    states = status.links | {peer: LinkStatus("refused", why) for peer, why in links.refused.items()}
    described = {}
    for peer in dict.fromkeys([*roster.peers, *states, *links.connected]):
        link = states.get(peer, LinkStatus("down"))
        problem = link.problem or links.problem(peer)
        described[peer] = Link(state=link.state, connected=peer in connected, problem=problem)
    return described
