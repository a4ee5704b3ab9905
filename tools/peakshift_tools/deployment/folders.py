"""A member's two files of settings: its own, which it may edit, and the community's, which is replaced."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.config import parse_agent_config
from peakshift_coordinator.config import parse_coordinator_config
from peakshift_service.configuration import includes, tables
from peakshift_service.links.tls import FILE_NAMES
from peakshift_tools.deployment.record import Deployment
from peakshift_tools.membership.register import TOKEN_FILE

SHARED_FILE = "community.toml"

Document = dict[str, Any]

_OWN_HEADER = "# This file is yours: edit it freely. The organiser's updates replace only community.toml.\n"
_SHARED_HEADER = "# From the organiser. Do not edit it: each update replaces it.\n"


def own_file(name: str) -> str:
    return "coordinator.toml" if name == COORDINATOR else "agent.toml"


def own_document(deployment: Deployment, name: str, home: Document | None) -> Document:
    site = deployment.sites[name]
    return {
        "format": tables.FORMAT,
        "include": SHARED_FILE,
        "state_dir": "state",
        "network": ({"listen": site.listen} if site.listen else {}) | deployment.network,
        "tls": dict(FILE_NAMES),
        "api": {"listen": site.api_listen, "token_file": TOKEN_FILE},
        **({"home": home} if home else {}),
    }


def shared_documents(deployment: Deployment) -> Iterator[tuple[str, Document]]:
    """For each member, the community's settings and the peers that it may know of."""
    sites = deployment.sites
    homes = deployment.homes
    community = {"size": len(homes), "revision": deployment.revision}
    common = {
        "format": includes.FORMAT,
        "community": community
        | ({"effective": deployment.effective} if deployment.effective else {})
        | deployment.community,
    }
    neighbours: dict[str, list[Document]] = {name: [] for name in homes}
    for links, marks in ((deployment.links, {}), (deployment.spare_links, {"spare": True})):
        for link in links:
            for name, other in (link, link[::-1]):
                address = {"address": sites[other].address} if sites[other].address else {}
                neighbours[name].append({"id": other, **address, **marks})
    hub = {"network": {"coordinator": sites[COORDINATOR].address}} if COORDINATOR in sites else {}
    placed = {name: {"placement": table} for name, table in deployment.placements.items()}
    for name in sites:
        yield (
            name,
            common
            | ({"members": homes} if name == COORDINATOR else hub | {"neighbours": neighbours[name]})
            | placed.get(name, {}),
        )


def check_documents(name: str, own: Document, shared: Document, path: Path) -> tuple[str, ...]:
    """Read them as the service will, so that no folder goes out that cannot start. Gives the warnings."""
    joined = own | shared | {"network": own["network"] | shared.get("network", {})}
    del joined["include"]
    parse = parse_coordinator_config if name == COORDINATOR else parse_agent_config
    return parse(tables.Settings(Fields(joined, str(path)), (path,)), tables.Overrides()).warnings


def own_toml(document: Document) -> bytes:
    return (_OWN_HEADER + tomli_w.dumps(document)).encode()


def shared_toml(document: Document) -> bytes:
    return (_SHARED_HEADER + tomli_w.dumps(document)).encode()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
