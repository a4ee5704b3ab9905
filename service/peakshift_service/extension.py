"""How the daily routine, the pages and the MQTT bridge attach to a running service."""

from collections.abc import Iterable

from aiohttp import web


class Extension:
    """Every hook is optional, and runs on the service's event loop."""

    hears_refused_peers = False
    """Whether it also deals with peers whose community settings differ from this member's."""

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        """For the owner's API. Each needs the token, unless its handler is marked `api.public`."""
        return ()

    def identify(self, token: str) -> str | None:
        """The driver whose token this is. She reaches only the routes that are marked `api.for_drivers`."""
        return None

    async def start(self) -> None:
        """Before any socket is served. May raise `InputError`."""

    async def stop(self) -> None:
        """After the service has taken leave of its peers and cancelled what was spawned."""

    def reconfigure(self) -> None:
        """The service's `config` has been replaced."""

    def connected(self, peer: str) -> None:
        """A socket to the peer has opened, or the two ends' settings have come to agree."""

    def bulletin(self, peer: str, body: dict[str, object]) -> None:
        """A peer has sent news. Raise `PeerError` to close its link."""
