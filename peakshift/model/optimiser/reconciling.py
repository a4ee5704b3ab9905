"""The nearest that a home's parts can come to its owner's wishes, when the connection is too small."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from peakshift.model.optimiser.installation import Installation
from peakshift.model.optimiser.sharing import shared_among_cars
from peakshift.model.parts.battery import BatteryStore
from peakshift.model.parts.charging import Charge, as_choice
from peakshift.model.parts.part import (
    CURTAILMENT,
    FLEXIBLE,
    MARGIN_KWH,
    TOLERANCE_KWH,
    DispatchOrder,
    Part,
    Penalty,
    Piece,
)
from peakshift.model.parts.runs import ApplianceRun
from peakshift.model.plans import Choices
from peakshift.model.solvers import solve_exactly
from peakshift.vectors import Vector

_MOST_CHOICES = 64
"""The most on/off decisions for which the exact search is quick. Its time grows erratically with them."""
_MOST_LINEAR_SIZE = 12_000
"""The most slots, added up over the parts that can move in them, for which a linear programme is quick."""
_RANKS = (FLEXIBLE, "thermal", "appliance", "ev", "battery", CURTAILMENT)
"""Who gets room first where there is no exact search."""

Server = Callable[[int, Part, Vector], Piece]
"""Gives the piece of the part at an index, beside the net draw of the parts that were served before it."""


def in_turn(installation: Installation, order: Callable[[Part], int], serve: Server) -> list[Piece]:
    """Each part's piece, one after the other. A battery is offered only what its rules leave."""
    pieces: dict[int, Piece] = {}
    net_kwh = installation.base_kwh
    plans_kwh = [np.zeros_like(net_kwh)] * len(installation.parts)
    for index, part in sorted(enumerate(installation.parts), key=lambda entry: order(entry[1])):
        for rule in installation.discharge_limits:
            if index in rule.batteries and isinstance(part, BatteryStore):
                part = replace(part, least_kwh=np.clip(-rule.left_kwh(plans_kwh), part.least_kwh, 0))
        pieces[index] = serve(index, part, net_kwh)
        plans_kwh[index] = pieces[index].plan.plan_kwh
        net_kwh = net_kwh + plans_kwh[index]
    return [pieces[index] for index in range(len(pieces))]


def reconcile(
    wished: Installation, guess: Sequence[Piece], pv_kwh: Vector
) -> tuple[Installation, tuple[Piece, ...]]:
    """Cut the wishes down to what can be met together, and give a followable plan that proves it.

    In `guess`, each part comes as near to its own wishes as it can, but may ignore the connection.
    """
    if not wished.is_limited:
        return wished, tuple(guess)
    if wished.fits(wished.net_kwh(guess), 1e-3 * MARGIN_KWH):
        # A device that is on or off has already kept to the room, and may have given way for that.
        parts = tuple(
            part.conceded(piece.plan) if part.turn is DispatchOrder.CANNOT_YIELD else part
            for part, piece in zip(wished.parts, guess, strict=True)
        )
        return replace(wished, parts=parts), tuple(guess)
    installation, pieces = wished, cast(Sequence[Piece], ())
    if _suits_search(wished):
        held = [
            piece.choice * (part.turn is DispatchOrder.CANNOT_YIELD)
            for part, piece in zip(wished.parts, guess, strict=True)
        ]
        installation, pieces, _ = _by_search(wished, tuple(held), pv_kwh, relaxed=False)
    if len(pieces) < len(installation.parts):
        installation, pieces = _without_search(wished, pv_kwh)
    pieces = shared_among_cars(installation, pieces)
    net_kwh = installation.net_kwh(pieces)
    parts = tuple(part.conceded(piece.plan) for part, piece in zip(installation.parts, pieces, strict=True))
    low_kwh, high_kwh = np.minimum(wished.low_kwh, net_kwh), np.maximum(wished.high_kwh, net_kwh)
    return replace(installation, parts=parts, low_kwh=low_kwh, high_kwh=high_kwh), tuple(pieces)


def repair(installation: Installation, wanted: Choices) -> Choices | None:
    """Choices near the wanted ones that the connection's limits allow, or at least are likely to."""
    if _suits_search(installation):
        programme, readers = installation.programme(
            wanted, lambda part, programme, choice: part.place_exactly(programme, choice, elastic=False)
        )
        if (found := solve_exactly(programme.arrays(), slack=2.0)) is not None:
            return tuple(read(found[0]).choice for read in readers)
    pieces = served_by_rank(installation, wanted)
    choices = tuple(
        choice if isinstance(part, BatteryStore) else piece.choice
        for part, piece, choice in zip(installation.parts, pieces, wanted, strict=True)
    )
    return None if choices == wanted else choices


def curtailment_part(most_kwh: Vector) -> Charge:
    """Solar output that the inverter holds back, as a load, so that a plan's parts still add up."""
    return Charge("curtailed solar", CURTAILMENT, np.zeros_like(most_kwh), most_kwh, None)


def _suits_search(installation: Installation) -> bool:
    """A running home never searches, since it plans again and again while it must hear its links."""
    if installation.present is not None or not _suits_linear(installation):
        return False
    programme, _ = installation.programme(
        ((),) * len(installation.parts),
        lambda part, programme, choice: part.place_exactly(programme, choice, elastic=True),
    )
    return int(programme.arrays().whole.sum()) <= _MOST_CHOICES


def _suits_linear(installation: Installation, programmes: int = 1) -> bool:
    size = sum(int((part.most_kwh > part.least_kwh).sum()) for part in installation.parts)
    return size * programmes <= _MOST_LINEAR_SIZE


def _with_curtailment(wished: Installation, pv_kwh: Vector) -> Installation | None:
    """The installation that may curtail what is above the export limit, if that adds anything."""
    unmoved_kwh = sum((part.least_kwh for part in wished.parts if isinstance(part, Charge)), wished.base_kwh)
    curtailed_kwh = np.clip(wished.low_kwh - unmoved_kwh, 0, pv_kwh)
    if not curtailed_kwh.any() or any(part.kind == CURTAILMENT for part in wished.parts):
        return None
    devices = sum(part.kind != FLEXIBLE for part in wished.parts)
    discharge_limits = tuple(
        replace(rule, loads=tuple(index + (index >= devices) for index in rule.loads))
        for rule in wished.discharge_limits
    )
    parts = (*wished.parts[:devices], curtailment_part(curtailed_kwh), *wished.parts[devices:])
    return replace(wished, parts=parts, discharge_limits=discharge_limits)


def served_by_rank(installation: Installation, wanted: Choices) -> list[Piece]:
    """Each part's piece in the room that those of a higher rank have left."""

    def serve(index: int, part: Part, others_kwh: Vector) -> Piece:
        if part.kind == CURTAILMENT:
            return part.piece(np.clip(installation.low_kwh - others_kwh, 0, part.most_kwh), ())
        # What cannot move has its room, whatever its rank.
        later = [one for one in sure if _rank(one) > _rank(part)]
        room_kwh = installation.high_kwh - sum((one.least_kwh for one in later), others_kwh)
        piece = part.within(
            np.minimum(room_kwh, installation.room_in_sums_kwh(index, plans_kwh)), wanted[index]
        )
        plans_kwh[index] = piece.plan.plan_kwh
        return piece

    plans_kwh = [np.maximum(part.least_kwh, 0) for part in installation.parts]
    sure = [part for part in installation.parts if (part.least_kwh == part.most_kwh).all()]
    return in_turn(installation, _rank, serve)


def _rank(part: Part) -> int:
    return _RANKS.index(part.kind)


def _without_search(wished: Installation, pv_kwh: Vector) -> tuple[Installation, Sequence[Piece]]:
    """Each part takes what the more urgent ones leave. It is quick at any size, and may concede too much.

    Where that leaves a wish unmet, linear programmes with the choices held let the parts help each other.
    """
    pieces = served_by_rank(wished, ((),) * len(wished.parts))
    is_met = all(
        part.kind == CURTAILMENT or not piece.plan.shortfall_kwh
        for part, piece in zip(wished.parts, pieces, strict=True)
    )
    if is_met and wished.fits(wished.net_kwh(pieces), MARGIN_KWH) and _is_whole(wished, pieces):
        return wished, pieces
    if _suits_linear(wished) and (found := _with_choices_held(wished, pieces, pv_kwh)) is not None:
        return found
    curtailed = _with_curtailment(wished, pv_kwh)
    if curtailed is None or (wished.net_kwh(pieces) >= wished.low_kwh).all():
        return wished, pieces
    return curtailed, served_by_rank(curtailed, ((),) * len(curtailed.parts))


def _is_whole(wished: Installation, pieces: Sequence[Piece]) -> bool:
    """Whether each part gets all that it would alone, even what could wait for a later horizon."""
    return all(part.admit(piece.plan, piece.choice) for part, piece in zip(wished.parts, pieces, strict=True))


def _with_choices_held(
    wished: Installation, served: Sequence[Piece], pv_kwh: Vector
) -> tuple[Installation, Sequence[Piece]] | None:
    """The better of two plans: with the choices as served, and with ones that ask for more.

    Those put each appliance where there is most room, and each charger where it would be with no minimum.
    """
    options = [_holding(wished, served, pv_kwh)]
    if options[0][2] > TOLERANCE_KWH and _suits_linear(wished, programmes=3):
        bolder, room_kwh = list(served), wished.high_kwh - wished.least_kwh
        for index, part in enumerate(wished.parts):
            if isinstance(part, ApplianceRun):
                bolder[index] = part.roomiest(room_kwh + part.least_kwh)
                room_kwh = room_kwh + part.least_kwh - bolder[index].plan.plan_kwh
        free = tuple(
            replace(part, on_kwh=None) if isinstance(part, Charge) else part for part in wished.parts
        )
        unswitched = _holding(replace(wished, parts=free), bolder, pv_kwh)[1]
        for index, (part, piece) in enumerate(zip(wished.parts, unswitched, strict=False)):
            if isinstance(part, Charge) and part.on_kwh is not None:
                on = piece.plan.plan_kwh > np.maximum(part.on_kwh - MARGIN_KWH, 0)
                bolder[index] = replace(piece, choice=as_choice(on))
        options.append(_holding(wished, bolder, pv_kwh))
    installation, pieces, _ = min(options, key=lambda option: option[2])
    return (installation, pieces) if pieces else None


def _holding(
    wished: Installation, pieces: Sequence[Piece], pv_kwh: Vector
) -> tuple[Installation, Sequence[Piece], float]:
    """The plan of least penalty with these pieces' choices."""
    parts, held, left_out_kwh = [], [], 0.0
    for part, piece in zip(wished.parts, pieces, strict=True):
        is_appliance = isinstance(part, ApplianceRun)
        parts.append(part.conceded(piece.plan) if is_appliance else part)
        held.append(piece.choice or (0,) * is_appliance)
        left_out_kwh += piece.plan.shortfall_kwh * (is_appliance and piece.plan.start_slot is None)
    installation, found, penalty = _by_search(
        replace(wished, parts=tuple(parts)), tuple(held), pv_kwh, relaxed=True
    )
    return installation, found, penalty + Penalty.APPLIANCE * left_out_kwh


def _by_search(
    wished: Installation, held: Choices, pv_kwh: Vector, *, relaxed: bool
) -> tuple[Installation, Sequence[Piece], float]:
    """The plan of least penalty, and that penalty. It has no pieces if the search found none."""
    curtailed = _with_curtailment(wished, pv_kwh)
    pieces, penalty = _nearest(wished, held, may_overflow=curtailed is None, relaxed=relaxed)
    if curtailed is not None and penalty > TOLERANCE_KWH:
        # Curtailment comes after the devices, and the flexible load holds no choice either.
        others, less = _nearest(curtailed, (*held, ()), may_overflow=True, relaxed=relaxed)
        if less < penalty - 1e-5:
            return curtailed, others, less
    return wished, pieces, penalty


def _nearest(
    installation: Installation, held: Choices, *, may_overflow: bool, relaxed: bool
) -> tuple[Sequence[Piece], float]:
    """The followable plan of least penalty, and that penalty. It is infinite if no plan was found."""
    programme, readers = installation.programme(
        held, lambda part, programme, choice: part.place_exactly(programme, choice, elastic=True)
    )
    excesses = [(-1.0, installation.most_kwh - installation.high_kwh)]
    if may_overflow:
        excesses.append((1.0, installation.low_kwh - installation.least_kwh))
    for sign, excess_kwh in excesses:
        slots = np.flatnonzero(excess_kwh > 0)
        programme.draw(slots, programme.variables(0.0, excess_kwh[slots], Penalty.OVERLOAD), sign)
    found = solve_exactly(programme.arrays(), slack=TOLERANCE_KWH, relaxed=relaxed)
    if found is None:
        return (), np.inf
    pieces = [read(found[0]) for read in readers]
    if relaxed:  # a battery may have gone both ways at once, which it cannot, to keep the export limit
        exported_kwh = np.maximum(installation.low_kwh - installation.net_kwh(pieces), 0)
        return pieces, found[1] + Penalty.OVERLOAD * float(exported_kwh[exported_kwh > TOLERANCE_KWH].sum())
    return pieces, found[1]
