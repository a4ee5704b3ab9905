"""Each member's file and listening socket, and which process runs it."""

import os
import socket
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import tomli_w

from peakshift.errors import InputError
from peakshift.model.plausible import unlikely_values
from peakshift.negotiation.machine import COORDINATOR, Timing
from peakshift.study.scenario import Link
from peakshift_service.links.addresses import LOOPBACK
from peakshift_tools.options.run_options import Setup
from peakshift_tools.scenarios.as_toml import community_table, without_nulls

_FORMAT = 1


@dataclass(frozen=True)
class MemberFile:
    """A home or the coordinator."""

    id: str
    file: Path
    listener: socket.socket | None
    """The launcher keeps it open, so no other program can take the port, even during a restart."""


def links_of(setup: Setup) -> tuple[tuple[Link, ...], tuple[Link, ...]]:
    """The links and the spare links, each as the end that dials and the end that listens."""
    if setup.rules.mode != "coordinator":
        return setup.links, setup.spares
    spokes = tuple((name, COORDINATOR) for name in setup.scenario.ids)
    # The launcher restarts a coordinator long before homes would fall back, so links are only on request.
    return (spokes + setup.links, setup.spares) if setup.graph else (spokes, ())


def timing_for(homes: int) -> Timing:
    """All homes share a few cores, so any of them can be kept waiting. Loopback itself loses nothing."""
    crowding = homes / (os.cpu_count() or 1)
    patience_s = 10 + crowding / 10
    return Timing(
        heartbeat_s=patience_s,
        dead_s=6 * patience_s,
        grace_s=patience_s,
        resend_s=patience_s / 2,
        tick_s=max(0.01, crowding / 1000),
        answer_s=6 * patience_s,
    )


def lay_out(setup: Setup, folder: Path, timing: Timing, sockets: ExitStack, *, tls: bool) -> list[MemberFile]:
    """Write each member's folder. A home's file holds its own home, and nothing of any other but a name."""
    ids = setup.scenario.ids
    # Numbered, because an id may hold anything, slashes too.
    files = {name: folder / f"home-{n:0{len(str(len(ids)))}}" / "agent.toml" for n, name in enumerate(ids, 1)}
    links, spares = links_of(setup)
    listeners = {name: sockets.enter_context(_listen()) for name in {end for _, end in (*links, *spares)}}
    addresses = {name: f"{LOOPBACK}:{listener.getsockname()[1]}" for name, listener in listeners.items()}
    homes = setup.scenario.document["homes"]
    assert isinstance(homes, list | tuple)
    own: dict[str, dict[str, object]] = {
        home.id: {"home": _as_meant(table) if unlikely_values(home, "") else table}
        for home, table in zip(setup.scenario.homes, homes, strict=True)
    }
    network: dict[str, object] = asdict(timing)
    if COORDINATOR in listeners:
        files[COORDINATOR] = folder / "coordinator" / "coordinator.toml"
        own[COORDINATOR] = {"members": ids}
    for name, neighbours in _neighbours(ids, links, spares, addresses).items():
        own[name]["neighbours"] = neighbours or None
    shared = {
        "format": _FORMAT,
        "state_dir": "state",
        "community": asdict(setup.rules) | community_table(setup.scenario),
        "api": {"listen": 0 if tls else False},  # port 0: each member takes a free one and logs it
    }
    for name, file in files.items():
        places = {"listen": addresses.get(name), "coordinator": addresses.get(COORDINATOR) if name else None}
        _write(file, {**shared, **own[name], "network": {**places, **network}, "tls": {} if tls else None})
    if tls:
        _issue_certificates(files)
    return [MemberFile(name, file, listeners.get(name)) for name, file in files.items()]


def _as_meant(home: dict[str, Any]) -> dict[str, Any]:
    """A scenario only warns of an unlikely value, which an agent would refuse."""
    devices = [device | {"large": True} for device in home.get("devices") or ()]
    return home | {"large": True, "devices": devices}


def group(placements: list[MemberFile], homes_per_process: int) -> list[list[MemberFile]]:
    """The coordinator always has a process to itself."""
    homes = [placement for placement in placements if placement.id != COORDINATOR]
    groups = [homes[first : first + homes_per_process] for first in range(0, len(homes), homes_per_process)]
    return [[placement] for placement in placements if placement.id == COORDINATOR] + groups


def _listen() -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, 0), backlog=socket.SOMAXCONN)
    except OSError as error:
        raise InputError(
            "swarm", f"cannot listen on {LOOPBACK} ({error.strerror})", "run fewer homes, or use `simulate`"
        ) from None


def _neighbours(
    ids: list[str], links: Iterable[Link], spares: Iterable[Link], addresses: dict[str, str]
) -> dict[str, list[dict[str, object]]]:
    lists: dict[str, list[dict[str, object]]] = {name: [] for name in ids}
    for pairs, spare in ((links, None), (spares, True)):
        for caller, callee in pairs:
            if callee != COORDINATOR:
                lists[caller].append({"id": callee, "address": addresses[callee], "spare": spare})
                lists[callee].append({"id": caller, "spare": spare})
    return lists


def _write(file: Path, document: dict[str, object]) -> None:
    try:
        file.parent.mkdir(mode=0o700)
        # Not `write_output`: a thousand of its flushes would take longer than the negotiation.
        file.write_bytes(tomli_w.dumps(without_nulls(document)).encode())
    except OSError as error:
        raise InputError(
            str(file),
            f"cannot be written ({error.strerror})",
            "free some space, or name a folder with --keep",
        ) from None


def _issue_certificates(files: dict[str, Path]) -> None:
    """The authority's key stays in memory, and is gone once every member has its certificate."""
    from peakshift_tools.membership.authority import Authority

    authority = Authority.create("Peakshift swarm")
    for name, file in files.items():
        authority.equip(name, file.parent)
