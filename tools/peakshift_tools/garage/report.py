"""What `init --bays` says back: what it read, what it took for granted, and what is still to fill in."""

from collections.abc import Iterator
from pathlib import Path

from peakshift.errors import shown
from peakshift_tools.garage.agent_file import MARK, Entry, OpenField
from peakshift_tools.garage.bays import BayList
from peakshift_tools.garage.site_facts import SiteFacts
from peakshift_tools.number_text import aligned, quantity


def garage_report(bays: BayList, facts: SiteFacts, entries: list[Entry], path: Path) -> Iterator[str]:
    drivers = {bay: driver.name for driver in bays.drivers.values() for bay in driver.devices}
    rows = [
        (
            bay.name,
            bay.charge_point,
            bay.circuit,
            " ".join(bay.lines) or "?",
            f"{bay.max_kw:g}",
            drivers.get(bay.name, ""),
        )
        for bay in bays.bays
    ]
    yield from aligned([("bay", "charger", "circuit", "lines", "kW", "driver"), *rows])
    yield from ("", *bays.notes)
    if not all(bay.lines for bay in bays.bays):
        yield "A charger whose lines are not known is counted on all three. Giving them makes room."
    for name in bays.circuits:
        if name.casefold() not in facts.other_amps:
            yield (
                f"The board {shown(name)} is taken to hang from the main and to feed only these chargers. "
                f"If not, correct its parent or other_amps in {path}."
            )
    if not bays.drivers:
        yield "The list names no driver, so anyone may charge."
    if facts.listen.is_loopback:
        yield "Only this machine can dial the agent. For real chargers, give --listen 0.0.0.0:9000."
    cards = sum(len(driver.cards) for driver in bays.drivers.values())
    counts = quantity(len(bays.bays), "bay"), quantity(len(bays.drivers), "driver"), quantity(cards, "card")
    wrote = f"Wrote {path}, with {counts[0]}, {counts[1]} and {counts[2]}."
    if not (open_fields := [entry for entry in entries if isinstance(entry, OpenField)]):
        yield f"{wrote} Next: peakshift doctor {path}"
        return
    yield f"{wrote} The agent will not start yet."
    yield f'Replace each "{MARK}" in it, or delete the file and run init again with these flags:'
    for field in open_fields:
        yield f"  {field.key}: {field.meaning}" + (f" ({field.flag})" if field.flag else "")
