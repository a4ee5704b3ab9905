"""The report's sentences and headline figures, as plain text."""

import numpy as np

from peakshift.study.caveats import peak_is_at_the_floor
from peakshift.study.result import Result
from peakshift_tools.number_text import first_few, quantity, rounded, share_of
from peakshift_tools.report.billing import Bills, difference

_MOST_NAMED = 5
_MOST_NOTICES = 20

_CONTRACT_WORDS = {
    "price_words": (
        "Bills use the contract's prices. The homes' own signal rises above them where a limit or the peak "
        "charge binds, and nobody pays that."
    ),
    "rule_words": (
        "Each home pays for its own import and export. On a shared meter, surplus that a neighbour uses "
        "changes hands halfway between the two prices. A peak charge goes by each home's part in the peak."
    ),
    "money_words": "Amounts are what the supplier would charge, in the contract's currency.",
}
_AGREED_WORDS = {
    "price_words": (
        "Each slot's price rises with the neighbourhood's load in it, so moving load out of the peak lowers "
        "the price for everyone who stays."
    ),
    "rule_words": (
        "By slot (instantaneous-load billing), a home pays each slot's price for what it draws then. "
        "Negotiating homes plan for this rule. By energy (total-load billing), the homes share the same "
        "total by how much they used, whenever they used it."
    ),
    "money_words": "Amounts are at the community's agreed price, which no supplier charges.",
}


def explanations(result: Result) -> dict[str, str]:
    """What the page's money means, by its place on the page."""
    return _AGREED_WORDS if result.scenario.supply is None else _CONTRACT_WORDS


def headline(result: Result) -> str:
    """What went wrong comes before any saving, and a figure that was assumed is never given as found."""
    scenario, figures = result.scenario, result.summary()
    if figures.get("over_limit_kwh_after"):
        return "The street goes over its limit"
    if figures.get("over_fuse_amps_after"):
        return "A fuse is overloaded"
    if not result.converged:
        return "The homes did not reach agreement"
    if figures.get("shortfall_kwh"):
        return f"Needs go unmet in {quantity(sum(kwh > 0 for kwh in result.shortfalls_kwh.values()), 'home')}"
    if scenario.supply is not None:
        finding = _change("the bill", figures["cost_before"], figures["cost_after"])
        finding += ", and the limit holds" * scenario.supply.has_limit
    elif scenario.assumptions and peak_is_at_the_floor(scenario, result.load_kwh):
        return "The new peak only restates the assumed flexibility"
    else:
        before = max(figures["peak_kw_before"] or 0.0, 0.0)
        finding = _change("the peak", before, figures["peak_kw_after"])
    return f"On the assumptions below, {finding}" if scenario.assumptions else finding.capitalize()


def _change(subject: str, before: float | None, after: float | None) -> str:
    if not before or after is None or abs(after - before) < 0.005 * abs(before):
        return f"{subject} stays as it was"
    # A share of a bill that was a credit would mislead.
    size = f"{abs(after - before) / before:.0%}" if before > 0 else rounded(abs(after - before))
    return f"{subject} {'falls' if after < before else 'rises'} by {size}"


def setting(result: Result) -> str:
    grid = result.scenario.grid
    homes = share_of(len(result.plans), len(result.scenario.homes), "home")
    return f"{homes}, {grid.slots:,} × {grid.slot_minutes:g} minutes from {grid.start:%Y-%m-%d %H:%M %Z}"


def figures(result: Result) -> list[tuple[str, str, str]]:
    """The name, value and remark of each headline figure."""
    summary = result.summary()
    rows = []
    names = {"peak_kw": "Peak, kW", "par": "Peak-to-average", "cost": "Total cost at the agreed price"}
    if (supply := result.scenario.supply) is not None:
        second = {"over_limit_kwh": "Over the limit, kWh"} if supply.has_limit else {"par": names["par"]}
        second = {"over_fuse_amps": "Most over a fuse, A"} if result.fuses else second
        names = {"peak_kw": names["peak_kw"], **second, "cost": "The supplier's bill"}
    for key, name in names.items():
        before = summary[f"{key}_before"]
        after = summary[f"{key}_after"]
        change = f" ({(after - before) / abs(before):+.1%})" if before and after is not None else ""
        rows.append((name, rounded(after), f"before: {rounded(before)}{change}"))
    if shortfall_kwh := summary.get("shortfall_kwh"):
        return [*rows, ("Unmet needs, kWh", rounded(shortfall_kwh), "the bill leaves them out")]
    above = summary["above_least"]
    distance = "n/a" if above is None else "< 0.001%" if above < 1e-5 else f"{above:.3%}"
    remark = f"least: {rounded(result.least_cost)}"
    if wear_cost := summary.get("wear_cost"):
        remark += f", with battery wear ({rounded(wear_cost)} in these plans)"
    return [*rows, ("Above the least total cost", distance, remark)]


def effort(result: Result) -> str:
    rounds = f"{result.rounds:,.1f}".removesuffix(".0")
    if result.mode == "central":
        goal = "least total cost" if result.method == "social" else "equilibrium"
        how = f"Solved centrally for the {goal}. Rounds: {rounds}."
    else:
        unit = "Ticks per home" if result.mode == "gossip" else "Rounds"
        how = f"{result.mode.capitalize()} mode, {result.method} method. {unit}: {rounds}."
        how += f" Messages: {result.messages:,}."
    if result.gap is None:
        return f"{how} The final gap is unknown, because no check covered all these plans."
    choices = "" if result.choice_gap is None else f", or {result.choice_gap:.2g} with on/off choices free"
    return f"{how} Final gap: {max(result.gap, 0.0):.2g}{choices}."


def who_pays_more(ids: list[str], rules: tuple[Bills, ...]) -> list[str]:
    sentences = []
    for bills in rules:
        change = bills.change
        losers = [index for index in np.argsort(-change, kind="stable").tolist() if change[index] > 0]
        named = first_few([f"{ids[index]} (+{rounded(change[index])})" for index in losers], _MOST_NAMED)
        more = f"{_pay(len(losers))} more than before" + (f": {named}" if losers else "")
        sentences.append(f"{bills.rule}, {_pay(int((change < 0).sum()))} less and {more}.")
    if len(rules) == 1:
        return sentences
    by_slot, by_energy = rules
    dearer = int((difference(by_slot.after, by_energy.after) > 0).sum())
    return [*sentences, f"With the new plans, {_pay(dearer)} more by slot than by energy."]


def notices(result: Result) -> list[str]:
    found = [] if result.converged else ["Not converged: these are the best feasible plans found."]
    if absent := [name for name in result.scenario.ids if name not in result.plans]:
        named = ", ".join(absent[:_MOST_NAMED]) + (", …" if len(absent) > _MOST_NAMED else "")
        found.append(f"Absent, and counted at the average of those present: {named}")
    warnings = result.warnings
    found += warnings[:_MOST_NOTICES]
    if len(warnings) > _MOST_NOTICES:
        found.append(f"The result file lists {len(warnings) - _MOST_NOTICES:,} more warnings.")
    return found


def _pay(count: int) -> str:
    return {0: "no home pays", 1: "1 home pays"}.get(count, f"{count:,} homes pay")
