import json
import shutil
import tomllib
from datetime import UTC, datetime, timedelta

import networkx as nx
import pytest

from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.config import read_agent_config
from peakshift_coordinator.config import read_coordinator_config
from peakshift_service.links.tls import Credentials
from peakshift_tools.deployment import rollout
from peakshift_tools.deployment.record import read_deployment
from peakshift_tools.membership.register import read_register
from tests.helpers.deployed import SETTINGS, contents, edit, peakshift, scenario_of
from tests.helpers.shared import ROOT

ROWS = [f"h{number},10.0.0.{number + 1}" for number in range(6)] + ["nat-1,", "nat-2,"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "settings.toml").write_text(SETTINGS)


@pytest.fixture
def street(tmp_path):
    return tmp_path / "street"


@pytest.fixture
def deploy(tmp_path, street):
    def run(homes, *words):
        if isinstance(homes, dict):
            (tmp_path / "scenario.json").write_text(json.dumps(homes))
            return peakshift("deploy", "scenario.json", "--out", street, *words)
        (tmp_path / "members.csv").write_text("\n".join(["id,address", *homes]))
        settings = () if street.exists() else ("--settings", "settings.toml")
        return peakshift("deploy", "members.csv", "--out", street, *settings, *words)

    return run


def agents(street):
    deployment = read_deployment(street)
    return {
        name: read_agent_config(street / deployment.folder(name) / "agent.toml") for name in deployment.homes
    }


def assert_sound(configs):
    ends = {(name, other.id, other.spare) for name, config in configs.items() for other in config.neighbours}
    assert ends == {(other, name, spare) for name, other, spare in ends}
    assert nx.is_biconnected(graph := nx.Graph([end[:2] for end in ends])) and set(graph) == set(configs)
    assert all(configs[name].addresses[other] or configs[other].addresses[name] for name, other, _ in ends)
    assert {config.community.rules for config in configs.values()} == {configs[min(configs)].community.rules}
    assert configs[min(configs)].community.rules.size == len(configs)


def changed(before, after):
    return {name for name in before if before[name] != after.get(name)}


@pytest.mark.parametrize("words", [(), ("--coordinator", "hub.example")])
def test_each_folder_has_only_its_own_keys_and_neighbours(deploy, street, words):
    assert deploy(ROWS, *words) == 0
    configs, everything = agents(street), contents(street)
    assert_sound(configs)
    assert configs["nat-1"].network.listen is None and str(configs["h0"].network.listen) == "0.0.0.0:7470"
    for name, config in configs.items():
        assert Credentials(config.tls, name).warning() is None
        assert config.api.listen.is_loopback and config.has_coordinator == bool(words)
        folder = contents(config.path.parent)
        for secret in (folder["key.pem"], folder["token"]):
            assert sum(secret.strip() in data for data in everything.values()) == 1
        settings = (folder["agent.toml"] + folder["community.toml"]).decode()
        assert {other for other in configs if f'"{other}"' in settings} == {name, *config.peers.neighbours}
    if words:
        assert list(read_coordinator_config(street / "coordinator/coordinator.toml").members) == list(configs)


def test_a_scenario_gives_each_home_its_own_loads_whatever_its_id(deploy, street, tmp_path):
    scenario = scenario_of(["..", "a/b+#", '"\\', "<script>", "家", "A", "a"])
    scenario["homes"][0]["baseline_kwh"] = None
    assert deploy(scenario) == 0
    configs = agents(street)
    assert_sound(configs)
    for home in scenario["homes"]:
        assert configs[home["id"]].home.box.max_kwh.tolist() == home["max_kwh"]
        assert configs[home["id"]].path.parent.parent == street / "homes"
    listeners = [each for config in configs.values() for each in (config.network.listen, config.api.listen)]
    assert len(set(listeners)) == 14 and all(each.is_loopback for each in listeners)
    assert {path.name for path in tmp_path.iterdir()} == {"settings.toml", "scenario.json", "street"}


def test_a_scenarios_links_are_kept_and_made_safe(deploy, street):
    path = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "e"]]
    assert deploy(scenario_of("abcde") | {"links": path, "spare_links": [["b", "d"]]}) == 0
    assert_sound(agents(street))
    assert set(map(tuple, path)) < set(read_deployment(street).links)
    assert "d" in agents(street)["b"].addresses


def test_running_it_again_changes_nothing_and_remembers_the_options(deploy, street, capsys):
    deploy(ROWS, "--coordinator", "hub.example", "--gap", "1e-3")
    before = contents(street)
    assert deploy(ROWS[::-1]) == 0
    assert {name for name, _ in contents(street).items() ^ before.items()} == {"given/members.csv"}
    assert deploy(ROWS) == 0
    assert capsys.readouterr().out.count("Nothing has changed") == 2
    assert contents(street) == before


def test_adding_and_removing_leaves_keys_state_and_edits_alone(deploy, street):
    deploy(ROWS)
    edit(street / "homes/h0/agent.toml", 'id = "h0"', 'id = "h0"  # ours\nfixed_kwh = 0.3')
    (street / "homes/h0/state").mkdir()
    (street / "homes/h0/state/state.json").write_text("kept")
    before, links, leaver = contents(street / "homes"), read_deployment(street).links, agents(street)["h1"]

    assert deploy([*ROWS[:1], *ROWS[2:], "new,10.0.0.9", "newer,"], "--remove", "--effective", "2h") == 0
    configs = agents(street)
    assert {name.split("/")[1] for name in changed(before, contents(street / "homes"))} == {
        "community.toml",
        "revoked.pem",
    }
    assert_sound(configs)
    assert {link for link in links if "h1" not in link} <= set(read_deployment(street).links)
    assert (configs["h0"].community.rules.size, configs["h0"].community.rules.revision) == (9, 2)
    (effective,) = {config.community.effective for config in configs.values()}
    assert timedelta(hours=1.9) < effective - datetime.now(UTC) <= timedelta(hours=2)
    assert "revoked" in Credentials(configs["h0"].tls).refusal(Credentials(leaver.tls).identity)

    assert deploy(ROWS, "--remove") == 0
    assert Credentials(agents(street)["h1"].tls).warning() is None


def test_a_waiting_change_can_be_moved(deploy, street):
    deploy(ROWS[:3])
    deploy(ROWS)
    assert agents(street)["h0"].community.effective > datetime.now(UTC) + timedelta(hours=23)
    deploy(ROWS, "--effective", "2099-01-01T01:00:00+01:00")
    community = agents(street)["h0"].community
    assert (community.effective, community.rules.revision) == (datetime(2099, 1, 1, tzinfo=UTC), 2)


def test_changed_loads_replace_only_a_file_that_nobody_edited(deploy, street, capsys):
    deploy(scenario_of("abc"))
    edit(street / "homes/a/agent.toml", "[home]", "# ours\n[home]")
    own, newer = (street / "homes/a/agent.toml").read_bytes(), scenario_of("abc", seed=2)
    assert deploy(newer) == 0
    assert (street / "homes/a/agent.toml").read_bytes() == own and "agent.new.toml" in capsys.readouterr().err
    for path, home in (("a/agent.new.toml", newer["homes"][0]), ("b/agent.toml", newer["homes"][1])):
        assert read_agent_config(street / "homes" / path).home.box.energy_kwh == home["energy_kwh"]


def test_a_member_list_keeps_what_a_scenario_gave(deploy, street):
    deploy(scenario := scenario_of("abc"))
    before = agents(street)["b"].network.listen
    assert deploy(["d,", "a,", "b,", "c,"]) == 0
    assert agents(street)["b"].home.box.energy_kwh == scenario["homes"][1]["energy_kwh"]
    assert agents(street)["b"].network.listen == before


def test_the_coordinator_can_come_and_go(deploy, street):
    deploy(ROWS)
    assert deploy(ROWS, "--coordinator", "10.0.0.1:7480") == 0
    assert str(agents(street)["h3"].coordinator) == "10.0.0.1:7480"
    assert deploy(ROWS, "--mode", "consensus") == 0
    assert not agents(street)["h3"].has_coordinator and not read_register(street).is_enrolled(COORDINATOR)


def test_homes_that_nobody_can_dial_need_the_coordinator(deploy, street, capsys):
    rows = ["a,10.0.0.1", "b,", "c,"]
    assert deploy(rows) == 2
    assert "add --coordinator" in capsys.readouterr().err and not street.exists()
    assert deploy(rows, "--coordinator", "hub.example") == 0
    assert "too few homes can be dialled" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [["a,"], ["a,", "b,10.0.0.1"]])
def test_the_smallest_streets(deploy, street, rows):
    assert deploy(rows) == 0
    assert len(agents(street)["a"].neighbours) == len(rows) - 1


def test_only_a_new_street_of_three_or_more_is_made_private(deploy, street, capsys):
    def is_private():
        return tomllib.loads((street / read_deployment(street).folder("a") / "community.toml").read_text())[
            "community"
        ].get("private", False)

    rows = ["a,10.0.0.1", "b,10.0.0.2", "c,10.0.0.3"]
    assert deploy(rows[:2]) == 0 and not is_private()
    assert "private stays off, since masks cannot help" in capsys.readouterr().err
    assert deploy(rows[:2], "--private") == 2
    assert deploy(rows) == 0 and not is_private()
    shutil.rmtree(street)
    assert deploy(rows) == 0 and is_private()
    assert deploy(rows, "--settings", "settings.toml") == 0 and is_private()
    assert deploy(rows, "--no-private") == 0 and not is_private()


def test_members_enrolled_beforehand_keep_their_keys(deploy, street):
    peakshift("community", "create", street)
    peakshift("community", "enrol", street, "h0")
    before = contents(street / "homes")
    assert deploy(ROWS, "--settings", "settings.toml") == 0
    assert not changed(before, contents(street / "homes"))


def test_a_revoked_member_is_not_let_back_in_by_accident(deploy, street, capsys):
    deploy(ROWS)
    peakshift("community", "revoke", street, "h2")
    assert deploy(ROWS) == 2
    assert "has been revoked" in capsys.readouterr().err
    assert deploy(ROWS[:2] + ROWS[3:]) == 0


@pytest.mark.parametrize(
    ("rows", "words", "settings", "message"),
    [
        (ROWS[:5], [], "", "no longer lists home 'h5', home 'nat-1', home 'nat-2'"),
        ([*ROWS, "x,10.0.0.1"], [], "", "is both the address of home 'h0' and"),
        ([*ROWS, "x,localhost"], [], "", "others run on other machines"),
        (ROWS, ["--mode", "coordinator"], "", "--coordinator: is missing"),
        (ROWS, ["--mode", "gossip", "--coordinator", "h"], "", "not used in this mode"),
        (ROWS, ["--gap", "nan"], "", "command line: gap"),
        (ROWS, ["--effective", "2030-01-01"], "", "no UTC offset"),
        (ROWS, ["--target", "local", "--port", "65530"], "", "too few ports"),
        (ROWS, ["--target", "compose", "--image", "$X"], "", "--image"),
        (ROWS, [], SETTINGS.replace("a = 0.01", "a = 0"), "other.toml: community: tariff: a"),
        (ROWS, [], SETTINGS.replace("timezone", "size = 3\ntimezone"), "size: is set by `deploy`"),
        (ROWS, [], SETTINGS.replace("timezone", "timezon"), "write 'timezone'"),
        (ROWS, [], SETTINGS + "[network]\ninsecure = true", "other.toml: network: 'insecure'"),
    ],
)
def test_a_mistake_changes_nothing(deploy, street, tmp_path, capsys, rows, words, settings, message):
    deploy(ROWS)
    before = contents(street)
    (tmp_path / "other.toml").write_text(settings or SETTINGS)
    assert deploy(rows, *words, "--settings", "other.toml") == 2
    assert message in capsys.readouterr().err
    assert contents(street) == before


@pytest.mark.parametrize("writes", [0, 3, 9, 14])
def test_an_interrupted_change_is_finished_by_running_it_again(deploy, street, monkeypatch, writes):
    deploy(ROWS[:7])
    write, left = rollout.write_if_changed, iter(range(writes))

    def interrupted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(rollout, "write_if_changed", interrupted)
        assert deploy(ROWS[1:], "--remove") == 130
    assert deploy(ROWS[1:], "--remove") == 0
    assert_sound(agents(street))
    assert not read_register(street).is_enrolled("h0") and read_deployment(street).revision == 2


def test_the_first_releases_street_still_opens(street):
    """The keys in this sample guard nothing."""
    shutil.copytree(ROOT / "tests/fixtures/street-1", street)
    register, deployment = read_register(street), read_deployment(street)
    assert (register.enrolled, list(register.members)) == (["a/b", "c"], ["a/b", "gone", "c"])
    assert list(register.revoked) == [register.members["gone"].certificates[0].serial_number]
    assert (deployment.revision, deployment.links, deployment.sites["a/b"].label) == (
        2,
        [("a/b", "c")],
        "a-b",
    )
    assert deployment.to_toml() == (street / "deployment.toml").read_bytes()
    config = read_agent_config(street / "homes/c/agent.toml")
    assert config.peers.neighbours == ("a/b",) and config.community.effective == deployment.effective


@pytest.mark.parametrize(
    ("when", "expected"),
    [("2h", "Before then, send every member"), ("2020-01-01T00:00Z", "has passed.\nNow send every member")],
)
def test_the_organiser_is_not_given_a_deadline_that_has_passed(deploy, capsys, when, expected):
    deploy(ROWS)
    assert deploy(ROWS, "--gap", "1e-3", "--effective", when) == 0
    assert expected in capsys.readouterr().out


def listeners(street):
    sites = read_deployment(street).sites.values()
    return [(site.listen.rpartition(":")[2], site.api_listen) for site in sites]


def test_an_api_on_this_machine_lies_beside_the_address_that_was_given(deploy, street):
    assert deploy(["a,127.0.0.1:24071", "b,127.0.0.1:24080"], "--coordinator", "127.0.0.1:24070") == 0
    assert listeners(street) == [
        ("24070", "127.0.0.1:24072"),
        ("24071", "127.0.0.1:24073"),
        ("24080", "127.0.0.1:24081"),
    ]


def test_an_api_keeps_clear_of_the_links_on_its_machine(deploy, street):
    assert deploy(["a,10.0.0.1:7471", "b,10.0.0.2"], "--coordinator", "10.0.0.3:7481") == 0
    assert [api for _, api in listeners(street)] == ["127.0.0.1:7482", "127.0.0.1:7472", "127.0.0.1:7471"]


def test_price_files_beside_the_settings_reach_every_member_and_later_ones(deploy, street, tmp_path, capsys):
    (tmp_path / "market").mkdir()
    given = {"spot.csv": b"import", "sell-2026-03-29.csv": b"export", "sell-notes.csv": b"other"}
    for name, data in given.items():
        (tmp_path / "market" / name).write_bytes(data)
    (tmp_path / "settings.toml").write_text(
        SETTINGS
        + '[community.prices]\nsource = "market/spot.csv"\nestimate = 0.1\n'
        + '[community.supply.export_prices]\nsource = "market/sell-{date}.csv"\nestimate = 0.05\n'
    )
    assert deploy(ROWS[:2], "--coordinator", "hub.example") == 0
    (tmp_path / "market/spot.csv").write_bytes(b"newer")
    assert deploy(ROWS[:2], "--settings", "settings.toml") == 0
    assert "The price file spot.csv is new" in capsys.readouterr().out
    shutil.rmtree(tmp_path / "market")
    assert deploy(ROWS[:3]) == 0
    for config in (
        *agents(street).values(),
        read_coordinator_config(street / "coordinator/coordinator.toml"),
    ):
        folder = config.path.parent
        assert config.community.calendar.prices.location == str(folder / "spot.csv")
        assert config.community.calendar.export_prices.location == str(folder / "sell-{date}.csv")
        found = {path.name: path.read_bytes() for path in folder.glob("*.csv")}
        assert found == {"spot.csv": b"newer", "sell-2026-03-29.csv": b"export"}


@pytest.mark.parametrize(
    ("name", "status", "message"), [("token", 2, "cannot go"), ("gone.csv", 0, "no 'gone")]
)
def test_a_price_file_that_cannot_be_passed_on_is_named(deploy, tmp_path, capsys, name, status, message):
    (tmp_path / "token").write_text("prices")
    (tmp_path / "settings.toml").write_text(
        f'{SETTINGS}[community.prices]\nsource = "{name}"\nestimate = 0.1'
    )
    assert deploy(ROWS[:2]) == status
    assert message in capsys.readouterr().err


def test_a_scenarios_contract_is_deployed_and_goes_with_it(deploy, street):
    assert deploy(scenario_of("abc") | {"supply": {"limit_kw": 40, "export_price": None}}) == 0
    assert set(agents(street)["b"].community.terms.supply.limit_kw) == {40}
    assert deploy(scenario_of("abc")) == 0
    assert agents(street)["b"].community.terms.supply is None


def test_a_file_is_no_place_for_a_street(deploy, street, capsys):
    street.write_text("mine")
    assert deploy(ROWS, "--settings", "settings.toml") == 2
    assert "is a file" in capsys.readouterr().err and street.read_text() == "mine"


def test_the_meter_reader_must_be_a_member_and_stay_one(deploy, street, tmp_path, capsys):
    def name_reader(reader):
        contract = "[community.tariff]\nc = 0.2\n[community.supply]\nlimit_kw = 40\n"
        line = f'meter_reader = "{reader}"' if reader else ""
        (tmp_path / "settings.toml").write_text(SETTINGS.partition("[community.tariff]")[0] + contract + line)

    for reader, status, said in [
        ("Nat 1", 2, "write 'nat-1'"),
        ("coordinator", 2, "add --coordinator"),
        (None, 0, "not guarded"),
        ("h0", 0, "Connect the street's meter to home 'h0'"),
    ]:
        name_reader(reader)
        assert deploy(ROWS, "--settings", "settings.toml") == status
        assert said in "".join(capsys.readouterr())
    before = contents(street)
    assert deploy(ROWS[1:], "--remove") == 2
    assert "meter_reader: is 'h0'" in capsys.readouterr().err and contents(street) == before
