"""What a home carries from one negotiation to the next, and across a restart."""

from dataclasses import dataclass

import numpy as np

from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.vectors import Vector


@dataclass(frozen=True, eq=False)
class Memory:
    grid: TimeGrid
    terms_digest: bytes
    """The agreement stands only under the terms that it was made on."""
    plan: Plan
    agreement: Agreement | None
    duals: dict[str, Vector]
    """By peer, ADMM's `η·(y − π)`: the energy that flows over that link, which means the same under any η."""
    surcharge: Vector | None = None
    """How far the last price lay above the tariff's."""

    def on(self, grid: TimeGrid) -> "Memory":
        """A starting point for another horizon. Slots that we never planned borrow from the day before."""
        old = self.grid
        if grid == old:
            return self
        stretch = grid.slot_minutes / old.slot_minutes
        day = MINUTES_PER_DAY / old.slot_minutes
        middles = old.position(grid.start) + (np.arange(grid.slots) + 0.5) * stretch
        middles -= day * np.ceil(np.maximum(middles - old.slots, 0) / day)
        source = np.clip(middles, 0, old.slots - 1).astype(int)

        def moved(vector: Vector) -> Vector:
            return vector.reshape(-1, old.slots)[:, source].ravel()

        duals = {peer: moved(dual) * stretch for peer, dual in self.duals.items()}
        surcharge = None if self.surcharge is None else moved(self.surcharge)
        return Memory(grid, b"", Plan(moved(self.plan.net_kwh) * stretch), None, duals, surcharge)
