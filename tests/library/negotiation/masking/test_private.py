"""Whole private negotiations in the simulator, and what a home refuses of a coordinator."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from msgspec import structs

from peakshift.errors import InputError
from peakshift.negotiation.hub import Hub
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.masking.partners import MaskingRing, tag_of
from peakshift.negotiation.wire.codec import pack_vector
from peakshift.negotiation.wire.messages import (
    Begin,
    Data,
    Introduction,
    MaskedReport,
    Partners,
    PlanReport,
    PriceUpdate,
    Relayed,
    RunOff,
    decode,
    max_message_bytes,
)
from peakshift_tools import simulate
from peakshift_tools.cli import main
from tests.helpers.chaos import (
    cars,
    plans_of,
    run_schedule,
    settle,
    street_of,
    true_gap,
    with_limit,
    with_links,
)
from tests.helpers.shared import referee, shared, supply_referee
from tests.helpers.supply_streets import car, on_off_street, wash
from tests.helpers.supply_streets import street as device_street


def overhear(street):
    """The list that fills with each sender, receiver and message."""
    heard = []

    def note(sender, send):
        assert len(send.data) <= max_message_bytes(street.setup.terms)
        if isinstance(frame := decode(send.data), Data):
            heard.append((sender, send.peer, frame.message))

    street.network.on_send = note
    return heard


def tamper(street, change, victim="h0"):
    """The coordinator passes what it tells one home through `change`."""
    hub = street.network.machines[COORDINATOR]
    send = hub._send
    hub._send = lambda peer, message: send(peer, change(message) if peer == victim else message)


def on_partners(change):
    return lambda message: change(message) if isinstance(message, Partners) else message


def assert_refused(street, heard, reason):
    street.network.run(street.network.now + 5)
    assert [(by, whom) for by, whom, _ in street.network.closed] == [("h0", COORDINATOR)]
    assert reason in street.agents["h0"].status().warnings[0]
    assert not [
        each for sender, _, each in heard if sender == "h0" and isinstance(each, MaskedReport | PlanReport)
    ]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("london-12", "admm"),
        ("peak-charge-12", "admm"),
        *(
            pytest.param(name, method, marks=pytest.mark.long)
            for name, method in [
                ("paper-50", "admm"),
                ("paper-50", "paper"),
                ("london-90", "admm"),
                ("limit-90", "admm"),
                ("sharing-90", "admm"),
            ]
        ),
    ],
)
def test_the_referee_passes_the_shared_scenarios_in_the_same_rounds(name, method, tmp_path):
    path, out = shared(f"scenarios/{name}.json"), tmp_path / "result.json"
    assert main(["simulate", str(path), "--method", method, "--private", "--out", str(out)]) == 0
    document, result = json.loads(path.read_bytes()), json.loads(out.read_bytes())
    if "supply" in document:
        verdict, passed = supply_referee().judge_day(document, result)
    else:
        verdict = referee().judge(document, result)
        passed = referee().passes(verdict, 1e-4)
    assert passed, verdict
    in_the_open = simulate(path, method=method).rounds
    print(name, method, result["rounds"], in_the_open)
    assert abs(result["rounds"] - in_the_open) <= 2


def test_the_papers_method_takes_the_same_rounds():
    private, plain = (simulate(cars(4), method="paper", gap=1e-2, private=flag) for flag in (True, False))
    assert private.converged and private.rounds == plain.rounds > 5


@pytest.mark.parametrize("seed", range(10))
def test_any_fault_schedule_ends_in_a_true_agreement(seed):
    run_schedule(seed, limit=seed % 3 == 2, private=True)


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, 300, 100))
def test_hundreds_of_fault_schedules(first):
    for seed in range(first, first + 100):
        print("seed", seed)
        run_schedule(seed, limit=seed % 3 == 2, private=True)


@pytest.mark.parametrize(
    "document",
    [
        device_street([[wash(2, 120, 0, 8)] for _ in range(5)], {"limit_kw": 3.2}),
        pytest.param(device_street([[car(30, min_kw=4.1)]] * 4, {"limit_kw": 7.6}), marks=pytest.mark.long),
    ],
)
def test_a_run_off_gives_on_off_devices_the_same_turns_as_open_bids(document):
    private, plain = (street_of(document, private=flag) for flag in (True, False))
    heard = overhear(private)
    agreements = settle(private), settle(plain)
    assert any(isinstance(each, RunOff) for _, _, each in heard)
    assert agreements[0].converged and abs(agreements[0].rounds - agreements[1].rounds) <= 2
    for name, plan_kwh in plans_of(plain).items():
        assert plans_of(private)[name].sum() == pytest.approx(plan_kwh.sum(), abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_on_off_devices_keep_the_limit(seed):
    document = on_off_street(seed)
    if len(document["homes"]) < 3:
        pytest.skip("too few homes for masks")
    agreement = settle(street_of(document, seed, private=True))
    assert agreement.converged and 2 * agreement.load_kwh.max() <= document["supply"]["limit_kw"] + 1e-6


def test_a_run_replays_byte_for_byte():
    streets = [street_of(cars(5), private=True) for _ in range(2)]
    one, other = map(overhear, streets)
    assert settle(streets[0]).id == settle(streets[1]).id
    assert one == other


def test_a_supplys_tallies_arrive_under_masks():
    doc = with_limit(cars(5), 1)
    street = street_of(doc, private=True)
    heard = overhear(street)
    agreement, plain = settle(street), settle(street_of(doc))
    assert {type(each) for _, to, each in heard if to == COORDINATOR} == {Introduction, MaskedReport}
    assert agreement.load_kwh == pytest.approx(sum(plans_of(street).values()), abs=1e-6)
    assert agreement.unplanned_kwh == pytest.approx(plain.unplanned_kwh, abs=1e-6)


def test_a_week_of_short_slots_fits_into_messages():
    doc = {**cars(3, 2016), "slot_minutes": 5, "tariff": {"c": 0.2}, "supply": {"limit_kw": 50}}
    street = street_of(doc, private=True)
    heard = overhear(street)
    assert settle(street).converged
    assert any(isinstance(each, MaskedReport) and len(each.words) > 1 << 16 for _, _, each in heard)


def test_keys_serve_many_sessions_and_no_mask_does():
    street = street_of(cars(6), private=True)
    heard = overhear(street)
    settle(street)
    for _ in range(2):  # the same plans go into the same sum again
        street.start(COORDINATOR)
        street.network.run(street.network.now + 40)
    street.crash("h5")
    street.network.act("h1", street.agents["h1"].change_home(street.homes["h1"], street.network.now))
    street.network.run(street.network.now + 1)
    assert settle(street).homes == 5
    sent = [each for sender, _, each in heard if sender == "h0"]
    cards = [each.card for each in sent if isinstance(each, Introduction)]
    assert len({card.key for card in cards}) == 1 and len({card.nonce for card in cards}) == len(cards) >= 4
    words = np.concatenate(
        [np.frombuffer(each.words, "<i8") for each in sent if isinstance(each, MaskedReport)]
    )
    # A mask that was used twice would leave two words as close as two plans are.
    assert np.diff(np.sort(words)).min() > 2**30


def test_a_replayed_session_is_refused():
    street = street_of(cars(5), private=True)
    heard = overhear(street)
    settle(street)
    earlier = {type(each): each for _, to, each in heard if to == "h0"}
    heard.clear()
    street.network.act("h1", street.agents["h1"].change_home(street.homes["h1"], street.network.now))
    street.network.run(street.network.now + 0.1)
    hub = street.network.machines[COORDINATOR]
    for kind in (Begin, Partners):
        hub._send("h0", earlier[kind])
    street.network.act(COORDINATOR, hub._flush())
    assert_refused(street, heard, "replayed an earlier session")


def test_a_sum_over_too_few_homes_is_refused():
    def only_two(partners):
        ring = MaskingRing([tag_of("h0"), tag_of(partners.cards[0].home)], 5)
        return structs.replace(partners, roster=ring.packed, cards=partners.cards[:1])

    street = street_of(cars(5), private=True)
    tamper(street, on_partners(only_two))
    assert_refused(street, overhear(street), "asked for a sum over 2 homes; masks need 3")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda it: structs.replace(it, cards=it.cards[1:]), "other partners"),
        (lambda it: structs.replace(it, cards=it.cards[:1] * 4), "other partners"),
        (lambda it: structs.replace(it, roster=it.roster.replace(tag_of("h0"), b"")), "other partners"),
        (lambda it: structs.replace(it, roster=it.roster[:8] * 5), "repeats one"),
        (lambda it: structs.replace(it, roster=it.roster[:-1]), "cut short"),
        (
            lambda it: structs.replace(it, cards=tuple(structs.replace(c, key=bytes(32)) for c in it.cards)),
            "hides nothing",
        ),
        (
            lambda it: PriceUpdate(pack_vector(np.ones(24)), 5, None, None, False, True, b"", b""),
            "PriceUpdate out of turn",
        ),
    ],
)
def test_the_coordinator_cannot_pick_partners_or_skip_the_masks(change, reason):
    street = street_of(cars(5), private=True)
    tamper(street, on_partners(change))
    assert_refused(street, overhear(street), reason)


def test_a_coordinator_without_masks_is_refused_and_gets_no_plan():
    street = street_of(cars(4), private=True)
    terms = street.setup.terms
    street.network.add(COORDINATOR, Hub(replace(terms, rules=replace(terms.rules, private=False)), 0))
    heard = overhear(street)
    assert settle(street).mode == "gossip"
    assert not [each for _, to, each in heard if to == COORDINATOR]
    assert "private is true only here" in street.agents["h0"].status().warnings[0]


@pytest.mark.parametrize("size", [3, 5])
def test_too_few_homes_plan_together_unseen_by_the_coordinator_until_more_come(size):
    doc = with_links(cars(size), "ring")
    street = street_of(doc, private=True, absent=[f"h{n}" for n in range(2, size)])
    heard, network = overhear(street), street.network
    first = settle(street, within_s=60)
    assert (first.converged, first.homes, first.mode) == (True, 2, "gossip")
    assert true_gap(doc, plans_of(street)) <= 1e-4
    network.act("h0", street.agents["h0"].change_home(street.homes["h0"], network.now))
    network.run(network.now + 200)
    assert settle(street).id != first.id
    for machine in network.machines.values():
        assert any(f"only 2 of {size} homes can reach" in each for each in machine.status().warnings)
    assert {type(each) for _, to, each in heard if to == COORDINATOR} == {Introduction, Relayed}
    assert not network.closed
    street.start("h2")
    network.run(network.now + 5)
    assert (settle(street).homes, settle(street).mode) == (3, "coordinator")
    assert true_gap(doc, plans_of(street)) <= 1e-4
    assert not any(machine.status().warnings for machine in network.machines.values())


def test_two_of_three_homes_share_room_that_neither_could_use_alone():
    """Alone, each would keep to a third of the limit, and the first car would lack 3.6 kWh."""
    doc = device_street([[car(40)], [], []], {"limit_kw": 9})
    street = street_of(doc, private=True, absent=["h2"])
    assert settle(street).converged
    assert not street.agents["h0"].plan.devices[0].shortfall_kwh
    assert 2 * sum(plans_of(street).values()).max() <= 9 * 2 / 3


def two_that_are_no_neighbours():
    return street_of(with_links(cars(5), "ring"), private=True, absent=["h1", "h3", "h4"])


def test_too_few_homes_need_no_link_of_their_own_and_the_coordinator_can_read_nothing():
    street = two_that_are_no_neighbours()
    heard = overhear(street)
    assert settle(street, within_s=60).homes == 2
    sealed = b"".join(each.sealed for _, _, each in heard if isinstance(each, Relayed))
    counts = np.bincount(np.frombuffer(sealed, np.uint8), minlength=256)
    assert len(sealed) > 5000 and counts.max() < 2.5 * counts.mean()  # plain doubles repeat their top byte
    street.crash("h2")
    street.network.run(street.network.now + 60)
    assert street.agents["h0"].state == "kept"


def test_too_few_homes_outlive_the_coordinator_and_meet_again_when_it_is_back():
    street = two_that_are_no_neighbours()
    settle(street)
    street.crash(COORDINATOR)
    street.network.run(street.network.now + 90)
    assert {agent.state for agent in street.agents.values()} == {"kept"}
    street.start(COORDINATOR)
    assert settle(street, within_s=90).homes == 2


def test_a_relayed_message_that_was_altered_is_not_used():
    street = two_that_are_no_neighbours()
    tamper(street, lambda it: structs.replace(it, sealed=it.sealed[::-1]) if isinstance(it, Relayed) else it)
    street.network.run(200)
    assert {agent.state for agent in street.agents.values()} == {"alone"} and not street.network.closed


def test_a_street_of_two_is_told_that_masks_cannot_help():
    with pytest.raises(InputError, match=r"private.*masks cannot help a street of fewer than 3 homes"):
        simulate(cars(2), private=True)


@pytest.mark.parametrize("limit", [False, True])
def test_nonsense_under_a_mask_crashes_nobody_and_is_never_called_converged(limit):
    street = street_of(with_limit(cars(4), 1) if limit else cars(4), private=True, max_rounds=20)
    liar, rng = street.agents["h3"], np.random.default_rng(0)

    def lie(send, peer, message):
        if isinstance(message, MaskedReport):
            message = structs.replace(message, words=rng.bytes(len(message.words)))
        send(peer, message)

    liar._send = partial(lie, liar._send)
    street.network.run(0.3)
    assert "converged" not in {machine.state for machine in street.network.machines.values()}
