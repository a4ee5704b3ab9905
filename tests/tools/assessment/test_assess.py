import json
import math
from datetime import date, datetime, timedelta
from html import unescape
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peakshift.grid import TimeGrid
from peakshift_tools.assessment import wording
from peakshift_tools.assessment.capacity import narrow_capacity, search_capacity
from peakshift_tools.assessment.report import assessment_page
from peakshift_tools.assessment.sun import solar_kwh_per_kw
from peakshift_tools.assessment.verdict import Assessment, Verdict
from peakshift_tools.cli import main
from peakshift_tools.commands import assess
from peakshift_tools.replaying.figures import score
from peakshift_tools.replaying.outcome import OTHER_WAYS, Replay
from peakshift_tools.replaying.recording import as_recording
from tests.helpers.browser import PHONE, fits_the_screen, open_page, traces

FIRST = datetime.fromisoformat("2026-01-05")
COMMAND = ["assess", "meters", "--settings", "settings.toml", "--members", "members.csv", "--out", "r.html"]
CHEAP_NIGHTS = 'c = 0.4\n[[community.tariff.periods]]\nfrom = "00:00"\nto = "06:00"\nc = 0.1'
TWO_DIPS = (
    'c = 0.4\nperiods = [{from = "22:00", to = "24:00", c = 0.1}, {from = "04:00", to = "06:00", c = 0.1}]'
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(
    members="id,car\na,yes\nb,no", supply="", tariff="c = 0.3", days=3, load=lambda name, time: 1, meters="ab"
):
    Path("meters").mkdir(exist_ok=True)
    for name in meters:
        times = (FIRST + timedelta(hours=hour) for hour in range(days * 24))
        rows = (f"{time},{kwh}" for time in times if (kwh := load(name, time)) is not None)
        Path(f"meters/{name}.csv").write_text("\n".join(["start,import_kwh", *rows]))
    Path("members.csv").write_text(members)
    Path("settings.toml").write_text(
        '[community]\ntimezone = "Europe/Oslo"\nslot_minutes = 60\ncurrency = "EUR"\n'
        f"[community.tariff]\n{tariff}\n[community.supply]\n{supply}\n"
    )


def write_log(drivers, kwh, first=FIRST, days=3, hours=(18, 30)):
    """Each driver comes every evening, with the same need."""
    rows = [
        ",".join([driver, *(str(first + timedelta(days=day, hours=hour)) for hour in hours), str(kwh)])
        for driver in drivers
        for day in range(days)
    ]
    Path("log.csv").write_text("\n".join(["user,start,end,kWh", *rows]))
    return "--charging", "log.csv"


@pytest.fixture
def street_of(monkeypatch):
    """Runs the command up to the replay."""

    class BuiltError(Exception):
        pass

    def build(*flags):
        def stop(*args):
            raise BuiltError(build_street(*args))

        with monkeypatch.context() as patch, pytest.raises(BuiltError) as built:
            patch.setattr(assess, "build_street", stop)
            main([*COMMAND, *flags])
        return built.value.args[0]

    build_street = assess.build_street
    return build


def judged(street, like="foresight", yearly_cost=None):
    """An assessment in which Peakshift does as another way does."""
    recording = as_recording(street.recording())
    figures = {way: score(recording, run(recording)) for way, run in OTHER_WAYS.items()}
    replay = Replay(recording, "coordinator", 0, [], {}, figures | {"peakshift": figures[like]}, *[0] * 6)
    return Assessment(street, replay, None, yearly_cost)


async def test_from_meter_files_to_a_report_and_a_recording_that_replays_alike(capsys):
    hostile = "<script>alert(1)</script>"
    write(f"id,meter,car\na,,7.4\nb,,7.4\n{hostile},b,no", "limit_kw = 12", TWO_DIPS)
    flags = write_log(["a", "b", hostile], 14, first=FIRST - timedelta(days=28), days=31)
    assert main([*COMMAND, *flags, "--recording", "r.json"]) == 0
    said = capsys.readouterr().out
    # Three homes draw 1 kW for two days, and two cars take 14 kWh each in the evening.
    homes = 3 * 2 * (20 * 0.4 + 4 * 0.1)
    assert f"{homes + 28 * 0.4:.2f}" in next(line for line in said.splitlines() if "No planning" in line)
    assert Path("r.json").stat().st_mode & 0o077 == 0

    def replayed(cars):
        assert main(["replay", "r.json", "--cars", cars, "--out", "again.json"]) == 0
        return json.loads(Path("again.json").read_text())["figures"]["peakshift"]["bill"]

    bill, told = replayed("untold"), replayed("told")
    with_times = float(said.partition("Peakshift would have cost ")[2].split()[0])
    assert round(told, 2) <= with_times < bill < homes + 28 * 0.4
    async with open_page(Path("r.html").resolve().as_uri(), viewport=PHONE) as page:
        # Timers get 16 kWh into the first dip, and two controllers cost 0.38 for two days.
        is_beaten = bill + 0.38 >= homes + 16 * 0.1 + 12 * 0.4
        assert ("not worth it" in await page.locator("h1").inner_text()) == is_beaten
        assert f"{bill:.2f}" in await page.locator("#comparison tr").last.inner_text()
        assert "No year was measured" in await page.locator("#year").inner_text()
        text = await page.locator("body").inner_text()
        for line in json.loads(Path("r.json").read_text())["assumptions"]:
            assert line in text
        assert hostile in text
        assert max((await traces(page, "load"))["No planning"]) == pytest.approx(3 + 2 * 7.4)
        assert await fits_the_screen(page)
    # The second dip ends as the cars leave, so their half hour of reserve costs a little.
    assert homes + 28 * 0.1 <= told <= homes + 28 * 0.1 + 1.2


@pytest.mark.parametrize(
    ("limit_kw", "tariff", "like", "yearly_cost", "verdict", "rival"),
    [
        (50, "c = 0.3", "foresight", None, Verdict.SAVES_TOO_LITTLE, "unplanned"),
        (50, TWO_DIPS, "foresight", 0, Verdict.SAVES_TOO_LITTLE, "timers"),
        (10, CHEAP_NIGHTS, "foresight", 0, Verdict.SAVES_TOO_LITTLE, "timers"),
        (10, TWO_DIPS, "foresight", 335, Verdict.SAVES_TOO_LITTLE, "timers"),
        (10, TWO_DIPS, "foresight", 320, Verdict.CLOSE, "timers"),
        (10, TWO_DIPS, "foresight", 160, Verdict.SAVES, "timers"),
        (10, TWO_DIPS, "unplanned", None, Verdict.ONLY_SIMPLER_COPES, "timers"),
        (3, "c = 0.3", "foresight", None, Verdict.NOTHING_COPES, "load_balancer"),
    ],
)
def test_the_verdict(street_of, limit_kw, tariff, like, yearly_cost, verdict, rival):
    """Timers get 16 of 28 kWh into a dip. The rest saves 3.60 in two days, or 328 a year for each home."""
    write("id,car\na,7.4\nb,7.4", f"limit_kw = {limit_kw}", tariff)
    assessment = judged(street_of(*write_log("ab", 14)), like, yearly_cost)
    assert (assessment.verdict, assessment.rival) == (verdict, rival)
    assert wording.reasons(assessment)[0] in unescape(assessment_page(assessment))


def test_a_year_with_no_gain_or_loss_is_not_said_to_lose_nothing(street_of):
    write("id,car\na,7.4\nb,7.4", "limit_kw = 50", "c = 0.3")
    note = wording.year_note(judged(street_of(*write_log("ab", 14)), yearly_cost=0))
    assert "would pay about the same for electricity, and spend next to nothing" in note
    assert "about 0" not in note


def test_only_planning_serves_a_car_that_leaves_early(street_of):
    write("id,car\na,7.4\nb,7.4", "limit_kw = 10")
    write_log("a", 14, hours=(10, 12))
    Path("log.csv").rename("early.csv")
    assessment = judged(street_of(*write_log("b", 14, hours=(10, 16)), "--charging", "early.csv"))
    assert assessment.verdict is Verdict.ONLY_PEAKSHIFT_COPES
    assert "No yearly figure" in wording.year_note(assessment)


def test_a_street_with_no_devices_is_told_so(street_of):
    write("id,name\na,Ada\nb,Bo")
    assert "not worth it" in wording.HEADLINES[judged(street_of()).verdict]


def test_the_days_bear_their_share_of_the_peak_charge_and_a_lowered_balancer_competes(street_of):
    write("id,car\na,7.4\nb,7.4", "limit_kw = 50\npeak_price = 31")
    assessment = judged(street_of(*write_log("ab", 14)), yearly_cost=300)
    assert assessment.figures["unplanned"].bill == pytest.approx((96 + 28) * 0.3 + 2 * (2 + 14.8))
    assert 2 + 28 / 12 <= assessment.lowered_balancer.setting_kw < 5.2
    assert assessment.verdict is Verdict.CLOSE
    assert wording.reasons(assessment)[1].startswith("The verdict is close because a load balancer")


def test_the_days_bear_their_share_of_the_step_that_each_way_reaches(street_of, capsys):
    steps = "peak_steps = [{from_kw = 0, charge = 31}, {from_kw = 5, charge = 310}]\npeak_days = 3"
    write("id,car\na,7.4\nb,7.4", f"limit_kw = 50\n{steps}")
    log = write_log("ab", 14)
    assessment = judged(street_of(*log), yearly_cost=300)
    assert assessment.figures["unplanned"].bill == pytest.approx((96 + 28) * 0.3 + 2 * 10)
    assert assessment.replay.figures["foresight"].bill == pytest.approx((96 + 28) * 0.3 + 2 * 1)
    assert assessment.lowered_balancer.bill == pytest.approx((96 + 28) * 0.3 + 2 * 1)

    write("id,car\na,7.4\nb,7.4", f"{steps}\npeak_minutes = 15")
    assert main([*COMMAND, *log]) == 2
    assert "cannot give a peak over peak_minutes = 15" in capsys.readouterr().err


def test_a_battery_that_takes_its_sun_is_not_held_against_the_load_balancer(street_of):
    write("id,car,battery,solar\na,11,,\nb,,20,10", "limit_kw = 5")
    flags = write_log("a", 15, hours=(11, 23))
    assessment = judged(street_of(*flags, "--latitude", "-30", "--longitude", "15"))
    assert assessment.replay.figures["load_balancer"].hours_over_limit > 0
    assert assessment.copes("load_balancer")


def test_the_number_of_cars_follows_from_arithmetic(street_of):
    """The homes leave 8 of 10 kW. A car takes 31 kWh at 7.4 kW within 12 hours."""
    write("id,car\na,7.4\nb,no", "limit_kw = 10")
    street = street_of(*write_log("acde", 31))
    capacity = search_capacity(street, True, lambda share: None)
    assert wording.cars_carried(capacity) == {
        "unplanned": "1",
        "load_balancer": "3",
        "peakshift": "1, perhaps up to 3",
    }
    assert search_capacity(street, False, lambda share: None).peakshift_most == 0
    for way, cars in (("unplanned", "1"), ("steady", "3")):
        found = narrow_capacity(
            street, capacity, lambda trial, _, way=way: score(trial, OTHER_WAYS[way](trial))
        )
        assert wording.cars_carried(found)["peakshift"] == cars


def test_two_weeks_round_the_highest_load_are_chosen_within_one_month_if_its_peak_is_charged(street_of):
    def load(name, time):
        return 5 if time == datetime.fromisoformat("2026-02-02 18:00") else 1 + (time.month == 1) / 10

    write(days=50, load=load)
    period = street_of().period
    assert (period.first_day, period.days, period.history_days) == (date(2026, 1, 20), 14, 14)
    write(days=50, load=load, supply="peak_price = 5")
    assert street_of().period.first_day == date(2026, 2, 1)
    assert "On 2026-02-02, outside them" in street_of("--from", "2026-01-12").period.reason


def test_days_are_chosen_for_which_the_price_file_has_prices(street_of, capsys):
    market = 'c = 0.1\n[community.prices]\nsource = "prices.csv"\nestimate = 0.1\nscale = 1'
    write(days=30, tariff=market)
    times = [FIRST + timedelta(days=15, hours=hour) for hour in range(5 * 24)]
    Path("prices.csv").write_text("start,price\n" + "".join(f"{t},{t.hour / 100}\n" for t in times))
    street = street_of()
    assert (street.period.first_day, street.period.days) == (date(2026, 1, 20), 5)
    assert street.terms.tariff.c[street.period.replayed] == pytest.approx([0.1 + t.hour / 100 for t in times])
    assert main([*COMMAND, "--from", "2026-01-10"]) == 2
    assert "it has prices from 2026-01-20" in capsys.readouterr().err


@pytest.mark.parametrize("has_log", [False, True])
def test_a_car_in_the_meter_file_is_counted_once(street_of, has_log):
    def load(name, time):
        return 8.4 if name == "a" and time.hour in (20, 21) else 1

    write("id,car\na,7.4\nb,no", load=load)
    assert "count its car twice" in street_of().warnings[0]
    write("id,car,car_in_meter\na,7.4,yes\nb,no,", load=load)
    home = street_of("--from", "2026-01-06", *write_log("a", 14.8) * has_log).homes[0]
    [stay] = home.cars[0].stays
    assert stay.energy_kwh == pytest.approx(14.8)
    # The last evening's stay outlasts the replay, so its charging stays where it was metered.
    assert home.load_kwh[:48] == pytest.approx(np.ones(48))
    assert home.load_kwh.sum() == pytest.approx(72 + 14.8)


def test_a_log_of_another_year_keeps_its_weekdays_and_clock_times(street_of):
    write("id,car,log\na,yes,Ada\nb,no,", days=10)
    flags = write_log(["Ada"], 9, first=datetime.fromisoformat("2019-07-01"), days=10)
    street = street_of(*flags)
    times = [stay["arrive"] for stay in street.recording()["homes"][0]["devices"][0]["stays"]]
    assert len(times) >= 3
    assert {time[10:] for time in times} == {"T18:00:00+01:00"}
    assert any("moved by whole weeks" in line for line in street.assumptions["Cars"])


def test_assumed_cars_drive_what_the_list_says(street_of):
    write('id,car,km\na,2 x 11 kW,"18,250"\nb,,', days=21)
    cars = street_of().cars
    assert [car.charger_kw for car in cars] == [11, 11]
    assert [sum(stay.energy_kwh for stay in car.stays) for car in cars] == pytest.approx([130, 130])
    assert cars[0].stays != cars[1].stays


def test_common_load_counts_towards_the_peak(street_of):
    write("id,car\na,yes", load=lambda name, time: 3 if name == "b" else 1)
    for flag, peak_kw in (("--main-meter", 3), ("--common", 4)):
        recording = as_recording(street_of(flag, "b").recording())
        assert sum(home.load_kwh for home in recording.homes) == pytest.approx(peak_kw)


def test_who_gains_adds_up_to_the_saving_and_counts_the_common_load(street_of):
    """Planning moves the peak from the car's evening to the stairs' night, which home b helps to pay."""

    def load(name, time):
        return {"a": 0.5, "b": 0.5 * (time.hour > 6), "stairs": 3 * (time.hour < 6)}[name]

    write("id,car\na,7.4\nb,no", "limit_kw = 50\npeak_price = 31", load=load, meters=["a", "b", "stairs"])
    assessment = judged(street_of("--common", "stairs", *write_log("a", 10, hours=(18, 23))))
    _, car, neither = wording.gains(assessment)
    assert assessment.saving > 1
    assert sum(float(row[4].split()[0]) for row in (car, neither)) == pytest.approx(
        round(assessment.saving, 2)
    )
    assert float(car[2].split()[0]) + float(neither[2].split()[0]) == pytest.approx(
        assessment.saving, abs=0.01
    )
    assert (neither[0], neither[3]) == ("neither", "1")


def test_the_hours_of_overload_are_the_same_in_the_text_and_the_table(street_of):
    write("id,car\na,7.4\nb,no", "limit_kw = 8", load=lambda name, time: 5 if time.hour == 12 else 1)
    assessment = judged(street_of(*write_log("a", 14.8)))
    assert wording.comparison(assessment)[1][3] == "4.0"
    assert "Unplanned charging overloaded the connection for 4 hours" in " ".join(wording.reasons(assessment))


async def test_the_chart_shows_the_rival_that_the_verdict_names(street_of):
    write("id,car\na,7.4\nb,7.4", "limit_kw = 10", TWO_DIPS)
    assessment = judged(street_of(*write_log("ab", 14)))
    Path("r.html").write_text(assessment_page(assessment))
    async with open_page(Path("r.html").resolve().as_uri(), viewport=PHONE) as page:
        drawn = (await traces(page, "load"))["Balancer and timers"]
        assert drawn[:48] == pytest.approx(assessment.figures[assessment.rival].load_kw, abs=0.01)


GARAGE = 'limit_amps = 63\nphases = 3\ncircuits = [{name = "garage", limit_amps = 32}]'


@pytest.mark.parametrize(("lines", "hours", "cars"), [("L1 L2 L3", 2, 1), ("l2/l3/l1", 0, 2), ("", 2, 1)])
def test_the_fuses_of_the_wiring_count(street_of, lines, hours, cars):
    """Two cars of 32 A fit on a board of 32 A only on different lines. The first with none listed gets L1."""
    write(f"id,car,car_circuit,car_lines\na,7.36,garage,L1 L2 L3\nb,7.36,garage,{lines}", GARAGE)
    street = street_of(*write_log("ab", 14.72))
    figures = judged(street).figures
    assert figures["unplanned"].hours_over_limit == hours
    assert figures["load_balancer"].hours_over_limit == figures["foresight"].hours_over_limit == 0
    unplanned = search_capacity(street, True, lambda share: None).unplanned
    assert unplanned == 1 if cars == 1 else unplanned >= 2
    assert any("rotated" in line for line in street.assumptions["The wiring"]) == (not lines)


def test_modelled_panels_give_a_likely_year():
    grid = TimeGrid(datetime(2026, 1, 1, tzinfo=ZoneInfo("Europe/Berlin")), 60, 8760)
    output_kwh = solar_kwh_per_kw(grid, 52.5, 13.4)
    assert 850 < output_kwh.sum() < 1150
    assert math.isclose(output_kwh.reshape(365, 24).sum(axis=0).argmax(), 11.5, abs_tol=0.5)


@pytest.mark.parametrize(
    ("members", "flags", "said"),
    [
        ("id,car\na,Tesla\nb,", [], "line 2: car"),
        ("id,battery\na,10000\nb,", [], "line 2: battery"),
        ("id,batery\na,10\nb,", [], "none named battery"),
        ("id,car,car_circuit\na,yes,cellar\nb,,", [], "line 2: car_circuit"),
        ("id,lines\na,L4\nb,", [], "line 2: lines"),
        ("id,car,lines\na,11,L1\nb,,", [], "car_lines"),
        ("id,solar\na,5\nb,", [], "--latitude"),
        ("id,car\na,yes", [], "does not list the meter 'b'"),
        ("id,car\na,\nb,\nc,yes", [], "'c' has no meter file"),
        ("id\na\nb\nab", [], "Fix: add its file"),
        ("id\na\nbb", [], "write 'b'"),
        ("id,car,log\na,yes,Adda\nb,,", ["--charging", "log.csv"], "Ada"),
        ("id,car\na,\nb,yes", ["--common", "b"], "common meter"),
        ("id\na\nb", ["--days", "9"], "2026-01-05 to 2026-01-07"),
        ("id\na\nb", ["--from", "Monday"], "--from"),
        ("id\na\nb", ["--yearly-cost", "nan"], "--yearly-cost"),
        ("id\na\nb", ["--recording", "members.csv"], "already used"),
        ("id\na\nb", ["--out", "meters/a.csv"], "among the meter files"),
    ],
)
def test_mistakes_are_named_before_the_replay(capsys, members, flags, said):
    write(members)
    write_log(["Ada"], 5)
    assert main([*COMMAND, *flags]) == 2
    assert said in capsys.readouterr().err
    assert not Path("r.html").exists()
