"""Reading a meter export of any known kind of layout."""

import io
from datetime import UTC
from os import PathLike
from pathlib import Path
from typing import IO, NamedTuple

from peakshift.clock.wall import DAY_S, HOUR_S
from peakshift.meter import home_assistant
from peakshift.meter.channels import RegisterRows, placed_channels, read_registers
from peakshift.meter.data import MeterChannel, MeterData
from peakshift.meter.nem12 import is_nem12, read_nem12
from peakshift.meter.options import MeterInquiry, MeterOptions
from peakshift.meter.registers import MAX_CHANNELS
from peakshift.meter.selection import select
from peakshift.meter.words import direction_in, is_another_measure
from peakshift.tables.formats.sources import Markup, open_parts, opened
from peakshift.tables.layout import find_table
from peakshift.tables.rows import Sheet
from peakshift.tables.wide import one_row_per_interval

MAX_YEARS = 30

_USUAL_KW = (0.005, 50.0)


def read_meter(path: str | PathLike[str], options: MeterOptions | None = None) -> MeterData:
    """Read a meter export. Raises `InputError`, also to ask about what the file leaves open."""
    options = options or MeterOptions()
    inquiry = MeterInquiry(str(path), options, options.timezone)
    with opened(Path(path)) as file:
        return _meter_data(_all_channels(file, inquiry), inquiry)


def parse_meter(data: bytes, options: MeterOptions | None = None, source: str = "meter file") -> MeterData:
    """Read a meter export that is already in memory."""
    options = options or MeterOptions()
    inquiry = MeterInquiry(source, options, options.timezone)
    return _meter_data(_all_channels(io.BytesIO(data), inquiry), inquiry)


def read_meters(path: str | PathLike[str], options: MeterOptions | None = None) -> dict[str, MeterData]:
    """Read each meter in a file that may hold several, by its id. The id of a lone one may be empty."""
    options = options or MeterOptions()
    inquiry = MeterInquiry(str(path), options, options.timezone)
    with opened(Path(path)) as file:
        channels = _all_channels(file, inquiry)
    if options.meter:
        return {options.meter: _meter_data(channels, inquiry)}
    meters: dict[str, list[MeterChannel]] = {}
    for channel in channels:
        meters.setdefault(channel.meter, []).append(channel)
    electric = {name: own for name, own in meters.items() if not all(channel.is_other for channel in own)}
    return {name: _meter_data(own, inquiry.copy()) for name, own in (electric or meters).items()}


def _all_channels(file: IO[bytes], inquiry: MeterInquiry) -> list[MeterChannel]:
    parts = [_read_part(part, inquiry) for part in open_parts(file, inquiry)]  # which frees their text
    channels = []
    for part in parts:
        placed = part.channels + placed_channels(part.registers, inquiry)
        channels += home_assistant.by_type(placed) if part.is_energy_download else placed
    if not channels:
        raise inquiry.error(
            "has no rows with a date and a reading",
            "download the readings by hour or finer as CSV, xlsx, NEM12 or Green Button XML",
        )
    if len(channels) > MAX_CHANNELS:
        raise inquiry.error(f"holds more than {MAX_CHANNELS} runs of readings", "export one meter at a time")
    first_s = min(c.at_s[0] for c in channels)
    last_s = max(c.at_s[-1] for c in channels)
    if last_s - first_s > MAX_YEARS * 366 * DAY_S:
        raise inquiry.error(f"spans more than {MAX_YEARS} years", "remove the rows with a wrong date")
    return channels


def _meter_data(channels: list[MeterChannel], inquiry: MeterInquiry) -> MeterData:
    inflow, outflow = select(channels, inquiry)
    mean_kw = inflow.energy_kwh.sum() / (inflow.end_s - inflow.start_s).sum() * HOUR_S
    if mean_kw and not _USUAL_KW[0] <= mean_kw <= _USUAL_KW[1] and not inquiry.options.unit:
        what = f"The unit is taken as right, though {mean_kw:.3g} kW is odd for a home"
        if mean_kw < _USUAL_KW[0]:  # as in an empty flat
            inquiry.assume(what, "unit", "UNIT")
        else:
            inquiry.guess(
                what, f"has a mean of {mean_kw:.3g} kW, which is odd for a home", "unit", "kWh", "Wh"
            )
    said = tuple(inquiry.understood), tuple(inquiry.assumptions), tuple(inquiry.guesses)
    return MeterData(inflow, outflow, inquiry.zone or UTC, *said)


class _Part(NamedTuple):
    """A standard format gives channels, and a table gives registers whose times are still to be placed."""

    channels: list[MeterChannel]
    registers: list[RegisterRows]
    is_energy_download: bool = False


def _read_part(part: Sheet | Markup, inquiry: MeterInquiry) -> _Part:
    if isinstance(part, Markup):
        from peakshift.meter.green_button import read_green_button  # only XML pays for its parser

        return _Part(read_green_button(part.text, inquiry), [])
    if is_nem12(part):
        return _Part(read_nem12(part, inquiry), [])
    table = find_table(part, inquiry, direction_in)
    if table is None:
        return _Part([], [])
    registers = read_registers(one_row_per_interval(table, inquiry, is_another_measure), inquiry)
    return _Part([], registers, home_assistant.is_energy_download(part))
