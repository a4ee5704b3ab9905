"""The kinds of record that an agent stores."""

import math
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import asdict

from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.home.records.day import DayRecord
from peakshift.home.state import decode_state
from peakshift.model.plans import Choices, DevicePlan, Plan
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.memory import Memory
from peakshift.vectors import Vector
from peakshift_agent.edits.merging import Edit
from peakshift_service.store.records import Kind


class _Plan(msgspec.Struct):
    """The rest of a `Plan` holds only for the negotiation that made it."""

    net_kwh: Vector
    devices: tuple[DevicePlan, ...]
    choices: Choices
    followable: bool


class _Memory(msgspec.Struct):
    grid: TimeGrid
    terms_digest: bytes
    plan: _Plan
    agreement: Agreement | None
    duals: dict[str, Vector]
    surcharge: Vector | None


def encode_memory(memory: Memory) -> bytes:
    plan = _Plan(*(getattr(memory.plan, name) for name in _Plan.__struct_fields__))
    return msgspec.json.encode(vars(memory) | {"plan": plan}, enc_hook=lambda array: array.tolist())


def decode_memory(body: bytes) -> Memory:
    document = msgspec.json.decode(body)
    grid = msgspec.convert(document["grid"], TimeGrid)
    if grid.start.tzinfo is None or grid.slots < 1 or not 0 < grid.slot_minutes <= 7 * MINUTES_PER_DAY:
        raise ValueError("its horizon is impossible")
    if document["agreement"] and document["agreement"]["gap"] is None:  # JSON has no infinity
        document["agreement"]["gap"] = math.inf

    def vector(_: type, values: Any) -> Vector:
        numbers = msgspec.convert(values, list[float])
        if not numbers or len(numbers) % grid.slots:  # prices and flows have a row for each fuse too
            raise ValueError(f"a list has {len(numbers)} values for {grid.slots} slots")
        return np.array(numbers)

    fields = asdict(msgspec.convert(document, _Memory, dec_hook=vector))
    fields["plan"] = Plan(**asdict(fields["plan"]))
    return Memory(**fields)


def day_key(day: DayRecord) -> str:
    """Two fixed horizons from noon to noon share a date, so a day that starts late says when."""
    late = [start for start in day.starts[:1] if (start.hour or start.minute) and not day.joining]
    return f"{day.date}T{late[0]:%H%M}" if late else str(day.date)


PLAN = Kind("plan", "the plan", decode_memory)
HOUSEHOLD = Kind("household", "the wishes and readings", decode_state)
HISTORY = Kind("history", "a past day", msgspec.json.Decoder(DayRecord).decode, keep=400)
EDITS = Kind("edits", "the changes made on the page", msgspec.json.Decoder(list[Edit]).decode)
METER = Kind("meter", "the meter file's copy", bytes)
