"""Where the assessed homes and chargers hang, and what is assumed where the member list does not say."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from peakshift.errors import shown
from peakshift.site.wiring import MAIN, Placement, Wiring
from peakshift_tools.replaying.phrases import counted


class Rotation:
    """Gives chargers with no known lines the next ones on their circuit, as an electrician would."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self.dealt: Counter[str] = Counter()
        """By circuit."""

    def place(self, placement: Placement) -> Placement:
        lines = self._wiring.lines
        if placement.lines or self._wiring.phases != 3:
            return placement
        turn = self.dealt[placement.circuit] % len(lines)
        self.dealt[placement.circuit] += 1
        return replace(placement, lines=lines[turn:] + lines[:turn])


def placement_fields(placement: Placement) -> dict[str, object]:
    """As a recording gives it."""
    return _given({"circuit": placement.circuit, "lines": list(placement.lines) or None})


def wiring_fields(wiring: Wiring) -> dict[str, object]:
    """For a recording's `supply`."""
    circuits = [
        {
            "name": each.name,
            "limit_amps": each.limit_amps,
            "parent": each.parent,
            "other_amps": each.other_amps,
        }
        for each in wiring.circuits
    ]
    return _given(
        {
            "phases": wiring.phases,
            "volts": wiring.volts,
            "neutral": False if wiring.three_wire else None,
            "other_amps": wiring.other_amps,
            "circuits": [_given(each) for each in circuits] or None,
        }
    )


def _given(table: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in table.items() if value is not None}


def wiring_lines(wiring: Wiring, homes: Sequence[Placement], rotated: int) -> list[str]:
    lines = [
        f"The circuit {shown(each.name)} may carry {each.limit_amps:g} A on each line"
        + ("." if each.parent == MAIN else f", and hangs from {shown(each.parent)}.")
        for each in wiring.circuits
    ]
    if wiring.phases == 3 and (even := sum(not home.lines for home in homes)):
        lines.append(f"The load of {counted(even, 'home')} is taken to be the same on all three lines.")
    if rotated:
        lines.append(
            f"The lines of {counted(rotated, 'charger')} are not listed, so they are taken to be rotated "
            "from one charger to the next."
        )
    return lines
