"""The download of Home Assistant's Energy dashboard: a row for each sensor, and a column for each period."""

from dataclasses import replace

import numpy as np

from peakshift.meter.data import MeterChannel
from peakshift.meter.words import Direction
from peakshift.tables.rows import Sheet
from peakshift.tables.turning import LABEL_JOINER
from peakshift.tables.values import headings

_DIRECTIONS: dict[str, Direction] = {"grid_consumption": "import", "grid_return": "export"}


def is_energy_download(sheet: Sheet) -> bool:
    return any(
        [cell.lower() for cell in cells[:3]] == ["entity_id", "type", "unit"] for _, cells in sheet.head(30)
    )


def by_type(channels: list[MeterChannel]) -> list[MeterChannel]:
    """The sum of the sensors that the dashboard counts as import, that of export, and then every sensor.

    A sensor's name says nothing here: on a Dutch meter, `energy_production` is what the grid gets.
    """
    sensors = [
        replace(
            channel,
            unit=headings.unit_in(channel.name.rpartition(LABEL_JOINER)[2]),
            is_counter=False,
            is_other=True,
        )
        for channel in channels
    ]
    sums = []
    for kind, direction in _DIRECTIONS.items():
        own = [sensor for sensor in sensors if kind in sensor.name.split(LABEL_JOINER)]
        if own:
            values = np.array([sensor.values for sensor in own])
            total = np.where(np.isfinite(values).any(axis=0), np.nansum(values, axis=0), np.nan)
            name = own[0].name if len(own) == 1 else kind
            sums.append(
                replace(own[0], name=name, values=total, direction=direction, certainty=3, is_other=False)
            )
    return [*sums, *(sensor for sensor in sensors if all(sensor.name != each.name for each in sums))]
