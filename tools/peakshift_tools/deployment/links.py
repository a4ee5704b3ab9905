"""A street's graph. It survives any one home's loss, and every link has an end that can be dialled."""

import heapq
from collections.abc import Collection, Iterable, Sequence
from random import Random
from typing import TypeAlias

import networkx as nx

from peakshift.study.scenario import Link

DEGREE = 4
"""A home can lose two neighbours and still not be left with one, who would see all that it sends."""

Graph: TypeAlias = "nx.Graph[str]"


def fewest_dialable(homes: int) -> int:
    """How many homes must be dialable for such a graph to exist."""
    return min(2, homes - 1)


def choose_links(
    ids: Sequence[str], dialable: Collection[str], kept: Iterable[Link] = (), degree: int = DEGREE
) -> list[Link]:
    """Those of `kept` that can still work, and as many more as are needed. The same input, the same links.

    Keeping links spares the other homes new firewall rules, and lets them start from their last agreement.
    """
    rng = Random(0)
    hosts = {name: None for name in ids if name in dialable}
    graph: Graph = nx.Graph()
    graph.add_nodes_from(ids)
    graph.add_edges_from(
        link for link in kept if all(end in graph for end in link) and any(end in hosts for end in link)
    )
    _add_links_up_to_degree(graph, list(hosts), degree, rng)
    if len(hosts) >= 2:
        while parts := _separable_parts(graph):
            one = min((name for part in parts for name in part if name in hosts), key=graph.degree)
            others = (name for part in parts if one not in part for name in part)
            graph.add_edge(one, min(others, key=graph.degree))
    return sorted((min(link), max(link)) for link in graph.edges)


def _add_links_up_to_degree(graph: Graph, hosts: list[str], degree: int, rng: Random) -> None:
    """Link each home that is short of neighbours to the least busy hosts. Chance keeps paths short."""
    by_degree = [(graph.degree(name), rng.random(), name) for name in hosts]
    heapq.heapify(by_degree)
    order = rng.sample(list(graph), len(graph))
    for wanted in range(1, degree + 1):
        for name in order:
            seen = []
            while graph.degree(name) < wanted and by_degree:
                counted, _, host = heapq.heappop(by_degree)
                if counted != graph.degree(host):
                    heapq.heappush(by_degree, (graph.degree(host), rng.random(), host))
                    continue
                seen.append(host)
                if host != name:
                    graph.add_edge(name, host)
            for host in seen:
                heapq.heappush(by_degree, (graph.degree(host), rng.random(), host))


def _separable_parts(graph: Graph) -> list[list[str]]:
    """The parts that the graph is in, or would fall into without some one home. Empty if it is sound."""
    if nx.is_connected(graph):
        cut_vertex = min(nx.articulation_points(graph), default=None)
        if cut_vertex is None:
            return []
        graph = nx.restricted_view(graph, [cut_vertex], [])
    return sorted(sorted(part) for part in nx.connected_components(graph))
