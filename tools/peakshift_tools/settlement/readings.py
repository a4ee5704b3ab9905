"""Each meter's energy in each slot of the month, and what stands in for a reading that is missing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.clock.wall import DAY_S, wall_s
from peakshift.errors import InputError, shown
from peakshift.grid import TimeGrid
from peakshift.meter.data import Flow, MeterData
from peakshift.tables.inquiry import Guess
from peakshift.vectors import Vector
from peakshift_tools.scenarios.metered_street import with_place_to_answer

ESTIMATES = {
    "usual": "this meter's mean at the same time of day, on weekdays or at weekends, within four weeks",
    "neighbours": "the mean of the other homes at the same time",
    "zero": "nothing",
}
"""What each estimate puts into a gap, as a statement says it."""

_USUAL_DAYS = 28
_ROUNDING = 1e-6
"""Less than this share of a slot is no gap."""
CLOCK_DRIFT = 1.05
_MOST_NAMED = 5
_THURSDAY = 3
"""The weekday of 1 January 1970."""


@dataclass(frozen=True, eq=False)
class SlotEnergy:
    """One meter on the month's slots. Each matrix has a row for import and a row for export."""

    energy_kwh: Vector
    missing: Vector
    """The share of each slot that had no reading."""

    @property
    def gaps(self) -> Vector:
        found: Vector = self.missing.max(axis=0)
        return found


@dataclass(frozen=True, eq=False)
class MonthReadings:
    """Reads meters onto the month's slots, and lets no gap pass that the organiser has not decided on."""

    meters: Mapping[str, MeterData]
    grid: TimeGrid
    zone: tzinfo
    source: str

    def refuse_guesses(self) -> None:
        """Ask the first question whose answer bears on this month's energy."""
        guesses = (guess for data in self.meters.values() for guess in data.guesses)
        if error := open_question(guesses, self.grid):
            raise with_place_to_answer(error, Path(error.where)) if error.where != self.source else error

    def longer_than(self, name: str, minutes: float) -> float | None:
        """The usual minutes of a meter's longer readings, unless they are few, as missed ones are."""
        flow, grid = self.meters[name].inflow, self.grid
        in_month = (flow.end_s > grid.start.timestamp()) & (flow.start_s < grid.end.timestamp())
        lengths_s = (flow.end_s - flow.start_s)[in_month]
        longer_s = lengths_s[lengths_s > CLOCK_DRIFT * 60 * minutes]
        return float(np.median(longer_s)) / 60 if longer_s.sum() > lengths_s.sum() / 10 else None

    def complete(
        self, needed: Mapping[str, Vector], homes: list[str], estimate: str | None
    ) -> dict[str, SlotEnergy]:
        """Every meter's energy, with the gaps filled in the slots where it is `needed`."""
        edges = edges_s(self.grid)
        read = {name: _on_slots(data, edges) for name, data in self.meters.items()}
        wanted = {name: SlotEnergy(one.energy_kwh, one.missing * needed[name]) for name, one in read.items()}
        gapped = {name: one for name, one in wanted.items() if one.missing.any()}
        if gapped and estimate is None:
            raise self._gap_error(gapped)
        for name, one in gapped.items():
            if estimate == "usual":
                guess_kwh = self._usual(self.meters[name])
            elif estimate == "neighbours":
                guess_kwh = _mean_of([read[other] for other in homes if other != name], one)
            else:
                guess_kwh = np.zeros_like(one.energy_kwh)
            if (unknown := np.isnan(guess_kwh) & (one.missing > 0)).any():
                when = self._time(int(unknown.any(axis=0).argmax()))
                raise InputError(
                    f"{self.source}: {shown(name)}",
                    f"has a gap at {when}, and the estimate {estimate!r} has no readings to go by there",
                    "export the file again, or choose another --estimate",
                )
            wanted[name] = SlotEnergy(one.energy_kwh + one.missing * np.nan_to_num(guess_kwh), one.missing)
        return wanted

    def _usual(self, data: MeterData) -> Vector:
        slot_s = self.grid.slot_minutes * 60
        spare = round(_USUAL_DAYS * DAY_S / slot_s)
        edges = self.grid.start.timestamp() + slot_s * np.arange(-spare, self.grid.slots + spare + 1.0)
        around = _on_slots(data, edges)
        walls_s = wall_s(edges[:-1], self.zone)
        time_of_day = (walls_s % DAY_S // slot_s).astype(np.intp)
        weekend = (walls_s // DAY_S + _THURSDAY) % 7 >= 5
        same_kind = _group_means(around, 2 * time_of_day + weekend)
        means = np.where(np.isnan(same_kind), _group_means(around, time_of_day), same_kind)
        return means[:, spare:-spare]

    def _gap_error(self, gapped: Mapping[str, SlotEnergy]) -> InputError:
        named = [
            f"{shown(name)} lacks {gap_words(one, self.grid)}, "
            f"the first at {self._time(int((one.gaps > 0).argmax()))}"
            for name, one in gapped.items()
        ]
        if len(named) > _MOST_NAMED:
            named[_MOST_NAMED:] = [f"so do {len(named) - _MOST_NAMED} more"]
        return InputError(
            self.source,
            "has gaps in the month: " + "; ".join(named),
            "export those files again, give joining and leaving dates with --members, "
            f"or choose --estimate {' | '.join(ESTIMATES)}",
        )

    def _time(self, slot: int) -> str:
        return f"{self.grid.time_at(slot):%Y-%m-%d %H:%M}"


def open_question(guesses: Iterable[Guess], grid: TimeGrid) -> InputError | None:
    """The first whose answer bears on the energy in these slots."""
    first_s, last_s = grid.start.timestamp(), grid.end.timestamp()
    for guess in guesses:
        if guess.times_s is None or ((first_s <= guess.times_s) & (guess.times_s <= last_s)).any():
            asked = guess.question
            return InputError(asked.where, f"{asked.problem}, and the bill depends on it", asked.fix)
    return None


def gap_words(read: SlotEnergy, grid: TimeGrid) -> str:
    hours = f"{read.gaps.sum() * grid.slot_hours:.4g}"
    return "1 hour" if hours == "1" else f"{hours} hours"


def _on_slots(data: MeterData, edges: Vector) -> SlotEnergy:
    import_kwh, import_missing = _flow_on_slots(data.inflow, edges)
    export_kwh, export_missing = np.zeros_like(import_kwh), np.zeros_like(import_kwh)
    if data.outflow is not None:
        export_kwh, export_missing = _flow_on_slots(data.outflow, edges)
        # Some files leave a direction blank while nothing flows that way, and so never hold a zero in it.
        neither = np.maximum(import_missing + export_missing - 1, 0)
        if data.outflow.energy_kwh.all():
            export_missing = neither
        if data.inflow.energy_kwh.all():
            import_missing = np.where(export_kwh > 0, neither, import_missing)
    missing = np.array([import_missing, export_missing])
    # A register that ran backwards has counted the other direction.
    energy_kwh = np.maximum([import_kwh, export_kwh], 0) + np.maximum([-export_kwh, -import_kwh], 0)
    return SlotEnergy(energy_kwh, np.where(missing > _ROUNDING, missing, 0.0))


def _flow_on_slots(flow: Flow, edges: Vector) -> tuple[Vector, Vector]:
    if not len(flow.energy_kwh):
        return np.zeros(len(edges) - 1), np.ones(len(edges) - 1)
    # Differences of a running sum carry its rounding, which would decide between two equal peaks.
    return flow.between(edges).round(9), 1 - flow.known_s(edges) / np.diff(edges)


def _group_means(read: SlotEnergy, groups: np.ndarray) -> Vector:
    """For each slot, the mean of the complete slots in its group. NaN where the group has none."""
    means = []
    for energy_kwh, missing in zip(read.energy_kwh, read.missing, strict=True):
        counts = np.bincount(groups, missing == 0)
        totals_kwh = np.bincount(groups, energy_kwh * (missing == 0))
        means.append((totals_kwh / np.where(counts > 0, counts, np.nan))[groups])
    return np.array(means)


def _mean_of(others: list[SlotEnergy], own: SlotEnergy) -> Vector:
    """The neighbours' mean import. Their solar panels say nothing about this home's, so export is zero."""
    counts = sum((other.missing[0] == 0 for other in others), np.zeros(own.missing.shape[1]))
    totals_kwh = sum((other.energy_kwh[0] * (other.missing[0] == 0) for other in others), 0 * counts)
    return np.array([totals_kwh / np.where(counts > 0, counts, np.nan), np.zeros_like(counts)])
