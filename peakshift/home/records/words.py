"""Times and amounts as a household says them."""

from datetime import datetime, tzinfo

BRIEF_S = 60.0
"""Plans that follow each other quickly leave shorter stretches, which say nothing of what comes next."""
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def day_and_time(at_s: float, zone: tzinfo | None) -> str:
    """For a notice, which must read the same after midnight: "07:00 on Tuesday"."""
    moment = datetime.fromtimestamp(round(at_s), zone)
    return f"{moment:%H:%M} on {_WEEKDAYS[moment.weekday()]}"


def time_from(now_s: float, at_s: float, zone: tzinfo) -> str:
    """With no more of the date than is needed: "22:00", "07:00 tomorrow", "07:00 on Friday"."""
    moment = datetime.fromtimestamp(round(at_s), zone)
    days = (moment.date() - datetime.fromtimestamp(now_s, zone).date()).days
    if days <= 0:
        return f"{moment:%H:%M}"
    if days == 1:
        return f"{moment:%H:%M} tomorrow"
    return day_and_time(at_s, zone) if days < 7 else f"{moment:%H:%M} on {moment.day} {moment:%B}"


def end_from(now_s: float, start_s: float, end_s: float, zone: tzinfo) -> str:
    """How a stretch ends, to follow its start: "until 23:30", "until midnight", "until 02:00 tomorrow"."""
    first_s = max(start_s, now_s)
    if round(end_s) // 60 == round(first_s) // 60:
        return "for less than a minute"
    start, last, end = (datetime.fromtimestamp(round(at_s), zone) for at_s in (first_s, end_s - 60, end_s))
    if end.date() == start.date():
        return f"until {end:%H:%M}"
    return "until midnight" if last.date() <= start.date() else f"until {time_from(now_s, end_s, zone)}"


def about(amount: float, unit: str) -> str:
    """Coarse, since a notice should not change with every new plan, and fit for any place in a sentence."""
    return f"about {max(amount, 0.01):.1g} {unit}" if amount < 0.95 else f"about {amount:.0f} {unit}"


def kilowatts(power_kw: float) -> str:
    return f"{round(abs(power_kw), 1 if abs(power_kw) >= 0.1 else 3):g} kW"
