"""A finished replay: what each device drew, and its figures beside the other ways of running."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from os import PathLike
from pathlib import Path

import msgspec
import numpy as np

from peakshift.fields import Fields
from peakshift.files import write_output
from peakshift.model.devices import Appliance, Battery, Car
from peakshift.site.terms import MODES, Mode
from peakshift.vectors import Vector
from peakshift_tools.replaying import alternatives
from peakshift_tools.replaying.figures import OVER_KW, MeterFigures, StreetUse, score
from peakshift_tools.replaying.foresight import foresight
from peakshift_tools.replaying.hardware import Heater
from peakshift_tools.replaying.jobs import fixed_kwh
from peakshift_tools.replaying.living import LivingStreet, Outage
from peakshift_tools.replaying.recording import RecordedDevice, Recording, RecordingSource, as_recording

FORMAT = 1
MOST_OUTAGES = 10_000

OTHER_WAYS: dict[str, Callable[[Recording], StreetUse]] = {
    "unplanned": alternatives.unplanned,
    "cheapest_hours": alternatives.cheapest_hours,
    "steady": alternatives.steady,
    "load_balancer": alternatives.load_balancer,
    "foresight": foresight,
}

Steps = list[tuple[float, float]]
"""Seconds from the start, and the power from then on."""


@dataclass(frozen=True, eq=False)
class Replay:
    """`figures` holds "peakshift" and each of `OTHER_WAYS`."""

    recording: Recording = field(repr=False)
    mode: Mode
    seed: int
    outages: list[Outage] = field(repr=False)
    power_kw: dict[str, dict[str, Steps]] = field(repr=False)
    """By home and device."""
    figures: dict[str, MeterFigures]
    longest_overload_minutes: int
    starts_per_stay: float
    need_kwh: float
    missed_degree_hours: float
    negotiations: int
    """As counted by the home that saw the most."""
    not_converged: int

    @property
    def share_of_possible_saving(self) -> float | None:
        """0 is a load balancer and 1 is perfect foresight. None if those two cost the same."""
        usual, least, own = (self.figures[way].bill for way in ("load_balancer", "foresight", "peakshift"))
        return (usual - own) / (usual - least) if usual - least > 0.005 else None

    def write(self, path: str | PathLike[str]) -> None:
        share = self.share_of_possible_saving
        start_s = float(self.recording.edges_s[0])
        document = {
            "format": FORMAT,
            "start": datetime.fromtimestamp(start_s, self.recording.zone).isoformat(),
            "mode": self.mode,
            "seed": self.seed,
            "outages": [
                {
                    "kind": outage.kind,
                    "from_s": round(outage.first_s - start_s, 3),
                    "to_s": round(outage.last_s - start_s, 3),
                    "members": [name or "coordinator" for name in outage.members],
                }
                for outage in self.outages
            ],
            "figures": {way: figures.document() for way, figures in self.figures.items()},
            "share_of_possible_saving": None if share is None else round(share, 3),
            "longest_overload_minutes": self.longest_overload_minutes,
            "starts_per_stay": round(self.starts_per_stay, 2),
            "homes": [
                {
                    "id": home,
                    "devices": [{"name": name, "power_kw": steps} for name, steps in devices.items()],
                }
                for home, devices in self.power_kw.items()
            ],
        }
        write_output(Path(path), msgspec.json.encode(document) + b"\n")


def replay(
    recording: RecordingSource,
    *,
    mode: Mode = "coordinator",
    seed: int = 0,
    outages: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Replay:
    """Live through a recording with the agents' own code. `progress` is told the share that is done.

    Raises `InputError`.
    """
    options = Fields({"mode": mode, "seed": seed, "outages": outages}, "replay")
    mode = options.choice("mode", MODES)
    recording = as_recording(recording)
    living = LivingStreet(
        recording, mode, options.integer("seed"), options.integer("outages", most=MOST_OUTAGES)
    )
    living.run(progress)
    start_s = float(recording.edges_s[0])
    power_kw = {
        name: {
            each.name: [(round(at_s - start_s, 5), kw) for at_s, kw in each.steps] for each in house.hardware
        }
        for name, house in living.houses.items()
    }
    metered = _Metered(recording, power_kw)
    figures = {way: score(recording, run(recording)) for way, run in OTHER_WAYS.items()}
    heaters = [
        each for house in living.houses.values() for each in house.hardware if isinstance(each, Heater)
    ]
    states = [house.agent.tally.states for house in living.houses.values()]
    return Replay(
        recording=recording,
        mode=mode,
        seed=seed,
        outages=living.outages,
        power_kw=power_kw,
        figures=figures | {"peakshift": score(recording, metered.use())},
        longest_overload_minutes=metered.longest_overload_minutes(),
        starts_per_stay=metered.starts / max(metered.stays, 1),
        need_kwh=metered.need_kwh,
        missed_degree_hours=sum(heater.missed_degree_hours for heater in heaters),
        negotiations=max(each["converged"] + each["not converged"] for each in states),
        not_converged=max(each["not converged"] for each in states),
    )


class _Metered:
    """Adds the devices' steps up, from nothing but the steps and the recording."""

    def __init__(self, recording: Recording, power_kw: dict[str, dict[str, Steps]]) -> None:
        self._recording = recording
        self._edges_s = recording.edges_s
        self._net_kwh = fixed_kwh(recording)
        self._slot_minutes = round(recording.grid.slot_minutes)
        self._minutes_kw = self._net_kwh.sum(axis=0).repeat(self._slot_minutes) / recording.grid.slot_hours
        self._wear = self._unmet_kwh = self.need_kwh = 0.0
        self.starts = self.stays = 0
        for row, home in enumerate(recording.homes):
            for device in home.devices:
                self._add(row, device, power_kw[home.id][device.model.name])

    def use(self) -> StreetUse:
        return StreetUse(self._net_kwh, self._unmet_kwh, self._wear)

    def longest_overload_minutes(self) -> int:
        limit_kw = self._recording.supply.limit_kw[self._recording.replayed].repeat(self._slot_minutes)
        fine = np.flatnonzero(np.concatenate([[True], self._minutes_kw <= limit_kw + OVER_KW, [True]]))
        return int(np.diff(fine).max()) - 1

    def _add(self, row: int, device: RecordedDevice, steps: Steps) -> None:
        start_s, end_s = self._edges_s[[0, -1]]
        seconds, powers_kw = np.array([(0.0, 0.0), *steps]).T
        times_s = np.minimum(np.append(start_s + seconds, end_s), end_s)
        pieces_kwh = np.diff(times_s) * powers_kw / 3600
        totals_kwh = np.concatenate([[0.0], pieces_kwh.cumsum()])

        def drawn_kwh(instants_s: Vector | list[float]) -> Vector:
            found: Vector = np.diff(np.interp(instants_s, times_s, totals_kwh))
            return found

        self._net_kwh[row] += drawn_kwh(self._edges_s)
        self._minutes_kw += drawn_kwh(start_s + 60.0 * np.arange(len(self._minutes_kw) + 1)) * 60
        model = device.model
        if isinstance(model, Battery):
            self._wear -= model.wear_per_kwh * float(pieces_kwh[pieces_kwh < 0].sum())
        elif isinstance(model, Appliance):
            due = sum(job.energy_kwh for job in device.jobs if job.closes_s <= end_s)
            self._unmet_kwh += max(due - float(totals_kwh[-1]) - 1e-6, 0.0)
        elif isinstance(model, Car):
            is_on = powers_kw[np.diff(times_s) > 0] > 0
            self.starts += int((is_on & ~np.append(False, is_on[:-1])).sum())
            self.stays += len(device.jobs)
            for job in device.jobs:
                self.need_kwh += job.energy_kwh
                self._unmet_kwh += max(job.energy_kwh - float(drawn_kwh([job.opens_s, job.closes_s])[0]), 0.0)
