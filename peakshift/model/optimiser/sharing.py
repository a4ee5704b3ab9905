"""Cars behind one connection that is too small for them lose about the same share, whatever their order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peakshift.model.devices import Car
from peakshift.model.optimiser.installation import Installation
from peakshift.model.parts.charging import Charge
from peakshift.model.parts.part import TOLERANCE_KWH, Piece
from peakshift.model.solvers import QuadraticSolver
from peakshift.site.cost_terms import CostTerms
from peakshift.vectors import Vector

_NEEDS_ONLY = CostTerms(price=1e-3, shortfall_price=1.0)
_HALVINGS = 6


def shared_among_cars(installation: Installation, pieces: Sequence[Piece]) -> Sequence[Piece]:
    """These pieces, with the room that the other parts leave divided anew if some car is short of it."""
    cars = {
        index: part
        for index, part in enumerate(installation.parts)
        if isinstance(part, Charge) and part.kind == Car.kind and part.energy_kwh
    }
    if len(cars) < 2 or all(_lacking_share(car, pieces[at]) <= TOLERANCE_KWH for at, car in cars.items()):
        return pieces
    others_kwh = installation.net_kwh([piece for at, piece in enumerate(pieces) if at not in cars])
    room_kwh = np.maximum(installation.high_kwh - others_kwh, 0)
    found = _relaxed(list(cars.values()), room_kwh)
    if found is not None and not all(piece.followable for piece in found):
        found = _switched(
            list(cars.values()), [float(piece.plan.plan_kwh.sum()) for piece in found], room_kwh
        )
    if found is None:
        return pieces
    by_index = dict(zip(cars, found, strict=True))
    shared = [by_index.get(at, piece) for at, piece in enumerate(pieces)]
    net_kwh = installation.net_kwh(pieces)  # load that cannot move may have broken a limit already
    low_kwh, high_kwh = np.minimum(installation.low_kwh, net_kwh), np.maximum(installation.high_kwh, net_kwh)

    def loss(option: Sequence[Piece]) -> float:
        return sum((car.energy_kwh or 0.0) * _lacking_share(car, option[at]) ** 2 for at, car in cars.items())

    is_allowed = replace(installation, low_kwh=low_kwh, high_kwh=high_kwh).allows(shared)
    return shared if is_allowed and loss(shared) < loss(pieces) else pieces


def _lacking_share(car: Charge, piece: Piece) -> float:
    return max(1 - float(piece.plan.plan_kwh.sum()) / (car.energy_kwh or 1.0), 0.0)


def _relaxed(cars: list[Charge], room_kwh: Vector) -> list[Piece] | None:
    """As under a street's limit: the most energy in all, and equal shares wherever the stays allow."""
    nothing = np.zeros_like(room_kwh)
    behind = Installation(tuple(cars), nothing, nothing - np.inf, room_kwh).priced(_NEEDS_ONLY)
    programme, readers = behind.programme(
        ((),) * len(cars), lambda part, into, choice: part.place(into, choice)
    )
    solver = QuadraticSolver(programme.arrays(), len(nothing), float(behind.most_kwh.mean()))
    for attempt in solver.attempts:
        if (solution := solver.solve(nothing, nothing + 1e-6, attempt)) is not None:
            return [
                car.piece(read(solution).plan.plan_kwh, ()) for car, read in zip(cars, readers, strict=True)
            ]
    return None


def _switched(cars: list[Charge], fair_kwh: list[float], room_kwh: Vector) -> list[Piece]:
    """Least powers leave gaps, so all get the largest part of their fair energy that fits, then the rest."""

    def served(share: float) -> tuple[list[Piece], Vector]:
        pieces, left_kwh = {}, room_kwh
        for at in sorted(range(len(cars)), key=lambda at: cars[at].depart):
            pieces[at] = replace(cars[at], energy_kwh=share * fair_kwh[at]).within(left_kwh)
            left_kwh = left_kwh - pieces[at].plan.plan_kwh
        return [pieces[at] for at in range(len(cars))], left_kwh

    share, step = 1.0, 0.5
    best = served(0.0)
    for _ in range(_HALVINGS + 1):
        pieces, left_kwh = served(share)
        fits = all(
            piece.plan.plan_kwh.sum()
            >= share * kwh - (TOLERANCE_KWH if car.on_kwh is None else car.on_kwh.max())
            for car, piece, kwh in zip(cars, pieces, fair_kwh, strict=True)
        )
        if fits:
            best = pieces, left_kwh
            if share == 1:
                break
        share, step = share + (step if fits else -step), step / 2
    pieces, left_kwh = best
    for at in sorted(range(len(cars)), key=lambda at: -_lacking_share(cars[at], pieces[at])):
        own_kwh = left_kwh + pieces[at].plan.plan_kwh
        pieces[at] = cars[at].within(own_kwh)
        left_kwh = own_kwh - pieces[at].plan.plan_kwh
    return pieces
