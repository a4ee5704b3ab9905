"""Who pays for each charge."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import MAX_NAME_CHARS, is_name
from peakshift_agent.driver_list import card_key, holder_of, read_drivers
from peakshift_tools.charging_logs.log_columns import spelling_key
from peakshift_tools.charging_logs.logged import SHORTEST_STAY_S, LoggedCharge
from peakshift_tools.options.community_file import read_any_settings


@dataclass(frozen=True, order=True)
class Payer:
    is_card: bool
    """Nobody is known to hold it, and the name is its id."""
    name: str

    @property
    def title(self) -> str:
        return f"Card {self.name}" if self.is_card else self.name


@dataclass(frozen=True)
class ListedPayers:
    """The `[[drivers]]` of the settings, which may have none."""

    names: tuple[str, ...]
    by_card: dict[str, str]
    by_bay: dict[str, str]
    """By the spelling key of a bay's name, and of its charger's id."""

    def payer_of(self, charge: LoggedCharge) -> Payer | None:
        """The log's own word counts first, since cards and bays change hands."""
        card = card_key(charge.card or "")
        # A log with no column of drivers names each charge after its charger.
        is_by_charger = charge.driver == charge.charger and charge.driver not in self.names
        name = None if is_by_charger else charge.driver
        name = name or holder_of(card, self.by_card)
        if not name and not card and charge.parts is None:  # an agent has entered the bay's driver itself
            name = self.by_bay.get(spelling_key(charge.charger or "")) or charge.driver
        payer = Payer(not name, name or card)
        if payer.name and not is_name(payer.title):
            fix = f"use up to {MAX_NAME_CHARS} printable characters"
            raise InputError(charge.where, f"names {shown(payer.name)}", fix)
        return payer if payer.name else None


def read_payers(settings: Path) -> ListedPayers:
    """Raises `InputError`."""
    fields = read_any_settings(settings)
    # A bay may have been added on the page, so the file's own devices are not the whole list.
    bays = [str(bay) for table in fields.tables("drivers") for bay in table.items("devices")]
    drivers = read_drivers(fields, bays)
    by_bay = {spelling_key(bay): driver.name for driver in drivers for bay in driver.devices}
    owners: dict[str, set[str | None]] = {}
    for device in fields.table("home", optional=True).tables("devices"):
        if charger := device.text("charge_point", ""):
            owners.setdefault(spelling_key(charger), set()).add(by_bay.get(spelling_key(device.name("name"))))
    by_charger = {key: name for key, found in owners.items() if len(found) == 1 and (name := found.pop())}
    by_card = {card: driver.name for driver in drivers for card in driver.cards}
    return ListedPayers(tuple(driver.name for driver in drivers), by_card, by_charger | by_bay)


def check_one_car_each(charges: Sequence[LoggedCharge]) -> None:
    """A log that names nobody is one driver's, unless it shows two cars at once. Raises `InputError`."""
    busy_until_s: dict[str, float] = {}
    for charge in charges:
        if charge.driver == charge.log and charge.parts is None and charge.end_s is not None:
            if charge.start_s < busy_until_s.get(charge.log, 0.0) - SHORTEST_STAY_S:
                problem = "overlaps another charge, and no column says whose each is"
                raise InputError(charge.where, problem, "name that column driver, or card")
            busy_until_s[charge.log] = max(charge.end_s, busy_until_s.get(charge.log, 0.0))
