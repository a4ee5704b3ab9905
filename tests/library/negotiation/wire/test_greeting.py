from contextlib import suppress

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import PeerError
from peakshift.negotiation.wire.greeting import (
    MAP_MARKS,
    MAX_BULLETIN_BYTES,
    Bulletin,
    Greeting,
    read_bulletin,
    read_greeting,
)

PLAIN = {"newest": 1, "oldest": 1, "id": "ash", "to": ""}


def test_messages_come_back_whole_and_start_like_maps():
    greeting = Greeting(
        "家" * 64, "a/b+#", b"12345678", {"size": 3, "tariff": None, "tariff c": (7,)}, True, 1.5e9
    )
    bulletin = Bulletin({"prices": [[1, 0.25], b"raw"]})
    assert read_greeting(greeting.encode()) == greeting
    assert read_bulletin(bulletin.encode()) == bulletin
    assert {greeting.encode()[0], bulletin.encode()[0]} <= MAP_MARKS


def test_the_greeting_of_any_protocol_is_read():
    assert read_greeting(msgpack.packb(PLAIN | {"newest": 7, "colour": "red"})).protocol == 7


@pytest.mark.parametrize(
    "change",
    [
        {"newest": 0},
        {"newest": True},
        {"id": "a\nb"},
        {"id": "x" * 65},
        {"to": None},
        {"session": "text"},
        {"time": float("inf")},
        {"settings": {"size": [[[]]]}},
        {"settings": {"size": msgpack.ExtType(1, b"")}},
        {"extra": b"x" * 8192},
    ],
)
def test_a_bad_greeting_is_the_peers_fault(change):
    with pytest.raises(PeerError):
        read_greeting(msgpack.packb(PLAIN | change))


@pytest.mark.parametrize("value", [[[[[[[[]]]]]]], msgpack.ExtType(1, b""), {1: 2}, float("inf")])
def test_a_bad_bulletin_is_the_peers_fault(value):
    with pytest.raises(PeerError):
        read_bulletin(msgpack.packb({"bulletin": {"news": value}}))


def test_an_oversized_bulletin_is_our_fault():
    with pytest.raises(ValueError, match="would be refused"):
        Bulletin({"x": b"x" * MAX_BULLETIN_BYTES}).encode()


@pytest.mark.parametrize(
    ("read", "good"),
    [(read_greeting, msgpack.packb(PLAIN)), (read_bulletin, Bulletin({"a": [1.5]}).encode())],
)
@given(place=st.integers(0, 30), cut=st.integers(0, 3), noise=st.binary(max_size=9))
def test_mangled_bytes_raise_nothing_else(read, good, place, cut, noise):
    with suppress(PeerError):
        message = read(good[:place] + noise + good[place + cut :])
        assert read(message.encode()).encode() == message.encode()
