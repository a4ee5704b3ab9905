import hashlib
import math
import struct
from random import Random

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from peakshift.errors import PeerError
from peakshift.negotiation.masking import masks
from peakshift.negotiation.wire import messages
from peakshift.negotiation.wire.codec import MAX_MESSAGE_BYTES, pack, pack_vector
from peakshift.negotiation.wire.messages import Call, Data, End, Estimate, PlanReport, Sum, decode, encode
from tests.helpers.chaos import MODES, cars, plans_of, settle, street_of, true_gap, with_links

ODD = [
    None,
    True,
    -1,
    0,
    1,
    2**53,
    2**64 - 1,
    0.5,
    1e300,
    math.nan,
    math.inf,
    "",
    "x" * 99,
    b"",
    b"\xff" * 192,
    [],
    {},
]

values = st.recursive(st.sampled_from(ODD) | st.integers(0, 24), lambda inner: st.lists(inner, max_size=7))


@given(st.binary(max_size=80) | values.map(pack))
def test_any_bytes_decode_or_blame_the_peer(data):
    try:
        frame = decode(data)
    except PeerError:
        return
    assert decode(encode(frame)) == frame


@pytest.mark.parametrize(
    "data",
    [
        b"\x95\x01\x01\x01\x00" + b"\x91" * 50000,
        b"\xdd\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\x81\x90\x00",
        b"\xa1\xff",
        b"\x92\x03\x01\x02",
        pack(msgpack.ExtType(1, b"x")),
        encode(Data(1, 1, 0, Call(b"x" * MAX_MESSAGE_BYTES))),
    ],
    ids=["deep", "long", "large", "odd key", "not UTF-8", "two values", "extension", "over the limit"],
)
def test_bounds(data):
    with pytest.raises(PeerError):
        decode(data)


@pytest.mark.parametrize("gap", [math.nan, math.inf, -1.0, 1e31, "0"])
def test_an_absurd_number_never_decodes(gap):
    with pytest.raises(PeerError):
        decode(encode(Data(1, 1, 0, End(True, True, gap, None, 1.0, b""))))


def recorded(mode, **options):
    street, frames = street_of(with_links(cars(5), "ring"), mode=mode, **options), []
    street.network.on_send = lambda name, send: frames.append((name, send.data))
    start = plans_of(street)
    settle(street)
    return frames, start, plans_of(street)


@pytest.mark.parametrize("method", ["admm", "paper"])
@pytest.mark.parametrize("mode", MODES)
def test_a_message_takes_at_most_eight_bytes_a_number_and_a_hundred(mode, method):
    """Only ADMM's coordinator sends more than one vector: the load, a price and a weight."""
    numbers = 24 * (3 if (mode, method) == ("coordinator", "admm") else 1)
    frames = recorded(mode, method=method, max_rounds=9)[0]
    assert 8 * numbers < max(len(data) for _, data in frames) <= 8 * numbers + 100


@pytest.mark.parametrize("method", ["admm", "paper"])
def test_without_a_contract_the_coordinator_is_told_only_plans(method):
    frames = recorded("coordinator", method=method, max_rounds=9)[0]
    sent = [frame.message for name, data in frames if name and isinstance(frame := decode(data), Data)]
    assert {(type(each), each.surcharge, each.totals) for each in sent} == {(PlanReport, b"", b"")}


@pytest.mark.parametrize("mode", MODES[1:])
def test_with_admm_no_plan_crosses_a_link(mode):
    frames, start, end = recorded(mode)
    vectors = 0
    for name, data in frames:
        message = getattr(decode(data), "message", None)
        if isinstance(message, Sum):
            sent = masks.to_kwh(masks.unpack_words(message.masked, 24), 5)
            assert np.abs(sent).mean() > 1e4
        elif getattr(message, "vector", None):
            sent, vectors = np.frombuffer(message.vector), vectors + 1
            assert min(np.abs(sent - plans[name]).max() for plans in (start, end)) > 0.1
    assert vectors > 50


def test_first_messages_differ_by_link():
    frames = [
        getattr(decode(data), "message", None) for name, data in recorded("consensus")[0] if name == "h0"
    ]
    one, other, *_ = (np.frombuffer(message.vector) for message in frames if isinstance(message, Estimate))
    assert np.abs(one - other).mean() > 0.02


def tamper(street, liar, change):
    """Pass what one machine sends through `change`."""
    machine = street.network.machines[liar]

    def lying(call):
        return lambda *args: [
            type(sent)(sent.peer, change(sent.data)) if hasattr(sent, "data") else sent
            for sent in call(*args)
        ]

    machine.receive, machine.tick = lying(machine.receive), lying(machine.tick)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "vector",
    [np.where(np.arange(24) == 5, np.nan, 1.0), np.full(24, 1e300), np.ones(23)],
    ids=["nan", "huge", "short"],
)
def test_a_bad_vector_closes_the_link_and_the_rest_agree(mode, vector):
    doc = with_links(cars(5), "complete")
    street = street_of(doc, mode=mode)

    def spoil(data):
        frame = decode(data)
        if isinstance(frame, Data) and isinstance(frame.message, Estimate | Call | PlanReport):
            field = "plan" if isinstance(frame.message, PlanReport) else "vector"
            return encode(replace(frame, message=replace(frame.message, **{field: pack_vector(vector)})))
        return data

    tamper(street, "h0", spoil)
    street.network.run(50)
    assert {peer for _, peer, _ in street.network.closed} == {"h0"}
    assert len(set(street.network.closed)) == len(street.network.closed)
    honest = {name: plan for name, plan in plans_of(street).items() if name != "h0"}
    assert {(street.agents[name].state, street.agents[name].agreement.homes) for name in honest} == {
        ("converged", 4)
    }
    assert true_gap(doc, honest) <= 1e-4


def test_a_home_takes_nobodys_word_for_its_own_gap():
    street = street_of(cars(3))

    def declare(data):
        frame = decode(data)
        if isinstance(frame, Data) and getattr(frame.message, "decision", None):
            return encode(replace(frame, message=End(True, True, 0.0, None, 1.0, b"")))
        return data

    tamper(street, "", declare)
    street.network.run(1)
    assert "converged" not in {agent.state for agent in street.agents.values()}
    assert all("could still gain" in reason for *_, reason in street.network.closed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(90))
def test_no_mangled_message_raises_or_spoils_a_plan(seed):
    rng = Random(seed)
    has_supply = seed >= 60
    method = "paper" if seed % 4 == 3 and not has_supply else "admm"
    document = with_links(cars(3), "ring")
    if has_supply:
        document |= {"tariff": {"c": np.linspace(0.1, 0.3, 24).tolist()}, "supply": {"peak_price": 1}}
    street = street_of(document, seed, mode=MODES[seed % 3], method=method, max_rounds=30)
    earlier = []

    def mutate(value):
        if isinstance(value, list) and value and rng.random() < 0.95:
            index = rng.choice([-1, rng.randrange(len(value))])
            value[index] = mutate(value[index])
            return value
        if isinstance(value, bool):
            return not value
        if isinstance(value, bytes) and rng.random() < 0.7:
            return pack_vector(np.full(len(value) // 8, rng.choice([0, -1, 1]) * messages.MAX_PLAN_KWH))
        return rng.choice(ODD)

    def mangle(data):
        frame = msgpack.unpackb(data)
        if frame[0] != 1:
            return data
        earlier.append(msgpack.unpackb(data)[-1])
        if rng.random() < 0.15:
            frame[-1] = mutate(frame[-1]) if rng.random() < 0.7 else rng.choice(earlier)
        return pack(frame)

    tamper(street, "" if seed % 6 == 0 else "h0", mangle)
    street.network.run(200)
    assert earlier
    for name, agent in street.agents.items():
        assert street.homes[name].box.resume(agent.plan) is not None
        assert np.isfinite(agent.draft_kwh).all()


def test_masks_are_as_the_manual_says():
    stream = hashlib.shake_128(b"s" * 16 + struct.pack("<Q", 5)).digest(16)
    assert masks.mask(b"s" * 16, 5, 2).tolist() == list(struct.unpack("<2Q", stream))
    assert masks.to_words(np.array([1.0, -1.0]), 3).tolist() == [2**38, 2**64 - 2**38]
