"""With a supply, every output gives the supplier's bill. The plans here are written by hand."""

import csv
import io
import json
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

from peakshift.model.plans import Plan
from peakshift.study.plans_csv import plans_csv
from peakshift.study.result import Result, load_result
from peakshift.study.scenario import parse_scenario
from peakshift_tools.cli import main
from peakshift_tools.report import write_report
from peakshift_tools.terminal.summary import print_summary
from tests.helpers.browser import open_page, traces
from tests.helpers.neighbourhoods import box, document

SUPPLY = {"limit_kw": 4, "export_price": 0.1, "meter": "shared", "peak_price": 2, "peak_paid_kw": 1}


def planned(car=(1, 5), supply=SUPPLY):
    homes = [
        box("car", [0, 0], [6, 6], 6) | {"baseline_kwh": [6, 0]},
        {"id": "roof", "fixed_kwh": 0, "pv_kwh": [0, 2]},
    ]
    scenario = parse_scenario(document(homes, {"c": [0.5, 0.3]}, supply=supply))
    plans = {"car": Plan(np.array(car, float)), "roof": Plan(np.array([0.0, -2]))}
    return Result(scenario, plans, True, "gossip", "admm", 3.0, 9, 0.0, price=np.array([0.5, 9.0]))


def summary(result):
    print_summary(result, stream := io.StringIO())
    return stream.getvalue()


def report(result, tmp_path):
    write_report(result, tmp_path / "report.html")
    return unescape((tmp_path / "report.html").read_text().partition("<script")[0])


def test_the_result_holds_the_supplier_s_bill_and_not_the_signal(tmp_path):
    result = planned()
    # The car buys 2 kWh from the roof at 0.20, and the peak of 3 kW costs 4.
    assert result.bills == pytest.approx([0.5 + 0.9 + 0.4 + 4, -0.4])
    figures = result.summary()
    assert (figures["cost_before"], figures["cost_after"]) == pytest.approx((3 - 0.2 + 10, 5.4))
    assert (figures["over_limit_kwh_before"], figures["over_limit_kwh_after"]) == (2, 0)
    result.save(tmp_path / "result.json")
    assert json.loads(result.to_json())["money"] == "contract"
    assert load_result(tmp_path / "result.json", result.scenario).to_json() == result.to_json()
    rows = list(csv.DictReader(io.StringIO(plans_csv(result).decode("utf-8-sig"))))
    assert [float(row["price"]) for row in rows] == pytest.approx([0.5, 0.26, 0.5, 0.2])


def test_the_summary_draws_the_limit_and_names_the_bill():
    text = summary(planned())
    assert "Supplier's bill 12.80 5.400" in " ".join(text.split())
    assert text.count("4.000 kW ┤") == 2
    assert "╌" in text
    assert "agreed price" not in text


def test_the_report_leads_with_what_went_wrong(tmp_path):
    assert "The bill falls by 58%, and the limit holds" in report(planned(), tmp_path)
    over = report(planned(car=(5, 1)), tmp_path)
    assert "<h1>The street goes over its limit" in over
    assert "exceeds limit_kw in 1 slot, by up to 1 kW at 00:00 on 12 Jan" in over
    short = replace(planned(car=(1, 3)), least_cost=5.0)
    assert "<h1>Needs go unmet in 1 home" in report(short, tmp_path)
    assert (short.summary()["shortfall_kwh"], short.summary()["above_least"]) == (2, None)


async def test_the_charts_draw_the_limit_and_the_real_prices(tmp_path):
    write_report(planned(supply=SUPPLY | {"export_limit_kw": [1, 500]}), tmp_path / "report.html")
    async with open_page((tmp_path / "report.html").as_uri()) as page:
        load, price = await traces(page, "load"), await traces(page, "price")
        assert (load["Limit"], load["Export limit"]) == ([4] * 3, [-1, None, None])
        assert (price["Import"], price["Export"]) == ([0.5, 0.3, 0.3], [0.1] * 3)
        assert await page.locator("#bills tr").first.locator("td").count() == 4


@pytest.fixture
def metered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "homes").mkdir()
    rows = (f"2026-01-12T{hour:02}:00Z,{4 if hour == 18 else 1}" for hour in range(24))
    (tmp_path / "homes" / "a.csv").write_text("\n".join(["start,import_kwh", *rows]))
    return [
        "scenario",
        "meters",
        "homes",
        "--timezone",
        "UTC",
        "--start",
        "2026-01-12",
        "--slot-minutes",
        "60",
        "--out",
        "street.json",
    ]


def test_an_assumed_flexibility_is_not_given_back_as_a_finding(metered, tmp_path, capsys):
    assert main(metered) == 0
    assert main(["solve", "street.json", "--report", "report.html"]) == 0
    page = unescape((tmp_path / "report.html").read_text().partition("<script")[0])
    assert "<h1>The new peak only restates the assumed flexibility" in page
    for text in (page, " ".join(capsys.readouterr().out.split())):
        for words in ("20% of each slot's load", "prices are invented", "is no finding", "agreed price"):
            assert words in text


def test_a_scenario_from_meters_takes_the_real_contract(metered, tmp_path):
    (tmp_path / "settings.toml").write_text("""
        [community]
        timezone = "UTC"
        slot_minutes = 60
        tariff = { c = 0.3, periods = [{ from = "00:00", to = "06:00", c = 0.2 }] }
        supply = { meter = "shared", periods = [{ from = "17:00", to = "20:00", limit_kw = 3.5 }] }
    """)
    assert main([*metered, "--settings", "settings.toml"]) == 0
    scenario = parse_scenario(json.loads((tmp_path / "street.json").read_text()))
    assert scenario.tariff.c[[5, 6]].tolist() == [0.2, 0.3]
    assert (scenario.supply.meter, scenario.supply.limit_kw[18]) == ("shared", 3.5)
    assert scenario.supply.limit_kw[0] > 1000
