"""Plans as a table for spreadsheets."""

import csv
import io

import numpy as np

from peakshift.files import text_cell
from peakshift.site.billing import mean_price
from peakshift.study.result import Result
from peakshift.vectors import Vector

COLUMNS = ("home", "device", "start", "energy_kwh", "power_kw", "price", "converged")


def plans_csv(result: Result) -> bytes:
    """One row per slot for each home's net draw, where `device` is empty, and for each of its devices."""
    grid = result.scenario.grid
    starts = [grid.time_at(slot).isoformat() for slot in range(grid.slots)]
    converged = "true" if result.converged else "false"
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(COLUMNS)
    for (name, plan), own_prices in zip(result.plans.items(), _prices(result), strict=True):
        prices = own_prices.tolist()
        parts = [("", plan.net_kwh), *((device.name, device.plan_kwh) for device in plan.devices)]
        for device, plan_kwh in parts:
            names = text_cell(name), text_cell(device)
            writer.writerows(
                (*names, start, energy, energy / grid.slot_hours, price, converged)
                for start, energy, price in zip(starts, plan_kwh.tolist(), prices, strict=True)
            )
    # Without the byte-order mark, Excel reads names in the system's legacy code page.
    return text.getvalue().encode("utf-8-sig")


def _prices(result: Result) -> Vector:
    """By home and slot, what a kWh really costs or earns it; without a supply, the agreed price."""
    if (bill := result.street_bill) is None:
        return np.broadcast_to(result.scenario.tariff.price(result.load_kwh), result.plans_kwh.shape)
    return mean_price(bill.payments, result.plans_kwh, bill.prices.import_price)
