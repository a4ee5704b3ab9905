import copy

import numpy as np
import pytest

from peakshift.negotiation.machine import Timing
from peakshift.negotiation.wire.messages import Data, Reply, decode
from peakshift.study.scenario import parse_scenario
from peakshift_tools import simulate
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.scenarios.graphs import build_links
from tests.helpers import transcription
from tests.helpers.chaos import MODES, SHAPES, cars, plans_of, settle, street_of, true_gap, with_links
from tests.helpers.neighbourhoods import random_neighbourhood


def eight_homes():
    scenario = paper_scenario(8, 3)
    return {**scenario, "links": list(map(list, build_links([home["id"] for home in scenario["homes"]])))}


@pytest.mark.parametrize("network", [{}, {"loss": 0.3, "delay_ms": 200}])
def test_algorithms_1_and_2_give_the_papers_iterates(network):
    doc = eight_homes()
    options = {"method": "paper", "gap": 1e-10, "max_rounds": 25, "trace": True, **network}
    first = simulate(parse_scenario(doc), mode="coordinator", **options)
    second = simulate(parse_scenario(doc), mode="consensus", **options)
    np.testing.assert_allclose(first.trace.plans_kwh, transcription.algorithm_1(doc, 25), atol=1e-9)
    np.testing.assert_allclose(
        second.trace.plans_kwh, transcription.algorithm_2(doc, doc["links"], 25), atol=1e-9
    )


@pytest.mark.parametrize("delay_s", [0, 0.2])
def test_algorithm_3_gives_the_papers_iterates_however_calls_overlap(delay_s):
    doc, exchanges, declined, seen = eight_homes(), [], [], set()
    drafts = {}
    patient = Timing(answer_s=200)  # a restart after a run of lost messages is no part of the algorithm
    street = street_of(
        doc,
        mode="gossip",
        method="paper",
        gap=1e-10,
        max_rounds=15,
        on_step=drafts.__setitem__,
        timing=patient,
    )
    street.network.delay_s, street.network.loss = delay_s, delay_s

    def record(sender, send):
        frame = decode(send.data)
        if isinstance(frame, Data) and isinstance(frame.message, Reply):
            if (key := (sender, send.peer, frame.sequence)) not in seen:
                (exchanges if frame.message.vector else declined).append((sender, send.peer))
            seen.add(key)

    street.network.on_send = record
    settle(street)
    assert len(exchanges) == 8 * 15
    assert declined or not delay_s
    expected = transcription.algorithm_3(doc, exchanges)[-1]
    np.testing.assert_allclose([drafts[name] for name in street.homes], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(36))
def test_converged_is_true_for_any_neighbourhood_tariff_and_graph(seed):
    doc = random_neighbourhood(seed, homes=[1, 2, 3, 7, 14][seed % 5], b=[1, 1.2, 2, 3][seed % 4])
    street = street_of(
        with_links(doc, list(SHAPES)[seed // 3 % 5]), seed, mode=MODES[seed % 3], max_rounds=300
    )
    agreement = settle(street)
    assert agreement.converged
    assert true_gap(doc, plans_of(street)) <= agreement.gap + 1e-9 <= 1e-4 + 1e-9


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("money", "energy"), [(128, 1), (1, 1024)])
def test_admm_ignores_the_units(mode, money, energy):
    doc = cars(8)
    scaled = copy.deepcopy(doc)
    scaled["tariff"] |= {"a": doc["tariff"]["a"] * money / energy**1.2, "c": 0.1 * money}
    for home in scaled["homes"]:
        home |= {key: np.multiply(home[key], energy).tolist() for key in ("min_kwh", "max_kwh", "energy_kwh")}
    one, other = (simulate(parse_scenario(each), mode=mode) for each in (doc, scaled))
    assert one.converged
    assert one.rounds == other.rounds
    np.testing.assert_allclose(other.plans_kwh / energy, one.plans_kwh, atol=1e-6)


@pytest.mark.parametrize(
    ("mode", "shape", "most"),
    [
        ("consensus", "ring", 90),
        ("consensus", "path", 120),
        ("consensus", "tree", 90),
        ("gossip", "complete", 130),
    ],
)
def test_awkward_graphs_stay_quick(mode, shape, most):
    result = simulate(parse_scenario(with_links(cars(30), shape)), mode=mode)
    assert result.converged
    assert result.rounds <= most


@pytest.mark.parametrize("mode", MODES)
def test_192_slots(mode):
    doc = cars(6, 192)
    result = simulate(parse_scenario(doc), mode=mode)
    assert result.converged
    assert true_gap(doc, dict(zip(result.ids, result.plans_kwh, strict=True))) <= 1e-4


@pytest.mark.parametrize("mode", MODES)
def test_a_small_change_takes_fewer_rounds_than_starting_over(mode):
    doc = cars(20)
    street = street_of(doc, mode=mode)
    first = settle(street)
    doc["homes"][1]["energy_kwh"] += 3
    changed = parse_scenario(doc).homes[1]
    street.network.act("h1", street.agents["h1"].change_home(changed, street.network.now))
    assert street.agents["h1"].state != "converged"
    assert street.agents["h1"].plan.net_kwh.sum() == pytest.approx(doc["homes"][1]["energy_kwh"])
    second = settle(street)
    assert second.converged and second.id != first.id
    assert true_gap(doc, plans_of(street)) <= 1e-4
    assert second.rounds < 0.7 * settle(street_of(doc, mode=mode)).rounds
