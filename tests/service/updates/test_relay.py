from random import Random

import pytest

from peakshift.errors import PeerError
from peakshift.negotiation.wire.greeting import Bulletin, read_bulletin
from peakshift_service.updates.relay import DISTRUST_S, PART_BYTES, Relay, has_bit

DATA = Random(0).randbytes(3 * PART_BYTES + 5)


@pytest.mark.parametrize("seed", range(5))
def test_an_update_and_every_receipt_cross_a_line_that_loses_repeats_and_reorders(seed):
    rng = Random(seed)
    names = list("abcdefghij")
    peers = {name: [other for other in names if abs(ord(other) - ord(name)) == 1] for name in names}
    flying = []
    relays = {
        name: Relay(lambda peer, body, name=name: flying.append((name, peer, Bulletin(body).encode())))
        for name in names
    }
    relays["e"].arrival = "organiser", 7, DATA
    for now in range(2000):
        for name, relay in relays.items():
            if relay.arrival:
                relay.hold(relay.arrival[2], 7, len(names))
                relay.give_receipt(names.index(name), taken=name != "j")
                relay.arrival = None
            relay.tick(peers[name], now)
        while flying:
            sender, receiver, data = flying.pop(rng.randrange(len(flying)))
            for _ in range(rng.choices([0, 1, 2], [1, 8, 1])[0]):
                relays[receiver].hear(sender, read_bulletin(data).body, now)
    for relay in relays.values():
        assert relay.data == DATA
        assert [has_bit(relay.news.taken, place) for place in range(10)] == [True] * 9 + [False]
        assert has_bit(relay.news.stuck, 9)


def test_a_download_starts_over_when_its_sender_gets_a_newer_update():
    sent = []
    relay = Relay(lambda peer, body: sent.append(body["update_want"]["serial"]))
    for serial in (8, 9):
        relay.hear("a", {"update": {"serial": serial, "size": 1}}, 0)
        relay.tick(["a"], 0)
    assert sent == [8, 9]


def test_a_peer_that_sent_a_bad_update_is_not_asked_for_a_while():
    sent = []
    relay = Relay(lambda peer, body: sent.append(peer))
    relay.hear("a", {"update": {"serial": 9, "size": 1}}, 0)
    relay.distrust("a", 0)
    relay.tick(["a"], DISTRUST_S - 1)
    assert sent == []
    relay.tick(["a"], DISTRUST_S)
    assert sent == ["a"]


@pytest.mark.parametrize(
    "body",
    [
        {"update": None},
        {"update": {"serial": 2**60, "size": 1}},
        {"update": {"serial": 1, "size": 1 << 30}},
        {"update": {"serial": 1, "size": 1, "taken": "AA=="}},
        {"update_want": {"serial": 1, "offset": -1}},
        {"update_part": {"serial": 9, "offset": 0, "data": b"short"}},
    ],
)
def test_a_wrong_shape_is_the_peers_fault(body):
    relay = Relay(lambda peer, body: None)
    relay.hear("a", {"update": {"serial": 9, "size": 100}}, 0)
    relay.tick(["a"], 0)
    with pytest.raises(PeerError):
        relay.hear("a", body, 0)
