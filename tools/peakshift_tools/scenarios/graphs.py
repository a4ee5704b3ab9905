"""Connected graphs of neighbours, for scenarios that bring no links."""

import math
from collections.abc import Sequence
from random import Random

from peakshift.study.scenario import Link

KINDS = ("small-world", "ring", "random", "grid", "complete")

_DEGREE = 4
_REWIRED = 0.3


def build_links(ids: Sequence[str], kind: str = KINDS[0], seed: int = 0) -> tuple[Link, ...]:
    import networkx as nx  # slow to import, and most runs bring their own links

    count = len(ids)
    graph: nx.Graph[int]
    if kind == "ring":
        graph = nx.cycle_graph(count) if count > 2 else nx.path_graph(count)
    elif kind == "grid":
        width = math.ceil(math.sqrt(count))
        graph = nx.Graph((n, n + 1) for n in range(count - 1) if (n + 1) % width)
        graph.add_edges_from((n, n + width) for n in range(count - width))
    elif kind == "complete" or count <= _DEGREE + 1:
        graph = nx.complete_graph(count)
    elif kind == "random":
        # A sparse random graph is rarely connected, so a random tree goes underneath.
        rng = Random(seed)
        graph = nx.gnm_random_graph(count, count * (_DEGREE - 2) // 2, seed=seed)
        graph.add_edges_from((n, rng.randrange(n)) for n in range(1, count))
    else:
        graph = nx.connected_watts_strogatz_graph(count, _DEGREE, _REWIRED, tries=1000, seed=seed)
    return tuple((ids[one], ids[other]) for one, other in sorted(map(sorted, graph.edges)))
