"""What a coordinator's extensions may ask of it."""

import asyncio

from peakshift.negotiation.hub import Hub
from peakshift.site.terms import Terms
from peakshift_coordinator.config import CoordinatorConfig
from peakshift_service.node import Node


class HubNode(Node[CoordinatorConfig, Hub]):
    """The links and the `Hub` of a coordinator. `Coordinator` adds the extensions that use them."""

    def negotiate(self, terms: Terms) -> None:
        """Leave the running negotiation and host one on these terms."""
        config = self.config
        now = asyncio.get_running_loop().time()
        members = None if config.members is None else tuple(config.members)
        hub = Hub(terms, now, members=members, timing=config.network.timing, keyring=self.keyring)
        self._run(hub, terms)
