"""Carries the live loop's bulletins over a member's links."""

from typing import Any

from peakshift.allocation.signal import Outgoing
from peakshift_service.node import Node


def announce(node: Node[Any, Any], outgoing: list[Outgoing]) -> None:
    for tell in outgoing:
        for peer in node.links.connected if tell.to is None else [tell.to]:
            if peer != tell.came_from:
                node.send_bulletin(peer, tell.body)
