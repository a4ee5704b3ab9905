import pytest

from peakshift.site.wiring import Placement
from peakshift_agent.config import read_agent_config
from peakshift_tools.deployment.signing import latest_update
from peakshift_tools.membership.register import read_register
from tests.helpers.deployed import peakshift

SETTINGS = """
[community]
timezone = "Europe/Oslo"
slot_minutes = 60
tariff = {c = 1}
supply = {limit_amps = 63, phases = 3, circuits = [{name = "garage", limit_amps = 32}]}
"""
CARS = """
[[home.devices]]
kind = "ev"
name = "listed"
max_kw = 11
phases = 3

[[home.devices]]
kind = "ev"
name = "own"
max_kw = 3.7
circuit = "main"
"""


@pytest.fixture
def deploy(tmp_path):
    def deploy(*rows, header="id,Circuit,lines,car_circuit,car_lines,cars,credit"):
        (tmp_path / "settings.toml").write_text(SETTINGS)
        (tmp_path / "members.csv").write_text("\n".join([header, *rows]))
        words = ("--settings", tmp_path / "settings.toml", "--target", "local", "--effective", "now")
        return peakshift("deploy", tmp_path / "members.csv", "--out", tmp_path / "street", *words)

    return deploy


def placements(tmp_path, name):
    home = read_agent_config(tmp_path / f"street/homes/{name}/agent.toml").home_config.pattern
    return [each.placement for each in (home, *home.devices)]


def test_the_list_places_homes_and_their_cars_and_an_update_moves_them(deploy, tmp_path):
    assert deploy("a,,l2,garage", 'b,garage,"L2, L3, L1"', "c,-") == 0
    with (tmp_path / "street/homes/a/agent.toml").open("a") as file:
        file.write(CARS)
    flat = Placement("main", ("L2",))
    assert placements(tmp_path, "a") == [flat, Placement("garage"), flat]
    assert placements(tmp_path, "b") == [Placement("garage", ("L2", "L3", "L1"))]
    assert placements(tmp_path, "c") == [Placement()]

    assert deploy("a,,l2,garage,L3/L1/L2", "b", "c") == 0
    assert placements(tmp_path, "a")[1] == Placement("garage", ("L3", "L1", "L2"))
    assert placements(tmp_path, "b") == [Placement()]
    update, _ = latest_update(read_register(tmp_path / "street"))
    assert "revision = 2" in update.common and "[placement.cars]" in update.parts["a"]


@pytest.mark.parametrize(
    ("header", "row", "said"),
    [
        ("id,circuit", "a,Garage", "line 2: circuit: is 'Garage'"),
        ("id,lines", "a,L1 L4", "line 2: lines[1]: is 'L4'"),
        ("id,circuits", "a,garage", "none named circuit"),
    ],
)
def test_a_bad_cell_is_refused_before_anything_is_written(deploy, tmp_path, capsys, header, row, said):
    assert deploy(row, header=header) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "street").exists()
