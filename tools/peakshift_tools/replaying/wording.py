"""A replay in words and rows, for the terminal and the report alike."""

import numpy as np

from peakshift.errors import shown
from peakshift_tools.replaying.figures import MeterFigures
from peakshift_tools.replaying.outcome import Replay
from peakshift_tools.replaying.phrases import counted

WAYS = {
    "unplanned": "No planning",
    "cheapest_hours": "Cheapest hours",
    "steady": "Steady charging",
    "load_balancer": "Load balancer",
    "peakshift": "Peakshift",
    "foresight": "Perfect foresight",
}

_HEARD = {
    "told": "a car's need and departure once it was plugged in",
    "times": "a car's departure, but not its need, once it was plugged in",
    "untold": "nothing of a car but that it was plugged in",
}
_HARDWARE = {
    "ideal": "Devices obeyed at once, and meters reached the agents ten seconds late.",
    "real": "Cars took 2 to 8 seconds to follow a cut, 3 to 15 a rise and 5 to 40 to start, and never drew "
    "under 6 A. Chargers and meters reported every ten seconds, and three seconds late.",
}
_DRIVERS = {"told": "", "times": ", drivers give only their departure", "untold": ", drivers say nothing"}


def agents_line(replay: Replay) -> str:
    return (
        "Peakshift's agents knew only their own past, each day's prices from 13:00 the day before, and "
        f"{_HEARD[replay.cars]}. {_HARDWARE[replay.hardware]}"
    )


def lines_line(replay: Replay) -> str:
    if replay.recording.fuses:
        return "Load is steady within a slot. Time over the limit counts each line of each circuit."
    return "Load is steady within a slot, and all phases carry the same."


def method(replay: Replay) -> list[str]:
    return [
        agents_line(replay),
        "In the four simple ways, a battery serves only its own home, a thermostat holds the edge of the "
        "comfort band, and chargers have no least power. Only the load balancer knows the limits.",
        "Perfect foresight knows all the future and switches nothing off, so nothing can beat it.",
        "Bills are at the contract's prices, with battery wear. Energy that a car went without counts at the "
        "dearest price, so leaving it empty saves nothing.",
        lines_line(replay),
    ]


def setting(replay: Replay) -> str:
    recording = replay.recording
    outages = f", {counted(len(replay.outages), 'outage')}" if replay.outages else ""
    homes, days = counted(len(recording.homes), "home"), counted(recording.days, "day")
    return f"{homes}, {days}, {replay.mode} mode, {replay.hardware} hardware{_DRIVERS[replay.cars]}{outages}"


def headings(replay: Replay) -> list[str]:
    bill = f"bill, {replay.recording.currency}" if replay.recording.currency else "bill"
    return ["", bill, "peak, kW", "hours over the limit", "unmet, kWh"]


def rows(replay: Replay) -> list[list[str]]:
    return [[name, *cells(replay.figures[way])] for way, name in WAYS.items()]


def cells(figures: MeterFigures) -> list[str]:
    over = hours_text(figures.hours_over_limit)
    return [f"{figures.bill:,.2f}", f"{figures.peak_kw:,.1f}", over, f"{figures.unmet_kwh:,.1f}"]


def hours_text(hours: float) -> str:
    """With a second decimal where quarters of an hour need it."""
    return f"{hours:,.2f}".removesuffix("0")


def headline(replay: Replay) -> str:
    saving = replay.figures["load_balancer"].bill - replay.figures["peakshift"].bill
    amount = f"{abs(saving):,.2f} {replay.recording.currency}".strip()
    share = replay.share_of_possible_saving
    if not round(saving, 2):
        return "Peakshift cost the same as a load balancer"
    if saving < 0:
        return f"Peakshift cost {amount} more than a load balancer"
    of_possible = "" if share is None else f", {share:.0%} of the possible saving"
    return f"Peakshift cost {amount} less than a load balancer{of_possible}"


def _fullest_fuse(replay: Replay) -> str | None:
    recording = replay.recording
    amps, limits_amps = np.abs(replay.figures["peakshift"].fuse_amps), recording.fuse_limits_amps
    if not np.isfinite(limits_amps).any():
        return None
    fuse, slot = divmod(int((amps / limits_amps).argmax()), amps.shape[1])
    circuit, line = recording.fuses[fuse]
    return (
        f"The fullest fuse was {line} of {shown(circuit)}, with {amps[fuse, slot]:,.1f} of "
        f"{limits_amps[fuse, slot]:,.4g} A as a slot's mean."
    )


def findings(replay: Replay) -> list[str]:
    own = replay.figures["peakshift"]
    lines = []
    if replay.recording.has_limit:
        slots = round(own.hours_over_limit / replay.recording.grid.slot_hours)
        lines.append(
            f"Slots over the limit: {slots or 'none'}. "
            f"Longest overload: {replay.longest_overload_minutes} min."
        )
    if line := _fullest_fuse(replay):
        lines.append(line)
    if replay.need_kwh:
        lines.append(
            f"Cars needed {replay.need_kwh:,.0f} kWh and went without {own.unmet_kwh / replay.need_kwh:.2%}. "
            f"Chargers started {replay.starts_per_stay:.2f} times per stay."
        )
    if replay.missed_degree_hours >= 0.05:
        lines.append(
            f"Rooms and tanks missed their comfort bands by {replay.missed_degree_hours:,.1f} °C·h in all."
        )
    lines.append(
        f"Of {replay.negotiations:,} negotiations, {replay.not_converged or 'none'} did not converge."
    )
    return [line.replace("none did not converge", "all converged") for line in lines]
