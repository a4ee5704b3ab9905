import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peakshift.errors import InputError
from peakshift.study import scenario as reader
from peakshift.study.scenario import load_scenario, parse_scenario
from tests.helpers.neighbourhoods import box, document, random_neighbourhood
from tests.helpers.shared import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "scenario-1.json"


def contents(scenario):
    boxes = [
        home.box and {k: np.asarray(v).tolist() for k, v in vars(home.box).items()} for home in scenario.homes
    ]
    tariff = [np.asarray(value).tolist() for value in vars(scenario.tariff).values()]
    rest = scenario.grid, scenario.links, scenario.spare_links, scenario.warnings, scenario.document
    return scenario.ids, boxes, tariff, scenario.baselines_kwh().tolist(), *rest


def test_the_stored_sample_of_format_1_opens_whole():
    scenario = load_scenario(FIXTURE)
    simple, barn, cottage = scenario.homes
    assert scenario.ids == ["Åse", "barn", "cottage"]
    assert scenario.grid.end.isoformat() == "2026-06-01T14:00:00+02:00"
    assert contents(scenario)[2] == [[0.01, 0.01, 0.02, 0.03], [1.5] * 4, [0.1, -0.02, 0.1, 0.2], 2]
    assert scenario.links == (("barn", "Åse"), ("barn", "cottage"))
    assert scenario.spare_links == (("cottage", "Åse"),)
    assert (simple.box.min_kwh.tolist(), simple.box.max_kwh.tolist()) == ([0.25, 0.25, 0.5, 0.5], [2] * 4)
    assert (simple.box.energy_kwh, simple.baseline().net_kwh.tolist()) == (4, [0.5, 0.5, 1, 2])
    assert barn.base_kwh.tolist() == [-1.5, -2.5, 0, 1.5]
    assert (barn.import_limit_kw, barn.export_limit_kw, barn.devices[0].final_kwh) == (9, 4, 1)
    assert [device.kind for device in cottage.devices] == ["ev", "appliance", "thermal"]
    assert scenario.warnings == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("plain", [False, True])
def test_marks_encodings_and_windows_line_ends_change_nothing(tmp_path, encoding, plain):
    text = json.dumps(random_neighbourhood(4), indent=1) if plain else FIXTURE.read_text(encoding="utf-8")
    (tmp_path / "saved.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert contents(load_scenario(tmp_path / "saved.json")) == contents(parse_scenario(json.loads(text)))


def test_the_default_baseline_goes_the_same_share_of_the_way_in_every_slot():
    scenario = parse_scenario(document([box("h", [1, 0], [3, 6], 3)], {"a": 1, "b": 1, "c": 0}))
    assert scenario.baselines_kwh().tolist() == [[1.5, 1.5]]


@pytest.mark.parametrize("name", ["家", "خانه\u200cها", "👩\u200d🔧", "<b>a/b+#"])
def test_an_id_may_be_in_any_script(name):
    assert parse_scenario(document([box(name, [0], [1], 1)], {"a": 1, "b": 1, "c": 0})).ids == [name]


def test_lists_may_be_numpy_arrays():
    home = {"id": "h", "min_kwh": np.zeros(3), "max_kwh": np.arange(3), "energy_kwh": np.float64(2)}
    scenario = parse_scenario(document([home], {"a": np.ones(3), "b": 1, "c": 0}))
    assert scenario.homes[0].box.max_kwh.tolist() == [0, 1, 2]


def outcome(path):
    try:
        return contents(load_scenario(path))
    except InputError as error:
        return str(error)


def field_by_field(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "decode_plain_file", lambda data, keys: None)
        patch.setattr(reader, "read_plain_homes", lambda tables, grid: [None] * len(tables))
        return outcome(path)


def test_many_plain_homes_are_read_in_bulk_and_come_out_the_same(tmp_path, monkeypatch):
    many = random_neighbourhood(2, homes=600)
    for home in many["homes"][::7]:
        home["baseline_kwh"] = home["max_kwh"]
    (tmp_path / "many.json").write_text(json.dumps(many))
    expected = field_by_field(tmp_path / "many.json")
    monkeypatch.setattr(reader, "read_home", None)
    assert contents(load_scenario(tmp_path / "many.json")) == contents(parse_scenario(many)) == expected


ODD_VALUES = [
    None, True, "1", "h0", "", "two\nlines", -1, 0, 2, 3, 1e7, 10**400, float("nan"), float("inf"),
    [], [1], [1, 1], [1, 1, 1], [1, True], [1, "1"], [[1], [1]], {},
]  # fmt: skip
KEYS = ("id", "min_kwh", "max_kwh", "energy_kwh", "baseline_kwh", "kw")
PLACES = [
    *(("homes", index, key) for index in (0, 2) for key in KEYS),
    *(("homes", 1, key, 1) for key in ("min_kwh", "max_kwh", "baseline_kwh")),
    ("homes", 1), ("homes",), ("format",), ("slots",), ("links",), ("extra",),
    ("tariff", "a"), ("tariff", "b"),
]  # fmt: skip


@settings(max_examples=400)
@given(st.lists(st.tuples(st.sampled_from(PLACES), st.sampled_from(ODD_VALUES)), min_size=1, max_size=2))
def test_the_bulk_reader_never_changes_an_answer_or_an_error(tmp_path_factory, changes):
    changed = document([box(f"h{n}", [0, 1], [2, 3], 3) for n in range(3)], {"a": 1, "b": 2, "c": 0})
    changed["homes"][1]["baseline_kwh"] = [1, 2]
    for (*parents, key), value in sorted(changes, key=lambda change: -len(change[0])):
        table = changed
        for parent in parents:
            table = table[parent]
        table[key] = value
    path = tmp_path_factory.getbasetemp() / "changed.json"
    path.write_text(json.dumps(changed))
    assert outcome(path) == field_by_field(path)
