"""One change that the owner asks for. Whether the home that results makes sense is for the file's reader."""

from collections.abc import Sequence

from peakshift.errors import shown
from peakshift.fields import Fields, suggest
from peakshift.site.wiring import PLACEMENT_FIELDS
from peakshift_agent.edits.merging import Edit, Table, file_parts, merge, still_needed, without_nulls

CHANGES = ("add", "edit", "remove", "restore", "accept")
_DETAILS = {"add": ["fields"], "edit": ["fields"], "restore": ["only"]}

HOME_FIELDS = (
    "fixed_kwh",
    "pv_kwh",
    "pv_month",
    "import_limit_kw",
    "export_limit_kw",
    "can_curtail",
    "weather",
    "large",
    *PLACEMENT_FIELDS,
)
"""What the page may set of the home itself. It may not name a file or a server, or rename the home."""
WEATHER_FIELDS = ("source", "latitude", "longitude", "panels")


def with_change(request: Fields, home: Fields, edits: Sequence[Edit]) -> tuple[list[Edit], str | None]:
    """The new edits, and the name of the device that was changed. `home` is the file's own `[home]`."""
    change = request.choice("change", CHANGES)
    request.allow("change", "device", *_DETAILS.get(change, ()))
    name = request.name("device") if "device" in request or change in ("add", "remove") else None
    parts = file_parts(home)
    in_file = parts.get(name)
    earlier = next((edit for edit in edits if edit.device == name), None)
    present = merge(earlier, in_file).table if earlier else in_file

    wanted: Table | None
    if change == "add":
        if present is not None:
            raise request.error("name", f"{shown(name)} is taken", "give each device its own name")
        wanted = _patched({"name": name}, request.table("fields"), "name")
    elif present is None and (earlier is None or change in ("edit", "remove")):
        names = [each for each in (*parts, *(edit.device for edit in edits)) if each and each != name]
        fix = suggest(name or "", names) if names else "add it first"
        raise request.error("device", f"is {shown(name)}, which this home does not have", fix)
    elif change == "edit":
        fields = request.table("fields")
        if name is None:
            fields = _own_fields(fields, present or {})
        wanted = _patched(present or {}, fields, "name", "kind")
    elif "only" in request and present is not None and in_file is not None:
        wanted = without_nulls(present | {str(key): in_file.get(str(key)) for key in request.items("only")})
    else:
        wanted = {"remove": None, "restore": in_file, "accept": present}[change]
    others = [edit for edit in edits if edit is not earlier]
    if earlier and earlier.on_page is not None:  # it keeps its place, and with that its colour on the page
        others.insert(edits.index(earlier), Edit(name, in_file, wanted))
    else:
        others.append(Edit(name, in_file, wanted))
    return still_needed(others, parts), name


def _own_fields(fields: Fields, present: Table) -> Fields:
    """A weather service's key and address stay as the file has them, and so with that one service."""
    fields.allow(*HOME_FIELDS)
    if "weather" not in fields:
        return fields
    weather = fields.table("weather")
    weather.allow(*WEATHER_FIELDS)
    earlier = present.get("weather") or {}
    private = {key: value for key, value in earlier.items() if key not in WEATHER_FIELDS}
    if private and weather.raw.get("source") != earlier.get("source"):
        raise weather.error("source", "has its key or address in the agent's file", "change it there")
    return Fields(fields.raw | {"weather": weather.raw | private}, fields.where)


def without_secrets(home: Table) -> Table:
    """The home's table as the page may see it."""
    if not isinstance(weather := home.get("weather"), dict):
        return home
    return home | {"weather": {key: weather[key] for key in WEATHER_FIELDS if key in weather}}


def _patched(table: Table, patch: Fields, *fixed: str) -> Table:
    """A null removes its field. The `fixed` ones say which device this is."""
    for key in fixed:
        if key in patch.raw and patch.raw[key] != table[key]:
            raise patch.error(key, "cannot change", "remove the device, and add a new one")
    return without_nulls(table | patch.raw)
