"""What was measured in the slots that have ended, which replaces what was expected, and what was not."""

from datetime import UTC

import numpy as np

from peakshift.clock.local import edges_s
from peakshift.home.planning.expected import measured_kwh
from peakshift.home.planning.offer import flexible_kwh
from peakshift.home.records.schedule import PowerSchedule, per_slot_kwh
from peakshift.home.records.view import OwnerView
from peakshift.home.state import HouseholdState
from peakshift.model.home import Home
from peakshift.vectors import Vector

_UNMEASURED_KWH = 0.02
"""Less than this, as between a last reading and a stop, does not make a slot an estimate."""


def put_measured_in_outlook(state: HouseholdState, usual: Home) -> None:
    """An outlook that is about another horizon than `usual` stays as it is."""
    ledger, usage, outlook = state.ledger, state.usage, state.outlook
    grid = usual.grid
    if outlook is None or not (usage.cells or usage.solar_cells):
        return
    if (outlook.start_s, len(outlook.price)) != (grid.start.timestamp(), grid.slots):
        return
    load_kwh = measured_kwh(usage.cells, grid, ledger.at_s)
    if usual.flexible:
        load_kwh += flexible_kwh(usual.flexible, ledger, edges_s(grid))
    state.outlook = outlook.with_measured(load_kwh, measured_kwh(usage.solar_cells, grid, ledger.at_s))


def estimated_slots(state: HouseholdState, view: OwnerView) -> dict[str, list[bool]]:
    """On the view's slots, for each device and under an empty name for the other load."""
    if state.outlook is None:
        return {}
    grid = state.outlook.grid(UTC)
    other = np.isnan(measured_kwh(state.usage.cells, grid, state.ledger.at_s)).tolist()
    ledger = state.ledger.as_commanded()
    devices = [*(device.name for device in view.devices), *view.removed_kwh]
    return {"": other} | {name: is_estimate(ledger.unmeasured(name), edges_s(grid)) for name in devices}


def is_estimate(unmeasured: PowerSchedule, edges: Vector) -> list[bool]:
    found: list[bool] = (np.abs(per_slot_kwh(unmeasured, edges)) > _UNMEASURED_KWH).tolist()
    return found
