"""How each version's records become the next one's.

A step works on one record's plain JSON values, so today's types need no old names. A field that is new and
has a default needs no step. After a release, raise `FORMAT` and add the steps from the released version.
"""

import base64
from collections.abc import Callable
from datetime import date
from typing import Any

FORMAT = 2

Table = dict[str, Any]


def migrate(kind: str, version: int, record: Any) -> Any:
    for each in range(version, FORMAT):
        if step := _STEPS[each].get(kind):
            record = step(record)
    return record


def _rename(table: Table, **new_names: str) -> None:
    for old in new_names.keys() & table.keys():
        table[new_names[old]] = table.pop(old)


def _plan_1(old: Table) -> Table:
    plan = {key: old[key] for key in ("devices", "choices", "followable")}
    return {
        "grid": {"start": old["start"], "slot_minutes": old["slot_minutes"], "slots": len(old["plan_kwh"])},
        "terms_digest": base64.b64encode(bytes.fromhex(old["terms_digest"])).decode(),
        "plan": {"net_kwh": old["plan_kwh"], **plan},
        **{key: old.get(key) for key in ("agreement", "duals", "surcharge")},
    }


def _household_1(state: Table) -> Table:
    _rename(state["ledger"], tracks="schedules", setback="deadline_margin")
    for job in state["ledger"].get("jobs", ()):
        _rename(job, gauge="estimator")
    _rename(state.get("street") or {}, lessons="statistics")
    (state.get("street") or {}).pop("seats", None)  # its keys could be tied to homes
    for statistics in (state.get("street") or {}).get("statistics", ()):
        months, peak_kw = statistics[2:4]  # the day is not known, which a start of zero says
        day = date((months - 1) // 12, (months - 1) % 12 + 1, 1).toordinal()
        statistics[2:4] = [[[day, 0, peak_kw]]]
    return state


_STEPS: dict[int, dict[str, Callable[[Any], Any]]] = {
    1: {"plan": _plan_1, "household": _household_1, "edits": lambda old: old["edits"]},
}
"""By the version that they read, then by kind."""
