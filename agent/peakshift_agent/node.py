"""What an agent's extensions may ask of it."""

from peakshift.negotiation.machine import Action
from peakshift.negotiation.negotiator import Negotiator
from peakshift_agent.config import AgentConfig
from peakshift_service.node import Node


class HomeNode(Node[AgentConfig, Negotiator]):
    """The links and the state folder of one home. `Agent` adds the extensions that use them."""

    def attach(self, negotiator: Negotiator) -> None:
        """Take leave with the running negotiator, and run this one over the same sockets."""
        self._run(negotiator, negotiator.terms)

    def transmit(self, actions: list[Action]) -> None:
        """Follow up on a call to the running negotiator."""
        if self.machine is not None and not self._stopping:
            self._driver.perform(self.machine, actions)
            self.changed()
