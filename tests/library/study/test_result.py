import json

import numpy as np
import pytest

from peakshift.errors import InputError
from peakshift.model.plans import Plan
from peakshift.study.result import Result, load_result
from peakshift.study.scenario import load_scenario, parse_scenario
from tests.helpers.neighbourhoods import box, document
from tests.helpers.shared import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


def assert_holds(written, stored):
    """Later releases may add fields, and may round differently."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(written[key], value)
    elif isinstance(stored, list):
        for pair in zip(written, stored, strict=True):
            assert_holds(*pair)
    else:
        assert written == (pytest.approx(stored, rel=1e-6) if isinstance(stored, float) else stored)


def test_the_stored_sample_of_format_1_opens_whole():
    result = load_result(FIXTURES / "result-1.json", load_scenario(FIXTURES / "scenario-1.json"))
    assert_holds(json.loads(result.to_json()), json.loads((FIXTURES / "result-1.json").read_bytes()))


def test_an_absent_home_is_left_out_but_counts_in_the_load_and_the_bills(tmp_path):
    homes = [box(name, [0, 0], [4, 4], 4) | {"baseline_kwh": [4, 0]} for name in ("here", "away")]
    scenario = parse_scenario(document(homes, {"a": 1, "b": 1, "c": 0}, slot_minutes=30))
    result = Result(
        scenario, {"here": Plan(np.array([3.0, 1.0]))}, False, "gossip", "admm", 2.5, 9, None, least_cost=32
    )
    result.save(tmp_path / "result.json")
    written = json.loads((tmp_path / "result.json").read_bytes())
    assert written["homes"] == [{"id": "here", "plan_kwh": [3, 1], "bill": 20, "devices": []}]
    assert written["summary"] == {
        "peak_kw_before": 16, "par_before": 2, "cost_before": 64,
        "peak_kw_after": 12, "par_after": 1.5, "cost_after": 40,
        "least_cost": 32, "above_least": 0.25,
    }  # fmt: skip
    assert json.loads(load_result(tmp_path / "result.json", scenario).to_json()) == written


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result.update(format=2), "upgrade"),
        (lambda result: result.update(homes=[]), "lists no home"),
        (lambda result: result["homes"][0].update(id="mill"), "'mill' is not a home of"),
        (lambda result: result["homes"][0].update(id="barn"), "'barn' is used twice"),
        (lambda result: result["homes"][0]["plan_kwh"].pop(), "3 values for 4 slots"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(tmp_path, change, message):
    result = json.loads((FIXTURES / "result-1.json").read_bytes())
    change(result)
    (tmp_path / "result.json").write_text(json.dumps(result))
    with pytest.raises(InputError, match=message):
        load_result(tmp_path / "result.json", load_scenario(FIXTURES / "scenario-1.json"))
