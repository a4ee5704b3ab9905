"""Which channels are the home's import and export, and which of them add up."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import numpy as np

from peakshift.clock.wall import DAY_S, HOUR_S, wall_s
from peakshift.errors import shown
from peakshift.meter import words
from peakshift.meter.counters import counts_up
from peakshift.meter.data import Flow, MeterChannel, added
from peakshift.meter.energy import to_flow
from peakshift.meter.options import MeterInquiry
from peakshift.meter.replacement import by_meter
from peakshift.meter.resolutions import finest_of_equals, interval_s
from peakshift.tables.inquiry import Guess
from peakshift.tables.values import headings

_MOST_ADDED = 64
_LISTED = 6
_LEAST_IDLE_SHARE = 0.95


def select(channels: list[MeterChannel], inquiry: MeterInquiry) -> tuple[Flow, Flow | None]:
    """The energy drawn from the grid, and the energy fed into it if the file has any word on that."""
    options = inquiry.options
    if options.meter:
        channels = _matching(channels, options.meter, inquiry)
    asked = {
        "import": [found for name in options.import_columns for found in _named(channels, name, inquiry)],
        "export": [found for name in options.export_columns for found in _named(channels, name, inquiry)],
    }
    if both := next((channel for channel in asked["import"] if channel in asked["export"]), None):
        raise inquiry.error(f"cannot have {shown(both.name)} as import and as export", "name it only once")
    free = [c for c in channels if not c.is_other and c not in asked["import"] + asked["export"]]
    if not free and not asked["import"] and not asked["export"]:
        raise _no_electricity_error(channels, inquiry)
    converter = _FlowConverter(channels, inquiry)
    flows: dict[str, Flow | None] = {}
    for direction, named in asked.items():
        rivals = [channel for channel in free if (channel.direction or "import") == direction]
        if named:
            flows[direction] = added([converter.flow(channel) for channel in dict.fromkeys(named)])
        else:
            flows[direction] = _plainest_flow(rivals, direction, converter, inquiry) if rivals else None
    drawn = flows["import"]
    fed = flows["export"]
    guessed = not asked["export"] and all(c.certainty < 2 for c in free if c.direction == "export")
    if drawn and fed and guessed and fed.energy_kwh.any():
        meaning = options.production or _meaning_of_production(drawn, fed, inquiry)
        if meaning == "gross":
            net = added([drawn, replace(fed, energy_kwh=-np.abs(fed.energy_kwh))])
            drawn = replace(net, name=f"{drawn.name} less {fed.name}", energy_kwh=net.energy_kwh.clip(min=0))
            fed = replace(net, name=f"{fed.name} beyond the use", energy_kwh=(-net.energy_kwh).clip(min=0))
        elif meaning == "ignore":
            fed = None
            converter.used -= {channel for channel in free if channel.direction == "export"}
    inflow, outflow = _by_sign(drawn, fed, inquiry)
    inquiry.note(f"import is {shown(inflow.name, 200)}" if drawn or not outflow else "no import")
    inquiry.note(f"export is {shown(outflow.name, 200)}" if outflow else "no export")
    if unused := [channel for channel in channels if channel not in converter.used]:
        inquiry.note(f"left out: {_listed(unused)}")
    return inflow, outflow


def _no_electricity_error(channels: list[MeterChannel], inquiry: MeterInquiry) -> Exception:
    if fuel := next((channel.fuel for channel in channels if channel.fuel), None):
        problem = f"is a {fuel} file: it has no electricity, only {_listed(channels)}"
        return inquiry.error(problem, "download the electricity meter's readings")
    problem = f"has no column that looks like electricity, only {_listed(channels)}"
    answer = inquiry.options.spelt("import_columns", "NAME")
    return inquiry.error(problem, f"download the energy readings, or give {answer} if one holds them")


def _meaning_of_production(drawn: Flow, made: Flow, inquiry: MeterInquiry) -> str:
    """Utilities call the export production, and so do inverters the panels' whole output."""
    if drawn.energy_kwh.min() < 0:  # it is the meter's net flow
        return "ignore"
    edges_s = made.edges_s
    is_sunny = np.abs(made.between(edges_s)) > 1e-9
    is_idle = (drawn.between(edges_s) < 1e-9) & (drawn.known_s(edges_s) > 1)
    # No home ever uses nothing, and whole output would also flow while the home still draws.
    if (is_sunny & is_idle).sum() < _LEAST_IDLE_SHARE * is_sunny.sum():
        what = f"{shown(made.name)} counts as export, though it may be all that the panels make"
        doubt = f"does not show whether {shown(made.name)} holds the export or the panels' whole output"
        times_s = made.start_s[made.energy_kwh != 0]
        inquiry.guess(what, doubt, "production", "export", "gross", "ignore", times_s=times_s)
    return "export"


def _printable(name: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in name[:120])


def _listed(channels: list[MeterChannel] | list[Flow]) -> str:
    more = f" and {len(channels) - _LISTED} more" if len(channels) > _LISTED else ""
    return ", ".join(shown(channel.name) for channel in channels[:_LISTED]) + more


def _matching(channels: list[MeterChannel], text: str, inquiry: MeterInquiry) -> list[MeterChannel]:
    """The channels with that name, else with it as a whole part of theirs, else with it anywhere."""
    wanted = text.strip().lower()
    found = (
        [channel for channel in channels if wanted == channel.name.lower()]
        or [channel for channel in channels if wanted in channel.name.lower().split(" / ")]
        or [channel for channel in channels if wanted in channel.name.lower()]
    )
    if not found:
        raise inquiry.error(f"has nothing named {shown(text)}", f"choose from {_listed(channels)}")
    return found


def _named(channels: list[MeterChannel], text: str, inquiry: MeterInquiry) -> list[MeterChannel]:
    found = _matching(channels, text, inquiry)
    if len(found) > 1:
        raise inquiry.error(f"has {_listed(found)}, which all fit {shown(text)}", "give each name in full")
    return found


def _counts_up(channel: MeterChannel) -> bool | None:
    """A change of meter can hide that the readings rise."""
    longest = max(by_meter(channel), key=lambda part: len(part.values))
    return (longest is not channel and counts_up(longest)) or counts_up(channel)


class _FlowConverter:
    """Turns channels into flows. Those that cannot speak for themselves follow the file's others."""

    def __init__(self, channels: list[MeterChannel], inquiry: MeterInquiry) -> None:
        self._inquiry = inquiry
        self._counts_up = {channel: _counts_up(channel) for channel in channels}
        self._units = {channel.unit for channel in channels if not channel.is_other} - {None}
        self.used: set[MeterChannel] = set()

    def is_counter(self, channel: MeterChannel) -> bool | None:
        if self._inquiry.options.values:
            return self._inquiry.options.values == "counter"
        if self._inquiry.options.unit in ("W", "kW"):
            return False
        verdicts = {found for other, found in self._counts_up.items() if not other.is_other} - {None}
        own = self._counts_up[channel]
        return verdicts.pop() if own is None and len(verdicts) == 1 else own

    def flow(self, channel: MeterChannel, unit: str | None = None) -> Flow:
        """`unit` is for a channel that has none of its own."""
        self.used.add(channel)
        is_counter = self.is_counter(channel)
        values = channel.values[np.isfinite(channel.values)]
        name = shown(channel.name)
        channel = replace(channel, unit=channel.unit or unit)
        if is_counter is None and np.ptp(values):
            if len(values) > 5 and (np.diff(values) >= 0).all() and channel.marks is None:
                problem = f"does not show whether {name}, which only rises, is a running counter"
                raise self._inquiry.question(problem, "values", "counter", "interval")
            what = f"{name} mostly rises, but is read as an amount per interval"
            doubt = f"does not show whether {name}, which mostly rises, is a running counter"
            self._inquiry.guess(what, doubt, "values", "interval", "counter")
        if channel.unit is None and len(self._units) == 1 and channel.direction and not channel.is_history:
            channel = replace(channel, unit=next(iter(self._units)))
            if not self._inquiry.options.unit:
                self._inquiry.assume(f"{name} has no unit, and is given the other columns'", "unit", "UNIT")
        return to_flow(channel, bool(is_counter), self._inquiry)


class _Rank(NamedTuple):
    """What speaks for a channel, weightiest first."""

    is_fine: bool
    is_energy: bool
    has_unit: bool
    names_grid: bool
    in_use: bool
    certainty: int
    is_amount: bool


def _plainest_flow(
    rivals: list[MeterChannel], direction: str, converter: _FlowConverter, inquiry: MeterInquiry
) -> Flow:
    """The sum of the channels that say most plainly what passed the meter in one direction."""

    def rank(channel: MeterChannel) -> _Rank:
        is_counter = bool(converter.is_counter(channel))
        is_energy = is_counter or (channel.unit or "").endswith("h") or words.ENERGY(channel.name)
        is_fine = interval_s(channel) < DAY_S - HOUR_S
        known = channel.values[np.isfinite(channel.values)]
        in_use = bool(np.ptp(known) if is_counter else known.any())
        certainty = max(channel.certainty, int(words.REGISTER(channel.name) and channel.unit is not None))
        return _Rank(
            is_fine, is_energy, channel.unit is not None, certainty > 1, in_use, certainty, not is_counter
        )

    ranks = {channel: rank(channel) for channel in rivals}
    top = max(ranks.values())
    best = [channel for channel in rivals if ranks[channel] == top]
    alike = [channel for channel in rivals if ranks[channel][:3] == top[:3] and ranks[channel].is_amount]
    whole = next((channel for channel in alike if _is_patchy_part(best[0], channel)), None)
    if whole and len(best) == 1 and top.is_amount:
        top = ranks[whole]
        best = [whole]
    option = f"{direction}_columns"
    if len(best) > _MOST_ADDED:
        raise _which_one_error(best, direction, inquiry)
    flows = [converter.flow(channel) for channel in best]
    flow = _combined(flows, direction, inquiry)
    for channel in rivals:
        if channel in best or not ranks[channel].in_use:
            continue
        if _fills_blanks(channel, best[0]):
            flow = added([flow, converter.flow(channel, best[0].unit)])
        elif ranks[channel][:3] == top[:3] and not converter.is_counter(channel):
            what = f"The {direction} is {shown(flow.name)}, and {shown(channel.name)} is left out"
            if ranks[channel].certainty < top.certainty and top.names_grid:
                inquiry.assume(what, option, _printable(channel.name))
            else:
                doubt = (
                    f"does not show whether {shown(channel.name)} is {direction}, as {shown(flow.name)} is"
                )
                times_s = channel.at_s[np.nan_to_num(channel.values) != 0]
                names = _printable(best[0].name), _printable(channel.name)
                inquiry.guess(what, doubt, option, *names, times_s=times_s)
    return flow


def _is_patchy_part(part: MeterChannel, whole: MeterChannel) -> bool:
    """Whether a column is often blank beside one that it never exceeds and often equals."""
    if part.unit != whole.unit or not np.array_equal(part.at_s, whole.at_s):
        return False
    known = np.isfinite(whole.values)
    blank = known & np.isnan(part.values)
    equal = (part.values == whole.values) & (whole.values > 0)
    return bool(
        blank.sum() > known.sum() / 10 and equal.any() and not (part.values > whole.values + 1e-3).any()
    )


def _fills_blanks(channel: MeterChannel, main: MeterChannel) -> bool:
    """Whether a column has values only in rows where the main one has none, as substitute values do."""
    if not np.array_equal(channel.at_s, main.at_s) or channel.unit not in (None, main.unit):
        return False
    return not (np.isfinite(channel.values) & np.isfinite(main.values)).any()


def _combined(flows: list[Flow], direction: str, inquiry: MeterInquiry) -> Flow:
    if not _are_registers(flows) and (finest := finest_of_equals(flows)):
        inquiry.note(f"{_listed(flows)} hold the same energy, and the coarser only fills the other's gaps")
        return finest
    total = added(flows)
    if len(flows) == 1 or not total.energy_kwh.any():
        return total
    if all(flow.has_spans_of(total) for flow in flows):
        whole_kwh, *parts_kwh = (flow.energy_kwh for flow in (total, *flows))
    else:
        edges_s = total.edges_s
        whole_kwh, *parts_kwh = (flow.between(edges_s) for flow in (total, *flows))
    active = np.array([np.abs(own_kwh) > 1e-9 for own_kwh in parts_kwh])
    # Registers that take turns share only the intervals in which the meter switches between them.
    take_turns = ((active & (active.sum(axis=0) > 1)).sum(axis=1) <= 0.3 * active.sum(axis=1)).all()
    for flow, own_kwh in zip(flows, parts_kwh, strict=True):
        others = [other for other in flows if other is not flow]
        # Two registers that read the same are rare, but two columns that repeat each other are not.
        if np.abs(whole_kwh - 2 * own_kwh).sum() <= 0.02 * np.abs(own_kwh).sum() and not _are_registers(
            flows
        ):
            inquiry.note(f"{shown(flow.name)} already holds {_listed(others)}")
            return flow
    if take_turns or _are_registers(flows):
        return total
    raise _which_one_error(flows, direction, inquiry)


def _are_registers(flows: list[Flow]) -> bool:
    """Whether the names differ only in a tariff, a phase or the like, and none of them is the total."""
    names = [flow.name for flow in flows]
    if any(" 8 0" in headings.plain(name) for name in names):  # OBIS 1.8.0 is the sum of 1.8.1 and 1.8.2
        return False
    plain = [name for name in names if not words.REGISTER(name)]
    controlled = any("controlled" in name.lower() for name in names)
    return len(plain) <= controlled and len({words.without_register(name) for name in names}) == 1


def _which_one_error(
    rivals: list[MeterChannel] | list[Flow], direction: str, inquiry: MeterInquiry
) -> Exception:
    spelt = inquiry.options.spelt
    name = _printable(rivals[0].name)
    fix = f"give {spelt(f'{direction}_columns', name)}, naming each one that should be added"
    if " / " in name:
        fix += f", or choose a meter with {spelt('meter', name.partition(' / ')[0])}"
    return inquiry.error(
        f"has several runs of readings that could be the {direction}: {_listed(rivals)}", fix
    )


def _guess_import(flow: Flow, oddity: str, inquiry: MeterInquiry) -> None:
    name = _printable(flow.name)
    said = f"{shown(flow.name)} {oddity}"
    inquiry.assume(f"{said}, so it is read as import", "export_columns", name)
    answers = (inquiry.options.spelt(option, name) for option in ("import_columns", "export_columns"))
    inquiry.guesses.append(
        Guess(inquiry.error(f"leaves the direction open: {said}", "give " + " or ".join(answers)))
    )


def _by_sign(inflow: Flow | None, outflow: Flow | None, inquiry: MeterInquiry) -> tuple[Flow, Flow | None]:
    """Both directions as amounts of zero or more."""
    if outflow and outflow.energy_kwh.sum() < 0:
        outflow = replace(outflow, energy_kwh=-outflow.energy_kwh)
    if inflow is None:
        assert outflow is not None
        if inquiry.options.export_columns or _is_by_day(outflow, inquiry):
            return replace(outflow, energy_kwh=np.zeros_like(outflow.energy_kwh)), outflow
        _guess_import(outflow, "is named like export but runs after dark", inquiry)
        inflow, outflow = outflow, None
    energy_kwh = inflow.energy_kwh
    if energy_kwh.min() >= -1e-9:
        return inflow, outflow
    name = shown(inflow.name)
    if energy_kwh.max() <= 0 and not _is_by_day(inflow, inquiry):
        if not inquiry.options.import_columns:
            _guess_import(inflow, "is never positive and runs after dark", inquiry)
        return replace(inflow, energy_kwh=-energy_kwh), outflow
    if outflow is None:
        inquiry.note(f"negative values of {name} are export")
        outflow = replace(inflow, energy_kwh=np.maximum(-energy_kwh, 0))
    else:
        lost_kwh = round(-energy_kwh[energy_kwh < 0].sum(), 3)
        inquiry.warn(
            f"Negative values of {name} count as no import, since export has its own: {lost_kwh:g} kWh."
        )
    return replace(inflow, energy_kwh=np.maximum(energy_kwh, 0)), outflow


def _is_by_day(flow: Flow, inquiry: MeterInquiry) -> bool:
    """Whether nearly all the energy flows while the sun can shine, as far as the intervals show."""
    hour = wall_s((flow.start_s + flow.end_s) / 2, inquiry.zone or UTC) % DAY_S / HOUR_S
    sizes_kwh = np.abs(flow.energy_kwh)
    return bool(sizes_kwh[(hour < 5) | (hour >= 19)].sum() <= 0.1 * sizes_kwh.sum())
