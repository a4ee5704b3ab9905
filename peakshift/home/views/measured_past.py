"""In the slots that have ended, an outlook shows what was measured in place of what was expected."""

from peakshift.clock.local import edges_s
from peakshift.home.planning.expected import measured_kwh
from peakshift.home.planning.offer import flexible_kwh
from peakshift.home.state import HouseholdState
from peakshift.model.home import Home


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
