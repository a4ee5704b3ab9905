"""One home's statement as a page for printing, with no script and nothing to fetch."""

import math
from itertools import pairwise

from peakshift.clock.local import ONE_DAY, midnight_s
from peakshift_tools.pages import render
from peakshift_tools.settlement import wording
from peakshift_tools.settlement.accounts import Account, Settlement


def statement_page(settlement: Settlement, account: Account, slots_file: str) -> bytes:
    contract, tenancy = settlement.contract, account.tenancy
    days = [tenancy.first_day + ONE_DAY * count for count in range(tenancy.days + 1)]
    start_s, slot_s = contract.grid.start.timestamp(), contract.grid.slot_minutes * 60
    edges = [round((midnight_s(day, contract.zone) - start_s) / slot_s) for day in days]
    drawn_kwh, fed_kwh = (
        [float(matrix[account.row, first:last].sum()) for first, last in pairwise(edges)]
        for matrix in (settlement.usage.import_kwh, settlement.usage.export_kwh)
    )
    return render(
        "settlement/statement.html",
        settlement=settlement,
        account=account,
        wording=wording,
        slots_file=slots_file,
        days=list(zip(days[:-1], drawn_kwh, fed_kwh, strict=True)),
        top_kwh=max(math.ceil(max(drawn_kwh)), 1),
        depth_kwh=math.ceil(max(fed_kwh)),
    ).encode()
