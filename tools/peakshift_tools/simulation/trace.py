"""Every home's draft after each round, as arrays."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from peakshift.model import game
from peakshift.model.plans import Plan
from peakshift.study.central.boxes import Boxes
from peakshift.study.central.gaps import largest_gap
from peakshift.study.scenario import Scenario
from peakshift.vectors import Vector

Step = tuple[int, Plan]
"""A home's row, and its draft after one step."""

_GAP_PRECISION = 1e-8


@dataclass(frozen=True, eq=False)
class Trace:
    """Row 0 is the start. In gossip a round is one exchange per home, on average."""

    plans_kwh: Vector
    """By round, home and slot."""
    _scenario: Scenario = field(repr=False)
    _steps: list[Step] = field(repr=False)
    _ids: list[str] = field(repr=False, default_factory=list)
    _drafts: list[list[Plan]] = field(repr=False, default_factory=list)
    """By round and home."""

    @cached_property
    def load_kwh(self) -> Vector:
        """By round and slot."""
        return np.array([game.total_load(plans, len(self._scenario.homes)) for plans in self.plans_kwh])

    @cached_property
    def bills(self) -> Vector:
        """By round and home."""
        tariff, supply, size = self._scenario.tariff, self._scenario.supply, len(self._scenario.homes)
        if supply is not None:
            # A round keeps only net draws, so a home counts as wholly on the circuit that it hangs from.
            homes = [home for home in self._scenario.homes if home.id in self._ids]
            is_charged = np.c_[[supply.is_on_peak_meter(home.placement) for home in homes]]
            return np.array(
                [supply.bill(tariff, plans, size, plans * is_charged).bills for plans in self.plans_kwh]
            )
        rows = zip(self.plans_kwh, self.load_kwh, strict=True)
        return np.array([game.bills(tariff, plans, load) for plans, load in rows])

    @cached_property
    def gap(self) -> Vector:
        """The Nash gap by round, with on/off choices relaxed or held as they were in that round.

        With a supply it is taken at the central answer's price, as `nash_gap` does, and counts an overload.
        """
        tariff = self._scenario.tariff
        homes = {home.id: home for home in self._scenario.homes}
        present = [homes[name] for name in self._ids]
        if self._scenario.supply is not None:
            from peakshift.study.central.street import RelaxedStreet

            street = RelaxedStreet(self._scenario, present, social=False)
            return np.array([street.gap(drafts) for drafts in self._drafts])
        box_by_row = {row: home.box for row, home in enumerate(present) if home.box is not None}
        models = {row: home.model() for row, home in enumerate(present) if home.box is None}
        boxes = Boxes.stack(list(box_by_row.values()), self._scenario.grid.slots)
        gaps = []
        for drafts, plans_kwh, load_kwh in zip(self._drafts, self.plans_kwh, self.load_kwh, strict=True):
            gap = largest_gap(boxes, tariff, plans_kwh[list(box_by_row)], load_kwh)
            for row, model in models.items():
                gap = max(gap, game.OwnBill(tariff, drafts[row], load_kwh).gap(model, _GAP_PRECISION))
            gaps.append(gap)
        return np.array(gaps)

    def by_exchange(self, exchanges: int) -> "Trace":
        """The first exchanges of a gossip run, one per row. These are the paper's iterations."""
        return in_order(self._scenario, self._ids, self._drafts[0], self._steps[: 2 * exchanges], 2)


def in_order(
    scenario: Scenario, ids: list[str], start: list[Plan], steps: list[Step], steps_per_row: int
) -> Trace:
    """A row after every so many steps, whoever took them."""
    latest = list(start)
    rows = [start]
    for count, (home, draft) in enumerate(steps, 1):
        latest[home] = draft
        if count % steps_per_row == 0 or count == len(steps):
            rows.append(list(latest))
    return _trace(scenario, ids, rows, steps)


def in_rounds(scenario: Scenario, ids: list[str], start: list[Plan], steps: list[Step]) -> Trace:
    """Homes far apart take the same round at different times, so steps are matched by their count."""
    by_home = [[draft] for draft in start]
    for home, draft in steps:
        by_home[home].append(draft)
    length = max(map(len, by_home))
    rows = [[own[min(number, len(own) - 1)] for own in by_home] for number in range(length)]
    return _trace(scenario, ids, rows, steps)


def _trace(scenario: Scenario, ids: list[str], rows: list[list[Plan]], steps: list[Step]) -> Trace:
    plans_kwh = np.array([[draft.net_kwh for draft in drafts] for drafts in rows])
    return Trace(plans_kwh, scenario, steps, ids, rows)
