import copy
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.negotiation.machine import Peers
from peakshift_agent.config import parse_agent_config, read_agent_config
from peakshift_service.configuration.tables import Overrides, Settings
from peakshift_service.links.addresses import Address
from tests.helpers.shared import ROOT

TEXT = """format = 1
[community]
size = 3
start = 2026-01-12T00:00:00+01:00
slot_minutes = 60
tariff = { a = 0.004, b = 1.2, c = 0.1 }
[home]
id = "Bjørk"
min_kwh = [0.5, 1.0, 2.5]
max_kwh = 3
energy_kwh = 6
[network]
listen = 7401
coordinator = "localhost:7470"
dead_s = 30
[[neighbours]]
id = "ash"
address = "[::1]:7402"
[[neighbours]]
id = "cedar"
spare = true
[api]
listen = ":7481"
"""


def changed(**changes):
    document = tomllib.loads(TEXT)
    for name, value in changes.items():
        *tables, key = name.split("__")
        table = document
        for step in tables:
            table = table[int(step) if step.isdigit() else step]
        table[key] = copy.deepcopy(value)
        if value is None:
            del table[key]
    return document


@pytest.fixture
def read(tmp_path):
    def read(insecure=False, **changes):
        (tmp_path / "home.toml").write_text(tomli_w.dumps(changed(**changes)), encoding="utf-8")
        return read_agent_config(tmp_path / "home.toml", insecure=insecure)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved_and_nothing_is_written(tmp_path, encoding):
    path = tmp_path / "home.toml"
    path.write_text(TEXT, encoding=encoding, newline="\r\n")
    config = read_agent_config(path)
    assert (config.id, config.community.terms.grid.slots, config.network.timing.dead_s) == ("Bjørk", 3, 30)
    assert config.peers == Peers(("ash",), ("cedar",), coordinator=True)
    assert config.addresses == {"ash": Address("::1", 7402), "cedar": None, "": Address("localhost", 7470)}
    assert (config.network.listen, config.api.listen) == (
        Address("127.0.0.1", 7401),
        Address("127.0.0.1", 7481),
    )
    assert config.api.token_file == tmp_path / "home-state/token"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "format: is 2.*upgrade"),
        ({"neighbors": []}, "write 'neighbours'"),
        ({"home": None}, "peakshift coordinator"),
        ({"state_dir": ""}, "state_dir: is ''"),
        ({"community__size": 2}, "size: is 2, but this home and its neighbours make 3"),
        ({"community__effective": "soon"}, "effective: is 'soon'"),
        ({"home__energy_kwh": 99}, "home.*energy_kwh: is 99"),
        ({"network__coordinator": None}, "coordinator: is missing"),
        ({"network__coordinator": "ws://localhost:1"}, "coordinator: is .*not an address"),
        ({"network__listen": 70000}, "listen: is 70000"),
        ({"network__listen": True}, "listen: is True"),
        ({"network__listen": "300.1.1.1:80"}, "not an address"),
        ({"network__listen": False}, r"neighbours\[1\]: address: .*neither end could dial"),
        ({"network__dead_s": 6}, "dead_s: is 6, too close to heartbeat_s"),
        ({"network__tick_s": float("nan")}, "tick_s: is nan"),
        ({"neighbours__0__id": "Bjørk"}, "this home itself"),
        ({"neighbours__0__id": "cedar"}, "listed twice"),
        ({"neighbours__0__address": "0.0.0.0:7402"}, "cannot be dialled"),
        ({"neighbours__0__address": "localhost"}, "host and port"),
    ],
)
def test_a_mistake_names_the_file_the_field_and_the_fix(read, changes, message):
    with pytest.raises(InputError, match=f"home.toml.*{message}"):
        read(**changes)


@pytest.mark.parametrize(
    ("field", "address", "table"),
    [
        ("network__listen", "0.0.0.0:7401", "network"),
        ("network__listen", "[::]:7401", "network"),
        ("network__coordinator", "hub.example:7470", "network"),
        ("neighbours__0__address", "192.0.2.1:7470", "network"),
        ("api__listen", "0.0.0.0:7471", "api"),
    ],
)
def test_beyond_loopback_takes_tls_or_an_explicit_word(read, field, address, table):
    other = "api" if table == "network" else "network"
    with pytest.raises(InputError, match=rf"beyond loopback.*insecure = true in \[{table}\]"):
        read(**{field: address, f"{other}__insecure": True})
    assert read(**{field: address, "tls": {}}).api.https == (table == "api")
    assert not read(**{field: address, f"{table}__insecure": True}).api.https
    assert read(insecure=True, **{field: address}).tls is None


def test_a_coordinator_that_the_mode_does_not_use_is_not_dialled(read):
    config = read(community__mode="gossip")
    assert "" not in config.addresses
    assert config.warnings == ("network: coordinator is not used in gossip mode",)


PLACES = [
    *("state_dir", "community", "home", "network", "neighbours", "api", "tls", "mqtt", "community__tariff"),
    *("network__listen", "network__coordinator", "neighbours__0__address", "api__listen", "api__token_file"),
]
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text("0189:.[]%~/ax\0é", max_size=12) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["id", "listen", "a"]), inner)
    ),
    max_leaves=3,
)


@pytest.mark.parametrize("place", PLACES)
@given(value=VALUES)
def test_any_value_anywhere_is_read_or_refused_in_words(place, value):
    settings = Settings(Fields(changed(**{place: value}), "home.toml"), (ROOT / "home.toml",))
    try:
        assert parse_agent_config(settings, Overrides()).id
    except InputError as error:
        assert error.where.startswith("home.toml")


def test_watts_typed_as_kilowatts_are_refused_unless_they_are_meant(read):
    times = {"earliest": "2026-01-12T00:00:00+01:00", "latest": "2026-01-12T03:00:00+01:00"}
    wash = {"kind": "appliance", "name": "wash", **times, "minutes": 60, "power_kw": 1200}
    with pytest.raises(InputError, match=r"home\.toml: home: device 'wash': power_kw: .*write 1\.2 "):
        read(home__devices=[wash])
    assert read(home__devices=[wash | {"large": True}]).id == "Bjørk"
