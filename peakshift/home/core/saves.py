"""When a household's state goes to disk."""

import math

from peakshift.home.core.commands import SaveHousehold, Urgency
from peakshift.home.household import Household


class SaveSchedule:
    """Gathers the reasons to save into one command, and knows which started runs the disk lacks.

    A run's start must be on disk before its appliance hears of it, or a power cut could run it twice.
    """

    def __init__(self, household: Household) -> None:
        self._household = household
        self._wanted: Urgency | None = None
        self._last_saved_s = -math.inf
        self._runs_ordered = household.started_runs
        self._runs_on_disk = household.started_runs

    @property
    def due_s(self) -> float:
        """On the steady clock: when the progress of running devices is next saved."""
        interval_s = self._household.save_interval_s
        return interval_s if math.isinf(interval_s) else self._last_saved_s + interval_s

    @property
    def held_back(self) -> set[str]:
        """The devices whose start is still on its way to the disk."""
        if not self._household.has_state:
            return set()
        return {device for device, _ in self._household.started_runs - self._runs_on_disk}

    def request(self, urgency: Urgency) -> None:
        self._wanted = max(self._wanted or urgency, urgency)

    def take(self, steady_s: float) -> SaveHousehold | None:
        """The save that is due, if any."""
        runs = self._household.started_runs
        if runs - self._runs_ordered:
            self.request(Urgency.AT_ONCE)
        if steady_s >= self.due_s:
            self.request(Urgency.SOON)
        urgency = self._wanted
        self._wanted = None
        if urgency is None or not self._household.has_state:
            return None
        if urgency >= Urgency.SOON:
            self._last_saved_s = steady_s
        self._runs_ordered = runs
        return SaveHousehold(urgency, runs)

    def confirm(self, command: SaveHousehold) -> None:
        self._runs_on_disk = command.started_runs | (self._runs_on_disk & self._runs_ordered)
