"""An assessment in words and rows, for the terminal and the report alike."""

import numpy as np

from peakshift_tools.assessment.capacity import MOST_UNMET, CarCapacity, added_overload_hours, serves_cars
from peakshift_tools.assessment.street import AssessedHome
from peakshift_tools.assessment.verdict import (
    CLEAR_GAIN,
    SIMPLER_WAYS,
    USUAL_YEARLY_COST_KWH,
    Assessment,
    Verdict,
)
from peakshift_tools.replaying.figures import StreetUse, hours_over
from peakshift_tools.replaying.phrases import counted
from peakshift_tools.replaying.wording import WAYS, agents_line, cells, hours_text, lines_line
from peakshift_tools.settlement.cents import apportion

SHOWN_WAYS = (*SIMPLER_WAYS, "peakshift")
NAMES = WAYS | {"timers": "Balancer and timers"}

MEANINGS = {
    "unplanned": "Each car charges at full power once it is plugged in.",
    "load_balancer": "The same, but chargers slow down together at the limit.",
    "timers": "The same, but cars wait for one hour of the night, if that saves.",
    "cheapest_hours": "Each car picks its own cheapest hours, blind to the others.",
    "peakshift": "The homes plan cars and batteries together.",
}

HEADLINES = {
    Verdict.NOTHING_TO_PLAN: "Peakshift is not worth it for this street: there is nothing to plan",
    Verdict.NOTHING_COPES: "Peakshift is not enough for this street",
    Verdict.ONLY_SIMPLER_COPES: "Peakshift is not worth it for this street",
    Verdict.ONLY_PEAKSHIFT_COPES: "Peakshift is worth it for this street: the simpler ways do not cope",
    Verdict.SAVES_TOO_LITTLE: "Peakshift is not worth it for this street",
    Verdict.CLOSE: "Peakshift is barely worth it for this street",
    Verdict.SAVES: "Peakshift is worth it for this street",
}

_IN_A_SENTENCE = {
    "unplanned": "unplanned charging",
    "load_balancer": "a plain load balancer",
    "timers": "a load balancer with timers in the cars",
    "cheapest_hours": "each car picking its own cheapest hours",
    "peakshift": "Peakshift",
}
_WEEK_DAYS = 7


def money(assessment: Assessment, amount: float, decimals: int = 2) -> str:
    return f"{round(amount, decimals) + 0.0:,.{decimals}f} {assessment.street.calendar.currency}".strip()


def setting(assessment: Assessment) -> str:
    street, period = assessment.street, assessment.street.period
    batteries = sum(bool(home.battery_kwh) for home in street.homes)
    return (
        f"{counted(len(street.homes), 'home')} with {counted(len(street.cars), 'car')}, "
        f"{counted(batteries, 'battery', 'batteries')} and "
        f"{counted(sum(home.has_solar for home in street.homes), 'solar roof')}. "
        f"Simulated on the meter readings of {period.first_day.day} {period.first_day:%B %Y} "
        f"to {period.last_day.day} {period.last_day:%B %Y}."
    )


def reasons(assessment: Assessment) -> list[str]:
    return [*_verdict_reasons(assessment), *_departure_lines(assessment)]


def _departure_lines(assessment: Assessment) -> list[str]:
    if (told := assessment.with_departures) is None:
        return []
    untold = assessment.figures["peakshift"]

    def against(bill: float) -> str:
        gain = round(bill - told.bill, 2)
        return (
            f"{money(assessment, abs(gain))} {'less' if gain > 0 else 'more'} than" if gain else "the same as"
        )

    return [
        "The verdict is for drivers who only plug in. Had each given her departure, which is one tap on her "
        f"phone, Peakshift would have cost {money(assessment, told.bill)}: {against(untold.bill)} without, "
        f"and {against(assessment.figures[assessment.rival].bill)} {_IN_A_SENTENCE[assessment.rival]}. "
        f"The cars would have been {told.unmet_kwh:,.1f} kWh short, against {untold.unmet_kwh:,.1f}."
    ]


def _verdict_reasons(assessment: Assessment) -> list[str]:
    verdict = assessment.verdict
    if verdict is Verdict.NOTHING_TO_PLAN:
        return [
            "No home has a car or a battery in the member list, and those are what this assessment plans. "
            "To see what they would change, fill in the columns `car` and `battery`."
        ]
    failures = [_failure(assessment, way) for way in SHOWN_WAYS if not assessment.copes(way)]
    if verdict is Verdict.NOTHING_COPES:
        is_possible = assessment.copes("foresight")
        advice = "Only a plan that knew the future would cope." if is_possible else "No plan could cope."
        return [*failures, f"{advice} The street needs a larger connection, or less charging."]
    if verdict is Verdict.ONLY_PEAKSHIFT_COPES:
        return ["Peakshift charged the cars without overloading the connection.", *failures]
    rival = _IN_A_SENTENCE[assessment.rival]
    if verdict is Verdict.ONLY_SIMPLER_COPES:
        return [f"{rival.capitalize()} did the job, and Peakshift did not.", *failures]
    saving = assessment.saving
    difference = f"{money(assessment, abs(saving))} {'less' if saving > 0 else 'more'} than"
    lines = [
        f"In these {assessment.street.period.days} days, electricity with Peakshift cost "
        f"{difference if round(saving, 2) else 'the same as'} with {rival}, the best simpler way. "
        f"Running Peakshift for that long is taken to cost {money(assessment, assessment.running_cost)}.",
    ]
    if lowered := assessment.lowered_balancer:
        extra = lowered.bill - assessment.figures["peakshift"].bill
        decides = verdict is Verdict.CLOSE and assessment.is_matched
        lines.append(
            f"{'The verdict is close because a' if decides else 'A'} load balancer turned down "
            f"to {lowered.setting_kw:,.1f} kW would have cost "
            f"{money(assessment, abs(extra))} {'more' if extra > 0 else 'less'} than Peakshift. "
            "That setting was found in hindsight."
        )
    return lines + failures


def _failure(assessment: Assessment, way: str) -> str:
    recording, figures = assessment.replay.recording, assessment.figures[way]
    faults = []
    if hours := added_overload_hours(recording, figures):
        own = (
            f", adding to the homes' own load in {_hours(hours)}" if hours < figures.hours_over_limit else ""
        )
        faults.append(f"overloaded the connection for {_hours(figures.hours_over_limit)}{own}")
    if not serves_cars(recording, figures):
        faults.append(f"left the cars {figures.unmet_kwh:,.1f} kWh short")
    return f"{_IN_A_SENTENCE[way].capitalize()} {' and '.join(faults)}."


def _hours(hours: float) -> str:
    return f"{hours_text(hours).removesuffix('.0')} hour{'' if hours == 1 else 's'}"


def warnings(assessment: Assessment) -> list[str]:
    """What a reader must know before trusting the verdict."""
    street, recording = assessment.street, assessment.replay.recording
    lines = list(street.warnings)
    homes = StreetUse.of_homes(recording)
    if hours := hours_over(homes, recording):
        lines.append(
            f"Even without cars, the homes were over {'a fuse or ' * bool(recording.fuses)}the limit for "
            f"{_hours(hours)}, and drew up to {homes.load_kw.max():,.1f} kW. "
            "Check the limit. A way of running answers only for what it adds to that."
        )
    if assumed := sum(car.origin in ("assumed", "borrowed") for car in street.cars):
        which = "any car" if assumed == len(street.cars) else f"{assumed} of the {len(street.cars)} cars"
        lines.append(f"The result rests on assumed charging: the homes gave no charging log for {which}.")
    if street.period.days < _WEEK_DAYS:
        lines.append(f"Only {street.period.days} days were replayed, which is too few to decide on.")
    return lines


def comparison(assessment: Assessment) -> list[list[str]]:
    """A row of headings, and one for each of `SHOWN_WAYS`."""
    currency = assessment.street.calendar.currency
    rows = [
        [
            "",
            f"cost, {currency}" if currency else "cost",
            "peak, kW",
            "hours over the limit",
            "cars short, kWh",
        ]
    ]
    return rows + [[NAMES[way], *cells(assessment.figures[way])] for way in SHOWN_WAYS]


def cars_carried(capacity: CarCapacity) -> dict[str, str]:
    """By way of running."""

    def words(least: int, most: int) -> str:
        if most == capacity.searched:
            return f"{most} or more" if least == most else f"{least}, perhaps {most} or more"
        return str(most) if least == most else f"{least}, perhaps up to {most}"

    return {
        "unplanned": words(capacity.unplanned, capacity.unplanned),
        "load_balancer": words(capacity.load_balancer, capacity.load_balancer),
        "peakshift": words(capacity.peakshift_least, capacity.peakshift_most),
    }


def capacity_method(assessment: Assessment) -> list[str]:
    capacity = assessment.capacity
    if capacity is None:
        return ["The contract names no limit. Give the main fuse in the settings to get this answer."]
    peakshift = "Peakshift's number rests on simulating its agents. The load balancer is an ideal one."
    if capacity.peakshift_least < capacity.peakshift_most:
        peakshift = (
            "Peakshift was simulated only with the cars in the member list. "
            "Its upper number is at most what a plan that "
            "knew the future would carry, and Peakshift may stay well below that. "
            "The organiser can find the number with `--check-cars`."
        )
    lines = [
        "The number is the most cars that never overload the connection on these days, and together get "
        f"{1 - MOST_UNMET:.0%} of their energy. The search leaves batteries out, and ends at "
        f"{capacity.searched}.",
        peakshift,
    ]
    if further := assessment.street.further_cars:
        daily_kwh = np.mean([sum(stay.energy_kwh for stay in car.stays) for car in further])
        borrowed = any(car.origin == "borrowed" for car in further)
        kind = "the log's other drivers, and assumed cars once those run out" if borrowed else "assumed cars"
        lines.append(
            f"The street's own cars come first, then {kind}, with {further[0].charger_kw:g} kW chargers and "
            f"{daily_kwh / (assessment.street.period.days - 1):.1f} kWh a night on average."
        )
    return lines


def gains(assessment: Assessment) -> list[list[str]]:
    """A row of headings, and one for each kind of home. No home is named."""
    groups: dict[str, list[float]] = {}
    for home, saving in zip(assessment.street.homes, assessment.home_savings.tolist(), strict=True):
        groups.setdefault(_kind(home), []).append(saving)
    kinds = sorted(groups)
    cents = apportion(
        np.array([sum(groups[kind]) for kind in kinds]), round(100 * round(assessment.saving, 2))
    )
    rows = [["homes with", "number", "mean saving", "how many pay more", "saving in all"]]
    for kind, total_cents in zip(kinds, cents, strict=True):
        own = groups[kind]
        losers = sum(round(saving, 2) < 0 for saving in own)
        mean, total = money(assessment, sum(own) / len(own)), money(assessment, total_cents / 100)
        rows.append([kind, str(len(own)), mean, str(losers), total])
    return rows


def _kind(home: AssessedHome) -> str:
    owned = ["a car"] * bool(home.cars) + ["a battery"] * bool(home.battery_kwh)
    return " and ".join(owned) or "neither"


def gains_note(assessment: Assessment) -> str:
    common = ", with an equal share of the common load's for each home" if assessment.street.common else ""
    return (
        f"This adds up to the street's {money(assessment, assessment.saving)} for these days, with Peakshift "
        f"against {_IN_A_SENTENCE[assessment.rival]}, before running costs. A minus means paying more. "
        f"The bill is split as in the monthly statements{common}. Each home also bears its own battery's "
        "wear, and the energy that its car went without."
    )


def year_note(assessment: Assessment) -> str:
    days = assessment.street.period.days
    if not (
        assessment.street.planning_homes
        and assessment.copes(assessment.rival)
        and assessment.copes("peakshift")
    ):
        return "No yearly figure is given, since there are not two working ways to compare."
    saving, cost = (amount * 365 / days for amount in (assessment.saving, assessment.running_cost))
    change = f"{'save' if saving >= 0 else 'lose'} about {_roughly(assessment, abs(saving))} a year on"
    spent = f"about {_roughly(assessment, cost)}" if cost >= 1 else "next to nothing"
    return (
        f"No year was measured. If every day were like these {days}, the street would "
        f"{change if abs(saving) >= 1 else 'pay about the same for'} electricity, "
        f"and spend {spent} on running Peakshift. "
        "Prices, sunshine and load change with the seasons, "
        "so assess other weeks too before counting on that."
    )


def _roughly(assessment: Assessment, amount: float) -> str:
    return money(assessment, float(f"{amount:.2g}"), 0)


def assumptions(assessment: Assessment) -> dict[str, list[str]]:
    """By subject."""
    street = assessment.street
    origin = "as the organiser says"
    if assessment.given_yearly_cost is None:
        origin = f"a guess at a small computer and its power: the price of {USUAL_YEARLY_COST_KWH} kWh"
    reader = "One member reads the street's meter live"
    if not (street.calendar.contract and street.calendar.contract.meter_reader):
        reader += ", though the settings name no `meter_reader` yet"
    own = {
        "The simulation": [
            f"{reader}. Every charger and battery can be controlled, and nothing breaks down.",
            "Drivers only plug in. Each agent starts with its car's earlier stays, from the log or the meter "
            "file, or with four weeks of an assumed car's. With none, it first charges at once.",
            agents_line(assessment.replay),
            "In the simpler ways a battery serves only its own home, and chargers have no least power. "
            "The load balancer is never late, and shares equally. "
            "Cheapest hours are picked with all prices known.",
            "The timers are set to the full hour from 20:00 to 04:00 that turned out best, or left off. "
            "A driver skips the timer if the charger could not finish after it.",
            "Spreading each charge evenly over its stay is not compared, since that often takes less power "
            "than a charger can give.",
            "Costs are at the contract's prices, with battery wear. Energy that a car went without counts at "
            "the dearest price, so leaving it empty saves nothing.",
            lines_line(assessment.replay),
        ],
        "The verdict": [
            f"Peakshift costs {money(assessment, assessment.yearly_cost)} a year for each home with a car or "
            f"battery ({origin}). Volunteers' time, the street's meter and the simpler ways count as free.",
            f"A way copes if it adds no overload and the cars get {1 - MOST_UNMET:.0%} of their energy. "
            "Peakshift is worth it if it alone copes, or if it beats the cheapest simpler way that copes by "
            f"{CLEAR_GAIN} times its running cost. It is barely worth it if it saves less, but more than "
            "that cost, or if a load balancer that is turned down would do as well.",
        ],
    }
    return {subject: lines for subject, lines in (street.assumptions | own).items() if lines}
