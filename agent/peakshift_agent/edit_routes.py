"""The routes through which the owner describes the home: its devices, its solar and its other load."""

import asyncio
from collections.abc import Iterable
from itertools import permutations

import msgspec
import tomli_w
from aiohttp import web

from peakshift.errors import InputError
from peakshift.fields import Fields
from peakshift.files import parse_json
from peakshift.model.plausible import RANGES
from peakshift_agent.config import AgentConfig, parse_agent_config
from peakshift_agent.edits.changes import with_change, without_secrets
from peakshift_agent.edits.documents import HomeDocument, HomePart, HomeTopic
from peakshift_agent.edits.merging import Edit, Table, file_parts, merge
from peakshift_agent.node import HomeNode
from peakshift_agent.state import EDITS
from peakshift_service.extension import Extension
from peakshift_service.store.records import RecordStore
from peakshift_service.web.api import json_response

_MOST_DEPTH = 8


class EditRoutes(Extension):
    """A change is checked by the file's own reader, saved, and put in force before it is answered.

    One that is refused, or cannot be saved, changes nothing.
    """

    def __init__(self, node: HomeNode) -> None:
        self._node = node

    def routes(self) -> Iterable[web.AbstractRouteDef]:
        return [web.get("/api/home", self._get_home), web.post("/api/home/changes", self._post_change)]

    async def _get_home(self, _request: web.Request) -> web.Response:
        return json_response(describe_home(self._node.config))

    async def _post_change(self, request: web.Request) -> web.Response:
        document = parse_json(await request.read(), "change")
        _refuse_deep(document, _MOST_DEPTH)
        change = Fields(document, "change")
        # Shielded, or a browser that leaves could stop this between the saving and the taking up.
        await asyncio.shield(
            self._node.amend(lambda config: _check_and_save(self._node.storage.store, change, config))
        )
        return json_response(describe_home(self._node.config))


def _refuse_deep(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise InputError("change", "is nested too deeply", "send the fields as the agent's file has them")
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_deep(item, depth - 1)


def _check_and_save(store: RecordStore, change: Fields, config: AgentConfig) -> AgentConfig:
    """The settings with this change, once it is on disk. Runs in a thread."""
    settings = config.settings
    edits, device = with_change(change, settings.fields.table("home"), config.edits)
    try:
        changed = parse_agent_config(settings, config.overrides, edits)
    except InputError as error:
        raise _about_the_home(error, config) from None
    for name, refusal in changed.refused_edits.items():
        if name == device or name not in config.refused_edits:
            raise _about_the_home(refusal, config)
    standing = [str(error) for error in config.unlikely_values]
    for unlikely in changed.unlikely_values:
        if str(unlikely) not in standing:
            raise _about_the_home(unlikely, config)
    try:
        store.write(EDITS, msgspec.json.encode(edits))
    except OSError as error:
        raise web.HTTPInsufficientStorage(
            text=f"Nothing has changed, because it cannot be saved in {store.folder} ({error.strerror})."
        ) from None
    return changed


def _about_the_home(error: InputError, config: AgentConfig) -> InputError:
    """The reader names the file, which is not where this mistake was made."""
    return InputError(error.where.removeprefix(f"{config.home_table.where}: "), error.problem, error.fix)


def describe_home(config: AgentConfig) -> HomeDocument:
    parts = file_parts(config.settings.fields.table("home"))
    edits = {edit.device: edit for edit in config.edits}

    def describe(name: str | None) -> HomePart:
        in_file = parts.get(name)
        table, overruled = merge(edits.get(name, Edit(name, in_file, in_file)), in_file)
        refusal = config.refused_edits.get(name)
        return HomePart(
            device=name,
            fields=table and without_secrets(table),
            source="file" if table == in_file else "page" if in_file is None else "both",
            changed=[key for key in {**(in_file or {}), **(table or {})} if _differs(key, in_file, table)],
            overruled=overruled,
            problem=str(_about_the_home(refusal, config)) if refusal else None,
        )

    calendar = config.community.calendar
    wiring = calendar.wiring
    counts = sorted({wiring.terminals(1), len(wiring.lines)}) if wiring.phases not in (None, 1) else []
    return HomeDocument(
        file=config.path.name,
        rolling=calendar.rolling,
        slot_minutes=calendar.slot_minutes,
        circuits=list(wiring.names) if wiring.fuses else [],
        line_choices=[list(lines) for count in counts for lines in permutations(wiring.lines, count)],
        own=describe(None),
        devices=[describe(name) for name in dict.fromkeys([*parts, *edits]) if name is not None],
        ranges=RANGES,
        topics=_topics(config),
        has_sessions=config.ocpp is not None or bool(config.drivers),
        toml=tomli_w.dumps({"home": without_secrets(config.home_table.raw)}),
    )


def _differs(key: str, in_file: Table | None, table: Table | None) -> bool:
    return in_file is not None and table is not None and in_file.get(key) != table.get(key)


def _topics(config: AgentConfig) -> list[HomeTopic]:
    if config.mqtt is None:
        return []
    from peakshift_agent.mqtt.listing import topic_list

    try:
        return topic_list(config)
    except InputError:  # the bridge warns of that
        return []
