import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.files import text_cell
from peakshift.model.plans import DevicePlan, Plan
from peakshift.study.plans_csv import plans_csv
from peakshift.study.result import Result
from peakshift.study.scenario import parse_scenario
from tests.helpers.shared import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "plans-1.csv"


def result():
    homes = [{"id": name, "min_kwh": 0, "max_kwh": 4, "energy_kwh": 2} for name in ("=1+1", 'Bjørn, "B"')]
    scenario = parse_scenario(
        {
            "format": 1,
            "start": "2026-01-12T00:00:00+01:00",
            "slot_minutes": 30,
            "slots": 2,
            "tariff": {"a": 0.5, "b": 1, "c": 0.25},
            "homes": homes,
        }
    )
    battery = DevicePlan("@store", "battery", np.array([-0.5, 0.5]))
    plans = {"=1+1": Plan(np.array([0.5, 1.5]), (battery,)), 'Bjørn, "B"': Plan(np.array([2.0, 0.0]))}
    return Result(scenario, plans, True, "gossip", "admm", 3, 10, 0.0)


def rows(data, **options):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig")), **options))


def test_rows_hold_each_home_and_device_and_negative_numbers_stay_numbers():
    first, second = "2026-01-12T00:00:00+01:00", "2026-01-12T00:30:00+01:00"
    assert rows(plans_csv(result()), quoting=csv.QUOTE_NONNUMERIC)[1:] == [
        ["'=1+1", "", first, 0.5, 1.0, 1.5, "true"],
        ["'=1+1", "", second, 1.5, 3.0, 1.0, "true"],
        ["'=1+1", "'@store", first, -0.5, -1.0, 1.5, "true"],
        ["'=1+1", "'@store", second, 0.5, 1.0, 1.0, "true"],
        ['Bjørn, "B"', "", first, 2.0, 4.0, 1.5, "true"],
        ['Bjørn, "B"', "", second, 0.0, 0.0, 1.0, "true"],
    ]


def test_the_first_release_layout_is_kept():
    assert rows(plans_csv(result())) == rows(FIXTURE.read_bytes())


def test_plans_that_were_not_agreed_say_so():
    assert {row[-1] for row in rows(plans_csv(replace(result(), converged=False)))[1:]} == {"false"}


@pytest.mark.parametrize("name", ["home-001", "a/b+#", "<script>alert(1)</script>", ""])
def test_harmless_names_are_unchanged(name):
    assert text_cell(name) == name


@given(st.text("=+-@＝' \t\r\n;,a1", max_size=6))
def test_no_piece_of_a_cell_starts_a_formula(text):
    cell = text_cell(text)
    assert not any(piece.lstrip().startswith(tuple("=+-@＝")) for piece in cell.split(";"))
    assert cell.replace("'", "") == text.replace("'", "")
