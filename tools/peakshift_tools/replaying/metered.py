"""What a replay's devices drew, added up from nothing but their steps and the recording."""

import numpy as np

from peakshift.model.devices import Appliance, Battery, Car
from peakshift.vectors import Vector
from peakshift_tools.replaying.figures import StreetUse, is_over
from peakshift_tools.replaying.recording import RecordedDevice, Recording

Steps = list[tuple[float, float]]
"""Seconds from the start, and the power from then on."""


class Metered:
    """Keeps the street's load and its fuses' currents by the minute too, since an overload can be brief."""

    def __init__(self, recording: Recording, power_kw: dict[str, dict[str, Steps]]) -> None:
        self.usage = StreetUse.of_homes(recording)
        self.need_kwh = 0.0
        self.starts = self.stays = 0
        self._recording = recording
        self._edges_s = recording.edges_s
        self._minutes_kw = self._by_minute(self.usage.load_kw)
        self._minutes_amps = self._by_minute(self.usage.fuse_amps)
        for row, home in enumerate(recording.homes):
            for device in home.devices:
                self._add(row, device, power_kw[home.id][device.model.name])

    def longest_overload_minutes(self) -> int:
        recording = self._recording
        limit_kw = self._by_minute(recording.supply.limit_kw[recording.replayed])
        over = is_over(
            self._minutes_kw, limit_kw, self._minutes_amps, self._by_minute(recording.fuse_limits_amps)
        )
        fine = np.flatnonzero(np.concatenate([[True], ~over, [True]]))
        return int(np.diff(fine).max()) - 1

    def _by_minute(self, by_slot: Vector) -> Vector:
        return by_slot.repeat(round(self._recording.grid.slot_minutes), axis=-1)

    def _add(self, row: int, device: RecordedDevice, steps: Steps) -> None:
        start_s, end_s = self._edges_s[[0, -1]]
        seconds, powers_kw = np.array([(0.0, 0.0), *steps]).T
        times_s = np.minimum(np.append(start_s + seconds, end_s), end_s)
        pieces_kwh = np.diff(times_s) * powers_kw / 3600
        totals_kwh = np.concatenate([[0.0], pieces_kwh.cumsum()])

        def drawn_kwh(instants_s: Vector | list[float]) -> Vector:
            found: Vector = np.diff(np.interp(instants_s, times_s, totals_kwh))
            return found

        usage, model = self.usage, device.model
        usage.add(row, model, drawn_kwh(self._edges_s))
        minutes_kw = drawn_kwh(start_s + 60.0 * np.arange(len(self._minutes_kw) + 1)) * 60
        self._minutes_kw += minutes_kw
        self._minutes_amps += np.outer(self._recording.amps_per_kw(model.placement, model.phases), minutes_kw)
        if isinstance(model, Battery):
            usage.wear[row] -= model.wear_per_kwh * float(pieces_kwh[pieces_kwh < 0].sum())
        elif isinstance(model, Appliance):
            due = sum(job.energy_kwh for job in device.jobs if job.closes_s <= end_s)
            usage.unmet_kwh[row] += max(due - float(totals_kwh[-1]) - 1e-6, 0.0)
        elif isinstance(model, Car):
            is_on = powers_kw[np.diff(times_s) > 0] > 0
            self.starts += int((is_on & ~np.append(False, is_on[:-1])).sum())
            self.stays += len(device.jobs)
            for job in device.jobs:
                self.need_kwh += job.energy_kwh
                got_kwh = float(drawn_kwh([job.opens_s, job.closes_s])[0])
                usage.unmet_kwh[row] += max(job.energy_kwh - got_kwh, 0.0)
