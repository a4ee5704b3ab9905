"""Four countries' peak rules, against plain loops over quarter-hours in months with a clock change."""

from collections import defaultdict
from datetime import UTC, timedelta
from random import Random

import pytest

from peakshift_service.street.diary import StreetDiary
from peakshift_service.street.figures import describe_street
from tests.helpers.tariffs import ELVIA, ELVIA_STEPS
from tests.helpers.virtual_days import OSLO, Days
from tests.library.home.test_money import rows as history_rows
from tests.tools.settlement.test_settle import FLAT, Street, column, hours

STEPS = ", ".join(f"{{from_kw = {kw}, charge = {charge}}}" for kw, charge in ELVIA.items())
NORWAY = f"peak_days = 3\npeak_minutes = 60\npeak_steps = [{STEPS}]"
WINTER = (
    '{from = "07:00", to = "19:00", days = "weekdays", months = ["oct", "nov", "dec", "jan", "feb", "mar"]}'
)
HALF_NIGHTS = '{from = "06:00", to = "22:00"}, {from = "22:00", to = "06:00", weight = 0.5}'
SWEDEN = "peak_price = 81.25\npeak_minutes = 60\npeak_days = {}\npeak_periods = [{}]"
MONTHS = {"2026-03": "2026-04-01", "2026-10": "2026-11-01"}

# The settings; then days, minutes, the weight at a time and the charge for a peak.
RULES = {
    "Norway": (NORWAY, 3, 60, lambda _: 1, lambda kw: ELVIA[max(edge for edge in ELVIA if edge <= kw)]),
    "Sweden, winter days": (
        SWEDEN.format(5, WINTER), 5, 60, lambda at: at.weekday() < 5 and 7 <= at.hour < 19,
        lambda kw: 81.25 * kw
    ),
    "Sweden, half nights": (
        SWEDEN.format(3, HALF_NIGHTS), 3, 60, lambda at: 1 if 6 <= at.hour < 22 else 0.5,
        lambda kw: 81.25 * kw
    ),
    "Flanders": (
        "peak_price = 4.4\npeak_paid_kw = 2.5\npeak_minutes = 15", 1, 15, lambda _: 1,
        lambda kw: 4.4 * (kw - 2.5)
    ),
    "Finland": (
        "peak_price = 1.5\npeak_paid_kw = 8\npeak_minutes = 60", 1, 60, lambda _: 1, lambda kw: 1.5 * (kw - 8)
    ),
}  # fmt: skip


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


def quarters(month):
    starts = hours(f"{month}-01", MONTHS[month])
    return [
        (at.astimezone(UTC) + timedelta(minutes=part)).astimezone(OSLO)
        for at in starts
        for part in (0, 15, 30, 45)
    ]


def write_meters(street, month):
    """The highest load is in the hours round the clock change, which a wrong hour would add up or split."""
    rng, times, drawn = Random(month), quarters(month), {}
    for name in "abc":
        is_change = [at.day >= 25 and at.weekday() == 6 and 1 <= at.hour <= 3 for at in times]
        drawn[name] = {
            at.timestamp(): round(rng.uniform(0, 2.5) + 1.2 * high, 4)
            for at, high in zip(times, is_change, strict=True)
        }
        street.meter(name, lambda at, known=drawn[name]: known[at.timestamp()], times)
    return times, drawn


@pytest.mark.parametrize(("month", "slot_minutes"), [("2026-03", 15), ("2026-10", 60), ("2026-10", 30)])
@pytest.mark.parametrize("place", RULES)
def test_a_countrys_rule_against_plain_arithmetic(street, place, month, slot_minutes):
    settings, days, minutes, weight, charge = RULES[place]
    times, drawn = write_meters(street, month)
    rows = street.settle(FLAT + settings, month=month, minutes=slot_minutes)

    by_day = defaultdict(list)
    for first in range(0, len(times), minutes // 15):
        interval = times[first : first + minutes // 15]
        own_kw = {
            name: weight(interval[0]) * sum(kwh[at.timestamp()] for at in interval) * 60 / minutes
            for name, kwh in drawn.items()
        }
        by_day[interval[0].day].append((sum(own_kw.values()), own_kw))
    highest = sorted(
        (max(day, key=lambda each: each[0]) for day in by_day.values()), key=lambda each: -each[0]
    )
    peak_kw = sum(kw for kw, _ in highest[:days]) / days
    parts_kw = {name: sum(own_kw[name] for _, own_kw in highest[:days]) / days for name in drawn}
    assert column(rows, "peak_kw") == pytest.approx(parts_kw, abs=6e-4)
    expected = {name: charge(peak_kw) * kw / peak_kw for name, kw in parts_kw.items()}
    assert column(rows, "peak_charge") == pytest.approx(expected, abs=0.0151)
    energy = 0.3 * sum(sum(kwh.values()) for kwh in drawn.values())
    assert sum(column(rows).values()) == pytest.approx(energy + charge(peak_kw), abs=0.0051)
    assert f"{peak_kw:,.2f} kW" in (street.out / "a.html").read_text()


def test_a_month_outside_every_period_has_no_peak(street):
    street.meter("a", 3, hours("2026-06-01", "2026-07-01"))
    assert column(street.settle(FLAT + SWEDEN.format(3, WINTER), month="2026-06"), "peak_charge") == {"a": 0}


def test_hourly_files_cannot_give_a_quarter_hours_peak(street, capsys):
    street.meter("a", 1)
    assert street.run(FLAT + RULES["Flanders"][0], minutes=15) == 2
    assert "peak_minutes = 15" in (said := capsys.readouterr().err) and "every 15 minutes" in said
    assert not street.out.exists()


def test_only_the_homes_on_a_circuit_with_its_own_contract_share_its_charge(street, capsys):
    street.meter("flat", lambda at: 30 if at.hour == 8 else 1)
    street.meter("bay-1", lambda at: 6 if at.hour == 20 else 0)
    street.meter("bay-2", 2)
    circuits = '[{name = "garage", limit_amps = 32}, {name = "row", parent = "garage", limit_amps = 16}]'
    contract = FLAT + f'phases = 3\ncircuits = {circuits}\npeak_price = 10\npeak_circuit = "garage"'
    assert street.run(contract) == 2
    assert "column `circuit`" in capsys.readouterr().err
    rows = street.settle(contract, *street.members("id,circuit\nflat,\nbay-1,garage\nbay-2,row"))
    assert column(rows, "peak_charge") == {"flat": 0, "bay-1": 60, "bay-2": 20}


@pytest.mark.parametrize(
    "rule", [{"peak_price": 5, "peak_paid_kw": 1}, {"peak_steps": ELVIA_STEPS, "peak_days": 3}]
)
def test_the_page_the_history_and_the_statement_give_one_figure(street, rule):
    """The street's meter is read by a, and each home's by itself. The peak passes from one to the other."""
    spikes = {"a": {(25, 18): 9.0, (27, 7): 4.0}, "b": {(26, 20): 12.0, (28, 12): 7.5}}

    def drawn_kw(name, at):
        return spikes[name].get((at.day, at.hour), 1.0) if at.day >= 25 else 0.0

    community = {"slot_minutes": 60, "replan_minutes": 720, "tariff": {"c": 0.3}}
    days = Days(
        "2026-02-25T00:00",
        {"fixed_kwh": 1},
        {"fixed_kwh": 1},
        supply=rule | {"meter_reader": "home-0"},
        **community,
    )
    homes, diary = dict(zip("ab", days.homes, strict=True)), StreetDiary()
    calendar = homes["a"].home_config.calendar
    for start in hours("2026-02-25"):
        street_kw = sum(drawn_kw(name, start) for name in homes)
        for minute in range(60):
            days.until(f"{start + timedelta(minutes=minute):%Y-%m-%dT%H:%M}")
            homes["a"].report(None, "street_kw", street_kw)
            for name, home in homes.items() if minute % 5 == 0 else ():
                home.report(None, "load_kw", drawn_kw(name, start))
        # A diary that looks at other moments, and so sees a little more.
        for second in range(0, 3600, 30) if start.hour > 6 else ():
            diary.observe(start.timestamp() + second, street_kw + 1, homes["b"].machine.terms, None, OSLO)
    days.until("2026-03-01T00:05")

    for name in homes:
        street.meter(name, lambda at, name=name: drawn_kw(name, at))
    settings = NORWAY if "peak_steps" in rule else "peak_price = 5\npeak_paid_kw = 1"
    statements = street.settle(FLAT + settings)
    for name, home in homes.items():
        bills = history_rows("bills", home.history)
        for ours, theirs in ("peak_charge", "peak_charge"), ("bill", "total"):
            assert sum(float(day[ours]) for day in bills) == pytest.approx(
                float(statements[name][theirs]), abs=0.02
            )
    core = homes["b"].core
    page = describe_street(
        calendar,
        core.negotiator.terms,
        None,
        None,
        diary,
        present=2,
        now_s=days.now_s,
        peaks=core.household.state.street.peaks,
    )
    (month,) = page.months
    assert [day.peak_kw for day in page.days] == pytest.approx([10, 13, 5, 8.5], abs=0.01)
    assert month.peak_charge == pytest.approx(sum(column(statements, "peak_charge").values()), abs=0.02)
    if "peak_steps" in rule:
        assert (month.step.charge, month.next_step.from_kw, month.next_step.charge) == (468, 15, 604)


@pytest.mark.parametrize("flags", [(), ("--spread",)])
def test_hourly_files_cannot_give_the_peak_of_a_shorter_slot(street, capsys, flags):
    street.meter("a", 2)
    assert street.run(FLAT + "peak_price = 5", *flags, minutes=15) == 2
    assert "set peak_minutes = 60" in capsys.readouterr().err
    rows = street.settle(FLAT + "peak_price = 5\npeak_minutes = 60", *flags, minutes=15)
    assert column(rows, "peak_charge") == {"a": 10}
