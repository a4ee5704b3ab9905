import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

from peakshift.model.plans import Plan
from peakshift.study.central import solve
from peakshift.study.result import Result
from peakshift.study.scenario import parse_scenario
from peakshift_tools.paper_setting import paper_scenario
from peakshift_tools.report import write_report
from tests.helpers.browser import HOSTILE_NAMES, PHONE, fits_the_screen, open_page, traces


def two_slots(baselines, plans):
    """The price of a slot is its load, so the bills can be worked out by hand."""
    homes = [
        {"id": name, "min_kwh": 0, "max_kwh": 4, "energy_kwh": sum(used), "baseline_kwh": used}
        for name, used in baselines.items()
    ]
    document = {"format": 1, "start": "2026-01-12T00:00:00Z", "slot_minutes": 30, "homes": homes}
    scenario = parse_scenario({**document, "tariff": {"a": 1, "b": 1, "c": 0}})
    plans = {name: Plan(np.array(plan, float)) for name, plan in plans.items()}
    return Result(scenario, plans, True, "consensus", "admm", 5, 20, 1e-5)


def read(result, tmp_path):
    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    body, data = re.search(
        r'<body>(.*?)<script type="application/json" id="data">(.*?)</script>', page, re.S
    ).groups()
    return unescape(body), json.loads(data)


def test_bills_under_both_rules_and_who_pays_more(tmp_path):
    result = two_slots({"mover": [4, 0], "owl": [0, 1]}, {"mover": [2, 2], "owl": [0, 1]})
    text, data = read(replace(result, least_cost=12.5), tmp_path)
    by_slot, by_energy = data["rules"]
    assert (by_slot["before"], by_slot["after"]) == ([16, 1], [10, 3])
    assert (by_energy["before"], by_energy["after"]) == ([13.6, 3.4], [10.4, 2.6])
    assert data["load_kw"] == {"before": [8, 2], "after": [4, 6]}
    assert data["price"] == {"before": [4, 1], "after": [2, 3]}
    assert "The peak falls by 25%" in text
    assert "Billed by slot, 1 home pays less and 1 home pays more than before: owl (+2" in text
    assert "Billed by energy, 2 homes pay less and no home pays more than before." in text
    assert "4.000%" in text


def test_absent_homes_and_a_failed_run_are_named(tmp_path):
    result = two_slots({"away": [1, 0], "here": [2, 0]}, {"here": [1, 1]})
    text, data = read(replace(result, converged=False, gap=None), tmp_path)
    assert (data["ids"], data["rules"][0]["before"]) == (["here"], [6])
    for words in ("did not reach agreement", "1 of 2 homes", "those present: away", "gap is unknown"):
        assert words in text


def test_a_home_that_uses_nothing(tmp_path):
    text, data = read(two_slots({"empty": [0, 0]}, {"empty": [0, 0]}), tmp_path)
    assert "The peak stays as it was" in text
    assert data["rules"][1]["change"] == [0]


async def test_a_thousand_homes_in_a_browser_and_hostile_names_stay_text(tmp_path):
    document = paper_scenario(1000, 0)
    for home, name in zip(document["homes"], HOSTILE_NAMES, strict=False):
        home["id"] = name
    result = solve(parse_scenario(document))
    result = replace(result, scenario=replace(result.scenario, warnings=HOSTILE_NAMES))
    write_report(result, tmp_path / "report.html")
    async with open_page((tmp_path / "report.html").as_uri(), viewport=PHONE, color_scheme="dark") as page:
        assert (await traces(page, "load"))["After"][:-1] == pytest.approx(result.load_kwh.tolist())
        assert len((await traces(page, "gap"))[""]) == len(result.checks)
        assert len((await traces(page, "changes"))["Billed by energy"]) == 1000
        assert await page.locator(".notice").all_text_contents() == list(HOSTILE_NAMES)
        assert await fits_the_screen(page)
        assert await page.locator("#shown").text_content() == "Showing 15 of 1,000"

        await page.get_by_role("button", name="After").first.press("Enter")
        assert await page.locator("#bills th").first.text_content() == result.ids[result.bills.argmin()]

        for name in HOSTILE_NAMES:
            await page.locator("#search").fill(name)
            assert await page.locator("#bills th").all_text_contents() == [name]
            label = await page.locator("#changes").evaluate(
                """(node, name) => {
                    const pointNumber = node.data[0].text.indexOf(Peakshift.plain(name));
                    Plotly.Fx.unhover(node);
                    Plotly.Fx.hover(node, [{curveNumber: 0, pointNumber}]);
                    return new Promise(done => setTimeout(done, 200)).then(
                        () => node.querySelector(".hovertext").textContent);
                }""",
                name,
            )
            assert label.startswith(f"{name}: ")
