"""A scenario's parts as the tables of a member's file."""

from typing import Any

from peakshift.study.scenario import Scenario


def community_table(scenario: Scenario) -> dict[str, Any]:
    """What the scenario settles of `[community]`."""
    grid = scenario.grid
    horizon = {"start": grid.start.isoformat(), "slot_minutes": grid.slot_minutes, "slots": grid.slots}
    return horizon | {key: scenario.document.get(key) for key in ("tariff", "supply")}


def without_nulls(value: Any) -> Any:
    """JSON's null counts as left out, and TOML has no way to write it."""
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list | tuple) else value
