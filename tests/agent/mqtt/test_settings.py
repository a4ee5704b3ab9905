import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift_agent.config import parse_agent_config
from peakshift_agent.mqtt.payloads import sensor_document
from peakshift_agent.mqtt.settings import read_mqtt
from peakshift_service.configuration.tables import Overrides, Settings
from tests.helpers.virtual_days import CAR, COMMUNITY, ROOM

ROOM_READING = {"topic": "t", "device": "room", "name": "temperature_c"}
PLUG_READING = {"topic": "t", "device": "car", "name": "plugged_in"}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "home.toml"

    def read(overrides=None, table=None, **mqtt):
        document = {
            "format": 1,
            "community": {**COMMUNITY, "size": 1},
            "home": {"id": "maple-3", "devices": [CAR, ROOM]},
            "mqtt": table or {"broker": "localhost", **mqtt},
        }
        settings = Settings(Fields(document, "home.toml"), (path,))
        return read_mqtt(parse_agent_config(settings, overrides or Overrides()))

    return read


@pytest.mark.parametrize(
    ("mqtt", "address", "tls"),
    [
        ({}, "localhost:1883", False),
        ({"broker": 1884}, "127.0.0.1:1884", False),
        ({"broker": " mqtt://[::1]/ "}, "[::1]:1883", False),
        ({"broker": "Broker.test:1884", "insecure": True}, "broker.test:1884", False),
        ({"broker": "broker.test", "overrides": Overrides(insecure=True)}, "broker.test:1883", False),
        ({"broker": "broker.test", "tls": True}, "broker.test:8883", True),
        ({"broker": "mqtts://broker.test"}, "broker.test:8883", True),
        ({"broker": "broker.test:1", "authority": "ca.pem"}, "broker.test:1", True),
    ],
)
def test_the_broker_may_be_written_in_the_usual_ways(read, mqtt, address, tls):
    broker = read(**mqtt).broker
    assert (str(broker.address), broker.tls) == (address, tls)


@pytest.mark.parametrize(
    ("mqtt", "field", "words"),
    [
        ({"broker": None}, "broker", "is missing"),
        *(
            ({"broker": each}, "broker", "dialled")
            for each in ("", "a b", "a:99999", "0.0.0.0", True, 0, [1])
        ),
        ({"broker": "broker.test"}, "broker", "insecure = true"),
        ({"broker": "ws://localhost"}, "broker", "neither mqtt://"),
        ({"broker": "mqtt://owner:xyzzy@localhost"}, "broker", "their own fields"),
        ({"broker": "mqtt://localhost", "tls": True}, "tls", "both on and off"),
        ({"authority": "ca.pem", "tls": False}, "tls", "both on and off"),
        ({"key": "key.pem"}, "certificate", "is missing"),
        ({"password": "xyzzy"}, "username", "is missing"),
        ({"username": "a", "password": ["xyzzy"]}, "password", "in quotes"),
        ({"username": "a", "password": "xyzzy\n"}, "password", "printable"),
        ({"username": "a", "password": "xyzzy", "password_file": "f"}, "password", "one of the two"),
        ({"pasword": "xyzzy"}, "'pasword'", "write 'password'"),
        ({"prefix": "a/#"}, "prefix", "wildcard"),
        ({"prefix": "$SYS"}, "prefix", "'peakshift'"),
        ({"discovery_prefix": "/"}, "discovery_prefix", "'homeassistant'"),
        ({"birth_topic": "a\0"}, "birth_topic", "printable"),
        ({"readings": [{**ROOM_READING, "topic": "a/+"}]}, "readings[0]: topic", "wildcard"),
        ({"readings": [{**ROOM_READING, "device": "rom"}]}, "readings[0]: device", "write 'room'"),
        ({"readings": [{**ROOM_READING, "name": "plugged_in"}]}, "readings[0]: name", "temperature_c"),
        ({"readings": [{**ROOM_READING, "unit": "kW"}]}, "readings[0]: unit", "°F"),
        ({"readings": [{**ROOM_READING, "field": "a..b"}]}, "readings[0]: field", "in quotes"),
        ({"readings": [{**ROOM_READING, "true_when": ["x"]}]}, "readings[0]: true_when", "a number"),
        ({"readings": [{**PLUG_READING, "unit": "W"}]}, "readings[0]: unit", "yes or no"),
        ({"readings": [{**PLUG_READING, "name": "charge_percent"}]}, "readings[0]: name", "capacity_kwh"),
    ],
)
def test_a_mistake_is_named_and_no_password_is_repeated(read, mqtt, field, words):
    with pytest.raises(InputError) as caught:
        read(**mqtt)
    assert caught.value.where == f"home.toml: mqtt: {field}"
    assert words in str(caught.value) and "xyzzy" not in str(caught.value)


def test_a_url_in_place_of_the_table_is_not_repeated(read):
    with pytest.raises(InputError, match="is not a table") as caught:
        read(table="mqtt://owner:xyzzy@localhost")
    assert "xyzzy" not in str(caught.value)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text("01:.[]/#$@a \0é", max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("topic"), inner),
    max_leaves=3,
)


@given(
    key=st.sampled_from(["broker", "username", "password_file", "tls", "authority", "prefix", "readings"]),
    inner=st.sampled_from([None, "topic", "device", "name", "unit", "field", "true_when"]),
    value=VALUES,
)
def test_any_value_is_read_or_refused_in_words(read, key, inner, value):
    try:
        assert read(**({"readings": [{**PLUG_READING, inner: value}]} if inner else {key: value})).broker
    except InputError as error:
        assert error.where.startswith("home.toml: mqtt: ")


@pytest.mark.parametrize(
    ("source", "payload", "value", "unit"),
    [
        (ROOM_READING, b" 21.5\r\n", "21.5", ""),
        (ROOM_READING, b'"21.5"', "21.5", ""),
        (ROOM_READING, "\ufeff21.5".encode("utf-16-le"), "21.5", ""),
        ({**ROOM_READING, "unit": "K"}, b"294", "294", "K"),
        ({**ROOM_READING, "unit": "K"}, "70 °F".encode(), "70", "°F"),
        ({**ROOM_READING, "unit": "K"}, b'{"value": 294}', 294, "K"),
        (ROOM_READING, b'{"value": 70, "unit": "F"}', 70, "F"),
        ({**ROOM_READING, "field": "rooms.1.t"}, b'{"rooms": [{"t": 1}, {"t": 2}]}', 2, ""),
        ({**ROOM_READING, "field": ["1.8.0"]}, b'{"1.8.0": {"value": 3, "unit": "C"}}', 3, "C"),
        ({**ROOM_READING, "field": "t"}, '{"t": 4, "name": "måler"}'.encode("cp1252"), 4, ""),
        ({**ROOM_READING, "field": "a.b"}, b'{"a": null}', None, ""),
        ({**ROOM_READING, "field": "a"}, b"unavailable", "unavailable", ""),
        ({**ROOM_READING, "field": "a"}, b"", "", ""),
        ({**PLUG_READING, "true_when": ["Charging", 2]}, b"CHARGING", True, ""),
        ({**PLUG_READING, "true_when": ["Charging", 2], "field": "car"}, b'{"car": 2}', True, ""),
        ({**PLUG_READING, "true_when": "Charging"}, b"Available", False, ""),
        ({**PLUG_READING, "true_when": "Charging"}, b"unknown", "unknown", ""),
    ],
)
def test_a_payload_gives_its_value_and_unit(read, source, payload, value, unit):
    reading = sensor_document(payload, read(readings=[source]).sources[0])
    assert reading == {"device": source["device"], "name": source["name"], "value": value, "unit": unit}


@pytest.mark.parametrize(
    ("extra", "payload", "words"),
    [
        ({}, b'{"t": 1}', "with `field`"),
        ({}, b'{"value": [1]}', "with `field`"),
        ({"field": "t"}, b"{", "not valid JSON"),
        ({"field": "t"}, b"21", "has no field 't'"),
        ({"field": "t.2"}, b'{"t": [1]}', "has no field '2'"),
    ],
)
def test_a_payload_without_one_value_is_refused(read, extra, payload, words):
    with pytest.raises(InputError, match=words):
        sensor_document(payload, read(readings=[ROOM_READING | extra]).sources[0])
