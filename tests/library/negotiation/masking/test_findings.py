from functools import reduce
from random import Random

import networkx as nx
import numpy as np
import pytest

from peakshift.negotiation.masking.findings import FindingWords
from peakshift.negotiation.masking.partners import MaskingRing, reach, tag_of
from peakshift.negotiation.stopping import worst
from peakshift.negotiation.wire.messages import MAX_GAP, Finding
from peakshift.site.terms import Rules


def added_up(layout, findings, rng):
    rows = [layout.write(finding, rng) for finding in findings]
    return layout.read(np.sum(rows, axis=0, dtype=np.uint64), len(rows))


@pytest.mark.parametrize("aim", [1e-10, 1e-4, 1.234e-3, 1.0])
def test_the_sum_gives_the_worst_finding_rounded_up_and_decides_as_that_would(aim):
    rng, layout = Random(0), FindingWords(Rules(9, gap=aim))

    def gap():
        return rng.choice([0.0, aim, MAX_GAP, *(aim * 10 ** rng.uniform(-3, 1) for _ in range(9))])

    for _ in range(150):
        findings = [
            Finding(gap(), rng.random() < 0.2, rng.choice([None, gap()]), rng.randrange(2))
            for _ in range(rng.randint(1, 4))
        ]
        found, true = added_up(layout, findings, rng), reduce(worst, findings)
        assert (found.relaxed, found.bidders, found.bid) == (true.relaxed, true.bidders, 0)
        assert (found.choice_gap is None) == (true.choice_gap is None)
        assert found.gap >= true.gap and (found.choice_gap or 0) >= (true.choice_gap or 0)
        assert found.gap <= 1.48 * true.gap or not aim / 100 < true.gap < 4
        assert all((found.gap <= bound) == (true.gap <= bound) for bound in (aim, max(aim, 1e-3)))


@pytest.mark.parametrize("size", [3, 12, 90, 1000])
def test_partners_are_mutual_grow_like_log_n_and_hold_the_ring_together(size):
    tags = [tag_of(f"h{n}") for n in range(size)]
    ring = MaskingRing(tags, size)
    graph = nx.DiGraph({tag: ring.partners(tag) for tag in tags})
    assert all(graph.has_edge(other, one) for one, other in graph.edges)
    assert {degree for _, degree in graph.out_degree} == {min(2 * reach(size), size - 1)}
    graph.remove_nodes_from(ring.partners(tags[0])[1:])
    assert nx.is_strongly_connected(graph)


def test_leaving_a_home_off_the_list_seats_all_anew():
    tags = [tag_of(f"h{n}") for n in range(1000)]
    before, after = (set(MaskingRing(listed, 1000).partners(tags[0])) for listed in (tags, tags[:-1]))
    assert len(before & after) <= 3
