"""The format of `state.json`: a home's plan and its last agreement."""

import zlib
from datetime import datetime
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.grid import MINUTES_PER_DAY, TimeGrid
from peakshift.model.plans import DevicePlan, Plan
from peakshift.negotiation.machine import Agreement
from peakshift.negotiation.memory import Memory
from peakshift.site.terms import Mode
from peakshift.vectors import MAX_HOMES, MAX_SLOTS, Vector

FORMAT = 1

_Number = Annotated[float, Meta(ge=-1e100, le=1e100)]


class _Device(Struct):
    name: str
    kind: str
    plan_kwh: list[_Number]
    shortfall_kwh: _Number
    level: list[_Number] | None
    start_slot: _Number | None


class _Agreement(Struct, omit_defaults=True):
    id: str
    converged: bool
    homes: Annotated[int, Meta(ge=1, le=MAX_HOMES)]
    mode: Mode
    rounds: _Number
    gap: float | None
    """None stands for infinity, which JSON lacks."""
    choice_gap: float | None
    load_kwh: list[_Number]
    price: list[_Number] | None = None
    unplanned_kwh: list[_Number] | None = None
    export_kwh: list[_Number] | None = None


class _State(Struct, omit_defaults=True):
    home: str
    start: str
    slot_minutes: Annotated[float, Meta(ge=0.01, le=7 * MINUTES_PER_DAY)]
    terms_digest: str
    plan_kwh: Annotated[list[_Number], Meta(min_length=1, max_length=MAX_SLOTS)]
    devices: list[_Device]
    choices: tuple[tuple[int, ...], ...]
    followable: bool
    agreement: _Agreement | None
    average_kwh: list[_Number] | None
    duals: dict[str, list[_Number]]
    surcharge: list[_Number] | None = None


class _Envelope(Struct):
    format: int
    crc32: int = 0
    """Of `state` as written. A worn card flips bits, and a changed digit is still valid JSON."""
    state: msgspec.Raw = msgspec.Raw()


def encode_state(home_id: str, memory: Memory) -> bytes:
    state = msgspec.json.encode(
        _State(
            home=home_id,
            start=memory.grid.start.isoformat(),
            slot_minutes=float(memory.grid.slot_minutes),
            terms_digest=memory.terms_digest.hex(),
            plan_kwh=memory.plan.net_kwh.tolist(),
            devices=[_store_device(device) for device in memory.plan.devices],
            choices=tuple(tuple(map(int, choice)) for choice in memory.plan.choices),
            followable=bool(memory.plan.followable),
            agreement=_store_agreement(memory.agreement) if memory.agreement else None,
            average_kwh=_listed(memory.average_kwh),
            duals={peer: dual.tolist() for peer, dual in memory.duals.items()},
            surcharge=_listed(memory.surcharge),
        )
    )
    return msgspec.json.encode(_Envelope(FORMAT, zlib.crc32(state), msgspec.Raw(state))) + b"\n"


def decode_state(home_id: str, data: bytes) -> Memory:
    """Raises `ValueError` for damage, and `InputError` for another release's or another home's file."""
    try:
        envelope = msgspec.json.decode(data, type=_Envelope)
        if envelope.format > FORMAT:
            raise InputError(
                "format",
                f"is {envelope.format}, and this release reads up to {FORMAT}",
                "upgrade Peakshift, or move the file away to start afresh",
            )
        if envelope.format != FORMAT or zlib.crc32(envelope.state) != envelope.crc32:
            raise ValueError("the checksum does not match")
        state = msgspec.json.decode(envelope.state, type=_State)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None
    if state.home != home_id:
        raise InputError(
            "home",
            f"is {shown(state.home)}, not {shown(home_id)}",
            "give each home its own state_dir, or empty this one if the home was renamed",
        )
    return _restore(state)


def _store_device(device: DevicePlan) -> _Device:
    return _Device(
        device.name,
        device.kind,
        device.plan_kwh.tolist(),
        float(device.shortfall_kwh),
        None if device.level is None else device.level.tolist(),
        None if device.start_slot is None else float(device.start_slot),
    )


def _store_agreement(agreement: Agreement) -> _Agreement:
    return _Agreement(
        agreement.id,
        bool(agreement.converged),
        int(agreement.homes),
        agreement.mode,
        float(agreement.rounds),
        float(agreement.gap),
        None if agreement.choice_gap is None else float(agreement.choice_gap),
        agreement.load_kwh.tolist(),
        _listed(agreement.price),
        _listed(agreement.unplanned_kwh),
        _listed(agreement.export_kwh),
    )


def _listed(vector: Vector | None) -> list[float] | None:
    return None if vector is None else [float(value) for value in vector]


def _restore(state: _State) -> Memory:
    slots = len(state.plan_kwh)

    def vector(values: list[float]) -> Vector:
        if len(values) != slots:
            raise ValueError(f"a list has {len(values)} values for {slots} slots")
        return np.array(values, dtype=np.float64)

    def optional(values: list[float] | None) -> Vector | None:
        return None if values is None else vector(values)

    devices = tuple(
        DevicePlan(
            each.name,
            each.kind,
            vector(each.plan_kwh),
            each.shortfall_kwh,
            None if each.level is None else vector(each.level),
            each.start_slot,
        )
        for each in state.devices
    )
    agreement = None
    if (stored := state.agreement) is not None:
        agreement = Agreement(
            id=stored.id,
            converged=stored.converged,
            homes=stored.homes,
            mode=stored.mode,
            rounds=stored.rounds,
            gap=np.inf if stored.gap is None else stored.gap,
            choice_gap=stored.choice_gap,
            load_kwh=vector(stored.load_kwh),
            price=optional(stored.price),
            unplanned_kwh=optional(stored.unplanned_kwh),
            export_kwh=optional(stored.export_kwh),
        )
    return Memory(
        grid=TimeGrid(_read_start(state.start), state.slot_minutes, slots),
        terms_digest=bytes.fromhex(state.terms_digest),
        plan=Plan(vector(state.plan_kwh), devices, state.choices, state.followable),
        agreement=agreement,
        average_kwh=optional(state.average_kwh),
        duals={peer: vector(dual) for peer, dual in state.duals.items()},
        surcharge=optional(state.surcharge),
    )


def _read_start(text: str) -> datetime:
    try:
        return Fields({"start": text}, "state").time("start")
    except InputError as error:
        raise ValueError(str(error)) from None
