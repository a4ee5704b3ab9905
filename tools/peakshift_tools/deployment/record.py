"""What was last deployed, so that the next run changes only what it must, and `collect` finds the agents."""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal, get_args

import tomli_w

from peakshift.errors import shown
from peakshift.fields import Fields
from peakshift.files import read_toml
from peakshift.negotiation.machine import COORDINATOR
from peakshift.study.scenario import Link

FORMAT = 1
RECORD_FILE = "deployment.toml"
MAX_HOMES = 5000

Target = Literal["hosts", "local", "compose", "kubernetes"]
TARGETS: tuple[Target, ...] = get_args(Target)


@dataclass(frozen=True)
class Site:
    """Where one home or the coordinator runs. An empty address is one that it does not have."""

    label: str
    address: str = ""
    """Where its peers dial it."""
    listen: str = ""
    api_listen: str = ""
    api_url: str = ""
    """Where the organiser reaches its API."""


@dataclass(frozen=True)
class Deployment:
    """A whole street as deployed: its settings, where each member runs, and who links to whom.

    It is stored as `deployment.toml`, and the members' settings are generated from it. It holds no keys and
    no home's loads.
    """

    target: Target
    image: str
    community: dict[str, object]
    """The `[community]` table, less what `deploy` itself sets: size, revision and effective."""
    network: dict[str, object]
    """Timing fields for each member's own file."""
    sites: dict[str, Site]
    """By id, with `COORDINATOR` if there is one."""
    links: list[Link]
    spare_links: list[Link]
    digests: dict[str, str] = field(default_factory=dict)
    """By id, of the member's own file as generated: one that differs now has been edited."""
    revision: int = 1
    effective: datetime | None = None
    placements: dict[str, object] = field(default_factory=dict)
    """By id, each home's `[placement]`, where the member list gives one."""

    @property
    def homes(self) -> list[str]:
        return [name for name in self.sites if name != COORDINATOR]

    def folder(self, name: str) -> Path:
        """Relative to the street's folder."""
        label = self.sites[name].label
        return Path(label) if name == COORDINATOR else Path("homes", label)

    def to_toml(self) -> bytes:
        document = {
            "format": FORMAT,
            "revision": self.revision,
            **({"effective": self.effective} if self.effective else {}),
            "target": self.target,
            "image": self.image,
            "links": [{"one": one, "other": other} for one, other in self.links],
            "spare_links": [{"one": one, "other": other} for one, other in self.spare_links],
            "community": self.community,
            "network": self.network,
            **({"placements": self.placements} if self.placements else {}),
            "sites": [
                {"id": name, **asdict(site), "digest": self.digests[name]}
                for name, site in self.sites.items()
            ],
        }
        return f"# Written by `peakshift deploy`. Do not edit.\n{tomli_w.dumps(document)}".encode()


def read_deployment(root: Path) -> Deployment:
    fields = Fields(read_toml(root / RECORD_FILE), str(root / RECORD_FILE))
    fields.version(FORMAT)
    sites = {}
    digests = {}
    for table in fields.tables("sites"):
        site = Site(*(table.text(key) for key in ("label", "address", "listen", "api_listen", "api_url")))
        if not site.label.replace("-", "").isalnum():
            raise table.error("label", f"is {shown(site.label)}", "restore this file from a backup")
        sites[table.text("id")] = site
        digests[table.text("id")] = table.text("digest")
    if not sites.keys() - {COORDINATOR}:
        raise fields.error("sites", "lists no home", "restore this file from a backup")
    links, spare_links = (
        [(table.text("one"), table.text("other")) for table in fields.tables(key)]
        for key in ("links", "spare_links")
    )
    return Deployment(
        target=fields.choice("target", TARGETS),
        image=fields.text("image"),
        community=fields.table("community").raw,
        network=fields.table("network").raw,
        sites=sites,
        links=links,
        spare_links=spare_links,
        digests=digests,
        placements=fields.table("placements", optional=True).raw,
        revision=fields.integer("revision", least=1),
        effective=fields.time("effective") if "effective" in fields else None,
    )
