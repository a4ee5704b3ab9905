"""A finished replay: what each device drew, and its figures beside the other ways of running."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from os import PathLike
from pathlib import Path

import msgspec

from peakshift.fields import Fields
from peakshift.files import write_output
from peakshift.site.terms import MODES, Mode
from peakshift_tools.replaying import alternatives
from peakshift_tools.replaying.conditions import CARS, HARDWARE, Conditions, DriversTell, HardwareKind
from peakshift_tools.replaying.figures import MeterFigures, StreetUse, score
from peakshift_tools.replaying.foresight import foresight
from peakshift_tools.replaying.hardware import Heater
from peakshift_tools.replaying.living import LivingStreet, Outage
from peakshift_tools.replaying.metered import Metered, Steps
from peakshift_tools.replaying.recording import Recording, RecordingSource, as_recording

FORMAT = 1
MOST_OUTAGES = 10_000

OTHER_WAYS: dict[str, Callable[[Recording], StreetUse]] = {
    "unplanned": alternatives.unplanned,
    "cheapest_hours": alternatives.cheapest_hours,
    "steady": alternatives.steady,
    "load_balancer": alternatives.load_balancer,
    "foresight": foresight,
}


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
    hardware: HardwareKind = "ideal"
    cars: DriversTell = "told"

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
            "hardware": self.hardware,
            "cars": self.cars,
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
    hardware: HardwareKind | None = None,
    cars: DriversTell | None = None,
    progress: Callable[[float], None] | None = None,
) -> Replay:
    """Live through a recording with the agents' own code. `progress` is told the share that is done.

    `hardware` and `cars` are "ideal" and "told" for a recording of format 1, and else "real" and "untold".
    Raises `InputError`.
    """
    given = {"mode": mode, "seed": seed, "outages": outages, "hardware": hardware, "cars": cars}
    options = Fields(given, "replay")
    mode = options.choice("mode", MODES)
    recording = as_recording(recording)
    conditions = Conditions(
        options.choice("hardware", HARDWARE, "ideal" if recording.format == 1 else "real"),
        options.choice("cars", CARS, "told" if recording.format == 1 else "untold"),
        options.integer("seed"),
    )
    living = LivingStreet(recording, mode, conditions, options.integer("outages", most=MOST_OUTAGES))
    living.run(progress)
    start_s = float(recording.edges_s[0])
    power_kw = {
        name: {
            each.name: [(round(at_s - start_s, 5), kw) for at_s, kw in each.steps] for each in house.hardware
        }
        for name, house in living.houses.items()
    }
    metered = Metered(recording, power_kw)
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
        figures=figures | {"peakshift": score(recording, metered.usage)},
        longest_overload_minutes=metered.longest_overload_minutes(),
        starts_per_stay=metered.starts / max(metered.stays, 1),
        need_kwh=metered.need_kwh,
        missed_degree_hours=sum(heater.missed_degree_hours for heater in heaters),
        negotiations=max(each["converged"] + each["not converged"] for each in states),
        not_converged=max(each["not converged"] for each in states),
        hardware=conditions.hardware,
        cars=conditions.cars,
    )
